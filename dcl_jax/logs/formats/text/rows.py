"""The choice of the lines of a text table that hold data.

A line with more or fewer cells than the rest could put its values in the wrong columns. So the
cells of every line are counted before pandas parses them, and an odd line is mended, skipped or
refused. Footers and repeated headers are skipped too.

The text reader calls `find_body` once it knows the table's `Layout`. That gives the separator, the
columns' `names`, the header's `line` (None if there is no header) and the `first` line of data,
both counted from 0. A value is a cell with a number, a time or a switch's position, and a word is a
cell with other text. A message is a line of words that a logger printed among its data.
"""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from dcl_jax.logs import footers
from dcl_jax.logs.cells import is_value, is_word
from dcl_jax.logs.formats.text.layout import Layout, split
from dcl_jax.logs.limits import MOST_COLUMNS
from dcl_jax.logs.names import BY_POSITION, find_columns

# Rows may leave off their last cells if that is the logger's habit: more than the share `_HABIT` of
# the rows, and at least `_LEAST_HABIT` rows, have the same short width.
_HABIT, _LEAST_HABIT = 0.1, 3
# This many short rows are read to see whether they end in an empty cell.
_PROBED_ROWS = 200
# Short rows are padded to the header's width, up to this many cells for each that is written.
_MOST_PADDING = 16
# A column with such a name holds occasional remarks, so rows may leave it off.
_REMARKS = re.compile(r"comment|note|remark|event|mark|annot|messag|label|bemerk|kommentar", re.I)
# This many first bytes of a header are compared with all rows at once. That leaves few rows to
# compare whole.
_FIRST_BYTES = 8
# A footer's label stands within this many cells.
_FOOTER_CELLS = 50


class Source(NamedTuple):
    """What messages call a text, and what the user's editor calls one of its lines."""

    name: str
    row_word: str = "line"

    def error(self, line: int | np.integer, problem: str) -> ValueError:
        """Return an error that names a line, which is counted from 1."""
        return ValueError(f"{self.name}, {self.row_word} {line}: {problem}")


class HeaderTooWide(ValueError):
    """The header has more names than the rows have cells. `width` is the rows' number of cells."""

    width = 0


class Body(NamedTuple):
    """The rows of data, ready to be parsed.

    Attributes:
        text: one line for each row.
        lines: each row's line in the file, counted from 1.
        breaks: the rows before which a repeated header or a message was skipped. A log without
            times is split into runs there.
        remarks: what was skipped, for the user.
    """

    text: bytes
    lines: Int[np.ndarray, " rows"]
    breaks: list[int]
    remarks: tuple[str, ...]


class _Lines:
    """The lines from the first line of data on, with the number of cells in each.

    A row is an index into these lines. Setting its count to 0 drops it.

    Attributes:
        above: the lines before the data.
        starts, ends: each row's offsets in `text`, in bytes.
        counts: each row's number of cells.
        numbers: each row's line in the file, counted from 1.
    """

    def __init__(self, source: Source, text: bytes, layout: Layout) -> None:
        self.source = source
        self.separator = layout.separator
        self.above = text.split(b"\n", layout.first)
        self.text = self.above.pop() if len(self.above) > layout.first else b""
        self._first = layout.first + 1
        self._joined: list[int] = []
        has_quotes = b'"' in self.text
        bare = self._unquoted() if has_quotes else self.text
        ends = self.ends = _line_ends(self.text)
        self.starts = np.append(0, ends[:-1] + 1)[: len(ends)]
        self.counts = _count_cells(bare, _line_ends(bare) if has_quotes else ends, self.separator)
        self.counts[ends == self.starts] = 0
        self.numbers = self._first + np.arange(len(ends))
        # Each line end that was removed from a quoted cell shifts the numbers of all later rows.
        self.numbers += np.searchsorted(np.searchsorted(ends, self._joined), np.arange(len(ends)))

    def _unquoted(self) -> bytes:
        """Return the text with each quoted cell as one letter, so that separators can be counted.

        A cell that spans lines is also joined into one line in `self.text`. If it holds what looks
        like a row of data, a quote was left open, and that is an error.
        """
        blanks = rb"\t " if self.separator == " " else re.escape(self.separator).encode() + b" "
        quoted = re.compile(rb'"(?<![^\n%b]")[^"]*(?:""[^"]*)*"' % blanks)
        bare = quoted.sub(b"q", self.text)
        if bare.count(b"\n") == self.text.count(b"\n"):
            return bare
        width = len(split(self.text[: self.text.find(b"\n")].decode(), self.separator))

        def joined(cell: re.Match[bytes]) -> bytes:
            first, *rest = cell[0].split(b"\n")
            rows = [split(part.decode().replace('"', ""), self.separator) for part in rest]
            if any(len(row) >= width - 1 and sum(map(is_value, row)) > 1 for row in rows):
                line = self._first + self.text.count(b"\n", 0, cell.start())
                raise self.source.error(line, "a quote is left open. Close it.")
            self._joined += [cell.start()] * len(rest)
            return b" ".join([first, *rest])

        self.text = quoted.sub(joined, self.text)
        return bare

    def raw(self, row: int) -> bytes:
        return self.text[self.starts[row] : self.ends[row]]

    def cells(self, row: int) -> list[str]:
        return split(self.raw(row).decode(), self.separator)

    def edited(self, edits: dict[int, bytes]) -> bytes:
        """Return the text with these rows replaced, and without the rows that have no cells."""
        new = {row: line + b"\n" for row, line in edits.items()}
        new |= dict.fromkeys(np.flatnonzero(self.counts == 0).tolist(), b"")
        pieces = []
        begin = 0
        for row in sorted(new):
            pieces += [self.text[begin : self.starts[row]], new[row]]
            begin = self.ends[row] + 1
        return b"".join([*pieces, self.text[begin:]])

    def equal_to(self, line: bytes) -> list[int]:
        """Return the rows that repeat this line."""
        rows = np.flatnonzero(self.ends - self.starts == len(line))
        for offset, code in enumerate(line[:_FIRST_BYTES]):
            rows = rows[np.frombuffer(self.text, np.uint8)[self.starts[rows] + offset] == code]
        return [row for row in rows.tolist() if self.raw(row) == line]


