"""This module finds parameter values for logs that hold none, in a table or in their names.

The parameter table may also give each log's group.

This module reads parameter values from file and folder names, such as run_1.5kg_03.csv.

In a pattern such as "run_{mass}kg_*", braces stand for a number and `*` for any text within one
name. A number that could be read in two ways is refused, since a wrong label would spoil the fit.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcl_jax.data.columns import Columns
from dcl_jax.data.groups import as_group
from dcl_jax.logs import cells
from dcl_jax.logs.formats import read_tables
from dcl_jax.logs.names import NoSuchColumn, Request, Spelling, find_columns, tidy, western_forms
from dcl_jax.runtime.checks import as_vector

# The decimal mark may be a point, a comma or a p, as in 1p5.
_NUMBER = r"\d+(?:[.,p]\d+)?(?:e[-+]?\d+)?"
# These may stand for a minus sign, as in n20degC, m20degC, neg_20degC or a typographic dash.
_SIGN_WORD = re.compile(r"(?i)(?<![^\W\d_])[nm]$|(?:neg(?:ative)?|minus)[_ ]?$|[‐-―]$")
# A point just before the number may be a decimal one, as in run_.5kg.
_LEADING_POINT = re.compile(r"(?<![^\W_])\.$")
# The comma in 1,000 may be a decimal mark or a thousands separator.
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

# The parameter table's column of file names is sought under these names, in this order.
_FILE_COLUMNS = ("file", "filename", "file name", "path", "log", "name", "folder")
# An entry pairs a file's name with what its row gives: the parameter values, and the group or None.
Entries = list[tuple[str, tuple[tuple[float, ...], Any]]]


class _Label(NamedTuple):
    """A number that was found in a name.

    Attributes:
        number: its text, with any sign.
        before: the path up to the number, or nothing if the pattern spells out what precedes it.
    """

    number: str
    before: str

    @property
    def value(self) -> float:
        return float(re.sub("[,pP]", ".", self.number))

    @property
    def prefix(self) -> str:
        """The word that runs into the number, in lower case, with any hyphen that follows it."""
        return re.split(r"[^a-z]", self.before.lower().removesuffix("-"))[-1] + "-" * (
            self.before.endswith("-")
        )


def _literal(text: str) -> str:
    """Return a regular expression for a pattern's own text, in which `*` is a wildcard."""
    return re.escape(text).replace(r"\*", "[^/]*?")


def _labels_of(log: Path, pattern: str, parts: list[str]) -> list[_Label]:
    """Return the numbers of the match that ends deepest in the log's absolute path.

    `parts` alternates between the pattern's own text and the names in its braces.
    """
    is_open = [before[-1:] in ("", "*") for before in parts[:-1:2]]
    form = ""
    for before, follows_anything in zip(parts[:-1:2], is_open, strict=True):
        # After a wildcard, a hyphen that follows a letter or a digit only separates.
        sign = r"(?:(?<![^\W_])[-+])?" if follows_anything else r"[-+]?"
        form += _literal(before) + rf"(?<!\d)(?<!\d[.,p])({sign}{_NUMBER})(?!\d|[.,p]\d)"
    path = log.absolute().as_posix().replace("−", "-")
    by_depth, ends = dict[int, dict[tuple[float, ...], list[_Label]]](), set()
    for match in re.finditer(f"(?i)(?={form}{_literal(parts[-1])})", path):
        # Only the first match that ends here counts, so -20 is not also read as 20.
        if (end := match.end(len(is_open))) not in ends:
            ends.add(end)
            labels = [
                _Label(match[at], path[: match.start(at)] if follows_anything else "")
                for at, follows_anything in enumerate(is_open, 1)
            ]
            readings = by_depth.setdefault(path.count("/", 0, end), {})
            readings[tuple(label.value for label in labels)] = labels
    if not by_depth:
        raise ValueError(f"{log} does not fit the pattern {pattern!r}. Rename it, or leave it out.")
    if len(readings := by_depth[max(by_depth)]) > 1:
        raise ValueError(
            f"{log} fits the pattern {pattern!r} in several ways: {sorted(readings)}. Add the text "
            "that stands around the value."
        )
    return next(iter(readings.values()))


def _other_reading(label: _Label, name: str, prefixes: set[str]) -> str | None:
    """Return what else the number may mean, or None if it is unambiguous.

    `prefixes` holds the prefixes of this parameter's number in all the logs.
    """
    stem, mark = label.prefix[:-1], label.prefix[-1:]
    # In a campaign of m1kg and m2kg, the m names the mass.
    is_initial = prefixes == {name[:1].lower()}
    # Beside T20 or Tp20, the names Tn20 and T-20 are signed.
    has_twin = mark in ("n", "m", "-") and bool(prefixes & {stem, stem + "p"})
    if has_twin or (_SIGN_WORD.search(label.before) and not is_initial):
        return f"-{label.number}"
    if _LEADING_POINT.search(label.before):
        return f"0.{label.number}"
    return label.number.replace(",", "") if _THOUSANDS.fullmatch(label.number) else None


def labels_in_names(
    logs: Sequence[Path], pattern: str, names: Sequence[str]
) -> list[dict[str, float]]:
    """Return, for each log, the parameters that the pattern holds. An ambiguous one is refused."""
    parts = re.split(r"\{([^{}]*)\}", pattern.replace("\\", "/"))
    fields = parts[1::2]
    if not fields or not set(fields) <= set(names) or len(set(fields)) < len(fields):
        raise ValueError(
            f"The pattern {pattern!r} must hold some of the parameters {list(names)} in braces, "
            f"each once, as in 'run_{{{names[0]}}}kg_*'."
        )
    rows = [_labels_of(log, pattern, parts) for log in logs]
    for name, labels in zip(fields, zip(*rows, strict=True), strict=True):
        prefixes = {label.prefix for label in labels}
        for log, label in zip(logs, labels, strict=True):
            if other := _other_reading(label, name, prefixes):
                raise ValueError(
                    f"{log} is ambiguous: by the pattern {pattern!r}, {name} may be "
                    f"{label.value:g} or {other}. Give the values in a table (--param-table), or "
                    "write plain numbers such as -20 and 0.5 in the names. If the text before the "
                    "number is no part of it, add that text to the pattern."
                )
    return [{name: label.value for name, label in zip(fields, row, strict=True)} for row in rows]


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
    if group:
        # A table may be mostly words, so its header is sought by the names that it should have.
        request = Request([group], [group, *names], None, spelling, glance=True)
        try:
            held = read_tables(table, request)[0]
            names = names if any(name in held for name in names) else []
        except NoSuchColumn:  # The logs then hold the group.
            group = None
    if not (wanted := [*names, *filter(None, [group])]):
        return names, []
    # The file names are in a column that says so, or else in the first other one.
    worded = [*_FILE_COLUMNS, *wanted[len(names) :]]
    glance = read_tables(table, Request(wanted, worded, None, spelling, glance=True))[0]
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
