"""Gradient refinement of the paper's loss."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.model.form import Box, Model
from dcl_jax.runtime.checks import AnyArray, as_vector, require_choice, require_count
from dcl_jax.search.levenberg import STEP_TOLERANCE, Quadratic, bounded_step, descend
from dcl_jax.search.mesh import all_failed
from dcl_jax.search.one_step import FoldedQuery, mean_square
from dcl_jax.search.query import query_rows, search_box

_DEFAULT_STEPS = {"lm": 100, "lbfgs": 200}
_FIRST_ORDER_STEPS = 1000


@dataclass(frozen=True)
class Refinement:
    """The best point reached. `path` and `losses` hold every iterate, from the start on."""

    params: Float[np.ndarray, " p"]
    loss: float
    converged: bool
    path: Float[np.ndarray, "iterates p"]
    losses: Float[np.ndarray, " iterates"]


class Trace(NamedTuple):
    path: Float[Array, "most p"]
    losses: Float[Array, " most"]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def _quadratic(query: FoldedQuery, box: Box, unit: Float[Array, " p"]) -> Quadratic:
    residuals, slopes = query.linearise(box.at(unit))
    slopes = slopes.reshape(-1, len(unit)) * box.span[None, :]
    rows = len(residuals)
    return Quadratic(
        mean_square(residuals), residuals.ravel() @ slopes / rows, slopes.T @ slopes / rows
    )


@partial(jax.jit, static_argnames=("optimizer", "max_steps"))
def refine_trace(
    model: Model, rows: Rows, box: Box, start: Float[AnyArray, " p"], optimizer: Any, max_steps: int
) -> Trace:
    """Levenberg-Marquardt when `optimizer` is None, and otherwise that optax optimiser."""
    query = FoldedQuery(model, rows)
    if optimizer is not None:
        return _optax_trace(query, box, box.unit(start), optimizer, max_steps)
    end = descend(
        partial(_quadratic, query, box),
        box.unit(start),
        max_steps,
        record=lambda unit, local: (box.at(unit), local.loss),
    )
    return Trace(
        end.path[0],
        jnp.where(jnp.isfinite(end.local.loss), end.path[1], jnp.inf),
        end.steps,
        end.converged,
    )


def _optax_trace(
    query: FoldedQuery, box: Box, start: Array, optimizer: Any, max_steps: int
) -> Trace:
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    first_loss = mean_square(query.residuals(box.at(start)))
    scale = jnp.maximum(first_loss, 1e-300)

    # A sine keeps any optimiser inside the box; clipping would corrupt L-BFGS's curvature pairs.
    def to_unit(angles: Array) -> Array:
        return (1 + jnp.sin(angles)) / 2

    def relative_loss(angles: Array) -> Array:
        return mean_square(query.residuals(box.at(to_unit(angles)))) / scale

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        angles, state, units, losses, steps, _ = carry
        value, grad = jax.value_and_grad(relative_loss)(angles)
        units, losses = (
            units.at[steps + 1].set(to_unit(angles)),
            losses.at[steps + 1].set(value * scale),
        )
        change, state = optimizer.update(
            grad, state, angles, value=value, grad=grad, value_fn=relative_loss
        )
        # A schedule may warm up from zero, so a null step counts as the end only later on.
        moving = (jnp.abs(change).max() > STEP_TOLERANCE) | (steps < 3)
        return angles + change, state, units, losses, steps + 1, moving & jnp.isfinite(value)

    # The sine is flat on the faces, so a start there is moved just inside.
    angles = jnp.arcsin(jnp.clip(2 * start - 1, -0.999, 0.999))
    units = jnp.tile(start, (max_steps + 1, 1))
    losses = jnp.full(max_steps + 1, jnp.inf).at[0].set(first_loss)
    carry = angles, optimizer.init(angles), units, losses, jnp.array(0), jnp.array(True)
    _, _, units, losses, steps, _ = jax.lax.while_loop(
        lambda carry: carry[5] & (carry[4] < max_steps), advance, carry
    )
    # An optimiser that merely stalled has not converged: ask what a Gauss-Newton step would do.
    best = units[jnp.argmin(losses)]
    local = _quadratic(query, box, best)
    near_faces = jnp.where(best < 1e-6, 0.0, jnp.where(best > 1 - 1e-6, 1.0, best))
    moved, decrease = bounded_step(near_faces, local, 1e-9)
    converged = (jnp.abs(moved - best).max() < 1e-5) | (decrease < 1e-6 * local.loss)
    return Trace(jax.vmap(box.at)(units), losses, steps, converged)


@cache
def _named_optimizer(name: str, max_steps: int) -> Any:
    require_choice(name, ("lm", "lbfgs", "adam"), "optimizer")
    if name == "lm":
        return None
    import optax  # Slow to import, and the default optimiser does without it.

    if name == "lbfgs":
        return optax.lbfgs()
    return optax.adam(optax.cosine_decay_schedule(0.05, max_steps), b2=0.99)


def refine(
    model: Model,
    query: Any,
    start: Any,
    *,
    optimizer: Any = "lm",
    bounds: Any = None,
    max_steps: int | None = None,
) -> Refinement:
    """Descend `one_step_loss` from `start`, inside Π. The result is never worse than the start.

    Args:
        start: (p,). A start outside Π is first moved to the nearest point inside.
        optimizer: "lm" (Levenberg-Marquardt), "lbfgs", "adam", or any optax optimiser. Optax sees
            each parameter's range as [-π/2, π/2], and the loss relative to its first value.
        bounds: Π as (lower, upper). By default the box of the training parameters.
        max_steps: by default 100 for "lm", 200 for "lbfgs" and 1,000 otherwise.
    """
    rows, box = query_rows(model, query), search_box(model, bounds)
    start = as_vector(start, len(box.lower), "start")
    named = isinstance(optimizer, str)
    if max_steps is None:
        max_steps = _DEFAULT_STEPS.get(optimizer if named else "", _FIRST_ORDER_STEPS)
    require_count(max_steps, "max_steps")
    if named:
        optimizer = _named_optimizer(optimizer, max_steps)
    elif not hasattr(optimizer, "update"):
        raise TypeError(
            f"optimizer must be a name, or an optax optimiser such as optax.adam(0.01), "
            f"but got {optimizer!r}."
        )
    inputs = jax.device_put((model, rows, box, start))
    trace = jax.device_get(refine_trace(*inputs, optimizer, max_steps))
    path, losses = trace.path[: trace.steps + 1], trace.losses[: trace.steps + 1]
    best = int(np.argmin(losses))
    if not np.isfinite(losses[best]):
        raise all_failed()
    return Refinement(path[best], float(losses[best]), bool(trace.converged), path, losses)
