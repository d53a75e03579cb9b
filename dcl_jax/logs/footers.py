"""This module finds rows of statistics below a table, so that they are not read as samples.

A footer is recognised by its labels, such as "Mean", or else by its values. The readers of text and
DataFrames call `labelled_rows`, and `dcl_jax.logs.parts` passes every finished table through
`without_unlabelled`.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from dcl_jax.logs import cells
from dcl_jax.logs.names import Request

# A footer is sought in this many last rows.
TAIL_ROWS = 60
_STATISTIC = re.compile(
    r"(?i)\W*(?:mean|average|avg|median|min(?:imum)?|max(?:imum)?|sum(?:me|mary)?|totals?|count"
    r"|std|st\w*[ ._]*dev\w*|sd|sigma|var(?:iance)?|rms|range|p(?:ea)?k\W*(?:to\W*)?p(?:ea)?k"
    r"|statistics|mittel(?:wert)?|durchschnitt|moyenne|\d\d%)(?:\W.{0,20})?"
)
# A footer without labels has at most this many rows.
_MOST_UNLABELLED = 6
# A cell matches a statistic to within this share of its column's standard deviation.
_MATCH = 2e-3


def labelled_rows(tail: Sequence[Sequence[str]]) -> int:
    """Return how many of a table's last rows, given as `tail`, are a footer with labels.

    `tail` holds each row's cells as text, and its first half is taken for data. A footer's row is
    blank, or names a statistic that the data rows do not name, or has a word in a first column that
    otherwise holds numbers or times.
    """
    above = tail[: max(len(tail) // 2, 1)]
    if len(tail) < 4:
        return 0
    usual = {(at, cell.strip()) for row in above for at, cell in enumerate(row)}
    filled = [[at for at, cell in enumerate(row) if cell.strip()] for row in above]
    first = min((positions[0] for positions in filled if positions), default=0)
    # This is true if the data's first column is free of words, like a time or a counter.
    is_counted = all(first < len(row) and not cells.is_word(row[first]) for row in above)

    def is_footer(row: Sequence[str]) -> bool:
        words = [(at, cell.strip()) for at, cell in enumerate(row) if cells.is_word(cell)]
        has_lead = first < len(row) and cells.is_value(row[first])
        if not words:
            return not any(cell.strip() for cell in row)
        if is_counted:
            return not has_lead and (words[0][0] <= first or _names_statistic(words))
        return _names_statistic([word for word in words if word not in usual])

    count = 0
    while count < len(tail) - len(above) and is_footer(tail[-1 - count]):
        count += 1
    # A label that goes on for many rows names a run, and is no footer.
    labels = [next(filter(cells.is_word, row), "") for row in tail[len(tail) - count :]]
    return count if 2 * len(set(labels)) >= count else 0


def _names_statistic(words: Sequence[tuple[int, str]]) -> bool:
    return any(_STATISTIC.fullmatch(word) for _, word in words)


def remark(count: int, word: str, first: object) -> str:
    """Return the note that a footer was skipped.

    The footer has `count` rows, from the row numbered `first`. `word` is what the file calls a row.
    """
    return f"{count} {word}(s) of statistics or text below the data skipped, from {word} {first} on"


def _are_statistics(values: Float[np.ndarray, "rows columns"], count: int) -> bool:
    """Return whether each of the last `count` rows equals a statistic of the rows above them.

    One of them must be a mean, a sum or a standard deviation, since a real sample may well equal a
    median or an extreme.
    """
    data = values[:-count]
    spread = np.std(data, axis=0)
    central = [np.mean(data, 0), np.sum(data, 0), spread, np.std(data, 0, ddof=1)]
    supporting = [
        np.median(data, 0),
        np.min(data, 0),
        np.max(data, 0),
        np.full_like(spread, len(data)),
    ]
    misses = np.abs(values[-count:, None] - np.array(central + supporting))
    matches = (misses <= _MATCH * spread).all(axis=2)
    return bool(spread.any() and matches.any(axis=1).all() and matches[:, : len(central)].any())


def without_unlabelled(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Return the table without a footer that has no labels, and add a remark if it had one.

    Such rows stand apart from the data, by a blank line or by a jump, and equal the mean, the sum
    or the like of the rows above. They are sought only if `request` names no time column, since a
    row of statistics seldom continues the times, and is then cut off later.
    """
    # Text columns hold the names of runs and groups. A request for names alone has no rows.
    names = [name for name in request.wanted if name not in request.text_columns]
    if request.time or request.names_only or not names or len(table) < 2 * _MOST_UNLABELLED:
        return table
    if any(table[name].dtype.kind not in "fiu" for name in names):
        return table
    recent = np.column_stack([table[name].iloc[-TAIL_ROWS:].to_numpy(float) for name in names])
    jumps = np.abs(np.diff(recent, axis=0))
    for count in range(_MOST_UNLABELLED, 0, -1):
        # The index holds the file's own row numbers, so it jumps where a line was skipped.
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
