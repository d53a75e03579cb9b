"""Rows of statistics below a table, which are no samples."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from dcl_jax.io import cells
from dcl_jax.io.names import Request

# A footer is sought in this many last rows.
TAIL_ROWS = 60
_STATISTIC = re.compile(
    r"(?i)\W*(?:mean|average|avg|median|min(?:imum)?|max(?:imum)?|sum(?:me|mary)?|totals?|count"
    r"|std|st\w*[ ._]*dev\w*|sd|sigma|var(?:iance)?|rms|range|p(?:ea)?k\W*(?:to\W*)?p(?:ea)?k"
    r"|statistics|mittel(?:wert)?|durchschnitt|moyenne|\d\d%)(?:\W.{0,20})?"
)
_MOST_UNLABELLED = 6
# A statistic matches to within this share of the column's deviation.
_MATCH = 2e-3


def labelled_rows(tail: Sequence[Sequence[str]]) -> int:
    """How many of these last rows are a footer. Each has the name of a statistic that the rows
    above lack, or a word in a first column of numbers."""
    above = tail[: max(len(tail) // 2, 1)]
    if len(tail) < 4:
        return 0
    usual = {(at, cell.strip()) for row in above for at, cell in enumerate(row)}
    filled = [[at for at, cell in enumerate(row) if cell.strip()] for row in above]
    first = min((own[0] for own in filled if own), default=0)
    is_counted = all(first < len(row) and not cells.is_word(row[first]) for row in above)

    def is_footer(row: Sequence[str]) -> bool:
        words = [(at, cell.strip()) for at, cell in enumerate(row) if cells.is_word(cell)]
        has_lead = first < len(row) and cells.is_value(row[first])
        if not words:
            return not any(cell.strip() for cell in row)
        if is_counted:
            return not has_lead and (words[0][0] <= first or _names_statistic(words))
        return _names_statistic([each for each in words if each not in usual])

    count = 0
    while count < len(tail) - len(above) and is_footer(tail[-1 - count]):
        count += 1
    # A label that goes on for many rows is a run's.
    labels = [next(filter(cells.is_word, row), "") for row in tail[len(tail) - count :]]
    return count if 2 * len(set(labels)) >= count else 0


def _names_statistic(words: Sequence[tuple[int, str]]) -> bool:
    return any(_STATISTIC.fullmatch(word) for _, word in words)


def remark(count: int, word: str, first: object) -> str:
    return f"{count} {word}(s) of statistics or text below the data skipped, from {word} {first} on"


def _are_statistics(values: Float[np.ndarray, "rows columns"], count: int) -> bool:
    data = values[:-count]
    spread = np.std(data, axis=0)
    central = [np.mean(data, 0), np.sum(data, 0), spread, np.std(data, 0, ddof=1)]
    others = [np.median(data, 0), np.min(data, 0), np.max(data, 0), np.full_like(spread, len(data))]
    misses = np.abs(values[-count:, None] - np.array(central + others))
    matches = (misses <= _MATCH * spread).all(axis=2)
    return bool(spread.any() and matches.any(axis=1).all() and matches[:, : len(central)].any())


def without_unlabelled(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Where no time column shows them up: last rows that stand apart, by a blank line or by a
    jump, and that equal the mean, the sum or the like of the rows above."""
    names = [name for name in request.wanted if name not in request.optional]
    if request.time or request.glance or not names or len(table) < 2 * _MOST_UNLABELLED:
        return table
    if any(table[name].dtype.kind not in "fiu" for name in names):
        return table
    recent = np.column_stack([table[name].iloc[-TAIL_ROWS:].to_numpy(float) for name in names])
    jumps = np.abs(np.diff(recent, axis=0))
    for count in range(_MOST_UNLABELLED, 0, -1):
        is_apart = table.index[-count] > table.index[-count - 1] + 1
        if is_apart or (jumps[-count] > 1.5 * jumps[:-count].max(axis=0)).any():
            values = np.column_stack([table[name].to_numpy(float) for name in names])
            if np.isfinite(values).all() and _are_statistics(values, count):
                kept = table.iloc[:-count]
                kept.attrs["remarks"] += (
                    remark(count, kept.attrs["row_word"], table.index[-count]),
                )
                return kept
    return table
