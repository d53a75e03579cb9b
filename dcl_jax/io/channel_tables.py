"""Tables from separate channels, each perhaps on a clock of its own."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from dcl_jax.io.channels import Channel, Unreadable, joined, listing
from dcl_jax.io.grids import table_of
from dcl_jax.io.table import (
    HEAD_ROWS,
    Grid,
    NoSuchColumn,
    Request,
    Table,
    find_columns,
    locate,
    position_of,
)


def _names(channels: Sequence[Channel]) -> tuple[list[str], dict[int, str]]:
    return [each.path for each in channels], dict(enumerate(each.name for each in channels))


def _matching(channels: Sequence[Channel], name: str) -> list[Channel]:
    header, aliases = _names(channels)
    return [channels[index] for index in find_columns(header, [name], aliases)[name]]


def _clocks(
    source: str, listed: Sequence[Channel], signals: Mapping[int, Channel], time: str | None
) -> dict[int, Channel]:
    """Of each signal: a channel beside it that has the time's name, or its own clock, or the
    nearest that has the name. Naming one of the file's own clocks names them all."""
    if time is None:
        return {at: each.clock for at, each in signals.items() if each.clock}
    own = {each.clock for each in listed if each.clock}
    named = _matching(listed, time)
    means_own = any(each in own for each in named) or (not named and time.lower() == "time")
    found = {}
    for at, signal in signals.items():
        above = [each for each in named if signal.path.startswith(joined(each.group, ""))]
        beside = [each for each in above if each.group == signal.group and each not in own]
        nearest = [each for each in above if each.group == max(other.group for other in above)]
        fitting = beside or ([signal.clock] if signal.clock and means_own else nearest or named)
        if len(fitting) != 1:
            header, aliases = _names(listed)
            fitting = [listed[locate(source, header, Request([time]), aliases)[time]]]
        found[at] = fitting[0]
    return found


def _distinct(source: str, clocks: Mapping[int, Channel]) -> dict[int, Channel]:
    """Clocks with the same ticks become one."""
    same: dict[Channel, Channel] = {}
    for clock in dict.fromkeys(clocks.values()):
        twins = (
            each
            for each in set(same.values())
            if each.unit == clock.unit and each.series(source).equals(clock.series(source))
        )
        same[clock] = next(twins, clock)
    return {at: same[clock] for at, clock in clocks.items()}


def _chosen(source: str, listed: Sequence[Channel], request: Request) -> dict[str, int]:
    signals = [name for name in request.wanted if name != request.time]
    header, aliases = _names(listed)
    asked = Request(signals or request.wanted, request.optional)
    positions, clocks = locate(source, header, asked, aliases), {each.clock for each in listed}
    for name in signals:
        if position_of(name) is not None and listed[positions[name]] in clocks:
            raise ValueError(
                f"{source}: {name} is the clock, {header[positions[name]]!r}, and no signal. "
                "Count the columns as dcl-jax info does."
            )
    return positions


def from_channels(source: str, listed: Sequence[Channel], request: Request) -> Table:
    """Channels on different clocks get rows of their own, with blanks in the other columns."""
    header, positions = _names(listed)[0], _chosen(source, listed, request)
    if request.glance:
        return Table(source, header, positions, {}, np.zeros(0, int))
    chosen = {at: listed[at] for at in positions.values()}
    sizes = {at: each.values(source).size for at, each in chosen.items()}
    varying = {at: each for at, each in chosen.items() if sizes[at] != 1 and not each.is_held}
    varying = varying or chosen
    clocks = _distinct(source, _clocks(source, listed, varying, request.time))
    distinct = list(dict.fromkeys(clocks.values()))
    if len(distinct) > 1 and not request.time:
        raise ValueError(
            f"{source}: the channels have different clocks. Name the time column, "
            f"{distinct[0].name!r}, and they are brought to one."
        )
    lengths = {each.path: each.size for each in [*varying.values(), *distinct] if each.size != 1}
    fits = all(sizes[at] in (1, clock.size) for at, clock in clocks.items())
    if not fits or (len(distinct) <= 1 and len(set(lengths.values())) > 1):
        raise ValueError(
            f"{source}: the arrays differ in length, {lengths}. Give each one value per sample."
        )
    ticks, rows = None, max(lengths.values(), default=1)
    if len(distinct) > 1:
        ticks, columns = _interleaved(source, varying, clocks)
    else:
        columns = {at: each.series(source, rows) for at, each in varying.items()}
        if distinct and (request.time or any(each.is_held for each in chosen.values())):
            ticks = distinct[0].series(source, rows)
    rows = rows if ticks is None else len(ticks)
    for at in chosen.keys() - columns.keys():
        columns[at] = _held(source, chosen[at], ticks, rows)
    units = {at: each.unit for at, each in chosen.items()}
    if request.time:
        at = positions[request.time] = len(header)
        header, columns[at], units[at] = [*header, distinct[0].name], ticks, distinct[0].unit
    return Table(source, header, positions, columns, 1 + np.arange(rows), units)


def _held(source: str, channel: Channel, ticks: pd.Series | None, rows: int) -> pd.Series:
    if not channel.is_held or channel.clock is None or ticks is None:
        return channel.series(source, rows)
    latest = np.searchsorted(channel.clock.values(source), ticks, side="right") - 1
    return pd.Series(channel.values(source)[np.maximum(latest, 0)])


