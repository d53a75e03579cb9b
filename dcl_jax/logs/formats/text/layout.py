"""The header of a text table: its names, the units below it, and the search for it by name.

`shape` finds the header from where the values lie. `by_names` is the fallback, which looks for the
names that the user asked for. Once either has chosen the header's line, `laid_out` reads the lines
around it.

A value is a cell with a number, a time or a switch's position, such as "on". A word is any other
cell that is neither empty nor a mark for a missing value. A stacked header has several rows of
names, as when `Motor` stands above `speed`, and that column's full name is then `Motor speed`.
"""

import csv
import re
from collections.abc import Sequence
from itertools import accumulate
from statistics import mode
from typing import NamedTuple

from dcl_jax.data.time_units import is_time_name, seconds_in, unit_in_name, unit_in_title
from dcl_jax.logs.cells import is_number, is_value, is_word
from dcl_jax.logs.limits import MOST_COLUMNS
from dcl_jax.logs.names import find_columns, tidy

# These characters may separate cells. The space stands for any run of blanks.
SEPARATORS = ",;\t| "
# This many rows of words may lie between the names and the data. Loggers put units there, and
# perhaps a kind and a channel.
MOST_UNIT_ROWS = 3
# The table's shape is inferred from this many lines, and this many cells of each.
SAMPLED_LINES = 20
SAMPLED_CELLS = 50
# A header may be written as a comment, and this matches the mark before it.
_COMMENT_MARK = re.compile(r"^[#%]\s+|^#(?=[^\W\d])")
# The sampled lines are sought among this many lines below the header, since blank lines and
# comments may lie between them.
_SEARCHED_LINES = 100
# A stacked header may have this many rows of names above its lowest.
_MOST_STACKED = 6


class Layout(NamedTuple):
    """Where a table lies in a text, and what its header says. Lines count from 0.

    Attributes:
        line: the header's line. It is None if there is no header, and the names are then blank.
        aliases: shorter names that also find the columns, by position.
        units: the columns' units, by position.
        first: the first line of data.
        clock: the first time and the step, where the header gives them and no column does.
        remark: a doubt about how the table was read, for the user.
        stacked: each column's name together with those in the header's other rows, if it has any.
    """

    separator: str
    line: int | None
    names: list[str]
    aliases: dict[int, str]
    units: dict[int, str]
    first: int
    clock: tuple[float, float] | None = None
    remark: str = ""
    stacked: Sequence[str] = ()

    @property
    def full_names(self) -> list[str]:
        """The columns' names, which include the other rows of a stacked header."""
        return list(self.stacked[: len(self.names)] or self.names)

    @property
    def short_names(self) -> dict[int, str]:
        """The other names that find a column, by position: its alias, or its name unstacked."""
        return (dict(enumerate(self.names)) if self.stacked else {}) | self.aliases


def split(line: str, separator: str) -> list[str]:
    """Split a line into cells, and respect quotes.

    A line with far more cells than a table may have is not split to its end, which bounds the
    memory.
    """
    if separator == " ":
        line = " ".join(line.split(None, MOST_COLUMNS))
    if '"' in line and line.count(separator) < 2 * MOST_COLUMNS:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            pass
    return line.split(separator, MOST_COLUMNS) if line else []


def filled_lines(lines: Sequence[str], separator: str) -> list[str]:
    """Return the lines that are neither `# ` comments nor only blanks, quotes and separators."""
    return [line for line in lines if line.strip(f' \t"{separator}') and line[:2] != "# "]


def _lines_below(lines: Sequence[str], header: int, separator: str) -> list[str]:
    """Return the first filled lines below a header."""
    return filled_lines(lines[header + 1 : header + 1 + _SEARCHED_LINES], separator)


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """Return the most common number of cells in these rows, or 0 if there are no rows."""
    return mode(map(len, rows)) if rows else 0


def header_names(line: str, separator: str, below: list[str]) -> tuple[list[str], dict[int, str]]:
    """Return the names in a header line, and their aliases by position.

    Where blanks separate the cells, `t [s]` and `left wheel` may each be one name. They are read so
    if that gives as many names as the lines `below` have cells. The alias is then the name without
    its unit.
    """
    line = _COMMENT_MARK.sub("", line)
    cells = split(line, separator)
    if separator != " " or not below:
        return cells, {}
    width = usual_width([split(row, separator) for row in below[:SAMPLED_LINES]])
    with_units = re.findall(r"\S+(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?", line)
    for names in with_units, re.split(r"\s{2,}|\t", line.strip()):
        if len(names) == width < len(cells):
            return names, dict(enumerate(re.sub(r"\s+[\[(].*[\])]$", "", name) for name in names))
    return cells, {}


