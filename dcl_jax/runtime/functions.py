"""A user's callable as a pytree, so that a model holding one passes through `jax.jit`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx


class UserFunction(eqx.Module):
    """Arrays inside the callable stay traced leaves; the rest of it is static."""

    arrays: Any
    structure: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any]) -> None:
        self.arrays, self.structure = eqx.partition(function, eqx.is_array)

    def __call__(self, *args: Any) -> Any:
        return eqx.combine(self.arrays, self.structure)(*args)