def _interleaved(
    source: str, signals: Mapping[int, Channel], clocks: Mapping[int, Channel]
) -> tuple[pd.Series, dict[int, pd.Series]]:
    ticks = {clock: clock.series(source) for clock in clocks.values()}
    for clock, own in ticks.items():
        if own.dtype.kind not in "fiumM" or not own.dropna().is_monotonic_increasing:
            raise ValueError(
                f"{source}: {clock.path} does not run forward, so the channels cannot be lined "
                "up. Save each run by itself."
            )
    if len({(clock.unit, own.dtype.kind in "fiu") for clock, own in ticks.items()}) > 1:
        paths = [clock.path for clock in ticks]
        raise ValueError(f"{source}: the clocks {paths} differ in their units. Give them one.")
    firsts = dict(zip(ticks, accumulate(map(len, ticks.values()), initial=0), strict=False))
    times = pd.concat(ticks.values(), ignore_index=True).sort_values(kind="stable")
    columns = {}
    for at, signal in signals.items():
        own = signal.series(source)
        columns[at] = own.set_axis(firsts[clocks[at]] + own.index).reindex(times.index)
    return times, columns


def _some(source: str, listed: Sequence[Channel], used: Iterable[int], *_: Any) -> Table:
    """Of channels that have one length."""
    chosen = {at: listed[at] for at in used}
    rows = max((each.size for each in chosen.values()), default=0)
    columns = {at: each.series(source, rows) for at, each in chosen.items()}
    units = {at: each.unit for at, each in chosen.items()}
    return Table(source, _names(listed)[0], {}, columns, 1 + np.arange(rows), units)


def _overviews(source: str, listed: Sequence[Channel]) -> list[Table]:
    """A table for each clock or length. The constants join the first."""
    families: dict[Any, list[int]] = {}
    clocks, problems = {each.clock for each in listed}, []
    for at, each in sorted(enumerate(listed), key=lambda pair: pair[1].size == 1):
        try:
            size = each.values(source).size
        except ValueError as error:
            problems.append(str(error).removeprefix(source).lstrip(":, "))
            continue
        key = size, each if each in clocks else each.clock
        is_constant = size == 1 and key[1] is None
        families.setdefault(next(iter(families), key) if is_constant else key, []).append(at)
    if problems and not any(size > 1 for size, _ in families):
        raise ValueError(f"{source}: {problems[0]}")
    tables = [
        dataclasses.replace(_some(source, listed, own), positions={f"@{at + 1}": at for at in own})
        for own in families.values()
    ]
    for problem in dict.fromkeys(problems):
        tables[-1] = tables[-1].with_remark(problem)
    return tables


def _as_grid(source: str, listed: Sequence[Channel]) -> Grid | None:
    """Arrays of one length that stand side by side are a table like any other."""
    shapes = {(each.group, each.size) for each in listed if each.size != 1}
    if len(shapes) != 1 or any(c.clock or isinstance(c.data, Unreadable) for c in listed):
        return None

    def head(at: int) -> list[str]:
        return [str(cell) for cell in listed[at].series(source)[:HEAD_ROWS]]

    return Grid(source, *_names(listed), head, partial(_some, source, listed))


def from_parts(readers: Iterable[Callable[[], Table]]) -> list[Table]:
    """Each sheet, group or element that has the columns. If none has, the first one's error."""
    tables, errors = [], []
    for read in readers:
        try:
            tables.append(read())
        except NoSuchColumn as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    if errors and len(tables) > 1:
        # Beside several runs, one that lacks a column may be a run too.
        tables[0] = tables[0].with_remark(f"{len(errors)} other part(s) skipped ({errors[0]})")
    return tables


def _parts(
    listed: Sequence[Channel], needed: Sequence[str], is_part: Callable[[str], bool]
) -> dict[str, list[Channel]]:
    """Where names recur, the largest groups that hold each of them once at most. What lies
    outside them all is common to them."""

    def enclosing(channel: Channel) -> list[str]:
        return list(filter(is_part, accumulate(channel.group.split("."), joined)))

    matches = [[each for each in _matching(listed, name) if each.size > 1] for name in needed]
    matches = [own for own in matches if len(own) > 1]
    counts = [Counter(group for each in own for group in enclosing(each)) for own in matches]
    parts: dict[str, list[Channel]] = {}
    for each in (each for own in matches for each in own):
        once = [group for group in enclosing(each) if all(own[group] <= 1 for own in counts)]
        if not (once and each.group):
            return {}
        parts[once[0]] = []
    common: list[Channel] = []
    for each in listed:
        next((parts[group] for group in enclosing(each) if group in parts), common).append(each)
    for own in parts.values():
        names = {each.name for each in own}
        own += [each for each in common if each.name not in names]
    return parts


def tables_of(
    source: str,
    channels: Sequence[Channel],
    request: Request,
    is_part: Callable[[str], bool] = lambda group: False,
    label: str = "{}",
) -> list[Table]:
    """If two or more groups that pass `is_part` have the columns, each is a run, whose `label`
    holds its name. Otherwise all channels are one table."""
    listed = listing(channels)
    if grid := _as_grid(source, listed):
        return [table_of(grid, request)]
    if not request.wanted and request.glance:
        return [Table(source, _names(listed)[0], {}, {}, np.zeros(0, int))]
    if not request.wanted:
        return _overviews(source, listed)
    needed = [name for name in request.wanted if name != request.time]
    parts = {} if any(name.startswith("@") for name in needed) else _parts(listed, needed, is_part)
    whole = [own for own in parts.values() if all(_matching(own, name) for name in needed)]
    if len(whole) < 2:
        return [from_channels(source, listed, request)]
    return from_parts(
        partial(from_channels, f"{source}, {label.format(name)}", listing(own), request)
        for name, own in parts.items()
    )
