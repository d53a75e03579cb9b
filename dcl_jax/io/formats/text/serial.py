"""Captures from a serial monitor: its stamps, and lines such as `t:0.1,x:2.5`."""

import re
from typing import Any

import pandas as pd

from dcl_jax.io.names import Request
from dcl_jax.io.series import channel, is_needed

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


def labelled_channels(text: bytes, stamps: list[str] | None, request: Request) -> list[pd.Series]:
    """A row ends with its line, or where each line has one pair, when a name comes again."""
    lines = [line.strip() for line in text.decode().split("\n")]
    parsed = [(number, _pairs(line)) for number, line in enumerate(lines) if line]
    units = {name: "" for _, pairs in parsed for name, _, _ in pairs}
    names = {name for name in units if is_needed(request, "", name)}
    is_stacked = all(len(pairs) <= 1 for _, pairs in parsed)
    rows: list[dict[str, str]] = []
    numbers, breaks = list[int](), list[int]()
    for number, pairs in parsed:
        own = {name: value for name, value, _ in pairs if name in names}
        # A name comes twice where two lines ran together.
        if not pairs or len(own) < sum(name in names for name, _, _ in pairs):
            breaks.append(len(rows))
        elif own:
            if not (is_stacked and rows and not own.keys() & rows[-1].keys()):
                rows.append({RECEIVED: stamps[number]} if stamps else {})
                numbers.append(number + 1)
            rows[-1] |= own
            units |= {name: unit for name, _, unit in pairs if unit}
    units |= {RECEIVED: ""} if stamps else {}
    frame, skipped = (
        pd.DataFrame(rows, columns=list(units)),
        sum(0 < row < len(rows) for row in breaks),
    )
    about: dict[str, Any] = {
        "row_word": "line",
        "decimal": request.spelling.decimal or ".",
        "breaks": breaks,
    }
    about["remarks"] = (f"{skipped} line(s) without data skipped",) if skipped else ()
    return [channel(name, frame[name], rows=numbers, unit=units[name], **about) for name in units]
