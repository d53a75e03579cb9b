"""Where a text's table begins, how its cells are separated, and what its columns are called."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from dcl_jax.data.time_units import is_time_name, seconds_in, unit_in_title
from dcl_jax.io.cells import MISSING, is_number, is_value
from dcl_jax.io.table import find_columns, position_of, tidy
from dcl_jax.runtime.numbers import SLACK

# A space stands for any run of blanks.
SEPARATORS = ",;\t| "
# Beyond this, a line is many samples that have run together.
MOST_COLUMNS = 20_000
# Loggers put units, and perhaps a kind and a channel, under the names.
_MOST_UNIT_ROWS = 3
# The table's shape is inferred from this many lines, and this many cells of each.
_SAMPLED_LINES, _SAMPLED_CELLS = 20, 50
_COMMENT_MARK = re.compile(r"^[#%]\s+|^#(?=[^\W\d])")
_BRACKETED = re.compile(r"[\[(].*[\])]")
# Those are sought among this many, since blank lines and comments may lie between.
_SEARCHED_LINES = 100


class Layout(NamedTuple):
    """Lines count from 0.

    Attributes:
        line: the header's. None if there is none, and the names are then blank.
        aliases, units: by position.
        first: the first line of data.
    """

    separator: str
    line: int | None
    names: list[str]
    aliases: dict[int, str]
    units: dict[int, str]
    first: int


def split(line: str, separator: str) -> list[str]:
    """Never many more cells than are allowed."""
    if separator == " ":
        line = " ".join(line.split(None, MOST_COLUMNS))
    if '"' in line and line.count(separator) < 2 * MOST_COLUMNS:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            pass
    return line.split(separator, MOST_COLUMNS) if line else []


def is_word(cell: str) -> bool:
    return cell.strip().lower() not in MISSING and not is_value(cell)


def _filled(lines: Sequence[str], separator: str) -> list[str]:
    return [each for each in lines if each.strip(f' \t"{separator}') and each[:2] != "# "]


def _names(line: str, separator: str, below: Sequence[str]) -> tuple[list[str], dict[int, str]]:
    """Also their aliases. Between blanks, `t [s]` and `left wheel` may each be one name."""
    line = _COMMENT_MARK.sub("", line)
    cells = split(line, separator)
    widths = Counter(
        len(split(each, separator)) for each in below[:_SAMPLED_LINES] if separator == " "
    )
    if not widths or len(cells) <= (width := widths.most_common(1)[0][0]):
        return cells, {}
    with_units = re.findall(r"\S+(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?", line)
    for names in with_units, re.split(r"\s{2,}|\t", line.strip()):
        if len(names) == width:
            return names, {at: re.sub(r"\s+[\[(].*[\])]$", "", n) for at, n in enumerate(names)}
    return cells, {}


def _is_header(cells: Sequence[str]) -> bool:
    """Numbers name columns only beside a word, or where they count them."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    counted = ([str(at + start) for at in range(len(filled))] for start in (0, 1))
    return any(map(is_word, filled)) or not any(map(is_number, filled)) or filled in counted


def _has_rows(below: Sequence[str], separator: str, positions: list[int], names: list[str]) -> bool:
    for line in below[: _MOST_UNIT_ROWS + 2]:
        cells = split(line, separator)
        own = [cells[index] for index in positions if index < len(cells)]
        # Short rows may be a slip of the header's, which is for a later check to name.
        is_full = len(own) == len(positions) or sum(map(is_number, cells[:_SAMPLED_CELLS])) > 1
        if is_full and any(map(is_value, own)):
            return True
        if any(all(find_columns(split(line, each), names).values()) for each in SEPARATORS):
            return False
    return False


def by_names(
    lines: Sequence[str], wanted: Sequence[str], separators: str, labels: Sequence[str] = ()
) -> tuple[int, Layout | None]:
    """The line that holds most of the wanted names, and how many it holds. Columns of `labels`
    hold words, which are no sign of a row of units."""
    names = [name for name in wanted if position_of(name) is None]
    pieces = [tidy(name).casefold().split('"')[0] for name in names]
    best: tuple[tuple[int, bool], Layout | None] = (0, True), None
    for number, line in enumerate(lines):
        folded = tidy(line).casefold()
        if not any(piece in folded for piece in pieces):
            continue
        for separator in separators:
            below = _filled(lines[number + 1 : number + 1 + _SEARCHED_LINES], separator)
            cells, aliases = _names(line, separator, below)
            positions = {n: at[0] for n, at in find_columns(cells, names, aliases).items() if at}
            numeric = [at for name, at in positions.items() if name not in labels]
            if len(positions) < max(best[0][0], 1) or not _is_header(cells[:_SAMPLED_CELLS]):
                continue
            # A title may mention every name, but no table of its width lies below it.
            is_whole = len(positions) == len(names) and (
                _has_rows(below, separator, numeric, names) if numeric else bool(below)
            )
            merit = min(len(positions), len(names) - 1) + is_whole, len(cells) > 1
            if best[1] is None or merit > best[0]:
                best = merit, _laid_out(lines, number, separator, numeric)
            if is_whole and best[1] is not None:
                return len(names), best[1]
    return best[0][0], best[1]


