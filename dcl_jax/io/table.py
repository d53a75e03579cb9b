"""A table of named columns as it was read, and the matching of names to it."""

import difflib
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd


def tidy(name: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").split())


def find_columns(header: Sequence[str], wanted: Sequence[str]) -> dict[str, list[int]]:
    """Where each name may be. Letter case counts only where it tells two names apart."""
    cells, names = [tidy(cell) for cell in header], [tidy(name) for name in wanted]
    found = {}
    for name, clean in zip(wanted, names, strict=True):
        exact = [index for index, cell in enumerate(cells) if cell == clean]
        found[name] = exact or [
            index
            for index, cell in enumerate(cells)
            if cell.casefold() == clean.casefold() and cell not in names
        ]
    return found


def locate(
    source: str, header: Sequence[str], wanted: Sequence[str], optional: Sequence[str]
) -> dict[str, int]:
    """The one position of each name, or an error. Optional names may be absent."""
    positions: dict[str, int] = {}
    for name, found in find_columns(header, [*wanted, *optional]).items():
        if len(found) > 1:
            numbers = " and ".join(str(index + 1) for index in found)
            raise ValueError(f"{source}: columns {numbers} are both named {name!r}. Rename one.")
        if found and found[0] in positions.values():
            raise ValueError(
                f"{source}: column {header[found[0]]!r} matches two of the names asked for. Spell "
                "them with the same letter case as the file."
            )
        if found:
            positions[name] = found[0]
        elif name in wanted:
            names = [tidy(cell)[:40] for cell in header if tidy(cell)]
            near = [each for each in names if each.startswith((f"{name} ", f"{name}[", f"{name}("))]
            near = near or difflib.get_close_matches(name, names, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else "Check the name, and the header row."
            raise ValueError(f"{source} has no column {name!r}, only {names[:30]}. {hint}")
    return positions


@dataclass(frozen=True)
class Table:
    """Cells not yet converted. `lines` numbers each row as the user's editor would."""

    source: str
    header: list[str]
    positions: dict[str, int]
    column_at: Callable[[int], pd.Series]
    lines: np.ndarray
    # "line" in a text file, and "row" elsewhere.
    unit: str = "row"
    # The decimal mark, when it is known.
    decimal: str | None = None

    def __getitem__(self, name: str) -> pd.Series:
        return self.column_at(self.positions[name]).reset_index(drop=True)

    def error(self, row: int | np.integer, name: str, problem: str) -> ValueError:
        return ValueError(
            f"{self.source}, {self.unit} {self.lines[row]}, column {name!r}: {problem}"
        )
