"""The state-space model as a member of the ensemble, by the prediction-error method.

Its estimate is the θ under which the extended Kalman filter's innovations are most likely. The
iterated filter finds that θ, and this module gives the result the interface that all models share.

The deviance is minus twice the innovations' log likelihood, and a sample is one output in one row.
`unit` is θ in the unit cube, where each parameter's range in Π is scaled to run from 0 to 1. In
shapes, n counts the outputs and p the parameters.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.runs import Runs
from dcl_jax.linalg import solve_small, value_and_jacobian
from dcl_jax.models.interface import (
    Misfit,
    PointEstimate,
    Prediction,
    Predictor,
    Residuals,
    Settings,
)
from dcl_jax.models.joint_filter import PADDING, run_filter
from dcl_jax.models.kalman import GATE, HUGE, Belief, Correction
from dcl_jax.models.state_space.form import StateSpace
from dcl_jax.models.state_space.iterated_filter import FilterPass, Problem, one_pass, search
from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.compiling import jit
from dcl_jax.search.box import Box
from dcl_jax.search.implicit import differentiable_minimum
from dcl_jax.search.loss import Loss, Quadratic, least_squares, mean_square

NAME = "state-space model"
# The search tries further starts if the mean deviance per sample exceeds the worst known run's by
# this much.
_WORSE = 0.2
# This prior variance, in the unit cube of Π, holds θ in place and still lets the gains show its
# sensitivities.
_HELD = 1e-16
# `typical_squares` drops the largest 1 / _UNTYPICAL of the innovations. Those come from spikes, and
# from the first rows, in which the filter is still finding the state.
_UNTYPICAL = 10
# When θ's uncertainty is taken off an innovation's variance, at least this share of the variance is
# kept, despite rounding.
_LEAST_VARIANCE = 1e-6


class StateSpaceModel(Predictor):
    """A learned state-space model, and how well it predicted the known runs.

    Attributes:
        deviances: the median and the worst of the known runs' mean deviances per sample.
        worst_squares: for each output, the largest `typical_squares` of a known run.
    """

    system: StateSpace
    deviances: Float[AnyArray, " 2"]
    worst_squares: Float[AnyArray, " n"]

    @classmethod
    def of(cls, system: StateSpace, deviances: Any, squares: Any) -> "StateSpaceModel":
        """Make the model from each known run's mean deviance and its `typical_squares`."""
        # Half the sensor's variance is a floor, for runs whose innovations were nearly all zero.
        worst_squares = np.max([*squares, np.asarray(system.noise) / 2], axis=0)
        return cls(system, np.array([np.median(deviances), max(deviances)]), worst_squares)

    @property
    def least_rows(self) -> int:
        """The fewest rows that a run needs to tell θ.

        Its first rows only tell its state, with one reading for each entry. Two more tell θ.
        """
        return self.system.size // len(self.worst_squares) + 2

    @property
    def dynamics(self) -> StateSpace:
        return self.system

    def _problem(self, query: Runs, box: Box | None, gate: float) -> Problem:
        # Padding to a few fixed lengths lets queries share compiled code.
        query = query.in_standard_length(*PADDING)
        return Problem(self.system, box, query, query.lengths >= self.least_rows, gate)

    def loss(self, query: Runs) -> Loss:
        # A huge gate gives outliers their full weight, so the loss is smooth in θ.
        return InnovationLoss(self._problem(query, None, HUGE), self.deviances[0])

    def estimate(self, query: Runs, settings: Settings) -> PointEstimate:
        problem = self._problem(query, settings.box, GATE if settings.robust else HUGE)
        return _estimate(self, problem, settings.noise, settings.differentiable)

    def residuals(self, query: Runs, box: Box, unit: Float[AnyArray, " p"]) -> Residuals:
        return _residuals(self._problem(query, box, HUGE), unit)

    def predict(self, query: Runs, params: Any, simulated: bool = False) -> Prediction:
        """Predict each output from the past, and from the outputs before it in its own row.

        If `simulated`, the prediction is from each run's first sample alone.
        """
        problem, size = self._problem(query, None, GATE), query.rows.size
        # With a huge sensor variance, the filter ignores its sensors and so simulates.
        errors = _innovations_at(problem, params, self.system.noise + simulated * HUGE).innovation[
            :size
        ]
        used = jnp.broadcast_to(problem.used[:size, None], errors.shape)
        return Prediction(query.outputs, -errors + query.outputs, used)

    def misfit(self, query: Runs, settings: Settings, unit: Any, estimate: PointEstimate) -> Misfit:
        """Return the innovations of the last pass, moved to `unit` along their sensitivities.

        `unit` is the ensemble's estimate, and `estimate` is this model's, whose `details` are the
        standard deviations that turn whitened innovations back into the user's units.
        """
        assert estimate.residuals is not None
        values, sensitivities, rows, _ = estimate.residuals
        innovations = (values - sensitivities @ (unit - estimate.unit)) * estimate.details
        return Misfit.of(np.where(rows[:, None] >= 0, innovations, 0)[: query.rows.size])

    def usual_on(self, query: Runs, params: Float[AnyArray, " p"]) -> tuple[Any, Any]:
        """Return a known run's mean deviance and its typical squared innovations, at its true θ."""
        problem = self._problem(query, None, GATE)
        correction = jax.device_get(_innovations_at(problem, params, self.system.noise))
        squares = typical_squares(correction.innovation, problem.used)
        return correction.deviance[problem.used].mean(), squares


