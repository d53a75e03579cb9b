"""Resampling of one channel to the ticks of another clock. Gaps stay NaN.

An output is smooth, so it is fitted by a penalised cubic B-spline (a P-spline), which minimises

    Σ (sample - spline)² + λ Σ (third difference of the coefficients)².

An input is held between its samples (a zero-order hold), so it is averaged over each new step.

`dcl_jax.logs.rates` chooses the new clock, and calls `output_at` or `input_at` for each channel of
a log. A tick is one instant of that clock, and `step` is the time between ticks.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.interpolate import BSpline
from scipy.linalg import solveh_banded

from dcl_jax.data.columns import STEP_SLACK, same_step
from dcl_jax.data.wraps import find_turns
from dcl_jax.runtime.numbers import TINY

# Intervals within half a step of the usual one are jitter, unless their standard deviation exceeds
# this share of the step.
_MOST_JITTER = 0.2
# If more than this share of the intervals are further off, the sampling is uneven, and has not just
# lost samples.
MOST_IRREGULAR = 0.1
# In uneven sampling, an interval this many times the upper quartile is a gap.
_UNEVEN_GAP = 3.0
# An input's sample may be moved onto a tick that is within this share of a step. A channel may also
# be extrapolated this far beyond its samples.
_NEAR = 0.25
# This is λ, the weight of the penalty on the spline's third differences. It lowers the amplitude of
# a wave with a period of ten steps by about 0.002%, and keeps noise from growing where samples fall
# between the knots.
_SMOOTHING = 4e-4
# The spline is cubic.
_DEGREE = 3
# In even sampling, an interval of this many steps is nearer to two than to one, and so is a gap.
EVEN_GAP = 1.5
# An input's times are moved onto the ticks if this share of them lie near a tick, and the input's
# step is at least this share of the ticks' step.
_MOSTLY = 0.9
# Times that were written as text may be off by the share _ROUNDED_STEP of a step, plus
# _ROUNDED_DIGITS units in a float's last place.
_ROUNDED_STEP, _ROUNDED_DIGITS = 1e-6, 4
# This is added to the diagonal, to keep the spline solvable where nothing else ties a coefficient.
_JITTER = 1e-14


class Pace(NamedTuple):
    """How a channel is sampled.

    Attributes:
        step: the mean of the ordinary intervals between samples.
        gap: the shortest interval that counts as a gap. It is infinite for a channel that is logged
            only when it changes.
        is_even: whether the samples follow a steady clock, up to jitter and a few losses.
    """

    step: float
    gap: float
    is_even: bool


def pace_of(intervals: Float[np.ndarray, " count"]) -> Pace | None:
    """Return the pace of these intervals, or None if time advances in no more than half of them."""
    usual = np.quantile(intervals, 0.5, method="lower") if len(intervals) else 0
    if usual <= 0:
        return None
    regular = np.abs(intervals / usual - 1) < 0.5
    step = float(intervals[regular].mean())
    # Two irregular intervals are always allowed, so that a short log with a gap is still even.
    is_regular = 1 - regular.mean() <= MOST_IRREGULAR + 2 / len(regular)
    if is_regular and intervals[regular].std() <= _MOST_JITTER * step:
        return Pace(step, EVEN_GAP * step, True)
    gap = _UNEVEN_GAP * float(np.quantile(intervals, 0.75))
    return Pace(float(intervals[(intervals >= 0) & (intervals < gap)].mean()), gap, False)


class Signal(NamedTuple):
    """One channel's finite samples, in order of time."""

    times: Float[np.ndarray, " samples"]
    values: Float[np.ndarray, " samples"]
    pace: Pace

    def stretches(self, step: float) -> Int[np.ndarray, "count 2"]:
        """Return the indices of the first and the last sample of each stretch between gaps.

        An interval no longer than `step`, the new clock's, is never a gap.
        """
        # STEP_SLACK is the share by which two steps may differ and still count as the same.
        is_gap = np.diff(self.times) >= max(self.pace.gap, (1 + STEP_SLACK) * step)
        lasts = np.append(np.flatnonzero(is_gap), len(self.times) - 1)
        return np.column_stack([np.append(0, lasts[:-1] + 1), lasts])[: len(self.times)]


def _spline(
    times: np.ndarray, values: np.ndarray, ticks: np.ndarray, origin: float, spacing: float
) -> np.ndarray:
    """Fit the P-spline with knots every `spacing` from `origin`, and evaluate it at the ticks.

    Samples that are too few for a cubic are interpolated linearly.
    """
    if np.count_nonzero(np.diff(times)) < _DEGREE:
        return np.interp(ticks, times, values)
    x, at, level = (times - origin) / spacing, (ticks - origin) / spacing, values.mean()
    first, last = np.floor(min(x[0], at[0])), np.ceil(max(x[-1], at[-1]))
    knots = np.arange(first - _DEGREE, last + _DEGREE + 1)
    design = BSpline.design_matrix(x, knots, _DEGREE)
    gram, size = design.T @ design, design.shape[1]
    # The normal equations are banded. Row `lag` of `bands` is their subdiagonal at that offset.
    bands, third = np.zeros((_DEGREE + 1, size)), np.array([1.0, -3.0, 3.0, -1.0])
    for lag in range(_DEGREE + 1):
        roughness = np.convolve(np.ones(size - _DEGREE), third[lag:] * third[: len(third) - lag])
        bands[lag, : size - lag] = gram.diagonal(lag) + _SMOOTHING * roughness
    bands[0] += _JITTER
    weights = solveh_banded(bands, design.T @ (values - level), lower=True)
    return np.asarray(level + BSpline(knots, weights, _DEGREE)(at))


