"""Minimising the simulation loss, on segments that grow for as long as the recording allows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.linalg import select
from dcl_jax.models.one_step.derivatives import linearise
from dcl_jax.models.one_step.form import draw_errors
from dcl_jax.models.one_step.shooting import (
    cut_segments,
    free_size,
    propagate,
)
from dcl_jax.models.one_step.simulation_descent import Point, descend_simulation
from dcl_jax.models.one_step.weighting import (
    Problem,
    Query,
    Solution,
    least_scale,
    penalty,
    trimmed_scale,
)
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.search.levenberg import Descent, zeros_like_output

# Segments start at this many rows, and more for each delay: enough to pin down their first state.
_SHORTEST, _ROWS_PER_DELAY = 8, 3
# Longer strides lose the minimum on unstable plants. The last one may stretch to reach the top.
_GROWTH, _STRETCH = 3, 1.5
# A rung may fit worse than the last by this many times the mean of chance, plus so many deviations.
_LENIENCE, _DEVIATIONS = 1.5, 4
# The share of the residuals' freedom that is left, however many nodes there are.
_LEAST_FREEDOM = 0.05
# A segment that amplifies an error by this much excuses a poor fit.
_UNSTABLE = 10
# Curvature within this factor of what noise alone would produce is no evidence.
_SPURIOUS = 4.0
# Longer segments would gain little, and the limit keeps the cost linear in the length.
_LONGEST = 1000


class SimulationFit(NamedTuple):
    best: Solution
    segment: Int[AnyArray, ""]
    # The noise left by the shortest segments, to compare with the one-step residuals.
    first_noise: Float[AnyArray, " n"]
    # Whether the second rung already fitted worse than chance, with no instability to blame.
    strays: Bool[AnyArray, ""]


def _first_nodes(problem: Problem, query: Query, one_step: Solution) -> Float[Array, "rows f"]:
    """The measured states, except that a spike is replaced by the next sound sample."""
    sound = (jnp.abs(one_step.residuals) <= 2 * problem.threshold * one_step.scale[None, :]).all(1)
    index = jnp.arange(len(sound))
    following = jax.lax.cummin(jnp.where(sound, index, len(sound)), reverse=True)
    near = (following <= index + problem.model.delays + 2) & (following < len(sound))
    return jnp.asarray(query.rows.states)[
        jnp.where(near, following, index), : free_size(problem.model)
    ]


class _Rung(NamedTuple):
    """A descent on segments of one length, with residuals weighted by `scale`.

    Attributes:
        noise: what the residuals imply.
        loss, misfit: in units of that noise: in all, and for each degree of freedom.
        unknowns: how many were fitted.
    """

    end: Descent
    length: Int[Array, ""]
    scale: Float[Array, " n"]
    noise: Float[Array, " n"]
    loss: Float[Array, ""]
    misfit: Float[Array, ""]
    unknowns: Float[Array, ""]


def _weights_from(problem: Problem, noise: AnyArray) -> Array:
    return jnp.where(problem.noise > 0, problem.noise, noise)


@jax.jit
def _climb(problem: Problem, query: Query, length: Array, noise: AnyArray, start: Point) -> _Rung:
    model, rows, free = problem.model, query.rows, free_size(problem.model)
    n, scale = rows.sizes[0], _weights_from(problem, noise)
    segments = cut_segments(rows.starts, length, model.delays)
    end = descend_simulation(problem, query, segments, scale, start)
    at_nodes, counted = segments.restarts * query.present, segments.counted * query.present
    of_nodes = (rows.states[:, :free] - end.point.nodes).reshape(-1, n)
    residuals = jnp.vstack([end.local.residuals, of_nodes])
    mask = jnp.concatenate([counted, jnp.repeat(at_nodes, model.delays + 1)])[:, None]
    unknowns = free * at_nodes.sum() + len(start.unit)
    freedom = jnp.maximum(1 - unknowns / (n * mask.sum()), _LEAST_FREEDOM)
    found = trimmed_scale(residuals, mask, problem.threshold) / jnp.sqrt(freedom)
    noise = jnp.maximum(found, least_scale(model))
    standardised = residuals / _weights_from(problem, noise)[None, :]
    loss = jnp.sum(mask * penalty(standardised, problem.threshold))
    return _Rung(end, length, scale, noise, loss, loss / (freedom * n * mask.sum()), unknowns)


class _Ladder(NamedTuple):
    """
    Attributes:
        length, noise, start: of the rung to try next.
        kept: the highest rung that was accepted. The first always is.
        refused: whether the last was not.
    """

    length: Int[Array, ""]
    noise: Float[AnyArray, " n"]
    start: Point
    kept: _Rung
    first_noise: Float[AnyArray, " n"]
    steps: Int[Array, ""]
    refused: Bool[Array, ""]
    goes_on: Bool[Array, ""]

    @staticmethod
    def init(problem: Problem, query: Query, one_step: Solution, length: Array) -> "_Ladder":
        first = length, one_step.scale, Point(one_step.unit, _first_nodes(problem, query, one_step))
        room = zeros_like_output(_climb, problem, query, *first)
        return _Ladder(
            *first, room, one_step.scale, jnp.array(0), jnp.array(False), jnp.array(True)
        )

    def step(self, problem: Problem, query: Query, top: Array) -> "_Ladder":
        tried, is_first = (
            _climb(problem, query, self.length, self.noise, self.start),
            self.steps == 0,
        )
        # Longer segments are a special case of shorter ones, so chance adds a χ² to the loss.
        lost = jnp.maximum(self.kept.unknowns - tried.unknowns, 0)
        allowed = self.kept.misfit * (_LENIENCE * lost + _DEVIATIONS * jnp.sqrt(2 * lost) + 1)
        accepted = is_first | (tried.end.local.loss <= self.kept.loss + allowed)
        kept = select(accepted, tried, self.kept)
        return _Ladder(
            jnp.where(_GROWTH * self.length * _STRETCH > top, top, _GROWTH * self.length),
            kept.noise,
            Point(kept.end.point.unit, kept.end.local.states[:, : free_size(problem.model)]),
            kept,
            jnp.where(is_first, tried.noise, self.first_noise),
            self.steps + tried.end.steps + 1,
            ~accepted,
            # The first rung's weights came from one-step residuals, so it is never the last.
            accepted & jnp.isfinite(tried.end.local.loss) & (is_first | (self.length < top)),
        )


def fit_simulation(
    problem: Problem, item: tuple[Query, Solution, Int[AnyArray, ""]]
) -> SimulationFit:
    """From a one-step solution, triple the segments until the fit worsens by more than chance.

    That happens when the plant is chaotic, or when disturbances or the model's error pile up.
    """
    query, one_step, longest = item
    shortest = jnp.minimum(longest, _SHORTEST + _ROWS_PER_DELAY * problem.model.delays)
    end = jax.lax.while_loop(
        lambda ladder: ladder.goes_on,
        lambda ladder: ladder.step(problem, query, jnp.minimum(longest, _LONGEST)),
        _Ladder.init(problem, query, one_step, shortest),
    )
    solution, growth = _solution(problem, query, end.kept, end.steps)
    strays = end.refused & (end.kept.length == shortest) & (growth < _UNSTABLE)
    return SimulationFit(solution, end.kept.length, end.first_noise, strays)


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
        by_params = linearise(model, states, query.rows.controls, params).by_params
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
