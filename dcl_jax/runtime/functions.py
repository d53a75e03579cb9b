"""These wrappers make a user's function a pytree, and let `jax.jit` take modules and methods.

A pytree is JAX's nested container of arrays, which compiled code can take as an argument. A module
is an Equinox class that is one, such as a kernel or a model. The user's functions are kernels,
losses, feedback laws and equations of motion.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dcl_jax.runtime.checks import is_traced

Method = TypeVar("Method", bound=Callable[..., Any])


class Jittable(eqx.Module):
    """A module that `jax.jit` accepts as its function.

    `jax.jit` hashes a function and compares it with itself, which Equinox would do array by array.
    So this module is hashed by its identity, and is at once equal to itself.
    """

    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> Any:
        return self is other or super().__eq__(other)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the arrays as NumPy's.

        JAX would unpickle its own arrays in 32 bits, in a worker that has not yet switched on 64.
        """
        return _map_arrays(np.asarray, jax.Array, vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        with jax.enable_x64(True):
            vars(self).update(_map_arrays(jax.device_put, np.ndarray, state))


def _map_arrays(function: Callable[..., Any], kind: type, tree: Any) -> Any:
    """Apply `function` to each untraced leaf of the type `kind`, except within a UserFunction."""

    def converted(leaf: Any) -> Any:
        return function(leaf) if isinstance(leaf, kind) and not is_traced(leaf) else leaf

    return jax.tree.map(converted, tree, is_leaf=lambda node: isinstance(node, UserFunction))


class _Binder:
    """A descriptor that binds a method to its module as a `jax.tree_util.Partial`."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, module: Any, _: Any = None) -> Callable[..., Any]:
        if module is None:
            return self._method
        bound: Any = jax.tree_util.Partial(self._method, module)
        bound.__name__, bound.__doc__ = self._method.__name__, self._method.__doc__
        return bound

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._method(*arguments, **options)


def jittable(method: Method) -> Method:
    """Decorate a module's method so that `jax.jit` accepts it. Once bound, it is still a pytree."""
    return cast(Method, _Binder(method))


@dataclass(frozen=True)
class _Program:
    """A traced function. Two share compiled code only if their sources and digests are equal.

    Attributes:
        digest: a hash of the lowered program's text, which shows whether the function still
            computes the same.
        source: the user's function without its arrays. It is compared too, since the text would
            miss what only a derivative shows, such as a stopped gradient.
        evaluate: a function that runs the trace.
    """

    digest: str
    source: Any = field(hash=False)
    evaluate: Callable[..., Any] = field(compare=False)


class UserFunction(Jittable):
    """A snapshot of what a user's function of vectors computes now, as a pytree.

    Given the function itself, JAX would go on using its first trace, even after a value that it
    closes over had changed. The function's own arrays and those that it closes over are leaves
    here, so new values in them need no new compilation. `sizes` are the lengths of the function's
    arguments, and `shape` is that of its result.
    """

    arrays: Any
    closed_over: list[Array]
    sizes: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    program: _Program = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *sizes: int, wraps: Any = None) -> None:
        """Trace the function on vectors whose lengths are `sizes`.

        If `function` is a fresh closure around a user's function, pass the user's as `wraps`. Two
        such closures never compare equal, so each would otherwise be compiled anew.
        """
        self.arrays, source = eqx.partition(function, eqx.is_array)
        leaves, structure = jax.tree.flatten(self.arrays)
        points = [jax.ShapeDtypeStruct((size,), float) for size in sizes]

        def call(leaves: list[Array], *points: Array) -> Array:
            return jnp.asarray(eqx.combine(jax.tree.unflatten(structure, leaves), source)(*points))

        traced, output = jax.make_jaxpr(call, return_shape=True)(leaves, *points)
        self.closed_over = [jnp.array(constant, copy=True) for constant in traced.consts]
        self.sizes, self.shape = sizes, output.shape
        evaluate = partial(jax.core.eval_jaxpr, traced.jaxpr)
        closed_over, leaves = jax.eval_shape(lambda: (self.closed_over, leaves))
        text = jax.jit(evaluate).lower(closed_over, *leaves, *points).as_text()
        source = source if wraps is None else eqx.filter(wraps, eqx.is_array, inverse=True)
        self.program = _Program(hashlib.sha256(text.encode()).hexdigest(), source, evaluate)

    def __call__(self, *points: Any) -> Array:
        floats = (jnp.asarray(point, float) for point in points)
        return self.program.evaluate(self.closed_over, *jax.tree.leaves(self.arrays), *floats)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the function itself, to be traced again on loading. A trace cannot be pickled."""
        arrays = _map_arrays(np.asarray, jax.Array, self.arrays)
        return _traced_again, (eqx.combine(arrays, self.program.source), *self.sizes)


def _traced_again(function: Callable[..., Any], *sizes: int) -> UserFunction:
    with jax.enable_x64(True):
        return UserFunction(function, *sizes)


def as_feedback(feedback: Callable[..., Any], n: int, m: int) -> UserFunction:
    """Trace a feedback law on `n` states, and check that it returns `m` controls."""
    law = UserFunction(feedback, n)
    if math.prod(law.shape) != m:
        raise ValueError(
            f"feedback returned shape {law.shape} for a state of shape ({n},), but the model "
            f"has {m} control(s). Return one value per control."
        )
    return law
