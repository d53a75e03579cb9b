"""Global search on the weighted one-step loss: quasi-random multi-start, or evolution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.model.form import draw_errors
from dcl_jax.predictors.stepwise.weighting import (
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
from dcl_jax.search.levenberg import Descent, descend, zeros_like_output
from dcl_jax.search.one_step import FoldedQuery, total_over_rows

_MOST_STEPS = 40
# Starts lie at least this far apart in some coordinate of the unit cube.
_START_DISTANCE = 0.2
# One descent on rough weights, then two on weights from the residuals.
_ROUNDS = 3
# A few draws give the size of the error's slope, which is all that is asked of it.
_SLOPE_DRAWS = 4
# In the unit cube: the widest step that stays inside from anywhere.
_TANGENT, _CHORD = 1e-3, 0.5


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
        lambda units: np.minimum(jax.device_get(rough_losses(*inputs, units.T)), 1e100),
        [(0, 1)] * size,
        maxiter=100,
        popsize=12,
        atol=1e-6,
        rng=seed,
        polish=False,
        updating="deferred",
        vectorized=True,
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

    return jax.lax.scan(pick, losses, length=max(4, units.shape[1] + 1))[1]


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
    distinct = jnp.abs(ends.point - best).max(axis=1) > 1e-3
    return jnp.where((distinct & (losses <= 100 * losses.min()))[:, None], ends.point, best)


def search_one_step(problem: Problem, item: tuple[Query, Float[AnyArray, "count p"]]) -> Search:
    """Descend from the best few of the given points."""
    query, units = item
    model, rows = problem.model, query.rows
    folded = FoldedQuery(model, rows)
    unsure = model_variance(problem, query)
    spread = 1 + unsure / (model.errors.one_step + least_scale(model))[None, :] ** 2
    trusted = query._replace(present=query.present / spread.mean(axis=1))
    starts = _spread_starts(units, rough_losses(problem, trusted, units))

    def one_round(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        ends, scale, overall, steps = carry
        best = jnp.argmin(ends.local.loss)
        scale, overall = jax.lax.cond(
            index > 0,
            lambda: row_scales(problem, query, unsure, ends.local.residuals[best]),
            lambda: (scale, overall),
        )
        ends = descend_all(scale, _contenders(ends))
        return ends, scale, overall, steps + (ends.steps + 1).sum()

    descend_all = jax.jit(
        jax.vmap(
            lambda scale, start: descend_one_step(problem, query, folded, scale, start), (None, 0)
        )
    )
    overall = _rough_scale(problem, query)
    scale = overall[None, :] * jnp.sqrt(spread)
    first = zeros_like_output(descend_all, scale, starts)._replace(point=starts)
    ends, scale, overall, steps = jax.lax.fori_loop(
        0, _ROUNDS, one_round, (first, scale, overall, 0)
    )
    end = jax.tree.map(lambda field: field[jnp.argmin(ends.local.loss)], ends)
    local, size = end.local, units.shape[1]

    # Near the last recorded values the model flattens and its errors steepen, so the tangent there
    # understates what a recording shows. A chord into Π does not.
    reaches = np.array([[_TANGENT], [_CHORD]]) * jnp.where(end.point < 0.5, 1, -1)[None, :]
    moves = reaches[:, :, None] * np.eye(size)[None]
    far, reaches = (
        jax.vmap(problem.box.at)(end.point[None] + moves.reshape(-1, size)),
        reaches.ravel(),
    )

    def errors_of(block: Any) -> tuple[Array, Array]:
        def draws(params: Array, most: int | None) -> Array:
            return draw_errors(model, block.states, block.controls, params, most)

        here = draws(problem.box.at(end.point), None)
        there = jax.vmap(lambda params: draws(params, _SLOPE_DRAWS), out_axes=3)(far)
        return (there - here[:, :, :_SLOPE_DRAWS, None]) / reaches[None, None, None, :], here

    draw_slopes, draws = map_blocks(errors_of, rows, model.basis.rank)
    rooted = draw_slopes * jnp.sqrt(local.weights)[:, :, None, None]
    rooted = rooted.reshape(*rooted.shape[:3], 2, size)
    spurious = jnp.einsum("kndap,kndaq->apq", rooted, rooted) / _SLOPE_DRAWS
    chords = local.residuals[:, :, None] - jax.vmap(folded.residuals, out_axes=2)(far[size:])
    chords *= jnp.sqrt(local.weights)[:, :, None] / reaches[None, None, size:]
    # A chord may span a mirror image and show nothing, so the better of the two counts.
    both = jnp.stack([local.curvature, jnp.einsum("knp,knq->pq", chords, chords)]) - spurious
    evidence = both[jnp.argmax(jnp.sum(jnp.linalg.eigvalsh(both) > 0, axis=1))]
    weighted = local.slopes * local.weights[:, :, None]
    best = Solution(
        end.point,
        local.loss,
        end.converged,
        len(units) + steps * (size + 1),
        overall,
        local.residuals,
        local.weights,
        local.slopes,
        local.curvature,
        jnp.einsum("knp,knd->pd", weighted, draws),
        evidence,
    )
    halfway = jax.vmap(lambda unit: folded.residuals(problem.box.at((unit + end.point) / 2)))(
        ends.point
    )
    ridges = jnp.sum(
        query.present[None, :, None] * penalty(halfway / scale[None], problem.threshold), (1, 2)
    )
    return Search(
        best,
        ends.point,
        ends.local.loss,
        ridges > ends.local.loss + 4,
        trimmed_scale(
            jnp.sqrt(jnp.mean(draws**2, axis=2)), query.present[:, None], problem.threshold
        ),
    )
