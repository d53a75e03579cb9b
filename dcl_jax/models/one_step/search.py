"""Multi-start Levenberg-Marquardt on the one-step loss, by iteratively reweighted least squares.

This is the first stage of the one-step model's estimate of θ, and multiple shooting may follow it.
The model F predicts the next state from the state z and the control u. The loss is a robust χ²,
summed over the query's rows k, which are its transitions, and over its n outputs, or channels,

    χ²(θ) = Σ penalty((z_{k+1} - F(z_k, u_k, θ)) / σ_k).

The penalty is a square that levels off for spikes. The loss may have several minima. So the search
scores many points, which are quasi-random or come from differential evolution, and descends from
the best few that lie apart. The standard deviations σ_k are unknown at first, so it descends in
rounds, and estimates them anew from the best residuals of each round.

A point, called `unit`, is θ in the unit cube of Π, where each of the p parameters runs from 0 to 1
over its range. The model's plausible errors, or draws, are random functions that the fit made to
resemble the model's own error.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.linalg import map_eigenvalues
from dcl_jax.models.kalman import HUGE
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
    trimmed_scale,
    weigh,
)
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.search.levenberg import Descent, in_unit_cube
from dcl_jax.search.loss import Quadratic

# The most steps in a descent. One that needs more is crawling along a flat valley, and is reported
# as not converged.
_MOST_STEPS = 40
# Starts lie at least this far apart in some coordinate of the unit cube.
_START_DISTANCE = 0.2
# The number of rounds of descent. The first uses rough weights, and the others take their weights
# from the residuals.
_ROUNDS = 3
# The number of the model's plausible errors that are differentiated by θ. Only the size of that
# sensitivity is needed, and a few draws give it.
_SENSITIVITY_DRAWS = 4
# These are the steps of two difference quotients, in the unit cube. _TANGENT approximates the
# derivative, and _CHORD is the widest step that stays inside the cube from anywhere.
_TANGENT, _CHORD = 1e-3, 0.5
# Descents that end within this distance of each other, in the unit cube, have found one minimum.
_SAME_MINIMUM = 1e-3
# A descent that ends with over this many times the least loss is given up.
_LOST = 100
# Two minima are separate if the χ² halfway between them exceeds the worse one's by this much, which
# is two standard deviations.
_RIDGE = 4
# The least number of starts, however few the parameters. A symmetry, as when only a parameter's
# square matters, gives equal minima in twos and fours.
_LEAST_STARTS = 4
# These options keep SciPy's differential evolution short. It only has to find the basins, since
# descents follow.
_EVOLUTION = {"maxiter": 100, "popsize": 12, "atol": 1e-6}


class Search(NamedTuple):
    """The result of the global search.

    Attributes:
        best: the solution at the least loss.
        minima, losses: the point at which each start ended, and the loss there.
        separate: whether the loss rises halfway from the best minimum to each of them.
        model_error: the root mean square of the model's plausible errors on this query.
    """

    best: Solution
    minima: Float[AnyArray, "starts p"]
    losses: Float[AnyArray, " starts"]
    separate: Bool[AnyArray, " starts"]
    model_error: Float[AnyArray, " n"]


def _rough_scale(problem: Problem) -> Float[Array, " n"]:
    """Return a scale for each channel's residuals before any fit: the size of one step's change."""
    rows = problem.rows
    changes = rows.next_states - rows.states[:, : rows.sizes[0]]
    query_change = trimmed_scale(changes, problem.present[:, None], problem.threshold)
    # The training data's usual change, and a small floor, serve for a query that hardly moves.
    return jnp.maximum(query_change, problem.model.region.change) + least_scale(problem.model)


@jit
def _rough_losses(problem: Problem, units: Float[AnyArray, "count p"]) -> Float[Array, " count"]:
    """Return the loss at each of the points `units`, with the residuals on their rough scale."""
    scale = _rough_scale(problem)[None, :]
    candidates = jax.vmap(problem.box.at)(units)

    def cost(residuals: Array) -> Array:
        return penalty(residuals / scale, problem.threshold)

    return total_over_rows(problem.model, problem.rows, candidates, cost, problem.present)


def evolve(problem: Problem, seed: int) -> tuple[Float[np.ndarray, "count p"], int]:
    """Run SciPy's differential evolution. Return its last population and its evaluation count."""
    from scipy.optimize import differential_evolution

    size = len(problem.box.lower)
    # A failed point has an infinite loss, which is capped to keep it finite.
    result = differential_evolution(
        lambda units: np.minimum(jax.device_get(_rough_losses(problem, units.T)), HUGE),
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
    """Return the best points that are not neighbours, so that a second minimum gets a start."""
    points = jnp.asarray(units)

    def pick(losses: Array, _: None) -> tuple[Array, Array]:
        best = points[jnp.argmin(losses)]
        near = jnp.abs(points - best[None, :]).max(axis=1) < _START_DISTANCE
        return jnp.where(near, jnp.inf, losses), best

    return jax.lax.scan(pick, losses, length=max(_LEAST_STARTS, units.shape[1] + 1))[1]


def weighted_quadratic(
    problem: Problem, loss: OneStepLoss, scale: Float[AnyArray, "rows n"], unit: AnyArray
) -> Quadratic:
    """Return the Gauss-Newton model of the weighted loss at `unit`.

    Its `details` are the residuals, their weights, and the prediction's sensitivities to `unit`.
    """
    residuals, jacobian = loss.linearise(problem.box.at(unit))
    jacobian *= problem.box.span[None, None, :]
    value, weights = weigh(residuals, scale, problem.present, problem.threshold)
    weighted = jacobian * weights[:, :, None]
    gradient = -jnp.tensordot(residuals, weighted, 2)
    curvature = jnp.einsum("knp,knq->pq", jacobian, weighted)
    return Quadratic(value, gradient, curvature, details=(residuals, weights, jacobian))


def descend_one_step(
    problem: Problem, loss: OneStepLoss, scale: Float[AnyArray, "rows n"], start: AnyArray
) -> Descent:
    """Run Levenberg-Marquardt from `start`, with the standard deviations `scale` held fixed."""
    linearise = partial(weighted_quadratic, problem, loss, scale)
    # The tolerance is relative to the loss, which is about the number of residuals. So the descent
    # stops when it can gain less than ENOUGH in χ².
    return in_unit_cube(linearise, _MOST_STEPS, ENOUGH / problem.rows.next_states.size).run(start)


def _contenders(ends: Descent) -> Float[Array, "starts p"]:
    """Return the starts of the next round, which are the ends of this round's descents.

    A descent whose loss is far above the least, or that found the best minimum again, is moved onto
    the best. The descents run as one batch, so one that crawled on would hold up the rest.
    """
    losses = ends.local.loss
    best = ends.point[jnp.argmin(losses)][None, :]
    distinct = jnp.abs(ends.point - best).max(axis=1) > _SAME_MINIMUM
    return jnp.where((distinct & (losses <= _LOST * losses.min()))[:, None], ends.point, best)


class _Round(NamedTuple):
    """The values with which a round of descents begins.

    Attributes:
        scale: the standard deviation of each residual.
        overall: the standard deviation of each channel as a whole.
    """

    starts: Float[Array, "starts p"]
    scale: Float[Array, "rows n"]
    overall: Float[Array, " n"]


def _descend_in_rounds(
    problem: Problem, query_loss: OneStepLoss, units: Float[AnyArray, "count p"]
) -> tuple[_Round, Descent]:
    """Descend and reweight in turn, and return the last round and the ends of its descents.

    `query_loss` has the kernel's factor in z and u already computed, since all θ share it. The
    `steps` of the ends count the steps of all rounds, and the first evaluation of each.
    """
    model = problem.model
    unsure = model_variance(problem)
    # A row's variance is raised by this factor where the training data left the model unsure.
    spread = 1 + unsure / (model.errors.one_step + least_scale(model))[None, :] ** 2
    starts = _spread_starts(units, _rough_losses(problem, units))
    rough = _rough_scale(problem)

    def advance(now: _Round, _: None) -> tuple[_Round, tuple[_Round, Descent]]:
        ends = jax.vmap(partial(descend_one_step, problem, query_loss, now.scale))(now.starts)
        residuals = ends.local.details[0][jnp.argmin(ends.local.loss)]
        following = _Round(_contenders(ends), *row_scales(problem, unsure, residuals))
        return following, (now, ends)

    first = _Round(starts, rough[None, :] * jnp.sqrt(spread), rough)
    rounds, ends = jax.lax.scan(advance, first, length=_ROUNDS)[1]
    last, final = jax.tree.map(lambda field: field[-1], (rounds, ends))
    return last, final._replace(steps=(ends.steps + 1).sum(0))


def _against_model_error(
    problem: Problem, query_loss: OneStepLoss, unit: Float[Array, " p"], local: Quadratic
) -> tuple[Float[Array, "rows n draws"], Float[Array, "p p"], Float[Array, "p p"]]:
    """Compare what the query shows of θ with what the model's own error could feign.

    The model's errors vary with θ too, so they give the loss a spurious curvature. The evidence is
    the curvature less that part. It is measured twice: along the tangent, by the derivative, and
    along a chord, by a difference over half of each parameter's range. Near the ends of the
    trained range the model flattens and its errors steepen, so the tangent there understates what a
    recording shows, and the chord does not.

    `local` is the Gauss-Newton model at `unit`. Return the model's plausible errors there, the
    evidence, and the tangent's spurious curvature, which multiple shooting takes off its own. That
    is zero if the chord gave the evidence, since the tangent then misleads.
    """
    model, size = problem.model, len(unit)
    residuals, weights, _ = local.details
    roots = jnp.sqrt(weights)
    steps = np.array([[_TANGENT], [_CHORD]]) * jnp.where(unit < 0.5, 1, -1)[None, :]
    moves = (steps[:, :, None] * np.eye(size)[None]).reshape(-1, size)
    far, steps = jax.vmap(problem.box.at)(unit[None] + moves), steps.ravel()

    def errors_of(block: Any) -> tuple[Array, Array]:
        draws = partial(draw_errors, model, block.states, block.controls)
        here = draws(problem.box.at(unit))
        there = jax.vmap(partial(draws, most=_SENSITIVITY_DRAWS), out_axes=3)(far)
        return (there - here[:, :, :_SENSITIVITY_DRAWS, None]) / steps[None, None, None, :], here

    quotients, draws = map_blocks(errors_of, query_loss.rows, model.basis.rank)
    rooted = (quotients * roots[:, :, None, None]).reshape(*quotients.shape[:3], 2, size)
    spurious = jnp.einsum("kndap,kndaq->apq", rooted, rooted) / _SENSITIVITY_DRAWS
    chords = residuals[:, :, None] - jax.vmap(query_loss.residuals, out_axes=2)(far[size:])
    chords *= roots[:, :, None] / steps[None, None, size:]
    # The two ends of a chord may predict alike by a symmetry, and it then shows nothing. So the
    # measure that has more positive eigenvalues counts, and the tangent wins a tie.
    both = jnp.stack([local.curvature, jnp.einsum("knp,knq->pq", chords, chords)]) - spurious
    ranks = jax.vmap(lambda matrix: map_eigenvalues(lambda x: 1.0 * (x > 0), matrix).trace())(both)
    better = ranks.round().argmax()
    return draws, both[better], spurious[0] * (better == 0)


def search_one_step(problem: Problem, units: Float[AnyArray, "count p"]) -> Search:
    """Descend from the best few of the points `units`, and return the minima that were found."""
    query_loss = OneStepLoss(problem.model, problem.rows)
    last, ends = _descend_in_rounds(problem, query_loss, units)
    end = jax.tree.map(lambda field: field[jnp.argmin(ends.local.loss)], ends)
    residuals, weights, jacobian = end.local.details
    draws, evidence, spurious = _against_model_error(problem, query_loss, end.point, end.local)
    # A step costs one evaluation of the loss, and one of its derivative by each parameter. The
    # `error_gradients` later give the shift in θ that each plausible error would cause.
    best = Solution(
        unit=end.point,
        loss=end.local.loss,
        converged=end.converged,
        evaluations=len(units) + ends.steps.sum() * (units.shape[1] + 1),
        scale=last.overall,
        residuals=residuals,
        weights=weights,
        sensitivities=jacobian,
        curvature=end.local.curvature,
        error_gradients=jnp.einsum("knp,knd->pd", jacobian * weights[:, :, None], draws),
        evidence=evidence,
        spurious=spurious,
    )

    def loss_halfway_to(unit: Array) -> Array:
        residuals = query_loss.residuals(problem.box.at((unit + end.point) / 2))
        return weigh(residuals, last.scale, problem.present, problem.threshold)[0]

    separate = jax.vmap(loss_halfway_to)(ends.point) > ends.local.loss + _RIDGE
    row_errors = jnp.sqrt(jnp.mean(draws**2, axis=2))
    model_error = trimmed_scale(row_errors, problem.present[:, None], problem.threshold)
    return Search(best, ends.point, ends.local.loss, separate, model_error)
