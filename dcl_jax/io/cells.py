"""Numbers, times and labels from cells, as people and spreadsheets spell them."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dcl_jax.io.table import Table

MISSING = frozenset(
    {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "<na>", "nat"}
)
# 1,234 and 1.234 are a fraction in some countries, and a whole number in others.
_AMBIGUOUS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_NUMBER = {
    ".": r"[-+]?(?:(?:[1-9]\d{0,2}(?:[, ']\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?",
    ",": r"[-+]?(?:(?:[1-9]\d{0,2}(?:[. ']\d{3})+|\d+)(?:,\d*)?|,\d+)(?:[eE][-+]?\d+)?",
}
_PLAIN_SIGNS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_DAY = 86_400.0


def is_number(cell: str) -> bool:
    cell = cell.translate(_PLAIN_SIGNS).strip()
    return any(re.fullmatch(pattern, cell) for pattern in _NUMBER.values())


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove."""
    marks = set()
    for cell in cells:
        cell = cell.translate(_PLAIN_SIGNS).strip()
        fits = [mark for mark, pattern in _NUMBER.items() if re.fullmatch(pattern, cell)]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


def _as_text(column: pd.Series) -> tuple[pd.Series, np.ndarray]:
    text = (
        column.astype(object)
        .where(column.notna(), "")
        .astype(str)
        .str.translate(_PLAIN_SIGNS)
        .str.strip()
    )
    return text, text.str.lower().isin(MISSING).to_numpy()


def numbers(table: Table, name: str) -> Float[np.ndarray, " rows"]:
    """NaN stands for a missing or infinite value. Anything unreadable is an error."""
    column = table[name]
    if column.dtype.kind in "fiub":
        values = column.to_numpy(float, na_value=np.nan)
        return np.where(np.isfinite(values), values, np.nan)
    text, missing = _as_text(column)
    missing = missing | text.str.fullmatch(r"(?i)[-+]?inf(?:inity)?").to_numpy(bool)
    point, comma = (text.str.fullmatch(_NUMBER[mark]).to_numpy(bool) for mark in ".,")
    if (bad := ~(point | comma | missing)).any():
        row = int(bad.argmax())
        raise table.error(
            row, name, f"{text[row][:40]!r} is not a number. Correct it, or empty the cell."
        )
    proven = {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}
    mark = proven.pop() if len(proven) == 1 else None if proven else table.decimal
    ambiguous = text.str.fullmatch(_AMBIGUOUS).to_numpy(bool)
    if mark is None and not text.str.contains(",").any():
        mark = "."
    # In a file of decimal commas, a column with no comma at all may follow either custom.
    unsure = mark is None or (mark == "," and not text.str.contains(",").any())
    if unsure and ambiguous.any():
        row = int(ambiguous.argmax())
        raise table.error(
            row,
            name,
            f"{text[row]!r} may hold a decimal mark or a thousands separator. Save the file "
            'without thousands separators, and name the mark with --decimal (decimal="," in '
            "Python).",
        )
    by_comma = comma & (~point | (mark == ","))
    plain = text.str.replace(r"[, ']", "", regex=True)
    plain = plain.where(~by_comma, text.str.replace(r"[. ']", "", regex=True).str.replace(",", "."))
    values = plain.where(~missing, "nan").to_numpy(object).astype(float)
    return np.where(np.isfinite(values), values, np.nan)


def labels(table: Table, name: str) -> Int[np.ndarray, " rows"]:
    """A code for each distinct label, in order of appearance, and -1 where it is missing."""
    text, missing = _as_text(table[name])
    return pd.factorize(text.str.casefold().where(~missing))[0]


def seconds(table: Table, name: str) -> Float[np.ndarray, " rows"]:
    """Numbers as they are; clock times and timestamps as seconds from the first."""
    column = table[name]
    if column.dtype.kind in "mM":
        return _elapsed(column)
    if column.dtype.kind in "fiub":
        return numbers(table, name)
    text, missing = _as_text(column)
    if missing.all() or is_number(text[int(missing.argmin())]):
        return numbers(table, name)
    text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True).where(~missing)
    if text[~missing].str.fullmatch(r"(?:\d+:)?\d+:\d\d(?:\.\d+)?").all():
        return _clock_seconds(text)
    stamps = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if stamps[~missing].notna().all():
        return _elapsed(stamps)
    readings = [_local_stamps(text, missing, day_first) for day_first in (False, True)]
    whole = [_elapsed(each) for each in readings if each[~missing].notna().all()]
    if not whole:
        row = max(int((each.isna() & ~missing).to_numpy().argmax()) for each in (stamps, *readings))
        raise table.error(
            row,
            name,
            f"{text[row][:40]!r} is not a time. Use seconds, or the form 2024-01-31 12:00:00.5.",
        )
    if (differs := np.abs(whole[0] - whole[-1]) > 1e-6).any():
        row = int(differs.argmax())
        raise table.error(
            row, name, f"{text[row]!r} may be day/month or month/day. Write dates as 2024-01-31."
        )
    return whole[0]


def _elapsed(stamps: pd.Series) -> Float[np.ndarray, " rows"]:
    if stamps.isna().all():
        return np.full(len(stamps), np.nan)
    return (stamps - stamps.dropna().iloc[0]).dt.total_seconds().to_numpy(float, na_value=np.nan)


def _clock_seconds(text: pd.Series) -> Float[np.ndarray, " rows"]:
    parts = text.str.extract(r"(?:(\d+):)?(\d+):(.+)").astype(float)
    total = (3600 * parts[0].fillna(0) + 60 * parts[1] + parts[2]).to_numpy()
    # A clock without a date starts again at midnight, and one without hours every hour.
    period = _DAY if parts[0].notna().any() else 3600.0
    wraps = np.diff(pd.Series(total).ffill(), prepend=np.nan) < -0.9 * period
    return total + period * np.cumsum(wraps)


def _local_stamps(text: pd.Series, missing: np.ndarray, day_first: bool) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on each guess that it makes.
        stamps = pd.to_datetime(text, dayfirst=day_first, utc=True, errors="coerce")
        # Rows on a whole second often lack the fraction that the guessed format expects.
        rest = stamps.isna() & ~missing
        again = pd.to_datetime(
            text[rest], dayfirst=day_first, format="mixed", utc=True, errors="coerce"
        )
    return pd.concat([stamps[~rest], again]).sort_index() if rest.any() else stamps