def output_at(
    signal: Signal, ticks: Float[np.ndarray, " ticks"], step: float
) -> Float[np.ndarray, " ticks"]:
    """Return an output at the ticks, which are `step` apart.

    The spline has one knot for each step, or for each sample if those are fewer. As a filter it
    passes slow waves whole and in phase, and stops those that would alias. An angle is unwrapped
    for the fit, and wrapped again afterwards.
    """
    resampled, pace = np.full(len(ticks), np.nan), signal.pace
    is_faster = pace.step < step and not same_step(pace.step, step)
    # `turn` is 2π or 360 if the output is an angle that wraps, and otherwise 0.
    (turn,) = find_turns([signal.values[:, None]]) if len(signal.values) > 1 else (0.0,)
    for first, last in signal.stretches(step).tolist():
        times, values = signal.times[first : last + 1], signal.values[first : last + 1]
        covered = slice(
            *np.searchsorted(ticks, [times[0] - _NEAR * step, times[-1] + _NEAR * step])
        )
        if np.array_equal(times, ticks[covered]):
            resampled[covered] = values
        elif covered.stop > covered.start:
            smooth = np.unwrap(values, period=turn) if turn else values
            knots = (ticks[covered][0], step) if is_faster else (times[0], pace.step)
            resampled[covered] = _spline(times, smooth, ticks[covered], *knots)
    if turn:
        # The angle is wrapped as it seems to be logged: from 0, or symmetrically about 0.
        lowest = 0.0 if signal.values.mean() > 0 and signal.values.min() > -turn / 4 else -turn / 2
        resampled = (resampled - lowest) % turn + lowest
    return resampled


def _snapped(signal: Signal, ticks: Float[np.ndarray, " ticks"], step: float) -> np.ndarray:
    """Return an input's times, moved onto the ticks if they mostly lie just beside them.

    Such an input was set in the tick's own control cycle, and the offset is only the logger's
    delay. Without the move, each step's mean would mix two successive values.
    """
    after = np.minimum(np.searchsorted(ticks, signal.times - step / 2), len(ticks) - 1)
    apart = np.abs(ticks[after] - signal.times) / step
    is_near = apart <= _NEAR
    if signal.pace.step < _MOSTLY * step or is_near.sum() < _MOSTLY * np.sum(apart <= 0.5):
        return signal.times
    return np.where(is_near, ticks[after], signal.times)


def input_at(
    signal: Signal, ticks: Float[np.ndarray, " ticks"], step: float, within_row: bool
) -> Float[np.ndarray, " ticks"]:
    """Return the held input's mean over the step after each tick, or before it if `within_row`.

    `within_row` says that a log's row holds the input that led to its state. That case is computed
    by reversing time.
    """
    if within_row:
        mirrored = Signal(-signal.times[::-1], signal.values[::-1], signal.pace)
        return input_at(mirrored, -ticks[::-1], step, False)[::-1]
    if not len(signal.times):
        return np.full(len(ticks), np.nan)
    times, values = _snapped(signal, ticks, step), signal.values
    ends = np.append(ticks[1:], np.inf)
    ends = np.where(ends - ticks < EVEN_GAP * step, ends, ticks + step)
    level = values.mean()
    # This is the input's integral up to each sample. The mean is subtracted for precision.
    areas = np.append(0, np.cumsum((values[:-1] - level) * np.diff(times)))
    # An input that changes at a tick, to within rounding, does not reach across it.
    slack = _ROUNDED_STEP * step + _ROUNDED_DIGITS * np.spacing(np.abs(ticks).max())
    # These are the indices of the samples that are in force at each step's start and at its end.
    opening = np.maximum(np.searchsorted(times, ticks + slack, "right") - 1, 0)
    closing = np.maximum(np.searchsorted(times, ends - slack, "right") - 1, opening)

    def area(at: np.ndarray, until: np.ndarray) -> np.ndarray:
        return np.asarray(areas[at] + (values[at] - level) * (until - times[at]))

    means = level + (area(closing, ends) - area(opening, ticks)) / np.maximum(ends - ticks, TINY)
    # Where the input is constant over a step, its value is copied, so that rounding cannot alter
    # it.
    changes = np.append(0, np.cumsum(np.diff(values) != 0))
    means = np.where(changes[opening] == changes[closing], values[opening], means)
    return np.where(_is_held(signal, times, ticks, ends, step), means, np.nan)


def _is_held(
    signal: Signal, times: np.ndarray, ticks: np.ndarray, ends: np.ndarray, step: float
) -> Bool[np.ndarray, " ticks"]:
    """Mark the steps, from `ticks` to `ends`, over which the input is known.

    `times` are the signal's times after `_snapped`. The last sample before a gap holds for one more
    interval. An input that is logged only when it changes holds for ever.
    """
    firsts, lasts = times[signal.stretches(step).T]
    held_for = signal.pace.step if np.isfinite(signal.pace.gap) else np.inf
    owners = np.searchsorted(firsts, ticks + _NEAR * step, "right") - 1
    return np.asarray((owners >= 0) & (ends <= lasts[owners] + held_for + _NEAR * step))