def _is_header(cells: Sequence[str]) -> bool:
    """Return whether these cells could be names.

    Numbers name columns only beside a word, or where they count the columns from 0 or from 1.
    """
    filled = [cell.strip() for cell in cells if cell.strip()]
    counted = ([str(start + index) for index in range(len(filled))] for start in (0, 1))
    return any(map(is_word, filled)) or not any(map(is_number, filled)) or filled in counted


def _has_rows(below: Sequence[str], separator: str, positions: list[int], names: list[str]) -> bool:
    """Return whether values stand at `positions` in one of the first few lines `below`.

    `below` follows a candidate for the header. The answer is no if a line before the values has all
    the user's `names`, since that line is then the header.
    """
    for line in below[: MOST_UNIT_ROWS + 2]:
        cells = split(line, separator)
        wanted_cells = [cells[index] for index in positions if index < len(cells)]
        # Short rows may be the header's fault. They are accepted here, and a later check reports
        # them.
        is_full = len(wanted_cells) == len(positions)
        has_numbers = sum(map(is_number, cells[:SAMPLED_CELLS])) > 1
        if (is_full or has_numbers) and any(map(is_value, wanted_cells)):
            return True
        if any(all(find_columns(split(line, other), names).values()) for other in SEPARATORS):
            return False
    return False


def by_names(
    lines: Sequence[str], names: list[str], separators: str, labels: Sequence[str] = ()
) -> tuple[int, Layout | None]:
    """Find the line that holds most of the user's names, and return their number and its layout.

    The first line that has all the names, with data below it, wins. A line that has them all but no
    data counts one fewer. The layout is None if no line has any. The columns named in `labels` hold
    words, which are no sign of a row of units.
    """
    # A line is split only if it contains a name. A quote may be doubled in the file, so only the
    # part of a name before any quote is sought.
    pieces = [tidy(name).casefold().split('"')[0] for name in names]
    best = None
    # A line's merit is its count of names, and then whether it has several cells.
    best_merit = 0, False
    for number, line in enumerate(lines):
        folded = tidy(line).casefold()
        if not any(piece in folded for piece in pieces):
            continue
        for separator in separators:
            below = _lines_below(lines, number, separator)
            cells, aliases = header_names(line, separator, below)
            matches = find_columns(cells, names, aliases)
            present = [name for name in names if matches[name]]
            if len(present) < max(best_merit[0], 1) or not _is_header(cells[:SAMPLED_CELLS]):
                continue
            numeric = [matches[name][0] for name in present if name not in labels]
            # A title may mention every name, but no table of its width lies below it.
            if present == names and (
                _has_rows(below, separator, numeric, names) if numeric else below
            ):
                return len(names), laid_out(lines, number, separator, numeric)
            merit = min(len(present), len(names) - 1), len(cells) > 1
            if best is None or merit > best_merit:
                best, best_merit = laid_out(lines, number, separator, numeric), merit
    return best_merit[0], best


def is_reading(cells: Sequence[str]) -> bool:
    """Return whether these cells are a row of data, as opposed to a row of units.

    A 1 is not counted as a value, since it is the unit of a pure number. A row of data may hold
    words such as "OVER", if it begins with a value or has at least as many values as words.
    """
    values = [is_value(cell) and cell.strip() != "1" for cell in cells]
    return any(values) and (values[0] or sum(values) >= sum(map(is_word, cells)))


def _rows_of_words(
    lines: Sequence[str], header: int, separator: str, positions: Sequence[int]
) -> tuple[list[list[str]], int]:
    """Return the rows of units and other words below a header, and the first line of data.

    `positions` are the columns that hold numbers. If there are too many rows of words, they are
    all taken for data.
    """
    worded: list[list[str]] = []
    for number in range(header + 1, len(lines)):
        if not filled_lines([lines[number]], separator):
            continue
        row = split(lines[number], separator)
        cells = [row[column].strip() for column in positions if column < len(row)]
        if not positions or is_reading(cells):
            return worded, number
        if any(map(is_word, cells if any(cells) else row[:SAMPLED_CELLS])):
            if len(worded) == MOST_UNIT_ROWS:
                return [], header + 1
            worded.append(row)
        elif any(map(is_value, row[:SAMPLED_CELLS])):
            return worded, number
    return worded, header + 1


