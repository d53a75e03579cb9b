"""Delimited text: find the encoding, the header and the rows, then let pandas parse."""

import io
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from dcl_jax.io.cells import UNDECODED_PATTERN, decimal_marks
from dcl_jax.io.formats.text import serial
from dcl_jax.io.formats.text.decoding import LONGEST_LINE, as_utf8, encodings, load, require_content
from dcl_jax.io.formats.text.layout import (
    MOST_COLUMNS,
    SEPARATORS,
    Layout,
    by_names,
    by_shape,
    split,
)
from dcl_jax.io.formats.text.rows import Body, find_body, too_wide
from dcl_jax.io.table import BY_POSITION, NoSuchColumn, NoTable, Request, Table, locate, position_of

# The header is sought in these lines, which these bytes usually hold.
_HEAD_LINES, _USUAL_HEAD_BYTES = 2000, 2**18
# The decimal mark is inferred from this corner of the table.
_MARKED_ROWS, _MARKED_COLUMNS = 400, 20

# From 3.1 on, pandas reads every digit without being asked, and objects to being asked.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def read(path: Path, request: Request) -> list[Table]:
    return [from_text(str(path), load(path, request.glance), request)]


def _head(raw: bytes, encoding: str) -> list[str]:
    """The first lines. Where they are very long, more bytes are needed to see a few."""
    is_wide = max(raw.count(end, 0, _USUAL_HEAD_BYTES) for end in b"\n\r") < _MARKED_ROWS
    size = 2 * LONGEST_LINE if is_wide else _USUAL_HEAD_BYTES
    text, _ = serial.without_stamps(as_utf8(raw[:size], encoding))
    lines = text.decode().split("\n", _HEAD_LINES)
    return lines[:-1] if len(lines) > _HEAD_LINES or len(raw) > size else lines


def _find_layout(raw: bytes, request: Request, separators: str) -> tuple[str, Layout | None]:
    """The encoding, and the layout. None stands for labelled lines, or for no table at all."""
    names = [name for name in request.wanted if position_of(name) is None]
    best: tuple[int, str, Layout | None] = -1, "utf-8", None
    for encoding in encodings(raw):
        lines = _head(raw, encoding)
        matches, layout = by_names(lines, names, separators, request.optional)
        is_legible = not any(re.search(UNDECODED_PATTERN, line) for line in lines[:_MARKED_ROWS])
        if matches > best[0] or (is_legible and not names):
            best = matches, encoding, layout
        if is_legible if not names else matches == len(names) or all(map(str.isascii, names)):
            break
    matches, encoding, layout = best
    if names and matches == len(names):
        return encoding, layout
    lines = _head(raw, encoding)
    if serial.is_labelled(lines):
        return encoding, None
    shaped = by_shape(lines, separators)
    if request.glance and not shaped:  # Prose may mention the names.
        return encoding, None
    # A name that stands among the data, as in a side panel, makes no header.
    is_above = layout and (not shaped or (layout.line or 0) < shaped.first)
    return encoding, layout if is_above and (matches or not shaped) else shaped


def from_text(
    source: str, raw: bytes, request: Request, separators: str = SEPARATORS, word: str = "line"
) -> Table:
    """`word` is what the user's editor calls a line."""
    require_content(source, raw)
    encoding, layout = _find_layout(raw, request, separators)
    text, stamps = serial.without_stamps(as_utf8(raw, encoding))
    if layout is None:
        if serial.is_labelled(_head(raw, encoding)):
            return serial.from_labelled(source, text, stamps, request)
        raise NoTable(
            f"{source} holds no table of numbers in its first {_HEAD_LINES:,} {word}s. It needs a "
            "header row, and data below it."
        )
    header = [*layout.names, *[serial.RECEIVED] * bool(stamps)]
    positions = _locate(source, word, header, layout, request)
    if request.glance:
        return Table(source, header, positions, {}, np.zeros(0, int))
    if (at := text.find(0)) >= 0:  # pandas would end the cell there, and keep its first digits.
        line = text.count(b"\n", 0, at) + 1
        if line > layout.first:
            raise ValueError(
                f"{source}, {word} {line}: the file holds a zero byte, so it is damaged. Delete "
                "that line."
            )
    if b"#" in text:
        text = re.sub(rb"(?m)^# .*", b"", text)
    body = find_body(source, word, text, layout, list(request.wanted))
    del text

    used = [index for index in positions.values() if index < len(layout.names)]
    rows = body.text[:_USUAL_HEAD_BYTES].decode(errors="ignore").split("\n")[:-1][:_MARKED_ROWS]
    cells = [split(row, layout.separator) for row in rows]
    marks = decimal_marks(
        row[at] for row in cells for at in used[:_MARKED_COLUMNS] if at < len(row)
    )
    decimal = request.decimal or (marks.pop() if len(marks) == 1 else None)
    labels = [positions[name] for name in request.optional if name in positions]
    columns = _parse(source, word, body, layout, used, labels, decimal)
    if stamps:
        columns[len(layout.names)] = pd.Series(np.array(stamps, object)[body.lines - 1])
    details = layout.units, word, decimal, body.breaks, body.remarks
    return Table(source, header, positions, columns, body.lines, *details)


def _locate(
    source: str, word: str, header: list[str], layout: Layout, request: Request
) -> dict[str, int]:
    if len(layout.names) > MOST_COLUMNS:
        line = 1 + (layout.first if layout.line is None else layout.line)
        raise ValueError(f"{source}, {word} {line}: {too_wide(len(layout.names))}")
    try:
        return locate(source, header, request, layout.aliases)
    except NoSuchColumn:
        if layout.line is not None or all(position_of(n) is not None for n in request.wanted):
            raise
        raise NoSuchColumn(
            f"{source} has no header row: its data begins on {word} {layout.first + 1}, in "
            f"{len(layout.names)} column(s). Add one, or pick the columns {BY_POSITION}."
        ) from None


def _parse(
    source: str,
    word: str,
    body: Body,
    layout: Layout,
    used: list[int],
    as_text: list[int],
    decimal: str | None,
) -> dict[int, pd.Series]:
    separator, width = layout.separator, len(layout.names)
    top = separator.join(map(str, range(width))).encode() + b"\n"
    try:
        with warnings.catch_warnings(action="ignore"):  # On mixed types, and on trailing blanks.
            frame = pd.read_csv(
                io.BytesIO(top + body.text),
                sep=r"\s+" if separator == " " else separator,
                index_col=False,
                usecols=used,
                dtype=dict.fromkeys(map(str, as_text), str),
                decimal="," if decimal == "," and separator != "," else ".",
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                **_EXACT_FLOATS,
            )
    except pd.errors.ParserError as error:
        if "memory" in str(error):
            raise MemoryError from None
        found = re.search(r"row (\d+)", str(error))
        row = min(int(found[1]) - 1, len(body.lines) - 1) if found else None
        where = "" if row is None else f", {word} {body.lines[row]}"
        raise ValueError(f"{source}{where}: a quote is left open. Close it.") from None
    if len(frame) != len(body.lines):
        raise ValueError(f"{source}: a quote is left open, so lines run together. Close it.")
    return {int(name): frame[name] for name in frame}
