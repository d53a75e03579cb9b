"""Spreadsheets, by python-calamine. Each sheet is laid out as text, and read as text is."""

import csv
import dataclasses
import datetime
import io
import re
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from dcl_jax.io.channel_tables import from_parts
from dcl_jax.io.formats.text.read import from_text
from dcl_jax.io.table import NoTable, Request, Table, fits_pattern, tidy

_SUMMARY = re.compile(r"(?i)statisti|summary|zusammenfassung")


def _spelled(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # Beside text with decimal commas, 1.234 could pass for a thousand.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    return " ".join(str(cell).splitlines())


def _read_sheet(source: str, sheet: Any, request: Request) -> Table:
    rows, text = sheet.to_python(skip_empty_area=False), io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        map(_spelled, row) for row in rows
    )
    # A sheet of one column may be a text file that was pasted in.
    is_pasted = sheet.width == 1 and all(isinstance(cell, str) for row in rows for cell in row)
    separators = ",;| " if is_pasted else "\t"
    table = from_text(source, text.getvalue().encode(), request, separators, "row")
    first = rows[table.lines.min() - 1] if len(table.lines) else []
    durations = [at for at, cell in enumerate(first) if isinstance(cell, datetime.timedelta)]
    return dataclasses.replace(table, units=table.units | dict.fromkeys(durations, "s"))


def _is_excerpt(table: Table, other: Table) -> bool:
    """Each of its rows, in all the columns asked for, is also one of a much longer sheet's."""
    if 2 * len(table.lines) > len(other.lines) or table.positions.keys() != other.positions.keys():
        return False
    own, all_rows = (pd.DataFrame({n: each[n] for n in table.positions}) for each in (table, other))
    return set(own.itertuples(index=False)) <= set(all_rows.itertuples(index=False))


def _without_summaries(path: Path, tables: list[Table]) -> list[Table]:
    """A tester's statistics by step or by cycle have the columns of its log, but are no runs."""
    names = [each.source.removeprefix(f"{path}, ") for each in tables]
    is_kept = [
        not _SUMMARY.search(name) and not any(_is_excerpt(own, other) for other in tables)
        for name, own in zip(names, tables, strict=True)
    ]
    if all(is_kept) or not any(is_kept):
        return tables
    first, *others = (each for each, keep in zip(tables, is_kept, strict=True) if keep)
    skipped = ", ".join(name for name, keep in zip(names, is_kept, strict=True) if not keep)
    return [first.with_remark(f"{skipped} skipped as a summary (see --sheet)"), *others]


def _chosen(path: Path, sheets: list[Any], asked: str | None) -> list[str]:
    if asked is None:
        if names := [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]:
            return names
        raise NoTable(f"{path} has no visible sheet. Unhide the one with the data.")
    names = [each.name for each in sheets]
    fitting = [name for name in names if fits_pattern(tidy(name), tidy(asked))]
    if not fitting:
        raise ValueError(f"{path} has no sheet {asked!r}, only {names}. Check the name.")
    return fitting


def read(path: Path, request: Request) -> list[Table]:
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        is_alone = sum(each.visible == SheetVisibleEnum.Visible for each in sheets) == 1
        tables = from_parts(
            partial(
                _read_sheet,
                str(path) if is_alone and request.sheet is None else f"{path}, sheet {name!r}",
                book.get_sheet_by_name(name),
                request,
            )
            for name in _chosen(path, sheets, request.sheet)
        )
    is_open = request.wanted and request.sheet is None and not request.glance
    return _without_summaries(path, tables) if is_open else tables
