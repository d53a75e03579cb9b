"""The one-step model's estimate of θ, by the prediction-error method.

A global search first minimises the weighted one-step loss. That loss predicts from measured states,
so sensor noise biases it. If the residuals look like such noise, multiple shooting goes on to
minimise the simulation loss, which is an output-error fit: the query is simulated in segments, each
from a fitted first state. The segments start short, and are lengthened while the fit stays good.
That result is kept if it explains the query better, or if the user asked for it.

A point, called `unit`, is θ in the unit cube of Π, where each of the p parameters runs from 0 to 1
over its range. A row is one transition, and a channel is one of the n outputs. A state has f
measured entries, which are more than n if the model reads delayed samples.

Let J be the prediction's Jacobian by θ, W the residuals' weights, and H = JᵀWJ the Gauss-Newton
curvature. The covariance is the sum of

    (H / c + I)⁻¹    for the noise, and    mean_j(s_j s_jᵀ)    for the model's own error.

The factor c ≥ 1 allows for residuals that are correlated or uneven, as a sandwich estimator does.
The identity is a prior that gives a flat direction the width of Π. The model stores some random
functions e_j that resemble its own error, and s_j = (H + I)⁻¹ JᵀW e_j is the shift in the estimate
that e_j would cause. Along a direction that the query does not reveal, the width of Π is added.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dcl_jax.linalg import covariance_in_cube, map_eigenvalues, select, when, zeros_like_output
from dcl_jax.models.interface import PointEstimate, Settings
from dcl_jax.models.one_step.loss import OneStepLoss
from dcl_jax.models.one_step.search import Search, evolve, search_one_step, weighted_quadratic
from dcl_jax.models.one_step.shooting import cut_segments
from dcl_jax.models.one_step.simulation_fit import (
    Point,
    SimulationFit,
    fit_simulation,
    simulation_step,
)
from dcl_jax.models.one_step.weighting import Problem, Solution, model_variance, row_scales
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.numbers import ROUNDING, TINY
from dcl_jax.search.box import quasi_random
from dcl_jax.search.implicit import differentiable_minimum
from dcl_jax.search.levenberg import bounded_step

# Both are differences of the weighted loss, which is a χ². Two minima within _TIE of each other are
# a tie. Within _WORTH_SIMULATING, the simulation loss might still reverse their order.
_TIE, _WORTH_SIMULATING = 9.0, 40.0
# A query's runs need this many rows on average, beyond the model's delays, to be simulated. Shorter
# runs would be spent on fitting their first states.
LEAST_SIMULATED = 4
# Residuals may be sensor noise if they exceed _LARGE times the model's error. They may also be if
# they exceed _NOTICEABLE times that error and their correlation at lag one is below _ALTERNATING.
# White sensor noise alone would give them a correlation of -0.5.
_LARGE, _NOTICEABLE, _ALTERNATING = 3, 0.5, -0.3
# The number of Gauss-Newton steps that take a differentiable estimate from the search's result to
# the minimum itself.
_POLISH = 3


class Chosen(NamedTuple):
    """The solution to report, on whichever loss was chosen.

    Attributes:
        rivals: other minima, the closest in loss first.
        ties: whether each rival is a separate minimum that fits about as well.
        nodes: the states from which the segments start. They are fitted if `simulated`, and
            measured otherwise.
        simulated: whether the solution is that of the simulation loss.
        segment: the most rows in one simulated segment.
        strays: whether the first lengthening of the segments already worsened the fit, although the
            simulation was stable. That points to an error that piles up.
    """

    solution: Solution
    rivals: Float[AnyArray, "*starts p"]
    ties: Bool[AnyArray, "*starts"]
    nodes: Float[AnyArray, "*rows f"]
    simulated: Any = False
    segment: Any = 1
    strays: Any = False


class Details(NamedTuple):
    """What the warnings need to know of an estimate.

    Attributes:
        one_step: the minimum of the one-step loss, whichever loss was chosen.
        expected: each channel's one-step error, were the query free of noise.
        may_be_noisy: whether the one-step residuals look like sensor noise.
        can_simulate: whether the runs are long enough for the simulation loss.
    """

    one_step: Solution
    chosen: Chosen
    expected: Any
    may_be_noisy: Any
    can_simulate: Any


def estimate(problem: Problem, settings: Settings) -> PointEstimate:
    """Search the one-step loss, and go on to the simulation loss where that is called for."""
    starts, spent = quasi_random(len(problem.box.lower)), 0
    if settings.search == "evolution":
        starts, spent = evolve(problem, settings.seed)
    search, details, wanted = _search(problem, jax.device_put(starts), settings.loss)
    if settings.loss != "one_step":
        simulate = partial(_simulate, problem, search, details.chosen, settings.loss)
        details = details._replace(chosen=when(wanted, simulate, details.chosen))
    return _point_estimate(problem, details, jax.device_put(spent), settings.differentiable)


def autocorrelation(solution: Solution) -> Any:
    """Return the autocorrelation of each channel's whitened residuals at lag one."""
    white = solution.whitened
    return (white[1:] * white[:-1]).sum(0) / ((white**2).sum(0) + TINY)


