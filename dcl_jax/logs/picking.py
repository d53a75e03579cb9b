"""This module gathers a reader's series into tables of the requested columns, with one clock each.

A table is a DataFrame. Its index numbers the rows as the user's editor would, and its `attrs` are:

    source, row_word  what messages call the table and its rows
    headers, units    the file's own name and unit for each column
    header            the names of all channels, in the order of `@1`, `@2`, ...
    decimal           the decimal mark, where it is known
    breaks            the rows before which something other than data was skipped
    remarks           notes for the user on what was done or is doubted
    channels          the columns that are the channels of a long table

A table has `header` only if the request is a glance or wants every column, and `channels` only if
every column of a long table is wanted.

Time alignment of channels whose readings stand on rows of their own.

A long table has one reading on each row, and channels with different clocks are stacked one below
the other. This module sorts such rows by run and time, and can merge the rows of one time.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from dcl_jax.data.time_units import seconds_in, unit_in_name
from dcl_jax.logs import cells, layouts, long_tables
from dcl_jax.logs.limits import Allowance
from dcl_jax.logs.listing import Listing
from dcl_jax.logs.names import Request, named_twice, position_of
from dcl_jax.logs.series import joined
from dcl_jax.logs.times import ticks_of


def _count_since(
    events: Bool[np.ndarray, " rows"], resets: Bool[np.ndarray, " rows"]
) -> np.ndarray:
    """Return, for each row, the number of events since the last reset."""
    total = np.cumsum(events)
    return np.asarray(total - np.maximum.accumulate(np.where(resets, total, 0)))


def aligned(
    table: pd.DataFrame, owners: Int[np.ndarray, " rows"], request: Request, merges: bool = True
) -> pd.DataFrame:
    """Return the rows in order of run and time.

    `owners` numbers the channel, or the clock, that each row belongs to. If `merges` is true, the
    readings of one time are merged into one row. Otherwise the rows are only sorted, so that each
    channel is later resampled from its own times. Without a time column, the k-th readings of all
    channels count as simultaneous.
    """
    runs = np.zeros(len(table), int)
    for name in filter(table.__contains__, request.optional):
        codes = pd.Series(cells.labels(table, name))
        runs = runs * (len(table) + 1) + codes.where(codes >= 0).ffill().fillna(0).to_numpy(int)
    order = np.lexsort((owners, runs))
    runs, owners = runs[order], owners[order]
    begins = (np.diff(runs, prepend=-1) != 0) | (np.diff(owners, prepend=-1) != 0)
    if request.time:
        ticks = ticks_of(table, request.time)[order]
    elif np.ptp(np.unique(owners, return_counts=True)[1]) > 1:
        raise ValueError(
            f"{table.attrs['source']}: the channels have different numbers of readings. Name the "
            "time column (--time), and they are brought to one clock."
        )
    else:
        ticks = _count_since(~begins, begins)
    # A clock that is set back begins another recording, and a repeated time gets another row.
    steps = np.diff(ticks, prepend=ticks[:1])
    laps, repeats = _count_since(steps < 0, begins), _count_since(steps == 0, begins | (steps != 0))
    keys = [key for key in (repeats, ticks, laps, runs) if key is ticks or key.any()]
    in_time = np.lexsort(keys)
    in_order = table.iloc[order[in_time]]
    if merges:
        is_new = np.any([np.diff(key[in_time], prepend=np.nan) != 0 for key in keys], axis=0)
        in_order = in_order.groupby(np.cumsum(is_new)).first().set_axis(in_order.index[is_new])
    in_order.attrs = table.attrs | {"breaks": []}
    return in_order


def _clock_of(listing: Listing, source: str, signal: int, among: Sequence[int]) -> int | None:
    """Return the position of the time column that a signal is read against, or None.

    The first choice is a plain channel in the signal's group that has the time's name. The second
    is the signal's own clock, if the name is that of any channel's own clock, since naming one
    names them all. The third is the nearest channel with the name. If no time is named, the result
    is the signal's own clock, if it has one.
    """
    time, own_clocks = listing.request.time, set(listing.clocks.values())
    if time is None:
        return listing.clocks.get(signal)
    named, group = listing.matching(time, among), listing.channels[signal].attrs["group"]
    groups = {at: listing.channels[at].attrs["group"] for at in named}
    above = [at for at in named if joined(group, "").startswith(joined(groups[at], ""))]
    nearest = [at for at in above if groups[at] == max(groups[candidate] for candidate in above)]
    fitting = [at for at in above if groups[at] == group and at not in own_clocks]
    means_own = not own_clocks.isdisjoint(named) or (not named and time.lower() == "time")
    fitting = fitting or (
        [listing.clocks[signal]] if signal in listing.clocks and means_own else nearest or named
    )
    if len(fitting) == 1:
        return fitting[0]
    # The name is absent or ambiguous, and `locate` raises the error that says which.
    return listing.locate(source, Request([time]), among)[time]


def _frame(
    listing: Listing, source: str, positions: Mapping[str, int], columns: Mapping, index: pd.Index
) -> pd.DataFrame:
    """Return a table of `columns`, with the `attrs` of the channels at `positions`."""
    chosen = {name: listing.channels[at] for name, at in positions.items()}
    about: dict[str, Any] = next((series.attrs for series in chosen.values()), {})
    table = pd.DataFrame(columns, index, copy=False)
    table.attrs = {
        "source": source,
        "row_word": about.get("row_word", "row"),
        "headers": {name: series.name for name, series in chosen.items()},
        "units": {name: series.attrs["unit"] for name, series in chosen.items()},
        "decimal": about.get("decimal", listing.request.spelling.decimal),
        "breaks": list(about.get("breaks", ())),
        "remarks": tuple(
            dict.fromkeys(
                remark for series in chosen.values() for remark in series.attrs.get("remarks", ())
            )
        ),
    }
    # Only these requests need the header, and pandas copies the attrs with every column.
    if listing.request.glance or not listing.request.wanted:
        table.attrs["header"] = tuple(listing.header)
    return table


def _side_by_side(listing: Listing, source: str, positions: Mapping[str, int]) -> pd.DataFrame:
    """Return a table of channels that have one length, or that lie on a long table's rows.

    A constant is repeated on every row. A long table's channel is blank on the rows of the others.
    """
    chosen = {name: listing.channels[at] for name, at in positions.items()}
    plain = [series for series in chosen.values() if "is_reading" not in series.attrs]
    longest = max(plain or listing.channels, key=len)
    if {len(series) for series in plain} - {1, len(longest)}:
        lengths = {series.name: len(series) for series in plain if len(series) != 1}
        raise ValueError(
            f"{source}: the arrays differ in length, {lengths}. Give each one value per sample."
        )
    rows = pd.RangeIndex(1, len(longest) + 1) if "clock" in longest.attrs else longest.index

    def values(series: pd.Series) -> pd.Series:
        if "is_reading" in series.attrs:
            series = series.reindex(pd.RangeIndex(len(rows)))
        return (series if len(series) == len(rows) else series.repeat(len(rows))).set_axis(rows)

    return _frame(
        listing, source, positions, {name: values(series) for name, series in chosen.items()}, rows
    )


def picked_table(listing: Listing, source: str, among: Sequence[int]) -> pd.DataFrame:
    """Return the table of the requested columns, from the channels at the positions `among`."""
    request = listing.request
    positions = listing.locate(
        source, request._replace(wanted=request.signals or request.wanted), among
    )
    if request.glance:
        return _frame(listing, source, positions, dict.fromkeys(positions, ()), pd.RangeIndex(0))
    for name, at in positions.items():
        if position_of(name) is not None and at in listing.given_clocks:
            raise ValueError(
                f"{source}: {name} is the clock, {listing.header[at]!r}, and no signal. Count the "
                "columns as dcl-jax info does."
            )
    held = {name: at for name, at in positions.items() if "is_held" in listing.channels[at].attrs}
    varying = [
        at
        for at in positions.values()
        if len(listing.channels[at]) != 1 and at not in held.values()
    ]
    _require_readable(listing, source, positions.values())
    clocks = {at: _clock_of(listing, source, at, among) for at in varying or positions.values()}
    _require_readable(listing, source, [at for at in clocks.values() if at is not None])
    shared = [at for at in positions.values() if at in clocks.values()]
    if shared and request.time and request.signals:
        raise named_twice(source, listing.header[shared[0]])
    table = _on_one_clock(
        listing, source, {n: at for n, at in positions.items() if n not in held}, clocks
    )
    # A setting has, on each row, the value that it was last given.
    for name, at in held.items():
        setting, ticks = (
            listing.channels[at],
            table[request.time] if request.time else listing.channels[listing.clocks[varying[0]]],
        )
        table[name] = setting.array[
            np.maximum(np.searchsorted(setting.index, ticks, "right") - 1, 0)
        ]
        table.attrs["headers"][name], table.attrs["units"][name] = name, ""
    return _with_layout(listing, table, positions, clocks)


def _require_readable(listing: Listing, source: str, positions: Iterable[int]) -> None:
    for series in (listing.channels[at] for at in positions):
        if "problem" in series.attrs:
            raise ValueError(f"{source}: {series.name!r} {series.attrs['problem']}")


def _on_one_clock(
    listing: Listing, source: str, positions: dict[str, int], clocks: Mapping[int, int | None]
) -> pd.DataFrame:
    """Return the channels in one table with one time column.

    `clocks` gives the position of each signal's clock. Channels on different clocks get blanks at
    the times of the others, and are resampled later.
    """
    time, distinct = listing.request.time, dict[int, list[int]]()
    for at, clock in clocks.items():
        if clock is not None:
            twins = (earlier for earlier in distinct if _are_same_clock(listing, earlier, clock))
            distinct.setdefault(next(twins, clock), []).append(at)
    if len(distinct) <= 1:
        table = _side_by_side(listing, source, positions | ({time: min(distinct)} if time else {}))
        return _without_blank_end(table) if listing.runs else table
    names = [listing.channels[at].attrs["alias"] for at in distinct]
    if not time:
        raise ValueError(
            f"{source}: the channels have different clocks. Name the time column, "
            f"{names[0]!r}, and they are brought to one."
        )
    if len({_tick(listing, at) for at in distinct}) > 1:
        raise ValueError(f"{source}: the clocks {names} differ in their units. Give them one.")
    # Constants and run labels go with every clock.
    common = {
        name: at
        for name, at in positions.items()
        if at not in clocks or (name in listing.request.optional and not listing.given_clocks)
    }
    pieces = []
    for clock, signals in distinct.items():
        on_clock = {
            name: at for name, at in positions.items() if at in signals and name not in common
        }
        fits = {
            n: at
            for n, at in common.items()
            if len(listing.channels[at]) in (1, len(listing.channels[clock]))
        }
        piece = _side_by_side(listing, source, on_clock | {time: clock} | fits)
        pieces.append(_without_blank_end(piece, [time, *on_clock]))
    stacked = pd.concat(pieces)
    stacked.attrs = _frame(
        listing, source, positions | {time: min(distinct)}, {}, pd.RangeIndex(0)
    ).attrs
    owners = np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
    # A label with a clock of its own is sorted by time, as a signal is.
    labels = [name for name in listing.request.optional if name in common]
    return aligned(stacked, owners, listing.request._replace(optional=labels), merges=False)


def _tick(listing: Listing, at: int) -> tuple[float | None, bool]:
    """Return a clock's declared unit in seconds, and whether its type is a date or a duration."""
    clock = listing.channels[at]
    seconds = seconds_in(clock.attrs["unit"]) or seconds_in(
        unit_in_name(clock.attrs["alias"]) or ""
    )
    return seconds, clock.dtype.kind in "mM"


