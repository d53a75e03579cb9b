"""This module gathers a reader's series into tables of the requested columns, with one clock each.

`dcl_jax.logs.parts` calls `picked_table` or `overview_tables` with a `Listing`, which holds the
request and the file's channels by position, from 0. A channel is a pandas series, whose `attrs` are
listed in `dcl_jax.logs.series`. Its clock is the channel that holds its times, and its group is its
branch of the file, such as `imu` for `imu.x`.

A table is a DataFrame. Its index numbers the rows as the user's editor would, and its `attrs` are:

    source, row_word  what messages call the table and its rows
    headers, units    the file's own name and unit for each column
    header            the names of all channels, in the order of `@1`, `@2`, ...
    decimal           the decimal mark, where it is known
    breaks            the positions of the rows before which something other than data was skipped
    remarks           notes for the user on what was done or is doubted
    channels          the columns that are the channels of a long table

A table has `header` only if the request wants every column, or asks for the names
alone. It has `channels` only if every column of a long table is wanted.

Channels that share their rows are put side by side. Others have their readings on rows of their
own: a long table has one reading on each row, with the channel's name in a key column, and channels
with different clocks are stacked one below the other. Such rows are sorted by run and time, and are
blank for the other channels. Nothing is interpolated here.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from dcl_jax.logs import cells, layouts, long_tables
from dcl_jax.logs.limits import Allowance
from dcl_jax.logs.listing import Listing
from dcl_jax.logs.names import Request, named_twice, position_of
from dcl_jax.logs.series import joined
from dcl_jax.logs.times import declared_tick, ticks_of


def picked_table(listing: Listing) -> pd.DataFrame:
    """Return the table of the requested columns."""
    request, channels = listing.request, listing.channels
    # The time column is found later, for each signal, since several columns may have its name.
    positions = listing.locate(request._replace(wanted=request.signals or request.wanted))
    if request.names_only:
        return _with_attrs(pd.DataFrame(columns=list(positions)), listing, positions)
    for name, position in positions.items():
        if position_of(name) is not None and position in listing.given_clocks:
            raise ValueError(
                f"{listing.source}: {name} is the clock, {channels[position].name!r}, and no "
                "signal. Count the columns as dcl-jax info does."
            )
    _require_readable(listing, positions.values())
    # A held channel is a setting that is logged when it changes, and a channel of one value is a
    # constant. Neither decides the table's clock if another channel can.
    sampled = {name: at for name, at in positions.items() if "is_held" not in channels[at].attrs}
    varying = [position for position in sampled.values() if len(channels[position]) != 1]
    if len(sampled) < len(positions) and not (varying or request.time):
        raise ValueError(
            f"{listing.source}: {list(positions)} are settings or constants. Name a signal too."
        )
    clocks = {
        position: clock
        for position in varying or positions.values()
        if (clock := _clock_of(listing, position)) is not None
    }
    _require_readable(listing, clocks.values())
    shared = [position for position in positions.values() if position in clocks.values()]
    if shared and request.time and request.signals:
        raise named_twice(listing.source, listing.header[shared[0]])
    table = _on_one_clock(listing, sampled, clocks)
    for name, position in positions.items():
        if name not in sampled:  # A setting has, on each row, the value that it was last given.
            ticks = table[request.time] if request.time else channels[clocks[varying[0]]]
            latest = np.searchsorted(channels[position].index, ticks, "right") - 1
            table[name] = channels[position].array[np.maximum(latest, 0)]
            table.attrs["headers"][name] = name
            table.attrs["units"][name] = ""
    if listing.long_roles:
        table = _gathered_readings(listing, listing.long_roles, table, list(positions.values()))
    if not listing.clocks and (doubt := _doubt_of_clock(listing, clocks)):
        table.attrs["remarks"] += (doubt,)
    return table


def overview_tables(listing: Listing) -> list[pd.DataFrame]:
    """Return all channels under their positions, in one table for each clock or length.

    This serves a request that names no columns, such as that of `dcl-jax info`.
    """
    if listing.request.names_only:
        return [_with_attrs(pd.DataFrame(), listing, {})]
    channels = listing.channels
    long_rows = len(channels[listing.long_roles.key]) if listing.long_roles else 0
    families: dict[tuple[int, int | None], list[int]] = {}
    problems, readings = [], []
    for position, series in enumerate(channels):
        if "is_reading" in series.attrs:
            readings.append(f"@{position + 1}")
        if "problem" in series.attrs:
            problems.append(f"{series.name!r} {series.attrs['problem']}")
            continue
        clock = position if position in listing.given_clocks else listing.clocks.get(position)
        rows = long_rows if "is_reading" in series.attrs else len(series)
        families.setdefault((rows, clock if listing.given_clocks else None), []).append(position)
    if problems and not any(rows > 1 for rows, _ in families):
        raise ValueError(f"{listing.source}: {problems[0]}")
    # A long table's channels are padded to its full length, so too large a total is refused.
    Allowance().take(len(readings) * long_rows)
    constants = families.pop((1, None), [])
    members = [families[key] for key in sorted(families, key=lambda key: key[0] == 1)] or [[]]
    members[0] = sorted(members[0] + constants)
    tables = [_side_by_side(listing, {f"@{at + 1}": at for at in family}) for family in members]
    tables[-1].attrs["remarks"] += (*listing.notes, *dict.fromkeys(problems))
    if readings:
        tables[0].attrs["channels"] = tuple(readings)
    return tables


def _require_readable(listing: Listing, positions: Iterable[int]) -> None:
    for series in (listing.channels[position] for position in positions):
        if "problem" in series.attrs:
            raise ValueError(f"{listing.source}: {series.name!r} {series.attrs['problem']}")


def _with_attrs(
    table: pd.DataFrame, listing: Listing, positions: Mapping[str, int]
) -> pd.DataFrame:
    """Give the table the `attrs` of the channels at `positions`, and return it."""
    chosen = {name: listing.channels[position] for name, position in positions.items()}
    first: dict[str, Any] = next((series.attrs for series in chosen.values()), {})
    remarks = [remark for series in chosen.values() for remark in series.attrs.get("remarks", ())]
    table.attrs = {
        "source": listing.source,
        "row_word": first.get("row_word", "row"),
        "headers": {name: series.name for name, series in chosen.items()},
        "units": {name: series.attrs["unit"] for name, series in chosen.items()},
        "decimal": first.get("decimal", listing.request.spelling.decimal),
        "breaks": list(first.get("breaks", ())),
        "remarks": tuple(dict.fromkeys(remarks)),
    }
    # Only these requests need the header, and pandas copies the attrs with every column.
    if listing.request.names_only or not listing.request.wanted:
        table.attrs["header"] = tuple(listing.header)
    return table


def _side_by_side(listing: Listing, positions: Mapping[str, int]) -> pd.DataFrame:
    """Return a table of channels that have one length, or that lie on a long table's rows.

    A constant is repeated on every row. A long table's channel is blank on the rows of the others.
    """
    columns = {name: listing.channels[position] for name, position in positions.items()}
    plain = [series for series in columns.values() if "is_reading" not in series.attrs]
    longest = max(plain or listing.channels, key=len)
    if {len(series) for series in plain} - {1, len(longest)}:
        lengths = {series.name: len(series) for series in plain if len(series) != 1}
        raise ValueError(
            f"{listing.source}: the arrays differ in length, {lengths}. Give each one value per "
            "sample."
        )
    rows = pd.RangeIndex(1, len(longest) + 1) if "clock" in longest.attrs else longest.index
    for name, series in columns.items():
        if "is_reading" in series.attrs:
            series = series.reindex(pd.RangeIndex(len(rows)))
        elif len(series) != len(rows):
            series = series.repeat(len(rows))
        columns[name] = series.set_axis(rows)
    return _with_attrs(pd.DataFrame(columns, rows, copy=False), listing, positions)


def _without_blank_end(table: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """Drop the last rows in which all `columns` are blank.

    Columns end early where they stand beside a longer run or a faster channel.
    """
    is_filled = table[list(columns)].notna().any(axis=1).to_numpy()
    return table.iloc[: len(table) - is_filled[::-1].argmax()] if len(table) else table


def _clock_of(listing: Listing, signal: int) -> int | None:
    """Return the position of the time column that a signal is read against, or None.

    The user names one time column, but a file may have several. The first choice is a channel of
    that name in the signal's group, unless it is some channel's own clock. The second is the
    signal's own clock, if the name means any channel's own clock, or is "time" and means no
    channel. The third is the channel of that name in the innermost group around the signal, or else
    anywhere. If no time is named, the result is the signal's own clock, if it has one.
    """
    if (time := listing.request.time) is None:
        return listing.clocks.get(signal)
    own_clocks = set(listing.clocks.values())
    named = listing.matching(time)
    group = listing.channels[signal].attrs["group"]
    groups = {position: listing.channels[position].attrs["group"] for position in named}
    # These lie in the signal's group, or in a group that encloses it.
    above = [at for at in named if joined(group, "").startswith(joined(groups[at], ""))]
    innermost = max((groups[position] for position in above), default=None)
    choices = [at for at in above if groups[at] == group and at not in own_clocks]
    means_own = not own_clocks.isdisjoint(named) or (not named and time.lower() == "time")
    if not choices and means_own and signal in listing.clocks:
        return listing.clocks[signal]
    choices = choices or [position for position in above if groups[position] == innermost] or named
    # If the name is absent or ambiguous, `locate` raises the error that says which.
    return choices[0] if len(choices) == 1 else listing.locate(Request([time]))[time]


def _doubt_of_clock(listing: Listing, clocks: Mapping[int, int]) -> str | None:
    """Return a remark if a signal follows another time column than the one it is read against."""
    header = listing.header
    for signal, clock in clocks.items():
        nearer = layouts.other_clock(header, clock, signal)
        if nearer and nearer not in clocks:
            head = listing.head(nearer)
            if layouts.rises(head) and head != listing.head(clock):
                return (
                    f"{header[signal]!r} is read against {listing.request.time!r}, though it "
                    f"follows {header[nearer]!r}. If that is its own time, give both one name"
                )
    return None


def _unit_of(clock: pd.Series) -> tuple[float | None, bool]:
    """Return a clock's declared unit in seconds, and whether its type is a date or a duration."""
    return declared_tick(clock.attrs["alias"], clock.attrs["unit"]), clock.dtype.kind in "mM"


