"""Delimited text: find the encoding, the header and the rows, then let pandas parse."""

import dataclasses
import io
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from dcl_jax.io import footers
from dcl_jax.io.cells import UNDECODED_PATTERN, decimal_marks
from dcl_jax.io.formats.text import serial
from dcl_jax.io.formats.text.decoding import LONGEST_LINE, as_utf8, encodings, load, require_content
from dcl_jax.io.formats.text.layout import SEPARATORS, Layout, by_names, filled_lines, split
from dcl_jax.io.formats.text.rows import Body, HeaderTooWide, find_body, too_wide
from dcl_jax.io.formats.text.shape import by_shape
from dcl_jax.io.grids import table_of
from dcl_jax.io.limits import MOST_COLUMNS
from dcl_jax.io.table import (
    BY_POSITION,
    HEAD_ROWS,
    Grid,
    NoSuchColumn,
    NoTable,
    Request,
    Table,
    find_columns,
    position_of,
)

# The header is sought in these lines, which these bytes usually hold.
_HEAD_LINES, _USUAL_HEAD_BYTES = 2000, 2**18
# The decimal mark is inferred from this corner of the table.
_MARKED_ROWS, _MARKED_COLUMNS = 400, 20
# pandas is quick on these. Other spellings of a missing value are read cell by cell.
_BLANKS = ["", "nan", "NaN", "-nan", "-NaN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]
# With no header and more columns than this, each line may be a whole recording.
_MANY_COLUMNS = 32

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


def _named(request: Request) -> list[str]:
    return [name for name in request.wanted if position_of(name) is None]


def _count_found(layout: Layout | None, names: list[str]) -> int:
    if layout is None:
        return 0
    header = [*layout.names, *["time"] * bool(layout.clock), serial.RECEIVED]
    return sum(map(bool, find_columns(header, names, layout.aliases).values()))


def _find_layout(
    source: str, raw: bytes, request: Request, separators: str
) -> tuple[str, Layout | None]:
    """The encoding, and the layout. None stands for labelled lines, or for no table at all.

    The shape of the text decides. Names help only where it shows no header that has them.
    """
    names = _named(request)
    best: tuple[int, str, Layout | None, Layout | None] = -1, "utf-8", None, None
    for encoding in encodings(raw):
        lines = _head(raw, encoding)
        is_labelled = serial.is_labelled(lines)
        layout = shaped = None if is_labelled else by_shape(lines, separators)
        if (matches := _count_found(shaped, names)) < len(names):
            count, named = by_names(lines, names, separators, request.optional)
            # Names among the data, as in a side panel, make no header. Nor does prose.
            is_above = named and (
                (named.line or 0) < shaped.first if shaped else not (is_labelled or request.glance)
            )
            if count == len(names) or (is_above and (count > matches or not shaped)):
                matches, layout = count, named
        is_legible = not any(re.search(UNDECODED_PATTERN, line) for line in lines[:_MARKED_ROWS])
        if matches > best[0] or (is_legible and not names):
            best = matches, encoding, layout, shaped
        if is_legible if not names else matches == len(names) or all(map(str.isascii, names)):
            break
    matches, encoding, layout, shaped = best
    is_other = layout and shaped and layout.separator != shaped.separator
    if is_other and matches == len(names) < len(request.wanted):
        raise ValueError(
            f"{source}: the names fit another separator than the rows show, so positions are in "
            "doubt. Give every column by its name, or every one by its position."
        )
    return encoding, layout


def from_text(
    source: str, raw: bytes, request: Request, separators: str = SEPARATORS, word: str = "line"
) -> Table:
    """`word` is what the user's editor calls a line."""
    grid = text_grid(source, raw, request, separators, word)
    return footers.without_unlabelled(table_of(grid, request), request)


def text_grid(
    source: str, raw: bytes, request: Request, separators: str, word: str = "line"
) -> Grid:
    require_content(source, raw)
    encoding, layout = _find_layout(source, raw, request, separators)
    text, stamps = serial.without_stamps(as_utf8(raw, encoding))
    lines = _head(raw, encoding)
    if layout is None:
        if serial.is_labelled(lines):
            return serial.labelled_grid(source, text, stamps, request.decimal)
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
    return _grid(source, word, text, stamps, layout, below, request)


def _without_header(
    source: str, word: str, layout: Layout, lines: list[str], request: Request
) -> Layout:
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


def _grid(
    source: str,
    word: str,
    text: bytes,
    stamps: list[str] | None,
    layout: Layout,
    below: list[str],
    request: Request,
) -> Grid:
    """`below` are the first lines of data."""
    body = cache(lambda: _body(source, word, text, layout, request))
    if not (_named(request) or request.glance):
        try:
            body()
        except HeaderTooWide as error:  # Then the columns have only their positions.
            remark = "" if request.wanted else str(error).removeprefix(f"{source}, ")
            bare = Layout(layout.separator, None, [""] * error.width, {}, {}, layout.first)
            return _grid(source, word, text, stamps, bare._replace(remark=remark), below, request)
    width = len(layout.names)
    header = [*layout.names, *["time"] * bool(layout.clock), *[serial.RECEIVED] * bool(stamps)]
    first_rows = cache(lambda: [split(line, layout.separator) for line in below[:_MARKED_ROWS]])

    def head(at: int) -> list[str]:
        return [row[at].strip() for row in first_rows()[:HEAD_ROWS] if at < len(row)]

    def take(used: list[int], labels: list[int]) -> Table:
        own, lines = [at for at in used if at < width], body().lines
        rows = body().text[:_USUAL_HEAD_BYTES].decode(errors="ignore").split("\n")[:-1]
        cells = [split(row, layout.separator) for row in rows[:_MARKED_ROWS]]
        marks = decimal_marks(
            row[at] for row in cells for at in own[:_MARKED_COLUMNS] if at < len(row)
        )
        decimal = request.decimal or (marks.pop() if len(marks) == 1 else None)
        columns = _parse(source, word, body(), layout, own, labels, decimal)
        units = {at: unit for at, unit in layout.units.items() if at < width}
        if layout.clock:
            start, step = layout.clock
            columns[width], units[width] = pd.Series(start + step * (lines - lines[:1])), "s"
        if stamps:
            columns[len(header) - 1] = pd.Series(np.array(stamps, object)[lines - 1])
        table = Table(source, header, {}, columns, lines, units, word, decimal, body().breaks)
        doubts = [layout.remark] if layout.remark and not _named(request) else []
        return dataclasses.replace(table, remarks=(*doubts, *body().remarks))

    return Grid(source, header, layout.aliases, head, take)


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
        frame = pd.read_csv(
            io.BytesIO(top + body.text),
            sep=r"\s+" if separator == " " else separator,
            index_col=False,
            usecols=used or [0],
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
        found = re.search(r"row (\d+)", str(error))
        row = min(int(found[1]) - 1, len(body.lines) - 1) if found else None
        where = "" if row is None else f", {word} {body.lines[row]}"
        raise ValueError(f"{source}{where}: a quote is left open. Close it.") from None
    if len(frame) != len(body.lines):
        raise ValueError(f"{source}: a quote is left open, so lines run together. Close it.")
    return {int(name): frame[name] for name in frame}
