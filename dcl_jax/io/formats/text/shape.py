"""A text's table, found from where its values lie, whatever is asked of it."""

import re
from collections import Counter
from collections.abc import Sequence

from dcl_jax.data.time_units import is_time_name
from dcl_jax.io.cells import is_number, is_value, is_word
from dcl_jax.io.formats.text.layout import (
    MOST_UNIT_ROWS,
    SAMPLED_CELLS,
    SAMPLED_LINES,
    Layout,
    filled_lines,
    header_names,
    is_reading,
    laid_out,
    split,
)
from dcl_jax.runtime.numbers import SLACK

# A table may be shorter than the settings above it, and is then known by this many last lines.
_FEW_LINES = 4
_BRACKETED = re.compile(r"[\[(].*[\])]")


def _last_rows(lines: Sequence[str], separator: str, count: int) -> list[list[str]]:
    return [split(each, separator) for each in filled_lines(lines, separator)[-count:]]


def _separator(lines: Sequence[str], separators: str, count: int) -> str:
    """The one that leaves the most values whole. Blanks also stand within cells, as in dates, so
    they yield to any other that gives rows of one width."""
    rows = {each: _last_rows(lines, each, count) for each in separators}

    def merit(separator: str) -> float:
        own = [row[:SAMPLED_CELLS] for row in rows[separator]]
        return sum(sum(map(is_value, row)) ** 2 / sum(map(bool, row), SLACK) for row in own)

    def is_clean(separator: str) -> bool:
        widths = Counter(map(len, rows[separator])).most_common(1)
        cells = [cell.split() for row in rows[separator][-2:] for cell in row[:SAMPLED_CELLS]]
        has_runs = any(
            len(own) > 1 and all(map(is_number, own)) and not is_number(" ".join(own))
            for own in cells
        )
        is_even = any(width > 1 and 2 * often > len(rows[separator]) for width, often in widths)
        return is_even and not has_runs and merit(separator) > 0

    best = max(separators, key=merit)
    clean = [each for each in separators if each != " " and is_clean(each)] if best == " " else []
    return max(clean, key=merit, default=best)


def _numeric(rows: Sequence[Sequence[str]], width: int) -> list[int]:
    """In a short file, the header and the units are among these rows."""
    columns = [
        [row[at] for row in rows if at < len(row)] for at in range(min(width, SAMPLED_CELLS))
    ]
    return [
        at
        for at, own in enumerate(columns)
        if (count := sum(map(is_value, own))) and count >= sum(map(is_word, own))
    ]


class _Rows:
    """The lines that are not blank, each as its cells in the columns of numbers."""

    def __init__(
        self, lines: Sequence[str], separator: str, width: int, numeric: list[int]
    ) -> None:
        self.lines, self.separator, self.width, self.numeric = lines, separator, width, numeric
        self.numbers = [at for at, line in enumerate(lines) if filled_lines([line], separator)]

    def whole(self, row: int) -> list[str]:
        return split(self.lines[self.numbers[row]], self.separator)

    def cells(self, row: int) -> list[str]:
        own = self.whole(row)
        return [own[at].strip() for at in self.numeric if at < len(own)]

    def is_clean(self, row: int) -> bool:
        own = self.cells(row)
        is_full = len(self.whole(row)) >= self.width
        return is_full and any(map(is_value, own)) and not any(map(is_word, own))

    def first_clean(self, start: int) -> int | None:
        """The first of two rows that have no word among their numbers."""
        rows = range(len(self.numbers))
        return next((at for at in rows[start:] if all(map(self.is_clean, rows[at : at + 2]))), None)

    def top(self, begin: int) -> int:
        """Rows above that one may be data too, with flags in words. Those words recur, unlike the
        names of settings in a preamble."""
        top = begin
        while top and is_reading(self.cells(top - 1)) and 2 * len(self.whole(top - 1)) > self.width:
            top -= 1
        leads = [own[0] for at in range(top, begin) if is_word((own := self.cells(at))[0])]
        return top if 2 * len(set(leads)) <= len(leads) or not leads else begin

    def header(self, top: int) -> int | None:
        """The line, among the few above the data, that looks most like names."""
        above = range(
            self.numbers[max(top - MOST_UNIT_ROWS - 1, 0)] if top else 0, self.numbers[top]
        )
        below = filled_lines(self.lines[self.numbers[top] :][: 2 * SAMPLED_LINES], self.separator)
        names = {at: header_names(self.lines[at], self.separator, below)[0] for at in above}

        def likeness(line: int) -> tuple[bool, bool, int]:
            cells = [cell.strip() for cell in names[line][:SAMPLED_CELLS] if is_word(cell)]
            named = {cell for cell in cells if not _BRACKETED.fullmatch(cell)}
            own = [names[line][at] for at in self.numeric]
            is_worded = 2 * sum(map(is_word, own)) > len(own)
            return is_worded, any(map(is_time_name, cells)), min(len(named), self.width)

        # A separator may end the rows, and not the header.
        least = self.width - (
            not self.whole(top)[-1].strip() and self.width - 1 not in self.numeric
        )
        full = [at for at in above if len(names[at]) >= max(least, self.numeric[-1] + 1)]
        full = [at for at in full if likeness(at)[2] > (self.width > 2) or likeness(at)[1]]
        if (best := max(full, key=likeness, default=None)) is None:
            return None
        # A title may list the names too.
        return max(at for at in full if sorted(names[at]) == sorted(names[best]))

    def is_counted(self, row: int) -> bool:
        """As pandas names the columns of a plain array."""
        cells = [cell.strip() for cell in self.whole(row) if cell.strip()]
        below = [self.cells(at) for at in range(row + 1, len(self.numbers))[:SAMPLED_LINES]]
        is_count = len(cells) > 1 and cells == [str(at) for at in range(len(cells))]
        return is_count and not any(
            cell.lstrip("-").isdecimal() for own in below for cell in own[-len(cells) :]
        )


def by_shape(lines: Sequence[str], separators: str) -> Layout | None:
    """None if the text holds no table of numbers."""
    return _by_last(lines, separators, SAMPLED_LINES) or _by_last(lines, separators, _FEW_LINES)


def _by_last(lines: Sequence[str], separators: str, count: int) -> Layout | None:
    separator = _separator(lines, separators, count)
    last = _last_rows(lines, separator, count)
    width = Counter(map(len, last)).most_common(1)[0][0] if last else 0
    numeric = _numeric(last, width)
    if not numeric or 2 * sum(len(row) >= width for row in last) < len(last):
        return None
    rows = _Rows(lines, separator, width, numeric)
    if (begin := rows.first_clean(0)) is None:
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
    return Layout(separator, None, [""] * width, {}, {}, first)
