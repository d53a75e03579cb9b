"""The search for a text's table by where its values lie, whatever columns are asked for.

The text reader gives `by_shape` the first lines of a log. The last of those are most likely to be
data, so they decide the separator, the width and which columns hold numbers. The first rows of that
shape begin the data, and the header is the line just above them that looks most like names.

A value is a cell with a number, a time or a switch's position, such as "on". A word is any other
cell that is neither empty nor a mark for a missing value, such as "NaN".
"""

import re
from collections.abc import Sequence

from dcl_jax.data.time_units import is_time_name
from dcl_jax.logs.cells import is_number, is_value, is_word
from dcl_jax.logs.formats.text.layout import (
    MOST_UNIT_ROWS,
    SAMPLED_CELLS,
    SAMPLED_LINES,
    Layout,
    filled_lines,
    header_names,
    is_reading,
    laid_out,
    split,
    usual_width,
)
from dcl_jax.runtime.numbers import ROUNDING

# A table may be shorter than the settings above it, and is then recognised by this many last lines.
_FEW_LINES = 4
_BRACKETED = re.compile(r"[\[(].*[\])]")


def _last_rows(lines: Sequence[str], separator: str, count: int) -> list[list[str]]:
    """Return the cells of the last `count` lines that are neither blank nor comments."""
    return [split(line, separator) for line in filled_lines(lines, separator)[-count:]]


def _separator(lines: Sequence[str], separators: str, count: int) -> str:
    """Return the separator that leaves the most values whole in the last `count` lines.

    Blanks also stand within cells, as in dates. So they yield to any other separator that gives
    most rows one width, and leaves no run of numbers in a cell.
    """
    rows = {separator: _last_rows(lines, separator, count) for separator in separators}

    def merit(separator: str) -> float:
        """Sum each row's count of values, weighted by their share of its filled cells."""
        # The count of filled cells starts at ROUNDING, so that an empty row does not divide by 0.
        sampled = [row[:SAMPLED_CELLS] for row in rows[separator]]
        return sum(sum(map(is_value, row)) ** 2 / sum(map(bool, row), ROUNDING) for row in sampled)

    def is_clean(separator: str) -> bool:
        widths = list(map(len, rows[separator]))
        width = usual_width(rows[separator])
        is_even = width > 1 and 2 * widths.count(width) > len(widths)
        cells = [cell for row in rows[separator][-2:] for cell in row[:SAMPLED_CELLS]]
        return is_even and not any(map(_is_run_of_numbers, cells)) and merit(separator) > 0

    best = max(separators, key=merit)
    if best != " ":
        return best
    return max(filter(is_clean, separators.replace(" ", "")), key=merit, default=best)


def _is_run_of_numbers(cell: str) -> bool:
    """Return whether a cell holds several numbers, and not one whose thousands are set apart."""
    words = cell.split()
    return len(words) > 1 and all(map(is_number, words)) and not is_number(" ".join(words))


def _is_numeric(rows: Sequence[Sequence[str]], column: int) -> bool:
    """Return whether a column holds values, and at least as many values as words.

    Some words are allowed because, in a short file, the header and the units are among these rows.
    """
    cells = [row[column] for row in rows if column < len(row)]
    return sum(map(is_value, cells)) >= max(sum(map(is_word, cells)), 1)


