"""Multiple shooting: the one-step model is simulated in segments, each from its own first state.

Those first states are the nodes, and they are fitted along with θ. Within a segment each prediction
is fed back, x_{t+1} = F(x_t, u_t, θ), so sensor noise does not enter the model's input. Restarting
at the nodes keeps errors from growing without bound.

One scan runs through all rows and restarts wherever a segment begins. So the cost is linear in the
rows, and the segments can change without recompiling.

A row is one transition, with n outputs and p parameters. A model with delays also reads that many
past samples, so its state has s entries. The first f of them (`measured_size`) are the present and
past outputs, which make up a node. The rest are past controls, which are known.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.models.one_step.form import Form, step
from dcl_jax.runtime.checks import AnyArray

# A rollout has diverged, finite or not, once its error is this many times a state's extent. The
# extent is the state's range in training plus its range in the query.
_DIVERGED = 100.0


class Segments(NamedTuple):
    """The division of a query's rows into segments.

    Attributes:
        restarts: whether a segment begins at each row.
        counted: whether each row's prediction enters the loss. It does not where its sample belongs
            to the next node, so that each sample counts once.
    """

    restarts: Bool[Array, " rows"]
    counted: Bool[Array, " rows"]


def cut_segments(
    starts: Bool[AnyArray, " rows"], length: Int[AnyArray, ""] | int, delays: int
) -> Segments:
    """Cut each run into nearly equal segments of at most `length` rows.

    `starts` marks each run's first row.
    """
    index = jnp.arange(len(starts))
    first = jax.lax.cummax(jnp.where(starts, index, 0))
    end = jax.lax.cummin(jnp.where(jnp.roll(starts, -1), index + 1, len(starts)), reverse=True)
    pieces = -(-(end - first) // length)

    def piece(row: Array) -> Array:
        return (jnp.minimum(row, end - 1) - first) * pieces // (end - first)

    restarts = (piece(index) != piece(index - 1)) | starts
    return Segments(restarts, counted=piece(index + delays + 1) == piece(index))


def shoot(
    model: Form,
    rows: Rows,
    restarts: Bool[AnyArray, " rows"],
    nodes: Float[AnyArray, "rows f"],
    params: Float[AnyArray, " p"],
) -> tuple[Float[Array, "rows s"], Float[Array, "rows n"]]:
    """Simulate, and return the state before each row and the predicted measurement after it.

    At each row that `restarts` marks, the simulation starts anew from that row's entry in `nodes`.
    """
    fresh = jnp.hstack([nodes, rows.states[:, nodes.shape[1] :]])

    def advance(state: Array, row: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
        restart, node, control = row
        state = jnp.where(restart, node, state)
        following = step(model, state, control, params)
        return following, (state, following[: rows.sizes[0]])

    return jax.lax.scan(jax.checkpoint(advance), fresh[0], (restarts, fresh, rows.controls))[1]


def has_diverged(model: Form, rows: Rows, residuals: Float[Array, "rows n"]) -> Bool[Array, ""]:
    """Return whether any simulated residual is not finite, or far beyond its state's extent."""
    extent = model.region.states.span[: rows.sizes[0]] + jnp.ptp(rows.next_states, axis=0)
    limit = _DIVERGED * jnp.where(extent > 0, extent, jnp.inf)
    return ~(jnp.abs(residuals) <= limit[None, :]).all()


def propagate(
    by_state: Float[Array, "rows n f"],
    forcing: Float[Array, "rows n k"],
    restarts: Bool[AnyArray, " rows"],
) -> Float[Array, "rows n f+k"]:
    """Return the simulated samples' derivatives by their node, and by k further quantities.

    The derivatives S follow the sensitivity equation S ← A S + B, which restarts at each node.
    `by_state` gives A, the Jacobian of a step by the state. `forcing` gives B, the direct effect on
    each step of those k quantities, such as the parameters.
    """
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
    """Return the errors of rollouts that restart from the data at least every `length` steps.

    All of the errors are +inf if any rollout diverges.
    """
    restarts = cut_segments(rows.starts, length, model.delays).restarts
    _, predicted = shoot(model, rows, restarts, rows.states[:, : model.measured_size], params)
    residuals = -predicted + rows.next_states
    return jnp.where(has_diverged(model, rows, residuals), jnp.inf, residuals)
