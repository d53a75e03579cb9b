"""This module lists a log's channels in the order of `@1`, `@2`, ..., with clocks and runs.

A user may ask for a column by its name or by its position, as in `@2`. `dcl_jax.logs.parts` makes a
`Listing` of each file or sheet, and `dcl_jax.logs.picking` takes the requested columns from it.
Positions count from 0 in the code, so position 0 is the user's `@1`.

A channel is a pandas series, whose `attrs` are listed in `dcl_jax.logs.series`. Its clock is the
channel that holds its times. Its group is the part of the file that it lies in, such as `imu` for
`imu.x`, and its alias is a shorter name, such as `x`. A long table has one row for each reading,
with the channel's name in one column, the key, and the value in another.
"""

import copy
import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, chain

import pandas as pd

from dcl_jax.logs import cells, layouts, long_tables
from dcl_jax.logs.names import Request, find_columns, locate, position_of
from dcl_jax.logs.series import channel, joined

# A note lists at most this many time columns.
_MOST_NAMED = 8


def _with_clocks(channels: Sequence[pd.Series]) -> tuple[list[pd.Series], dict[int, int]]:
    """Return the channels with their clocks among them, and the position of each one's clock.

    Some formats give a channel its times as the series' index. Such a clock becomes a channel too,
    and is put before the first channel that uses it, unless the reader has already listed it
    (`is_clock`). A setting (`is_held`) gets no clock, since it is later looked up at the other
    channels' times.
    """
    candidates: dict[tuple[str, int], list[pd.Series]] = {}
    for series in channels:
        if "is_clock" in series.attrs:
            candidates.setdefault((series.name, len(series)), []).append(series)
    listed: list[pd.Series] = []
    clocks = {}
    for series in channels:
        if "clock" in series.attrs and "is_held" not in series.attrs:
            group, name, unit = series.attrs["clock"]
            alike = candidates.setdefault((series.index.name, len(series)), [])
            for clock in alike:
                if clock.attrs["unit"] == unit and clock.array.equals(series.index.array):
                    break
            else:
                clock = channel(name, series.index, group, unit=unit)
                alike.append(clock)
                listed.append(clock)
            clocks[len(listed)] = clock
        listed.append(series)
    positions = {id(series): position for position, series in enumerate(listed)}
    return listed, {position: positions[id(clock)] for position, clock in clocks.items()}


