"""Long tables, with one row for each reading: its time, its channel's name and its value.

Each channel is offered as a further column, after the file's own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcl_jax.data.time_units import is_time_name
from dcl_jax.io import cells
from dcl_jax.io.layouts import Head
from dcl_jax.io.limits import MOST_COLUMNS
from dcl_jax.io.names import tidy
from dcl_jax.io.series import CHANNEL_NAME, UNIT_NAME, VALUE_NAME, channel

# Names take turns if they come round this many times.
_ROUNDS = 4
# Or if the name changes, or the time repeats, on this share of the rows.
_OFTEN = 0.25
# A long table is narrow, so its key is sought among this many columns.
_PROBED_COLUMNS = 12


class Roles(NamedTuple):
    """Positions. `is_sure` says that the key's rows cannot be those of one signal."""

    key: int
    values: list[int]
    unit: int | None
    is_sure: bool


def _is_text(head: list[str]) -> bool:
    return 2 * sum(map(cells.is_word, head)) > len(head)


def _takes_turns(names: list[str], times: list[str], is_named: bool) -> bool:
    """A column that is not named for channels may be a status, and must prove more."""
    count, pairs = len(set(names)), range(1, len(names))
    if count < 2 or len(names) < 2 * count:
        return False
    changes = [at for at in pairs if names[at] != names[at - 1]]
    if is_named:
        return len(changes) > max(_OFTEN * len(names), count)
    at_once = sum(times[at] == times[at - 1] for at in changes if at < len(times))
    is_periodic = len(names) >= max(_ROUNDS * count, 16) and names[count:] == names[:-count]
    return is_periodic or at_once > _OFTEN * len(names)


def roles_of(header: Sequence[str], head: Head) -> Roles | None:
    """None unless the table is a long one."""
    names = list(map(tidy, header))
    values, named, units = (
        [at for at, name in enumerate(names) if form.fullmatch(name)]
        for form in (VALUE_NAME, CHANNEL_NAME, UNIT_NAME)
    )
    values = [at for at in values if not _is_text(head(at))][:1]
    clocks = [at for at, name in enumerate(names) if is_time_name(name)]
    keys = list(named)
    if values or (clocks and len(names) - len(units) == 3):
        others = [at for at in range(len(names)) if at not in {*named, *units, *values, *clocks}]
        keys += [at for at in others[:_PROBED_COLUMNS] if _is_text(head(at))]
    times = head(clocks[0]) if clocks and keys else []
    # A signal may be called `sensor` too, and its values are no names.
    keys = [at for at in keys if all(map(_is_name, head(at)))]
    turning = [
        at for at in keys if _takes_turns(head(at), times, at in named and _is_text(head(at)))
    ]
    if values and keys:
        varied = [at for at in keys if len(set(head(at))) > 1]
        key = (turning or varied or keys)[0]
        is_sure = key in turning or (key in named and _is_text(head(key)))
        return Roles(key, values, next(iter(units), None), is_sure)
    if not (turning and clocks):
        return None
    others = [at for at in range(len(names)) if at not in {*keys, *units, *clocks}]
    values = [at for at in others if not _is_text(head(at))]
    return Roles(turning[0], values, next(iter(units), None), True) if values else None


def _is_name(cell: str) -> bool:
    return not cells.is_number(cell) or cell.removesuffix(".0").isdecimal()


def readings(columns: Sequence[pd.Series], roles: Roles) -> list[pd.Series]:
    """A channel for each name in the key column. Its index says which of the rows are its own."""
    key = columns[roles.key]
    codes, levels = pd.factorize(key.to_numpy(object))
    if len(levels) > min(len(codes) / 2, MOST_COLUMNS / len(roles.values)):
        return []
    found = []
    for code, rows in pd.Series(codes).groupby(codes).indices.items():
        if code >= 0:
            level = tidy(levels[code])
            title = (
                level if cells.is_word(level) else f"{tidy(key.name)} {level.removesuffix('.0')}"
            )
            found += [_reading(columns, roles, title, at, rows) for at in roles.values]
    return found


def _reading(
    columns: Sequence[pd.Series], roles: Roles, title: str, at: int, rows: np.ndarray
) -> pd.Series:
    name = title + f".{tidy(columns[at].name)}" * (len(roles.values) > 1)
    given = [] if roles.unit is None else columns[roles.unit].iloc[rows].dropna().unique()
    attrs: dict[str, Any] = {
        "unit": "".join(map(str, given)) or columns[at].attrs["unit"],
        "is_reading": True,
    }
    if len(given) > 1:
        attrs["problem"] = f"is given in {list(map(str, given[:5]))}. Give it one unit."
    return channel(name, columns[at].iloc[rows], rows=rows, **attrs)


def as_one_signal(source: str, key: pd.Series, names: Sequence[str]) -> str:
    """A remark where the value column is asked for whole, which is right only if its channels are
    runs that follow each other."""
    codes, levels = pd.factorize(key.to_numpy(object))
    if len(levels) < 2:
        return ""
    if np.count_nonzero(np.diff(codes[codes >= 0])) < 2 * len(levels):
        return f"the rows of {len(levels)} channels in {key.name!r} are read as one signal"
    raise ValueError(
        f"{source} is a long table: the column {key.name!r} takes turns between {len(levels)} "
        f"channels, whose values would be mixed. Name the channels as columns, among {names[:8]}. "
        f"If they are runs, name {key.name!r} as the run column."
    )
