"""The derivative of a minimum by the data, from the implicit function theorem.

This is what lets `jax.grad` pass through an estimate of θ, which has p entries. Let G map θ to the
end of a Gauss-Newton step from it. At a minimum that step goes nowhere: θ = G(θ, data). So

    dθ = (I - ∂G/∂θ)⁻¹ ∂G/∂data · d data,

whatever path the search took, and no iteration has to be stored.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.linalg import solve_small
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.numbers import ROUNDING
from dcl_jax.search.box import Box, quasi_random
from dcl_jax.search.levenberg import bounded_step
from dcl_jax.search.loss import Loss
from dcl_jax.search.refine import least_within


def differentiable_minimum(
    step: Callable[[Array], Any], minimum: Float[AnyArray, " p"], polish: int
) -> Float[Array, " p"]:
    """Return the fixed point of `step` near `minimum`, differentiable by what `step` closes over.

    `step` is G, and `minimum` is where a search ended. A search stops once its remaining error is
    well below the estimate's noise. `polish` further steps make the result the fixed point itself,
    so that finite differences agree with the derivative.
    """

    def solve(_: Any, start: Array) -> Array:
        moved = jax.lax.fori_loop(0, polish, lambda _, at: step(at), start) if polish else start
        return jnp.where(jnp.isfinite(moved).all(), moved, start)

    def solve_tangent(linear: Callable[[Array], Array], tangent: Array) -> Array:
        identity = jnp.eye(len(minimum))
        return solve_small(jax.vmap(linear, out_axes=1)(identity), identity)[0] @ tangent

    start = jax.lax.stop_gradient(minimum)
    return jax.lax.custom_root(lambda at: at - step(at), start, solve, solve_tangent)


def global_minimum(loss: Loss, box: Box) -> Float[Array, " p"]:
    """Return the θ in the box that minimises any loss, differentiable by the loss's data.

    The search scores quasi-random points, and descends from the best of them. The result is NaN if
    that finds no finite loss.
    """
    fixed = jax.lax.stop_gradient(loss)
    nodes = jax.vmap(box.at)(quasi_random(len(box.lower)))
    refinement = least_within(fixed, box, nodes[fixed.at_nodes(nodes).argmin()])

    def step(loss: Loss, unit: Array) -> Array:
        # This step has no damping. `unit` is θ in the unit cube, where the bounds are 0 and 1.
        return bounded_step(unit, loss.in_cube(box, unit), 0.0)[0]

    # One more step reaches the fixed point itself, unless the loss has a kink there. So the step is
    # kept only if the loss rises by no more than rounding error.
    unit = box.unit(refinement.params)
    polished = step(fixed, unit)
    is_no_worse = fixed(box.at(polished)) <= refinement.loss + ROUNDING * jnp.abs(refinement.loss)
    unit = differentiable_minimum(partial(step, loss), jnp.where(is_no_worse, polished, unit), 0)
    return jnp.where(jnp.isfinite(refinement.loss), box.at(unit), jnp.nan)
