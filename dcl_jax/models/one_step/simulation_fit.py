"""Multiple shooting on the simulation loss, with segments that grow as far as the query allows.

A long simulation averages sensor noise away, but its loss has many minima. So the fit starts from
the one-step solution on short segments, and triples their length in stages, each of which starts
from the last. The unknowns are θ and the nodes, which are the segments' first states.

A likelihood-ratio test decides when to stop. Longer segments have q fewer unknowns, so by chance
alone the loss rises by a χ² of q ± √(2q). A stage whose loss rises by much more is refused.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.linalg import select, zeros_like_output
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
    Solution,
    least_scale,
    penalty,
    trimmed_scale,
)
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.search.levenberg import Descent

# The first segments have _SHORTEST rows, and _ROWS_PER_DELAY more for each delay. That is enough to
# pin down their first state.
_SHORTEST, _ROWS_PER_DELAY = 8, 3
# Each stage's segments are _GROWTH times as long as the last, since longer strides lose the minimum
# on unstable plants. The last stride may be _STRETCH times larger, to reach the greatest length.
_GROWTH, _STRETCH = 3, 1.5
# A stage's loss may rise by _LENIENCE times the mean rise that chance gives, plus _DEVIATIONS of
# that rise's standard deviations.
_LENIENCE, _DEVIATIONS = 1.5, 4
# The least share of the residuals' degrees of freedom that counts as left, however many nodes are
# fitted.
_LEAST_FREEDOM = 0.05
# A segment that amplifies an error in its first state by this factor is unstable, which excuses a
# poor fit.
_UNSTABLE = 10
# Curvature within this factor of what noise alone would produce is no evidence.
_SPURIOUS = 4.0
# The most rows in a segment. Longer ones would gain little, and the limit keeps the cost linear in
# the query's length.
_LONGEST = 1000


class SimulationFit(NamedTuple):
    """The minimum of the simulation loss, on the longest segments that were accepted.

    Attributes:
        nodes: the fitted states, of which only those that start a segment matter.
        first_noise: the noise that the shortest segments left, to compare with the one-step
            residuals.
        segment: the most rows in one segment.
        strays: whether the second stage was already refused, with no instability to blame.
    """

    best: Solution
    nodes: Float[AnyArray, "*rows f"]
    first_noise: Float[AnyArray, "*batch n"]
    segment: Int[AnyArray, "*batch"]
    strays: Bool[AnyArray, "*batch"]


def _first_nodes(problem: Problem, one_step: Solution) -> Float[Array, "rows f"]:
    """Return the measured states, with a spike replaced by the next sound state if that is near."""
    sound = (jnp.abs(one_step.residuals) <= 2 * problem.threshold * one_step.scale[None, :]).all(1)
    index = jnp.arange(len(sound))
    following = jax.lax.cummin(jnp.where(sound, index, len(sound)), reverse=True)
    near = (following <= index + problem.model.delays + 2) & (following < len(sound))
    return jnp.asarray(problem.rows.states)[
        jnp.where(near, following, index), : free_size(problem.model)
    ]


class _Stage(NamedTuple):
    """A descent on segments of one length, with residuals weighted by `scale`.

    Attributes:
        noise: each channel's standard deviation, as the residuals imply it.
        loss: the loss with the residuals in units of that noise, or of the noise that the user
            gave.
        misfit: that loss for each degree of freedom.
        unknowns: the number of values that were fitted, in θ and in the nodes.
    """

    end: Descent
    length: Int[Array, ""]
    scale: Float[Array, " n"]
    noise: Float[Array, " n"]
    loss: Float[Array, ""]
    misfit: Float[Array, ""]
    unknowns: Float[Array, ""]


def _weights_from(problem: Problem, noise: AnyArray) -> Array:
    """Return the standard deviations to weight by: the user's if given, or else `noise`."""
    return jnp.where(problem.noise > 0, problem.noise, noise)


@jit
def _fit_segments(problem: Problem, length: Array, noise: AnyArray, start: Point) -> _Stage:
    """Fit θ and the nodes on segments of at most `length` rows, and estimate the noise anew."""
    model, rows, free = problem.model, problem.rows, free_size(problem.model)
    n, scale = rows.sizes[0], _weights_from(problem, noise)
    segments = cut_segments(rows.starts, length, model.delays)
    end = descend_simulation(problem, segments, scale, start)
    at_nodes, counted = segments.restarts * problem.present, segments.counted * problem.present
    of_nodes = (rows.states[:, :free] - end.point.nodes).reshape(-1, n)
    residuals = jnp.vstack([end.local.details.residuals, of_nodes])
    mask = jnp.concatenate([counted, jnp.repeat(at_nodes, model.delays + 1)])[:, None]
    unknowns = free * at_nodes.sum() + len(start.unit)
    freedom = jnp.maximum(1 - unknowns / (n * mask.sum()), _LEAST_FREEDOM)
    implied_noise = trimmed_scale(residuals, mask, problem.threshold) / jnp.sqrt(freedom)
    noise = jnp.maximum(implied_noise, least_scale(model))
    standardised = residuals / _weights_from(problem, noise)[None, :]
    loss = jnp.sum(mask * penalty(standardised, problem.threshold))
    return _Stage(end, length, scale, noise, loss, loss / (freedom * n * mask.sum()), unknowns)


