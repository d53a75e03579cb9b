"""This module reads numbers and labels from cells, as people and spreadsheets spell them.

It knows decimal commas, thousands separators, words such as on and off, and the marks that
instruments write for a lost reading. The readers use it to tell data from headers, and the later
steps use it to convert columns.

A table is a DataFrame from `dcl_jax.logs.picking`. Its `attrs` give the file's name (`source`),
what the file calls a row (`row_word`), and the decimal mark if it is known (`decimal`). In this
module a label is the name of a run or a group, and a level is a switch's position, such as "on".
"""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

# What a column holds is judged from this many of its first cells.
HEAD_ROWS = 200
# These spellings, in lower case, stand for a missing value.
MISSING = frozenset(
    {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "<na>", "nat"}
)
# These words for a switch's position are read as 1 and 0.
_SWITCHES = dict.fromkeys(("true", "on", "yes", "high", "open", "wahr", "ein"), "1")
_SWITCHES |= dict.fromkeys(("false", "off", "no", "low", "closed", "falsch", "aus"), "0")
_LEVELS = _SWITCHES | {"0": "0", "1": "1"}
# Instruments and spreadsheets write these for an overflow or a failed formula.
_NO_READING = (
    r"(?i)[-+]?(?:inf|infinity|ovf|ovld|over|overload|o\.?l\.?|1\.#(?:inf|ind|[qs]nan)\d*)"
    r"|#(?:div/0|num|value)!"
)
# Some numbers are sentinels, which stand for no reading. Instruments mark an overload with 9.9E37
# or the largest float, so any magnitude from _OVERLOAD up is one. Loggers mark a lost sample with
# one of the values in _LOST.
_OVERLOAD, _LOST = 9e37, (-999.0, -7999.0, -9999.0, -99999.0)
# Other makers have sentinels of their own, such as 1E+30. Such a sentinel has one magnitude of at
# least _HUGE, which is more than _FAR times that of any reading.
_HUGE, _FAR = 1e9, 1e6
# 1,234 and 1.234 are a fraction in some countries, and a whole number in others.
_AMBIGUOUS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
# Fortran writes an exponent with D in place of E.
_EXPONENT = r"(?:[eE][-+]?\d+|[dD][-+]\d+)?"
# These are the forms of a number for each decimal mark, with optional thousands separators.
_NUMBER = {
    ".": r"[-+]?(?:(?:[1-9]\d{0,2}(?:[, ']\d{3})+|\d+)(?:\.\d*)?|\.\d+)" + _EXPONENT,
    ",": r"[-+]?(?:(?:[1-9]\d{0,2}(?:[. ']\d{3})+|\d+)(?:,\d*)?|,\d+)" + _EXPONENT,
}
_ONES = str.maketrans("23456789", "11111111")
# Typographic minus signs, spaces and apostrophes are read as their ASCII forms.
_PLAIN_SIGNS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
# A cell of this many characters or more is prose, and never a value.
_LONGEST_VALUE = 100


def cell_error(table: pd.DataFrame, row: int | np.integer, name: str, problem: str) -> ValueError:
    """Return an error that names a cell as the user's editor does. `row` is a position from 0."""
    source, word = table.attrs["source"], table.attrs["row_word"]
    return ValueError(f"{source}, {word} {table.index[row]}, column {name!r}: {problem}")


def spelled(cells: Iterable[Any]) -> list[str]:
    """Return each cell as stripped text. A list or a missing value becomes an empty string."""
    return ["" if np.ndim(cell) or pd.isna(cell) else str(cell).strip() for cell in cells]


def is_number(cell: str) -> bool:
    cell = cell.translate(_PLAIN_SIGNS).strip()
    return any(re.fullmatch(pattern, cell) for pattern in _NUMBER.values())


def is_value(cell: str) -> bool:
    """Return whether a cell is a number, a time or a switch's position, and not a name or unit."""
    return len(cell) < _LONGEST_VALUE and (
        is_number(cell)
        or cell.strip().lower() in _SWITCHES
        # This matches a date or a clock time.
        or bool(re.match(r"\s*\d.*(?:\d:\d\d|[-./]\d\d?[-./]\d)|\s*\d+:\d\d", cell))
    )


def is_word(cell: str) -> bool:
    """Return whether a cell holds text that is neither a value nor a mark for a missing one."""
    return cell.strip().lower() not in MISSING and not is_value(cell)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that these cells prove, by being a number under one mark only."""
    marks = set()
    # With every digit above 0 written as 1, only a few distinct cells are left to test.
    for cell in {cell.translate(_ONES) for cell in cells}:
        cell = cell.translate(_PLAIN_SIGNS).strip()
        fits = [mark for mark, pattern in _NUMBER.items() if re.fullmatch(pattern, cell)]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


def as_text(column: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Return a column as stripped text with an index from 0, and a mask of its missing cells."""
    text = (
        column.astype(object)
        .where(column.notna().to_numpy(), "")
        .reset_index(drop=True)
        .astype(str)
        .str.translate(_PLAIN_SIGNS)
        .str.strip()
    )
    return text, text.str.lower().isin(MISSING).to_numpy()


def switch_levels(table: pd.DataFrame, name: str) -> set[str]:
    """Return the levels of a column of words such as on and off, or an empty set for any other."""
    if (column := table[name]).dtype.kind != "O":
        return set()
    levels = {str(cell).strip().lower() for cell in column.iloc[:HEAD_ROWS].dropna()} - MISSING
    if levels <= _LEVELS.keys():
        levels = {str(cell).strip().lower() for cell in column.dropna().unique()} - MISSING
        levels = {level for level in levels if not re.fullmatch(_NO_READING, level)}
    return levels if levels <= _LEVELS.keys() and levels - {"0", "1"} else set()


