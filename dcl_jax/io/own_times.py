"""Tables in which each channel has a time column of its own, as in `Time, A, Time, B`."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dcl_jax.data.time_units import is_time_name, seconds_in, unit_in_name
from dcl_jax.io import cells
from dcl_jax.io.alignment import aligned
from dcl_jax.io.table import Grid, Request, Table, tidy

_BRACKETED = re.compile(r"[\[(].*?[\])]")


def _stem(header: Sequence[str], at: int) -> str:
    """The name without units, numbers or its neighbour's name: `t_A` beside `A` is `t`."""
    own, *beside = (
        _BRACKETED.sub("", tidy(header[each])).strip()
        for each in (at, at + 1, at - 1)
        if 0 <= each < len(header)
    )
    for other in beside:
        if other and not is_time_name(other) and other in own:
            own = re.sub(rf"(?<![^\W_]){re.escape(other)}(?![^\W_])", "", own)
    return " ".join(re.findall(r"[^\W\d_]+", own))


def _clocks(grid: Grid, taken: set[int]) -> list[int]:
    """Time columns that are named alike, each beside a channel."""
    families: dict[str, list[int]] = {}
    for at, name in enumerate(grid.header):
        if re.search(r"(?i)t|sec", name) and is_time_name(stem := _stem(grid.header, at)):
            families.setdefault(stem.casefold(), []).append(at)
    apart = (own for own in families.values() if len(own) > 1 and np.diff(own).min() > 1)
    return next((own for own in apart if taken.isdisjoint(own) and _rise(grid, own)), [])


def _rise(grid: Grid, columns: Sequence[int]) -> bool:
    """As clocks do, unlike temperatures."""
    for at in columns:
        head = [cell for cell in grid.head(at) if cells.is_value(cell)]
        numbers = pd.to_numeric(pd.Series(head, dtype=object).str.replace(",", "."), "coerce")
        if len(set(head)) < 2 or (numbers.diff() < 0).mean() > 0.1:
            return False
    return True


def _owner(clocks: Sequence[int], at: int, width: int) -> int:
    if clocks[0] > 0 and clocks[-1] == width - 1:  # Each time follows its channel.
        return next(clock for clock in clocks if clock > at)
    return max((clock for clock in clocks if clock < at), default=clocks[0])


def _with_doubt(grid: Grid, request: Request, time: int, signals: dict[int, str]) -> Table | None:
    """A column that is named otherwise may be a signal's own time, or any other."""
    for at, name in signals.items():
        other = max((k for k in range(at) if is_time_name(grid.header[k])), default=time)
        is_apart = other > time + 1 and not is_time_name(grid.header[other - 1])
        if is_apart and other not in signals and _rise(grid, [other]):
            if grid.head(other) == grid.head(time):
                continue
            return grid.select(request).with_remark(
                f"{name!r} is read against {request.time!r}, though it follows "
                f"{grid.header[other]!r}. If that is its own time, give both one name"
            )
    return None


def read(grid: Grid, request: Request) -> Table | None:
    """None unless the signals that are asked for have clocks of their own."""
    found = grid.find(request.names)
    times = found.pop(request.time) if request.time in found else []
    signals = {at: name for name, own in found.items() for at in own}
    clocks = _clocks(grid, set(signals))
    if not clocks:
        return _with_doubt(grid, request, times[0], signals) if len(times) == 1 else None
    if not request.wanted:
        places = ", ".join(f"@{at + 1}" for at in clocks[:8])
        return grid.select(request).with_remark(f"the channels have their own times, in {places}")
    if request.time and not (times and set(times) <= set(clocks)):
        return None
    wanted = [name for name in request.wanted if name != request.time]
    positions = grid.locate(Request(wanted, request.optional))
    labels = [positions[name] for name in request.optional if name in positions]
    width = max(at for at, name in enumerate(grid.header) if name.strip()) + 1
    owners = {at: _owner(clocks, at, width) for at in positions.values() if at not in labels}
    if request.glance or not owners:
        return Table(grid.source, grid.header, positions, {}, np.zeros(0, int))
    used = sorted(set(owners.values()))
    table = grid.take(sorted({*positions.values(), *used}), labels)
    positions |= {request.time: used[0]} if request.time else {}
    table = dataclasses.replace(table, positions=positions)
    ticks = {
        seconds_in(table.units.get(at, "")) or seconds_in(unit_in_name(grid.header[at]) or "")
        for at in used
    }
    if len(ticks) > 1 and request.time:
        names = [grid.header[at] for at in used]
        raise ValueError(f"{grid.source}: the clocks {names} differ in their units. Give them one.")
    if all(table.columns[at].equals(table.columns[used[0]]) for at in used):
        return table
    if not request.time:
        raise ValueError(
            f"{grid.source}: the channels have time columns of their own, which differ. Name one "
            f"of them, as @{used[0] + 1}, and they are brought to one clock."
        )
    return _stacked(table, owners, labels, request)


def _stacked(table: Table, owners: dict[int, int], labels: list[int], request: Request) -> Table:
    parts, clocks = [], sorted(set(owners.values()))
    for clock in clocks:
        own = [at for at in owners if owners[at] == clock]
        part = pd.DataFrame({at: table.columns[at] for at in [*own, *labels]})
        part = part.assign(line=table.lines, owner=clock)
        part[clocks[0]] = table.columns[clock]
        # A slower channel's columns end early.
        parts.append(part.dropna(how="all", subset=[clocks[0], *own]))
    rows = pd.concat(parts, ignore_index=True)
    columns = {at: rows[at] for at in table.positions.values()}
    stacked = dataclasses.replace(table, columns=columns, lines=rows.line.to_numpy())
    return aligned(stacked, rows.owner.to_numpy(), request)
