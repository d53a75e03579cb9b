"""Levenberg-Marquardt in the unit cube.

The solvers in optimistix have no bounds, keep no path, and cannot eliminate shooting nodes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.linalg import select, solve_small
from dcl_jax.runtime.checks import AnyArray

# Steps are measured in the unit cube, so this is a share of each parameter's range.
STEP_TOLERANCE = 1e-10
_ROUNDING_STEP = 3e-5
_FIRST_DAMPING = 1e-4


class Quadratic(NamedTuple):
    """loss(t + d) ≈ loss - 2 d·pull + d·curvature·d."""

    loss: Float[Array, ""]
    pull: Float[Array, " p"]
    curvature: Float[Array, "p p"]


class Descent(NamedTuple):
    point: Any
    local: Any
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    # What `record` returned after each step.
    path: Any


def bounded_step(
    unit: Float[AnyArray, " p"], local: Any, damping: Float[Array, ""] | float
) -> tuple[Float[Array, " p"], Float[Array, ""]]:
    """The next point, and the decrease that the step would bring if no further bound stopped it.

    `local` has the fields of a Quadratic.
    """
    free = ~(((unit <= 0) & (local.pull < 0)) | ((unit >= 1) & (local.pull > 0)))
    diagonal = jnp.diag(local.curvature)
    floor = 1e-14 * diagonal.max() + 1e-300
    matrix = jnp.where(free[:, None] & free[None, :], local.curvature, 0.0)
    matrix += jnp.diag(jnp.where(free, damping * diagonal + floor, 1.0))
    pull = jnp.where(free, local.pull, 0.0)
    change = solve_small(matrix, pull[:, None])[0][:, 0]
    return jnp.clip(unit + change, 0, 1), change @ pull


def propose_in_cube(unit: Array, local: Any, damping: Array) -> tuple[Array, Array, Array]:
    moved, decrease = bounded_step(unit, local, damping)
    return moved, decrease, jnp.abs(moved - unit).max()


def zeros_like_output(function: Callable[..., Any], *args: Any) -> Any:
    """A loop's first carry. Tracing a jitted `function` here and in the loop happens only once."""
    return jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *args)
    )


def descend(
    linearise: Callable[[Any], Any],
    start: Any,
    max_steps: int,
    tolerance: float = 1e-10,
    propose: Callable[[Any, Any, Array], tuple[Any, Array, Array]] = propose_in_cube,
    record: Callable[[Any, Any], Any] = lambda point, local: (),
) -> Descent:
    """Minimise from `start`, accepting only steps that lower the loss.

    `linearise(point)` returns a local model with a `.loss`. `propose(point, local, damping)`
    returns a trial point, the decrease it promises, and the step's length. The descent has
    converged once that decrease is under `tolerance` times the loss, or the step vanishes.
    """

    def keep_going(carry: tuple[Descent, Any]) -> Array:
        state, _ = carry
        alive = (state.steps < 0) | jnp.isfinite(state.local.loss)
        return alive & ~state.converged & (state.steps < max_steps)

    def advance(carry: tuple[Descent, Any]) -> tuple[Descent, Any]:
        state, trial = carry
        tried = linearise(trial)
        better = tried.loss < state.local.loss
        point, local = select(better, (trial, tried), (state.point, state.local))
        damping = jnp.where(better, state.damping / 10, jnp.maximum(state.damping * 10, 1e-3))
        trial, decrease, length = propose(point, local, damping)
        settled = (decrease <= tolerance * local.loss) | (length <= STEP_TOLERANCE)
        # So small a step fails only where the loss is down to its rounding error.
        settled |= ~better & (
            (length <= _ROUNDING_STEP) | (decrease <= 20 * tolerance * local.loss)
        )
        steps = state.steps + 1
        path = jax.tree.map(
            lambda all_, one: all_.at[steps].set(one), state.path, record(point, local)
        )
        return Descent(
            point, local, damping, steps, settled & jnp.isfinite(local.loss), path
        ), trial

    # The start is evaluated as the loop's first trial, so that `linearise` is compiled only once.
    linearise = jax.jit(linearise)
    blank = zeros_like_output(linearise, start)._replace(loss=jnp.array(jnp.inf))
    path = jax.tree.map(lambda one: jnp.zeros((max_steps + 1, *one.shape)), record(start, blank))
    first = Descent(
        start, blank, jnp.array(10 * _FIRST_DAMPING), jnp.array(-1), jnp.array(False), path
    )
    return jax.lax.while_loop(keep_going, advance, (first, start))[0]