def _laid_out(lines: Sequence[str], line: int, separator: str, positions: Sequence[int]) -> Layout:
    """Between the header and the data lie blank lines, and a few of units and other words."""
    below = _filled(lines[line + 1 : line + 1 + _SEARCHED_LINES], separator)
    names, aliases = _names(lines[line], separator, below)
    worded: list[list[str]] = []
    first = line + 1
    for number in range(line + 1, len(lines)):
        if not _filled([lines[number]], separator):
            continue
        row = split(lines[number], separator)
        own = [row[index].strip() for index in positions if index < len(row)]
        # 1 is the unit of a pure number.
        is_data = not positions or any(is_value(cell) and cell != "1" for cell in own)
        if is_data or not any(map(is_word, own if any(own) else row[:_SAMPLED_CELLS])):
            if any(map(is_value, row[:_SAMPLED_CELLS])) or is_data:
                first = number
                break
        elif len(worded) == _MOST_UNIT_ROWS:
            worded = []
            break
        else:
            worded.append(row)
    units = {
        at: next((cell for cell in cells if seconds_in(cell)), cells[0])
        for at in range(len(names))
        if (cells := [row[at].strip() for row in worded if at < len(row)])
    }
    if title := next(filter(None, map(unit_in_title, lines[:line])), None):
        units = {at: title for at, name in enumerate(names) if is_time_name(name)} | units
    return _with_increment(Layout(separator, line, names, aliases, units, first))


def _with_increment(layout: Layout) -> Layout:
    """Rigol's oscilloscopes number the rows, and give the step as two columns with no data."""
    names = [name.strip().lower() for name in layout.names if name.strip()]
    if names[-2:] != ["start", "increment"] or not is_number(layout.units.get(len(names) - 1, "")):
        return layout
    units = layout.units | {0: f"{layout.units[len(names) - 1]} s"}
    return layout._replace(names=layout.names[: len(names) - 2], units=units)


def by_shape(lines: Sequence[str], separators: str) -> Layout | None:
    """From where the values lie. None if the text holds no table."""

    def last_rows(separator: str) -> list[list[str]]:
        return [split(each, separator) for each in _filled(lines, separator)[-_SAMPLED_LINES:]]

    def merit(separator: str) -> float:
        rows = [row[:_SAMPLED_CELLS] for row in last_rows(separator)]
        return sum(sum(map(is_value, row)) ** 2 / sum(map(bool, row), SLACK) for row in rows)

    separator = max(separators, key=merit)
    rows = last_rows(separator)
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    columns = [
        [row[at] for row in rows if at < len(row)] for at in range(min(width, _SAMPLED_CELLS))
    ]
    # In a short file, the header and the units are among these rows.
    numeric = [
        at
        for at, own in enumerate(columns)
        if (count := sum(map(is_value, own))) and count >= sum(map(is_word, own))
    ]
    if not numeric or 2 * sum(len(row) >= width for row in rows) < len(rows):
        return None

    def is_data(line: str) -> bool:
        row = split(line, separator)
        own = [row[at] for at in numeric if at < len(row)]
        return len(row) >= width and any(map(is_value, own)) and not any(map(is_word, own))

    filled = [at for at, line in enumerate(lines) if _filled([line], separator)]
    begin = next(
        (at for at in range(len(filled)) if all(is_data(lines[n]) for n in filled[at : at + 2])),
        None,
    )
    if begin is None:
        return None
    above = range(filled[max(begin - _MOST_UNIT_ROWS - 1, 0)] if begin else 0, filled[begin])
    headers = {at: _names(lines[at], separator, lines[filled[begin] :])[0] for at in above}

    def likeness(line: int) -> tuple[bool, int]:
        cells = [cell for cell in headers[line][:_SAMPLED_CELLS] if is_word(cell)]
        named = {cell for cell in cells if not _BRACKETED.fullmatch(cell)}
        return any(map(is_time_name, cells)), min(len(named), width)

    if full := [at for at in above if likeness(at)[1] > (width > 2) and len(headers[at]) >= width]:
        return _laid_out(lines, max(full, key=likeness), separator, numeric)
    return Layout(separator, None, [""] * width, {}, {}, filled[begin])
