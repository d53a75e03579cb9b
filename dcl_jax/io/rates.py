"""The clock of a log, and the rule that brings every channel to it. See docs/reference/logs.md."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dcl_jax.data.columns import Columns, same_step
from dcl_jax.data.resample import (
    EVEN_GAP,
    MOST_IRREGULAR,
    Pace,
    Signal,
    input_at,
    output_at,
    pace_of,
)
from dcl_jax.data.wraps import quaternion_starts, unflip
from dcl_jax.io import cells

# A log is interpolated up to the model's rate if its step is at most this many times the model's.
_SLOWEST = 1.51
# Logged only when it changes: held for as long as it takes.
_ON_CHANGE = Pace(np.inf, np.inf, False)
# Such an input is in under this share of the rows, and repeats a value in under this share.
_RARE, _REPEATS = 0.25, 0.1
# A log of changes is given at most this many ticks for each of its rows.
_MOST_TICKS = 100
# A step that is this many times too long is more likely in another unit.
_OTHER_UNIT = 100
# A last tick may lie this share of a step beyond the last sample, whose time was rounded.
_ROUNDED = 1e-3


class Samples(NamedTuple):
    """Rows on the clock, with NaN where a value is not known."""

    times: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows columns"]


class Clock(NamedTuple):
    """
    Attributes:
        step: of the result.
        raw: the pace of the rows, or of the leading state. Averaging starts from it.
        lead, paces: the state that sets the ticks, and the pace of each state and input. There
            are no paces if the rows are taken as they are.
        remark: what is done, in words.
        is_mixed: the channels have rates of their own.
    """

    step: float
    raw: Pace
    lead: int = 0
    paces: Sequence[Pace] = ()
    remark: str = ""
    is_mixed: bool = False


def is_sparse(is_known: Bool[np.ndarray, " rows"], is_held: bool) -> bool:
    """Blanks recur too often to be lost samples. A held value may also be given only once."""
    if is_known.all() or not is_known.any():
        return False
    holes = np.count_nonzero(is_known[:-1] & ~is_known[1:])
    samples = np.count_nonzero(is_known)
    return bool(holes > MOST_IRREGULAR * samples + 2 or (is_held and holes >= samples))


def _intervals(times: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
    intervals = np.concatenate([np.diff(times[rows]) for rows in parts])
    return intervals[np.isfinite(intervals)]


def _required_pace(
    table: pd.DataFrame, name: str, times: np.ndarray, parts: Sequence[np.ndarray]
) -> Pace:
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
    # Digits that the times do not hold would tell equal steps apart.
    slack = 2 * np.spacing(np.nanmax(np.abs(times))) / len(intervals)
    rounded = (float(f"{pace.step:.{digits}g}") for digits in range(1, 10))
    step = next(
        (each for each in rounded if abs(each - pace.step) <= slack), float(f"{pace.step:.9g}")
    )
    return pace._replace(step=step)


def _input_pace(times: np.ndarray, values: np.ndarray, parts: Sequence[np.ndarray]) -> Pace:
    pace, own = pace_of(_intervals(times, parts)), values[np.concatenate(parts)]
    if pace is None or len(own) <= 2:
        return _ON_CHANGE
    # An unevenly sampled sensor mostly moves in small steps, or not at all.
    jumps = (
        np.quantile(np.abs(np.diff(own)), _REPEATS) > 0
        and np.median(np.abs(np.diff(own))) > own.std() / 2
    )
    is_rare = len(own) < _RARE * len(times)
    return pace._replace(gap=np.inf) if jumps and is_rare and not pace.is_even else pace


def _state_pace(pace: Pace, times: np.ndarray, values: np.ndarray) -> Pace:
    """A state that takes a few values may be logged only at each change, as by a logic analyser.

    Its rows are then uneven, and it is a switch or never repeats a value. It holds between its
    rows, and its step is that of its shortest spells.
    """
    if pace.is_even:
        return pace
    values, intervals = values[np.isfinite(values)], np.diff(times[np.isfinite(values)])
    levels, never_repeats = len(np.unique(values)), np.diff(values[:-1]).all()
    if not (levels == 2 or (never_repeats and 2 * levels <= len(values))):
        return pace
    shortest = np.quantile(intervals[intervals > 0], _REPEATS, method="lower")
    return Pace(float(f"{max(shortest, pace.step / _MOST_TICKS):.6g}"), np.inf, False)


def _step_for(table: pd.DataFrame, columns: Columns, own: float, fastest: float) -> float:
    if columns.step is None:
        return own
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
    """`parts` are the rows of each run. `is_mixed` says that the channels' rates differ."""
    if columns.time is None:
        return Clock(1.0, Pace(1.0, EVEN_GAP, True))
    n, names = len(columns.states), [*columns.states, *columns.controls]
    if not is_mixed:
        pace = _required_pace(table, columns.time, times, parts)
        paces = [_state_pace(pace, times, column) for column in values.T[:n]]
        if all(np.isinf(each.gap) for each in paces):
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
        lead = int(np.argmin([each.gap for each in paces]))
        return Clock(step, pace, lead, paces + [pace] * (len(names) - n), remark)

    is_known = np.isfinite(values) & np.isfinite(times)[:, None]
    sampled = [[rows[own[rows]] for rows in parts] for own in is_known.T]
    paces = [
        _state_pace(_required_pace(table, columns.time, times, rows), times, column)
        for rows, column in zip(sampled[:n], values.T, strict=False)
    ]
    paces += [_input_pace(times, values[:, at], sampled[at]) for at in range(n, len(names))]
    steps = np.array([pace.step for pace in paces])
    # A state that is held sets the clock only where all are.
    leaders = [at for at in range(n) if np.isfinite(paces[at].gap)] or list(range(n))
    step = _step_for(table, columns, float(steps[leaders].max()), float(steps.min()))
    lead = min(
        leaders, key=lambda at: steps[at] if columns.average else abs(np.log(steps[at] / step))
    )
    rates = ", ".join(f"{name!r} {_describe(p)}" for name, p in zip(names, paces, strict=True))
    remark = f"{rates}; all brought to one clock of {step:.4g} s"
    return Clock(step, paces[lead], lead, paces, remark, is_mixed=True)


