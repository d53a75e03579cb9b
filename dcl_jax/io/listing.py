"""The channels of a log in the order of `@1`, `@2`, ..., with their clocks and their runs."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

import pandas as pd

from dcl_jax.io import cells, layouts, long_tables
from dcl_jax.io.names import Request, find_columns, locate, position_of
from dcl_jax.io.series import channel, joined


class Listing:
    """The channels of a file or a sheet, in the order of their positions.

    Attributes:
        clocks: the position of each channel's own time, where it has one.
        given_clocks: those that the format gives, and that are not just columns of a table.
        long_roles: of its columns, if it is a long table.
        runs: the groups that are runs side by side.
        notes: what `dcl-jax info` says of the layout.
    """

    def __init__(self, source: str, channels: Sequence[pd.Series], request: Request) -> None:
        self.source, self.request = source, request
        self.channels: list[pd.Series] = []
        self.clocks: dict[int, int] = {}
        self.runs, self.notes = set[str](), list[str]()
        self.long_roles: long_tables.Roles | None = None
        self._place(sorted(channels, key=lambda each: "is_last" in each.attrs))
        shapes = {(e.attrs["group"], len(e)) for e in self.channels if len(e) > 1}
        if len(shapes) <= 1 and not self.clocks:
            self._add_readings()
        self.aliases = {
            at: e.attrs["alias"] for at, e in enumerate(self.channels) if e.attrs["alias"] != e.name
        }
        self.given_clocks = set(self.clocks.values())
        if len(shapes) <= 1 and not (self.clocks or self.long_roles):
            self._find_blocks()

    @property
    def header(self) -> list[str]:
        return [str(each.name) for each in self.channels]

    def _place(self, channels: Sequence[pd.Series]) -> None:
        """A clock that has no place of its own in the file comes before its first channel."""
        times: dict[tuple[str, int], list[pd.Series]] = {}
        for each in filter(lambda each: "is_clock" in each.attrs, channels):
            times.setdefault((each.name, len(each)), []).append(each)
        owners = {}
        for each in channels:
            if "clock" in each.attrs and "is_held" not in each.attrs:
                (group, name, unit), ticks = each.attrs["clock"], each.index
                alike = times.setdefault((ticks.name, len(ticks)), [])
                same = [e for e in alike if e.attrs["unit"] == unit and e.array.equals(ticks.array)]
                if not same:
                    alike += (same := [channel(name, ticks, group, unit=unit)])
                    self.channels += same
                owners[len(self.channels)] = id(same[0])
            self.channels.append(each)
        places = {id(each): at for at, each in enumerate(self.channels)}
        self.clocks = {at: places[clock] for at, clock in owners.items()}

    def head(self, at: int) -> list[str]:
        return cells.spelled(self.channels[at].iloc[: cells.HEAD_ROWS])

    def _add_readings(self) -> None:
        """A long table's channels follow its own columns, unless it is asked for as a plain one."""
        names = [each.attrs["alias"] if len(each) > 1 else "" for each in self.channels]
        if (roles := long_tables.roles_of(names, self.head)) is None or not names[roles.key]:
            return
        found = find_columns(self.header, self.request.names, dict(enumerate(names)))
        asked = {at for own in found.values() for at in own}
        is_plain = self.request.wanted and all(found[name] for name in self.request.wanted)
        if roles.key in asked or (is_plain and asked.isdisjoint(roles.values)):
            return
        roles = roles._replace(values=[at for at in roles.values if names[at]])
        if roles.values and (readings := long_tables.readings(self.channels, roles)):
            self.notes.append(
                f"each name in {names[roles.key]!r} is also a column, from @{len(names) + 1} on"
            )
            self.channels, self.long_roles = self.channels + readings, roles

    def _find_blocks(self) -> None:
        """Time columns that belong to some of a table's channels, and runs side by side."""
        signals = [at for name in self.request.signals for at in self.matching(name)]
        clocks = layouts.own_clocks(self.header, self.head, signals)
        self.clocks = {at: clock for at, clock in clocks.items() if at != clock}
        if places := ", ".join(f"@{at + 1}" for at in sorted({*clocks.values()})[:8]):
            self.notes.append(f"the channels have their own times, in {places}")
        for at, (run, name) in layouts.runs_side_by_side(self.header, clocks).items():
            self.channels[at].attrs["group"], self.aliases[at] = run, name
            self.runs.add(run)

    def _names(self, among: Sequence[int]) -> tuple[list[str], dict[int, str]]:
        aliases = {place: self.aliases[at] for place, at in enumerate(among) if at in self.aliases}
        return [str(self.channels[at].name) for at in among], aliases

    def matching(self, name: str, among: Sequence[int] | None = None) -> list[int]:
        among = range(len(self.channels)) if among is None else among
        header, aliases = self._names(among)
        return [among[at] for at in find_columns(header, [name], aliases)[name]]

    def locate(self, source: str, request: Request, among: Sequence[int]) -> dict[str, int]:
        header, aliases = self._names(among)
        return {name: among[at] for name, at in locate(source, header, request, aliases).items()}

    def parts(self, run_groups: str) -> dict[str, list[int]]:
        """Where the names recur, the largest groups that hold each of them once at most.

        Only a group that fits the pattern `run_groups` can be a run. What lies outside all such
        groups is common to them.
        """

        def enclosing(at: int) -> list[str]:
            groups = accumulate(self.channels[at].attrs["group"].split("."), joined)
            return [each for each in groups if each in self.runs or re.fullmatch(run_groups, each)]

        signals = self.request.signals
        matches = [
            [at for at in self.matching(name) if len(self.channels[at]) != 1] for name in signals
        ]
        matches = [own for own in matches if len(own) > 1]
        counts = [Counter(group for at in own for group in enclosing(at)) for own in matches]
        parts: dict[str, list[int]] = {}
        for at in (at for own in matches for at in own):
            if not (
                once := [group for group in enclosing(at) if all(e[group] <= 1 for e in counts)]
            ):
                return {}
            parts[once[0]] = []
        common: list[int] = []
        for at in range(len(self.channels)):
            next((parts[group] for group in enclosing(at) if group in parts), common).append(at)
        for own in parts.values():
            names = {self.aliases.get(at, self.channels[at].name) for at in own}
            own += [
                at for at in common if self.aliases.get(at, self.channels[at].name) not in names
            ]
        whole = [own for own in parts.values() if all(self.matching(name, own) for name in signals)]
        return parts if len(whole) > 1 and not any(map(position_of, signals)) else {}