@jit
def _innovations_at(problem: Problem, params: Float[AnyArray, " p"], noise: Any) -> Correction:
    """Run the filter with θ known and these sensor variances, and return its innovations."""
    certain = Belief(jnp.zeros(len(params)), jnp.zeros((len(params),) * 2))
    dynamics, _, query, used, gate = problem
    return run_filter(dynamics, Box(params, params), query, used, certain, noise, gate)[1]


class InnovationLoss(Loss):
    """The innovations' likelihood, turned into a mean square that is about 1 on the known runs.

    The whitened innovations are scaled by the geometric mean of their standard deviations, so that
    a θ gains nothing by merely making the filter less sure.
    """

    problem: Problem
    usual_deviance: Float[AnyArray, ""]

    def _residuals(self, params: Float[AnyArray, " p"]) -> Float[Array, "rows n"]:
        correction = _innovations_at(self.problem, params, self.problem.dynamics.noise)
        used = self.problem.used
        # The usual deviance is 1 plus the known runs' mean log variance. So `level` is the log of
        # this query's variances over theirs, and `share` turns the loss's sum over the outputs and
        # mean over all rows into a mean over the samples that are used.
        level = jnp.log(correction.variance).mean(where=used[:, None]) + 1 - self.usual_deviance
        share = used.astype(float).mean() * correction.variance.shape[1]
        return correction.innovation * jnp.sqrt(jnp.exp(level) / correction.variance / share)

    @jit
    def __call__(self, params: Float[AnyArray, " p"]) -> Float[Array, ""]:
        return mean_square(self._residuals(params))

    def quadratic(self, params: Float[AnyArray, " p"]) -> Quadratic:
        return least_squares(*value_and_jacobian(self._residuals, params))


