"""Reading users' logs into trajectories."""

import dataclasses
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Trajectory
from dcl_jax.data.stream import Source
from dcl_jax.io import cells
from dcl_jax.io.arrays import from_frame, read_matlab, read_npz
from dcl_jax.io.runs import Runs, split_runs
from dcl_jax.io.table import Table, tidy
from dcl_jax.io.text import read_text
from dcl_jax.runtime.checks import as_vector, require_choice

_SUFFIXES = (".csv", ".tsv", ".txt", ".npz", ".mat")
_FILE_COLUMNS = ("file", "filename", "file name", "path", "log", "name")


def read_table(
    source: Any, wanted: Sequence[str], optional: Sequence[str] = (), decimal: str | None = None
) -> Table:
    if decimal is not None:
        require_choice(decimal, (".", ","), "decimal")
    if isinstance(source, pd.DataFrame):
        return from_frame(source, wanted, optional, decimal)
    path = Path(source)
    if path.suffix.lower() == ".npz":
        return read_npz(path, wanted, optional)
    if path.suffix.lower() == ".mat":
        return read_matlab(path, wanted, optional)
    return read_text(path, wanted, optional, decimal)


def list_logs(sources: Any, besides: Any = None) -> list[Any]:
    """Files and DataFrames, with each folder replaced by the logs in it."""
    single = isinstance(sources, str | os.PathLike | pd.DataFrame)
    skipped = Path(besides).resolve() if isinstance(besides, str | os.PathLike) else None
    logs: list[Any] = []
    for source in [sources] if single else sources:
        if isinstance(source, pd.DataFrame):
            logs.append(source)
            continue
        path = Path(source)
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist. Check the name and the folder.")
        inside = sorted(path.iterdir()) if path.is_dir() else None
        files = (
            [path]
            if inside is None
            else [
                each for each in inside if each.suffix.lower() in _SUFFIXES and each.name[0] != "."
            ]
        )
        logs += [each for each in files if each.resolve() != skipped]
    if not logs:
        raise ValueError(
            f"No logs were found. Name files, or folders that hold {', '.join(_SUFFIXES)} files."
        )
    return logs


def _param_entries(
    table: Any, names: Sequence[str], decimal: str | None
) -> list[tuple[str, np.ndarray]]:
    if isinstance(table, Mapping):
        return [
            (str(key), np.asarray(as_vector(values, len(names), f"The params of {key}")))
            for key, values in table.items()
        ]
    read = read_table(table, names, _FILE_COLUMNS, decimal)
    others = [
        index
        for index in range(len(read.header))
        if index not in [read.positions[name] for name in names]
    ]
    named = [
        read.positions[name]
        for name in _FILE_COLUMNS
        if name in read.positions and name not in names
    ]
    if not others:
        raise ValueError(f"{read.source} needs a column of file names beside {list(names)}.")
    values = np.column_stack([cells.numbers(read, name) for name in names])
    for row, column in np.argwhere(np.isnan(values)):
        raise read.error(row, names[column], "the value is missing. Fill it in, or delete the row.")
    return list(zip(map(str, read.column_at((named or others)[0])), values, strict=True))


def _params_of(log: Any, entries: list[tuple[str, np.ndarray]]) -> np.ndarray:
    """The entry that spells out most of the log's path. Its extension may be left off."""
    if isinstance(log, pd.DataFrame):
        raise ValueError("A DataFrame has no file name to look up. Give it parameter columns.")
    path = Path(log).absolute()
    for fold in (str, str.casefold):
        endings = [fold(tidy(each.as_posix())) for each in (path, path.with_suffix(""))]
        matches: dict[int, list[np.ndarray]] = {}
        for name, values in entries:
            key = "/" + fold(tidy(name)).replace("\\", "/").removeprefix("./").lstrip("/")
            if any(("/" + ending).endswith(key) for ending in endings):
                matches.setdefault(key.count("/"), []).append(values)
        if matches:
            best = np.unique(matches[max(matches)], axis=0)
            if len(best) > 1:
                raise ValueError(f"The parameter table gives {log} different values. Keep one row.")
            return best[0]
    raise ValueError(f"The parameter table has no row for {log}. Add one, or leave the file out.")


def read_runs(
    log: Any, columns: Columns, known_params: np.ndarray | None, decimal: str | None, query: bool
) -> Runs:
    if query:
        columns = dataclasses.replace(columns, params=())
    wanted = [*columns.states, *columns.controls, *(columns.params if known_params is None else ())]
    wanted += [columns.time] if columns.time else []
    run = [columns.run] if columns.run else []
    # A query is often a single run, with no need of a column to say so.
    table = read_table(log, wanted if query else wanted + run, run, decimal)
    return split_runs(table, columns, known_params)


class LogFiles(Source):
    """Logs for `fit` to read one at a time, so that they need not fit in memory together.

    With several processes, give all the same list: each reads only its own share.
    The arguments are those of `read_logs`.
    """

    def __init__(
        self, sources: Any, columns: Columns, *, param_table: Any = None, decimal: str | None = None
    ) -> None:
        self.columns = self._asked = columns
        self._logs = list_logs(sources, besides=param_table)
        self._decimal = decimal
        self._values: list[Any] = [None] * len(self._logs)
        if param_table is not None:
            if not columns.params:
                raise ValueError("A parameter table needs the names of its parameter columns.")
            entries = _param_entries(param_table, columns.params, decimal)
            self._values = [_params_of(log, entries) for log in self._logs]
        self._reported: set[int] = set()

    def read(self, indices: Sequence[int], query: bool = False) -> Iterator[Trajectory]:
        for index in indices:
            found = read_runs(
                self._logs[index], self._asked, self._values[index], self._decimal, query
            )
            # The first log sets the time step that the rest must share.
            self.columns = self._asked = dataclasses.replace(self._asked, step=found.step)
            if found.note and index not in self._reported:
                self._reported.add(index)
                warnings.warn(found.note, stacklevel=3)
            yield from found.runs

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
    decimal: str | None = None,
    query: bool = False,
) -> list[Trajectory]:
    """Read CSV, TSV, NPZ or MATLAB files, folders of them, or DataFrames.

    A missing value or a gap in time splits a run, with a warning that counts them.

    Args:
        columns: which columns to read. For a query, pass `model.columns`.
        param_table: parameter values by file name, for logs without such columns: a dict, or a
            table with a column of file names and one per parameter.
        decimal: "." or ",", for a file whose numbers leave it open.
        query: read no parameters, and do without the run column if there is none.
    """
    logs = LogFiles(sources, columns, param_table=None if query else param_table, decimal=decimal)
    return list(logs.read(range(len(logs)), query))
