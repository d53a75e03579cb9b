"""How a model's weights vary with θ: Legendre polynomials, in order of total degree."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial.legendre import leg2poly

from dcl_jax.data.levels import count_levels, is_logarithmic
from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.numbers import TINY

# The highest degree that a model file may hold.
MOST_DEGREE = 5
# Each degree is expected to matter this much less than the one before.
_DECAY = 0.4
# A bound of zero lies infinitely far down a logarithmic axis. One range below the data will do.
LOWEST = -3
# Row k: the coefficient of x^k in each scaled polynomial.
_COEFFICIENTS = np.array(
    [
        np.pad(leg2poly([0] * degree + [_DECAY**degree]), (0, MOST_DEGREE - degree))
        for degree in range(MOST_DEGREE + 1)
    ]
).T
# A term that the earlier ones give to within this is not determined.
_DEPENDENT = 1e-8


class Axes(NamedTuple):
    """Coordinates that run from -1 to 1 over the recorded values of each parameter."""

    logarithmic: Bool[AnyArray, " p"]
    centre: Float[AnyArray, " p"]
    radius: Float[AnyArray, " p"]

    def position(self, params: Any) -> Any:
        xp = namespace(self, params)
        positive = xp.where(self.logarithmic, xp.maximum(params, TINY), 1.0)
        return (xp.where(self.logarithmic, xp.log(positive), params) - self.centre) / self.radius

    def params(self, position: Any) -> tuple[Any, Any]:
        """θ, and its derivative by the position."""
        xp, linear = namespace(self, position), self.centre + self.radius * position
        powers = xp.exp(xp.where(self.logarithmic, linear, 0))
        return xp.where(self.logarithmic, powers, linear), self.radius * powers


def choose_axes(values: Float[np.ndarray, "runs p"]) -> Axes:
    logarithmic = np.array(list(map(is_logarithmic, values.T)))
    size = len(logarithmic)
    scaled = Axes(logarithmic, np.zeros(size), np.ones(size)).position(values)
    radius = np.ptp(scaled, axis=0) / 2
    return Axes(logarithmic, scaled.min(0) + radius, np.where(radius > 0, radius, 1.0))


def choose_degree(values: Float[np.ndarray, "runs p"], most: int, most_terms: int) -> int:
    """The highest degree that the levels can determine, within two limits. It is at least 1."""
    levels = count_levels(values)
    varying, degrees = int(np.sum(levels > 1)), range(2, min(most, np.sum(levels - 1)) + 1)
    return max((d for d in degrees if math.comb(varying + d, d) <= most_terms), default=1)


def exponents_up_to(degree: int, varies: Bool[np.ndarray, " p"]) -> Int[np.ndarray, "terms p"]:
    factors = itertools.chain.from_iterable(
        itertools.combinations_with_replacement(np.flatnonzero(varies), total)
        for total in range(degree + 1)
    )
    return np.array([np.bincount(np.array(each, int), minlength=len(varies)) for each in factors])


def terms(position: Any, exponents: Int[AnyArray, "terms p"]) -> Any:
    """(..., p) to (..., terms), for NumPy and JAX arrays alike."""
    own = position[..., None, :]
    table = 0 * own
    # By Horner's rule, on each factor's own coefficients.
    for coefficients in namespace(exponents).asarray(_COEFFICIENTS[::-1])[:, exponents]:
        table = table * own + coefficients[(None,) * (own.ndim - 2)]
    return table.prod(-1)


def determined(design: Float[np.ndarray, "runs terms"]) -> Bool[np.ndarray, " terms"]:
    """The terms that these runs tell apart from the earlier ones. Of two terms that look alike at
    every recorded value, the ridge would use both, and the model would sag in between."""
    kept = np.zeros(design.shape[1], bool)
    for index, column in enumerate(design.T):
        rest = column - design[:, kept] @ np.linalg.lstsq(design[:, kept], column)[0]
        kept[index] = np.linalg.norm(rest) > _DEPENDENT * np.sqrt(len(design))
    return kept
