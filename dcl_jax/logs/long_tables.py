"""Pivoting of long tables, which have one row for each reading: time, channel name and value.

The column of channel names is called the key. The value column, if read whole, would mix the
channels. So `dcl_jax.logs.listing` finds the columns' roles with `roles_of`, and offers each
channel from `readings` as a further column, after the file's own.

A column's head is a list of its first cells as text, and `Head` is a function that returns the head
of the column at a position. Positions count from 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcl_jax.data.time_units import is_time_name
from dcl_jax.logs import cells
from dcl_jax.logs.layouts import Head
from dcl_jax.logs.limits import MOST_COLUMNS
from dcl_jax.logs.names import tidy
from dcl_jax.logs.series import CHANNEL_NAME, UNIT_NAME, VALUE_NAME, channel

# The names in a column take turns if they come round in one order at least this many times.
_ROUNDS = 4
# They also take turns if the name changes on more than this share of the rows. Unless the column
# has a header such as "channel", only a change at a repeated time counts.
_OFTEN = 0.25
# A long table is narrow, so its key is sought among this many columns.
_PROBED_COLUMNS = 12


class Roles(NamedTuple):
    """The positions of a long table's columns.

    Attributes:
        key: the column of channel names.
        values: the columns of readings.
        unit: the column of units, if there is one.
        is_sure: whether the key surely names channels, so that the rows are not one signal.
    """

    key: int
    values: list[int]
    unit: int | None
    is_sure: bool


def _is_text(head: list[str]) -> bool:
    return 2 * sum(map(cells.is_word, head)) > len(head)


def _takes_turns(names: list[str], times: list[str], is_named: bool) -> bool:
    """Return whether the names in a column alternate, as those of interleaved channels do.

    `names` and `times` are the heads of this column and of the time column, if there is one.
    `is_named` says that the column holds text under a header such as "channel". Any other column
    may be a status, so its names must be periodic, or must change while the time stands still.
    """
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
    """Return the roles of the columns if the table is a long one, and otherwise None.

    A table is long if it has a header such as "value", and a column that can be the key. Without
    such a header, it needs a time column and a key whose names take turns. Every column that holds
    no text and has no other role is then a value column.
    """
    names = list(map(tidy, header))
    values, named, units = (
        [at for at, name in enumerate(names) if form.fullmatch(name)]
        for form in (VALUE_NAME, CHANNEL_NAME, UNIT_NAME)
    )
    values = [at for at in values if not _is_text(head(at))][:1]
    clocks = [at for at, name in enumerate(names) if is_time_name(name)]
    # The candidates for the key have a header such as "channel". Other columns of text are tried
    # too if there is a value column, or if the table could be just time, name and value.
    keys = list(named)
    if values or (clocks and len(names) - len(units) == 3):
        unassigned = [
            at for at in range(len(names)) if at not in {*named, *units, *values, *clocks}
        ]
        keys += [at for at in unassigned[:_PROBED_COLUMNS] if _is_text(head(at))]
    times = head(clocks[0]) if clocks and keys else []
    # A signal may be called `sensor` too, but then its cells are measurements and not names.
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
    unassigned = [at for at in range(len(names)) if at not in {*keys, *units, *clocks}]
    values = [at for at in unassigned if not _is_text(head(at))]
    return Roles(turning[0], values, next(iter(units), None), True) if values else None


def _is_name(cell: str) -> bool:
    """Return whether a cell can name a channel, as text or an unsigned whole number can."""
    return not cells.is_number(cell) or cell.removesuffix(".0").isdecimal()


def readings(columns: Sequence[pd.Series], roles: Roles) -> list[pd.Series]:
    """Return a channel for each name in the key and each value column.

    `columns` are all the table's columns. A channel's index holds the positions of its rows in the
    table. The list is empty if the names are too many to be channels.
    """
    key = columns[roles.key]
    codes, levels = pd.factorize(key.to_numpy(object))
    if len(levels) > min(len(codes) / 2, MOST_COLUMNS / len(roles.values)):
        return []
    channels = []
    for code, rows in pd.Series(codes).groupby(codes).indices.items():
        if code >= 0:
            level = tidy(levels[code])
            # A number is named after the key, so 3 in the column "ch" becomes "ch 3".
            title = (
                level if cells.is_word(level) else f"{tidy(key.name)} {level.removesuffix('.0')}"
            )
            channels += [_reading(columns, roles, title, at, rows) for at in roles.values]
    return channels


def _reading(
    columns: Sequence[pd.Series], roles: Roles, title: str, at: int, rows: np.ndarray
) -> pd.Series:
    """Return the channel `title`, from these rows of the value column at position `at`."""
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
    """Return the remark for a value column that is asked for whole, or refuse to read it so.

    Reading it whole is right only if its channels are runs that follow each other, so channels that
    take turns are an error. A single channel needs no remark. For the messages, `source` names the
    log and `names` lists its channels.
    """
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
