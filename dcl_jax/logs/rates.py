"""Sample-rate conversion: this module chooses a log's clock, and brings every channel to it.

`dcl_jax.logs.runs` uses this module while it cuts a log into runs, since the models need one even
step. Rows that already have it are taken as they are. Otherwise a state is resampled by a
least-squares cubic spline, and an input is taken as a zero-order hold and becomes its mean over
each step. With `Columns.average`, the result is the plain mean over each step.

A tick is one instant of the new clock. A `Pace` holds a channel's step, the shortest interval that
is a gap, and whether the sampling is even. A channel whose gap is infinite is held between its
samples. docs/reference/logs.md gives the rules for users.

Throughout, n and m are the numbers of states and inputs, and `parts` holds the row indices of each
run. A table is the log's DataFrame, which is needed here only for error messages.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dcl_jax.data.columns import Columns, same_step
from dcl_jax.data.wraps import quaternion_starts, unflip
from dcl_jax.logs import cells
from dcl_jax.logs.resample import (
    EVEN_GAP,
    MOST_IRREGULAR,
    Pace,
    Signal,
    input_at,
    output_at,
    pace_of,
)

# A log is interpolated up to the model's rate if its step is at most this many times the model's.
_SLOWEST = 1.51
# This is the pace of a channel that is logged only when it changes, and so holds for any time.
_ON_CHANGE = Pace(np.inf, np.inf, False)
# An unevenly sampled input counts as logged on change only if it is given in under the share _RARE
# of the rows, and repeats its value in under the share _REPEATS of its samples. _REPEATS is also
# the quantile of a held state's intervals that becomes its step.
_RARE, _REPEATS = 0.25, 0.1
# A state that is logged only at its changes gets at most this many ticks for each usual interval.
_MOST_TICKS = 100
# If a log's step is over this many times the model's, its time is likely in another unit.
_OTHER_UNIT = 100
# A last tick may lie this share of a step beyond the last sample, whose time was rounded.
_ROUNDED = 1e-3


class Samples(NamedTuple):
    """Rows on the clock, with NaN where a value is not known."""

    times: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows columns"]


class Clock(NamedTuple):
    """The even clock that a log is brought to.

    Attributes:
        step: the step of the result in seconds, or 1 if there is no time column.
        raw: the pace of the rows, or of the leading state. Averaging starts from it.
        lead: the index of the leading state, which sets the ticks.
        paces: the pace of each state and input. It is empty if the rows need no resampling.
        remark: what is done, in words.
        is_mixed: whether the channels have rates of their own.
    """

    step: float
    raw: Pace
    lead: int = 0
    paces: Sequence[Pace] = ()
    remark: str = ""
    is_mixed: bool = False


def is_sparse(is_known: Bool[np.ndarray, " rows"], is_held: bool) -> bool:
    """Return whether a column's blanks recur too often to be lost samples.

    Such a column has a slower rate than the rows. If `is_held`, the column keeps its value between
    samples, and it is also sparse if a blank follows every sample, even a single one.
    """
    if is_known.all() or not is_known.any():
        return False
    # A hole is a series of blanks after a sample. Holes count as lost samples if their number is at
    # most the share MOST_IRREGULAR of the samples, plus two.
    holes = np.count_nonzero(is_known[:-1] & ~is_known[1:])
    samples = np.count_nonzero(is_known)
    return bool(holes > MOST_IRREGULAR * samples + 2 or (is_held and holes >= samples))


def _intervals(times: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return the finite intervals between successive rows within each part."""
    intervals = np.concatenate([np.diff(times[rows]) for rows in parts])
    return intervals[np.isfinite(intervals)]


def _required_pace(
    table: pd.DataFrame, name: str, times: np.ndarray, parts: Sequence[np.ndarray]
) -> Pace:
    """Return the pace of the rows in `parts`, or raise an error if their time does not advance.

    `name` is that of the time column.
    """
    intervals = _intervals(times, parts)
    if not len(intervals):
        raise ValueError(
            f"{table.attrs['source']} has no two successive rows with a time in {name!r}."
        )
    if (pace := pace_of(intervals)) is None:
        stalls = np.concatenate([rows[1:][np.diff(times[rows]) <= 0] for rows in parts])
        raise cells.cell_error(
            table,
            stalls[0],
            name,
            "time does not advance, here and in most rows. Sort the rows from old to new, name "
            "the run column if runs are interleaved, and write times with enough decimals.",
        )
    # The step is rounded to the precision of the times, or equal steps would seem to differ.
    slack = 2 * np.spacing(np.nanmax(np.abs(times))) / len(intervals)
    rounded = (float(f"{pace.step:.{digits}g}") for digits in range(1, 10))
    step = next(
        (candidate for candidate in rounded if abs(candidate - pace.step) <= slack),
        float(f"{pace.step:.9g}"),
    )
    return pace._replace(step=step)


