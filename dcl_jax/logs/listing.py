"""This module lists a log's channels in the order of `@1`, `@2`, ..., with clocks and runs.

A channel is a series as `dcl_jax.logs.series` describes it. Positions count from 0 in the code, so
position 0 is the user's `@1`.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

import pandas as pd

from dcl_jax.logs import cells, layouts, long_tables
from dcl_jax.logs.names import Request, find_columns, locate, position_of
from dcl_jax.logs.series import channel, joined


class Listing:
    """The channels of a file or a sheet, in the order of their positions.

    Attributes:
        source: what messages call the file or the sheet.
        request: the columns that are asked for.
        channels: the reader's series, with their clocks and any channels of a long table.
        aliases: a shorter name that also finds a channel, by its position.
        clocks: the position of each channel's own time, where it has one.
        given_clocks: the clocks that the format gives, as opposed to columns of a table.
        long_roles: the roles of the columns, if this is a long table.
        runs: the names of the groups that are runs side by side.
        notes: what `dcl-jax info` says of the layout.
    """

    def __init__(self, source: str, channels: Sequence[pd.Series], request: Request) -> None:
        self.source, self.request = source, request
        self.channels: list[pd.Series] = []
        self.clocks: dict[int, int] = {}
        self.runs, self.notes = set[str](), list[str]()
        self.long_roles: long_tables.Roles | None = None
        self._place(sorted(channels, key=lambda series: "is_last" in series.attrs))
        shapes = {
            (series.attrs["group"], len(series)) for series in self.channels if len(series) > 1
        }
        if len(shapes) <= 1 and not self.clocks:
            self._add_readings()
        self.aliases = {
            at: series.attrs["alias"]
            for at, series in enumerate(self.channels)
            if series.attrs["alias"] != series.name
        }
        self.given_clocks = set(self.clocks.values())
        if len(shapes) <= 1 and not (self.clocks or self.long_roles):
            self._find_blocks()

    @property
    def header(self) -> list[str]:
        return [str(series.name) for series in self.channels]

    def _place(self, channels: Sequence[pd.Series]) -> None:
        """Give each channel a position, and record the position of its clock.

        A clock that has no place of its own in the file is put before its first channel.
        """
        times: dict[tuple[str, int], list[pd.Series]] = {}
        for series in filter(lambda series: "is_clock" in series.attrs, channels):
            times.setdefault((series.name, len(series)), []).append(series)
        owners = {}
        for series in channels:
            if "clock" in series.attrs and "is_held" not in series.attrs:
                (group, name, unit), ticks = series.attrs["clock"], series.index
                alike = times.setdefault((ticks.name, len(ticks)), [])
                same = [
                    candidate
                    for candidate in alike
                    if candidate.attrs["unit"] == unit and candidate.array.equals(ticks.array)
                ]
                if not same:
                    alike += (same := [channel(name, ticks, group, unit=unit)])
                    self.channels += same
                owners[len(self.channels)] = id(same[0])
            self.channels.append(series)
        places = {id(series): at for at, series in enumerate(self.channels)}
        self.clocks = {at: places[clock] for at, clock in owners.items()}

    def head(self, at: int) -> list[str]:
        """Return the first cells of a channel as text."""
        return cells.spelled(self.channels[at].iloc[: cells.HEAD_ROWS])

    def _add_readings(self) -> None:
        """If this is a long table, list each of its channels after the table's own columns.

        It stays a plain table if the request names its column of channel names, or is met by its
        own columns without the values.
        """
        names = [series.attrs["alias"] if len(series) > 1 else "" for series in self.channels]
        if (roles := long_tables.roles_of(names, self.head)) is None or not names[roles.key]:
            return
        matches = find_columns(self.header, self.request.names, dict(enumerate(names)))
        asked = {at for positions in matches.values() for at in positions}
        is_plain = self.request.wanted and all(matches[name] for name in self.request.wanted)
        if roles.key in asked or (is_plain and asked.isdisjoint(roles.values)):
            return
        roles = roles._replace(values=[at for at in roles.values if names[at]])
        if roles.values and (readings := long_tables.readings(self.channels, roles)):
            self.notes.append(
                f"each name in {names[roles.key]!r} is also a column, from @{len(names) + 1} on"
            )
            self.channels, self.long_roles = self.channels + readings, roles

    def _find_blocks(self) -> None:
        """Find time columns that belong to only some channels, and runs that lie side by side."""
        signals = [at for name in self.request.signals for at in self.matching(name)]
        clocks = layouts.own_clocks(self.header, self.head, signals)
        self.clocks = {at: clock for at, clock in clocks.items() if at != clock}
        if places := ", ".join(f"@{at + 1}" for at in sorted({*clocks.values()})[:8]):
            self.notes.append(f"the channels have their own times, in {places}")
        for at, (run, name) in layouts.runs_side_by_side(self.header, clocks).items():
            self.channels[at].attrs["group"], self.aliases[at] = run, name
            self.runs.add(run)

    def _names(self, among: Sequence[int]) -> tuple[list[str], dict[int, str]]:
        """Return the names and aliases of the channels `among`, in their order there."""
        aliases = {place: self.aliases[at] for place, at in enumerate(among) if at in self.aliases}
        return [str(self.channels[at].name) for at in among], aliases

    def matching(self, name: str, among: Sequence[int] | None = None) -> list[int]:
        """Return the positions of all channels that a name may mean, or of those in `among`."""
        among = range(len(self.channels)) if among is None else among
        header, aliases = self._names(among)
        matches = find_columns(header, [name], aliases, self.request.names)
        return [among[at] for at in matches[name]]

    def locate(self, source: str, request: Request, among: Sequence[int]) -> dict[str, int]:
        """Return the one position in `among` of each requested name, or raise an error."""
        header, aliases = self._names(among)
        return {name: among[at] for name, at in locate(source, header, request, aliases).items()}

    def parts(self, run_groups: str) -> dict[str, list[int]]:
        """Return the positions of each run's channels, where the requested names recur in groups.

        The runs are the largest groups that hold each name once at most. Only a group that is in
        `runs` or fits the pattern `run_groups` can be one, and what lies outside all runs is common
        to them. The result is empty unless at least two runs have every signal, and no signal is
        asked for by position.
        """

        def enclosing(at: int) -> list[str]:
            groups = accumulate(self.channels[at].attrs["group"].split("."), joined)
            return [
                group for group in groups if group in self.runs or re.fullmatch(run_groups, group)
            ]

        signals = self.request.signals
        matches = [
            [at for at in self.matching(name) if len(self.channels[at]) != 1] for name in signals
        ]
        matches = [positions for positions in matches if len(positions) > 1]
        counts = [
            Counter(group for at in positions for group in enclosing(at)) for positions in matches
        ]
        parts: dict[str, list[int]] = {}
        for at in (at for positions in matches for at in positions):
            if not (
                once := [
                    group for group in enclosing(at) if all(count[group] <= 1 for count in counts)
                ]
            ):
                return {}
            parts[once[0]] = []
        common: list[int] = []
        for at in range(len(self.channels)):
            next((parts[group] for group in enclosing(at) if group in parts), common).append(at)
        for members in parts.values():
            names = {self.aliases.get(at, self.channels[at].name) for at in members}
            members += [
                at for at in common if self.aliases.get(at, self.channels[at].name) not in names
            ]
        whole = [
            members
            for members in parts.values()
            if all(self.matching(name, members) for name in signals)
        ]
        return parts if len(whole) > 1 and not any(map(position_of, signals)) else {}
