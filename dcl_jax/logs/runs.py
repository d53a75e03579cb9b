"""Segmentation of one log's table into unbroken, evenly sampled runs.

The models predict each sample from the ones before it, so a run must not reach across a break. The
rows are first split by the run column, where time runs backward, where the group changes, and where
a held parameter takes a new value. (A parameter that changes all the time is called swept, and
splits nothing.) Each part is then brought to one clock by `dcl_jax.logs.rates`, and cut at its gaps
and missing values. The losses are counted for a note.

`split_runs` returns the resulting pieces as trajectories, for `read_logs`. The commands `info` and
`predict` take them from `into_pieces`. A plan is the log that `predict` reads, which has inputs
throughout but may have states only at its start.

A table is a DataFrame of the requested columns, as `dcl_jax.logs.picking` describes it. A part,
like `rows`, is an array of row positions in it. Throughout, n, m and p are the numbers of states,
inputs and parameters.
"""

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
from dcl_jax.logs import cells
from dcl_jax.logs.rates import Clock, Samples, averaged, choose_clock, is_sparse, resampled
from dcl_jax.logs.times import Times, read_times

# A parameter is being swept if it keeps its value for a median of fewer than _SHORTEST_HOLD rows,
# in a run of at least _SHORTEST_SWEEP rows.
_SHORTEST_HOLD, _SHORTEST_SWEEP = 4, 64
_GAPS, _RESETS = "gap(s) or repeat(s) in time", "place(s) where time runs backward"
_NAME_TIME = "If the channels have different rates, name the time column (--time)."
_MISSING, _BREAKS = "row(s) with a missing value", "repeated header(s) or message(s)"
# Up to this many changes of a parameter are steps between held values, however close they are.
_FEW_CHANGES = 8
# If runs have fewer rows than this on average, a column was probably named as a parameter by
# mistake.
_SHORTEST_RUNS = 3
# A row may lie this share of a step outside the span from start to stop, and still belong to it.
_SPAN_SLACK = 1e-3


class Pieces(NamedTuple):
    """A log on its clock, cut wherever it is broken.

    Attributes:
        pieces: the unbroken stretches, whose columns are the states, inputs and parameters.
        recordings: a number for each piece, which is shared by pieces that a gap cut apart.
        groups: the group of each piece.
        columns: the columns, with the step filled in if there is a time column.
        times: the time of each row, before any resampling.
        clock: the clock that the pieces are on.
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
        """Return the remarks, followed by one that counts the losses."""
        counted = ", ".join(f"{count} {cause}" for cause, count in self.losses.items() if count)
        return list(filter(None, [*self.remarks, counted]))

    def note(self, source: str) -> str:
        """Return the warning for the user, which is empty when there is nothing to say."""
        said = "; ".join(self.said())
        return said and f"{source}: {said}; it is used as {len(self.pieces)} run(s)."


class LogRuns(NamedTuple):
    """The runs of one table.

    Attributes:
        seconds: the times of each run's samples, or their row numbers if there is no time column.
        times: the time of each row, before any resampling.
        step: the step in seconds, if it is known.
        note: the warning for the user, which may be empty.
    """

    runs: list[Trajectory]
    seconds: list[Float[np.ndarray, " _"]]
    times: Times
    step: float | None
    note: str


def _changes(values: np.ndarray) -> np.ndarray:
    """Return each value's difference from the last known one, or 0 where either is lacking."""
    differences = np.zeros(len(values))
    if np.isfinite(values).all():  # This usual case takes a third of the time.
        np.subtract(values[1:], values[:-1], out=differences[1:])
        return differences
    known = np.flatnonzero(np.isfinite(values))
    differences[known[1:]] = np.diff(values[known])
    return differences


def _is_swept(column: np.ndarray) -> bool:
    """Return whether a parameter changes all the time, and not in steps between held values."""
    holds = np.diff(np.flatnonzero(_changes(column)))
    return bool(
        len(column) >= _SHORTEST_SWEEP
        and len(holds) > _FEW_CHANGES
        and np.median(holds) < _SHORTEST_HOLD
    )


def _by_run(table: pd.DataFrame, columns: Columns) -> list[np.ndarray]:
    """Return the rows of each name in the run column, or all rows if there is no such column.

    If names are given only now and then, each holds until the next. Otherwise the rows without a
    name are left out.
    """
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
    """Return each row's group, or None if the table has no group column.

    Within a run, a group's name holds until the next one is given.
    """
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
    """Split each part where its group changes. A lone row in another group is an error."""
    codes, names = pd.factorize(groups)
    # `group_number` gives the same number to spellings of one name, such as "A" and "a".
    numbers = np.array([group_number(name) for name in names])[codes]
    for rows in parts:
        for stretch in np.split(rows, 1 + np.flatnonzero(np.diff(numbers[rows]))):
            if len(stretch) == 1 < len(rows):
                cure = (
                    f"only this row of its run is in the group {groups[stretch[0]]!r}. Correct it."
                )
                raise cells.cell_error(table, int(stretch[0]), column, cure)
            yield stretch