def _input_pace(times: np.ndarray, values: np.ndarray, parts: Sequence[np.ndarray]) -> Pace:
    """Return an input's pace, whose gap is infinite if it seems to be logged only on change."""
    pace, samples = pace_of(_intervals(times, parts)), values[np.concatenate(parts)]
    if pace is None or len(samples) <= 2:
        return _ON_CHANGE
    # A setting jumps at each sample, while an unevenly sampled sensor mostly moves in small steps
    # or not at all.
    jumps = (
        np.quantile(np.abs(np.diff(samples)), _REPEATS) > 0
        and np.median(np.abs(np.diff(samples))) > samples.std() / 2
    )
    is_rare = len(samples) < _RARE * len(times)
    return pace._replace(gap=np.inf) if jumps and is_rare and not pace.is_even else pace


def _state_pace(pace: Pace, times: np.ndarray, values: np.ndarray) -> Pace:
    """Return `pace`, or the pace of a held state if this one is logged only at its changes.

    A logic analyser logs a state with a few values in that way. The rows are then uneven, and the
    state has two values, or has few and changes on every row. Such a state holds between its rows.
    Its step is a low quantile of the intervals, so that brief values are still sampled.
    """
    if pace.is_even:
        return pace
    values, intervals = values[np.isfinite(values)], np.diff(times[np.isfinite(values)])
    levels, never_repeats = len(np.unique(values)), np.diff(values[:-1]).all()
    if not (levels == 2 or (never_repeats and 2 * levels <= len(values))):
        return pace
    shortest = np.quantile(intervals[intervals > 0], _REPEATS, method="lower")
    return Pace(float(f"{max(shortest, pace.step / _MOST_TICKS):.6g}"), np.inf, False)


def _step_for(table: pd.DataFrame, columns: Columns, log_step: float, fastest: float) -> float:
    """Return the step that the user or the model requires, `columns.step`, or else `log_step`.

    The log is refused if even its shortest step, `fastest`, is too long for the required one.
    """
    if columns.step is None:
        return log_step
    if fastest > _SLOWEST * columns.step:
        raise ValueError(
            f"{table.attrs['source']} is sampled every {fastest:.4g} s, but the time step must be "
            f"{columns.step:.4g} s. Record at that rate, or fit with --average {fastest:.4g}."
            + f" If {columns.time!r} is not in seconds, give --time-unit."
            * (fastest > _OTHER_UNIT * columns.step)
        )
    return columns.step


def _describe(pace: Pace) -> str:
    if not np.isfinite(pace.gap):
        return "logged when it changes"
    return f"sampled {'' if pace.is_even else 'unevenly, '}every {pace.step:.4g} s"


def choose_clock(
    table: pd.DataFrame,
    columns: Columns,
    times: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, "rows signals"],
    parts: Sequence[np.ndarray],
    is_mixed: bool,
) -> Clock:
    """Return the clock for a log: its step, and how each channel is brought to that step.

    The step is that of `columns`, or else that of the slowest state. `values` holds the states and
    then the inputs, and `is_mixed` says that the channels' rates differ.
    """
    if columns.time is None:
        return Clock(1.0, Pace(1.0, EVEN_GAP, True))
    n, names = len(columns.states), [*columns.states, *columns.controls]
    if not is_mixed:
        pace = _required_pace(table, columns.time, times, parts)
        paces = [_state_pace(pace, times, column) for column in values.T[:n]]
        if all(np.isinf(state_pace.gap) for state_pace in paces):
            # Every state is logged on change, so the one with the shortest step sets the pace.
            pace = min(paces)
            step = columns.step or pace.step
            remark = f"{_describe(pace)}, and held between its rows, at a step of {step:.4g} s"
            return Clock(step, pace, 0, [pace] * len(names), remark)
        step = _step_for(table, columns, pace.step, pace.step)
        is_same = same_step(pace.step, step)
        if columns.average and (is_same or pace.step < step):
            return Clock(step, pace)
        if is_same and pace.is_even:
            return Clock(pace.step, pace)
        remark = f"{_describe(pace)}, and resampled to {step:.4g} s"
        # A switch among other states shares their rows, and so their gaps.
        lead = int(np.argmin([state_pace.gap for state_pace in paces]))
        return Clock(step, pace, lead, paces + [pace] * (len(names) - n), remark)

    is_known = np.isfinite(values) & np.isfinite(times)[:, None]
    sampled = [[rows[has_value[rows]] for rows in parts] for has_value in is_known.T]
    paces = [
        _state_pace(_required_pace(table, columns.time, times, rows), times, column)
        for rows, column in zip(sampled[:n], values.T, strict=False)
    ]
    paces += [_input_pace(times, values[:, at], sampled[at]) for at in range(n, len(names))]
    steps = np.array([pace.step for pace in paces])
    # A state that is held sets the clock only where all are.
    leaders = [at for at in range(n) if np.isfinite(paces[at].gap)] or list(range(n))
    step = _step_for(table, columns, float(steps[leaders].max()), float(steps.min()))
    # The lead is the state whose step is nearest to the clock's, or the fastest one for averaging.
    lead = min(
        leaders, key=lambda at: steps[at] if columns.average else abs(np.log(steps[at] / step))
    )
    rates = ", ".join(
        f"{name!r} {_describe(pace)}" for name, pace in zip(names, paces, strict=True)
    )
    remark = f"{rates}; all brought to one clock of {step:.4g} s"
    return Clock(step, paces[lead], lead, paces, remark, is_mixed=True)