def _line_ends(text: bytes) -> Int[np.ndarray, " lines"]:
    """Return the offset of each line's end. The last line need not have a line feed."""
    ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
    return ends if text.endswith(b"\n") or not text else np.append(ends, len(text))


def _count_cells(text: bytes, ends: np.ndarray, separator: str) -> Int[np.ndarray, " lines"]:
    """Count the cells of each line, by its separators or, between blanks, by its words."""
    codes = np.frombuffer(text, np.uint8)
    if separator == " ":
        marks = codes > ord(" ")
        marks[1:] &= codes[:-1] <= ord(" ")
    else:
        marks = codes == ord(separator)
    return np.diff(np.searchsorted(np.flatnonzero(marks), ends), prepend=0) + (separator != " ")


def _least_width(lines: _Lines, layout: Layout) -> int:
    """Return the fewest cells that a row may have.

    A row needs a cell for every name, unless leaving off the last cells is the logger's habit.
    Between blanks, an empty cell cannot be seen, so only columns of remarks may be left off there.
    `HeaderTooWide` is raised if the rows are too narrow for the names to be theirs.
    """
    named = max((count for count, name in enumerate(layout.names, 1) if name.strip()), default=0)
    # `shares` is the number of rows that have each width.
    widths, shares = np.unique(lines.counts[lines.counts > 0], return_counts=True)
    if not len(widths):
        return named
    usual = int(widths[shares.argmax()])
    if layout.line is None:
        return usual
    is_habit = (shares > _HABIT * shares.sum()) & (shares >= _LEAST_HABIT) & (widths > 1)
    least = int(widths[is_habit].min(initial=usual))
    if least >= named:
        return named
    # A logger that writes an empty last cell does not leave cells off.
    short = np.flatnonzero(lines.counts == least)[:_PROBED_ROWS].tolist()
    ends_empty = not any(lines.cells(row)[-1].strip() for row in short)
    are_remarks = all(_REMARKS.search(name) for name in layout.names[least:named])
    # An unmatched bracket shows that a name was split at a separator within it.
    is_cut = any(name.count("[") != name.count("]") for name in layout.names)
    if usual < named and (is_cut or (widths.max() < named and (ends_empty or not are_remarks))):
        problem = lines.source.error(
            layout.line + 1,
            f"the header has {named} cells, and is wider than the rows, which have {usual}. Put a "
            f"name that holds a blank or a comma in quotes, or pick the columns {BY_POSITION}.",
        )
        error = HeaderTooWide(str(problem))
        error.width = usual
        raise error
    is_lenient = not ends_empty and (are_remarks or layout.separator != " ")
    return least if is_lenient and named <= _MOST_PADDING * least else named


def _repeats(lines: _Lines, layout: Layout) -> list[int]:
    """Return the rows that repeat any line above the data, or none unless the header recurs."""
    if layout.line is None or not lines.equal_to(lines.above[layout.line]):
        return []
    return [row for line in set(lines.above) if line.strip() for row in lines.equal_to(line)]


def _drop_footer(lines: _Lines) -> list[str]:
    """Drop the rows of statistics or text below the data. Return a remark if they hold values."""
    tail = np.flatnonzero(lines.counts)[-footers.TAIL_ROWS :].tolist()
    cells = [lines.cells(row)[:_FOOTER_CELLS] for row in tail]
    if not (count := footers.labelled_rows(cells)):
        return []
    lines.counts[tail[-count:]] = 0
    if not any(is_value(cell) for row in cells[-count:] for cell in row):
        return []
    return [footers.remark(count, lines.source.row_word, lines.numbers[tail[-count]])]


