"""This module finds the labels of logs that hold none: their parameter values and their groups.

`LogFiles` calls `known_labels` before it reads the logs. The labels come from a parameter table,
which has a row for each file or folder, or from names such as run_1.5kg_03.csv. In a pattern such
as "run_{mass}kg_*", braces stand for a number and `*` for any text within one name. A number that
could be read in two ways is refused, since a wrong label would spoil the fit.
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

# The parameter table's column of file names is sought under these names, in this order.
_FILE_COLUMNS = ("file", "filename", "file name", "path", "log", "name", "folder")
# The decimal mark in a name may be a point, a comma or a p, as in 1p5.
_NUMBER = r"\d+(?:[.,p]\d+)?(?:e[-+]?\d+)?"
# These may stand for a minus sign, as in n20degC, m20degC, neg_20degC or a typographic dash.
_SIGN_WORD = re.compile(r"(?i)(?<![^\W\d_])[nm]$|(?:neg(?:ative)?|minus)[_ ]?$|[‐-―]$")
# A point just before the number may be a decimal one, as in run_.5kg.
_LEADING_POINT = re.compile(r"(?<![^\W_])\.$")
# The comma in 1,000 may be a decimal mark or a thousands separator.
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class LogLabels(NamedTuple):
    """The parameter values and the group that are known of a log from outside it."""

    params: dict[str, float]
    group: Any = None


def known_labels(
    logs: Sequence[Any], columns: Columns, table: Any, pattern: str | None, spelling: Spelling
) -> list[LogLabels]:
    """Return the labels of each log. The table gives the parameters that the pattern does not.

    `logs` are paths or DataFrames, and `columns` names the parameters and the group. `table` is a
    path, a DataFrame, a dict by file name, or None. `spelling` holds the user's decimal mark, sheet
    and encoding.
    """
    labels = [LogLabels({}) for _ in logs]
    if table is None and pattern is None:
        return labels
    if not columns.params:
        raise ValueError("A parameter table or pattern needs the names of the parameters.")
    if any(isinstance(log, pd.DataFrame) for log in logs):
        raise ValueError("A DataFrame has no file name to look up. Give it parameter columns.")
    if pattern is not None:
        labels = list(map(LogLabels, _params_in_names(logs, pattern, columns.params)))
    rest = [name for name in columns.params if name not in labels[0].params]
    if table is None or not (rest or columns.group):
        return labels
    # The sheet that the user named is in the logs' workbooks, and not in the parameter table's.
    entries = _entries(table, rest, columns.group, spelling._replace(sheet=None))
    if rest or entries:
        for index, log in enumerate(logs):
            params, group = _looked_up(log, entries)
            labels[index] = LogLabels(labels[index].params | params, group)
    return labels


def _entries(
    table: Any, names: Sequence[str], group: str | None, spelling: Spelling
) -> list[tuple[str, LogLabels]]:
    """Return each file name in a table or a dict, with its labels.

    The labels have all the parameters `names`, or none of them if the table gives only groups.
    `group` is the name of the group column, if there is one.
    """
    if isinstance(table, Mapping):
        return [(str(key), _labels_in_item(key, item, names, group)) for key, item in table.items()]
    groups = [group] if group else []
    if group:
        # A table may be mostly words, so its header is sought by the names that it should have. A
        # `Request` lists the required columns, and then the optional ones, which are read as text.
        # With `names_only`, only the names are read.
        request = Request(groups, [group, *names], None, spelling, names_only=True)
        try:
            held = read_tables(table, request)[0]
            names = names if any(name in held for name in names) else []
        except NoSuchColumn:  # The logs then hold the group.
            groups = []
    if not (wanted := [*names, *groups]):
        return []
    # The file names are in one of _FILE_COLUMNS, or else in the first column that is neither a
    # parameter nor the group. That column is asked for by position, as in @1.
    worded = [*_FILE_COLUMNS, *groups]
    empty = read_tables(table, Request(wanted, worded, None, spelling, names_only=True))[0]
    keys = [name for name in _FILE_COLUMNS if name in empty and name not in wanted]
    header = empty.attrs["header"]
    taken = find_columns(header, wanted).values()
    keys += [f"@{position + 1}" for position in range(len(header)) if [position] not in taken]
    if not keys:
        raise ValueError(f"{empty.attrs['source']} needs a column of file names beside {wanted}.")
    entries: list[tuple[str, LogLabels]] = []
    for sheet in read_tables(table, Request(wanted, [keys[0], *groups], None, spelling)):
        labels = _labels_in_rows(sheet, names, group if groups else None)
        entries += zip(map(str, sheet[keys[0]]), labels, strict=True)
    return entries


def _labels_in_item(key: Any, item: Any, names: Sequence[str], group: str | None) -> LogLabels:
    """Return the labels in one item of a user's dict, where a group may follow the values."""
    has_group = group is not None and isinstance(item, list | tuple) and len(item) == len(names) + 1
    values = as_vector(item[:-1] if has_group else item, len(names), f"The params of {key}")
    params = dict(zip(names, np.asarray(values).tolist(), strict=True))
    return LogLabels(params, as_group(item[-1]) if has_group else None)