def typical_squares(innovations: Any, used: Any) -> Any:
    """Return each output's mean squared innovation over the used rows, without the largest few."""
    xp, count = namespace(innovations), used.sum()
    squares = xp.sort(xp.where(used[:, None], innovations**2, xp.inf), axis=0)
    return squares.mean(0, where=xp.arange(len(used))[:, None] < count - count // _UNTYPICAL)


@partial(jit, static_argnames="differentiable")
def _estimate(
    model: StateSpaceModel, problem: Problem, noise: Any, differentiable: bool
) -> PointEstimate:
    """Search for θ, and report the result with its covariance and residuals.

    `noise` holds the sensors' standard deviations, or is None if the search is to find them.
    """
    arguments = problem, model.deviances[1] + _WORSE, None if noise is None else noise**2
    last, converged, passes = search(*jax.lax.stop_gradient(arguments))
    unit, covariance = last.estimate
    if differentiable:
        # The estimate is a fixed point of one more pass, so it is differentiated implicitly.
        def repeated(at: Array) -> Belief:
            return one_pass(problem, last.prior._replace(mean=at), last.noise).estimate

        unit = differentiable_minimum(lambda at: repeated(at).mean, unit, polish=0)
        covariance = repeated(unit).covariance
    squares = typical_squares(last.correction.innovation, problem.used)
    # The squares are compared with the worst known run's, allowing for any extra sensor noise.
    squares /= model.worst_squares + jnp.maximum(last.noise - model.system.noise, 0)
    residuals, deviations = _with_params_held(last, problem.used, last.estimate.mean)
    # The filter's covariance knows only the recording's noise. It is the squared residuals over the
    # squared sensitivities, divided by the number of rows, so it gives `residual_ratio` too.
    return PointEstimate(
        unit=unit,
        covariance=covariance,
        noise_variance=jnp.diag(covariance),
        residual_ratio=jnp.diag(covariance) * problem.used.sum(),
        blind=jnp.zeros(len(unit), bool),
        is_finite=jnp.isfinite(last.deviance),
        converged=converged,
        evaluations=passes * (1 + len(unit)),
        excess=jnp.sqrt(squares.mean()),
        residuals=residuals,
        details=deviations,
    )


@jit
def _residuals(problem: Problem, unit: Float[AnyArray, " p"]) -> Residuals:
    """Return the whitened innovations and their sensitivities at `unit`, a θ in the unit cube."""
    prior = Belief(unit, _HELD * jnp.eye(len(unit)))
    passed = one_pass(problem, prior, problem.dynamics.noise)
    return _with_params_held(passed, problem.used, unit)[0]


def _with_params_held(
    passed: FilterPass, used: AnyArray, unit: Float[AnyArray, " p"]
) -> tuple[Residuals, Float[Array, "rows n"]]:
    """Return the residuals had θ stood at `unit` throughout, and the deviations that whiten them.

    The residuals are the whitened innovations, with the predictions' sensitivities to θ. These need
    no further pass. θ's Kalman gain is trust · P · sensitivity / variance, where P is θ's
    covariance, and `trust` is 1, or less for an outlier. So the gain gives the sensitivity. The
    gains also tell how θ's mean and P moved during the pass.
    """
    p, prior, correction = len(unit), passed.prior, passed.correction
    innovation, variance, trust = (array.reshape(-1, 1) for array in correction[:3])
    gain = correction.gain[..., -p:].reshape(-1, p)
    # `shared` is the covariance of θ with the innovation, and `learned` is what P lost by it.
    shared, moves = gain * variance / trust, gain * innovation
    learned = shared[:, :, None] * gain[:, None, :]
    # Before each sample, `doubts` is P, and `apart` is θ's mean less `unit`.
    doubts = prior.covariance[None] - jnp.cumsum(learned, axis=0) + learned
    jacobian = jax.vmap(solve_small)(doubts, shared[:, :, None])[0][:, :, 0]
    apart = (prior.mean - unit)[None] + jnp.cumsum(moves, axis=0) - moves
    values = innovation + jnp.sum(jacobian * apart, axis=1, keepdims=True)
    held_variance = variance - jnp.sum(jacobian * shared, axis=1, keepdims=True)
    roots = jnp.sqrt(trust / jnp.maximum(held_variance, _LEAST_VARIANCE * variance))
    residuals = Residuals(
        (values * roots).reshape(correction.innovation.shape),
        (jacobian * roots).reshape(*correction.innovation.shape, p),
        jnp.where(used, jnp.arange(len(used)), -1),
    )
    return residuals, 1 / roots.reshape(correction.innovation.shape)