def _are_same_clock(listing: Listing, first: int, second: int) -> bool:
    return first == second or (
        _tick(listing, first) == _tick(listing, second)
        and listing.channels[first].array.equals(listing.channels[second].array)
    )


def _with_layout(
    listing: Listing,
    table: pd.DataFrame,
    positions: Mapping[str, int],
    clocks: Mapping[int, int | None],
) -> pd.DataFrame:
    """Gather a long table's readings by their times, and remark on a doubtful layout."""
    remarks, source = [], table.attrs["source"]
    if roles := listing.long_roles:
        key, names = (
            listing.channels[roles.key],
            [series.name for series in listing.channels if "is_reading" in series.attrs],
        )
        if roles.is_sure and {*roles.values} & {*positions.values()}:
            remarks.append(long_tables.as_one_signal(source, key, names))
        owners = np.full(len(table), -1)
        for at in positions.values():
            if "is_reading" in listing.channels[at].attrs:
                owners[listing.channels[at].index] = listing.channels[at].index[0]
        if (owners >= 0).any():
            if unnamed := int(key.isna().sum()):
                remarks.append(f"{unnamed} row(s) with no name in {key.name!r} skipped")
            table = aligned(table[owners >= 0], owners[owners >= 0], listing.request)
    for at, clock in clocks.items() if not listing.clocks else ():
        if clock is None:
            continue
        nearer = layouts.other_clock(listing.header, clock, at)
        if (
            nearer
            and nearer not in clocks
            and layouts.rises(head := listing.head(nearer))
            and head != listing.head(clock)
        ):
            remarks.append(
                f"{listing.header[at]!r} is read against {listing.request.time!r}, though it "
                f"follows {listing.header[nearer]!r}. If that is its own time, give both one name"
            )
            break
    table.attrs["remarks"] += tuple(filter(None, remarks))
    return table