def _odd_rows(lines: _Lines, least: int, most: int) -> list[int]:
    """Return the rows with more than `most` cells, fewer than `least`, or only separators."""
    counts = lines.counts
    odd = (counts > most) | ((counts < least) & (counts > 0))
    # Most loggers that end a line with a separator end all lines so. One empty cell too many is
    # therefore not odd.
    is_closed = np.frombuffer(lines.text, np.uint8)[lines.ends[odd] - 1] == ord(lines.separator)
    odd[odd] = (counts[odd] != most + 1) | ~is_closed
    return np.flatnonzero(odd | ((counts > 0) & (lines.ends - lines.starts < counts))).tolist()


def _mended(lines: _Lines, row: int, least: int, most: int, is_last: bool) -> bytes:
    """Return a row of data whose width is odd as it is to be parsed, or raise an error.

    Surplus cells are dropped if they are empty. A short row is accepted only if no full row follows
    it, which `is_last` says, and becomes a row of missing values.
    """
    cells = lines.cells(row)
    if any(cell.strip() for cell in cells[most:]):
        raise lines.source.error(
            lines.numbers[row],
            f"there are more cells than the table's {most}. Name every column, and with decimal "
            "commas separate the cells by semicolons.",
        )
    if len(cells) > most:
        return lines.raw(row).rstrip(f" {lines.separator}".encode())
    if is_last:
        return b"NaN"  # The last line was cut off, or is a footer.
    problem = f"there are {len(cells)} cell(s), and the others have {least}, so the row is short."
    raise lines.source.error(lines.numbers[row], f"{problem} Correct that line, or delete it.")


def find_body(source: Source, text: bytes, layout: Layout, names: list[str]) -> Body:
    """Return the rows of data, without comments, blank rows, repeated headers, messages or footers.

    `names` are the columns that the user asked for by name. A row of odd width that holds them all
    begins another table, which is an error.
    """
    # At a zero byte, pandas would end the cell and keep its first digits.
    if (zero := text.find(0)) >= 0 and (line := text.count(b"\n", 0, zero) + 1) > layout.first:
        raise source.error(line, "the file holds a zero byte, so it is damaged. Delete that line.")
    if b"#" in text:
        # NumPy writes the header as a comment. It is kept here, so that its repeats are found.
        header = b"" if layout.line is None else text.split(b"\n", layout.line + 1)[layout.line]
        text = re.sub(rb"(?m)^(?!%b$)# .*" % re.escape(header), b"", text)
    lines = _Lines(source, text, layout)
    if (widest := int(lines.counts.max(initial=0))) > MOST_COLUMNS:
        raise source.error(lines.numbers[lines.counts.argmax()], too_wide(widest))
    headers = _repeats(lines, layout)
    lines.counts[headers] = 0
    remarks = _drop_footer(lines)
    least, most = _least_width(lines, layout), len(layout.names)
    last_full = int(np.flatnonzero(lines.counts >= least).max(initial=-1))
    messages = []
    edits = {}
    for row in _odd_rows(lines, least, most):
        cells = lines.cells(row)
        if not any(cell.strip() for cell in cells):
            lines.counts[row] = 0
        elif any(map(is_value, cells)) and not _is_message(cells, layout, least):
            edits[row] = _mended(lines, row, least, most, is_last=row > last_full)
        elif names and all(find_columns(cells, names).values()):
            problem = "another header begins here. Give it a file of its own."
            raise source.error(lines.numbers[row], problem)
        else:
            lines.counts[row] = 0
            if row < last_full:
                messages.append(row)
    if messages:
        word, first = source.row_word, lines.numbers[messages[0]]
        remarks.append(f"{len(messages)} {word}(s) of text skipped, from {word} {first} on")
    kept = np.flatnonzero(lines.counts)
    breaks = np.searchsorted(kept, sorted(headers + messages)).tolist()
    return Body(lines.edited(edits), lines.numbers[kept], breaks, tuple(remarks))


def _is_message(cells: list[str], layout: Layout, least: int) -> bool:
    """Return whether a row is a message in words, although it holds a value.

    Between blanks, the words of a message are cells, and one of them may be a number.
    """
    words = sum(map(is_word, cells))
    return layout.separator == " " and is_word(cells[0]) and words > max(len(cells), least) / 2


def too_wide(count: int) -> str:
    """Return the message for a line that has more cells than the limit."""
    cure = "Each sample needs a line of its own."
    return f"it has {count:,} cells or more, and the limit is {MOST_COLUMNS:,}. {cure}"