def averaged(samples: Samples, clock: Clock, required: slice) -> Samples:
    """Return the mean over each step that is more than half covered by complete rows.

    A row is complete, or `sound`, if it has a time and a value in each of the `required` columns.
    """
    (times, values), step, raw_step = samples, clock.step, clock.raw.step
    known = np.isfinite(times)
    sound = known & np.isfinite(values[:, required]).all(axis=1)
    if not sound.any():
        return Samples(times[:0], values[:0])
    # The edges of the bins lie between samples, so that jitter cannot move a sample across one.
    origin = times[known][0]
    bins = np.floor((times[sound] - origin + min(raw_step, step) / 2) / step)
    kept, first, counts = np.unique(bins, return_index=True, return_counts=True)
    given = np.add.reduceat(np.isfinite(values[sound]), first, dtype=int)
    means = np.add.reduceat(np.nan_to_num(values[sound]), first) / np.where(given, given, np.nan)
    # A constant column is copied, since its rounded mean could pass for another parameter value.
    is_held = np.ptp(values[sound], axis=0) == 0
    means[:, is_held] = values[sound][0, is_held]
    full = counts > 0.5 * step / raw_step
    return Samples(origin + step * kept[full], means[full])


def _ticks(lead: Signal, step: float, end: float | None) -> list[np.ndarray]:
    """Return the ticks of each unbroken stretch of the leading state.

    If `end` is given, the last stretch goes on to that time.
    """
    stretches = [lead.times[first : last + 1] for first, last in lead.stretches(step).tolist()]
    if end is None and lead.pace.is_even and same_step(lead.pace.step, step):
        return stretches
    spans = [(stretch[0], stretch[-1]) for stretch in stretches]
    if end is not None and spans:
        spans[-1] = spans[-1][0], end
    return [
        first + step * np.arange(int((last - first) / step + 1 + _ROUNDED)) for first, last in spans
    ]


def resampled(samples: Samples, columns: Columns, clock: Clock, to_end: bool) -> Iterator[Samples]:
    """Yield the unbroken stretches of one run, with every column brought to the clock's ticks.

    The columns after the states and inputs are parameters, which are interpolated linearly. With
    `to_end`, the ticks go on after the states have stopped, as they must in a log of planned inputs
    whose outputs are to be predicted.
    """
    (n, m, _), (times, values) = columns.sizes, samples
    times, values = times[np.isfinite(times)], values[np.isfinite(times)]
    # The quaternions q and -q are one attitude, so their signs are made continuous first.
    if (whole := np.isfinite(values[:, :n]).all(1)).any():
        states = values[whole, :n]
        values[whole, :n] = unflip(states, quaternion_starts(states))
    # The parameters are given _ON_CHANGE as a placeholder, since their pace is never used.
    signals = []
    for column, pace in zip(
        values.T, [*clock.paces, *[_ON_CHANGE] * values.shape[1]], strict=False
    ):
        rows = np.flatnonzero(np.isfinite(column))
        rows = rows[np.argsort(times[rows], kind="stable")]
        signals.append(Signal(times[rows], column[rows], pace))
    # Averaging comes afterwards, and starts from the leading state's own samples.
    step = min(clock.raw.step, clock.step) if columns.average else clock.step
    lead = signals[clock.lead]
    if to_end and not clock.is_mixed:  # The rows show a gap even where they hold no state.
        lead = Signal(times, times, lead.pace)
    parts = _ticks(lead, step, times.max() if to_end else None)
    if not parts:
        return
    ticks = np.concatenate(parts)
    on_ticks = [
        output_at(signal, ticks, step)
        if np.isfinite(signal.pace.gap)
        else input_at(signal, ticks, step, False)
        for signal in signals[:n]
    ]
    on_ticks += [
        input_at(signal, ticks, step, columns.input_within_row) for signal in signals[n : n + m]
    ]
    on_ticks += [np.interp(ticks, signal.times, signal.values) for signal in signals[n + m :]]
    # For averaging, the stretches stay in one array, so that all the bins have one origin.
    cuts = np.cumsum([len(part) for part in parts[:-1] if not columns.average], dtype=int)
    yield from map(Samples, np.split(ticks, cuts), np.split(np.column_stack(on_ticks), cuts))
