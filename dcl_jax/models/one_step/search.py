"""Global search on the weighted one-step loss: quasi-random multi-start, or evolution."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.models.kalman import OPEN
from dcl_jax.models.one_step.form import draw_errors
from dcl_jax.models.one_step.loss import FoldedQuery, total_over_rows
from dcl_jax.models.one_step.weighting import (
    ENOUGH,
    Problem,
    Query,
    Solution,
    least_scale,
    model_variance,
    penalty,
    row_scales,
    spike_weights,
    trimmed_scale,
)
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.search.levenberg import Descent, descend

# A descent that needs more is crawling along a flat valley, and is reported as such.
_MOST_STEPS = 40
# Starts lie at least this far apart in some coordinate of the unit cube.
_START_DISTANCE = 0.2
# One descent on rough weights, then two on weights from the residuals.
_ROUNDS = 3
# A few draws give the size of the error's slope, which is all that is asked of it.
_SLOPE_DRAWS = 4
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


def _rough_scale(problem: Problem, query: Query) -> Float[Array, " n"]:
    """Before any fit, a residual is judged against the size of a step."""
    rows = query.rows
    changes = rows.next_states - rows.states[:, : rows.sizes[0]]
    own = trimmed_scale(changes, query.present[:, None], problem.threshold)
    return jnp.maximum(own, problem.model.region.change) + least_scale(problem.model)


@jax.jit
def rough_losses(
    problem: Problem, query: Query, units: Float[AnyArray, "count p"]
) -> Float[Array, " count"]:
    scale = _rough_scale(problem, query)[None, :]
    return total_over_rows(
        problem.model,
        query.rows,
        jax.vmap(problem.box.at)(units),
        lambda residuals: penalty(residuals / scale, problem.threshold),
        query.present,
    )


def evolve(problem: Problem, query: Query, seed: int) -> tuple[Float[np.ndarray, "count p"], int]:
    """The last population of SciPy's differential evolution, and its number of evaluations."""
    from scipy.optimize import differential_evolution

    inputs = jax.device_put((problem, query))
    size = len(problem.box.lower)
    result = differential_evolution(
        lambda units: np.minimum(jax.device_get(rough_losses(*inputs, units.T)), OPEN),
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


class _Local(NamedTuple):
    loss: Float[Array, ""]
    pull: Float[Array, " p"]
    curvature: Float[Array, "p p"]
    residuals: Float[Array, "rows n"]
    weights: Float[Array, "rows n"]
    slopes: Float[Array, "rows n p"]


def descend_one_step(
    problem: Problem,
    query: Query,
    folded: FoldedQuery,
    scale: Float[AnyArray, "rows n"],
    start: Float[AnyArray, " p"],
) -> Descent:
    def linearise(unit: Array) -> _Local:
        residuals, slopes = folded.linearise(problem.box.at(unit))
        slopes *= problem.box.span[None, None, :]
        standardised, present = residuals / scale, query.present[:, None]
        weights = present * spike_weights(standardised, problem.threshold) / scale**2
        weighted = slopes * weights[:, :, None]
        loss = jnp.sum(present * penalty(standardised, problem.threshold))
        return _Local(
            loss,
            jnp.tensordot(residuals, weighted, 2),
            jnp.einsum("knp,knq->pq", slopes, weighted),
            residuals,
            weights,
            slopes,
        )

    return descend(
        linearise, jnp.asarray(start), _MOST_STEPS, tolerance=ENOUGH / query.rows.next_states.size
    )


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
    problem: Problem, query: Query, folded: FoldedQuery, units: Float[AnyArray, "count p"]
) -> tuple[_Round, Descent]:
    """The last round, and where its descents ended. Their steps count those of all rounds."""
    model, unsure = problem.model, model_variance(problem, query)
    spread = 1 + unsure / (model.errors.one_step + least_scale(model))[None, :] ** 2
    starts, rough = (
        _spread_starts(units, rough_losses(problem, query, units)),
        _rough_scale(problem, query),
    )

    def advance(now: _Round, _: None) -> tuple[_Round, tuple[_Round, Descent]]:
        ends = jax.vmap(partial(descend_one_step, problem, query, folded, now.scale))(now.starts)
        residuals = ends.local.residuals[jnp.argmin(ends.local.loss)]
        return _Round(_contenders(ends), *row_scales(problem, query, unsure, residuals)), (
            now,
            ends,
        )

    first = _Round(starts, rough[None, :] * jnp.sqrt(spread), rough)
    rounds, ends = jax.lax.scan(advance, first, length=_ROUNDS)[1]
    last, final = jax.tree.map(lambda field: field[-1], (rounds, ends))
    return last, final._replace(steps=(ends.steps + 1).sum(0))


