"""The reader of delimited text. It finds the header and the rows, and then lets pandas parse."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcl_jax.logs import layouts, long_tables
from dcl_jax.logs.cells import HEAD_ROWS, decimal_marks
from dcl_jax.logs.formats.text import serial
from dcl_jax.logs.formats.text.decoding import LONGEST_LINE, load
from dcl_jax.logs.formats.text.layout import SEPARATORS, Layout, by_names, filled_lines, split
from dcl_jax.logs.formats.text.rows import Body, HeaderTooWide, find_body, too_wide
from dcl_jax.logs.formats.text.shape import by_shape
from dcl_jax.logs.limits import MOST_COLUMNS
from dcl_jax.logs.names import (
    BY_POSITION,
    NoSuchColumn,
    NoTable,
    Request,
    find_columns,
    position_of,
)
from dcl_jax.logs.series import channel

# The header is sought in the first `_HEAD_LINES` lines, which usually fit in `_USUAL_HEAD_BYTES`.
_HEAD_LINES, _USUAL_HEAD_BYTES = 2000, 2**18
# The decimal mark is inferred from this many rows, and this many of the columns that are parsed.
_MARKED_ROWS, _MARKED_COLUMNS = 400, 20
# pandas reads these as missing values, and quickly. Other spellings are read later, cell by cell.
_BLANKS = ["", "nan", "NaN", "-nan", "-NaN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]
# With no header and more columns than this, each line may be a whole recording.
_MANY_COLUMNS = 32

# From 3.1 on, pandas reads every digit without being asked, and objects to being asked.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def read(path: Path, request: Request) -> list[pd.Series]:
    return text_channels(str(path), load(path, request), request)


def _head(text: bytes) -> list[str]:
    """Return the first lines. Where they are very long, more bytes are decoded to see a few."""
    is_wide = text.count(b"\n", 0, _USUAL_HEAD_BYTES) < _MARKED_ROWS
    size = 2 * LONGEST_LINE if is_wide else _USUAL_HEAD_BYTES
    lines = text[:size].decode(errors="ignore").split("\n", _HEAD_LINES)
    return lines[:-1] if len(lines) > _HEAD_LINES or len(text) > size else lines


def _named(request: Request) -> list[str]:
    """Return the wanted columns that are given by name, and not by position."""
    return [name for name in request.wanted if position_of(name) is None]


def _find_layout(source: str, lines: list[str], request: Request, separators: str) -> Layout | None:
    """Return the table's layout, or None if the lines are labelled, as in `x:2.5`, or hold no
    table.

    The shape of the text decides. The wanted names help only where the shape shows no header that
    has them all.
    """
    names, is_labelled, matches = _named(request), serial.is_labelled(lines), 0
    if shaped := None if is_labelled else by_shape(lines, separators):
        header = [*shaped.full_names, *["time"] * bool(shaped.clock), serial.RECEIVED]
        matches = sum(map(bool, find_columns(header, names, shaped.short_names).values()))
    if matches == len(names):
        return shaped
    count, named = by_names(lines, names, separators, request.optional)
    # Names among the data, as in a side panel, make no header. Nor do names in prose.
    is_above = named and (
        (named.line or 0) < shaped.first if shaped else not (is_labelled or request.glance)
    )
    if not (count == len(names) or (is_above and (count > matches or not shaped))):
        return shaped
    if (
        named
        and shaped
        and named.separator != shaped.separator
        and count == len(names) < len(request.wanted)
    ):
        raise ValueError(
            f"{source}: the names fit another separator than the rows show, so positions are in "
            "doubt. Give every column by its name, or every one by its position."
        )
    return named


def text_channels(
    source: str, raw: bytes, request: Request, separators: str = SEPARATORS, word: str = "line"
) -> list[pd.Series]:
    """Return the channels of a text in UTF-8.

    `source` is what messages call the text, and `word` is what the user's editor calls a line.
    """
    if not raw[:LONGEST_LINE].strip():
        raise NoTable(f"{source} is empty. It needs a header row, and data below it.")
    text, stamps = serial.without_stamps(raw)
    layout = _find_layout(source, lines := _head(text), request, separators)
    if layout is None:
        if serial.is_labelled(lines):
            return serial.labelled_channels(text, stamps, request)
        raise NoTable(
            f"{source} holds no table of numbers in its first {_HEAD_LINES:,} {word}s. It needs a "
            "header row, and data below it."
        )
    below = filled_lines(lines[layout.first :], layout.separator)
    if len(layout.names) > MOST_COLUMNS:
        line = 1 + (layout.first if layout.line is None else layout.line)
        raise ValueError(f"{source}, {word} {line}: {too_wide(len(layout.names))}")
    if layout.line is None:
        layout = _without_header(source, word, layout, below, request)
    try:
        return _channels(source, word, text, stamps, layout, below, request)
    except HeaderTooWide as error:
        if _named(request):
            raise
        # The header does not fit the rows, but no name is wanted. So the columns keep only their
        # positions.
        remark = "" if request.wanted else str(error).removeprefix(f"{source}, ")
        bare = Layout(
            layout.separator, None, [""] * error.width, {}, {}, layout.first, remark=remark
        )
        return _channels(source, word, text, stamps, bare, below, request)


def _without_header(
    source: str, word: str, layout: Layout, lines: list[str], request: Request
) -> Layout:
    """Check a table that has no header, and return its layout, perhaps with a remark.

    If the values of a wide table change less than half as much along a line as down a column, each
    line seems to be a whole recording. That is an error if there are more columns than lines, and
    otherwise a remark. It is also an error to ask for a column by name.
    """
    width = len(layout.names)
    if width > _MANY_COLUMNS and len(lines) > 2:
        cells = pd.DataFrame([split(line, layout.separator) for line in lines[:HEAD_ROWS]])
        values = cells.iloc[:, :HEAD_ROWS].apply(pd.to_numeric, errors="coerce")
        down, along = (values.diff(axis=axis).abs().stack().median() for axis in (0, 1))
        if 2 * along < down:
            doubt = f"each {word} seems to be a whole recording, as in archives of time series"
            if width > len(lines):
                raise ValueError(
                    f"{source}: {doubt}: it has no header, {width} columns and {len(lines)} "
                    f"{word}s. Give each sample a {word}, or load the rows as Trajectory objects."
                )
            layout = layout._replace(remark=doubt)
    if set(_named(request)) - {serial.RECEIVED}:
        raise NoSuchColumn(
            f"{source} has no header row: its data begins on {word} {layout.first + 1}, in "
            f"{width} column(s). Add one, or pick the columns {BY_POSITION}."
        )
    return layout


def _body(source: str, word: str, text: bytes, layout: Layout, request: Request) -> Body:
    """Return the rows of data, without `# ` comments. A zero byte among them is an error."""
    if (at := text.find(0)) >= 0:  # pandas would end the cell there, and keep its first digits.
        line = text.count(b"\n", 0, at) + 1
        if line > layout.first:
            raise ValueError(
                f"{source}, {word} {line}: the file holds a zero byte, so it is damaged. Delete "
                "that line."
            )
    if b"#" in text:
        text = re.sub(rb"(?m)^# .*", b"", text)
    return find_body(source, word, text, layout, list(request.wanted))


def _needed(
    layout: Layout, head: Callable[[int], list[str]], request: Request
) -> tuple[list[int], list[int]]:
    """Return the positions of the columns to parse, and of the labels, which are parsed as text.

    A column is parsed if it may be asked for, or if it shows how those are laid out, as a clock
    does. Parsing takes most of the time, so the others are skipped. `head` gives a column's first
    cells.
    """
    header, aliases = layout.full_names, layout.short_names
    clocks = layouts.own_clocks(header, head, ())
    aliases |= {at: name for at, (_, name) in layouts.runs_side_by_side(header, clocks).items()}
    matches = find_columns(header, request.names, aliases)
    labels = [at for name in request.optional for at in matches[name]]
    if request.glance:
        return [], []
    if roles := long_tables.roles_of(layout.names, head):
        return list(range(len(header))), [roles.key, *labels]
    asked = {at for positions in matches.values() for at in positions}
    other_clocks = (layouts.other_clock(header, min(asked), at) for at in asked if request.time)
    asked |= {*filter(None, other_clocks), *clocks.values()}
    return sorted(asked) if request.wanted else list(range(len(header))), labels


def _channels(
    source: str,
    word: str,
    text: bytes,
    stamps: list[str] | None,
    layout: Layout,
    below: list[str],
    request: Request,
) -> list[pd.Series]:
    """Parse the table, and return a channel for each column. Those that are not needed are empty.

    `below` holds the first lines of data. A clock that the header gives, and a serial monitor's
    `stamps`, follow as further channels.
    """
    first_rows = [split(line, layout.separator) for line in below[:HEAD_ROWS]]
    used, labels = _needed(
        layout, lambda at: [row[at].strip() for row in first_rows if at < len(row)], request
    )
    is_read = bool(used or (stamps and not request.glance))
    body = (
        _body(source, word, text, layout, request)
        if is_read
        else Body(b"", np.zeros(0, int), [], ())
    )
    rows = body.text[:_USUAL_HEAD_BYTES].decode(errors="ignore").split("\n")[:-1]
    cells = [split(row, layout.separator) for row in rows[:_MARKED_ROWS]]
    marks = decimal_marks(
        row[at] for row in cells for at in used[:_MARKED_COLUMNS] if at < len(row)
    )
    # Where the parsed columns leave the mark open, the others may show it.
    marks = marks or decimal_marks(cell for row in cells for cell in row[:_MARKED_COLUMNS])
    decimal = request.spelling.decimal or (marks.pop() if len(marks) == 1 else None)
    columns = _parse(source, word, body, layout, used, labels, decimal) if used else {}
    doubts = [layout.remark] if layout.remark and not _named(request) else []
    about: dict[str, Any] = {
        "row_word": word,
        "decimal": decimal,
        "breaks": body.breaks,
        "remarks": (*doubts, *body.remarks),
    }
    lines, aliases = pd.Index(body.lines), layout.short_names
    channels = [
        channel(
            name,
            columns[at],
            rows=lines,
            unit=layout.units.get(at, ""),
            alias=aliases.get(at, name),
            **about,
        )
        if at in columns
        else channel(name, [], alias=aliases.get(at, name))
        for at, name in enumerate(layout.full_names)
    ]
    if layout.clock:
        start, step = layout.clock
        channels.append(
            channel(
                "time", start + step * (body.lines - body.lines[:1]), rows=lines, unit="s", **about
            )
        )
    if stamps:
        channels.append(
            channel(serial.RECEIVED, np.array(stamps, object)[body.lines - 1], rows=lines, **about)
        )
    return channels


def _parse(
    source: str,
    word: str,
    body: Body,
    layout: Layout,
    used: list[int],
    as_text: list[int],
    decimal: str | None,
) -> dict[int, pd.Series]:
    """Parse the `used` columns with pandas, and return them by position.

    A column stays text if it is in `as_text`, or if pandas cannot read all of it as numbers.
    """
    separator, width = layout.separator, len(layout.names)
    top = separator.join(map(str, range(width))).encode() + b"\n"
    try:
        frame = pd.read_csv(
            io.BytesIO(top + body.text),
            sep=r"\s+" if separator == " " else separator,
            index_col=False,
            usecols=used,
            dtype=dict.fromkeys(map(str, as_text), str),
            keep_default_na=False,
            na_values={str(at): [""] if at in as_text else _BLANKS for at in used},
            decimal="," if decimal == "," and separator != "," else ".",
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **_EXACT_FLOATS,
        )
    except pd.errors.ParserError as error:
        if "memory" in str(error):
            raise MemoryError from None
        mention = re.search(r"row (\d+)", str(error))
        row = min(int(mention[1]) - 1, len(body.lines) - 1) if mention else None
        where = "" if row is None else f", {word} {body.lines[row]}"
        raise ValueError(f"{source}{where}: a quote is left open. Close it.") from None
    if len(frame) != len(body.lines):
        raise ValueError(f"{source}: a quote is left open, so lines run together. Close it.")
    return {int(name): frame[name] for name in frame}
