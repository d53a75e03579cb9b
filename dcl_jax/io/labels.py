"""Parameter values for logs that hold none: from a table, or from their names."""

from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcl_jax.data.columns import Columns
from dcl_jax.data.groups import as_group
from dcl_jax.io import cells
from dcl_jax.io.formats import column_names, read_tables
from dcl_jax.io.name_patterns import labels_in_names
from dcl_jax.io.names import Request, Spelling, find_columns, tidy, western_forms
from dcl_jax.runtime.checks import as_vector

_FILE_COLUMNS = ("file", "filename", "file name", "path", "log", "name", "folder")
# A file's name, and what its row gives: the values, and the group or None.
Entries = list[tuple[str, tuple[tuple[float, ...], Any]]]


class LogLabels(NamedTuple):
    """What is known of a log from outside it."""

    params: dict[str, float]
    group: Any = None


def _entries_in(read: pd.DataFrame, key: str, names: Sequence[str], group: str | None) -> Entries:
    values = np.reshape([cells.numbers(read, name) for name in names], (-1, len(read))).T
    blanks, groups = np.isnan(values), [None] * len(values)
    if group is not None:
        text, missing = cells.as_labels(read[group])
        blanks, groups = np.column_stack([blanks, missing]), text.tolist()
    for row, column in np.argwhere(blanks):
        name = [*names, str(group)][column]
        raise cells.cell_error(
            read, row, name, "the value is missing. Fill it in, or delete the row."
        )
    rows = zip(map(str, read[key]), map(tuple, values.tolist()), groups, strict=True)
    return [(name, (own, label)) for name, own, label in rows]


def _given_entry(key: str, given: Any, count: int, group: str | None) -> tuple[tuple, Any]:
    has_group = group is not None and isinstance(given, list | tuple) and len(given) == count + 1
    values = as_vector(given[:-1] if has_group else given, count, f"The params of {key}")
    return tuple(np.asarray(values).tolist()), as_group(given[-1]) if has_group else None


def _entries(
    table: Any, names: Sequence[str], group: str | None, spelling: Spelling
) -> tuple[Sequence[str], Entries]:
    """Also the parameters that it holds: all, or none in a table of groups alone."""
    if isinstance(table, Mapping):
        rows = [(str(key), _given_entry(key, own, len(names), group)) for key, own in table.items()]
        return names, rows
    header = column_names(table, spelling)
    # Unless the table has the group, the logs hold it.
    group = group if group and find_columns(header, [group])[group] else None
    if group and not any(find_columns(header, names).values()):
        names = []
    if not (wanted := [*names, *filter(None, [group])]):
        return names, []
    # The file names are in a column that says so, or else in the first other one.
    glance = read_tables(table, Request(wanted, _FILE_COLUMNS, None, spelling, glance=True))[0]
    keys = [name for name in _FILE_COLUMNS if name in glance and name not in wanted]
    header = glance.attrs["header"]
    taken = find_columns(header, wanted).values()
    keys += [f"@{at + 1}" for at in range(len(header)) if [at] not in taken]
    if not keys:
        raise ValueError(f"{glance.attrs['source']} needs a column of file names beside {wanted}.")
    tables = read_tables(table, Request(wanted, [keys[0], *wanted[len(names) :]], None, spelling))
    return names, [entry for each in tables for entry in _entries_in(each, keys[0], names, group)]


def _looked_up(log: Path, entries: Entries) -> tuple[tuple[float, ...], Any]:
    """The entry that spells out most of the log's path. Its extension may be left off. An entry
    for a folder holds for the logs in it that have none of their own."""
    path = log.absolute()
    for spellings, fold in product(
        [(path, path.with_suffix("")), *zip(path.parents)], (str.__str__, str.casefold)
    ):
        endings = [
            fold(tidy(form)) for each in spellings for form in western_forms(each.as_posix())
        ]
        matches: dict[int, set[Any]] = {}
        for name, given in entries:
            key = "/" + fold(tidy(name)).replace("\\", "/").removeprefix("./").strip("/")
            if any(("/" + ending).endswith(key) for ending in endings):
                matches.setdefault(key.count("/"), set()).add(given)
        if matches:
            if len(best := matches[max(matches)]) > 1:
                raise ValueError(f"The parameter table gives {log} different values. Keep one row.")
            return best.pop()
    raise ValueError(
        f"The parameter table has no row for {log}, or no number in it. Add one, or leave the "
        "file out."
    )


def known_labels(
    logs: Sequence[Any], columns: Columns, table: Any, pattern: str | None, spelling: Spelling
) -> list[LogLabels]:
    """For each log. The table gives the parameters that the pattern does not."""
    if table is None and pattern is None:
        return [LogLabels({}) for _ in logs]
    if not (names := columns.params):
        raise ValueError("A parameter table or pattern needs the names of the parameters.")
    if any(isinstance(log, pd.DataFrame) for log in logs):
        raise ValueError("A DataFrame has no file name to look up. Give it parameter columns.")
    spelled = [{} for _ in logs] if pattern is None else labels_in_names(logs, pattern, names)
    found = [LogLabels(params) for params in spelled]
    rest = [name for name in names if name not in found[0].params]
    if table is not None and (rest or columns.group):
        held, entries = _entries(table, rest, columns.group, spelling._replace(sheet=None))
        for at, log in enumerate(logs if held or entries else []):
            values, group = _looked_up(log, entries)
            found[at] = LogLabels(found[at].params | dict(zip(held, values, strict=True)), group)
    return found
