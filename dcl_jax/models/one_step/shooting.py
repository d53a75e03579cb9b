"""The simulation loss, by multiple shooting: θ and each segment's first state are fitted.

One scan runs through all rows and restarts from a free node wherever a segment begins, so the
cost is linear in length, and the segments can change without recompiling.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.models.one_step.form import Form, step
from dcl_jax.runtime.checks import AnyArray

# A rollout this many spans away from the recording has diverged, finite or not.
_DIVERGED = 100.0


class Segments(NamedTuple):
    restarts: Bool[Array, " rows"]
    # False where a row's sample belongs to the next node, so that each sample counts once.
    counted: Bool[Array, " rows"]


def cut_segments(
    starts: Bool[AnyArray, " rows"], length: Int[AnyArray, ""] | int, delays: int
) -> Segments:
    """Cut each run into equal segments of at most `length` rows."""
    index = jnp.arange(len(starts))
    first = jax.lax.cummax(jnp.where(starts, index, 0))
    end = jax.lax.cummin(jnp.where(jnp.roll(starts, -1), index + 1, len(starts)), reverse=True)
    pieces = -(-(end - first) // length)

    def piece(at: Array) -> Array:
        return (jnp.minimum(at, end - 1) - first) * pieces // (end - first)

    return Segments(
        (piece(index) != piece(index - 1)) | starts, piece(index + delays + 1) == piece(index)
    )


def free_size(model: Form) -> int:
    """Entries of a stacked state that were measured; the rest are known past controls."""
    return model.weights.shape[1] * (model.delays + 1)


def shoot(
    model: Form,
    rows: Rows,
    restarts: Bool[AnyArray, " rows"],
    nodes: Float[AnyArray, "rows f"],
    params: Float[AnyArray, " p"],
) -> tuple[Float[Array, "rows s"], Float[Array, "rows n"]]:
    """The simulated state before each row, and the predicted measurement after it."""
    fresh = jnp.hstack([nodes, rows.states[:, nodes.shape[1] :]])

    def advance(state: Array, row: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
        restart, node, control = row
        state = jnp.where(restart, node, state)
        following = step(model, state, control, params)
        return following, (state, following[: rows.sizes[0]])

    return jax.lax.scan(jax.checkpoint(advance), fresh[0], (restarts, fresh, rows.controls))[1]


def has_diverged(model: Form, rows: Rows, residuals: Float[Array, "rows n"]) -> Bool[Array, ""]:
    extent = model.region.states.span[: rows.sizes[0]] + jnp.ptp(rows.next_states, axis=0)
    return ~(
        jnp.abs(residuals) <= _DIVERGED * jnp.where(extent > 0, extent, jnp.inf)[None, :]
    ).all()


def propagate(
    by_state: Float[Array, "rows n f"],
    forcing: Float[Array, "rows n k"],
    restarts: Bool[AnyArray, " rows"],
) -> Float[Array, "rows n f+k"]:
    """Derivatives of the simulated measurements by their node, and by k inputs that push each
    step by `forcing`."""
    _, n, free = by_state.shape
    at_node = jnp.eye(free, free + forcing.shape[2])

    def advance(total: Array, row: tuple[Any, ...]) -> tuple[Array, Array]:
        restart, jacobian, push = row
        total = jnp.where(restart, at_node, total)
        newest = jacobian @ total + jnp.pad(push, ((0, 0), (free, 0)))
        return jnp.vstack([newest, total[: free - n]]), newest

    return jax.lax.scan(advance, at_node, (restarts, by_state, forcing))[1]


def rollout_residuals(
    model: Form, rows: Rows, length: int | Int[AnyArray, ""], params: Float[AnyArray, " p"]
) -> Float[Array, "rows n"]:
    """The errors of rollouts that restart at least every `length` steps; +inf if one diverges."""
    restarts = cut_segments(rows.starts, length, model.delays).restarts
    _, predicted = shoot(model, rows, restarts, rows.states[:, : free_size(model)], params)
    residuals = -predicted + rows.next_states
    return jnp.where(has_diverged(model, rows, residuals), jnp.inf, residuals)
