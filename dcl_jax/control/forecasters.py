"""Forecast combination: a Kalman filter and window models predict ahead, and are averaged.

This module does the work of `forecast`. The past is the recording that leads up to now. There are n
outputs, and a belief is a Gaussian's mean and covariance.

The extended Kalman filter runs over the past, and then only its prediction step goes on. The
variance of a reading to come is c P cᵀ + r, where P is the state's covariance, c reads the sensor
from the state, and r is the sensor's noise. P includes the effect of the uncertainty in θ.

A window model (ARX or NARX) is fed its own predictions. Its variances are the mean squared errors
that it made on left-out runs.

The weights come from backtests, which forecast from an earlier row, the origin, and compare with
what was measured. They run on some known runs and on the past. The known runs show all that the
machine does. The past was left out of the fit, and shows today's machine under today's inputs. So
both count, and for each output a forecaster's weight is

    w ∝ 1 / (MSE on the known runs · MSE on the past),

where MSE is its mean squared error. The means and the variances are both averaged with these
weights. A forecaster's band is widened if its errors on the past were larger than it predicted.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.data.recordings import Trajectory, to_rows
from dcl_jax.data.runs import as_runs
from dcl_jax.data.wraps import unwrap
from dcl_jax.models.joint_filter import (
    PADDING,
    Dynamics,
    joined,
    predict_joint,
    revised_noise,
    run_filter,
)
from dcl_jax.models.kalman import Belief
from dcl_jax.models.model import Model
from dcl_jax.models.windows.recursion import FORECAST_PADDING, Recursion
from dcl_jax.runtime.checks import as_vector
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import padded_length
from dcl_jax.runtime.numbers import ROUNDING, TINY, UNIFORM_VARIANCE
from dcl_jax.search.box import Box

# The filter passes over the past at most this many times, to revise the sensors' noise.
_NOISE_PASSES = 4
# This variance, in squared widths of Π, is added to θ's. Even where θ is given exactly, the filter
# needs some variance by which to relate the state to it.
_LEAST_VARIANCE = 1e-16
# These bound the time of a backtest. It forecasts from _ORIGINS origins in the last _MOST_ROWS rows
# of the past, and at most _MOST_STEPS steps from each.
_ORIGINS, _MOST_STEPS, _MOST_ROWS = 6, 200, 2000
# A past of fewer rows than this is too short to backtest on.
_LEAST_ROWS = 8
# By chance, the mean squared error of a few forecasts may be this many times their variance.
_CHANCE = 2.0
# A forecast has diverged if it leaves an output's trained range by this many widths of that range,
# while another forecast does not.
_RUNAWAY = 0.9
# A forecast is poor if its mean squared error exceeds the share _UNEXPLAINED of the past's
# variance, and the root of that error exceeds the share _OF_RANGE of the output's range in the
# known runs.
_UNEXPLAINED, _OF_RANGE = 0.5, 0.05
# A forecaster with less than this share of the best one's weight is left out.
_LEAST_WEIGHT = 0.1

# A run is its outputs, and the inputs between them.
Run = tuple[Any, Any]


class _Paths(NamedTuple):
    """The readings to come, by one or more forecasters, and their variances."""

    means: Float[np.ndarray, "forecasters steps n"]
    variances: Float[np.ndarray, "forecasters steps n"]


def known_params(model: Model, params: Any) -> Belief:
    """Return the belief about a θ that the user gave.

    It has a variance, because the θ at which the model predicts best differs from the true one, by
    about the model's own error in θ.
    """
    values = np.asarray(as_vector(params, model.columns.params, "params"))
    return Belief(values, np.diag(np.asarray(model._param_bias.at(values)) ** 2))


def _by_recursion(recursion: Recursion, theta: Belief, past: Run, controls: np.ndarray) -> _Paths:
    """Forecast with each variant of the window model, by feeding it its own predictions.

    The variants, such as a linear and a nonlinear one, count as separate forecasters. Their
    variances are those seen on left-out runs. Further ahead they grow as a random walk's do, but
    not beyond the variance of an output that is uniform over its range, unless it is an angle.
    """
    latest, inputs = recursion.signals(past[0], np.vstack([past[1], controls]))
    means = recursion.simulate(latest[None], inputs[None], np.asarray(theta.mean)[None])[:, 0]
    squared_errors = np.asarray(recursion.errors) ** 2
    horizon = squared_errors.shape[1]
    steps = np.arange(len(controls))
    variances = squared_errors[:, np.minimum(steps, horizon - 1)]
    uniform = np.ptp(recursion.ranges, axis=0) ** 2 * UNIFORM_VARIANCE
    most = np.where(recursion.turns, np.inf, uniform)
    grown = np.minimum(variances * (steps[:, None] + 1) / horizon, most)
    return _Paths(means, np.maximum(variances, grown))


def _by_filter(
    dynamics: Dynamics, spans: Any, noise: Any, theta: Belief, past: Run, controls: np.ndarray
) -> _Paths:
    """Forecast with the Kalman filter, from a past that may be as short as one sample.

    `spans` are the widths of Π. `noise` holds the sensors' standard deviations, which are estimated
    from the past if it is None.
    """
    # The box is centred on θ, which may lie outside the trained Π.
    box = Box(theta.mean - spans / 2, theta.mean + spans / 2)
    gains = 1 / np.where(spans > 0, spans, np.inf)
    covariance = theta.covariance * np.outer(gains, gains) + _LEAST_VARIANCE * np.eye(len(spans))
    now, variances = _filter_past(
        dynamics, box, past, Belief(np.full(len(spans), 0.5), covariance), noise
    )
    # The inputs begin with those that the dynamics remember, and are padded so that similar lengths
    # share compiled code.
    age = np.array(len(past[1]))
    rows = age + np.arange(-dynamics.memory, padded_length(len(controls), *FORECAST_PADDING))
    inputs = np.vstack([past[1], controls]).take(rows, axis=0, mode="clip")
    onward = _predict_ahead(dynamics, box, now, past[0][-1], inputs, age)
    states, spread = (np.asarray(moment)[None, : len(controls)] for moment in onward)
    return _Paths(states, np.maximum(spread, 0) + variances)


def _filter_past(
    dynamics: Dynamics, box: Box, past: Run, unit: Belief, noise: np.ndarray | None
) -> tuple[Belief, np.ndarray]:
    """Return the belief about the state and θ at the end of the past, and the sensors' variances.

    `unit` is the belief about θ, in coordinates that run from 0 to 1 over `box`. `noise` holds the
    sensors' standard deviations. If it is None, they are estimated, as no less than the known
    runs'.
    """
    least = np.asarray(dynamics.noise)
    variances = least if noise is None else noise**2
    if not len(past[1]):
        return joined(dynamics.start(past[0][0], variances), unit), variances
    query = as_runs(to_rows(Trajectory(*past)), robust=False).in_standard_length(*PADDING)
    for _ in range(_NOISE_PASSES):
        last, correction = run_filter(dynamics, box, query, query.present, unit, variances)
        revised = np.asarray(revised_noise(correction, query.present, variances, least))
        if noise is not None or not (revised != variances).any():
            break
        variances = revised
    mean, covariance = jax.device_get(last)
    size = dynamics.size
    # The past may have given θ already, and must not count twice. So θ gets its prior belief back,
    # and the state moves with it by its regression on θ.
    by_unit = np.linalg.solve(covariance[size:, size:], covariance[size:]).T
    restored = by_unit @ (unit.covariance - covariance[size:, size:]) @ by_unit.T
    return Belief(mean + by_unit @ (unit.mean - mean[size:]), covariance + restored), variances


@jit
def _predict_ahead(
    dynamics: Dynamics, box: Box, now: Belief, last: Any, inputs: Any, age: Any
) -> tuple[Float[Array, "steps n"], Float[Array, "steps n"]]:
    """Predict from the belief `now`, and return the outputs' means and noise-free variances.

    `last` is the latest reading, and `age` counts the steps of the past. `inputs` begin with the
    `dynamics.memory` inputs that came before now.
    """
    size, sense = dynamics.size, dynamics.sense

    def advance(belief: Belief, drive: Any) -> tuple[Belief, tuple[Array, Array]]:
        belief = predict_joint(dynamics, box, belief, drive)
        spread = jnp.sum((sense @ belief.covariance[:size, :size]) * sense, axis=1)
        return belief, (dynamics.outputs(belief.mean[:size]), spread)

    steps = jnp.arange(len(inputs) - dynamics.memory)
    drives = dynamics.drive(inputs, dynamics.memory + steps, age + steps)
    states, spread = jax.lax.scan(advance, now, drives)[1]
    # An angle goes on from its last reading, so whole turns are added back. A quaternion's flip of
    # sign is a smaller jump than π, and is not taken for a turn.
    turns = last - dynamics.errors(last, now.mean[:size]) - dynamics.outputs(now.mean[:size])
    return states + jnp.where(jnp.abs(turns) > jnp.pi, turns, 0)[None, :], spread


class Combined(NamedTuple):
    """The combined forecast. `is_poor` marks outputs whose past no forecaster predicted well."""

    means: Float[np.ndarray, "steps n"]
    variances: Float[np.ndarray, "steps n"]
    is_poor: Bool[np.ndarray, " n"]


def unbounded_outputs(model: Model) -> Bool[np.ndarray, " n"]:
    """Mark the outputs that may leave their trained range, such as angles."""
    recursion = model.ensemble and model.ensemble.recursion
    return model._unbounded_outputs | (np.array(recursion.turns if recursion else 0) > 0)


class Combination:
    """Every forecaster that a model has, and that a past of `rows` is long enough for.

    A forecaster takes a belief about θ, the past run, and the inputs to come. Calling the
    combination in the same way gives their weighted forecast. The window model is used on a shorter
    past too, if it is the only forecaster. `noise` is as in `_by_filter`.

    Attributes:
        least_rows: the rows of past that the window model reads, or 0 if there is none.
        ranges: the ranges that the outputs covered in the known runs.
        turns: each output's full turn if it is an angle that wraps, and otherwise 0.
    """

    def __init__(self, model: Model, rows: int, noise: np.ndarray | None) -> None:
        n = len(model.columns.states)
        recursion = jax.device_get(model.ensemble and model.ensemble.recursion)
        self.model = model
        self.least_rows = recursion.layout.span if recursion else 0
        self.ranges = Box(*np.asarray(model.training.region.states)[:, :n])
        self.turns = recursion.turns if recursion else (0.0,) * n
        self.forecasters: list[Callable[..., _Paths]] = []
        if not recursion or model.predictor().dynamics is not None:
            spans = np.asarray(model.bounds.span)
            self.forecasters.append(partial(_by_filter, model._dynamics("forecast"), spans, noise))
        if recursion and (rows > self.least_rows or not self.forecasters):
            self.forecasters.append(partial(_by_recursion, recursion))

    def _paths(self, theta: Belief, past: Run, controls: np.ndarray) -> _Paths:
        forecasts = [forecaster(theta, past, controls) for forecaster in self.forecasters]
        return _Paths(*map(np.concatenate, zip(*forecasts, strict=True)))

    def _backtest(
        self, runs: Sequence[tuple[Belief, Any, Any]], steps: int
    ) -> Float[np.ndarray, "2 forecasters n"]:
        """Return each forecaster's mean squared errors, and then the variances it predicted.

        Each run is a belief about its θ, its outputs and its inputs, and is forecast from one
        origin, for at most `steps` steps. The later a run is in the list, the later is its origin.
        """
        scores = []
        for share, (theta, outputs, inputs) in zip(np.linspace(0, 1, len(runs)), runs, strict=True):
            first = min(max(self.least_rows, len(inputs) // 4), len(inputs) // 2)
            ahead = min(steps, (len(inputs) - first) // 2, _MOST_STEPS)
            now = first + int(share * (len(inputs) - ahead - first))
            past = outputs[: now + 1], inputs[:now]
            means, variances = self._paths(theta, past, inputs[now : now + ahead])
            truth = unwrap(outputs[now : now + ahead + 1], self.turns)[1:]
            scores.append(np.mean([(means - truth) ** 2, variances], axis=2))
        return np.nan_to_num(np.mean(scores, axis=0), nan=np.inf).clip(TINY, 1 / TINY)

    def _sound(self, paths: _Paths) -> Bool[np.ndarray, " forecasters"]:
        """Mark the forecasters that have not diverged, or else the finite ones, or else all."""
        box = self.ranges
        is_finite = np.isfinite(paths.means + paths.variances).all((1, 2))
        beyond = np.maximum(box.lower - paths.means, paths.means - box.upper)
        is_near = (beyond < _RUNAWAY * box.span) | unbounded_outputs(self.model) | (box.span == 0)
        is_tame = is_finite & is_near.all((1, 2))
        return is_tame if is_tame.any() else is_finite | (not is_finite.any())

    @np.errstate(all="ignore")
    def __call__(self, theta: Belief, past: Run, controls: np.ndarray) -> Combined:
        means, variances = paths = self._paths(theta, past, controls)
        log_errors = np.zeros(means[:, 0].shape)
        is_poor = np.zeros(means.shape[2], bool)
        # `_known` is the sample of the known runs that the model keeps.
        if len(means) > 1 and self.model._known:
            outputs, inputs, params = self.model._known.examples()
            beliefs = [known_params(self.model, values) for values in params]
            known_runs = list(zip(beliefs, outputs, inputs, strict=True))
            log_errors += np.log(self._backtest(known_runs, len(controls))[0])
        if len(past[1]) >= _LEAST_ROWS:
            outputs, inputs = past[0][-_MOST_ROWS - 1 :], past[1][-_MOST_ROWS:]
            squares, promised = self._backtest([(theta, outputs, inputs)] * _ORIGINS, len(controls))
            log_errors += np.log(squares)
            # Widen the bands by the excess of the errors beyond chance. The cap only keeps them
            # finite.
            variances = variances * np.clip(squares / promised / _CHANCE, 1, 1 / ROUNDING)[:, None]
            enough = _UNEXPLAINED * unwrap(outputs, self.turns).var(0)
            is_poor = squares.min(0) > np.maximum(enough, (_OF_RANGE * self.ranges.span) ** 2)
            is_poor &= self.ranges.span > 0
        kept = self._sound(paths)
        weights = np.exp(log_errors[kept].min(0) - log_errors[kept])
        weights = np.where(weights >= _LEAST_WEIGHT, weights, 0)[:, None]
        mean = np.sum(weights * means[kept], axis=0) / weights.sum(0)
        variance = np.sum(weights * variances[kept], axis=0) / weights.sum(0)
        return Combined(mean, variance, is_poor)