def laid_out(lines: Sequence[str], line: int, separator: str, positions: Sequence[int]) -> Layout:
    """Return the layout of a table whose header is on `line`, and whose numbers are at `positions`.

    Where several rows of words lie below the header, a unit of time is preferred, and otherwise the
    first row gives the unit. A title above the header may give the unit of a time column that has
    none.
    """
    names, aliases = header_names(lines[line], separator, _lines_below(lines, line, separator))
    worded, first = _rows_of_words(lines, line, separator, positions)
    title = next(filter(None, map(unit_in_title, lines[:line])), None)
    units = {}
    for column, name in enumerate(names):
        if cells := [row[column].strip() for row in worded if column < len(row)]:
            units[column] = next(filter(seconds_in, cells), cells[0])
        if title and is_time_name(name) and not (unit_in_name(name) or units.get(column)):
            units[column] = title
    above = [split(earlier_line, separator) for earlier_line in lines[:line][-_MOST_STACKED:]]
    stacked = _stacked(names, above, worded, split("".join(lines[first : first + 1]), separator))
    return _with_increment(Layout(separator, line, names, aliases, units, first, stacked=stacked))


def _stacked(
    names: list[str], above: list[list[str]], below: list[list[str]], data: list[str]
) -> list[str]:
    """Join the names with the rows of names above and below them. Return [] if there are none.

    A row above holds names if it is about as wide as the header and has two or more filled cells.
    Unless the header repeats a name, those cells must also reach the right half of a table of four
    or more columns. A name there may stand for the blank cells to its right, as a merged cell does.
    Rows below are units, unless they tell equal names apart. `data` is the first row of data.
    """
    rows = [[name.strip() for name in names]]
    filled = list(filter(None, rows[0]))
    are_repeated = len(set(filled)) < len(filled)
    for row in reversed(above):
        cells = [cell.strip() for cell in row]
        places = [column for column, cell in enumerate(cells) if cell]
        if len(places) < 2 or abs(len(cells) - len(names)) > 1 or cells[0].endswith(":"):
            break
        if not (are_repeated or (len(names) > 3 and 2 * places[-1] >= len(names))):
            break
        rows.insert(0, list(accumulate([*cells, ""], _or_left)))
    for row in below:
        if are_repeated and len({*zip(*rows, row, strict=False)}) > len(
            {*zip(*rows, strict=False)}
        ):
            rows.append([cell.strip() for cell in row] + [""] * len(names))
    if len(rows) == 1 or not data:
        return []

    def full_name(column: int, name: str) -> str:
        # A time keeps its own name, which says its unit, unless each block of columns has one.
        if is_time_name(name) and filled.count(name.strip()) == 1:
            return name
        # A column of words or an empty one keeps its name too, since it may only list settings.
        if column < len(data) and (is_word(data[column]) or not (data[column] + name).strip()):
            return name
        return " ".join(filter(None, dict.fromkeys(row[column] for row in rows)))

    return [full_name(column, name) for column, name in enumerate(names)]


def _with_increment(layout: Layout) -> Layout:
    """Take the clock from the header of a Rigol oscilloscope's file. Other layouts are unchanged.

    Such a header ends in the columns Start and Increment, which have no data, and whose values
    stand in the row of units. If the first column numbers the rows, the increment becomes its unit.
    Otherwise the start and the increment become the layout's `clock`.
    """
    names = [name.strip().lower() for name in layout.names if name.strip()]
    start, step = (layout.units.get(len(names) - back, "") for back in (2, 1))
    if names[-2:] != ["start", "increment"] or not is_number(step):
        return layout
    layout = layout._replace(names=layout.names[: len(names) - 2])
    if names[0] == "x" or layout.units[0].lower() == "sequence":
        return layout._replace(units=layout.units | {0: f"{step} s"})
    first = float(start.replace(",", ".")) if is_number(start) else 0.0
    return layout._replace(clock=(first, float(step.replace(",", "."))))


def _or_left(left: str, cell: str) -> str:
    """Return a header cell's text. A blank cell continues the merged cell on its left."""
    return cell or left
