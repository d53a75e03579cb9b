"""Global search on the weighted one-step loss: quasi-random multi-start, or evolution."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.linalg import map_eigenvalues
from dcl_jax.models.kalman import OPEN
from dcl_jax.models.one_step.form import draw_errors
from dcl_jax.models.one_step.loss import OneStepLoss, total_over_rows
from dcl_jax.models.one_step.weighting import (
    ENOUGH,
    Problem,
    Solution,
    least_scale,
    model_variance,
    penalty,
    row_scales,
    spike_weights,
    trimmed_scale,
)
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.search.levenberg import Descent, in_unit_cube
from dcl_jax.search.loss import Quadratic

# A descent that needs more is crawling along a flat valley, and is reported as such.
_MOST_STEPS = 40
# Starts lie at least this far apart in some coordinate of the unit cube.
_START_DISTANCE = 0.2
# One descent on rough weights, then two on weights from the residuals.
_ROUNDS = 3
# A few draws give the size of the error's sensitivity to θ, which is all that is asked of it.
_SENSITIVITY_DRAWS = 4
# In the unit cube: the widest step that stays inside from anywhere.
_TANGENT, _CHORD = 1e-3, 0.5
# Ends this close are one minimum, and one with this many times the least loss cannot recover.
_SAME_MINIMUM, _LOST = 1e-3, 100
# The χ² that separates two minima: two standard deviations.
_RIDGE = 4
# Starts, however few the parameters. Mirror images come in twos and fours.
_LEAST_STARTS = 4
# Evolution only has to find the basins, since descents follow.
_EVOLUTION = {"maxiter": 100, "popsize": 12, "atol": 1e-6}


class Search(NamedTuple):
    best: Solution
    # Where every start ended.
    minima: Float[AnyArray, "starts p"]
    losses: Float[AnyArray, " starts"]
    # Whether the loss rises halfway from the best minimum to each.
    separate: Bool[AnyArray, " starts"]
    # The size of the model's own error here.
    model_error: Float[AnyArray, " n"]


def _rough_scale(
    problem: Problem,
) -> Float[Array, " n"]:
    """Before any fit, a residual is set against the size of a step."""
    rows = problem.rows
    changes = rows.next_states - rows.states[:, : rows.sizes[0]]
    own = trimmed_scale(changes, problem.present[:, None], problem.threshold)
    return jnp.maximum(own, problem.model.region.change) + least_scale(problem.model)


@jit
def rough_losses(problem: Problem, units: Float[AnyArray, "count p"]) -> Float[Array, " count"]:
    scale = _rough_scale(problem)[None, :]
    return total_over_rows(
        problem.model,
        problem.rows,
        jax.vmap(problem.box.at)(units),
        lambda residuals: penalty(residuals / scale, problem.threshold),
        problem.present,
    )


def evolve(problem: Problem, seed: int) -> tuple[Float[np.ndarray, "count p"], int]:
    """The last population of SciPy's differential evolution, and its number of evaluations."""
    from scipy.optimize import differential_evolution

    size = len(problem.box.lower)
    result = differential_evolution(
        lambda units: np.minimum(jax.device_get(rough_losses(problem, units.T)), OPEN),
        [(0, 1)] * size,
        rng=seed,
        polish=False,
        updating="deferred",
        vectorized=True,
        **_EVOLUTION,
    )
    return result.population, len(result.population) * (result.nit + 1)


def _spread_starts(
    units: Float[AnyArray, "count p"], losses: Float[Array, " count"]
) -> Float[Array, "starts p"]:
    """The best points that are not neighbours, so that a second minimum gets a start."""
    points = jnp.asarray(units)

    def pick(losses: Array, _: None) -> tuple[Array, Array]:
        best = points[jnp.argmin(losses)]
        near = jnp.abs(points - best[None, :]).max(axis=1) < _START_DISTANCE
        return jnp.where(near, jnp.inf, losses), best

    return jax.lax.scan(pick, losses, length=max(_LEAST_STARTS, units.shape[1] + 1))[1]


def weighted_quadratic(
    problem: Problem, loss: OneStepLoss, scale: Float[AnyArray, "rows n"], unit: AnyArray
) -> Quadratic:
    """Its details are the residuals, their weights, and the sensitivities."""
    residuals, jacobian = loss.linearise(problem.box.at(unit))
    jacobian *= problem.box.span[None, None, :]
    standardised, present = residuals / scale, problem.present[:, None]
    weights = present * spike_weights(standardised, problem.threshold) / scale**2
    weighted = jacobian * weights[:, :, None]
    return Quadratic(
        jnp.sum(present * penalty(standardised, problem.threshold)),
        -jnp.tensordot(residuals, weighted, 2),
        jnp.einsum("knp,knq->pq", jacobian, weighted),
        (residuals, weights, jacobian),
    )


def descend_one_step(
    problem: Problem, loss: OneStepLoss, scale: Float[AnyArray, "rows n"], start: AnyArray
) -> Descent:
    linearise = partial(weighted_quadratic, problem, loss, scale)
    return in_unit_cube(linearise, _MOST_STEPS, ENOUGH / problem.rows.next_states.size).run(start)


