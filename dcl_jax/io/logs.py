"""Reading users' logs into trajectories."""

import dataclasses
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import jax
import pandas as pd

from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Trajectory
from dcl_jax.data.stream import Source
from dcl_jax.io.folders import list_logs
from dcl_jax.io.formats import read_tables
from dcl_jax.io.labels import known_labels
from dcl_jax.io.runs import Runs, split_runs
from dcl_jax.io.table import Request, Table


def only_table(log: Any, request: Request) -> Table:
    first, *others = read_tables(log, request)
    if others:
        raise ValueError(
            f"Both {first.source} and {others[0].source} have the columns, and this needs one "
            "recording. Save it by itself."
        )
    return first


def _request(
    columns: Columns, known: Collection[str | None], decimal: str | None, query: bool
) -> Request:
    wanted = [name for name in columns.names if name not in known]
    labels = [name for name in dict.fromkeys([columns.run, columns.group]) if name in wanted]
    # A query is often a single run, with no need of a column to say so.
    needed = [name for name in wanted if not (query and name in labels)]
    return Request(needed, labels, columns.time, decimal)


def read_query(log: Any, columns: Columns, decimal: str | None) -> Runs:
    """The runs of one recording, with their times."""
    columns = dataclasses.replace(columns, params=(), group=None)
    found = split_runs(only_table(log, _request(columns, {}, decimal, True)), columns, {})
    if found.note:
        warnings.warn(found.note, stacklevel=2)
    return found


class LogFiles(Source):
    """Logs for `fit` to read one at a time, so that they need not fit in memory together.

    With several processes, give all the same list: each reads only its own share.
    The arguments are those of `read_logs`.
    """

    def __init__(
        self,
        sources: Any,
        columns: Columns,
        *,
        param_table: Any = None,
        param_pattern: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self.columns = self._asked = columns
        self._logs = list_logs(sources, columns.states, besides=param_table)
        self._decimal = decimal
        self._labels = known_labels(self._logs, columns, param_table, param_pattern, decimal)
        self._units: dict[str, tuple[str, str]] = {}
        self._reported: set[int] = set()

    def read(self, indices: Sequence[int], query: bool = False) -> Iterator[Trajectory]:
        for index in indices:
            log, (known, group), notes, runs = self._logs[index], self._labels[index], [], []
            columns = (
                dataclasses.replace(self._asked, params=(), group=None) if query else self._asked
            )
            given = [*known, None if group is None else columns.group]
            tables = read_tables(log, _request(columns, given, self._decimal, query))
            if len(tables) > 1:
                parts = ", ".join(table.source.removeprefix(f"{log}, ") for table in tables[:8])
                notes.append(
                    f"{log}: {len(tables)} parts have the columns, and all are read: {parts}."
                )
            for table in tables:
                found = split_runs(table, columns, known, group)
                # The first log sets the time step that the rest are brought to.
                columns = dataclasses.replace(columns, step=found.step)
                notes += [found.note, *self._other_units(table)]
                runs += found.runs
            self.columns = self._asked = dataclasses.replace(self._asked, step=columns.step)
            for note in filter(None, () if index in self._reported else notes):
                warnings.warn(note, stacklevel=3)
            self._reported.add(index)
            del tables
            yield from runs

    def _other_units(self, table: Table) -> Iterator[str]:
        for name in self._asked.names:
            if name != self._asked.time and name in table.positions and table.unit_of(name):
                unit = table.unit_of(name).strip("[]() ")
                first, where = self._units.setdefault(name, (unit, table.source))
                if unit != first:
                    yield (
                        f"{table.source}: {name!r} is in {unit}, but in {where} it is in {first}. "
                        "Only time is converted, so give all logs the same units."
                    )

    def __len__(self) -> int:
        return len(self._logs)

    def recordings(self) -> Iterator[Trajectory]:
        return self.read(self._share())

    def named(self) -> Iterator[tuple[str, Trajectory]]:
        for index in self._share():
            log, runs = self._logs[index], list(self.read([index]))
            name = f"DataFrame {index}" if isinstance(log, pd.DataFrame) else str(log)
            for number, run in enumerate(runs, 1):
                yield name if len(runs) == 1 else f"Run {number} of {name}", run

    def _share(self) -> range:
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
    query: bool = False,
) -> list[Trajectory]:
    """Read log files, folders of them, or DataFrames. See docs/logs.md for the formats.

    A missing value or a gap in time splits a run, with a warning that counts them. A warning
    also says when a log was resampled.

    Args:
        columns: which columns to read. For a query, pass `model.columns`.
        param_table: parameter values by file name, for logs without such columns: a dict, or a
            table with a column of file names and one per parameter. It may also hold the group:
            as a column, or in a dict after the values.
        param_pattern: finds parameter values in file or folder names, as "run_{mass}kg_*" does.
        decimal: "." or ",", for a file whose numbers leave it open.
        query: read no parameters or groups, and do without the run column if there is none.
    """
    labels = {} if query else {"param_table": param_table, "param_pattern": param_pattern}
    logs = LogFiles(sources, columns, decimal=decimal, **labels)
    return list(logs.read(range(len(logs)), query))
