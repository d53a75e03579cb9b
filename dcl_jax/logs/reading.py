"""This module reads users' logs into trajectories, through `read_logs` and `LogFiles`.

It also serves the command line. A log is a path or a DataFrame. `formats.read_tables` turns it into
tables of the requested columns, one for each sheet or other part that has them, and `split_runs`
cuts each table into unbroken, evenly sampled runs. A `Spelling` holds the user's decimal mark,
sheet and encoding. A note is the text of a warning about one log.
"""

import dataclasses
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from dcl_jax.data.columns import Columns
from dcl_jax.data.provenance import LogFile, hash_of_file, short_names
from dcl_jax.data.recordings import Trajectory, with_fields
from dcl_jax.data.stream import Source
from dcl_jax.logs import cells
from dcl_jax.logs.blank_channels import split_query
from dcl_jax.logs.folders import list_logs
from dcl_jax.logs.formats import column_names, read_tables
from dcl_jax.logs.labels import known_labels
from dcl_jax.logs.layouts import without_runs
from dcl_jax.logs.names import Request, Spelling, find_columns, fits_pattern, is_pattern, tidy
from dcl_jax.logs.runs import LogRuns, split_runs, within_span
from dcl_jax.logs.times import read_times

# A note that holds for several logs names at most this many after the first.
_MOST_NAMED = 5


def only_table(log: Any, request: Request) -> pd.DataFrame:
    """Return a log's table, and refuse a log in which several parts have the columns."""
    first, *further = read_tables(log, request)
    if further:
        raise ValueError(
            f"Both {first.attrs['source']} and {further[0].attrs['source']} have the columns, and "
            "this needs one recording. Save it by itself, or pick a sheet with --sheet."
        )
    return first


def _request(
    columns: Columns, known: Collection[str | None], spelling: Spelling, query: bool
) -> Request:
    """Return the request for all columns but those whose values are `known` from elsewhere."""
    wanted = [name for name in columns.names if name not in known]
    labels = [name for name in dict.fromkeys([columns.run, columns.group]) if name in wanted]
    # A query is often a single run, so it may lack the columns that name runs and groups.
    needed = [name for name in wanted if not (query and name in labels)]
    return Request(needed, labels, columns.time, spelling)


def without_labels(columns: Columns) -> Columns:
    """Return the columns of a query, which has neither parameters nor a group."""
    return dataclasses.replace(columns, params=(), group=None)


def _expanded(columns: Columns, log: Any, spelling: Spelling) -> Columns:
    """Return the columns with each pattern replaced by the log's names that fit it.

    A pattern is a name with wildcards, such as `acc_*`. One that fits a single column stays, since
    that column may have another name in each log.
    """
    if not any(map(is_pattern, [*columns.states, *columns.controls])):
        return columns
    # A pattern is tried on whole names such as `imu.x`, and then on their last parts.
    paths = list(dict.fromkeys(map(tidy, without_runs(column_names(log, spelling)))))
    ends = list(dict.fromkeys(name.rpartition(".")[2] for name in paths))

    def spelled_out(name: str) -> list[str]:
        if not is_pattern(name) or tidy(name) in paths:
            return [name]
        fitting = [path for path in paths if path and fits_pattern(path, tidy(name))]
        fitting = fitting or [end for end in ends if end and fits_pattern(end, tidy(name))]
        taken = find_columns(fitting, [named for named in columns.names if not is_pattern(named)])
        left = [column for at, column in enumerate(fitting) if [at] not in taken.values()]
        return left if len(fitting) > 1 and left else [name]

    states, controls = (
        [column for name in names for column in spelled_out(name)]
        for names in (columns.states, columns.controls)
    )
    return dataclasses.replace(columns, states=states, controls=controls)


def read_query(log: Any, columns: Columns, spelling: Spelling) -> LogRuns:
    """Return the runs of one recording with their times, and warn of what was done to it."""
    columns = without_labels(columns)
    query = split_query(only_table(log, _request(columns, {}, spelling, True)), columns, {})
    if query.note:
        warnings.warn(query.note, stacklevel=2)
    return query


def merged_notes(notes: Sequence[tuple[str, str]]) -> list[str]:
    """Return the warnings for pairs of a log's name and a note.

    Notes that differ only in their numbers are told once.
    """
    alike: dict[str, list[tuple[str, str]]] = {}
    for source, text in notes:
        alike.setdefault(re.sub(r"(?<![\w'])\d[\d.]*(?:e[-+]\d+)?", "", text), []).append(
            (source, text)
        )
    merged = []
    for (source, text), *similar in alike.values():
        names = ", ".join(name for name, _ in similar[:_MOST_NAMED])
        names += ", ..." * (len(similar) > _MOST_NAMED)
        likeness = "The same" if all(wording == text for _, wording in similar) else "Much the same"
        more = f" {likeness} holds for {len(similar)} more: {names}." if similar else ""
        merged.append(f"{source}: {text}{more}")
    return merged