def _against_own_error(
    problem: Problem, folded: FoldedQuery, unit: Float[Array, " p"], local: _Local
) -> tuple[Float[Array, "rows n draws"], Float[Array, "p p"]]:
    """The model's plausible errors, and the curvature that their slopes cannot account for.

    Near the last recorded values the model flattens and its errors steepen, so the tangent there
    understates what a recording shows. A chord into Π does not.
    """
    model, size, roots = problem.model, len(unit), jnp.sqrt(local.weights)
    reaches = np.array([[_TANGENT], [_CHORD]]) * jnp.where(unit < 0.5, 1, -1)[None, :]
    moves = (reaches[:, :, None] * np.eye(size)[None]).reshape(-1, size)
    far, reaches = jax.vmap(problem.box.at)(unit[None] + moves), reaches.ravel()

    def errors_of(block: Any) -> tuple[Array, Array]:
        def draws(params: Array, most: int | None) -> Array:
            return draw_errors(model, block.states, block.controls, params, most)

        here = draws(problem.box.at(unit), None)
        there = jax.vmap(lambda params: draws(params, _SLOPE_DRAWS), out_axes=3)(far)
        return (there - here[:, :, :_SLOPE_DRAWS, None]) / reaches[None, None, None, :], here

    draw_slopes, draws = map_blocks(errors_of, folded.rows, model.basis.rank)
    rooted = (draw_slopes * roots[:, :, None, None]).reshape(*draw_slopes.shape[:3], 2, size)
    spurious = jnp.einsum("kndap,kndaq->apq", rooted, rooted) / _SLOPE_DRAWS
    chords = local.residuals[:, :, None] - jax.vmap(folded.residuals, out_axes=2)(far[size:])
    chords *= roots[:, :, None] / reaches[None, None, size:]
    # A chord may span a mirror image and show nothing, so the better of the two counts.
    both = jnp.stack([local.curvature, jnp.einsum("knp,knq->pq", chords, chords)]) - spurious
    return draws, both[jnp.argmax(jnp.sum(jnp.linalg.eigvalsh(both) > 0, axis=1))]


def search_one_step(problem: Problem, item: tuple[Query, Float[AnyArray, "count p"]]) -> Search:
    """Descend from the best few of the given points."""
    query, units = item
    folded, present = FoldedQuery(problem.model, query.rows), query.present[:, None]
    last, ends = _descend_in_rounds(problem, query, folded, units)
    end = jax.tree.map(lambda field: field[jnp.argmin(ends.local.loss)], ends)
    local = end.local
    draws, evidence = _against_own_error(problem, folded, end.point, local)
    best = Solution(
        end.point,
        local.loss,
        end.converged,
        len(units) + ends.steps.sum() * (units.shape[1] + 1),
        last.overall,
        local.residuals,
        local.weights,
        local.slopes,
        local.curvature,
        jnp.einsum("knp,knd->pd", local.slopes * local.weights[:, :, None], draws),
        evidence,
    )

    def loss_halfway_to(unit: Array) -> Array:
        residuals = folded.residuals(problem.box.at((unit + end.point) / 2))
        return jnp.sum(present * penalty(residuals / last.scale, problem.threshold))

    separate = jax.vmap(loss_halfway_to)(ends.point) > ends.local.loss + _RIDGE
    own_error = trimmed_scale(jnp.sqrt(jnp.mean(draws**2, axis=2)), present, problem.threshold)
    return Search(best, ends.point, ends.local.loss, separate, own_error)