def _contenders(ends: Descent) -> Float[Array, "starts p"]:
    """Starts that lost, or that found the best minimum again, are moved onto the best. All descend
    in step, so one that crawled on would hold up the rest."""
    losses = ends.local.loss
    best = ends.point[jnp.argmin(losses)][None, :]
    distinct = jnp.abs(ends.point - best).max(axis=1) > _SAME_MINIMUM
    return jnp.where((distinct & (losses <= _LOST * losses.min()))[:, None], ends.point, best)


class _Round(NamedTuple):
    """What a round of descents begins with: the deviation of each residual, and of each channel."""

    starts: Float[Array, "starts p"]
    scale: Float[Array, "rows n"]
    overall: Float[Array, " n"]


def _descend_in_rounds(
    problem: Problem, folded: OneStepLoss, units: Float[AnyArray, "count p"]
) -> tuple[_Round, Descent]:
    """The last round, and where its descents ended. Their steps count those of all rounds."""
    model, unsure = problem.model, model_variance(problem)
    spread = 1 + unsure / (model.errors.one_step + least_scale(model))[None, :] ** 2
    starts = _spread_starts(units, rough_losses(problem, units))
    rough = _rough_scale(problem)

    def advance(now: _Round, _: None) -> tuple[_Round, tuple[_Round, Descent]]:
        ends = jax.vmap(partial(descend_one_step, problem, folded, now.scale))(now.starts)
        residuals = ends.local.details[0][jnp.argmin(ends.local.loss)]
        return _Round(_contenders(ends), *row_scales(problem, unsure, residuals)), (
            now,
            ends,
        )

    first = _Round(starts, rough[None, :] * jnp.sqrt(spread), rough)
    rounds, ends = jax.lax.scan(advance, first, length=_ROUNDS)[1]
    last, final = jax.tree.map(lambda field: field[-1], (rounds, ends))
    return last, final._replace(steps=(ends.steps + 1).sum(0))


def _against_own_error(
    problem: Problem, folded: OneStepLoss, unit: Float[Array, " p"], local: Quadratic
) -> tuple[Float[Array, "rows n draws"], Float[Array, "p p"], Float[Array, "p p"]]:
    """The model's plausible errors, the curvature that their sensitivities cannot account for, and
    that which they can, unless the tangent misleads.

    Near the last recorded values the model flattens and its errors steepen, so the tangent there
    understates what a recording shows. A chord into Π does not.
    """
    model, size, (residuals, weights, _) = problem.model, len(unit), local.details
    roots = jnp.sqrt(weights)
    steps = np.array([[_TANGENT], [_CHORD]]) * jnp.where(unit < 0.5, 1, -1)[None, :]
    moves = (steps[:, :, None] * np.eye(size)[None]).reshape(-1, size)
    far, steps = jax.vmap(problem.box.at)(unit[None] + moves), steps.ravel()

    def errors_of(block: Any) -> tuple[Array, Array]:
        def draws(params: Array, most: int | None) -> Array:
            return draw_errors(model, block.states, block.controls, params, most)

        here = draws(problem.box.at(unit), None)
        there = jax.vmap(lambda params: draws(params, _SENSITIVITY_DRAWS), out_axes=3)(far)
        return (there - here[:, :, :_SENSITIVITY_DRAWS, None]) / steps[None, None, None, :], here

    quotients, draws = map_blocks(errors_of, folded.rows, model.basis.rank)
    rooted = (quotients * roots[:, :, None, None]).reshape(*quotients.shape[:3], 2, size)
    spurious = jnp.einsum("kndap,kndaq->apq", rooted, rooted) / _SENSITIVITY_DRAWS
    chords = residuals[:, :, None] - jax.vmap(folded.residuals, out_axes=2)(far[size:])
    chords *= roots[:, :, None] / steps[None, None, size:]
    # A chord may span a mirror image and show nothing, so the better of the two counts.
    both = jnp.stack([local.curvature, jnp.einsum("knp,knq->pq", chords, chords)]) - spurious
    ranks = jax.vmap(lambda each: map_eigenvalues(lambda x: 1.0 * (x > 0), each).trace())(both)
    better = ranks.round().argmax()
    return draws, both[better], spurious[0] * (better == 0)


def search_one_step(problem: Problem, units: Float[AnyArray, "count p"]) -> Search:
    """Descend from the best few of the given points."""
    folded, present = OneStepLoss(problem.model, problem.rows), problem.present[:, None]
    last, ends = _descend_in_rounds(problem, folded, units)
    end = jax.tree.map(lambda field: field[jnp.argmin(ends.local.loss)], ends)
    local, (residuals, weights, jacobian) = end.local, end.local.details
    draws, evidence, spurious = _against_own_error(problem, folded, end.point, local)
    best = Solution(
        end.point,
        local.loss,
        end.converged,
        len(units) + ends.steps.sum() * (units.shape[1] + 1),
        last.overall,
        residuals,
        weights,
        jacobian,
        local.curvature,
        jnp.einsum("knp,knd->pd", jacobian * weights[:, :, None], draws),
        evidence,
        spurious,
    )

    def loss_halfway_to(unit: Array) -> Array:
        residuals = folded.residuals(problem.box.at((unit + end.point) / 2))
        return jnp.sum(present * penalty(residuals / last.scale, problem.threshold))

    separate = jax.vmap(loss_halfway_to)(ends.point) > ends.local.loss + _RIDGE
    own_error = trimmed_scale(jnp.sqrt(jnp.mean(draws**2, axis=2)), present, problem.threshold)
    return Search(best, ends.point, ends.local.loss, separate, own_error)