def _resets(times: np.ndarray, mixed: np.ndarray | None) -> list[int]:
    """Return the rows at which time runs backward.

    `mixed` holds the signals if their rates differ. Such channels may be stamped a little out of
    order, so each is checked alone, and a reset that several of them show counts once.
    """
    if mixed is None:
        return np.flatnonzero(_changes(times) < 0).tolist()
    steps: list[tuple[int, int]] = []
    for column in mixed.T:
        rows = np.flatnonzero(np.isfinite(column + times))
        back = np.flatnonzero(np.diff(times[rows]) < 0)
        steps += zip(rows[back + 1].tolist(), rows[back].tolist(), strict=True)
    resets = [0]
    for row, previous in sorted(steps):
        resets += [row] * (previous >= resets[-1])
    return resets[1:]


def _fill_rare_params(params: np.ndarray, parts: Sequence[np.ndarray]) -> None:
    """Fill in place the blanks of each parameter that is given only now and then.

    A value holds until the next, and the first one also fills the rows before it. A parameter that
    changes at over half of its samples, and more than `_FEW_CHANGES` times, is taken for a sweep
    and interpolated linearly.
    """
    for column in params.T:
        for rows in parts if is_sparse(np.isfinite(column), is_held=True) else ():
            given = pd.Series(column[rows])
            is_moving = np.count_nonzero(_changes(column[rows])) > max(
                given.count() / 2, _FEW_CHANGES
            )
            column[rows] = (given.interpolate() if is_moving else given.ffill()).bfill()


def _at_one_value(rows: np.ndarray, params: np.ndarray) -> list[np.ndarray]:
    """Split the rows where a held parameter takes a new value. A swept one splits nothing."""
    moved = [_changes(column) != 0 for column in params[rows].T if not _is_swept(column)]
    return np.split(rows, np.flatnonzero(np.any(moved, axis=0)))


def _read_values(
    table: pd.DataFrame, columns: Columns, known_params: Mapping[str, float], losses: Counter[str]
) -> Float[np.ndarray, "rows columns"]:
    """Return the states, inputs and parameters.

    Marks for an overload or a lost sample, such as 9.9E37 or -9999, become NaN and count in
    `losses`.
    """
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
    """Return the stretches of two or more samples between gaps and missing values.

    In a resampled log, the input at one end of a stretch drives nothing, and need not be known.
    That is the last input, or the first with `input_within_row`, where a row holds the input that
    led to its state. `required` selects the columns that a complete row has.
    """
    (n, m, _), (times, values) = columns.sizes, samples
    good = np.isfinite(values[:, required]).all(axis=1) & np.isfinite(times)
    opens = closes = good
    if clock.paces:  # The log was resampled.
        good_without_inputs = np.isfinite(
            np.delete(values, np.s_[n : n + m], axis=1)[:, required]
        ).all(axis=1)
        good_without_inputs |= bool(required.start)  # A plan requires no states.
        opens, closes = (
            (good_without_inputs, good) if columns.input_within_row else (good, good_without_inputs)
        )
    # Two successive samples are linked if each has the values that the step between them needs, and
    # no gap parts them. Each chain of links is a stretch.
    linked = opens[:-1] & closes[1:] & ~_is_irregular(times, clock)
    edges = np.flatnonzero(np.diff(linked, prepend=False, append=False)).reshape(-1, 2)
    return (Samples(times[first : last + 1], values[first : last + 1]) for first, last in edges)


def _is_irregular(times: np.ndarray, clock: Clock) -> np.ndarray:
    """Return, for each interval, whether it is off the clock's step by half a step or more."""
    return np.asarray(np.abs(np.diff(times) / clock.step - 1) >= 0.5)


class _Log(NamedTuple):
    """Every row of a log, as numbers.

    Attributes:
        required: the columns that a complete row has. For a plan, they leave out the states.
        is_mixed: whether the channels have rates of their own.
    """

    samples: Samples
    required: slice
    is_mixed: bool


