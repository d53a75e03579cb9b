"""From the columns of one log to unbroken, evenly sampled runs."""

import dataclasses
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dcl_jax.data.columns import Columns
from dcl_jax.data.groups import group_number
from dcl_jax.data.recordings import Trajectory, of_one_recording
from dcl_jax.io import cells
from dcl_jax.io.rates import Clock, Samples, averaged, choose_clock, is_sparse, resampled
from dcl_jax.io.times import Times, read_times

# A parameter that seldom keeps its value for this many rows is being swept, if the run is long.
_SHORTEST_HOLD, _SHORTEST_SWEEP = 4, 64
_GAPS, _RESETS = "gap(s) or repeat(s) in time", "place(s) where time runs backward"
_NAME_TIME = "If the channels have different rates, name the time column (--time)."
_MISSING, _BREAKS = "row(s) with a missing value", "repeated header(s) or message(s)"
# Up to this many changes are steps between held values, however close.
_FEW_CHANGES = 8
# Shorter runs, on average, mean that a column was named as a parameter by mistake.
_SHORTEST_RUNS = 3
# A share of the step.
_SPAN_SLACK = 1e-3


class Pieces(NamedTuple):
    """A log on its clock, cut wherever it is broken. The columns are states, inputs, parameters.

    Attributes:
        recordings, groups: of each piece. Those of one recording were cut apart by a gap.
        columns: with the step.
        remarks: what was done to the log.
        losses: what was lost or split, and how often.
    """

    pieces: list[Samples]
    recordings: list[int]
    groups: list[str | None]
    columns: Columns
    times: Times
    clock: Clock
    remarks: list[str]
    losses: Counter[str]

    @property
    def gaps(self) -> int:
        return self.losses[_GAPS]

    def said(self) -> list[str]:
        counted = ", ".join(f"{count} {cause}" for cause, count in self.losses.items() if count)
        return list(filter(None, [*self.remarks, counted]))

    def note(self, source: str) -> str:
        """Empty when there is nothing to say."""
        said = "; ".join(self.said())
        return said and f"{source}: {said}; it is used as {len(self.pieces)} run(s)."


class Runs(NamedTuple):
    """`seconds` are of each run's samples, and row numbers if there is no time column."""

    runs: list[Trajectory]
    seconds: list[Float[np.ndarray, " _"]]
    times: Times
    step: float | None
    note: str


def _changes(values: np.ndarray) -> np.ndarray:
    differences = np.zeros(len(values))
    if np.isfinite(values).all():  # The usual case, at a third of the cost.
        np.subtract(values[1:], values[:-1], out=differences[1:])
        return differences
    known = np.flatnonzero(np.isfinite(values))
    differences[known[1:]] = np.diff(values[known])
    return differences


def _is_swept(column: np.ndarray) -> bool:
    holds = np.diff(np.flatnonzero(_changes(column)))
    return bool(
        len(column) >= _SHORTEST_SWEEP
        and len(holds) > _FEW_CHANGES
        and np.median(holds) < _SHORTEST_HOLD
    )


