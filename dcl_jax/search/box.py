"""A box holds a range for each coordinate, as does the set Π of parameters that is searched.

The searches work in the box's unit cube, where 0 is the lower bound and 1 the upper one.

A global search starts from quasi-random points of that cube, which are the Kronecker sequence of
the generalised golden ratio. In d dimensions, with φ the positive root of φ^(d + 1) = φ + 1, point
k is

    x_k = (1/2 + k (φ^-1, ..., φ^-d)) mod 1.

It fills a cube as evenly as Sobol's sequence, for which importing scipy.stats would double the
start-up time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.runtime.checks import AnyArray, namespace

# With this many points for each parameter, some are likely to land in each basin of a smooth loss.
# Scoring them all costs about as much as one descent.
_POINTS_PER_PARAM = 48
# After this many fixed-point iterations, φ is exact to within rounding.
_ITERATIONS = 40


class Box(NamedTuple):
    """A box holds the least and the greatest value of each coordinate."""

    lower: Float[AnyArray, " d"]
    upper: Float[AnyArray, " d"]

    @property
    def span(self) -> Float[AnyArray, " d"]:
        return self.upper - self.lower

    def at(self, unit: Float[AnyArray, "*batch d"]) -> Any:
        """Return the point of the box that these coordinates in the unit cube stand for.

        It is measured from the nearer bound, so that 0 and 1 give the bounds without rounding.
        """
        from_lower, from_upper = self.lower + unit * self.span, self.upper - (1 - unit) * self.span
        return namespace(self, unit).where(unit < 0.5, from_lower, from_upper)

    def unit(self, point: Float[AnyArray, " d"]) -> Float[Array, " d"]:
        """Return a point's coordinates in the unit cube, clipped to lie between 0 and 1."""
        return jnp.clip((point - self.lower) / jnp.where(self.span > 0, self.span, 1.0), 0, 1)


def quasi_random(dimension: int, count: int | None = None) -> Float[np.ndarray, "count p"]:
    """Return `count` points in the unit cube, each with p = `dimension` coordinates.

    By default their number is linear in `dimension`.
    """
    ratio = 2.0
    for _ in range(_ITERATIONS):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return (0.5 + np.arange(count or _POINTS_PER_PARAM * max(dimension, 2))[:, None] * steps) % 1