def _between_resets(
    table: pd.DataFrame, columns: Columns, log: _Log, runs: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Split each run where time runs backward or, without times, where a line was skipped."""
    times, signals = log.samples.times, log.samples.values[:, : sum(columns.sizes[:2])]
    # Without times, nothing shows how much time passed at a line that is not data.
    breaks, parts = [] if columns.time else table.attrs["breaks"], []
    for rows in runs:
        resets = _resets(times[rows], signals[rows] if log.is_mixed else None)
        parts += np.split(rows, np.union1d(resets, np.searchsorted(rows, breaks)).astype(int))
    return [part for part in parts if len(part)]


def _on_clock(
    log: _Log, rows: np.ndarray, columns: Columns, clock: Clock, losses: Counter[str]
) -> Iterator[Samples]:
    """Yield the unbroken pieces of some rows on the clock, and count what is lost in `losses`.

    The rows have one name in the run column, and one value of each held parameter.
    """
    logged, (n, m, _) = Samples(log.samples.times[rows], log.samples.values[rows]), columns.sizes
    stretches = [logged]
    # `clock.paces` is empty if the log needs no resampling. A parameter that has no value in these
    # rows cannot be interpolated.
    if clock.paces and np.isfinite(logged.values[:, n + m :]).any(0).all():
        stretches = list(resampled(logged, columns, clock, to_end=bool(log.required.start)))
        losses[_GAPS] += max(len(stretches) - 1, 0)
    used = 0
    for samples in stretches:
        samples = averaged(samples, clock, log.required) if columns.average else samples
        pieces = list(_cut(samples, clock, columns, log.required))
        gaps = int(_is_irregular(samples.times, clock).sum())
        losses[_GAPS] += max(gaps, len(pieces) - 1) if log.is_mixed else gaps
        kept = sum(len(piece.times) for piece in pieces)
        if log.is_mixed:
            losses["step(s) that some channel does not cover"] += len(samples.times) - kept
        used += kept
        yield from pieces
    losses["run(s) too short to use"] += not used


def within_span(table: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Return the rows from `columns.start` to `columns.stop`, in seconds after the first time."""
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
    # The span begins once in each run whose time starts anew.
    entries = np.flatnonzero(np.diff(kept, prepend=-2) > 1)
    for name in {*columns.controls, *columns.params, columns.run, columns.group} & {*table}:
        # A value that is given only now and then may have been set before the span began.
        if is_sparse(table[name].notna().to_numpy(), is_held=True):
            held = table[name].ffill().to_numpy()[kept[entries]]
            inside.iloc[entries, inside.columns.get_loc(name)] = held
    inside.attrs["breaks"] = np.searchsorted(kept, table.attrs["breaks"]).tolist()
    return inside


def into_pieces(
    table: pd.DataFrame, columns: Columns, known_params: Mapping[str, float], is_plan: bool = False
) -> Pieces:
    """Bring a table to one clock, and cut it wherever it is broken.

    The parameters are read from the table, unless they are in `known_params`. With `is_plan`, the
    states may be blank.
    """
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
    # A row is sound if it belongs to a run and is complete. If the rates differ, blanks are
    # expected, so a time is enough.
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
    parts = [
        stretch for rows in parts for stretch in _at_one_value(rows, params) if sound[stretch].any()
    ]
    if len(parts) > max(size / _SHORTEST_RUNS, 2) and p:
        raise ValueError(
            f"{table.attrs['source']}: {', '.join(columns.params)} or the run changes on most "
            "rows, so there are no runs. Give each run one value, in its column or with "
            f"--param-table, or change it slowly over at least {_SHORTEST_SWEEP} rows."
        )
    # The pieces of one part are one recording, which is numbered by the part's first row.
    cut = [
        (piece, int(rows[0]))
        for rows in parts
        for piece in _on_clock(log, rows, columns, clock, losses)
    ]
    pieces, firsts = [piece for piece, _ in cut], [first for _, first in cut]
    names = [None if groups is None else groups[first] for first in firsts]
    remarks = [*table.attrs["remarks"], read.remark, clock.remark]
    result = Pieces(pieces, firsts, names, columns, read, clock, remarks, losses)
    if not pieces:
        said = "; ".join(result.said())
        raise ValueError(
            f"{table.attrs['source']} holds no two successive samples{said and f' ({said})'}. "
            + (_NAME_TIME if any(sparse) and not is_mixed else "Record for longer.")
        )
    return result


def _too_few(
    table: pd.DataFrame, columns: Columns, values: np.ndarray, times: np.ndarray, sparse: list[bool]
) -> ValueError:
    """Return the error for a log without two complete rows, which counts each column's blanks."""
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
) -> LogRuns:
    """Return a table's runs as trajectories.

    `known_params` and `group` hold for the whole log, and come from its name or a parameter table.
    The pieces of one recording are marked as such, so that cross-validation keeps them together.
    """
    cut, (n, m, p) = into_pieces(table, columns, known_params), columns.sizes
    by_recording: dict[int, list[Trajectory]] = {}
    for (_, samples), recording, named in zip(cut.pieces, cut.recordings, cut.groups, strict=True):
        inputs = (samples[1:] if columns.input_within_row else samples[:-1])[:, n : n + m]
        params = samples[:, n + m :]
        # If a parameter is swept, the run has a θ for each sample. Otherwise it has one θ, or none.
        run_params = params if np.ptp(params, axis=0).any() else params[0] if p else None
        run = Trajectory(
            samples[:, :n],
            inputs,
            run_params,
            columns=cut.columns,
            group=named if group is None else group,
        )
        by_recording.setdefault(recording, []).append(run)
    runs = [run for pieces in by_recording.values() for run in of_one_recording(pieces)]
    seconds = [piece.times for piece in cut.pieces]
    return LogRuns(runs, seconds, cut.times, cut.columns.step, cut.note(table.attrs["source"]))
