"""Damped Gauss-Newton on the simulation loss, for θ and the state at the start of each segment.

Those first states are the nodes. The loss sums the weighted errors of the simulated samples, and
those of the nodes against their own measurements. A node affects only its own segment, so the
nodes' block A of the normal equations is block diagonal. With B the coupling between the nodes and
θ, and C the block of θ, the Schur complement

    C - Bᵀ A⁻¹ B

is the curvature in θ alone. It takes one small solve for each node, so a step is linear in the
rows.
"""

from functools import partial
from typing import Any, NamedTuple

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
    least_scale,
    penalty,
    spike_weights,
    trimmed_scale,
)
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.search.levenberg import Descent, LevenbergMarquardt, bounded_step, has_settled
from dcl_jax.search.loss import Quadratic

# The most steps in a descent. Each starts from the result of the one before, and so needs few.
_MOST_STEPS = 25
# The number of steps in which nodes that were already fitted follow a small change of θ or of the
# data.
_REFITS = 3


class Point(NamedTuple):
    """The unknowns of the simulation loss.

    Attributes:
        unit: θ in the unit cube of Π.
        nodes: a state for every row. Only the rows at which a segment starts matter.
    """

    unit: Float[AnyArray, " p"]
    nodes: Float[AnyArray, "rows f"]


class Shot(NamedTuple):
    """The details of a Gauss-Newton model in θ, from which the nodes have been eliminated.

    Attributes:
        sensitivities: the simulated samples' Jacobian by θ, when the nodes are refitted as θ moves.
        node_step, node_jacobian: the nodes' best step, which after a step d in θ is
            `node_step - node_jacobian @ d`.
        node_decrease: the decrease in the loss that `node_step` alone promises.
        states: the simulated state before each row.
        by_state: each row's one-step Jacobian by the measured part of that state.
    """

    residuals: Float[Array, "rows n"]
    weights: Float[Array, "rows n"]
    sensitivities: Float[Array, "rows n p"]
    node_step: Float[Array, "rows f"]
    node_jacobian: Float[Array, "rows f p"]
    node_decrease: Float[Array, ""]
    states: Float[Array, "rows s"]
    by_state: Float[Array, "rows n f"]


def _linearise(problem: Problem, segments: Segments, scale: AnyArray, point: Point) -> Quadratic:
    """Simulate from `point`, and return the Gauss-Newton model in θ. Its details are a `Shot`."""
    model, rows, threshold = problem.model, problem.rows, problem.threshold
    free, params = free_size(model), problem.box.at(point.unit)
    states, predicted = shoot(model, rows, segments.restarts, point.nodes, params)
    _, by_state, by_params = linearise(model, states, rows.controls, params)
    by_state = by_state[:, :, :free]
    jacobian = propagate(by_state, by_params * problem.box.span[None, None, :], segments.restarts)

    def weigh(residuals: Array, scale: AnyArray, counted: AnyArray) -> tuple[Array, Array]:
        standardised, mask = residuals / scale[None, :], (counted * problem.present)[:, None]
        weights = mask * spike_weights(standardised, threshold) / scale[None, :] ** 2
        return jnp.sum(mask * penalty(standardised, threshold)), weights

    residuals = -predicted + rows.next_states
    node_residuals = jnp.asarray(rows.states[:, :free] - point.nodes)
    loss, weights = weigh(residuals, scale, segments.counted)
    node_loss, node_weights = weigh(
        node_residuals, jnp.tile(scale, model.delays + 1), segments.restarts
    )
    loss = jnp.where(
        has_diverged(model, rows, residuals * problem.present[:, None]), jnp.inf, loss + node_loss
    )

    # Each segment's normal equations are summed at its first row. Every other row is idle, and gets
    # an identity matrix so that it can be solved along with the rest.
    owner = jax.lax.cummax(jnp.where(segments.restarts, jnp.arange(rows.size), 0))
    columns = jnp.concatenate([jacobian, residuals[:, :, None]], axis=2)
    products = jnp.einsum("kna,knb->kab", jacobian * weights[:, :, None], columns)
    sums = jax.ops.segment_sum(products, owner, rows.size, indices_are_sorted=True)
    idle = ~(segments.restarts & (problem.present > 0))
    node_matrix = sums[:, :free, :free] + jax.vmap(jnp.diag)(node_weights + idle[:, None])
    coupling = sums[:, :free, free:].at[:, :, -1].add(node_weights * node_residuals)
    solved = jax.vmap(solve_small)(node_matrix, coupling)[0]
    node_jacobian, node_step = solved[:, :, :-1], solved[:, :, -1]
    # Projecting the jacobian first keeps the curvature positive, where a difference could cancel.
    projected = jacobian[:, :, free:] - jacobian[:, :, :free] @ node_jacobian[owner]
    weighted, held = projected * weights[:, :, None], node_jacobian * node_weights[:, :, None]
    decrease = jnp.sum(node_step * coupling[:, :, -1])
    return Quadratic(
        loss,
        jnp.tensordot(node_residuals, held, 2) - jnp.tensordot(residuals, weighted, 2),
        jnp.einsum("knp,knq->pq", projected, weighted)
        + jnp.einsum("kfp,kfq->pq", node_jacobian, held),
        Shot(residuals, weights, projected, node_step, node_jacobian, decrease, states, by_state),
    )


def descend_simulation(
    problem: Problem, segments: Segments, scale: Float[AnyArray, " n"], start: Point
) -> Descent:
    """Run Levenberg-Marquardt on θ and the nodes, with the noise levels `scale` held fixed."""

    def propose(now: Descent) -> tuple[Point, Array]:
        shot, share = now.local.details, 1 / (1 + now.damping)
        unit, decrease = bounded_step(now.point.unit, now.local, now.damping)
        change = share * shot.node_step - shot.node_jacobian @ (unit - now.point.unit)
        decrease += share * shot.node_decrease
        settled = has_settled(now, decrease, 1.0, ENOUGH / problem.rows.next_states.size)
        return Point(unit, now.point.nodes + change), settled

    linearise = partial(_linearise, problem, segments, scale)
    return LevenbergMarquardt(linearise, propose, _MOST_STEPS).run(start)


def simulation_step(
    problem: Problem, segments: Segments, scale: Float[AnyArray, " n"], start: Point
) -> Float[Array, " p"]:
    """Refit the nodes and the noise levels at `start`, and return θ after one Gauss-Newton step."""

    def refit(last: tuple[Any, Any], _: None) -> tuple[tuple[Array, Array], Array]:
        local = _linearise(problem, segments, last[1], start._replace(nodes=last[0]))
        shot, counted = local.details, (segments.counted * problem.present)[:, None]
        noise = trimmed_scale(shot.residuals, counted, problem.threshold)
        refitted = last[0] + shot.node_step, noise.clip(least_scale(problem.model))
        return refitted, bounded_step(start.unit, local, 0.0)[0]

    return jax.lax.scan(refit, (start.nodes, scale), length=_REFITS)[1][-1]
