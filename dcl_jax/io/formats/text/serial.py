"""Captures from a serial monitor: its stamps, and lines such as `t:0.1,x:2.5`."""

import re
from functools import partial

import numpy as np
import pandas as pd

from dcl_jax.io.table import HEAD_ROWS, Grid, Table

RECEIVED = "received"
# Arduino's `10:15:00.000 -> `, PlatformIO's `10:15:00.000 > `, and a terminal's `[10:15:00.000] `.
_CLOCK = rb"(?:\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d(?:[.:]\d+)?"
_STAMP = re.compile(rb"(?m)^(?:(%b) -?> ?|\[(%b)\] ?)" % (_CLOCK, _CLOCK))
_NAME, _WORD = r"[^\W\d][^,;:=\t|]{0,60}?", r"[^\s,;|:=]+"
# A name, a value, and perhaps a unit. Teleplot begins a pair with >.
_PAIR = re.compile(rf">?\s*({_NAME})\s*[:=]\s*({_WORD})(?: (?!\S+\s*[:=])({_WORD}))?[\s,;|]*")
# A capture is known by this many lines. They usually fit these bytes, and none is read beyond them.
_PROBED_LINES, _PROBED_BYTES = 200, 20_000


def without_stamps(text: bytes) -> tuple[bytes, list[str] | None]:
    """The text as it was sent, and when each line was received, if most lines say so."""
    probed = [line for line in text[:_PROBED_BYTES].split(b"\n") if line.strip()]
    if 2 * sum(bool(_STAMP.match(line)) for line in probed) <= len(probed):
        return text, None
    found = [_STAMP.match(line) for line in text.split(b"\n")]
    return _STAMP.sub(b"", text), [(m[1] or m[2]).decode() if m else "" for m in found]


def _pairs(line: str) -> list[tuple[str, str, str]]:
    """Name, value and unit. Nothing unless the whole line is made of them."""
    pairs, at = [], 0
    while at < len(line):
        if not (found := _PAIR.match(line, at)):
            return []
        pairs.append((found[1], found[2], found[3] or ""))
        at = found.end()
    return pairs


def is_labelled(lines: list[str]) -> bool:
    probed = [line for line in lines if line.strip()][-_PROBED_LINES:]
    return 2 * sum(bool(_pairs(line[:_PROBED_BYTES].strip())) for line in probed) > len(probed)


def labelled_grid(source: str, text: bytes, stamps: list[str] | None, decimal: str | None) -> Grid:
    lines = [line.strip() for line in text.decode().split("\n")]
    parsed = [(number, _pairs(line)) for number, line in enumerate(lines) if line]
    header = list(dict.fromkeys(name for _, pairs in parsed for name, _, _ in pairs))
    header += [RECEIVED] * (stamps is not None and RECEIVED not in header)

    def head(at: int) -> list[str]:
        return [
            cell for _, own in parsed[:HEAD_ROWS] for name, cell, _ in own if name == header[at]
        ]

    return Grid(source, header, {}, head, partial(_take, source, header, parsed, stamps, decimal))


def _take(
    source: str,
    header: list[str],
    parsed: list[tuple[int, list[tuple[str, str, str]]]],
    stamps: list[str] | None,
    decimal: str | None,
    used: list[int],
    labels: list[int],
) -> Table:
    """A row ends with its line, or where each line has one pair, when a name comes again."""
    is_stacked = all(len(pairs) <= 1 for _, pairs in parsed)
    names = {header[index] for index in used}
    rows: list[dict[str, str]] = []
    numbers, breaks, units = [], [], dict[str, str]()
    for number, pairs in parsed:
        if not pairs:
            breaks.append(len(rows))
        elif own := {name: value for name, value, _ in pairs if name in names}:
            if len(own) < sum(name in names for name, _, _ in pairs):
                breaks.append(len(rows))  # Two lines ran together.
                continue
            if not (is_stacked and rows and not own.keys() & rows[-1].keys()):
                rows.append({RECEIVED: stamps[number]} if stamps else {})
                numbers.append(number + 1)
            rows[-1] |= own
            units |= {name: unit for name, _, unit in pairs if unit}
    columns = {
        index: pd.Series([row.get(header[index], "") for row in rows], dtype=object)
        for index in used
    }
    skipped = sum(0 < row < len(rows) for row in breaks)
    return Table(
        source,
        header,
        {},
        columns,
        np.array(numbers, int),
        {header.index(name): unit for name, unit in units.items()},
        "line",
        decimal or ".",
        breaks,
        (f"{skipped} line(s) without data skipped",) * bool(skipped),
    )