def averaged(samples: Samples, clock: Clock, required: slice) -> Samples:
    """Means over each step that is more than half covered by rows with the `required` values."""
    (times, values), step, raw_step = samples, clock.step, clock.raw.step
    known = np.isfinite(times)
    sound = known & np.isfinite(values[:, required]).all(axis=1)
    if not sound.any():
        return Samples(times[:0], values[:0])
    # Edges lie between samples, so that jitter cannot move a sample across one.
    origin = times[known][0]
    bins = np.floor((times[sound] - origin + min(raw_step, step) / 2) / step)
    kept, first, counts = np.unique(bins, return_index=True, return_counts=True)
    given = np.add.reduceat(np.isfinite(values[sound]), first, dtype=int)
    means = np.add.reduceat(np.nan_to_num(values[sound]), first) / np.where(given, given, np.nan)
    # The mean of a held parameter may be rounded, and pass for another value.
    is_held = np.ptp(values[sound], axis=0) == 0
    means[:, is_held] = values[sound][0, is_held]
    full = counts > 0.5 * step / raw_step
    return Samples(origin + step * kept[full], means[full])


def _ticks(lead: Signal, step: float, end: float | None) -> list[np.ndarray]:
    """For each stretch of the leading state, of which the last goes on to any `end`."""
    stretches = [lead.times[first : last + 1] for first, last in lead.stretches(step).tolist()]
    if end is None and lead.pace.is_even and same_step(lead.pace.step, step):
        return stretches
    spans = [(each[0], each[-1]) for each in stretches]
    if end is not None and spans:
        spans[-1] = spans[-1][0], end
    return [
        first + step * np.arange(int((last - first) / step + 1 + _ROUNDED)) for first, last in spans
    ]


def resampled(samples: Samples, columns: Columns, clock: Clock, to_end: bool) -> Iterator[Samples]:
    """The stretches of one run. Columns after the states and inputs are parameters.

    With `to_end`, the ticks go on where the states have stopped.
    """
    (n, m, _), (times, values) = columns.sizes, samples
    times, values = times[np.isfinite(times)], values[np.isfinite(times)]
    if (whole := np.isfinite(values[:, :n]).all(1)).any():
        states = values[whole, :n]
        values[whole, :n] = unflip(states, quaternion_starts(states))
    signals = []
    for column, pace in zip(
        values.T, [*clock.paces, *[_ON_CHANGE] * values.shape[1]], strict=False
    ):
        own = np.flatnonzero(np.isfinite(column))
        own = own[np.argsort(times[own], kind="stable")]
        signals.append(Signal(times[own], column[own], pace))
    # Averaging comes afterwards, and starts from the leading state's own samples.
    step = min(clock.raw.step, clock.step) if columns.average else clock.step
    lead = signals[clock.lead]
    if to_end and not clock.is_mixed:  # The rows show a gap even where they hold no state.
        lead = Signal(times, times, lead.pace)
    parts = _ticks(lead, step, times.max() if to_end else None)
    if not parts:
        return
    ticks = np.concatenate(parts)
    found = [
        output_at(each, ticks, step)
        if np.isfinite(each.pace.gap)
        else input_at(each, ticks, step, False)
        for each in signals[:n]
    ]
    found += [input_at(each, ticks, step, columns.input_within_row) for each in signals[n : n + m]]
    found += [np.interp(ticks, each.times, each.values) for each in signals[n + m :]]
    cuts = np.cumsum([len(each) for each in parts[:-1] if not columns.average], dtype=int)
    yield from map(Samples, np.split(ticks, cuts), np.split(np.column_stack(found), cuts))
