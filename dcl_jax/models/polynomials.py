"""A Legendre polynomial basis in θ, by which a model's weights vary with the parameters.

The windows and the state-space model use it. Each of the p parameters, or its logarithm, is scaled
to a position x_j that runs from -1 to 1 over the recorded values. With P(k, x) the Legendre
polynomial of degree k, the term whose degrees, or `exponents`, are k_j is

    b(θ) = product over j of 0.4^k_j · P(k_j, x_j).

Legendre polynomials are orthogonal over that range, and the factor 0.4^k makes a ridge shrink the
higher degrees more. The terms stand in order of total degree, so a lower degree uses the first few.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial.legendre import leg2poly

from dcl_jax.data.levels import count_levels, is_logarithmic
from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.numbers import TINY

# The polynomials are tabulated up to this degree, so a saved model may hold no higher one.
MOST_DEGREE = 5
# Each degree is expected to matter this many times as much as the one before.
_DECAY = 0.4
# This is the lowest position that is used, and lies one whole range below the recorded values.
# Without it, a lower bound of θ = 0 would lie infinitely far down a logarithmic axis.
LOWEST = -3
# Row k holds the coefficient of x^k in each scaled polynomial.
_COEFFICIENTS = np.array(
    [
        np.pad(leg2poly([0] * degree + [_DECAY**degree]), (0, MOST_DEGREE - degree))
        for degree in range(MOST_DEGREE + 1)
    ]
).T
# A term is not determined if the earlier ones give it to within this root mean square error.
_DEPENDENT = 1e-8


class Axes(NamedTuple):
    """The axes give each parameter a position that runs from -1 to 1 over its recorded values.

    Attributes:
        centre, radius: the middle and the half-width of those values, or of their logarithms on an
            axis that is `logarithmic`.
    """

    logarithmic: Bool[AnyArray, " p"]
    centre: Float[AnyArray, " p"]
    radius: Float[AnyArray, " p"]

    def position(self, params: Any) -> Any:
        """Return the position of θ on these axes."""
        xp = namespace(self, params)
        positive = xp.where(self.logarithmic, xp.maximum(params, TINY), 1.0)
        return (xp.where(self.logarithmic, xp.log(positive), params) - self.centre) / self.radius

    def params(self, position: Any) -> tuple[Any, Any]:
        """Return θ at a position, and its derivative by the position."""
        xp = namespace(self, position)
        linear = self.centre + self.radius * position
        powers = xp.exp(xp.where(self.logarithmic, linear, 0))
        return xp.where(self.logarithmic, powers, linear), self.radius * powers


def choose_axes(values: Float[np.ndarray, "runs p"]) -> Axes:
    """Return the axes for these recorded values, logarithmic where their spacing suits that."""
    logarithmic = np.array(list(map(is_logarithmic, values.T)))
    size = len(logarithmic)
    scaled = Axes(logarithmic, np.zeros(size), np.ones(size)).position(values)
    radius = np.ptp(scaled, axis=0) / 2
    return Axes(logarithmic, scaled.min(0) + radius, np.where(radius > 0, radius, 1.0))


def choose_degree(values: Float[np.ndarray, "runs p"], most: int, most_terms: int) -> int:
    """Return the highest total degree that the levels can determine, and at least 1.

    A degree above 1 is at most `most`, and has at most `most_terms` terms.
    """
    levels = count_levels(values)
    varying = int(np.sum(levels > 1))
    for degree in range(min(most, np.sum(levels - 1)), 1, -1):
        if math.comb(varying + degree, degree) <= most_terms:
            return degree
    return 1


def exponents_up_to(degree: int, varies: Bool[np.ndarray, " p"]) -> Int[np.ndarray, "terms p"]:
    """Return the exponents of every term up to this total degree, in the parameters that vary."""
    factors = itertools.chain.from_iterable(
        itertools.combinations_with_replacement(np.flatnonzero(varies), total)
        for total in range(degree + 1)
    )
    return np.array([np.bincount(np.array(term, int), minlength=len(varies)) for term in factors])


def terms(position: Any, exponents: Int[AnyArray, "terms p"]) -> Any:
    """Return the terms' values, of shape (..., terms), at positions of shape (..., p).

    It takes NumPy and JAX arrays alike.
    """
    positions = position[..., None, :]
    table = 0 * positions
    # Horner's rule evaluates each factor of each term, with that factor's own coefficients.
    for coefficients in namespace(exponents).asarray(_COEFFICIENTS[::-1])[:, exponents]:
        table = table * positions + coefficients[(None,) * (positions.ndim - 2)]
    return table.prod(-1)


def determined(design: Float[np.ndarray, "runs terms"]) -> Bool[np.ndarray, " terms"]:
    """Return a mask of the terms that these runs tell apart from the earlier terms.

    `design` holds the terms' values at each run's θ. If two terms were alike at every recorded
    value, the ridge would split the weight between them, and the model would go astray between
    those values, where the terms differ.
    """
    kept = np.zeros(design.shape[1], bool)
    for index, column in enumerate(design.T):
        rest = column - design[:, kept] @ np.linalg.lstsq(design[:, kept], column)[0]
        kept[index] = np.linalg.norm(rest) > _DEPENDENT * np.sqrt(len(design))
    return kept