def require_two_levels(where: str, name: str, levels: set[str]) -> None:
    """Refuse a switch in which two levels would be read as the same number.

    Words are read as 0 or 1, so of three levels such as off, low and high, two would be confused.
    `where` names the log in the message, and `name` is the column.
    """
    if len({_LEVELS[level] for level in levels}) < len(levels):
        raise ValueError(
            f"{where}: {name!r} holds the {len(levels)} levels {', '.join(sorted(levels))}. Words "
            "are read as numbers only where there are two opposite ones. Write numbers for them."
        )


def numbers(table: pd.DataFrame, name: str) -> Float[np.ndarray, " rows"]:
    """Return a column as floats, with NaN for a missing or infinite value.

    A cell that is unreadable, or whose decimal mark is in doubt, is an error. The column's own
    cells decide the mark where they can, and otherwise the table's mark is used.
    """
    column = table[name]
    if column.dtype.kind in "fiub":
        values = column.to_numpy(float, na_value=np.nan)
        return np.where(np.isfinite(values), values, np.nan)
    if column.dtype.kind == "c":
        raise cell_error(table, 0, name, "the values are complex. Save their parts as two columns.")
    if column.dtype.kind == "O" and len(column) and isinstance(column.iloc[0], np.ndarray | list):
        raise cell_error(table, 0, name, f"the cells are lists. Name one entry, as '{name}[0]'.")
    text, missing = as_text(column)
    missing = missing | text.str.fullmatch(_NO_READING).to_numpy(bool)
    if levels := switch_levels(table, name):
        require_two_levels(table.attrs["source"], name, levels)
        text = text.str.lower().map(_SWITCHES).fillna(text).astype(str)
    point, comma = (text.str.fullmatch(_NUMBER[mark]).to_numpy(bool) for mark in ".,")
    if (bad := ~(point | comma | missing)).any():
        row = int(bad.argmax())
        raise cell_error(
            table, row, name, f"{text[row][:40]!r} is not a number. Correct it, or empty the cell."
        )
    # A mark is proven by a cell that is a number under that mark only. If both marks are proven,
    # each cell is read in the way that it fits.
    proven = {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}
    mark = proven.pop() if len(proven) == 1 else None if proven else table.attrs["decimal"]
    ambiguous = text.str.fullmatch(_AMBIGUOUS).to_numpy(bool)
    if mark is None and not text.str.contains(",").any():
        mark = "."
    # In a file of decimal commas, a column with no comma at all may follow either custom.
    unsure = mark is None or (mark == "," and not text.str.contains(",").any())
    if unsure and ambiguous.any():
        row = int(ambiguous.argmax())
        raise cell_error(
            table,
            row,
            name,
            f"{text[row]!r} may hold a decimal mark or a thousands separator. Save the file "
            'without thousands separators, and name the mark with --decimal (decimal="," in '
            "Python).",
        )
    by_comma = comma & (~point | (mark == ","))
    plain = text.str.replace(r"[, ']", "", regex=True)
    plain = plain.where(~by_comma, text.str.replace(r"[. ']", "", regex=True).str.replace(",", "."))
    plain = plain.str.replace("[dD]", "e", regex=True)
    values = plain.where(~missing, "nan").to_numpy(object).astype(float)
    return np.where(np.isfinite(values), values, np.nan)


def sentinels(values: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """Return a mask of the numbers that stand for no reading, such as -9999 or 9.9E37.

    -999 may be a true reading among others like it. So such a number counts only if it lies
    further outside the range of the column's readings than that range is wide.
    """
    sizes = np.abs(values)
    # No sentinel is smaller in magnitude than 999.
    if not np.fmax.reduce(sizes, initial=0) >= -max(_LOST):
        return np.zeros(len(values), bool)
    marked = (sizes >= _OVERLOAD) | np.isin(values, _LOST)
    is_huge = (sizes >= _HUGE) & ~marked
    largest_ordinary = np.fmax.reduce(sizes[~is_huge & ~marked], initial=0)
    if (
        is_huge.any()
        and np.ptp(sizes[is_huge]) == 0
        and sizes[is_huge][0] > _FAR * largest_ordinary
    ):
        marked |= is_huge
    readings = values[np.isfinite(values) & ~marked]
    if not readings.any():
        return np.asarray(marked & (sizes >= _OVERLOAD))
    low, high = readings.min(), readings.max()
    # If all readings are equal, they may be one level of a switch between opposite values, such as
    # 999 and -999. The width is then that of such a switch.
    width = high - low or 2 * abs(high)
    return np.asarray(marked & ((values < low - width) | (values > high + width)))


def as_labels(column: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Return a column of labels as text, and a mask of the rows that have no label.

    A word such as "None" or "NA" may be a real label, as for a run with no fault. It counts as
    missing only if such words fill most rows, and each of the other labels is followed by a row
    without one.
    """
    text, missing = as_text(column)
    spelled = missing & text.str.lower().isin(("none", "na", "n/a", "null")).to_numpy()
    stretches = np.count_nonzero(~missing[:-1] & missing[1:])
    is_filler = stretches >= np.count_nonzero(~missing) > 0 and spelled.mean() > 0.5
    return text, missing if is_filler else missing & ~spelled


def labels(table: pd.DataFrame, name: str) -> Int[np.ndarray, " rows"]:
    """Return each row's label as a code, in order of first appearance, or -1 if it is missing."""
    text, missing = as_labels(table[name])
    # Only ASCII labels are compared without case. In an unknown code page, a letter may be half of
    # a character, and then has no case.
    folded = text.where(text.str.contains("[^ -~]"), text.str.casefold())
    return pd.factorize(folded.where(~missing))[0]
