"""From the columns of one log to unbroken, evenly sampled runs."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import Columns, same_step
from dcl_jax.data.recordings import Trajectory
from dcl_jax.io import cells
from dcl_jax.io.rates import filled_between_samples
from dcl_jax.io.table import Table

# Intervals within half a step of the usual one are jitter, unless their spread exceeds this.
_MOST_JITTER = 0.2
_MOST_IRREGULAR = 0.1
# A parameter that seldom keeps its value for this many rows is being swept, if the run is long.
_SHORTEST_HOLD, _SHORTEST_SWEEP = 4, 64


class Runs(NamedTuple):
    runs: list[Trajectory]
    # Of each run's samples: seconds where there is a time column, and otherwise row numbers.
    times: list[Float[np.ndarray, " _"]]
    step: float | None
    # What was lost or split, in words; empty when nothing was.
    note: str


def _measure_step(
    table: Table, name: str, times: np.ndarray, groups: list[np.ndarray], uneven_ok: bool
) -> float:
    intervals = np.concatenate([np.diff(times[rows]) for rows in groups])
    ends = np.concatenate([rows[1:] for rows in groups])[np.isfinite(intervals)]
    intervals = intervals[np.isfinite(intervals)]
    if not len(intervals):
        raise ValueError(f"{table.source} has no two successive rows with a time in {name!r}.")
    usual = np.quantile(intervals, 0.5, method="lower")
    if usual <= 0:
        raise table.error(
            ends[np.argmax(intervals <= 0)],
            name,
            "time does not advance, here and in most rows. Sort the rows from old to new, name "
            "the run column if runs are interleaved, and write times with enough decimals.",
        )
    regular = np.abs(intervals / usual - 1) < 0.5
    step = float(intervals[regular].mean())
    uneven = (
        1 - regular.mean() > _MOST_IRREGULAR + 2 / len(regular)
        or intervals[regular].std() > _MOST_JITTER * step
    )
    if uneven and not uneven_ok:
        worst = np.argmax(np.minimum(np.abs(intervals / usual - 1), 0.5))
        raise table.error(
            ends[worst],
            name,
            f"the sampling is uneven, with {intervals[worst]:.3g} s here and usually {usual:.3g} "
            "s. "
            "Average it to a longer step with --average (Columns(step=..., average=True)).",
        )
    return float(f"{step:.9g}")


def _require_rate(table: Table, columns: Columns, step: float) -> None:
    if columns.step is None or same_step(step, columns.step):
        return
    found = f"{table.source} is sampled every {step:.4g} s, but the time step must be "
    found += f"{columns.step:.4g} s."
    for unit, length in (("milliseconds", 1e-3), ("microseconds", 1e-6), ("days", 86_400)):
        if same_step(step * length, columns.step) and not (columns.average and step < columns.step):
            found += f" If {columns.time!r} is in {unit}, convert it to seconds."
    if step > columns.step:
        raise ValueError(f"{found} Record at that rate, or fit with --average {step:.4g}.")
    if not columns.average:
        raise ValueError(f"{found} Record at that rate, or average it down with --average.")


def _average(
    times: np.ndarray, values: np.ndarray, raw_step: float, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Means over each step that is more than half covered."""
    known = np.isfinite(times)
    if not known.any():
        return times[:0], values[:0]
    # Edges lie between samples, so that jitter cannot move a sample across one.
    origin, sound = times[known][0], known & np.isfinite(values).all(axis=1)
    bins = np.floor((times[sound] - origin + min(raw_step, step) / 2) / step)
    kept, first, counts = np.unique(bins, return_index=True, return_counts=True)
    if not len(kept):
        return times[:0], values[:0]
    means = np.add.reduceat(values[sound], first) / counts[:, None]
    full = counts > 0.5 * step / raw_step
    return origin + step * kept[full], means[full]


def _changes(values: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(values))
    differences = np.zeros(len(values))
    differences[known[1:]] = np.diff(values[known])
    return differences


def _is_swept(column: np.ndarray) -> bool:
    holds = np.diff(np.flatnonzero(_changes(column)))
    return bool(
        len(column) >= _SHORTEST_SWEEP and len(holds) > 8 and np.median(holds) < _SHORTEST_HOLD
    )


def _stretches(
    rows: np.ndarray, times: np.ndarray, params: np.ndarray, lost: Counter
) -> Iterator[np.ndarray]:
    """Rows split where the clock is set back, or where a held parameter takes a new value."""
    resets = np.flatnonzero(_changes(times[rows]) < 0)
    lost["place(s) where time runs backward"] += len(resets)
    for part in np.split(rows, resets):
        moved = [_changes(each) != 0 for each in params[part].T if not _is_swept(each)]
        yield from np.split(part, np.flatnonzero(np.any(moved, axis=0)))