class Listing:
    """The channels of a file or a sheet, in the order of their positions.

    Attributes:
        source: what messages call the file, the sheet or the run.
        request: the columns that are asked for.
        channels: the reader's series, with their clocks and any channels of a long table.
        members: the positions among which names are sought. These are all positions, except in a
            listing from `parts`, which has only one run's channels and the common ones.
        clocks: the position of each channel's own time, where it has one.
        given_clocks: the positions of the clocks that the format gives, as opposed to time columns
            that were recognised by their names.
        long_roles: the positions of the key, value and unit columns, if this is a long table.
        runs: the names of the groups that are runs side by side.
        notes: what `dcl-jax info` says of the layout.
    """

    def __init__(self, source: str, channels: Sequence[pd.Series], request: Request) -> None:
        self.source = source
        self.request = request
        # The reader marks with `is_last` whatever is no signal.
        signals_first = sorted(channels, key=lambda series: "is_last" in series.attrs)
        self.channels, self.clocks = _with_clocks(signals_first)
        self.members: Sequence[int] = range(len(self.channels))
        self.given_clocks = set(self.clocks.values())
        self.long_roles: long_tables.Roles | None = None
        self.runs: set[str] = set()
        self.notes: list[str] = []
        shapes = {(series.attrs["group"], len(series)) for series in channels if len(series) > 1}
        if len(shapes) <= 1 and not self.clocks:  # The channels are the columns of one table.
            self._add_readings()
            if not self.long_roles:
                self._find_blocks()

    @property
    def header(self) -> list[str]:
        return [str(series.name) for series in self.channels]

    def head(self, position: int) -> list[str]:
        """Return the first cells of a channel as text."""
        return cells.spelled(self.channels[position].iloc[: cells.HEAD_ROWS])

    def _add_readings(self) -> None:
        """If this is a long table, list each of its channels after the table's own columns.

        The table is left as it is if the request names its key, or if the table's own columns meet
        the request and no value column is among those asked for.
        """
        names = [series.attrs["alias"] if len(series) > 1 else "" for series in self.channels]
        if (roles := long_tables.roles_of(names, self.head)) is None or not names[roles.key]:
            return
        matches = find_columns(self.header, self.request.names, dict(enumerate(names)))
        asked = set(chain(*matches.values()))
        is_plain = self.request.wanted and all(matches[name] for name in self.request.wanted)
        if roles.key in asked or (is_plain and asked.isdisjoint(roles.values)):
            return
        roles = roles._replace(values=[position for position in roles.values if names[position]])
        if roles.values and (readings := long_tables.readings(self.channels, roles)):
            self.notes.append(
                f"each name in {names[roles.key]!r} is also a column, from @{len(names) + 1} on"
            )
            self.channels += readings
            self.members = range(len(self.channels))
            self.long_roles = roles

    def _find_blocks(self) -> None:
        """Find time columns that belong to only some channels, and runs that lie side by side."""
        signals = list(chain(*map(self.matching, self.request.signals)))
        clocks = layouts.own_clocks(self.header, self.head, signals)
        self.clocks = {position: clock for position, clock in clocks.items() if position != clock}
        if clocks:
            places = [f"@{clock + 1}" for clock in sorted(set(clocks.values()))[:_MOST_NAMED]]
            self.notes.append(f"the channels have their own times, in {', '.join(places)}")
        for position, (run, name) in layouts.runs_side_by_side(self.header, clocks).items():
            self.channels[position].attrs |= {"group": run, "alias": name}
            self.runs.add(run)

    def _names(self) -> tuple[list[str], dict[int, str]]:
        """Return the members' names, and the aliases of those that have one, by their order."""
        members = [self.channels[position] for position in self.members]
        names = [str(series.name) for series in members]
        aliases = enumerate(series.attrs["alias"] for series in members)
        return names, {index: alias for index, alias in aliases if alias != names[index]}

    def matching(self, name: str) -> list[int]:
        """Return the positions of all members that a name may mean."""
        names, aliases = self._names()
        matches = find_columns(names, [name], aliases, self.request.names)
        return [self.members[index] for index in matches[name]]

    def locate(self, request: Request) -> dict[str, int]:
        """Return the one position of each requested name among the members, or raise an error."""
        names, aliases = self._names()
        indices = locate(self.source, names, request, aliases)
        return {name: self.members[index] for name, index in indices.items()}

    def parts(self, run_groups: str) -> list["Listing"]:
        """Return a listing for each run, where the requested names recur in groups of channels.

        The runs are the largest groups that hold each name once at most. Only a group that is in
        `runs` or fits the format's regular expression `run_groups` can be a run, and what lies
        outside all runs is common to them. The result is empty unless at least two runs have every
        signal, and no signal is asked for by position. The signals are the required columns other
        than time.
        """

        def enclosing(position: int) -> list[str]:
            """Return the groups around a channel that can be runs, from the largest inward."""
            paths = accumulate(self.channels[position].attrs["group"].split("."), joined)
            return [path for path in paths if path in self.runs or re.fullmatch(run_groups, path)]

        signals = self.request.signals
        recurring: list[int] = []
        too_large: set[str] = set()
        for name in signals:
            # A channel of one value is a constant, and does not show that there are several runs.
            matches = [at for at in self.matching(name) if len(self.channels[at]) != 1]
            if len(matches) > 1:
                recurring += matches
                counts = Counter(chain(*map(enclosing, matches)))
                too_large |= {group for group, count in counts.items() if count > 1}
        if not recurring or any(map(position_of, signals)):
            return []
        runs: dict[str, list[int]] = {}
        for position in recurring:
            if not (groups := [group for group in enclosing(position) if group not in too_large]):
                return []
            runs[groups[0]] = []
        common: list[int] = []
        for position in self.members:
            owner = next((runs[group] for group in enclosing(position) if group in runs), common)
            owner.append(position)
        parts = [self._part(group, members, common) for group, members in runs.items()]
        complete = [part for part in parts if all(map(part.matching, signals))]
        return parts if len(complete) > 1 else []

    def _part(self, group: str, members: list[int], common: list[int]) -> "Listing":
        """Return one run's listing, with each `common` channel whose alias no member has."""
        taken = {self.channels[position].attrs["alias"] for position in members}
        shared = [at for at in common if self.channels[at].attrs["alias"] not in taken]
        # A name such as `data(2)` or "Run 1" needs no word "group" before it in messages.
        is_worded = group.endswith(")") or group in self.runs
        part = copy.copy(self)
        part.source += f", {group}" if is_worded else f", group {group!r}"
        part.members = members + shared
        return part
