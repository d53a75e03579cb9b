"""The reader of LabVIEW's .lvm files.

Such a file is delimited text in segments, each with a header. The time is in columns named
`X_Value`. Where those are blank, sample k of a segment is at X0 + k · Delta_X, from its header.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcl_jax.logs import cells
from dcl_jax.logs.formats.text.decoding import load
from dcl_jax.logs.formats.text.read import text_channels
from dcl_jax.logs.names import Request
from dcl_jax.logs.series import channel

_TIME = "X_Value"
# This matches a segment's header, from its first field to the line that names its columns.
_SEGMENT = re.compile(rb"^(?:Notes|Test_Name|UUT_Name|Channels)[\t,].*?^X_Value[^\n]*", re.M | re.S)
# The file's own header, which names its separator and its decimal mark, lies within this many
# bytes.
_HEADER_BYTES = 1000


class _Segment(NamedTuple):
    """The header of one segment.

    Attributes:
        line: the number of the line that names the columns, counted from 1.
        fields: the header's rows, by their first cell. Each row has one cell for each column.
    """

    line: int
    fields: dict[str, list[str]]

    def cell(self, field: str, column: int) -> str:
        """Return a field's cell in this column, or "" if the header has none."""
        return "".join(self.fields.get(field, [])[column : column + 1])


def _segments(text: bytes, separator: str) -> tuple[list[_Segment], bytes]:
    """Return the segments' headers, and the text as one plain table.

    All headers become blank lines, except for the line that names the first segment's columns. So
    every row keeps its line number.
    """
    segments, kept, end, line = list[_Segment](), [], 0, 1
    for header in _SEGMENT.finditer(text):
        before, lines = text[end : header.start()], header[0].decode().split("\n")
        line, end = line + before.count(b"\n") + len(lines) - 1, header.end()
        kept.append(before if segments else b"\n" * before.count(b"\n"))
        kept.append(b"\n" * (len(lines) - 1) + (b"" if segments else lines[-1].encode()))
        rows = [header_line.split(separator) for header_line in lines]
        segments.append(_Segment(line, {row[0]: row for row in rows}))
    return segments, b"".join([*kept, text[end:]])


def _clock_in_headers(signal: pd.Series, segments: list[_Segment], column: int) -> pd.Series:
    """Return a channel's times, X0 + k · Delta_X, where k counts from 0 in each segment."""
    fields = [[segment.cell(name, column) for name in ("X0", "Delta_X")] for segment in segments]
    if not all(cells.is_number(cell) for pair in fields for cell in pair):
        why = "is blank, and the headers lack an X0 or a Delta_X. Save it, or name no time."
        return channel(_TIME, np.full(len(signal), np.nan), problem=why)
    starts, steps = np.array(
        [[float(cell.replace(",", ".")) for cell in pair] for pair in fields]
    ).T
    owners = np.searchsorted([segment.line for segment in segments], signal.index) - 1
    counts = np.arange(len(owners)) - np.searchsorted(owners, owners)
    return channel(_TIME, starts[owners] + steps[owners] * counts, rows=signal.index, unit="s")


def read(path: Path, request: Request) -> Iterator[pd.Series]:
    """Return the file's channels. Each carries its own clock, unless the file has only one."""
    text = load(path, request)
    separator = "," if re.search(rb"(?m)^Separator,", text[:_HEADER_BYTES]) else "\t"
    segments, body = _segments(text, separator)
    if not segments:
        return iter(text_channels(str(path), text, request))
    for segment in segments:
        if segment.fields[_TIME] != segments[0].fields[_TIME]:
            raise ValueError(
                f"{path}, line {segment.line}: this segment has other channels than the first. "
                "Save it as a file of its own."
            )
    if not request.spelling.decimal and (
        mark := re.search(rb"(?m)^Decimal_Separator.([.,])", text[:_HEADER_BYTES])
    ):
        request = request._replace(spelling=request.spelling._replace(decimal=mark[1].decode()))
    channels = text_channels(str(path), body, Request(spelling=request.spelling), separator)
    for at, series in enumerate(channels):
        series.attrs["unit"] = "s" if series.name == _TIME else segments[0].cell("Y_Unit_Label", at)
    # A channel's clock is the nearest X column to its left, or else is in its headers.
    clocks, is_blank = dict[int, pd.Series](), channels[0].isna().all()
    for at, series in enumerate(channels):
        if series.name == _TIME:
            nearest = series
        elif series.name != "Comment":
            clocks[at] = _clock_in_headers(series, segments, at) if is_blank else nearest
    channels[0] = clocks[1]
    has_several = sum(series.name == _TIME for series in channels) > 1
    if has_several or not all(clock.equals(clocks[1]) for clock in clocks.values()):
        for at, clock in clocks.items():
            channels[at] = channel(
                str(channels[at].name), channels[at], time=clock, **channels[at].attrs
            )
        for series in channels:
            series.attrs |= {"is_clock": True} if series.name == _TIME else {}
    return iter(channels)
