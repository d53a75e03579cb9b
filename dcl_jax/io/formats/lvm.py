"""LabVIEW's .lvm: delimited text, in segments whose headers may hold the clock."""

import dataclasses
import re
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dcl_jax.io import cells
from dcl_jax.io.channel_tables import tables_of
from dcl_jax.io.channels import Channel, Deferred
from dcl_jax.io.formats.text.decoding import as_utf8, encodings, load
from dcl_jax.io.formats.text.read import from_text, text_grid
from dcl_jax.io.table import Request, Table

_TIME = "X_Value"
# From a segment's first field to the names of its columns.
_SEGMENT = re.compile(rb"^(?:Notes|Test_Name|UUT_Name|Channels)[\t,].*?^X_Value[^\n]*", re.M | re.S)
# The file's own header, which names its separator and its decimal mark, is shorter.
_HEADER_BYTES = 1000


class _Segment(NamedTuple):
    """Each field has one cell for each column, with its own name in the first."""

    line: int
    fields: dict[str, list[str]]

    def cell(self, field: str, column: int) -> str:
        return "".join(self.fields.get(field, [])[column : column + 1])


def _segments(text: bytes, separator: str) -> tuple[list[_Segment], bytes]:
    """Also the text with only the first header's names left, and the same line numbers."""
    segments, kept, end, line = list[_Segment](), [], 0, 1
    for found in _SEGMENT.finditer(text):
        before, lines = text[end : found.start()], found[0].decode().split("\n")
        line, end = line + before.count(b"\n") + len(lines) - 1, found.end()
        kept.append(before if segments else b"\n" * before.count(b"\n"))
        kept.append(b"\n" * (len(lines) - 1) + (b"" if segments else lines[-1].encode()))
        rows = [each.split(separator) for each in lines]
        segments.append(_Segment(line, {row[0]: row for row in rows}))
    return segments, b"".join([*kept, text[end:]])


def _ticks(table: Table, segments: list[_Segment], column: int) -> np.ndarray:
    fields = [[each.cell(name, column) for name in ("X0", "Delta_X")] for each in segments]
    if not all(cells.is_number(cell) for pair in fields for cell in pair):
        raise ValueError(
            f"{table.source} has neither times nor an X0 and a Delta_X for "
            f"{table.header[column]!r}. Save it with an X column, or name no time."
        )
    starts, steps = np.array([[float(c.replace(",", ".")) for c in pair] for pair in fields]).T
    owners = np.searchsorted([each.line for each in segments], table.lines) - 1
    counts = np.arange(len(owners)) - np.searchsorted(owners, owners)
    return np.asarray(starts[owners] + steps[owners] * counts)


def _channels(table: Table, segments: list[_Segment], is_timed: bool) -> list[Channel]:
    """In the file's order. A channel's clock is the nearest X column to its left, or else is in
    the headers."""

    @cache
    def numbers(column: int) -> np.ndarray:
        name = table.header[column]
        if name == "Comment":
            return table.columns[column].to_numpy()
        return cells.numbers(dataclasses.replace(table, positions={name: column}), name)

    def kept(column: int, x: int) -> np.ndarray:
        """A slower channel's columns end early."""
        is_known = np.isfinite(numbers(x))
        return numbers(column)[is_known] if is_timed and is_known.any() else numbers(column)

    channels, x = list[Channel](), 0
    from_headers: dict[tuple[str, ...], Channel] = {}
    for at, name in enumerate(table.header):
        x = at if name == _TIME else x
        is_blank = np.isnan(numbers(x)).all()
        shape = (len(kept(x, x)),)
        if at == x and not is_blank:
            channels.append(Channel("", _TIME, kept(x, x), "s"))
            continue
        clock = None if is_blank else channels[x]
        if is_blank:
            own = x + 1 if name in (_TIME, "Comment") else at
            key = tuple(each.cell(field, own) for each in segments for field in ("X0", "Delta_X"))
            ticks = Deferred(shape, partial(_ticks, table, segments, own))
            clock = from_headers.setdefault(key, Channel("", _TIME, ticks, "s"))
        unit = segments[0].cell("Y_Unit_Label", at)
        signal = Channel("", name, Deferred(shape, partial(kept, at, x)), unit, clock)
        channels.append(clock if at == x and clock else signal)
    return channels + [each for each in from_headers.values() if each not in channels]


def read(path: Path, request: Request) -> list[Table]:
    raw = load(path)
    texts = (as_utf8(raw, encoding) for encoding in encodings(raw))
    named = [name.encode() for name in request.names if not name.isascii()]
    text = next((each for each in texts if all(name in each for name in named)), None)
    text = text or as_utf8(raw, next(encodings(raw)))
    separator = "," if re.search(rb"(?m)^Separator,", text[:_HEADER_BYTES]) else "\t"
    segments, body = _segments(text, separator)
    if not segments:
        return [from_text(str(path), raw, request)]
    for segment in segments:
        if segment.fields[_TIME] != segments[0].fields[_TIME]:
            raise ValueError(
                f"{path}, line {segment.line}: this segment has other channels than the first. "
                "Save it as a file of its own."
            )
    mark = re.search(rb"(?m)^Decimal_Separator.([.,])", text[:_HEADER_BYTES])
    decimal = request.decimal or (mark[1].decode() if mark else None)
    grid = text_grid(str(path), body, Request(decimal=decimal), separator)
    table = grid.select(Request())
    channels = _channels(table, segments, request.time is not None or not request.wanted)
    tables = tables_of(table.source, channels, request)
    return [dataclasses.replace(each, remarks=table.remarks + each.remarks) for each in tables]
