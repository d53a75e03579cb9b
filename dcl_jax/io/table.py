"""A table of named columns as it was read, and the matching of names to it."""

import difflib
import fnmatch
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcl_jax.data.time_units import is_time_name, seconds_in

BY_POSITION = "by position, as @2 for the second column"
# What a column holds is judged from this many cells.
HEAD_ROWS = 200
_WITH_UNIT = re.compile(r"([^\[(]+?) ?[\[(](.*)[\])]")


@dataclass(frozen=True)
class Request:
    """What a reader is asked for. If no name is wanted, it gives every column.

    Attributes:
        optional: names that may be absent. They are read as text.
        time: which of the wanted names is the clock.
        decimal: the decimal mark, if the user gave it.
        glance: only the columns matter, so the rows may be left unread.
        sheet: the name of a workbook's sheet to read, or a pattern for it.
    """

    wanted: Sequence[str] = ()
    optional: Sequence[str] = ()
    time: str | None = None
    decimal: str | None = None
    glance: bool = False
    sheet: str | None = None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.wanted, *self.optional]))


class NoSuchColumn(ValueError):
    """The file could be read, but lacks a column."""


class NoTable(NoSuchColumn):
    """The file holds prose, or nothing."""


@dataclass(frozen=True)
class Table:
    """Cells not yet converted.

    Attributes:
        positions: of the names asked for.
        columns, units: by position. Columns that were not asked for may be absent.
        lines: each row's number, as the user's editor would show it.
        row_word: "line" in a text file.
        decimal: the decimal mark, when it is known.
        breaks: rows before which something other than data was skipped.
        remarks: what the reader did or doubts, for the user.
        first_channel: in a long table, the position after the file's own columns.
    """

    source: str
    header: list[str]
    positions: dict[str, int]
    columns: dict[int, pd.Series]
    lines: np.ndarray
    units: dict[int, str] = field(default_factory=dict)
    row_word: str = "row"
    decimal: str | None = None
    breaks: Sequence[int] = ()
    remarks: tuple[str, ...] = ()
    first_channel: int = 0

    def __getitem__(self, name: str) -> pd.Series:
        return self.columns[self.positions[name]].reset_index(drop=True)

    def unit_of(self, name: str) -> str:
        return self.units.get(self.positions[name], "")

    def with_remark(self, remark: str) -> "Table":
        return replace(self, remarks=(*self.remarks, remark))

    def error(self, row: int | np.integer, name: str, problem: str) -> ValueError:
        return ValueError(
            f"{self.source}, {self.row_word} {self.lines[row]}, column {name!r}: {problem}"
        )


class Grid(NamedTuple):
    """Rows and columns of cells, of which only some may be wanted.

    Attributes:
        aliases: other names, by position.
        head: a column's first cells, as text.
        take: the columns at some positions, of which those in the second list stay text.
    """

    source: str
    header: list[str]
    aliases: Mapping[int, str]
    head: Callable[[int], list[str]]
    take: Callable[[list[int], list[int]], Table]

    def find(self, names: Sequence[str]) -> dict[str, list[int]]:
        return find_columns(self.header, names, self.aliases)

    def locate(self, request: Request) -> dict[str, int]:
        return locate(self.source, self.header, request, self.aliases)

    def select(self, request: Request) -> Table:
        positions = self.locate(request)
        if request.glance:
            return Table(self.source, self.header, positions, {}, np.zeros(0, int))
        labels = [positions[name] for name in request.optional if name in positions]
        return replace(self.take(sorted(positions.values()), labels), positions=positions)


def tidy(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").split())


def position_of(name: str) -> int | None:
    """`@1` is the first column."""
    return int(name[1:]) - 1 if re.fullmatch(r"@[1-9][0-9]{0,8}", name) else None


def is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def fits_pattern(name: str, pattern: str) -> bool:
    """`*` stands for any text and `?` for one character. Brackets are themselves."""
    return fnmatch.fnmatchcase(name.casefold(), pattern.casefold().replace("[", "[[]"))


def _as_path(name: str) -> str:
    return "." + name.replace("/", ".").lstrip(".")


def _is_in_some_unit(cell: str, name: str) -> bool:
    own = _WITH_UNIT.fullmatch(cell)
    bare = wanted[1] if (wanted := _WITH_UNIT.fullmatch(name)) else name
    return bool(own and own[1].casefold() == bare.casefold() and seconds_in(own[2]))


def find_columns(
    header: Sequence[str], wanted: Sequence[str], aliases: Mapping[int, str] | None = None
) -> dict[str, list[int]]:
    """Where each name may be. Letter case counts only where it tells two names apart."""
    spellings = [list(enumerate(map(tidy, header)))]
    spellings.append([(index, tidy(alias)) for index, alias in (aliases or {}).items()])
    names = [tidy(name) for name in wanted]
    found = {}
    for name, clean in zip(wanted, names, strict=True):
        tries = [[index for index, cell in cells if cell == clean] for cells in spellings]
        tries += [
            [at for at, cell in cells if cell.casefold() == clean.casefold() and cell not in names]
            for cells in spellings
        ]
        if (position := position_of(name)) is not None and position < len(header):
            tries.append([position])
        if is_time_name(clean):  # Time is converted, so a log in another unit will do.
            tries.append([at for at, cell in spellings[0] if _is_in_some_unit(cell, clean)])
        if aliases and not any(tries):  # The end of a path, with slashes or with dots.
            end = _as_path(clean)
            tries.append([at for at, cell in spellings[0] if _as_path(cell).endswith(end)])
        if is_pattern(clean):
            tries += [
                [at for at, c in cells if c and fits_pattern(c, clean)] for cells in spellings
            ]
        found[name] = next(filter(None, tries), [])
    return found


def locate(
    source: str, header: Sequence[str], request: Request, aliases: Mapping[int, str] | None = None
) -> dict[str, int]:
    """The one position of each name, or an error. `aliases` are other names, by position."""
    if not request.wanted:
        return {f"@{index + 1}": index for index in range(len(header))}
    positions: dict[str, int] = {}
    for name, found in find_columns(header, request.names, aliases).items():
        if len(found) > 1:
            numbers = " and ".join(str(index + 1) for index in found[:5])
            full = list(dict.fromkeys(tidy(header[index]) for index in found[:5]))
            other_way = f"by its full name, among {full}, or " if len(full) > 1 else ""
            verb = "both match" if is_pattern(name) else "are both named"
            raise ValueError(
                f"{source}: columns {numbers} {verb} {name!r}. Pick one {other_way}by "
                f"position, as @{found[0] + 1}."
            )
        if found and found[0] in positions.values():
            raise ValueError(
                f"{source}: column {header[found[0]]!r} matches two of the names asked for. Name "
                "it once, with the same letter case as the file."
            )
        if found:
            positions[name] = found[0]
        elif name in request.wanted:
            raise _absent(source, header, name)
    return positions


def _absent(source: str, header: Sequence[str], name: str) -> NoSuchColumn:
    if position_of(name) is not None:
        return NoSuchColumn(f"{source} has no column {name!r}, only {len(header)} column(s).")
    names = [tidy(cell) for cell in header if tidy(cell)]
    near = [each for each in names if each.startswith(tuple(name + mark for mark in " [(,"))]
    near = near or difflib.get_close_matches(name, [each[:200] for each in names[:1000]], n=1)
    hint = f"Did you mean {near[0]!r}?" if near else "Check the name; dcl-jax info lists them all."
    shown = [each[:40] for each in names[:30]]
    return NoSuchColumn(f"{source} has no column {name!r}, only {shown}. {hint}")