class _Progress(NamedTuple):
    """The state of the loop that lengthens the segments.

    Attributes:
        length, noise, start: the arguments of the stage to try next.
        kept: the last stage that was accepted. The first always is.
        first_noise: the noise that the first stage left.
        steps: the evaluations of the loss in all stages so far.
        refused: whether the stage that was tried last was refused.
    """

    length: Any
    noise: Float[AnyArray, " n"]
    start: Point
    kept: _Stage
    first_noise: Float[AnyArray, " n"]
    steps: Any = 0
    refused: Any = False
    goes_on: Any = True


@jit
def fit_simulation(problem: Problem, one_step: Solution) -> SimulationFit:
    """Start from a one-step solution, and triple the segments until the fit worsens beyond chance.

    That happens when the plant is chaotic, or when disturbances or the model's error pile up.
    Otherwise the segments grow to the longest run, or to `_LONGEST` rows.
    """
    shortest = jnp.minimum(problem.longest, _SHORTEST + _ROWS_PER_DELAY * problem.model.delays)
    top = jnp.minimum(problem.longest, _LONGEST)

    def lengthen(now: _Progress) -> _Progress:
        tried, is_first = _fit_segments(problem, *now[:3]), now.steps == 0
        # Longer segments are a special case of shorter ones, so chance adds a χ² to the loss.
        lost = jnp.maximum(now.kept.unknowns - tried.unknowns, 0)
        allowed = now.kept.misfit * (_LENIENCE * lost + _DEVIATIONS * jnp.sqrt(2 * lost) + 1)
        accepted = is_first | (tried.end.local.loss <= now.kept.loss + allowed)
        kept = select(accepted, tried, now.kept)
        return _Progress(
            jnp.where(_GROWTH * now.length * _STRETCH > top, top, _GROWTH * now.length),
            kept.noise,
            Point(
                kept.end.point.unit, kept.end.local.details.states[:, : free_size(problem.model)]
            ),
            kept,
            jnp.where(is_first, tried.noise, now.first_noise),
            now.steps + tried.end.steps + 1,
            ~accepted,
            # The first stage's weights came from one-step residuals, so it is never the last.
            accepted & jnp.isfinite(tried.end.local.loss) & (is_first | (now.length < top)),
        )

    first = shortest, one_step.scale, Point(one_step.unit, _first_nodes(problem, one_step))
    blank = _Progress(*first, zeros_like_output(_fit_segments, problem, *first), one_step.scale)
    end = jax.lax.while_loop(lambda now: now.goes_on, lengthen, blank)
    solution, growth = _solution(problem, end.kept, end.steps, one_step)
    strays = end.refused & (end.kept.length == shortest) & (growth < _UNSTABLE)
    return SimulationFit(
        solution, end.kept.end.point.nodes, end.first_noise, end.kept.length, strays
    )


def _solution(
    problem: Problem, stage: _Stage, steps: Array | int, one_step: Solution
) -> tuple[Solution, Array]:
    """Return a stage's solution, and the most that a segment amplifies an error in its node."""
    model, (unit, _), local = problem.model, stage.end.point, stage.end.local.details
    params, free = problem.box.at(unit), free_size(model)
    draws = map_blocks(
        lambda block: draw_errors(model, block[0], block[1], params),
        (local.states, problem.rows.controls),
        model.basis.rank,
    )
    restarts = cut_segments(problem.rows.starts, stage.length, model.delays).restarts
    propagated = propagate(local.by_state, draws, restarts)
    drifts = propagated[:, :, free:]
    growth = (
        jnp.abs(propagated[:, :, :free])
        * jnp.tile(stage.noise, model.delays + 1)[None, None, :]
        / stage.noise[None, :, None]
    )

    # The fitted states follow the noise a little, so a machine at rest would seem to move. Shaking
    # the states by as much shows the curvature that this alone would give.
    def jacobian(states: Array) -> Array:
        by_params = linearise(model, states, problem.rows.controls, params).by_params
        return by_params * problem.box.span[None, None, :] * jnp.sqrt(local.weights)[:, :, None]

    share = 2 * stage.unknowns / (len(stage.noise) * problem.present.sum())
    signs = np.random.default_rng(0).choice([-1.0, 1.0], local.residuals.shape)
    wobble = jnp.tile(signs * stage.noise[None, :], (1, model.delays + 1)) * jnp.sqrt(share)
    moved = local.states.at[:, :free].add(wobble)
    real, shifted = jax.lax.map(jacobian, jnp.stack([local.states, moved]))
    evidence = jnp.einsum("knp,knq->pq", real, real) - _SPURIOUS * jnp.einsum(
        "knp,knq->pq", shifted - real, shifted - real
    )
    # The model's own error also shows a false sensitivity. It is rescaled to this fit's weights.
    spurious = one_step.spurious * jnp.min(one_step.scale / stage.scale) ** 2
    solution = Solution(
        unit,
        stage.end.local.loss,
        stage.end.converged,
        jnp.asarray(steps) * (len(unit) + free + 1),
        stage.scale,
        local.residuals,
        local.weights,
        local.sensitivities,
        stage.end.local.curvature,
        jnp.einsum("knp,knd->pd", local.sensitivities * local.weights[:, :, None], drifts),
        evidence - spurious,
        spurious,
    )
    return solution, growth.max()
