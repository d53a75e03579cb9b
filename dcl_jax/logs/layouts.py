"""This module recognises tables that hold several clocks or several runs side by side.

In `Time, A, Time, B` each channel has its own clock, and `x Run 1, x Run 2` holds two runs. A clock
is a time column, and a header is the list of column names. Columns are given by their positions
from 0, while messages call the first one `@1`. `dcl_jax.logs.listing` applies these rules to each
table.
"""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from dcl_jax.data.time_units import is_time_name
from dcl_jax.logs import cells
from dcl_jax.logs.names import tidy

# Such a function takes a column's position, and returns its first cells as text.
Head = Callable[[int], list[str]]
_BRACKETED = re.compile(r"[\[(].*?[\])]")
# This matches the tag of a run within a name, such as "Run #1" or "(trial 2)".
_RUN = re.compile(
    r"(?i)[\[(]?(?<![^\W_])((?:run|trial|test|repeat|rep|take|lauf|versuch|messung|essai)"
    r"[ _-]?#?\d+)(?![^\W_])[\])]?"
)
# This matches a number that ends a name or stands just before its unit.
_NUMBERED = re.compile(r"[ _.#-]*\d+(?= ?[\[(]|$)")
# A clock steps backward on at most this share of its rows.
_RESETS = 0.1


def _stem(header: Sequence[str], at: int) -> str:
    """Return the name of the column at position `at`, without units, numbers or a neighbour's name.

    For example, `t_A` beside `A` gives `t`.
    """
    name, *beside = (
        _BRACKETED.sub("", _RUN.sub("", tidy(header[position]))).strip()
        for position in (at, at + 1, at - 1)
        if 0 <= position < len(header)
    )
    for neighbour in beside:
        if neighbour and not is_time_name(neighbour) and neighbour in name:
            name = re.sub(rf"(?<![^\W_]){re.escape(neighbour)}(?![^\W_])", "", name)
    return " ".join(re.findall(r"[^\W\d_]+", name))


def rises(head: list[str]) -> bool:
    """Return whether these cells vary and seldom fall, like a clock and unlike a temperature."""
    values = [cell for cell in head if cells.is_value(cell)]
    numbers = pd.to_numeric(pd.Series(values, dtype=object).str.replace(",", "."), "coerce")
    return len(set(values)) > 1 and bool((numbers.diff() < 0).mean() <= _RESETS)


def own_clocks(header: Sequence[str], head: Head, signals: Collection[int]) -> dict[int, int]:
    """Return the position of each column's own time column, or an empty dict if there is none.

    Columns have their own times if several rising columns are named as times and have the same
    `_stem`, and no two of them are adjacent. Each clock normally serves the columns to its right.
    It serves those to its left if the table does not begin with a clock, and either ends with one
    or names each clock after its left neighbour, as in `A, t_A, B, t_B`.

    `signals` are the positions of the columns that the user has asked for as data, so that they
    cannot be clocks.
    """
    families: dict[str, list[int]] = {}
    for at, name in enumerate(header):
        if re.search(r"(?i)t|sec", name) and is_time_name(stem := _stem(header, at)):
            families.setdefault(stem.casefold(), []).append(at)
    for clocks in families.values():
        is_apart = len(clocks) > 1 and np.diff(clocks).min() > 1
        if is_apart and not {*clocks} & {*signals} and all(rises(head(at)) for at in clocks):
            columns = np.arange(max(at for at, name in enumerate(header) if name.strip()) + 1)
            is_named_after = all(
                _BRACKETED.sub("", header[at - 1]).strip() in header[at] for at in clocks
            )
            if clocks[0] > 0 and (clocks[-1] == columns[-1] or is_named_after):
                owners = np.searchsorted(clocks, columns, "left")
            else:
                owners = np.searchsorted(clocks, columns, "right") - 1
            return dict(enumerate(np.take(clocks, owners, mode="clip").tolist()))
    return {}


def other_clock(header: Sequence[str], time: int, signal: int) -> int | None:
    """Return the position of another time column between `time` and `signal`, or None.

    That column may be the signal's own clock. One that directly follows `time` or any other time
    column does not count.
    """
    nearest = max((at for at in range(signal) if is_time_name(header[at])), default=time)
    return nearest if nearest > time + 1 and not is_time_name(header[nearest - 1]) else None


def without_runs(header: Sequence[str]) -> list[str]:
    """Return the names without their runs, so that `x Run #1` and `x Run #2` are both `x`.

    A name with a dot is a path, such as `run1.x`, and is left as it is.
    """
    runs = runs_side_by_side(header, {})
    return [
        runs[at][1] if at in runs and "." not in name else name for at, name in enumerate(header)
    ]


def runs_side_by_side(header: Sequence[str], clocks: dict[int, int]) -> dict[int, tuple[str, str]]:
    """Return the run of each column that belongs to one, and the column's name within that run.

    The names may say their run. Otherwise the runs are blocks of columns that have a clock each,
    and the same names apart from a number. `clocks` is the result of `own_clocks`.
    """
    tags = {at: match[1] for at, name in enumerate(header) if (match := _RUN.search(name))}
    if len(set(tags.values())) > 1:
        names = {at: tidy(_RUN.sub("", header[at])).strip(" _.:-") for at in tags}
        return {at: (tag, names[at] or header[at]) for at, tag in tags.items()}
    bare = {at: _NUMBERED.sub("", tidy(header[at]), 1) for at in clocks if header[at].strip()}
    blocks = {
        clock: sorted(bare[at] for at in bare if clocks[at] == clock)
        for clock in {*clocks.values()}
    }
    if len(set(map(tuple, blocks.values()))) != 1:
        return {}
    # If the blocks have the very same names, any number in a name is part of that name, and stays.
    is_repeated = len({tidy(header[at]) for at in bare}) * len(blocks) == len(bare)
    return {
        at: (f"the block at @{clocks[at] + 1}", header[at] if is_repeated else bare[at])
        for at in bare
    }
