"""Tables that hold more than one clock or run: `Time, A, Time, B`, or `x Run 1, x Run 2`."""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np
import pandas as pd

from dcl_jax.data.time_units import is_time_name
from dcl_jax.io import cells
from dcl_jax.io.names import tidy

# A column's first cells as text, from its position.
Head = Callable[[int], list[str]]
_BRACKETED = re.compile(r"[\[(].*?[\])]")
_RUN = re.compile(
    r"(?i)[\[(]?(?<![^\W_])((?:run|trial|test|repeat|rep|take|lauf|versuch|messung|essai)"
    r"[ _-]?#?\d+)(?![^\W_])[\])]?"
)
_NUMBERED = re.compile(r"[ _.#-]*\d+(?= ?[\[(]|$)")
# A clock falls back on at most this share of its rows.
_RESETS = 0.1


def _stem(header: Sequence[str], at: int) -> str:
    """The name without units, numbers or its neighbour's name: `t_A` beside `A` is `t`."""
    own, *beside = (
        _BRACKETED.sub("", _RUN.sub("", tidy(header[each]))).strip()
        for each in (at, at + 1, at - 1)
        if 0 <= each < len(header)
    )
    for other in beside:
        if other and not is_time_name(other) and other in own:
            own = re.sub(rf"(?<![^\W_]){re.escape(other)}(?![^\W_])", "", own)
    return " ".join(re.findall(r"[^\W\d_]+", own))


def rises(head: list[str]) -> bool:
    """As a clock does, unlike a temperature."""
    values = [cell for cell in head if cells.is_value(cell)]
    numbers = pd.to_numeric(pd.Series(values, dtype=object).str.replace(",", "."), "coerce")
    return len(set(values)) > 1 and bool((numbers.diff() < 0).mean() <= _RESETS)


def own_clocks(header: Sequence[str], head: Head, signals: Collection[int]) -> dict[int, int]:
    """Each column's own time column, if several are named alike and stand between the others.

    `signals` are the columns that the user has asked for, which are then no clocks.
    """
    families: dict[str, list[int]] = {}
    for at, name in enumerate(header):
        if re.search(r"(?i)t|sec", name) and is_time_name(stem := _stem(header, at)):
            families.setdefault(stem.casefold(), []).append(at)
    for clocks in families.values():
        is_apart = len(clocks) > 1 and np.diff(clocks).min() > 1
        if is_apart and not {*clocks} & {*signals} and all(rises(head(at)) for at in clocks):
            columns = np.arange(max(at for at, name in enumerate(header) if name.strip()) + 1)
            follows = clocks[0] > 0 and clocks[-1] == columns[-1]
            owners = np.searchsorted(clocks, columns, "left" if follows else "right") - (
                not follows
            )
            return dict(enumerate(np.array(clocks)[owners.clip(0)].tolist()))
    return {}


def other_clock(header: Sequence[str], time: int, signal: int) -> int | None:
    """A time column that is named otherwise, and stands nearer to the signal than `time` does."""
    other = max((at for at in range(signal) if is_time_name(header[at])), default=time)
    return other if other > time + 1 and not is_time_name(header[other - 1]) else None


def without_runs(header: Sequence[str]) -> list[str]:
    """`x Run #1` and `x Run #2` are both `x`."""
    runs = runs_side_by_side(header, {})
    return [
        runs[at][1] if at in runs and "." not in name else name for at, name in enumerate(header)
    ]


def runs_side_by_side(header: Sequence[str], clocks: dict[int, int]) -> dict[int, tuple[str, str]]:
    """The run of each column that has one, and the column's name within it.

    Names may say their run. Otherwise runs are blocks with a time each, and the same names apart
    from a number.
    """
    tags = {at: found[1] for at, name in enumerate(header) if (found := _RUN.search(name))}
    if len(set(tags.values())) > 1:
        names = {at: tidy(_RUN.sub("", header[at])).strip(" _.:-") for at in tags}
        return {at: (tag, names[at] or header[at]) for at, tag in tags.items()}
    bare = {at: _NUMBERED.sub("", tidy(header[at]), 1) for at in clocks if header[at].strip()}
    blocks = {
        own: sorted(bare[at] for at in bare if clocks[at] == own) for own in {*clocks.values()}
    }
    if len(set(map(tuple, blocks.values()))) != 1:
        return {}
    is_repeated = len({tidy(header[at]) for at in bare}) * len(blocks) == len(bare)
    return {
        at: (f"the block at @{clocks[at] + 1}", header[at] if is_repeated else bare[at])
        for at in bare
    }
