"""This module finds parameter values for logs that hold none, in a table or in their names.

The parameter table may also give each log's group.
"""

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

# The parameter table's column of file names is sought under these names, in this order.
_FILE_COLUMNS = ("file", "filename", "file name", "path", "log", "name", "folder")
# An entry pairs a file's name with what its row gives: the parameter values, and the group or None.
Entries = list[tuple[str, tuple[tuple[float, ...], Any]]]


class LogLabels(NamedTuple):
    """The parameter values and the group that are known of a log from outside it."""

    params: dict[str, float]
    group: Any = None


def _entries_in(read: pd.DataFrame, key: str, names: Sequence[str], group: str | None) -> Entries:
    """Return the entries of a parameter table whose column `key` holds the file names."""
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
    return [(name, (params, label)) for name, params, label in rows]


def _given_entry(key: str, given: Any, count: int, group: str | None) -> tuple[tuple, Any]:
    """Return the parameter values and the group from one item of a user's dict."""
    has_group = group is not None and isinstance(given, list | tuple) and len(given) == count + 1
    values = as_vector(given[:-1] if has_group else given, count, f"The params of {key}")
    return tuple(np.asarray(values).tolist()), as_group(given[-1]) if has_group else None


def _entries(
    table: Any, names: Sequence[str], group: str | None, spelling: Spelling
) -> tuple[Sequence[str], Entries]:
    """Return the names of the parameters that a table or a dict holds, and its entries.

    It holds all of `names`, or none if it is a table of groups alone.
    """
    if isinstance(table, Mapping):
        rows = [
            (str(key), _given_entry(key, given, len(names), group)) for key, given in table.items()
        ]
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
    return names, [entry for part in tables for entry in _entries_in(part, keys[0], names, group)]


def _looked_up(log: Path, entries: Entries) -> tuple[tuple[float, ...], Any]:
    """Return the values and the group of the entry that spells out most of the log's path.

    An entry may leave off the extension, and its letter case is ignored if nothing matches
    otherwise. An entry for a folder holds for the logs in it that have no entry of their own.
    """
    path = log.absolute()
    for spellings, fold in product(
        [(path, path.with_suffix("")), *zip(path.parents)], (str.__str__, str.casefold)
    ):
        endings = [
            fold(tidy(form))
            for spelling in spellings
            for form in western_forms(spelling.as_posix())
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
    """Return the labels of each log. The table gives the parameters that the pattern does not."""
    if table is None and pattern is None:
        return [LogLabels({}) for _ in logs]
    if not (names := columns.params):
        raise ValueError("A parameter table or pattern needs the names of the parameters.")
    if any(isinstance(log, pd.DataFrame) for log in logs):
        raise ValueError("A DataFrame has no file name to look up. Give it parameter columns.")
    spelled = [{} for _ in logs] if pattern is None else labels_in_names(logs, pattern, names)
    labels = [LogLabels(params) for params in spelled]
    rest = [name for name in names if name not in labels[0].params]
    if table is not None and (rest or columns.group):
        held, entries = _entries(table, rest, columns.group, spelling._replace(sheet=None))
        for at, log in enumerate(logs if held or entries else []):
            values, group = _looked_up(log, entries)
            labels[at] = LogLabels(labels[at].params | dict(zip(held, values, strict=True)), group)
    return labels