def _squares(solution: Solution) -> Float[Array, " n"]:
    """Return each channel's sum of squared residuals, in which spikes are weighted down."""
    return jnp.sum(solution.whitened**2, axis=0) * solution.scale**2


def _is_finite(solution: Solution) -> Bool[Array, ""]:
    return jnp.isfinite(solution.loss) & jnp.isfinite(solution.curvature).all()


def _rivals(search: Search, within: float) -> tuple[Array, Array]:
    """Return the minima, with the separate ones first by loss, and a mask of the close rivals.

    A close rival is a separate minimum whose loss is at most `within` above the best.
    """
    order = jnp.argsort(jnp.where(search.separate, search.losses, jnp.inf))
    close = search.separate & (search.losses <= search.best.loss + within)
    return search.minima[order], close[order]


@partial(jit, static_argnames="loss")
def _search(problem: Problem, starts: Array, loss: str) -> tuple[Search, Details, Bool[Array, ""]]:
    """Search the one-step loss. The last result says whether to go on to the simulation loss."""
    problem = jax.lax.stop_gradient(problem)
    model = problem.model
    search = search_one_step(problem, starts)
    # This is a floor at rounding error, as a tiny share of one step's usual change.
    rounding = ROUNDING * model.region.change
    # The model's error is the larger of its usual one in training and that expected at these rows.
    expected = jnp.maximum(model.errors.process, search.model_error).clip(rounding)
    # `scale` is the residuals' standard deviation, so this is their size over the model's error.
    excess = search.best.scale / expected
    alternates = autocorrelation(search.best) < _ALTERNATING
    noisy = ((excess > _LARGE) | ((excess > _NOTICEABLE) & alternates)).any()
    runs = jnp.sum(problem.rows.starts * problem.present)
    possible = problem.present.sum() >= (model.delays + LEAST_SIMULATED) * runs
    chosen = Chosen(
        search.best, *_rivals(search, _TIE), problem.rows.states[:, : model.measured_size]
    )
    wanted = possible & _is_finite(search.best) & (noisy | (loss == "simulation"))
    return search, Details(search.best, chosen, expected, noisy, possible), wanted


@partial(jit, static_argnames="loss")
def _simulate(problem: Problem, search: Search, plain: Chosen, loss: str) -> Chosen:
    """Minimise the simulation loss from the best minimum, and from its first rival if close.

    The fit with the longer segments wins, and then the one with the lower deviance, which is minus
    twice the log likelihood. The one-step choice `plain` is returned if simulation does no good.
    `loss` is the user's choice of loss.
    """
    problem, best = jax.lax.stop_gradient(problem), search.best
    rivals, close = _rivals(search, _WORTH_SIMULATING)
    blank = zeros_like_output(fit_simulation, problem, best)

    def fit_from(start: tuple[Array, Array]) -> SimulationFit:
        is_tried, unit = start
        return when(is_tried, partial(fit_simulation, problem, best._replace(unit=unit)), blank)

    tried = jnp.array([True, close[0]])
    fits = jax.lax.map(fit_from, (tried, jnp.stack([best.unit, rivals[0]])))
    usable = tried & jax.vmap(_is_finite)(fits.best)
    if loss != "simulation":
        # Sensor noise enters a one-step residual twice, and a simulated one once. Disturbances and
        # model error do the opposite, since a simulation piles them up. So the residuals of the
        # shortest segments, `first_noise`, must be smaller than the one-step residuals in some
        # channel. In the geometric mean they must also be under exp(1) times `best.scale`, which is
        # the one-step residuals' robust size.
        one_step_noise = jnp.sqrt(_squares(best) / best.rows)[None, :]
        usable &= (fits.first_noise < one_step_noise).any(1)
        usable &= jnp.log(fits.first_noise / best.scale[None, :]).mean(1) < 1
    deviances = jax.vmap(lambda fit: fit.rows * jnp.log(_squares(fit) + TINY).sum())(fits.best)
    first, second = jnp.lexsort((deviances, -fits.segment, ~usable))
    winner: SimulationFit = jax.tree.map(lambda field: field[first], fits)
    tie = usable[second] & (fits.segment[second] == winner.segment)
    tie &= deviances[second] < deviances[first] + _TIE
    simulated = Chosen(
        solution=winner.best,
        rivals=jnp.broadcast_to(fits.best.unit[second], rivals.shape),
        ties=jnp.full(len(rivals), tie),
        nodes=winner.nodes,
        simulated=True,
        segment=winner.segment,
        strays=winner.strays,
    )
    chosen = select(usable.any(), simulated, plain)
    evaluations = best.evaluations + fits.best.evaluations.sum()
    return chosen._replace(solution=chosen.solution._replace(evaluations=evaluations))


