"""The reader of LabVIEW's .lvm files.

Such a file is delimited text in segments, each with a header. The time is in columns named
`X_Value`. Where those are blank, sample k of a segment is at X0 + k · Delta_X, from its header.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcl_jax.logs import cells
from dcl_jax.logs.formats.text.decoding import load
from dcl_jax.logs.formats.text.read import text_channels
from dcl_jax.logs.formats.text.rows import Source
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
    segments: list[_Segment] = []
    kept = []
    end = 0
    line = 1
    for header in _SEGMENT.finditer(text):
        passed = text[end : header.end()].count(b"\n")
        lines = header[0].decode().split("\n")
        if segments:
            kept += [text[end : header.start()], b"\n" * (len(lines) - 1)]
        else:
            kept += [b"\n" * passed, lines[-1].encode()]
        line += passed
        end = header.end()
        rows = [header_line.split(separator) for header_line in lines]
        segments.append(_Segment(line, {row[0]: row for row in rows}))
    return segments, b"".join([*kept, text[end:]])


def _clock_in_headers(signal: pd.Series, segments: list[_Segment], column: int) -> pd.Series:
    """Return a channel's times, X0 + k · Delta_X, where k counts from 0 in each segment.

    `signal` is the channel at position `column`. Its index holds the samples' line numbers, which
    tell the segment that each sample lies in.
    """
    fields = [[segment.cell(name, column) for name in ("X0", "Delta_X")] for segment in segments]
    if not all(cells.is_number(cell) for pair in fields for cell in pair):
        why = "is blank, and the headers lack an X0 or a Delta_X. Save it, or name no time."
        return channel(_TIME, np.full(len(signal), np.nan), problem=why)
    starts, steps = np.char.replace(fields, ",", ".").astype(float).T
    owners = np.searchsorted([segment.line for segment in segments], signal.index) - 1
    counts = np.arange(len(owners)) - np.searchsorted(owners, owners)
    return channel(_TIME, starts[owners] + steps[owners] * counts, rows=signal.index, unit="s")


def read(path: Path, request: Request) -> list[pd.Series]:
    """Return the file's channels. Each carries its own clock, unless the file has only one."""
    source = Source(str(path))
    text = load(path, request)
    separator = "," if re.search(rb"(?m)^Separator,", text[:_HEADER_BYTES]) else "\t"
    segments, body = _segments(text, separator)
    if not segments:
        return text_channels(source, text, request)
    for segment in segments:
        if segment.fields[_TIME] != segments[0].fields[_TIME]:
            why = "this segment has other channels than the first. Save it as a file of its own."
            raise source.error(segment.line, why)
    spelling = request.spelling
    if mark := re.search(rb"(?m)^Decimal_Separator.([.,])", text[:_HEADER_BYTES]):
        spelling = spelling._replace(decimal=spelling.decimal or mark[1].decode())
    # This request names no column, so all are parsed.
    channels = text_channels(source, body, Request(spelling=spelling), separator)
    # A channel's clock is the nearest X column to its left, or else is in its headers.
    clocks: dict[int, pd.Series] = {}
    times = []
    is_blank = channels[0].isna().all()
    for column, series in enumerate(channels):
        series.attrs["unit"] = segments[0].cell("Y_Unit_Label", column)
        if series.name == _TIME:
            series.attrs["unit"] = "s"
            times.append(series)
        elif series.name != "Comment":
            clocks[column] = _clock_in_headers(series, segments, column) if is_blank else times[-1]
    if 1 not in clocks:
        raise source.error(segments[0].line, "it holds no channel. Log at least one signal.")
    # The first column may be blank, so the first signal's clock takes its place.
    channels[0] = clocks[1]
    if len(times) > 1 or not all(clock.equals(clocks[1]) for clock in clocks.values()):
        for column, clock in clocks.items():
            series = channels[column]
            channels[column] = channel(str(series.name), series, time=clock, **series.attrs)
        for clock in channels[0], *times:
            clock.attrs["is_clock"] = True
    return channels
