"""Minimising the simulation loss, on segments that grow for as long as the recording allows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.linalg import select, solve_small
from dcl_jax.model.form import draw_errors
from dcl_jax.predictors.stepwise.shooting import (
    Segments,
    cut_segments,
    free_size,
    has_diverged,
    propagate,
    shoot,
    step_jacobians,
)
from dcl_jax.predictors.stepwise.weighting import (
    ENOUGH,
    Problem,
    Query,
    Solution,
    least_scale,
    penalty,
    spike_weights,
    trimmed_scale,
)
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.search.levenberg import Descent, bounded_step, descend, zeros_like_output

_MOST_STEPS = 25
_GROWTH = 3
# Curvature within this factor of what noise alone would produce is no evidence.
_SPURIOUS = 4.0
# Longer segments would gain little, and the limit keeps the cost linear in the length.
_LONGEST = 1000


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


class SimulationFit(NamedTuple):
    best: Solution
    segment: Int[AnyArray, ""]
    # The noise left by the shortest segments, to compare with the one-step residuals.
    first_noise: Float[AnyArray, " n"]
    # Whether the second rung already fitted worse than chance, with no instability to blame.
    strays: Bool[AnyArray, ""]


def _linearise(
    problem: Problem, query: Query, segments: Segments, scale: AnyArray, point: Point
) -> _Local:
    model, rows, threshold = problem.model, query.rows, problem.threshold
    free, params = free_size(model), problem.box.at(point.unit)
    states, predicted = shoot(model, rows, segments.restarts, point.nodes, params)
    by_state, by_params = step_jacobians(model, states, rows.controls, params)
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


def _first_nodes(problem: Problem, query: Query, one_step: Solution) -> Float[Array, "rows f"]:
    """The measured states, except that a spike is replaced by the next sound sample."""
    sound = (jnp.abs(one_step.residuals) <= 2 * problem.threshold * one_step.scale[None, :]).all(1)
    index = jnp.arange(len(sound))
    following = jax.lax.cummin(jnp.where(sound, index, len(sound)), reverse=True)
    near = (following <= index + problem.model.delays + 2) & (following < len(sound))
    return jnp.asarray(query.rows.states)[
        jnp.where(near, following, index), : free_size(problem.model)
    ]


def shortest_segment(delays: int) -> int:
    return 8 + 3 * delays


class _Rung(NamedTuple):
    end: Descent
    length: Int[Array, ""]
    scale: Float[Array, " n"]
    # What the residuals imply: the noise, the loss in its units, and the unknowns they absorbed.
    noise: Float[Array, " n"]
    misfit: Float[Array, ""]
    unknowns: Float[Array, ""]


def fit_simulation(
    problem: Problem, item: tuple[Query, Solution, Int[AnyArray, ""]]
) -> SimulationFit:
    """From a one-step solution, triple the segments until the fit worsens by more than chance.

    That happens when the plant is chaotic, or when disturbances or the model's error pile up.
    """
    query, one_step, longest = item
    model, rows, free = problem.model, query.rows, free_size(problem.model)
    n, p = rows.sizes[0], len(one_step.unit)

    @jax.jit
    def climb(length: Array, scale: Array, start: Point) -> tuple[_Rung, Array]:
        segments = cut_segments(rows.starts, length, model.delays)
        end = descend_simulation(problem, query, segments, scale, start)
        at_nodes, counted = segments.restarts * query.present, segments.counted * query.present
        residuals = jnp.vstack(
            [end.local.residuals, (rows.states[:, :free] - end.point.nodes).reshape(-1, n)]
        )
        mask = jnp.concatenate([counted, jnp.repeat(at_nodes, model.delays + 1)])[:, None]
        unknowns = free * at_nodes.sum() + p
        freedom = jnp.maximum(1 - unknowns / (n * mask.sum()), 0.05)
        found = trimmed_scale(residuals, mask, problem.threshold) / jnp.sqrt(freedom)
        noise = jnp.maximum(found, least_scale(model))
        misfit = jnp.sum(
            mask * penalty(residuals / weights_from(noise)[None, :], problem.threshold)
        )
        return _Rung(
            end, length, scale, noise, misfit / (freedom * n * mask.sum()), unknowns
        ), misfit

    def weights_from(noise: Array) -> Array:
        return jnp.where(problem.noise > 0, problem.noise, noise)

    def advance(carry: tuple) -> tuple:
        kept, kept_loss, length, first_noise, steps, _, _ = carry
        is_first = steps == 0
        start = Point(kept.end.point.unit, kept.end.local.states[:, :free])
        tried, tried_loss = climb(length, weights_from(kept.noise), start)
        # Longer segments are a special case of shorter ones, so chance adds a χ² to the loss.
        lost = jnp.maximum(kept.unknowns - tried.unknowns, 0)
        allowed = kept.misfit * (1.5 * lost + 4 * jnp.sqrt(2 * lost) + 1)
        accepted = is_first | (tried.end.local.loss <= kept_loss + allowed)
        top = jnp.minimum(longest, _LONGEST)
        # The first rung's weights came from one-step residuals, so it is never the last.
        more = accepted & jnp.isfinite(tried.end.local.loss) & (is_first | (length < top))
        kept, kept_loss = select(accepted, (tried, tried_loss), (kept, kept_loss))
        following = jnp.where(_GROWTH * length * 1.5 > top, top, _GROWTH * length)
        first_noise = jnp.where(is_first, tried.noise, first_noise)
        return kept, kept_loss, following, first_noise, steps + tried.end.steps + 1, ~accepted, more

    length = jnp.minimum(longest, shortest_segment(model.delays))
    start, scale = (
        Point(one_step.unit, _first_nodes(problem, query, one_step)),
        jnp.asarray(one_step.scale),
    )
    blank, no_loss = zeros_like_output(climb, length, scale, start)
    local = blank.end.local._replace(states=blank.end.local.states.at[:, :free].set(start.nodes))
    blank = blank._replace(end=blank.end._replace(point=start, local=local), noise=scale)
    rung, _, _, first_noise, steps, refused, _ = jax.lax.while_loop(
        lambda carry: carry[-1], advance, (blank, no_loss, length, scale, 0, False, True)
    )
    solution, growth = _solution(problem, query, rung, steps)
    strays = refused & (rung.length == length) & (growth < 10)
    return SimulationFit(solution, rung.length, first_noise, strays)


def _solution(
    problem: Problem, query: Query, rung: _Rung, steps: Array | int
) -> tuple[Solution, Array]:
    """The solution, and how much a segment amplifies an error in its starting state."""
    model, (unit, _), local = problem.model, rung.end.point, rung.end.local
    params, free = problem.box.at(unit), free_size(model)
    draws = map_blocks(
        lambda block: draw_errors(model, block[0], block[1], params),
        (local.states, query.rows.controls),
        model.basis.rank,
    )
    restarts = cut_segments(query.rows.starts, rung.length, model.delays).restarts
    propagated = propagate(local.by_state, draws, restarts)
    drifts = propagated[:, :, free:]
    growth = (
        jnp.abs(propagated[:, :, :free])
        * jnp.tile(rung.noise, model.delays + 1)[None, None, :]
        / rung.noise[None, :, None]
    )

    # The fitted states follow the noise a little, and a machine at rest would seem to move.
    def slopes(states: Array) -> Array:
        by_params = step_jacobians(model, states, query.rows.controls, params)[1]
        return by_params * problem.box.span[None, None, :] * jnp.sqrt(local.weights)[:, :, None]

    share = 2 * rung.unknowns / (len(rung.noise) * query.present.sum())
    signs = np.random.default_rng(0).choice([-1.0, 1.0], local.residuals.shape)
    wobble = jnp.tile(signs * rung.noise[None, :], (1, model.delays + 1)) * jnp.sqrt(share)
    moved = local.states.at[:, :free].add(wobble)
    real, shifted = jax.lax.map(slopes, jnp.stack([local.states, moved]))
    evidence = jnp.einsum("knp,knq->pq", real, real) - _SPURIOUS * jnp.einsum(
        "knp,knq->pq", shifted - real, shifted - real
    )
    solution = Solution(
        unit,
        local.loss,
        rung.end.converged,
        jnp.asarray(steps) * (len(unit) + free + 1),
        rung.scale,
        local.residuals,
        local.weights,
        local.slopes,
        local.curvature,
        jnp.einsum("knp,knd->pd", local.slopes * local.weights[:, :, None], drifts),
        evidence,
    )
    return solution, growth.max()
