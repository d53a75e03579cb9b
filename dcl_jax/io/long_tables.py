"""Long tables, with one row for each reading: its time, its channel's name and its value.

Each channel is offered as a further column, after the file's own.
"""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcl_jax.data.time_units import is_time_name
from dcl_jax.io import cells
from dcl_jax.io.alignment import aligned
from dcl_jax.io.limits import MOST_COLUMNS, Allowance
from dcl_jax.io.table import Grid, Request, Table, locate, tidy

_CHANNEL = re.compile(
    r"(?i)_?(?:ch|chan|channel|kanal|topic|signal|sensor|variable|tag|field|key|parameter|metric"
    r"|quantity|series|pid|entity)[ _]?(?:name|id)?"
)
_VALUE = re.compile(r"(?i)_?(?:val|value|reading|measurement|data|(?:mess)?wert)(?: ?[\[(].*)?")
_UNIT = re.compile(r"(?i)units?|einheit")
# Names take turns if they come round this many times.
_ROUNDS = 4
# Or if the name changes, or the time repeats, on this share of the rows.
_OFTEN = 0.25
# A long table is narrow, so its key is sought among this many columns.
_PROBED_COLUMNS = 12


class _Roles(NamedTuple):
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


def _roles(grid: Grid) -> _Roles | None:
    names = [grid.aliases.get(at) or tidy(name) for at, name in enumerate(grid.header)]
    values, named, units = (
        [at for at, name in enumerate(names) if form.fullmatch(name)]
        for form in (_VALUE, _CHANNEL, _UNIT)
    )
    values = [at for at in values if not _is_text(grid.head(at))][:1]
    clocks = [at for at, name in enumerate(names) if is_time_name(name)]
    keys = list(named)
    if values or (clocks and len(names) - len(units) == 3):
        others = [at for at in range(len(names)) if at not in {*named, *units, *values, *clocks}]
        keys += [at for at in others[:_PROBED_COLUMNS] if _is_text(grid.head(at))]
    times = grid.head(clocks[0]) if clocks and keys else []
    # A signal may be called `sensor` too, and its values are no names.
    keys = [at for at in keys if all(map(_is_name, grid.head(at)))]
    turning = [
        at
        for at in keys
        if _takes_turns(grid.head(at), times, at in named and _is_text(grid.head(at)))
    ]
    if values and keys:
        varied = [at for at in keys if len(set(grid.head(at))) > 1]
        key = (turning or varied or keys)[0]
        is_sure = key in turning or (key in named and _is_text(grid.head(key)))
        return _Roles(key, values, next(iter(units), None), is_sure)
    if not (turning and clocks):
        return None
    others = [at for at in range(len(names)) if at not in {*keys, *units, *clocks}]
    values = [at for at in others if not _is_text(grid.head(at))]
    return _Roles(turning[0], values, next(iter(units), None), True) if values else None


def _is_name(cell: str) -> bool:
    return not cells.is_number(cell) or cell.removesuffix(".0").isdecimal()


def read(grid: Grid, request: Request) -> Table | None:
    """None unless it is a long table, and is asked for as one."""
    if (roles := _roles(grid)) is None:
        return None
    found = grid.find(request.names)
    asked = {at for own in found.values() for at in own}
    is_plain = request.wanted and all(found[name] for name in request.wanted)
    if roles.key in asked or (is_plain and asked.isdisjoint(roles.values)):
        return None
    used = {*asked, roles.key, *roles.values, *([] if roles.unit is None else [roles.unit])}
    labels = [roles.key, *(at for name in request.optional for at in found[name])]
    table = grid.take(sorted(used if request.wanted else range(len(grid.header))), labels)
    codes, levels = pd.factorize(table.columns[roles.key].to_numpy(object))
    if len(levels) > min(len(codes) / 2, MOST_COLUMNS / len(roles.values)):
        return None

    key = tidy(grid.header[roles.key])
    titles = [tidy(each) if cells.is_word(str(each)) else f"{key} {each}" for each in levels]
    offered = [(code, at) for code in range(len(levels)) for at in roles.values]
    names = [
        titles[code] + f".{tidy(grid.header[at])}" * (len(roles.values) > 1) for code, at in offered
    ]
    width, header = len(grid.header), [*grid.header, *names]
    positions = locate(grid.source, header, request, grid.aliases)
    table = dataclasses.replace(table, header=header, positions=positions)
    if request.wanted and not asked.isdisjoint(roles.values):
        table = _as_one_signal(table, roles, codes, names)
    chosen = {at: offered[at - width] for at in positions.values() if at >= width}
    columns = {at: table.columns[at] for at in positions.values() if at < width}
    if request.glance or not chosen:
        return dataclasses.replace(table, columns=columns)
    Allowance(grid.source).take(len(chosen) * len(codes))
    units = dict(table.units)
    for at, (code, value) in chosen.items():
        columns[at] = table.columns[value].where(codes == code)
        units[at] = _unit(table, roles, codes == code) or table.units.get(value, "")
    table = dataclasses.replace(table, columns=columns, units=units, first_channel=width)
    if not request.wanted:
        return table.with_remark(f"each name in {key!r} is also a column, from @{width + 1} on")
    if unnamed := int(np.sum(codes < 0)):
        table = table.with_remark(f"{unnamed} row(s) with no name in {key!r} skipped")
    wanted = [code for code, _ in chosen.values()]
    return aligned(table, np.where(np.isin(codes, wanted), codes, -1), request)


def _unit(table: Table, roles: _Roles, rows: np.ndarray) -> str:
    if roles.unit is None:
        return ""
    units = [str(each) for each in table.columns[roles.unit][rows].dropna().unique()]
    if len(units) > 1:
        name = table.columns[roles.key][rows].iloc[0]
        raise ValueError(f"{table.source}: {name!r} is given in {units[:5]}. Give it one unit.")
    return "".join(units)


def _as_one_signal(table: Table, roles: _Roles, codes: np.ndarray, names: list[str]) -> Table:
    """The value column was asked for whole, which is right only if its channels are runs."""
    count, key = codes.max() + 1, tidy(table.header[roles.key])
    if count < 2 or not roles.is_sure:
        return table
    if np.count_nonzero(np.diff(codes[codes >= 0])) < 2 * count:
        return table.with_remark(f"the rows of {count} channels in {key!r} are read as one signal")
    raise ValueError(
        f"{table.source} is a long table: the column {key!r} takes turns between {count} "
        f"channels, whose values would be mixed. Name the channels as columns, among {names[:8]}. "
        f"If they are runs, name {key!r} as the run column."
    )
