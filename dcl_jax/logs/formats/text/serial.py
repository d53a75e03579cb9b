"""Captures from a serial monitor, which may stamp each line with the time that it was received.

The lines are either an ordinary table, or labelled pairs such as `t:0.1,x:2.5`. The text reader
takes the stamps off with `without_stamps`, reads a table itself, and leaves pairs to this module.
"""

import re
from functools import partial

import pandas as pd

from dcl_jax.logs.names import Request
from dcl_jax.logs.series import channel, is_needed

# This is the name of the channel that holds the monitor's stamps.
RECEIVED = "received"
# A stamp is Arduino's `10:15:00.000 -> `, PlatformIO's `10:15:00.000 > `, or a terminal's
# `[10:15:00.000] `.
_CLOCK = rb"(?:\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d(?:[.:]\d+)?"
_STAMP = re.compile(rb"(?m)^(?:(%b) -?> ?|\[(%b)\] ?)" % (_CLOCK, _CLOCK))
_NAME = r"[^\W\d][^,;:=\t|]{0,60}?"
_WORD = r"[^\s,;|:=]+"
# A pair is a name and a value. The next word is its unit, unless it is the name of another pair.
# Teleplot begins a pair with >.
_PAIR = re.compile(rf">?\s*({_NAME})\s*[:=]\s*({_WORD})(?: (?!\S+\s*[:=])({_WORD}))?[\s,;|]*")
# Labelled pairs are recognised from `_PROBED_LINES` lines, each cut to `_PROBED_BYTES` characters.
# Stamps are recognised from the text's first `_PROBED_BYTES` bytes.
_PROBED_LINES = 200
_PROBED_BYTES = 20_000


def without_stamps(text: bytes) -> tuple[bytes, list[str] | None]:
    """Return the text as it was sent, and the time at which each line was received.

    Unless most of the first lines have a stamp, the text is unchanged and the times are None.
    """
    probed = [line for line in text[:_PROBED_BYTES].split(b"\n") if line.strip()]
    if 2 * sum(bool(_STAMP.match(line)) for line in probed) <= len(probed):
        return text, None
    matches = map(_STAMP.match, text.split(b"\n"))
    stamps = [(match[1] or match[2]).decode() if match else "" for match in matches]
    return _STAMP.sub(b"", text), stamps


def _pairs(line: str) -> list[tuple[str, str, str]]:
    """Return each pair's name, value and unit, or [] unless the whole line is made of pairs."""
    pairs = []
    end = 0
    while end < len(line) and (pair := _PAIR.match(line, end)):
        pairs.append((pair[1], pair[2], pair[3] or ""))
        end = pair.end()
    return pairs if end == len(line) else []


def is_labelled(lines: list[str]) -> bool:
    """Return whether most of the last lines are labelled pairs.

    The first lines are not tested, since they may be a device's start-up messages.
    """
    probed = [line for line in lines if line.strip()][-_PROBED_LINES:]
    return 2 * sum(bool(_pairs(line[:_PROBED_BYTES].strip())) for line in probed) > len(probed)


def labelled_channels(text: bytes, stamps: list[str] | None, request: Request) -> list[pd.Series]:
    """Return a channel for each name in the labelled lines.

    Each line is one row. But if no line has more than one pair, a row goes on until a name comes
    again. A line that is not made of pairs, or that repeats a name which the request needs, is
    skipped. The channels note its place, and the run is split there if no time column is named.
    `stamps` holds the time at which each line was received, as `without_stamps` gives it.
    """
    lines = [line.strip() for line in text.decode().split("\n")]
    parsed = [(number, _pairs(line)) for number, line in enumerate(lines) if line]
    units = {name: "" for _, pairs in parsed for name, _, _ in pairs}
    names = {name for name in units if is_needed(request, group="", name=name)}
    is_stacked = all(len(pairs) <= 1 for _, pairs in parsed)
    rows: list[dict[str, str]] = []
    numbers: list[int] = []
    breaks: list[int] = []
    for number, pairs in parsed:
        values = {name: value for name, value, _ in pairs if name in names}
        # A name comes twice where two lines ran together.
        if not pairs or len(values) < sum(name in names for name, _, _ in pairs):
            breaks.append(len(rows))
        elif values:
            if not (is_stacked and rows and not values.keys() & rows[-1].keys()):
                rows.append({RECEIVED: stamps[number]} if stamps else {})
                numbers.append(number + 1)
            rows[-1] |= values
            units |= {name: unit for name, _, unit in pairs if unit}
    if stamps:
        units[RECEIVED] = ""
    frame = pd.DataFrame(rows, columns=list(units))
    skipped = sum(0 < row < len(rows) for row in breaks)
    remarks: tuple[str, ...] = (f"{skipped} line(s) without data skipped",) if skipped else ()
    # A cycle is one pass of the device's loop, which prints each name once. If the capture began
    # within a cycle, every row mixes two cycles. An incomplete last row is a sign of that.
    if is_stacked and len(rows) > 1 and rows[-1].keys() < rows[0].keys():
        first = next(name for name in rows[0] if name != RECEIVED)
        remarks += (
            f"each row is taken to begin with {first!r}, and the last is incomplete. If the "
            "capture began within a cycle, delete the lines before its first whole cycle",
        )
    decimal = request.spelling.decimal or "."
    make = partial(channel, row_word="line", decimal=decimal, breaks=breaks, remarks=remarks)
    channels = [make(name, frame[name], rows=numbers, unit=units[name]) for name in units]
    # A channel in two units is refused if it is used. The last line does not count, since it may
    # have been cut off within a unit.
    written = {(name, unit) for _, pairs in parsed[:-1] for name, _, unit in pairs if unit}
    for series in channels:
        if len(seen := sorted(unit for name, unit in written if name == series.name)) > 1:
            series.attrs["problem"] = f"is in both {seen[0]} and {seen[1]}. Log it in one unit."
    return channels
