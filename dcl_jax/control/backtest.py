"""Forecast combination, with weights from backtests on some known runs and on the recording's past.

The known runs show all that the machine does. The past was left out of the fit, and shows today's
machine under today's drive. So both count, and for each output a forecaster's weight is

    w ∝ 1 / (MSE on the known runs · MSE on the past),

where MSE is its mean squared error. The means and the variances are both averaged with these
weights. A forecaster's band is widened if its errors on the past were larger than it predicted.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.control.forecasters import Paths, Run
from dcl_jax.data.wraps import unwrap
from dcl_jax.models.kalman import Belief
from dcl_jax.runtime.numbers import SLACK, TINY
from dcl_jax.search.box import Box

# A forecaster takes a belief about θ, the past run, and the inputs to come.
Forecaster = Callable[[Belief, Run, np.ndarray], Paths]
# A trial is a belief about θ, a run, the row to forecast from, and the number of steps ahead.
_Trial = tuple[Belief, Run, int, int]

# These bound the time of a backtest: the number of origins in the past, the most steps that are
# forecast from each, and the most rows of the past that are read.
_ORIGINS, _MOST_STEPS, _MOST_ROWS = 6, 200, 2000
# A past of fewer rows than this is too short to backtest on.
_LEAST_ROWS = 8
# By chance, the mean squared error of a few forecasts may be this many times their variance.
_CHANCE = 2.0
# A forecast has diverged if it leaves an output's trained range by this many widths of that range,
# while another forecast does not.
_RUNAWAY = 0.9
# A forecast is poor if its mean squared error exceeds the first share of the past's variance, and
# the root of that error exceeds the second share of the output's trained range.
_UNEXPLAINED, _OF_RANGE = 0.5, 0.05
# A forecaster with less than this share of the best one's weight is left out.
_LEAST_WEIGHT = 0.1


class Combined(NamedTuple):
    """The combined forecast. `is_poor` marks outputs whose past no forecaster predicted well."""

    means: Float[np.ndarray, "steps n"]
    variances: Float[np.ndarray, "steps n"]
    is_poor: Bool[np.ndarray, " n"]


class Combination(NamedTuple):
    """A set of forecasters, which gives their weighted forecast when it is called.

    Attributes:
        known: the known runs to backtest on, each with a belief about its θ.
        least_rows: the rows of past that the forecasters need.
        ranges: the outputs' trained ranges.
        unbounded: the outputs that may leave those ranges.
        turns: each output's full turn if it is an angle that wraps, and otherwise 0.
    """

    forecasters: Sequence[Forecaster]
    known: Sequence[tuple[Belief, Run]]
    least_rows: int
    ranges: Box
    unbounded: Bool[np.ndarray, " n"]
    turns: tuple[float, ...]

    def _paths(self, theta: Belief, past: Run, controls: np.ndarray) -> Paths:
        forecasts = [forecaster(theta, past, controls) for forecaster in self.forecasters]
        return Paths(*map(np.concatenate, zip(*forecasts, strict=True)))

    def _trials(self, runs: Sequence[tuple[Belief, Run]], steps: int) -> Iterator[_Trial]:
        """Yield one trial for each run. The later a run is in the list, the later is its origin."""
        for share, (theta, run) in zip(np.linspace(0, 1, len(runs)), runs, strict=True):
            first = min(max(self.least_rows, len(run[1]) // 4), len(run[1]) // 2)
            ahead = min(steps, (len(run[1]) - first) // 2, _MOST_STEPS)
            yield theta, run, first + int(share * (len(run[1]) - ahead - first)), ahead

    def _backtest(
        self, runs: Sequence[tuple[Belief, Run]], steps: int
    ) -> Float[np.ndarray, "2 forecasters n"]:
        """Return each forecaster's mean squared errors, and then the variances it predicted."""
        scores = []
        for theta, (outputs, inputs), now, ahead in self._trials(runs, steps):
            past, controls = (outputs[: now + 1], inputs[:now]), inputs[now : now + ahead]
            means, variances = self._paths(theta, past, controls)
            truth = unwrap(outputs[now : now + ahead + 1], self.turns)[1:]
            scores.append(np.mean([(means - truth) ** 2, variances], axis=2))
        return np.nan_to_num(np.mean(scores, axis=0), nan=np.inf).clip(TINY, 1 / TINY)

    def _sound(self, paths: Paths) -> Bool[np.ndarray, " forecasters"]:
        """Mark the forecasters that have not diverged, or else the finite ones, or else all."""
        box, is_finite = self.ranges, np.isfinite(paths.means + paths.variances).all((1, 2))
        beyond = np.maximum(box.lower - paths.means, paths.means - box.upper)
        is_near = (beyond < _RUNAWAY * box.span) | self.unbounded | (box.span == 0)
        is_tame = is_finite & is_near.all((1, 2))
        return is_tame if is_tame.any() else is_finite | (not is_finite.any())

    @np.errstate(all="ignore")
    def __call__(self, theta: Belief, past: Run, controls: np.ndarray) -> Combined:
        means, variances = paths = self._paths(theta, past, controls)
        log_errors, is_poor = np.zeros(means[:, 0].shape), np.zeros(means.shape[2], bool)
        if len(means) > 1 and self.known:
            log_errors += np.log(self._backtest(self.known, len(controls))[0])
        if len(past[1]) >= _LEAST_ROWS:
            recent = past[0][-_MOST_ROWS - 1 :], past[1][-_MOST_ROWS:]
            squares, promised = self._backtest([(theta, recent)] * _ORIGINS, len(controls))
            log_errors += np.log(squares)
            variances = variances * np.clip(squares / promised / _CHANCE, 1, 1 / SLACK)[:, None]
            enough = _UNEXPLAINED * unwrap(recent[0], self.turns).var(0)
            is_poor = squares.min(0) > np.maximum(enough, (_OF_RANGE * self.ranges.span) ** 2)
            is_poor &= self.ranges.span > 0
        kept = self._sound(paths)
        weights = np.exp(log_errors[kept].min(0) - log_errors[kept])
        weights = np.where(weights >= _LEAST_WEIGHT, weights, 0)[:, None]
        mean, variance = (
            np.sum(weights * moment[kept], axis=0) / weights.sum(0) for moment in (means, variances)
        )
        return Combined(mean, variance, is_poor)
