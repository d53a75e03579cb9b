"""Kernels on one pair of points, and the Gram matrices assembled from them."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dcl_jax.runtime.checks import AnyArray, as_positive, as_real, is_traced
from dcl_jax.runtime.functions import Jittable, UserFunction


class Kernel(Jittable):
    """A positive definite function of two points."""

    # Whether k((z, θ), (z', θ')) = k(z, z') k(θ, θ'), which lets a query be folded.
    factors: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, x: Float[AnyArray, " d"], y: Float[AnyArray, " d"]) -> Float[Array, ""]: ...

    @property
    def log_gradient(self) -> tuple[Any, Any] | None:
        """(a, b) such that ∂ log k(x, y) / ∂x = a x + b y, where there are such."""
        return None

    def gram(self, xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]) -> Float[Array, "a b"]:
        return jax.vmap(lambda x: jax.vmap(lambda y: self(x, y))(ys))(xs)


class _Exponential(Kernel):
    """exp(Σ_d term(x_d, y_d) / width)."""

    factors: ClassVar[bool] = True
    width: Float[ArrayLike, ""]

    def __init__(self, width: Any) -> None:
        name = "The kernel's width"
        checked = as_real(width, name) if is_traced(width) else as_positive(width, 1, name)
        self.width = checked.reshape(())

    @abc.abstractmethod
    def _term(self, x: AnyArray, y: AnyArray) -> AnyArray: ...

    def __call__(self, x: Float[AnyArray, " d"], y: Float[AnyArray, " d"]) -> Float[Array, ""]:
        return jnp.exp(jnp.sum(self._term(x, y)) / self.width)

    def gram(self, xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]) -> Float[Array, "a b"]:
        # A coordinate at a time vectorises along b, and unlike |x|² + |y|² - 2x·y never cancels.
        total = jnp.zeros((len(xs), len(ys)))
        for x, y in zip(xs.T, ys.T, strict=True):
            total += self._term(x[:, None], y[None, :])
        return jnp.exp(total * (1 / self.width))


class Gaussian(_Exponential):
    """exp(-‖x - y‖² / width), as the paper writes it: there is no factor of 2."""

    def _term(self, x: AnyArray, y: AnyArray) -> AnyArray:
        return -((x - y) ** 2)

    @property
    def log_gradient(self) -> tuple[Any, Any]:
        return -2 / self.width, 2 / self.width


class ExponentialDot(_Exponential):
    """exp(x·y / width)."""

    def _term(self, x: AnyArray, y: AnyArray) -> AnyArray:
        return x * y

    @property
    def log_gradient(self) -> tuple[Any, Any]:
        return 0.0, 1 / self.width


class UserKernel(Kernel):
    function: UserFunction

    def __call__(self, x: Float[AnyArray, " d"], y: Float[AnyArray, " d"]) -> Float[Array, ""]:
        return jnp.asarray(self.function(x, y), dtype=float)


def as_kernel(kernel: Callable[..., Any] | Any, dimension: int) -> Kernel:
    """A built-in kernel as it is, or a user's `k(x, y)` wrapped and checked."""
    if isinstance(kernel, Kernel):
        return kernel
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(
            f"A kernel is dcl.Gaussian(width), dcl.ExponentialDot(width) or a function "
            f"k(x, y) of two points, but got {kernel!r}."
        )
    function = UserFunction(kernel, dimension, dimension)
    if (shape := function.shape) != ():
        raise ValueError(
            f"The kernel returned shape {shape} for two points of shape ({dimension},). It must "
            "return one number: sum over the coordinates."
        )
    return UserKernel(function)


def control_gram(
    us: Float[AnyArray, "a m"], vs: Float[AnyArray, "b m"], powers: Float[AnyArray, " terms"]
) -> Float[Array, "a b"]:
    """φ(u)·φ(v) = Σ_j powers[j] (u·v)^j. The paper's 1 + u·v has powers (1, 1)."""
    dot = jnp.zeros((len(us), len(vs)))
    for u, v in zip(us.T, vs.T, strict=True):
        dot += u[:, None] * v[None, :]
    total = jnp.full_like(dot, powers[-1])
    for power in range(len(powers) - 2, -1, -1):
        total = total * dot + powers[power]
    return total