def _are_same_clock(first: pd.Series, second: pd.Series) -> bool:
    if first is second:
        return True
    return _unit_of(first) == _unit_of(second) and first.array.equals(second.array)


def _on_one_clock(
    listing: Listing, positions: dict[str, int], clocks: Mapping[int, int]
) -> pd.DataFrame:
    """Return the channels in one table with one time column.

    `positions` gives each column's position by its name, and `clocks` maps each signal's position
    to that of its clock. Channels on different clocks get blanks at the times of the others, and
    are resampled later.
    """
    time, channels = listing.request.time, listing.channels
    signals_of: dict[int, list[int]] = {}
    for signal, clock in clocks.items():
        twins = (other for other in signals_of if _are_same_clock(channels[other], channels[clock]))
        signals_of.setdefault(next(twins, clock), []).append(signal)
    with_time = positions | {time: min(signals_of)} if time else positions
    if len(signals_of) <= 1:
        table = _side_by_side(listing, with_time)
        return _without_blank_end(table, table.columns) if listing.runs else table
    names = [channels[clock].attrs["alias"] for clock in signals_of]
    if not time:
        raise ValueError(
            f"{listing.source}: the channels have different clocks. Name the time column, "
            f"{names[0]!r}, and they are brought to one."
        )
    if len({_unit_of(channels[clock]) for clock in signals_of}) > 1:
        raise ValueError(
            f"{listing.source}: the clocks {names} differ in their units. Give them one."
        )
    # Constants go with every clock, and so do a table's labels, which are the columns that name
    # runs and groups. A label to which the format gives a clock is sorted by time, as a signal is.
    common = {
        name: position
        for name, position in positions.items()
        if position not in clocks
        or (name in listing.request.text_columns and not listing.given_clocks)
    }
    pieces = []
    for clock, signals in signals_of.items():
        timed = {name: at for name, at in positions.items() if at in signals and name not in common}
        lengths = 1, len(channels[clock])
        fitting = {name: at for name, at in common.items() if len(channels[at]) in lengths}
        piece = _side_by_side(listing, timed | {time: clock} | fitting)
        pieces.append(_without_blank_end(piece, [time, *timed]))
    stacked = _with_attrs(pd.concat(pieces), listing, with_time)
    owners = np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
    labels = [name for name in listing.request.text_columns if name in common]
    return _aligned(stacked, owners, time, labels, merges=False)


