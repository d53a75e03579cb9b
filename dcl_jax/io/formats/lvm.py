"""LabVIEW's .lvm: delimited text, in segments whose headers may hold the clock."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcl_jax.io import cells
from dcl_jax.io.formats.text.decoding import load
from dcl_jax.io.formats.text.read import text_channels
from dcl_jax.io.names import Request
from dcl_jax.io.series import channel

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


def _clock_in_headers(signal: pd.Series, segments: list[_Segment], column: int) -> pd.Series:
    fields = [[each.cell(name, column) for name in ("X0", "Delta_X")] for each in segments]
    if not all(cells.is_number(cell) for pair in fields for cell in pair):
        why = "is blank, and the headers lack an X0 or a Delta_X. Save it, or name no time."
        return channel(_TIME, np.full(len(signal), np.nan), problem=why)
    starts, steps = np.array([[float(c.replace(",", ".")) for c in pair] for pair in fields]).T
    owners = np.searchsorted([each.line for each in segments], signal.index) - 1
    counts = np.arange(len(owners)) - np.searchsorted(owners, owners)
    return channel(_TIME, starts[owners] + steps[owners] * counts, rows=signal.index, unit="s")


def read(path: Path, request: Request) -> Iterator[pd.Series]:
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
    for at, each in enumerate(channels):
        each.attrs["unit"] = "s" if each.name == _TIME else segments[0].cell("Y_Unit_Label", at)
    # A channel's clock is the nearest X column to its left, or else is in its headers.
    clocks, is_blank = dict[int, pd.Series](), channels[0].isna().all()
    for at, each in enumerate(channels):
        if each.name == _TIME:
            nearest = each
        elif each.name != "Comment":
            clocks[at] = _clock_in_headers(each, segments, at) if is_blank else nearest
    channels[0] = clocks[1]
    has_several = sum(each.name == _TIME for each in channels) > 1
    if has_several or not all(each.equals(clocks[1]) for each in clocks.values()):
        for at, clock in clocks.items():
            channels[at] = channel(
                str(channels[at].name), channels[at], time=clock, **channels[at].attrs
            )
        for each in channels:
            each.attrs |= {"is_clock": True} if each.name == _TIME else {}
    return iter(channels)