def _by_run(table: pd.DataFrame, columns: Columns) -> list[np.ndarray]:
    """The rows of each label in the run column. One that is given rarely holds until the next."""
    if columns.run is None or columns.run not in table:
        return [np.arange(len(table))]
    codes = cells.labels(table, columns.run)
    if is_sparse(codes >= 0, is_held=True):
        codes = pd.Series(codes).where(codes >= 0).ffill().bfill().to_numpy(int)
    order = np.argsort(codes, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return [rows for rows in runs if codes[rows[0]] >= 0]


def _group_names(
    table: pd.DataFrame, columns: Columns, runs: Sequence[np.ndarray]
) -> np.ndarray | None:
    """Of each row. Within a run, one holds until the next."""
    if columns.group is None or columns.group not in table:
        return None
    text, missing = cells.as_labels(table[columns.group])
    names = text.where(~missing).to_numpy(object)
    for rows in runs:
        if missing[rows].all():
            raise cells.cell_error(
                table, int(rows[0]), columns.group, "this run has no group. Fill it in."
            )
        names[rows] = pd.Series(names[rows]).ffill().bfill()
    return names


def _in_one_group(
    table: pd.DataFrame, column: str, groups: np.ndarray, parts: Sequence[np.ndarray]
) -> Iterator[np.ndarray]:
    codes, names = pd.factorize(groups)
    numbers = np.array([group_number(name) for name in names])[codes]
    for rows in parts:
        for own in np.split(rows, 1 + np.flatnonzero(np.diff(numbers[rows]))):
            if len(own) == 1 < len(rows):
                cure = f"only this row of its run is in the group {groups[own[0]]!r}. Correct it."
                raise cells.cell_error(table, int(own[0]), column, cure)
            yield own


def _resets(times: np.ndarray, mixed: np.ndarray | None) -> list[int]:
    """Channels at mixed rates may be stamped a little out of order, so each is asked alone."""
    if mixed is None:
        return np.flatnonzero(_changes(times) < 0).tolist()
    steps: list[tuple[int, int]] = []
    for column in mixed.T:
        own = np.flatnonzero(np.isfinite(column + times))
        back = np.flatnonzero(np.diff(times[own]) < 0)
        steps += zip(own[back + 1].tolist(), own[back].tolist(), strict=True)
    found = [0]
    for row, previous in sorted(steps):
        found += [row] * (previous >= found[-1])
    return found[1:]


def _fill_rare_params(params: np.ndarray, parts: Sequence[np.ndarray]) -> None:
    """In place: a value that is given rarely holds until the next, unless it is being swept."""
    for column in params.T:
        for rows in parts if is_sparse(np.isfinite(column), is_held=True) else ():
            own = pd.Series(column[rows])
            is_moving = np.count_nonzero(_changes(column[rows])) > max(
                own.count() / 2, _FEW_CHANGES
            )
            column[rows] = (own.interpolate() if is_moving else own.ffill()).bfill()


def _at_one_value(rows: np.ndarray, params: np.ndarray) -> list[np.ndarray]:
    """Split where a held parameter takes a new value."""
    moved = [_changes(each) != 0 for each in params[rows].T if not _is_swept(each)]
    return np.split(rows, np.flatnonzero(np.any(moved, axis=0)))


def _read_values(
    table: pd.DataFrame, columns: Columns, known_params: Mapping[str, float], losses: Counter[str]
) -> Float[np.ndarray, "rows columns"]:
    names = [*columns.states, *columns.controls, *columns.params]
    values = np.empty((len(table), len(names)), order="F")
    for column, name in zip(values.T, names, strict=True):
        if name in known_params:
            column[:] = known_params[name]
        else:
            column[:] = cells.numbers(table, name)
            marked = cells.sentinels(column)
            for value in column[marked][:1]:
                losses[f"overload value(s) such as {value:g} in {name!r}"] = int(marked.sum())
            column[marked] = np.nan
    return values


def _cut(samples: Samples, clock: Clock, columns: Columns, required: slice) -> Iterator[Samples]:
    """At gaps and at missing values. A run's last input drives nothing, and need not be known."""
    (n, m, _), (times, values) = columns.sizes, samples
    good = np.isfinite(values[:, required]).all(axis=1) & np.isfinite(times)
    opens = closes = good
    if clock.paces:
        others = np.isfinite(np.delete(values, np.s_[n : n + m], axis=1)[:, required]).all(axis=1)
        others |= bool(required.start)
        opens, closes = (others, good) if columns.input_within_row else (good, others)
    linked = opens[:-1] & closes[1:] & ~_is_irregular(times, clock)
    edges = np.flatnonzero(np.diff(linked, prepend=False, append=False)).reshape(-1, 2)
    return (Samples(times[first : last + 1], values[first : last + 1]) for first, last in edges)


def _is_irregular(times: np.ndarray, clock: Clock) -> np.ndarray:
    return np.asarray(np.abs(np.diff(times) / clock.step - 1) >= 0.5)


class _Log(NamedTuple):
    """Every row, in numbers. `required` are the columns that a sound row has."""

    samples: Samples
    required: slice
    is_mixed: bool


def _between_resets(
    table: pd.DataFrame, columns: Columns, log: _Log, runs: Sequence[np.ndarray]
) -> list[np.ndarray]:
    times, signals = log.samples.times, log.samples.values[:, : sum(columns.sizes[:2])]
    # Without times, nothing shows how much passed at a line that is not data.
    breaks, parts = [] if columns.time else table.attrs["breaks"], []
    for rows in runs:
        resets = _resets(times[rows], signals[rows] if log.is_mixed else None)
        parts += np.split(rows, np.union1d(resets, np.searchsorted(rows, breaks)).astype(int))
    return [part for part in parts if len(part)]


def _on_clock(
    log: _Log, rows: np.ndarray, columns: Columns, clock: Clock, losses: Counter[str]
) -> Iterator[Samples]:
    """The pieces of some rows that have one run label and one value."""
    own, (n, m, _) = Samples(log.samples.times[rows], log.samples.values[rows]), columns.sizes
    stretches = [own]
    if clock.paces and np.isfinite(own.values[:, n + m :]).any(0).all():
        stretches = list(resampled(own, columns, clock, to_end=bool(log.required.start)))
        losses[_GAPS] += max(len(stretches) - 1, 0)
    used = 0
    for samples in stretches:
        samples = averaged(samples, clock, log.required) if columns.average else samples
        pieces = list(_cut(samples, clock, columns, log.required))
        gaps = int(_is_irregular(samples.times, clock).sum())
        losses[_GAPS] += max(gaps, len(pieces) - 1) if log.is_mixed else gaps
        kept = sum(len(each.times) for each in pieces)
        if log.is_mixed:
            losses["step(s) that some channel does not cover"] += len(samples.times) - kept
        used += kept
        yield from pieces
    losses["run(s) too short to use"] += not used


def within_span(table: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """The rows from `columns.start` to `columns.stop`, in seconds after the log's first time."""
    if columns.start is None and columns.stop is None:
        return table
    elapsed = pd.Series(read_times(table, columns).seconds).ffill().bfill().to_numpy()
    elapsed = (elapsed - elapsed[0]) * (1 if columns.time else columns.step or 1)
    # A time that is written as the span's end belongs to it, however it was rounded.
    slack = _SPAN_SLACK * np.median(np.abs(np.diff(elapsed)))
    start = -np.inf if columns.start is None else columns.start - slack
    stop = np.inf if columns.stop is None else columns.stop + slack
    kept = np.flatnonzero((start <= elapsed) & (elapsed <= stop))
    if len(kept) < 2:
        raise ValueError(
            f"{table.attrs['source']} has {len(kept)} row(s) between --start and --stop. They "
            f"count seconds from a log's first row, and this one lasts {elapsed.max():.6g} s."
        )
    inside = table.iloc[kept].copy()
    for name in {*columns.controls, *columns.params, columns.run, columns.group} & {*table}:
        # A value that is given only now and then may have been set before the span began.
        is_given = table[name].notna().to_numpy()
        earlier = np.flatnonzero(is_given[: kept[0] + 1])
        if len(earlier) and is_sparse(is_given, is_held=True):
            inside.iloc[0, inside.columns.get_loc(name)] = table[name].iloc[earlier[-1]]
    inside.attrs["breaks"] = np.searchsorted(kept, table.attrs["breaks"]).tolist()
    return inside


def into_pieces(
    table: pd.DataFrame, columns: Columns, known_params: Mapping[str, float], is_plan: bool = False
) -> Pieces:
    """Parameters are read from the table, unless they are known. A plan's states may be blank."""
    if len(table) < 2:
        raise ValueError(
            f"{table.attrs['source']} has {len(table)} row(s) of data, and needs at least two."
        )
    table = within_span(table, columns)
    # The span is of these logs alone, so a model does not remember it.
    columns = dataclasses.replace(columns, start=None, stop=None)
    size, (n, m, p), losses = len(table), columns.sizes, Counter[str]()
    values, read = _read_values(table, columns, known_params, losses), read_times(table, columns)
    times, signals, params = read.seconds, values[:, : n + m], values[:, n + m :]
    sparse = [is_sparse(np.isfinite(signals[:, at]), is_held=at >= n) for at in range(n + m)]
    is_mixed, runs = any(sparse) and columns.time is not None, _by_run(table, columns)
    log = _Log(Samples(times, values), slice(n * is_plan, None), is_mixed)
    parts = _between_resets(table, columns, log, runs)
    losses[_RESETS if columns.time else _BREAKS] = len(parts) - len(runs)
    _fill_rare_params(params, parts)

    is_known = np.isfinite(values[:, log.required]) & np.isfinite(times)[:, None]
    sound = np.zeros(size, bool)
    for rows in runs:
        sound[rows] = True
    sound &= np.isfinite(times) if is_mixed else is_known.all(1)
    if sound.sum() < 2 or not is_known.any(0).all():
        raise _too_few(table, columns, values, times, sparse)
    losses[_MISSING] = 0 if is_mixed else int(size - sound.sum())

    clock = choose_clock(table, columns, times, signals, runs, is_mixed)
    if columns.time is not None:
        columns = dataclasses.replace(columns, step=columns.step or clock.step)
    if (groups := _group_names(table, columns, runs)) is not None:
        parts = list(_in_one_group(table, str(columns.group), groups, parts))
    parts = [own for rows in parts for own in _at_one_value(rows, params) if sound[own].any()]
    if len(parts) > max(size / _SHORTEST_RUNS, 2) and p:
        raise ValueError(
            f"{table.attrs['source']}: {', '.join(columns.params)} or the run changes on most "
            "rows, so there are no runs. Give each run one value, in its column or with "
            f"--param-table, or change it slowly over at least {_SHORTEST_SWEEP} rows."
        )
    cut = [
        (each, int(rows[0]))
        for rows in parts
        for each in _on_clock(log, rows, columns, clock, losses)
    ]
    pieces, firsts = [each for each, _ in cut], [first for _, first in cut]
    names = [None if groups is None else groups[first] for first in firsts]
    remarks = [*table.attrs["remarks"], read.remark, clock.remark]
    found = Pieces(pieces, firsts, names, columns, read, clock, remarks, losses)
    if not pieces:
        said = "; ".join(found.said())
        raise ValueError(
            f"{table.attrs['source']} holds no two successive samples{said and f' ({said})'}. "
            + (_NAME_TIME if any(sparse) and not is_mixed else "Record for longer.")
        )
    return found


def _too_few(
    table: pd.DataFrame, columns: Columns, values: np.ndarray, times: np.ndarray, sparse: list[bool]
) -> ValueError:
    names = [*columns.states, *columns.controls, *columns.params, columns.time, columns.run]
    blanks = [*np.isnan(values).sum(0).tolist(), int(np.isnan(times).sum())]
    if columns.run in table:
        blanks.append(int(np.sum(cells.labels(table, str(columns.run)) < 0)))
    empty = {name: count for name, count in zip(names, blanks, strict=False) if count}
    return ValueError(
        f"{table.attrs['source']} has no two complete rows. Of {len(times)}, these are missing: "
        f"{empty}. " + (_NAME_TIME if any(sparse) and columns.time is None else "Fill them in.")
    )


def split_runs(
    table: pd.DataFrame, columns: Columns, known_params: Mapping[str, float], group: Any = None
) -> Runs:
    """`group` is that of the whole log, if it is known from elsewhere."""
    found, (n, m, p) = into_pieces(table, columns, known_params), columns.sizes
    by_recording: dict[int, list[Trajectory]] = {}
    for (_, samples), recording, named in zip(
        found.pieces, found.recordings, found.groups, strict=True
    ):
        inputs = (samples[1:] if columns.input_within_row else samples[:-1])[:, n : n + m]
        params = samples[:, n + m :]
        own = params if np.ptp(params, axis=0).any() else params[0] if p else None
        run = Trajectory(
            samples[:, :n],
            inputs,
            own,
            columns=found.columns,
            group=named if group is None else group,
        )
        by_recording.setdefault(recording, []).append(run)
    runs = [run for pieces in by_recording.values() for run in of_one_recording(pieces)]
    seconds = [piece.times for piece in found.pieces]
    return Runs(runs, seconds, found.times, found.columns.step, found.note(table.attrs["source"]))