def split_runs(table: Table, columns: Columns, known_params: np.ndarray | None) -> Runs:
    """`columns.params` are read from the table, unless `known_params` gives their values."""
    size, (n, m, p) = len(table.lines), columns.sizes
    if size < 2:
        raise ValueError(f"{table.source} has {size} row(s) of data, and needs at least two.")
    names = [*columns.states, *columns.controls, *(columns.params if known_params is None else ())]
    read = np.column_stack([cells.numbers(table, name) for name in names])
    times = (
        np.arange(size, dtype=float) if columns.time is None else cells.seconds(table, columns.time)
    )
    codes = (
        cells.labels(table, columns.run) if columns.run in table.positions else np.zeros(size, int)
    )
    order = np.argsort(codes, kind="stable")
    groups = [
        rows
        for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        if codes[rows[0]] >= 0
    ]
    blanks = np.isnan(read).sum(0)
    if columns.average and columns.step and columns.time is not None:
        for column, rows in itertools.product(np.flatnonzero(blanks).tolist(), groups):
            read[rows, column] = filled_between_samples(
                times[rows], read[rows, column], columns.step, hold=column >= n
            )
    values = read[:, : n + m]
    params = read[:, n + m :] if known_params is None else np.broadcast_to(known_params, (size, p))
    sound = np.isfinite(read).all(axis=1) & np.isfinite(times) & (codes >= 0)
    if sound.sum() < 2:
        empty = dict(zip(names, np.isnan(read).sum(0).tolist(), strict=True))
        raise ValueError(
            f"{table.source} has no two complete rows. Of {size}, these are missing: {empty}. "
            "Fill them in."
        )
    values = np.where(sound[:, None], values, np.nan)

    raw_step = step = 1.0
    if columns.time is not None:
        raw_step = _measure_step(table, columns.time, times, groups, columns.average)
        _require_rate(table, columns, raw_step)
        step = columns.step if columns.step and columns.average else raw_step
        columns = dataclasses.replace(columns, step=columns.step or step)

    lost = Counter({"row(s) with a missing value": int(size - sound.sum())})
    for name, count in zip(names, (blanks - np.isnan(read).sum(0)).tolist(), strict=True):
        lost[f"cell(s) of {name!r} filled in between its samples"] = count
    stretches = [
        part
        for rows in groups
        for part in _stretches(rows, times, params, lost)
        if sound[part].any()
    ]
    if len(stretches) > max(size / 3, 2) and p:
        raise ValueError(
            f"{table.source}: {', '.join(columns.params)} or the run changes on most rows, so "
            "there are no runs. Give each run one value, in its column or with --param-table, or "
            f"change it slowly over at least {_SHORTEST_SWEEP} rows."
        )
    runs, stamps = [], []
    for rows in stretches:
        at, samples, value = times[rows], values[rows], params[rows[sound[rows].argmax()]]
        if is_swept := bool(np.ptp(params[rows[sound[rows]]], axis=0).any()):
            samples = np.hstack([samples, params[rows]])
        if columns.average:
            at, samples = _average(at, samples, raw_step, step)
        irregular = np.abs(np.diff(at) / step - 1) >= 0.5
        lost["gap(s) or repeat(s) in time"] += int(irregular.sum())
        good = np.isfinite(samples).all(axis=1)
        for piece in np.split(
            np.arange(len(at)), 1 + np.flatnonzero(irregular | ~good[1:] | ~good[:-1])
        ):
            if len(piece) >= 2:
                inputs = samples[piece[1:] if columns.input_within_row else piece[:-1], n : n + m]
                own = samples[piece, n + m :] if is_swept else value if p else None
                runs.append(Trajectory(samples[piece, :n], inputs, own, columns=columns))
                stamps.append(at[piece])
    causes = ", ".join(f"{count} {cause}" for cause, count in lost.items() if count)
    if not runs:
        cure = "Record for longer."
        if slow := [
            name for name, count in zip(names, blanks, strict=True) if 2 * count >= size - 1
        ]:
            cure = (
                f"Most cells of {slow} are blank. For a slow sensor, give --average a step no "
                "shorter than its own (Columns(step=..., average=True))."
            )
        raise ValueError(
            f"{table.source} holds no two successive samples{causes and f' ({causes})'}. {cure}"
        )
    return Runs(
        runs,
        stamps,
        columns.step,
        causes and f"{table.source}: {causes}; it is used as {len(runs)} run(s).",
    )