def read_truth(
    log: Any, columns: Columns, spelling: Spelling
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the times of a log's rows, and the values of the parameters it has columns for.

    `dcl-jax track` plots these true values beside its estimates.
    """
    matches = find_columns(
        header := column_names(log, spelling),
        columns.params,
        dict(enumerate(path.rpartition(".")[2] for path in header)),
    )
    if not (names := [name for name in columns.params if len(matches[name]) == 1]):
        return np.zeros(0), {}
    wanted = [columns.states[0], *names, *filter(None, [columns.time])]
    table = within_span(only_table(log, Request(wanted, (), columns.time, spelling)), columns)
    truths = {name: cells.numbers(table, name) for name in names}
    truths = {name: np.where(cells.sentinels(row), np.nan, row) for name, row in truths.items()}
    return read_times(table, columns).seconds, truths


class LogFiles(Source):
    """Logs that `fit` reads one at a time, so that they need not fit in memory together.

    With several processes, give all of them the same list. Each reads only its own share. The
    arguments are those of `read_logs`.
    """

    def __init__(
        self,
        sources: Any,
        columns: Columns,
        *,
        param_table: Any = None,
        param_pattern: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
    ) -> None:
        if sheet is not None and not isinstance(sheet, str):
            raise ValueError(f"sheet must be a sheet's name, but got {sheet!r}.")
        self._logs = list_logs(sources, columns.states, param_table, encoding)
        self._spelling = Spelling(decimal, sheet, encoding)
        # `_asked` is what is read. `columns` is what a model remembers, so it omits the span of
        # time.
        self._asked = _expanded(columns, self._logs[0], self._spelling)
        self.columns = dataclasses.replace(self._asked, start=None, stop=None)
        self._labels = known_labels(self._logs, columns, param_table, param_pattern, self._spelling)
        # By column, these hold the first unit seen with its log, and the words seen for a switch.
        self._units: dict[str, tuple[str, str]] = {}
        self._levels: dict[str, set[str]] = {}
        # These are the indices of the logs whose notes have been issued.
        self._reported: set[int] = set()
        self._hashes: dict[int, str] = {}

    def _read_one(self, index: int, query: bool, notes: list[tuple[str, str]]) -> list[Trajectory]:
        """Return the runs of one log, and append its notes to `notes` as (name, text) pairs."""
        log, (known, group), runs = self._logs[index], self._labels[index], list[Any]()
        columns = self._asked
        given = [*known, None if group is None else columns.group]
        tables = read_tables(log, _request(columns, given, self._spelling, query))
        if len(tables) > 1:
            parts = ", ".join(part.attrs["source"].removeprefix(f"{log}, ") for part in tables[:8])
            name = "The DataFrame" if isinstance(log, pd.DataFrame) else str(log)
            notes.append(
                (name, f"{len(tables)} parts have the columns, and all are read: {parts}.")
            )
        for table in tables:
            split = (
                split_query(table, columns, known)
                if query
                else split_runs(table, columns, known, group)
            )
            # The first log sets the time step that the rest are brought to.
            columns = dataclasses.replace(columns, step=split.step)
            source, texts = table.attrs["source"], [split.note, *self._other_units(table)]
            notes += [(source, text.removeprefix(f"{source}: ")) for text in texts if text]
            # Each run remembers the file that it came from.
            marks = {} if isinstance(log, pd.DataFrame) else {"_log": self._log_file(index, source)}
            runs += [with_fields(run, **marks) for run in split.runs]
            self._check_levels(table)
        self._asked = dataclasses.replace(self._asked, step=columns.step)
        self.columns = dataclasses.replace(self._asked, start=None, stop=None)
        return runs

    def _log_file(self, index: int, source: str) -> LogFile:
        """Return the record of where a run came from: its file, hash, part and read settings."""
        log, settings = self._logs[index], {"start": self._asked.start, "stop": self._asked.stop}
        if index not in self._hashes:
            self._hashes[index] = hash_of_file(log)
        return LogFile(
            str(log),
            self._hashes[index],
            source.removeprefix(str(log)),
            settings | self._spelling._asdict(),
        )

    def by_log(
        self, indices: Sequence[int], query: bool = False
    ) -> Iterator[tuple[int, list[Trajectory]]]:
        """Yield each index with the runs of its log.

        A `query` may lack the run column, and may have a dead sensor. The notes are issued as
        warnings after the last log, and only for a log's first reading.
        """
        by_index: dict[int, list[tuple[str, str]]] = {index: [] for index in indices}
        for index in indices:
            yield index, self._read_one(index, query, by_index[index])
        notes = [
            note for index in indices if index not in self._reported for note in by_index[index]
        ]
        self._reported.update(indices)
        for note in merged_notes(notes):
            warnings.warn(note, stacklevel=4)

    def read(self, indices: Sequence[int], query: bool = False) -> Iterator[Trajectory]:
        """Yield the runs of the logs at these indices."""
        return (run for _, runs in self.by_log(indices, query) for run in runs)

    def _check_levels(self, table: pd.DataFrame) -> None:
        """Refuse a switch that has three positions over all logs, though each may show only two.

        A switch is a column of words such as on and off, which are read as 1 and 0. An even number
        of words passes, since logs may spell the same two positions differently. Low and high get
        no such allowance, since they may be further positions.
        """
        for name in (*self._asked.states, *self._asked.controls, *self._asked.params):
            if name in table and (words := cells.switch_levels(table, name) - {"0", "1"}):
                seen = self._levels[name] = self._levels.get(name, set()) | words
                if len(seen) % 2 or not seen.isdisjoint({"low", "high"}):
                    cells.require_two_levels(
                        f"{table.attrs['source']} and the logs before it", name, seen
                    )

    def _other_units(self, table: pd.DataFrame) -> Iterator[str]:
        """Yield a note for each column whose unit differs from the first one given for it."""
        for name in self._asked.names:
            if name != self._asked.time and name in table and table.attrs["units"][name]:
                unit = table.attrs["units"][name].strip("[]() ")
                first, where = self._units.setdefault(name, (unit, table.attrs["source"]))
                if unit != first:
                    yield (
                        f"{table.attrs['source']}: {name!r} is in {unit}, but in {where} it is in "
                        f"{first}. Only time is converted, so give all logs the same units."
                    )

    def __len__(self) -> int:
        return len(self._logs)

    def recordings(self) -> Iterator[Trajectory]:
        return self.read(self._share())

    def named(self) -> Iterator[tuple[str, Trajectory]]:
        """Yield each run with a name. A model may store the name, so it is not a whole path."""
        paths = [log for log in self._logs if not isinstance(log, pd.DataFrame)]
        names = dict(zip(paths, short_names(paths), strict=True))
        for index, runs in self.by_log(self._share()):
            log = self._logs[index]
            name = f"DataFrame {index}" if isinstance(log, pd.DataFrame) else names[log]
            for number, run in enumerate(runs, 1):
                yield name if len(runs) == 1 else f"Run {number} of {name}", run

    def _share(self) -> range:
        """Return the indices of the logs that this process reads."""
        if len(self) < jax.process_count():
            raise ValueError(
                f"There are {len(self)} log(s) for {jax.process_count()} processes. Start fewer."
            )
        return range(jax.process_index(), len(self), jax.process_count())


def read_logs(
    sources: Any,
    columns: Columns,
    *,
    param_table: Any = None,
    param_pattern: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    query: bool = False,
) -> list[Trajectory]:
    """Read log files, folders of them, or DataFrames. See docs/reference/logs.md for the formats.

    A missing value or a gap in time splits a run, with a warning that counts them. A warning
    also says when a log was resampled.

    Args:
        sources: a path or a DataFrame, or a list of them.
        columns: the columns to read. For a query, pass `model.columns`.
        param_table: parameter values by file name, for logs without such columns: a dict, or a
            table with a column of file names and one per parameter. It may also hold the group:
            as a column, or in a dict after the values.
        param_pattern: a pattern for the values in file or folder names, such as "run_{mass}kg_*".
        decimal: the decimal mark, "." or ",", for a file whose numbers leave it open.
        sheet: the sheet to read in each workbook, by its name or a pattern such as "Channel*".
        encoding: the encoding of text files, such as "cp1251", if their letters are shown wrongly.
        query: whether the logs are queries, which need no parameters, groups or run column.
    """
    labels = {} if query else {"param_table": param_table, "param_pattern": param_pattern}
    columns = without_labels(columns) if query else columns
    logs = LogFiles(sources, columns, decimal=decimal, sheet=sheet, encoding=encoding, **labels)
    return list(logs.read(range(len(logs)), query))