def _gathered_readings(
    listing: Listing, roles: long_tables.Roles, table: pd.DataFrame, positions: Sequence[int]
) -> pd.DataFrame:
    """Merge the rows of a long table's channels at `positions`, into one row for each time."""
    key = listing.channels[roles.key]
    # The key surely names channels, and yet the user has asked for the value column itself.
    if roles.is_sure and set(roles.values) & set(positions):
        names = [series.name for series in listing.channels if "is_reading" in series.attrs]
        if remark := long_tables.as_one_signal(listing.source, key, names):
            table.attrs["remarks"] += (remark,)
    # Each requested channel is identified by its first row. The rows of other channels keep -1.
    owners = np.full(len(table), -1)
    for series in (listing.channels[position] for position in positions):
        if "is_reading" in series.attrs:
            owners[series.index] = series.index[0]
    if not (is_asked := owners >= 0).any():
        return table
    if unnamed := int(key.isna().sum()):
        table.attrs["remarks"] += (f"{unnamed} row(s) with no name in {key.name!r} skipped",)
    request = listing.request
    return _aligned(
        table[is_asked], owners[is_asked], request.time, request.text_columns, merges=True
    )


def _count_since(
    events: Bool[np.ndarray, " rows"], resets: Bool[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"]:
    """Return, for each row, the number of events since the last reset."""
    total = np.cumsum(events)
    return np.asarray(total - np.maximum.accumulate(np.where(resets, total, 0)))


def _aligned(
    table: pd.DataFrame,
    owners: Int[np.ndarray, " rows"],
    time: str | None,
    labels: Sequence[str],
    merges: bool,
) -> pd.DataFrame:
    """Return the rows in order of run and time. The columns `labels` tell the runs apart.

    `owners` numbers the channel, or the clock, that each row belongs to. If `merges` is true, the
    readings of one time are merged into one row. Otherwise the rows are only sorted, so that each
    channel is later resampled from its own times. Without a time column, the k-th readings of all
    channels count as simultaneous.
    """
    # Each combination of labels gets one number. A row without a label takes the one above it.
    runs = np.zeros(len(table), int)
    for name in filter(table.__contains__, labels):
        codes = pd.Series(cells.labels(table, name))
        runs = runs * (len(table) + 1) + codes.where(codes >= 0).ffill().fillna(0).to_numpy(int)
    order = np.lexsort((owners, runs))
    runs, owners = runs[order], owners[order]
    begins = (np.diff(runs, prepend=-1) != 0) | (np.diff(owners, prepend=-1) != 0)
    if time:
        ticks = ticks_of(table, time)[order]
    elif np.ptp(np.unique(owners, return_counts=True)[1]) > 1:
        raise ValueError(
            f"{table.attrs['source']}: the channels have different numbers of readings. Name the "
            "time column (--time), and they are brought to one clock."
        )
    else:
        ticks = _count_since(~begins, begins)
    # A clock that is set back begins another recording, or lap, and a repeated time gets another
    # row. The rows are sorted by run, then by lap, then by time, and then by repeat.
    steps = np.diff(ticks, prepend=ticks[:1])
    laps = _count_since(steps < 0, begins)
    repeats = _count_since(steps == 0, begins | (steps != 0))
    keys = [key for key in (repeats, ticks, laps, runs) if key is ticks or key.any()]
    in_time = np.lexsort(keys)
    in_order = table.iloc[order[in_time]]
    if merges:
        is_new = np.any([np.diff(key[in_time], prepend=np.nan) != 0 for key in keys], axis=0)
        in_order = in_order.groupby(np.cumsum(is_new)).first().set_axis(in_order.index[is_new])
    in_order.attrs = table.attrs | {"breaks": []}
    return in_order
