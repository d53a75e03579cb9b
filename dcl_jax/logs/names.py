"""This module finds a log's columns by the names, patterns and positions that a user gives.

It also defines the `Request` that every reader of logs is given. A header is the list of a log's
column names, and `source` is what messages call the log. Positions count from 0 in the code, so the
user's `@1` is position 0.
"""

import difflib
import fnmatch
import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

from dcl_jax.data.time_units import is_time_name, seconds_in

# The text reader's error messages share this advice.
BY_POSITION = "by position, as @2 for the second column"
# This splits a name such as `t [ms]` into the bare name and the unit.
_WITH_UNIT = re.compile(r"([^\[(]+?) ?[\[(](.*)[\])]")
# A few names among numbers cannot show which code page a file is in, so it is decoded as Western. A
# user's name is then sought as it would look if the file were in one of these code pages.
_CODE_PAGES = "utf-8", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gb18030"


class Spelling(NamedTuple):
    """The user's decimal mark, workbook sheet and text encoding. None leaves one to the reader."""

    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None


class Request(NamedTuple):
    """The columns that are asked of a log. If no name is wanted, the log gives all its columns.

    Attributes:
        wanted: the names that must be present.
        text_columns: the names of columns that are read as text, such as those that name runs and
            groups. Such a column may be absent, unless it is also wanted.
        time: the wanted name that is the clock.
        spelling: the decimal mark, sheet and encoding that the user gave.
        names_only: whether only the names matter, so that the rows may be left unread.
    """

    wanted: Sequence[str] = ()
    text_columns: Sequence[str] = ()
    time: str | None = None
    spelling: Spelling = Spelling()
    names_only: bool = False

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.wanted, *self.text_columns]))

    @property
    def signals(self) -> list[str]:
        """The wanted names, without that of the time column."""
        return [name for name in self.wanted if name != self.time]


class NoSuchColumn(ValueError):
    """The file could be read, but lacks a column."""


class NoTable(NoSuchColumn):
    """The file holds prose, or nothing."""


