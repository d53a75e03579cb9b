"""Prepare a user's kernel for a fit, and test whether it is a product of two kernels.

A point x holds the states and then the parameters θ. The search over θ is faster if the kernel is
one factor on the states times another on θ. The user's function is traced by JAX at the fit, so
later changes to the values that it reads do not change the model.

A *cut* divides a point's d coordinates into the leading ones x₁ and the rest x₂. If
k(x, y) = k₁(x₁, y₁) k₂(x₂, y₂), then holding x₂ and y₂ at those of any anchor point a leaves k₁
times a constant. So the factors can be had from k alone, and

    k(x, y) = k((x₁, a₂), (y₁, a₂)) · k((a₁, x₂), (a₁, y₂)) / k(a, a).

A kernel is taken to factor where this identity holds, to rounding, on a sample of the data.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.kernels import (
    Constant,
    ExponentialDot,
    Gaussian,
    Kernel,
    Matern,
    Polynomial,
    Product,
    Separable,
    Sum,
)
from dcl_jax.runtime.checks import AnyArray, is_traced
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.functions import UserFunction

# The identity is tested on all pairs of `_PROBES` samples. It must hold to within `_ROUNDING`, as a
# share of each kernel value.
_PROBES, _ROUNDING = 64, 1e-12


class UserKernel(Kernel):
    """This kernel is a user's function, or one factor of it.

    It reads the coordinates from `first` up to but not including `last`, and holds the others at
    those of `anchor`. `cuts` are the positions at which the whole function factors.
    """

    function: UserFunction
    anchor: Float[AnyArray, " d"]
    first: int = eqx.field(static=True)
    last: int = eqx.field(static=True)
    cuts: tuple[int, ...] = eqx.field(static=True, default=())

    def __call__(self, x: Float[AnyArray, " k"], y: Float[AnyArray, " k"]) -> Float[Array, ""]:
        before, after = self.anchor[: self.first], self.anchor[self.last :]
        value = self.function(*(jnp.concatenate([before, point, after]) for point in (x, y)))
        # Every factor but the first is 1 at the anchor, so that their product is the whole kernel.
        scale = 1 / self.function(self.anchor, self.anchor) if self.first else 1.0
        return jnp.asarray(value * scale, dtype=float)

    def split(self, cut: int) -> tuple[Kernel, Kernel] | None:
        if (position := self.first + cut) not in self.cuts:
            return None
        return dataclasses.replace(self, last=position), dataclasses.replace(self, first=position)


@jit
def _splits_hold(kernel: UserKernel, points: Float[AnyArray, "probes d"]) -> Bool[Array, " _"]:
    """Return, for each of the kernel's `cuts`, whether its two factors multiply to the kernel."""
    whole, holds = kernel.gram(points, points), []
    for cut in kernel.cuts:
        left, right = dataclasses.replace(kernel, last=cut), dataclasses.replace(kernel, first=cut)
        before, after = points[:, :cut], points[:, cut:]
        product = left.gram(before, before) * right.gram(after, after)
        holds.append((jnp.abs(product - whole) <= _ROUNDING * jnp.abs(whole)).all())
    # A kernel that is zero between most samples would pass the test whether it factors or not.
    return jnp.array(holds, bool) & (jnp.mean(whole != 0) > 0.5)


def _traced(function: Any, points: Float[AnyArray, "samples d"]) -> UserKernel:
    """Check and trace a user's function, and return it with the cuts at which it factors."""
    size, dimension = points.shape
    if not callable(function) or isinstance(function, type):
        raise TypeError(
            "A kernel is a dcl.Kernel, such as dcl.Gaussian(20.0), or a function k(x, y) of two "
            f"points, but got {function!r}."
        )
    traced = UserFunction(function, dimension, dimension)
    if traced.shape != ():
        raise ValueError(
            f"The kernel returned shape {traced.shape} for two points of shape ({dimension},). It "
            "must return one number: sum over the coordinates."
        )
    probes = points[np.linspace(0, size - 1, min(size, _PROBES)).astype(int)]
    candidate = UserKernel(traced, probes[0], 0, dimension, tuple(range(1, dimension)))
    holds = _splits_hold(candidate, probes)
    if is_traced(holds):  # Under a trace the test has no answer yet, so no cut is claimed.
        return dataclasses.replace(candidate, cuts=())
    # Where a coordinate is the same in all the probes, every kernel would seem to factor.
    is_sound = jax.device_get(holds) & (np.ptp(probes, axis=0) > 0).all()
    return dataclasses.replace(candidate, cuts=tuple((np.flatnonzero(is_sound) + 1).tolist()))


def as_kernel(kernel: Any, points: Float[AnyArray, "samples d"], state_size: int | None) -> Kernel:
    """Return the kernel ready for a fit on these samples, each of which is a point (state, θ).

    The first `state_size` coordinates of a sample are states. It is None inside a `Separable`,
    whose parts cannot be divided again. Built-in kernels stay as they are, and each function or
    subclass of the user's is traced.
    """
    if type(kernel) in (Gaussian, ExponentialDot, Matern, Polynomial, Constant, UserKernel):
        return kernel
    if type(kernel) in (Sum, Product):
        parts = (as_kernel(part, points, state_size) for part in (kernel.left, kernel.right))
        return type(kernel)(*parts)
    if type(kernel) is not Separable:
        return _traced(kernel, points)
    if state_size is None or kernel.state_size not in (None, state_size):
        raise ValueError(
            "Separable divides a point once, into the data's states and its parameters. Do not "
            "nest it, and leave its state_size out."
        )
    state = as_kernel(kernel.state, points[:, :state_size], None)
    return Separable(state, as_kernel(kernel.params, points[:, state_size:], None), state_size)