def overview_tables(listing: Listing) -> list[pd.DataFrame]:
    """Return all channels under their positions, in one table for each clock or length."""
    if listing.request.glance:
        return [_frame(listing, listing.source, {}, {}, pd.RangeIndex(0))]
    families: dict[tuple, dict[str, int]] = {}
    problems = [
        f"{series.name!r} {series.attrs['problem']}"
        for series in listing.channels
        if "problem" in series.attrs
    ]
    rows = len(listing.channels[listing.long_roles.key]) if listing.long_roles else None
    for at, series in sorted(enumerate(listing.channels), key=lambda pair: len(pair[1]) == 1):
        clock = (
            at
            if at in listing.given_clocks
            else listing.clocks.get(at)
            if listing.given_clocks
            else None
        )
        key = rows if "is_reading" in series.attrs else len(series), clock
        if "problem" not in series.attrs:  # The constants join the first table.
            families.setdefault(next(iter(families), key) if key == (1, None) else key, {})[
                f"@{at + 1}"
            ] = at
    if problems and not any(size > 1 for size, _ in families):
        raise ValueError(f"{listing.source}: {problems[0]}")
    readings = tuple(
        f"@{at + 1}" for at, series in enumerate(listing.channels) if "is_reading" in series.attrs
    )
    Allowance().take(len(readings) * (rows or 0))
    tables = [
        _side_by_side(
            listing, listing.source, dict(sorted(family.items(), key=lambda pair: pair[1]))
        )
        for family in families.values()
    ]
    for table in tables[-1:]:
        table.attrs["remarks"] += (*listing.notes, *dict.fromkeys(problems))
    if readings:
        tables[0].attrs["channels"] = readings
    return tables


def _without_blank_end(table: pd.DataFrame, columns: Iterable[str] | None = None) -> pd.DataFrame:
    """Drop the last rows in which all `columns` are blank.

    Columns end early where they stand beside a longer run or a faster channel.
    """
    is_filled = table[list(table if columns is None else columns)].notna().any(axis=1).to_numpy()
    return table.iloc[: len(table) - is_filled[::-1].argmax()] if len(table) else table
