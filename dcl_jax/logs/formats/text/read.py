"""The reader of delimited text. It finds the header and the rows, and then lets pandas parse.

It gives a pandas series for each column, which is called a channel. The readers of spreadsheets and
LabVIEW files use it too, through `text_channels`.

A `Request` holds the columns that the user asked for. Its `wanted` ones must be present, and if
there are none, all columns are read. Its `text_columns` ones name runs or groups, and are called
labels here. Its `names_only` says that only the columns' names are needed. A `Layout` says where
the table lies and what its header holds. `stamps` are the times at which a serial monitor received
each line.
"""

import io
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from dcl_jax.logs import layouts, long_tables
from dcl_jax.logs.cells import HEAD_ROWS, decimal_marks
from dcl_jax.logs.formats.text import serial
from dcl_jax.logs.formats.text.decoding import LONGEST_LINE, load
from dcl_jax.logs.formats.text.layout import SEPARATORS, Layout, by_names, filled_lines, split
from dcl_jax.logs.formats.text.rows import Body, HeaderTooWide, Source, find_body, too_wide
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
_HEAD_LINES = 2000
_USUAL_HEAD_BYTES = 2**18
# The decimal mark is inferred from this many rows, and this many of the columns that are parsed.
_MARKED_ROWS = 400
_MARKED_COLUMNS = 20
# pandas reads these as missing values, and quickly. Other spellings are read later, cell by cell.
_BLANKS = ["", "nan", "NaN", "-nan", "-NaN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]
# With no header and more columns than this, each line may be a whole recording.
_MANY_COLUMNS = 32

# From 3.1 on, pandas reads every digit without being asked, and objects to being asked.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def read(path: Path, request: Request) -> list[pd.Series]:
    return text_channels(Source(str(path)), load(path, request), request)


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
    """Return the table's layout, or None if the lines hold no table, or hold pairs such as `x:2.5`.

    The header is first sought by where the numbers lie, which gives `shaped`. Only if that header
    lacks a wanted name is it also sought by those names, which gives `named`.
    """
    names = _named(request)
    is_labelled = serial.is_labelled(lines)
    shaped = None if is_labelled else by_shape(lines, separators)
    shaped_count = 0
    if shaped:
        header = [*shaped.full_names, *(["time"] if shaped.clock else []), serial.RECEIVED]
        shaped_count = sum(map(bool, find_columns(header, names, shaped.short_names).values()))
    if shaped_count == len(names):
        return shaped
    count, named = by_names(lines, names, separators, request.text_columns)
    if not shaped:  # A line of prose or of pairs is no header for having only some of the names.
        return None if count < len(names) and (is_labelled or request.names_only) else named
    if not named:
        return shaped
    if count < len(names):  # Nor is a row of data, which may list settings at its side.
        return named if count > shaped_count and (named.line or 0) < shaped.first else shaped
    if named.separator != shaped.separator and len(names) < len(request.wanted):
        raise ValueError(
            f"{source}: the names fit another separator than the rows show, so positions are in "
            "doubt. Give every column by its name, or every one by its position."
        )
    return named


def text_channels(
    source: Source, raw: bytes, request: Request, separators: str = SEPARATORS
) -> list[pd.Series]:
    """Return the channels of a text in UTF-8, whose cells one of the `separators` divides."""
    cure = "It needs a header row, and data below it."
    if not raw[:LONGEST_LINE].strip():
        raise NoTable(f"{source.name} is empty. {cure}")
    text, stamps = serial.without_stamps(raw)
    lines = _head(text)
    layout = _find_layout(source.name, lines, request, separators)
    if layout is None:
        if serial.is_labelled(lines):
            return serial.labelled_channels(text, stamps, request)
        searched = f"its first {_HEAD_LINES:,} {source.row_word}s"
        raise NoTable(f"{source.name} holds no table of numbers in {searched}. {cure}")
    if len(layout.names) > MOST_COLUMNS:
        line = layout.first if layout.line is None else layout.line
        raise source.error(line + 1, too_wide(len(layout.names)))
    below = filled_lines(lines[layout.first :], layout.separator)
    first_rows = [split(line, layout.separator) for line in below[:HEAD_ROWS]]
    if layout.line is None:
        layout = _without_header(source, layout, first_rows, len(below), request)
    try:
        return _channels(source, text, stamps, layout, first_rows, request)
    except HeaderTooWide as error:
        if _named(request):
            raise
        # The header does not fit the rows, but no name is wanted. So the columns keep only their
        # positions.
        remark = "" if request.wanted else str(error).removeprefix(f"{source.name}, ")
        bare = Layout(layout.separator, None, [""] * error.width, {}, {}, layout.first)
        return _channels(source, text, stamps, bare._replace(remark=remark), first_rows, request)


def _without_header(
    source: Source, layout: Layout, first_rows: list[list[str]], height: int, request: Request
) -> Layout:
    """Check a table of `height` rows that has no header. Return its layout, perhaps with a remark.

    If the values of a wide table change less than half as much along a line as down a column, each
    line seems to be a whole recording. That is an error if there are more columns than lines, and
    otherwise a remark. It is also an error to ask for a column by name.
    """
    name, word = source
    width = len(layout.names)
    if width > _MANY_COLUMNS and height > 2:
        values = pd.DataFrame(first_rows).iloc[:, :HEAD_ROWS].apply(pd.to_numeric, errors="coerce")
        down, along = (values.diff(axis=axis).abs().stack().median() for axis in (0, 1))
        if 2 * along < down:
            doubt = f"each {word} seems to be a whole recording, as in archives of time series"
            if width > height:
                raise ValueError(
                    f"{name}: {doubt}: it has no header, {width} columns and {height} {word}s. "
                    f"Give each sample a {word}, or load the rows as Trajectory objects."
                )
            layout = layout._replace(remark=doubt)
    if set(_named(request)) - {serial.RECEIVED}:
        raise NoSuchColumn(
            f"{name} has no header row: its data begins on {word} {layout.first + 1}, in "
            f"{width} column(s). Add one, or pick the columns {BY_POSITION}."
        )
    return layout


def _needed(layout: Layout, rows: list[list[str]], request: Request) -> tuple[list[int], list[int]]:
    """Return the positions of the columns to parse, and of the labels, which are parsed as text.

    A column is parsed if a requested name may mean it, or if it may be a signal's own time column.
    Parsing takes most of the time, so the others are skipped. `rows` are the first rows of data.
    """
    if request.names_only:
        return [], []

    def head(column: int) -> list[str]:
        return [row[column].strip() for row in rows if column < len(row)]

    header = layout.full_names
    # Signals may have their own times, as in `Time, A, Time, B`, and runs may lie side by side, as
    # in `x Run 1, x Run 2`. The name `x` then finds both columns.
    clocks = layouts.own_clocks(header, head, ())
    runs = layouts.runs_side_by_side(header, clocks)
    aliases = layout.short_names | {column: name for column, (_, name) in runs.items()}
    matches = find_columns(header, request.names, aliases)
    labels = [column for name in request.text_columns for column in matches[name]]
    # A long table has a row for each reading, and is parsed whole. Its `key` column names channels.
    if roles := long_tables.roles_of(layout.names, head):
        return list(range(len(header))), [roles.key, *labels]
    asked = {column for columns in matches.values() for column in columns}
    if request.time:
        other_clocks = [layouts.other_clock(header, min(asked), column) for column in asked]
        asked.update(filter(None, other_clocks))
    used = sorted({*asked, *clocks.values()})
    return used if request.wanted else list(range(len(header))), labels


def _decimal_mark(body: Body, separator: str, used: list[int]) -> str | None:
    """Return the decimal mark that the first rows prove, or None if they prove neither or both."""
    lines = body.text[:_USUAL_HEAD_BYTES].decode(errors="ignore").split("\n")[:-1]
    rows = [split(line, separator) for line in lines[:_MARKED_ROWS]]
    columns = used[:_MARKED_COLUMNS]
    marks = decimal_marks(row[column] for row in rows for column in columns if column < len(row))
    # Where the parsed columns leave the mark open, the others may show it.
    marks = marks or decimal_marks(cell for row in rows for cell in row[:_MARKED_COLUMNS])
    return marks.pop() if len(marks) == 1 else None


def _channels(
    source: Source,
    text: bytes,
    stamps: list[str] | None,
    layout: Layout,
    first_rows: list[list[str]],
    request: Request,
) -> list[pd.Series]:
    """Parse the table, and return a channel for each column. Those that are not needed are empty.

    A clock that the header gives, and a serial monitor's `stamps`, follow as further channels.
    """
    used, labels = _needed(layout, first_rows, request)
    body = Body(b"", np.zeros(0, int), [], ())
    if used or (stamps and not request.names_only):
        body = find_body(source, text, layout, _named(request))
    decimal = request.spelling.decimal or _decimal_mark(body, layout.separator, used)
    columns = _parse(source, body, layout, used, labels, decimal) if used else {}
    doubts = (layout.remark,) if layout.remark and not _named(request) else ()
    make = partial(
        channel,
        rows=pd.Index(body.lines),
        row_word=source.row_word,
        decimal=decimal,
        breaks=body.breaks,
        remarks=doubts + body.remarks,
    )
    aliases = layout.short_names
    channels = [
        make(name, columns[index], unit=layout.units.get(index, ""), alias=aliases.get(index, name))
        if index in columns
        else channel(name, [], alias=aliases.get(index, name))
        for index, name in enumerate(layout.full_names)
    ]
    if layout.clock:
        start, step = layout.clock
        channels.append(make("time", start + step * (body.lines - body.lines[:1]), unit="s"))
    if stamps:
        channels.append(make(serial.RECEIVED, np.array(stamps, object)[body.lines - 1]))
    return channels


def _parse(
    source: Source, body: Body, layout: Layout, used: list[int], labels: list[int], mark: str | None
) -> dict[int, pd.Series]:
    """Parse the `used` columns with pandas, by the decimal `mark`, and return them by position.

    A column stays text if it is among the `labels`, or if pandas cannot read all of it as numbers.
    """
    separator = layout.separator
    top = separator.join(map(str, range(len(layout.names)))).encode() + b"\n"
    try:
        frame = pd.read_csv(
            io.BytesIO(top + body.text),
            sep=r"\s+" if separator == " " else separator,
            index_col=False,
            usecols=used,
            dtype=dict.fromkeys(map(str, labels), str),
            keep_default_na=False,
            na_values={str(column): [""] if column in labels else _BLANKS for column in used},
            decimal="," if mark == "," and separator != "," else ".",
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **_EXACT_FLOATS,
        )
    except pd.errors.ParserError as error:
        if "memory" in str(error):
            raise MemoryError from None
        if mention := re.search(r"row (\d+)", str(error)):
            line = body.lines[min(int(mention[1]), len(body.lines)) - 1]
            raise source.error(line, "a quote is left open. Close it.") from None
        frame = None
    if frame is None or len(frame) != len(body.lines):
        raise ValueError(f"{source.name}: a quote is left open, so lines run together. Close it.")
    return {int(name): frame[name] for name in frame}
