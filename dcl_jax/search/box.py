"""A box holds a range for each coordinate, as does the set Π of parameters that is searched.

The searches work in the box's unit cube, where 0 is the lower bound and 1 the upper one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.runtime.checks import AnyArray, namespace


class Box(NamedTuple):
    lower: Float[AnyArray, " d"]
    upper: Float[AnyArray, " d"]

    @property
    def span(self) -> Float[AnyArray, " d"]:
        return self.upper - self.lower

    def at(self, unit: Float[AnyArray, "*batch d"]) -> Any:
        """Return the point with these coordinates in the unit cube. It is exact on the faces."""
        from_lower, from_upper = self.lower + unit * self.span, self.upper - (1 - unit) * self.span
        return namespace(self, unit).where(unit < 0.5, from_lower, from_upper)

    def unit(self, point: Float[AnyArray, " d"]) -> Float[Array, " d"]:
        """Return a point's coordinates in the unit cube, clipped to lie between 0 and 1."""
        return jnp.clip((point - self.lower) / jnp.where(self.span > 0, self.span, 1.0), 0, 1)