class _Rows:
    """The lines that are neither blank nor comments, seen as rows of a table of a given shape.

    A row is an index into these lines, and a line is an index into all `lines`.

    Attributes:
        width: the table's number of cells in a row.
        numeric: the positions of the columns that hold numbers.
        numbers: each row's index in `lines`.
    """

    def __init__(self, lines: list[str], separator: str, width: int, numeric: list[int]) -> None:
        self.lines, self.separator, self.width, self.numeric = lines, separator, width, numeric
        self.numbers = [
            index for index, line in enumerate(lines) if filled_lines([line], separator)
        ]

    def whole(self, row: int) -> list[str]:
        """Return all the cells of a row."""
        return split(self.lines[self.numbers[row]], self.separator)

    def cells(self, row: int) -> list[str]:
        """Return a row's cells in the columns of numbers."""
        all_cells = self.whole(row)
        return [all_cells[column].strip() for column in self.numeric if column < len(all_cells)]

    def is_clean(self, row: int) -> bool:
        """Return whether a row is full, and has a value and no word in the columns of numbers."""
        cells = self.cells(row)
        is_full = len(self.whole(row)) >= self.width
        return is_full and any(map(is_value, cells)) and not any(map(is_word, cells))

    def first_clean(self) -> int | None:
        """Return the first of two clean rows. The last row may stand alone."""
        rows = range(len(self.numbers))
        return next((row for row in rows if all(map(self.is_clean, rows[row : row + 2]))), None)

    def top(self, begin: int) -> int:
        """Return the first row of data, given that `begin` is the first clean row.

        Rows above `begin` may be data too, with words such as "OVER" in place of some numbers. Such
        words recur, unlike the names of settings in a preamble.
        """
        top = begin
        while top and is_reading(self.cells(top - 1)) and 2 * len(self.whole(top - 1)) > self.width:
            top -= 1
        leads = list(filter(is_word, (self.cells(row)[0] for row in range(top, begin))))
        return top if 2 * len(set(leads)) <= len(leads) else begin

    def header(self, top: int) -> int | None:
        """Return the line, among the few above row `top`, that looks most like names, or else None.

        Lines are ranked by whether words stand above most columns of numbers, then by whether they
        name a time, and then by their number of distinct names.
        """
        first = self.numbers[top]
        highest = self.numbers[max(top - MOST_UNIT_ROWS - 1, 0)] if top else 0
        below = filled_lines(self.lines[first : first + 2 * SAMPLED_LINES], self.separator)
        above = range(highest, first)
        names = {line: header_names(self.lines[line], self.separator, below)[0] for line in above}

        def likeness(line: int) -> tuple[bool, bool, int]:
            cells = [cell.strip() for cell in names[line][:SAMPLED_CELLS] if is_word(cell)]
            named = {cell for cell in cells if not _BRACKETED.fullmatch(cell)}
            numeric_names = [names[line][column] for column in self.numeric]
            is_worded = 2 * sum(map(is_word, numeric_names)) > len(numeric_names)
            return is_worded, any(map(is_time_name, cells)), min(len(named), self.width)

        # A separator may end the rows, and not the header.
        is_closed = not self.whole(top)[-1].strip()
        least = max(self.width - is_closed, self.numeric[-1] + 1)
        full = [line for line in above if len(names[line]) >= least]
        # A header names a time, or else has two distinct names. Up to two columns need only one.
        least_names = 2 if self.width > 2 else 1
        full = [line for line in full if likeness(line)[1] or likeness(line)[2] >= least_names]
        if not full:
            return None
        # A title may list the names too, so the lowest line that has them is taken.
        best = max(full, key=likeness)
        return max(line for line in full if sorted(names[line]) == sorted(names[best]))

    def is_counted(self, row: int) -> bool:
        """Return whether a row is the header 0, 1, 2, ... that pandas gives to a plain array.

        The row is taken for data if whole numbers also stand below it.
        """
        cells = [cell.strip() for cell in self.whole(row) if cell.strip()]
        if len(cells) < 2 or cells != list(map(str, range(len(cells)))):
            return False
        later_rows = range(row + 1, len(self.numbers))[:SAMPLED_LINES]
        below = [cell for later in later_rows for cell in self.cells(later)[-len(cells) :]]
        return not any(cell.lstrip("-").isdecimal() for cell in below)


def by_shape(lines: list[str], separators: str) -> Layout | None:
    """Return the layout of the table in these lines, or None if they hold no table of numbers.

    `separators` holds the characters that may divide the cells.
    """
    return _by_last(lines, separators, SAMPLED_LINES) or _by_last(lines, separators, _FEW_LINES)


def _by_last(lines: list[str], separators: str, count: int) -> Layout | None:
    """Return the layout of a table with the shape of the last `count` lines, or else None."""
    separator = _separator(lines, separators, count)
    last = _last_rows(lines, separator, count)
    width = usual_width(last)
    numeric = [column for column in range(min(width, SAMPLED_CELLS)) if _is_numeric(last, column)]
    if not numeric or 2 * sum(len(row) >= width for row in last) < len(last):
        return None
    rows = _Rows(lines, separator, width, numeric)
    if (begin := rows.first_clean()) is None:
        return None
    top = rows.top(begin)
    if (line := rows.header(top)) is not None:
        return laid_out(lines, line, separator, numeric)
    # Numbers above the header, such as a count of rows, are a preamble.
    for row in range(begin, len(rows.numbers) - 1)[:SAMPLED_LINES]:
        if all(map(is_word, rows.cells(row))) and len(rows.whole(row)) == width > 1:
            return laid_out(lines, rows.numbers[row], separator, numeric)
    first = rows.numbers[top]
    if rows.is_counted(top):
        remark = f"line {first + 1} counts the columns, and was taken for a header"
        return laid_out(lines, first, separator, numeric)._replace(remark=remark)
    # The table has no header, and so no names, aliases or units.
    return Layout(separator, None, [""] * width, {}, {}, first)