def _gauss_newton_step(problem: Problem, chosen: Chosen, unit: Array) -> Float[Array, " p"]:
    """Return the point one step from `unit` on the chosen loss, reweighted at `unit`."""

    def on_one_step() -> Array:
        loss = OneStepLoss(problem.model, problem.rows)
        residuals = loss.residuals(problem.box.at(unit))
        scale, _ = row_scales(problem, model_variance(problem), residuals)
        return bounded_step(unit, weighted_quadratic(problem, loss, scale, unit), 0.0)[0]

    def on_simulation() -> Array:
        segments = cut_segments(problem.rows.starts, chosen.segment, problem.model.delays)
        return simulation_step(problem, segments, chosen.solution.scale, Point(unit, chosen.nodes))

    return jax.lax.cond(chosen.simulated, on_simulation, on_one_step)


def _inflation(solution: Solution) -> Float[Array, ""]:
    """Return the factor c, at least 1, by which the variance exceeds what the weights assume.

    It allows for the residuals' size, correlation and uneven spread.
    """
    rows, weights, jacobian = solution.rows, solution.weights, solution.sensitivities
    inverse = covariance_in_cube(solution.curvature)
    scores = jnp.einsum("knp,kn->kp", jacobian, weights * solution.residuals)
    # The first measure is Newey and West's long-run variance of the scores, with Bartlett's window.
    # A score is one row's term in the gradient.
    lags, most = jnp.round(rows ** (1 / 3)).astype(int), round(len(scores) ** (1 / 3))
    totals = jnp.cumsum(jnp.pad(scores, ((most, most), (0, 0))), axis=0)
    windows = (totals - jnp.roll(totals, lags, axis=0))[most:]
    # This is the effective number of parameters that the query determines.
    informed = jnp.maximum(jnp.trace(inverse @ solution.curvature), 1.0)
    sandwich = jnp.trace(inverse @ windows.T @ windows) / lags / informed
    # The fit absorbs slow errors into θ, and so hides them from the scores. The second measure
    # still sees them. It takes the residuals for an AR(1) process with correlation ρ, whose
    # long-run variance is (1 + ρ) / (1 - ρ) times its variance.
    # Each channel counts by its share of the information on θ.
    shares = jnp.einsum("knp,pq,knq,kn->n", jacobian, inverse, jacobian, weights)
    # One standard error is taken off ρ, and the cap holds the factor to about the number of rows.
    correlation = jnp.clip(autocorrelation(solution) - rows**-0.5, 0, 1 - 2 / (rows + 2))
    sizes = jnp.sum(solution.whitened**2, axis=0) / rows
    slow = shares @ (sizes * (1 + correlation) / (1 - correlation)) / informed
    return jnp.fmax(1.0, jnp.fmax(sandwich, slow))


def _model_covariance(solution: Solution, one_step: Solution) -> Float[Array, "p p"]:
    """Return the covariance that is due to the model's own error.

    The model's error varies with θ, and so curves the loss even where θ has no effect. A solution's
    `evidence` is its curvature less that part. It is blind along a direction in which nothing is
    left, and there the whole width of Π is added. A simulation starts from the solution `one_step`,
    and so is also blind wherever that one is.
    """
    shifts = covariance_in_cube(solution.curvature) @ solution.error_gradients
    blind_directions = partial(map_eigenvalues, lambda x: 1.0 * (x <= 0))
    blind = blind_directions(solution.evidence) + blind_directions(one_step.evidence)
    return shifts @ shifts.T / shifts.shape[1] + map_eigenvalues(lambda x: x.clip(max=1), blind)


@partial(jit, static_argnames="differentiable")
def _point_estimate(
    problem: Problem, details: Details, spent: Any, differentiable: bool
) -> PointEstimate:
    """Return the chosen solution with its covariance, and make it differentiable if asked.

    `spent` is the number of evaluations that differential evolution took.
    """
    solution, unit = details.chosen.solution, details.chosen.solution.unit
    if differentiable:
        step = partial(_gauss_newton_step, problem, details.chosen)
        unit = differentiable_minimum(step, unit, _POLISH)
    noise = covariance_in_cube(solution.curvature / _inflation(solution))
    covariance = noise + _model_covariance(solution, details.one_step)
    # A parameter without any effect gets a variance of 1, which is the whole width of Π.
    covariance += jnp.diag(~problem.model.errors.has_effect)
    nominal = jnp.diag(covariance_in_cube(solution.curvature))
    return PointEstimate(
        unit=unit,
        covariance=covariance,
        # Cross-validation takes `noise_variance` off its squared errors, and adds the rest to later
        # intervals. The model's own error is not counted in it. A fold lacks some values of θ, and
        # so expects more of that error than the final model will, and too little would remain.
        noise_variance=jnp.diag(noise),
        # This is the squared residuals over the squared sensitivities, which weighs the members.
        residual_ratio=nominal * jnp.sum(solution.whitened**2),
        blind=jnp.diag(covariance) >= 1,
        is_finite=_is_finite(details.one_step),
        converged=solution.converged,
        evaluations=spent + solution.evaluations,
        freedom=jnp.maximum(solution.rows - len(unit), 1),
        details=details,
    )