def _labels_in_rows(
    table: pd.DataFrame, names: Sequence[str], group: str | None
) -> list[LogLabels]:
    """Return the labels in each row of a parameter table. A blank cell is an error."""
    values = {name: cells.numbers(table, name) for name in names}
    blanks = {name: np.isnan(column) for name, column in values.items()}
    groups = [None] * len(table)
    if group is not None:
        groups, blanks[group] = cells.as_labels(table[group])
    for name, is_blank in blanks.items():
        if is_blank.any():
            problem = "the value is missing. Fill it in, or delete the row."
            raise cells.cell_error(table, is_blank.argmax(), name, problem)
    return [
        LogLabels({name: float(column[row]) for name, column in values.items()}, label)
        for row, label in enumerate(groups)
    ]


def _looked_up(log: Path, entries: Sequence[tuple[str, LogLabels]]) -> LogLabels:
    """Return the labels of the entry that spells out most of the log's path.

    An entry may leave off the extension, and its letter case is ignored if nothing matches
    otherwise. An entry for a folder holds for the logs in it that have no entry of their own.
    """
    path = log.absolute()
    targets = [[path, path.with_suffix("")], *([folder] for folder in path.parents)]
    for paths, fold in product(targets, (str.__str__, str.casefold)):
        # A table in another code page is decoded as Western, so the path is also tried as it would
        # then look.
        forms = [form for target in paths for form in western_forms(target.as_posix())]
        spellings = ["/" + fold(tidy(form)) for form in forms]
        by_depth: dict[int, list[LogLabels]] = {}
        for name, labels in entries:
            ending = "/" + fold(tidy(name)).replace("\\", "/").removeprefix("./").strip("/")
            if any(spelling.endswith(ending) for spelling in spellings):
                by_depth.setdefault(ending.count("/"), []).append(labels)
        if by_depth:
            best, *others = by_depth[max(by_depth)]
            if any(labels != best for labels in others):
                raise ValueError(f"The parameter table gives {log} different values. Keep one row.")
            return best
    raise ValueError(
        f"The parameter table has no row for {log}, or no number in it. Add one, or leave the "
        "file out."
    )


class _Number(NamedTuple):
    """A number that was found in a name.

    Attributes:
        text: its text, with any sign.
        before: the path up to the number, or nothing if the pattern spells out what precedes it.
    """

    text: str
    before: str

    @property
    def value(self) -> float:
        return float(re.sub("[,pP]", ".", self.text))

    @property
    def prefix(self) -> str:
        """The word that runs into the number, in lower case, with any hyphen that follows it."""
        return re.findall(r"[a-z]*-?\Z", self.before.lower())[0]


