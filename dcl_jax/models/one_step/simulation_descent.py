"""Gauss-Newton on the simulation loss, for θ and the state at the start of each segment."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.linalg import solve_small
from dcl_jax.models.one_step.derivatives import linearise
from dcl_jax.models.one_step.shooting import (
    Segments,
    free_size,
    has_diverged,
    propagate,
    shoot,
)
from dcl_jax.models.one_step.weighting import (
    ENOUGH,
    Problem,
    Query,
    penalty,
    spike_weights,
)
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.search.levenberg import Descent, bounded_step, descend

# A descent starts from the last one's result, and needs few.
_MOST_STEPS = 25


class Point(NamedTuple):
    unit: Float[AnyArray, " p"]
    # Only the rows at which a segment starts matter.
    nodes: Float[AnyArray, "rows f"]


class _Local(NamedTuple):
    """The Gauss-Newton model with the nodes eliminated, one Schur complement per segment."""

    loss: Float[Array, ""]
    pull: Float[Array, " p"]
    curvature: Float[Array, "p p"]
    # After a step d in θ, the best step of the nodes is node_step - node_slopes @ d.
    node_step: Float[Array, "rows f"]
    node_slopes: Float[Array, "rows f p"]
    node_decrease: Float[Array, ""]
    states: Float[Array, "rows s"]
    by_state: Float[Array, "rows n f"]
    residuals: Float[Array, "rows n"]
    weights: Float[Array, "rows n"]
    slopes: Float[Array, "rows n p"]


def _linearise(
    problem: Problem, query: Query, segments: Segments, scale: AnyArray, point: Point
) -> _Local:
    model, rows, threshold = problem.model, query.rows, problem.threshold
    free, params = free_size(model), problem.box.at(point.unit)
    states, predicted = shoot(model, rows, segments.restarts, point.nodes, params)
    _, by_state, by_params = linearise(model, states, rows.controls, params)
    by_state = by_state[:, :, :free]
    slopes = propagate(by_state, by_params * problem.box.span[None, None, :], segments.restarts)

    def weigh(residuals: Array, scale: AnyArray, counted: AnyArray) -> tuple[Array, Array]:
        standardised, mask = residuals / scale[None, :], (counted * query.present)[:, None]
        weights = mask * spike_weights(standardised, threshold) / scale[None, :] ** 2
        return jnp.sum(mask * penalty(standardised, threshold)), weights

    residuals = -predicted + rows.next_states
    node_residuals = jnp.asarray(rows.states[:, :free] - point.nodes)
    loss, weights = weigh(residuals, scale, segments.counted)
    node_loss, node_weights = weigh(
        node_residuals, jnp.tile(scale, model.delays + 1), segments.restarts
    )
    loss = jnp.where(
        has_diverged(model, rows, residuals * query.present[:, None]), jnp.inf, loss + node_loss
    )

    owner = jax.lax.cummax(jnp.where(segments.restarts, jnp.arange(rows.size), 0))
    columns = jnp.concatenate([slopes, residuals[:, :, None]], axis=2)
    products = jnp.einsum("kna,knb->kab", slopes * weights[:, :, None], columns)
    sums = jax.ops.segment_sum(products, owner, rows.size, indices_are_sorted=True)
    idle = ~(segments.restarts & (query.present > 0))
    node_matrix = sums[:, :free, :free] + jax.vmap(jnp.diag)(node_weights + idle[:, None])
    coupling = sums[:, :free, free:].at[:, :, -1].add(node_weights * node_residuals)
    solved = jax.vmap(solve_small)(node_matrix, coupling)[0]
    node_slopes, node_step = solved[:, :, :-1], solved[:, :, -1]
    # Projecting the slopes first keeps the curvature positive, where a difference could cancel.
    projected = slopes[:, :, free:] - slopes[:, :, :free] @ node_slopes[owner]
    weighted, held = projected * weights[:, :, None], node_slopes * node_weights[:, :, None]
    return _Local(
        loss,
        jnp.tensordot(residuals, weighted, 2) - jnp.tensordot(node_residuals, held, 2),
        jnp.einsum("knp,knq->pq", projected, weighted)
        + jnp.einsum("kfp,kfq->pq", node_slopes, held),
        node_step,
        node_slopes,
        jnp.sum(node_step * coupling[:, :, -1]),
        states,
        by_state,
        residuals,
        weights,
        projected,
    )


def descend_simulation(
    problem: Problem, query: Query, segments: Segments, scale: Float[AnyArray, " n"], start: Point
) -> Descent:
    def propose(point: Point, local: _Local, damping: Array) -> tuple[Point, Array, Array]:
        unit, decrease = bounded_step(point.unit, local, damping)
        nodes = (
            point.nodes + local.node_step / (1 + damping) - local.node_slopes @ (unit - point.unit)
        )
        return Point(unit, nodes), decrease + local.node_decrease / (1 + damping), jnp.array(1.0)

    tolerance = ENOUGH / query.rows.next_states.size
    return descend(
        lambda point: _linearise(problem, query, segments, scale, point),
        start,
        _MOST_STEPS,
        tolerance,
        propose,
    )
