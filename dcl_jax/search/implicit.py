"""The derivative of a minimum by the data, from the implicit function theorem.

At a minimum, a Gauss-Newton step goes nowhere: θ = G(θ, data). So

    dθ = (I - ∂G/∂θ)⁻¹ ∂G/∂data · d data,

whatever path the search took, and no iteration has to be stored.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.linalg import solve_small
from dcl_jax.runtime.checks import AnyArray


def differentiable_minimum(
    step: Callable[[Array], Any], found: Float[AnyArray, " p"], polish: int
) -> Float[Array, " p"]:
    """The fixed point of `step` near `found`, differentiable by what `step` closes over.

    A search stops once it is well within the noise. `polish` further steps make the result the
    fixed point itself, so that finite differences agree with the derivative.
    """

    def solve(_: Any, start: Array) -> Array:
        moved = jax.lax.fori_loop(0, polish, lambda _, at: step(at), start) if polish else start
        return jnp.where(jnp.isfinite(moved).all(), moved, start)

    def solve_tangent(linear: Callable[[Array], Array], tangent: Array) -> Array:
        identity = jnp.eye(len(found))
        return solve_small(jax.vmap(linear, out_axes=1)(identity), identity)[0] @ tangent

    start = jax.lax.stop_gradient(found)
    return jax.lax.custom_root(lambda at: at - step(at), start, solve, solve_tangent)
