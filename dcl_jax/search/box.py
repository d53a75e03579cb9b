"""A box of values, such as the set Π of parameters that is searched."""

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
        """The point with these coordinates in the unit cube, exact on the faces."""
        from_lower, from_upper = self.lower + unit * self.span, self.upper - (1 - unit) * self.span
        return namespace(self, unit).where(unit < 0.5, from_lower, from_upper)

    def unit(self, point: Float[AnyArray, " d"]) -> Float[Array, " d"]:
        return jnp.clip((point - self.lower) / jnp.where(self.span > 0, self.span, 1.0), 0, 1)