def _params_in_names(
    logs: Sequence[Path], pattern: str, names: Sequence[str]
) -> list[dict[str, float]]:
    """Return, for each log, the parameters that the pattern holds. An ambiguous one is refused."""
    parts = re.split(r"\{([^{}]*)\}", pattern.replace("\\", "/"))
    literals, fields = parts[::2], parts[1::2]
    if not fields or not set(fields) <= set(names) or len(set(fields)) < len(fields):
        raise ValueError(
            f"The pattern {pattern!r} must hold some of the parameters {list(names)} in braces, "
            f"each once, as in 'run_{{{names[0]}}}kg_*'."
        )
    rows = [dict(zip(fields, _numbers_in(log, pattern, literals), strict=True)) for log in logs]
    for name in fields:
        prefixes = {row[name].prefix for row in rows}
        for log, row in zip(logs, rows, strict=True):
            if other := _other_reading(row[name], name, prefixes):
                raise ValueError(
                    f"{log} is ambiguous: by the pattern {pattern!r}, {name} may be "
                    f"{row[name].value:g} or {other}. Give the values in a table (--param-table), "
                    "or write plain numbers such as -20 and 0.5 in the names. If the text before "
                    "the number is no part of it, add that text to the pattern."
                )
    return [{name: number.value for name, number in row.items()} for row in rows]


def _numbers_in(log: Path, pattern: str, literals: list[str]) -> list[_Number]:
    """Return the numbers of the match that ends deepest in the log's absolute path.

    `literals` holds the pattern's own text before, between and after its braces.
    """
    form, *later_forms = [re.escape(text).replace(r"\*", "[^/]*?") for text in literals]
    after_wildcard = [text[-1:] in ("", "*") for text in literals[:-1]]
    for is_open, following in zip(after_wildcard, later_forms, strict=True):
        # After a wildcard, a hyphen that follows a letter or a digit only separates.
        sign = r"(?:(?<![^\W_])[-+])?" if is_open else r"[-+]?"
        form += rf"(?<!\d)(?<!\d[.,p])({sign}{_NUMBER})(?!\d|[.,p]\d){following}"
    path = log.absolute().as_posix().replace("−", "-")
    by_end: dict[int, list[_Number]] = {}
    # The lookahead lets matches overlap, so that every way to fit the pattern is found.
    for match in re.finditer(f"(?i)(?={form})", path):
        numbers = [
            _Number(match[field], path[: match.start(field)] if is_open else "")
            for field, is_open in enumerate(after_wildcard, 1)
        ]
        # Only the first match that ends here counts, so -20 is not also read as 20.
        by_end.setdefault(match.end(len(numbers)), numbers)
    if not by_end:
        raise ValueError(f"{log} does not fit the pattern {pattern!r}. Rename it, or leave it out.")
    last_slash = path.rfind("/", 0, max(by_end))
    deepest = [numbers for end, numbers in by_end.items() if end > last_slash]
    readings = {tuple(number.value for number in numbers) for numbers in deepest}
    if len(readings) > 1:
        raise ValueError(
            f"{log} fits the pattern {pattern!r} in several ways: {sorted(readings)}. Add the text "
            "that stands around the value."
        )
    return deepest[-1]


def _other_reading(number: _Number, name: str, prefixes: set[str]) -> str | None:
    """Return what else the number may mean, or None if it is unambiguous.

    `name` is the parameter, and `prefixes` holds the `prefix` of its number in each of the logs.
    """
    stem, mark = number.prefix[:-1], number.prefix[-1:]
    # In a campaign of m1kg and m2kg, the m names the mass.
    is_initial = prefixes == {name[:1].lower()}
    # Beside T20 or Tp20, the names Tn20 and T-20 are signed.
    has_twin = mark in ("n", "m", "-") and bool(prefixes & {stem, stem + "p"})
    if has_twin or (_SIGN_WORD.search(number.before) and not is_initial):
        return f"-{number.text}"
    if _LEADING_POINT.search(number.before):
        return f"0.{number.text}"
    return number.text.replace(",", "") if _THOUSANDS.fullmatch(number.text) else None