def tidy(name: object) -> str:
    """Return a name in Unicode's NFKC form, without a byte order mark or stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").split())


def western_forms(name: str) -> set[str]:
    """Return the name, and how it looks if written in another code page and read as Western."""
    if name.isascii():
        return {name}
    pairs = product(_CODE_PAGES, ("cp1252", "latin_1"))
    forms = (name.encode(page, "replace").decode(shown, "replace") for page, shown in pairs)
    return {name, *(tidy(form) for form in forms if "?" not in form)}


def position_of(name: str) -> int | None:
    """Return the index that a name such as `@1` stands for, which is 0, or None for any other."""
    return int(name[1:]) - 1 if re.fullmatch(r"@[1-9][0-9]{0,8}", name) else None


def is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def fits_pattern(name: str, pattern: str) -> bool:
    """Return whether a name fits a pattern, in any letter case.

    `*` stands for any text and `?` for one character. Brackets stand for themselves.
    """
    return fnmatch.fnmatchcase(name.casefold(), pattern.casefold().replace("[", "[[]"))


def _as_path(name: str) -> str:
    """Return a name with a dot before each part, so that `/imu/x` becomes `.imu.x`."""
    return "." + name.replace("/", ".").lstrip(".")


def _is_in_some_unit(cell: str, name: str) -> bool:
    """Return whether a header cell is `name` with any unit of time, as `t [ms]` is for `t`."""
    labelled = _WITH_UNIT.fullmatch(cell)
    bare = wanted[1] if (wanted := _WITH_UNIT.fullmatch(name)) else name
    return bool(labelled and labelled[1].casefold() == bare.casefold() and seconds_in(labelled[2]))


def find_columns(
    header: Sequence[str],
    wanted: Sequence[str],
    aliases: Mapping[int, str] | None = None,
    others: Sequence[str] = (),
) -> dict[str, list[int]]:
    """Return, for each wanted name, the positions of all the columns that it may mean.

    The first of these rules that finds a column decides: the exact name, a time in another unit,
    the name in another letter case, a position, the end of a path, a pattern, and the name in
    another code page. Letter case thus counts only where it tells two names apart, as `t` and `T`.

    `aliases` are other names of the columns by position, such as `x` for `imu.x`. `others` are
    further names that the user gave. A column that is spelled just like one of the user's names is
    never matched to another of them by ignoring case.
    """
    spellings = [list(enumerate(map(tidy, header)))]
    spellings.append([(index, tidy(alias)) for index, alias in (aliases or {}).items()])
    names = {tidy(name) for name in (*wanted, *others)}
    matches = {}
    for name, clean in zip(wanted, map(tidy, wanted), strict=True):
        tries = [[index for index, cell in cells if cell == clean] for cells in spellings]
        if is_time_name(clean):  # Time is converted, so a log in another unit will do.
            tries.append([at for at, cell in spellings[0] if _is_in_some_unit(cell, clean)])
        tries += [
            [at for at, cell in cells if cell.casefold() == clean.casefold() and cell not in names]
            for cells in spellings
        ]
        if (position := position_of(name)) is not None and position < len(header):
            tries.append([position])
        if aliases and not any(tries):  # The name may end a path, with slashes or dots.
            end = _as_path(clean)
            tries.append([at for at, cell in spellings[0] if _as_path(cell).endswith(end)])
        if is_pattern(clean):
            tries += [
                [at for at, cell in cells if cell and fits_pattern(cell, clean)]
                for cells in spellings
            ]
        if not (any(tries) or clean.isascii()):
            forms = {form for case in (name, name.upper()) for form in western_forms(case)}
            tries += [[at for at, cell in cells if cell in forms] for cells in spellings]
        matches[name] = next(filter(None, tries), [])
    return matches


def locate(
    source: str, header: Sequence[str], request: Request, aliases: Mapping[int, str] | None = None
) -> dict[str, int]:
    """Return the one position of each requested name. `aliases` are other names, by position.

    It is an error if a name is ambiguous, if two names mean one column, or if a wanted name is
    absent.
    """
    positions: dict[str, int] = {}
    clock = [request.time] if request.time else []
    for name, matches in find_columns(header, request.names, aliases, clock).items():
        if len(matches) > 1:
            numbers = " and ".join(str(index + 1) for index in matches[:5])
            full = list(dict.fromkeys(tidy(header[index]) for index in matches[:5]))
            other_way = f"by its full name, among {full}, or " if len(full) > 1 else ""
            verb = "both match" if is_pattern(name) else "are both named"
            raise ValueError(
                f"{source}: columns {numbers} {verb} {name!r}. Pick one {other_way}by "
                f"position, as @{matches[0] + 1}."
            )
        if matches and matches[0] in positions.values():
            raise named_twice(source, header[matches[0]])
        if matches:
            positions[name] = matches[0]
        elif name in request.wanted:
            raise _absent(source, header, name)
    return positions


def named_twice(source: str, column: str) -> ValueError:
    """Return the error for a column that two of the user's names mean."""
    return ValueError(
        f"{source}: column {column!r} matches two of the names asked for. Name it once, with the "
        "same letter case as the file."
    )


def _absent(source: str, header: Sequence[str], name: str) -> NoSuchColumn:
    """Return the error for a missing column, which suggests the nearest name."""
    if position_of(name) is not None:
        return NoSuchColumn(f"{source} has no column {name!r}, only {len(header)} column(s).")
    names = [tidy(cell) for cell in header if tidy(cell)]
    near = [column for column in names if column.startswith(tuple(name + mark for mark in " [(,"))]
    near = near or difflib.get_close_matches(name, [column[:200] for column in names[:1000]], n=1)
    hint = f"Did you mean {near[0]!r}?" if near else "Check the name; dcl-jax info lists them all."
    if not name.isascii():
        hint += " If the file's letters look wrong, give its --encoding."
    shown = [column[:40] for column in names[:30]]
    return NoSuchColumn(f"{source} has no column {name!r}, only {shown}. {hint}")
