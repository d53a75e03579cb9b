"""Forecast combination: each forecaster is tried on some known runs, and on the recording's past.

The known runs show all that the machine does. The past was left out of the fit, and shows today's
machine under today's drive. For each output, a forecaster's weight is one over the product of its
two mean squared errors. The past also widens a band that a forecaster did not keep to.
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

Forecaster = Callable[[Belief, Run, np.ndarray], Paths]
# A belief about θ, a run, the row to forecast from, and the steps.
_Trial = tuple[Belief, Run, int, int]

# These bound the time: the origins in the past, the steps from each, and the rows that are read.
_ORIGINS, _MOST_STEPS, _MOST_ROWS = 6, 200, 2000
# A past of fewer rows shows nothing.
_LEAST_ROWS = 8
# A few forecasts may exceed their variance by this factor by chance.
_CHANCE = 2.0
# In trained ranges outside them: a forecast that goes so far, when another does not, has diverged.
_RUNAWAY = 0.9
# A forecast is poor if it leaves this share of the past's variance, and that of the trained range.
_UNEXPLAINED, _OF_RANGE = 0.5, 0.05
# A forecaster with less than this share of the best one's weight is left out.
_LEAST_WEIGHT = 0.1


class Combined(NamedTuple):
    means: Float[np.ndarray, "steps n"]
    variances: Float[np.ndarray, "steps n"]
    is_poor: Bool[np.ndarray, " n"]


class Combination(NamedTuple):
    """
    Attributes:
        least_rows: of past that the forecasters need.
        ranges, unbounded, turns: of the outputs: their trained ranges, those that may leave them,
            and the full turn of any angle.
    """

    forecasters: Sequence[Forecaster]
    known: Sequence[tuple[Belief, Run]]
    least_rows: int
    ranges: Box
    unbounded: Bool[np.ndarray, " n"]
    turns: tuple[float, ...]

    def _paths(self, theta: Belief, past: Run, controls: np.ndarray) -> Paths:
        found = [forecaster(theta, past, controls) for forecaster in self.forecasters]
        return Paths(*map(np.concatenate, zip(*found, strict=True)))

    def _trials(self, runs: Sequence[tuple[Belief, Run]], steps: int) -> Iterator[_Trial]:
        """From origins that move through the runs as the list does."""
        for share, (theta, run) in zip(np.linspace(0, 1, len(runs)), runs, strict=True):
            first = min(max(self.least_rows, len(run[1]) // 4), len(run[1]) // 2)
            ahead = min(steps, (len(run[1]) - first) // 2, _MOST_STEPS)
            yield theta, run, first + int(share * (len(run[1]) - ahead - first)), ahead

    def _backtest(
        self, runs: Sequence[tuple[Belief, Run]], steps: int
    ) -> Float[np.ndarray, "2 forecasters n"]:
        """The mean squared errors, and those that were promised."""
        found = []
        for theta, (outputs, inputs), now, ahead in self._trials(runs, steps):
            past, controls = (outputs[: now + 1], inputs[:now]), inputs[now : now + ahead]
            means, variances = self._paths(theta, past, controls)
            truth = unwrap(outputs[now : now + ahead + 1], self.turns)[1:]
            found.append(np.mean([(means - truth) ** 2, variances], axis=2))
        return np.nan_to_num(np.mean(found, axis=0), nan=np.inf).clip(TINY, 1 / TINY)

    def _sound(self, paths: Paths) -> Bool[np.ndarray, " forecasters"]:
        """Those that have not diverged, or else the least wrong."""
        box, is_finite = self.ranges, np.isfinite(paths.means + paths.variances).all((1, 2))
        beyond = np.maximum(box.lower - paths.means, paths.means - box.upper)
        is_near = (beyond < _RUNAWAY * box.span) | self.unbounded | (box.span == 0)
        is_tame = is_finite & is_near.all((1, 2))
        return is_tame if is_tame.any() else is_finite | (not is_finite.any())

    @np.errstate(all="ignore")
    def __call__(self, theta: Belief, past: Run, controls: np.ndarray) -> Combined:
        means, variances = paths = self._paths(theta, past, controls)
        logs, is_poor = np.zeros(means[:, 0].shape), np.zeros(means.shape[2], bool)
        if len(means) > 1 and self.known:
            logs += np.log(self._backtest(self.known, len(controls))[0])
        if len(past[1]) >= _LEAST_ROWS:
            recent = past[0][-_MOST_ROWS - 1 :], past[1][-_MOST_ROWS:]
            squares, promised = self._backtest([(theta, recent)] * _ORIGINS, len(controls))
            logs += np.log(squares)
            variances = variances * np.clip(squares / promised / _CHANCE, 1, 1 / SLACK)[:, None]
            enough = _UNEXPLAINED * unwrap(recent[0], self.turns).var(0)
            is_poor = squares.min(0) > np.maximum(enough, (_OF_RANGE * self.ranges.span) ** 2)
            is_poor &= self.ranges.span > 0
        kept = self._sound(paths)
        weights = np.exp(logs[kept].min(0) - logs[kept])
        weights = np.where(weights >= _LEAST_WEIGHT, weights, 0)[:, None]
        mean, variance = (
            np.sum(weights * each[kept], axis=0) / weights.sum(0) for each in (means, variances)
        )
        return Combined(mean, variance, is_poor)
