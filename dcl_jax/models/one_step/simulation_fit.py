"""Multiple shooting on the simulation loss, with segments that grow as far as the query allows.

The one-step model's estimate of θ turns to this fit where sensor noise would bias one-step
predictions. The query is cut into segments, and each is simulated by feeding predictions back.

The unknowns are θ and the nodes, which are the segments' first states. The loss sums the weighted
errors of the simulated samples, and those of the nodes against their own measurements. A node
affects only its own segment, so the nodes' block A of the normal equations is block diagonal. With
B the coupling between the nodes and θ, and C the block of θ, the Schur complement

    C - Bᵀ A⁻¹ B

is the curvature in θ alone. It takes one small solve for each node, so a step is linear in the
rows.

A long simulation averages sensor noise away, but its loss has many minima. So the fit starts from
the one-step solution on short segments, and triples their length in stages. A likelihood-ratio test
decides when to stop. Longer segments have q fewer unknowns, so by chance alone the loss rises by a
χ² of q ± √(2q). A stage whose loss rises by much more is refused.

A row is one transition, and a channel is one of the n outputs. A model with delays also reads that
many past samples, so its state has s entries. The first f of them (`measured_size`) are the present
and past outputs, which make up a node. θ has p entries, and is given in the unit cube of Π, where
each runs from 0 to 1 over its range.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.linalg import select, solve_small, zeros_like_output
from dcl_jax.models.one_step.derivatives import linearise
from dcl_jax.models.one_step.form import draw_errors
from dcl_jax.models.one_step.shooting import (
    Segments,
    cut_segments,
    has_diverged,
    propagate,
    shoot,
)
from dcl_jax.models.one_step.weighting import (
    CLEAR_SPIKE,
    ENOUGH,
    Problem,
    Solution,
    least_scale,
    trimmed_scale,
    weigh,
)
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.search.levenberg import Descent, LevenbergMarquardt, bounded_step, has_settled
from dcl_jax.search.loss import Quadratic

# The most steps in a descent. Each starts from the result of the one before, and so needs few.
_MOST_STEPS = 25
# The number of steps in which nodes that were already fitted follow a small change of θ or of the
# data.
_REFITS = 3
# The first segments have _SHORTEST rows, and _ROWS_PER_DELAY more for each delay. That is enough to
# pin down their first state.
_SHORTEST, _ROWS_PER_DELAY = 8, 3
# The most rows in a segment. Longer ones would gain little, and the limit keeps the cost linear in
# the query's length.
_LONGEST = 1000
# Each stage's segments are _GROWTH times as long as the last, since faster growth loses the minimum
# on unstable plants. The last factor may be _STRETCH times larger, to reach the greatest length.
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


def _products(
    left: Float[Array, "rows n p"], right: Float[Array, "rows n q"]
) -> Float[Array, "p q"]:
    """Return leftᵀ right, summed over the rows and the channels."""
    return jnp.einsum("knp,knq->pq", left, right)


def _linearise(problem: Problem, segments: Segments, scale: AnyArray, point: Point) -> Quadratic:
    """Simulate from `point`, and return the Gauss-Newton model in θ. Its details are a `Shot`.

    `scale` holds each channel's standard deviation.
    """
    model, rows = problem.model, problem.rows
    present, threshold = problem.present, problem.threshold
    free = model.measured_size
    params = problem.box.at(point.unit)
    states, predicted = shoot(model, rows, segments.restarts, point.nodes, params)
    _, by_state, by_params = linearise(model, states, rows.controls, params)
    by_state = by_state[:, :, :free]
    jacobian = propagate(by_state, by_params * problem.box.span[None, None, :], segments.restarts)

    residuals = -predicted + rows.next_states
    loss, weights = weigh(residuals, scale[None, :], segments.counted * present, threshold)
    node_residuals = jnp.asarray(rows.states[:, :free] - point.nodes)
    node_scale, at_nodes = jnp.tile(scale, (1, model.delays + 1)), segments.restarts * present
    node_loss, node_weights = weigh(node_residuals, node_scale, at_nodes, threshold)
    diverged = has_diverged(model, rows, residuals * present[:, None])

    # Each segment's normal equations are summed at its first row. Every other row is idle, and gets
    # an identity matrix so that it can be solved along with the rest.
    owner = jax.lax.cummax(jnp.where(segments.restarts, jnp.arange(rows.size), 0))
    columns = jnp.concatenate([jacobian, residuals[:, :, None]], axis=2)
    products = jnp.einsum("kna,knb->kab", jacobian * weights[:, :, None], columns)
    sums = jax.ops.segment_sum(products, owner, rows.size, indices_are_sorted=True)
    idle = at_nodes == 0
    node_matrix = sums[:, :free, :free] + jax.vmap(jnp.diag)(node_weights + idle[:, None])
    coupling = sums[:, :free, free:].at[:, :, -1].add(node_weights * node_residuals)
    solved = jax.vmap(solve_small)(node_matrix, coupling)[0]
    node_jacobian, node_step = solved[:, :, :-1], solved[:, :, -1]
    # Projecting the jacobian first keeps the curvature positive, where a difference could cancel.
    projected = jacobian[:, :, free:] - jacobian[:, :, :free] @ node_jacobian[owner]
    weighted, held = projected * weights[:, :, None], node_jacobian * node_weights[:, :, None]
    decrease = jnp.sum(node_step * coupling[:, :, -1])
    gradient = jnp.tensordot(node_residuals, held, 2) - jnp.tensordot(residuals, weighted, 2)
    curvature = _products(projected, weighted) + _products(node_jacobian, held)
    shot = Shot(residuals, weights, projected, node_step, node_jacobian, decrease, states, by_state)
    return Quadratic(jnp.where(diverged, jnp.inf, loss + node_loss), gradient, curvature, shot)


def descend_simulation(
    problem: Problem, segments: Segments, scale: Float[AnyArray, " n"], start: Point
) -> Descent:
    """Run Levenberg-Marquardt on θ and the nodes, with the noise levels `scale` held fixed."""

    def propose(now: Descent) -> tuple[Point, Array]:
        shot = now.local.details
        # The damping shortens the nodes' step, as it does that of θ.
        share = 1 / (1 + now.damping)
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
    """Refit the nodes and the noise levels at `start`, and return θ after one Gauss-Newton step.

    The minimum is a fixed point of this step, through which the estimate is differentiated.
    """

    counted = (segments.counted * problem.present)[:, None]

    def refit(last: tuple[Any, Any], _: None) -> tuple[tuple[Array, Array], Array]:
        nodes, noise = last
        local = _linearise(problem, segments, noise, Point(start.unit, nodes))
        noise = trimmed_scale(local.details.residuals, counted, problem.threshold)
        refitted = nodes + local.details.node_step, noise.clip(least_scale(problem.model))
        return refitted, bounded_step(start.unit, local, 0.0)[0]

    return jax.lax.scan(refit, (start.nodes, scale), length=_REFITS)[1][-1]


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
    """Return the measured states as the first guess of the nodes.

    A row whose one-step residual shows a spike takes the state of the next row without one, if that
    row is near.
    """
    limit = CLEAR_SPIKE * problem.threshold * one_step.scale
    sound = (jnp.abs(one_step.residuals) <= limit[None, :]).all(1)
    index = jnp.arange(len(sound))
    following = jax.lax.cummin(jnp.where(sound, index, len(sound)), reverse=True)
    near = (following <= index + problem.model.delays + 2) & (following < len(sound))
    measured = jnp.asarray(problem.rows.states[:, : problem.model.measured_size])
    return measured[jnp.where(near, following, index)]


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
    model, rows, free = problem.model, problem.rows, problem.model.measured_size
    n = rows.sizes[0]
    scale = _weights_from(problem, noise)
    segments = cut_segments(rows.starts, length, model.delays)
    end = descend_simulation(problem, segments, scale, start)
    at_nodes, counted = segments.restarts * problem.present, segments.counted * problem.present
    of_nodes = (rows.states[:, :free] - end.point.nodes).reshape(-1, n)
    residuals = jnp.vstack([end.local.details.residuals, of_nodes])
    mask = jnp.concatenate([counted, jnp.repeat(at_nodes, model.delays + 1)])
    unknowns = free * at_nodes.sum() + len(start.unit)
    # Fitted unknowns absorb some of the noise, and this is the share of its variance that is left.
    freedom = jnp.maximum(1 - unknowns / (n * mask.sum()), _LEAST_FREEDOM)
    implied_noise = trimmed_scale(residuals, mask[:, None], problem.threshold) / jnp.sqrt(freedom)
    noise = jnp.maximum(implied_noise, least_scale(model))
    loss, _ = weigh(residuals, _weights_from(problem, noise)[None, :], mask, problem.threshold)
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
        tried = _fit_segments(problem, now.length, now.noise, now.start)
        is_first = now.steps == 0
        # Longer segments are a special case of shorter ones, so chance adds a χ² to the loss.
        lost = jnp.maximum(now.kept.unknowns - tried.unknowns, 0)
        allowed = now.kept.misfit * (_LENIENCE * lost + _DEVIATIONS * jnp.sqrt(2 * lost) + 1)
        accepted = is_first | (tried.end.local.loss <= now.kept.loss + allowed)
        kept = select(accepted, tried, now.kept)
        nodes = kept.end.local.details.states[:, : problem.model.measured_size]
        # The first stage's weights came from one-step residuals, so it is never the last.
        can_grow = is_first | (now.length < top)
        return _Progress(
            length=jnp.where(_GROWTH * now.length * _STRETCH > top, top, _GROWTH * now.length),
            noise=kept.noise,
            start=Point(kept.end.point.unit, nodes),
            kept=kept,
            first_noise=jnp.where(is_first, tried.noise, now.first_noise),
            steps=now.steps + tried.end.steps + 1,
            refused=~accepted,
            goes_on=accepted & jnp.isfinite(tried.end.local.loss) & can_grow,
        )

    first = shortest, one_step.scale, Point(one_step.unit, _first_nodes(problem, one_step))
    blank = _Progress(*first, zeros_like_output(_fit_segments, problem, *first), one_step.scale)
    end = jax.lax.while_loop(lambda now: now.goes_on, lengthen, blank)
    kept = end.kept
    solution, growth = _solution(problem, kept, end.steps, one_step)
    strays = end.refused & (kept.length == shortest) & (growth < _UNSTABLE)
    return SimulationFit(solution, kept.end.point.nodes, end.first_noise, kept.length, strays)


def _evidence(problem: Problem, stage: _Stage) -> Float[Array, "p p"]:
    """Return the information on θ along the simulated states, less what noise alone could feign.

    The fitted states follow the noise a little, so a machine at rest would seem to move. Shaking
    the states by as much shows the curvature that this alone would give.
    """
    model, shot = problem.model, stage.end.local.details
    params = problem.box.at(stage.end.point.unit)

    def jacobian(states: Array) -> Array:
        by_params = linearise(model, states, problem.rows.controls, params).by_params
        return by_params * problem.box.span[None, None, :] * jnp.sqrt(shot.weights)[:, :, None]

    # A fit takes up the share unknowns / residuals of the noise's variance, and twice that is used.
    share = 2 * stage.unknowns / (len(stage.noise) * problem.present.sum())
    signs = np.random.default_rng(0).choice([-1.0, 1.0], shot.residuals.shape)
    wobble = jnp.tile(signs * stage.noise[None, :], (1, model.delays + 1)) * jnp.sqrt(share)
    shaken_states = shot.states.at[:, : model.measured_size].add(wobble)
    real, shaken = jax.lax.map(jacobian, jnp.stack([shot.states, shaken_states]))
    return _products(real, real) - _SPURIOUS * _products(shaken - real, shaken - real)


def _solution(
    problem: Problem, stage: _Stage, steps: Array, one_step: Solution
) -> tuple[Solution, Array]:
    """Return a stage's solution, and the most that a segment amplifies an error in its node.

    `steps` counts the evaluations of the loss in all stages.
    """
    model, free = problem.model, problem.model.measured_size
    end, shot = stage.end, stage.end.local.details
    # The draws are plausible errors of the model's step. `drifts` is what they add up to along a
    # segment, from which the covariance gets the model's part.
    draw = partial(draw_errors, model, params=problem.box.at(end.point.unit))
    rows = shot.states, problem.rows.controls
    draws = map_blocks(lambda block: draw(*block), rows, model.basis.rank)
    restarts = cut_segments(problem.rows.starts, stage.length, model.delays).restarts
    by_node, drifts = jnp.split(propagate(shot.by_state, draws, restarts), [free], axis=2)
    node_noise = jnp.tile(stage.noise, model.delays + 1)
    growth = jnp.abs(by_node) * node_noise[None, None, :] / stage.noise[None, :, None]
    # The model's own error varies with θ, and so feigns some curvature. The one-step search
    # measured that, and it is rescaled to this fit's weights.
    spurious = one_step.spurious * jnp.min(one_step.scale / stage.scale) ** 2
    solution = Solution(
        unit=end.point.unit,
        loss=end.local.loss,
        converged=end.converged,
        evaluations=steps * (len(end.point.unit) + free + 1),
        scale=stage.scale,
        residuals=shot.residuals,
        weights=shot.weights,
        sensitivities=shot.sensitivities,
        curvature=end.local.curvature,
        error_gradients=_products(shot.sensitivities * shot.weights[:, :, None], drifts),
        evidence=_evidence(problem, stage) - spurious,
        spurious=spurious,
    )
    return solution, growth.max()
