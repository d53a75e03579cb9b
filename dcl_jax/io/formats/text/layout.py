"""A text's header: its names, the units below it, and the search for it by names."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from dcl_jax.data.time_units import is_time_name, seconds_in, unit_in_name, unit_in_title
from dcl_jax.io.cells import is_number, is_value, is_word
from dcl_jax.io.limits import MOST_COLUMNS
from dcl_jax.io.names import find_columns, position_of, tidy

# A space stands for any run of blanks.
SEPARATORS = ",;\t| "
# Loggers put units, and perhaps a kind and a channel, under the names.
MOST_UNIT_ROWS = 3
# The table's shape is inferred from this many lines, and this many cells of each.
SAMPLED_LINES, SAMPLED_CELLS = 20, 50
_COMMENT_MARK = re.compile(r"^[#%]\s+|^#(?=[^\W\d])")
# Those are sought among this many, since blank lines and comments may lie between.
_SEARCHED_LINES = 100
# Rows of names above the lowest.
_MOST_STACKED = 6


class Layout(NamedTuple):
    """Lines count from 0.

    Attributes:
        line: the header's. None if there is none, and the names are then blank.
        aliases, units: by position.
        first: the first line of data.
        clock: the first time and the step, where the header gives them and no column does.
        remark: a doubt about where the data begin.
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
        return list(self.stacked[: len(self.names)] or self.names)

    @property
    def short_names(self) -> dict[int, str]:
        return (dict(enumerate(self.names)) if self.stacked else {}) | self.aliases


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


def filled_lines(lines: Sequence[str], separator: str) -> list[str]:
    return [each for each in lines if each.strip(f' \t"{separator}') and each[:2] != "# "]


def header_names(
    line: str, separator: str, below: Sequence[str]
) -> tuple[list[str], dict[int, str]]:
    """Also their aliases. Between blanks, `t [s]` and `left wheel` may each be one name."""
    line = _COMMENT_MARK.sub("", line)
    cells = split(line, separator)
    widths = Counter(
        len(split(each, separator)) for each in below[:SAMPLED_LINES] if separator == " "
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
    for line in below[: MOST_UNIT_ROWS + 2]:
        cells = split(line, separator)
        own = [cells[index] for index in positions if index < len(cells)]
        # Short rows may be a slip of the header's, which is for a later check to name.
        is_full = len(own) == len(positions) or sum(map(is_number, cells[:SAMPLED_CELLS])) > 1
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
            below = filled_lines(lines[number + 1 : number + 1 + _SEARCHED_LINES], separator)
            cells, aliases = header_names(line, separator, below)
            positions = {n: at[0] for n, at in find_columns(cells, names, aliases).items() if at}
            numeric = [at for name, at in positions.items() if name not in labels]
            if len(positions) < max(best[0][0], 1) or not _is_header(cells[:SAMPLED_CELLS]):
                continue
            # A title may mention every name, but no table of its width lies below it.
            is_whole = len(positions) == len(names) and (
                _has_rows(below, separator, numeric, names) if numeric else bool(below)
            )
            merit = min(len(positions), len(names) - 1) + is_whole, len(cells) > 1
            if best[1] is None or merit > best[0]:
                best = merit, laid_out(lines, number, separator, numeric)
            if is_whole and best[1] is not None:
                return len(names), best[1]
    return best[0][0], best[1]


def is_reading(cells: Sequence[str]) -> bool:
    """As opposed to a row of units, in which 1 is that of a pure number. Flags may be words."""
    values = [is_value(cell) and cell.strip() != "1" for cell in cells]
    return any(values) and (values[0] or sum(values) >= sum(map(is_word, cells)))


def laid_out(lines: Sequence[str], line: int, separator: str, positions: Sequence[int]) -> Layout:
    """Between the header and the data lie blank lines, and a few of units and other words."""
    below = filled_lines(lines[line + 1 : line + 1 + _SEARCHED_LINES], separator)
    names, aliases = header_names(lines[line], separator, below)
    worded: list[list[str]] = []
    first = line + 1
    for number in range(line + 1, len(lines)):
        if not filled_lines([lines[number]], separator):
            continue
        row = split(lines[number], separator)
        own = [row[index].strip() for index in positions if index < len(row)]
        is_data = not positions or is_reading(own)
        if is_data or not any(map(is_word, own if any(own) else row[:SAMPLED_CELLS])):
            if any(map(is_value, row[:SAMPLED_CELLS])) or is_data:
                first = number
                break
        elif len(worded) == MOST_UNIT_ROWS:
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
        bare = [
            at for at, name in enumerate(names) if is_time_name(name) and not unit_in_name(name)
        ]
        units |= {at: title for at in bare if not units.get(at)}
    above = [split(each, separator) for each in lines[:line][-_MOST_STACKED:]]
    stacked = _stacked(names, above, worded, split("".join(lines[first : first + 1]), separator))
    return _with_increment(Layout(separator, line, names, aliases, units, first, stacked=stacked))


def _stacked(
    names: list[str], above: list[list[str]], below: list[list[str]], data: list[str]
) -> list[str]:
    """The names with the rows of names above and below them, or nothing if there are none.

    A row above is one of names if it spans the table. A name there may stand for the blank cells
    to its right, as a merged cell does. Rows below are units, unless they tell equal names apart.
    """
    filled = [name.strip() for name in names if name.strip()]
    are_repeated, rows = len(set(filled)) < len(filled), [[name.strip() for name in names]]
    for row in reversed(above):
        cells = [cell.strip() for cell in row]
        places = [at for at, cell in enumerate(cells) if cell]
        is_spread = len(places) > 1 and (
            are_repeated or (len(names) > 3 and 2 * places[-1] >= len(names))
        )
        if not (is_spread and abs(len(cells) - len(names)) <= 1 and not cells[0].endswith(":")):
            break
        rows.insert(0, pd.Series([*cells, ""]).replace("", None).ffill().fillna("").tolist())
    for row in below if are_repeated else ():
        if len({*zip(*rows, row, strict=False)}) > len({*zip(*rows, strict=False)}):
            rows.append([cell.strip() for cell in row] + [""] * len(names))
    if len(rows) == 1 or not data:
        return []
    # A time keeps its own name, which says its unit, unless each block of columns has one.
    is_lone = [is_time_name(name) and filled.count(name.strip()) == 1 for name in names]
    # So does a panel of settings beside the data.
    for at, cell in enumerate(data[: len(names)]):
        is_lone[at] |= is_word(cell) or not (cell.strip() or names[at].strip())
    return [
        names[at] if is_lone[at] else " ".join(filter(None, dict.fromkeys(row[at] for row in rows)))
        for at in range(len(names))
    ]


def _with_increment(layout: Layout) -> Layout:
    """Rigol's oscilloscopes give the clock as two columns with no data, and may number the rows."""
    names = [name.strip().lower() for name in layout.names if name.strip()]
    start, step = (layout.units.get(len(names) - back, "") for back in (2, 1))
    if names[-2:] != ["start", "increment"] or not is_number(step):
        return layout
    layout = layout._replace(names=layout.names[: len(names) - 2])
    if names[0] == "x" or layout.units[0].lower() == "sequence":
        return layout._replace(units=layout.units | {0: f"{step} s"})
    first, increment = (float(n.replace(",", ".")) if is_number(n) else 0.0 for n in (start, step))
    return layout._replace(clock=(first, increment))
