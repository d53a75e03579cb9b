"""Spreadsheets, by python-calamine. Each sheet is laid out as text, and read as text is."""

import csv
import datetime
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from dcl_jax.io.formats.text.read import text_channels
from dcl_jax.io.limits import Unreadable
from dcl_jax.io.names import NoSuchColumn, Request, fits_pattern, tidy

_SUMMARY = re.compile(r"(?i)statisti|summary|zusammenfassung")


def _spelled(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # Beside text with decimal commas, 1.234 could pass for a thousand.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    return " ".join(str(cell).splitlines())


def _sheet_channels(source: str, sheet: Any, request: Request) -> list[pd.Series]:
    rows, text = sheet.to_python(skip_empty_area=False), io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        map(_spelled, row) for row in rows
    )
    # `Sheet.name` tells columns apart where several sheets have the name.
    request = request._replace(wanted=[e.removeprefix(f"{sheet.name}.") for e in request.wanted])
    # A sheet of one column may be a text file that was pasted in.
    is_pasted = sheet.width == 1 and all(isinstance(cell, str) for row in rows for cell in row)
    channels = text_channels(
        source, text.getvalue().encode(), request, ",;| " if is_pasted else "\t", "row"
    )
    for at, each in enumerate(channels[: len(rows[0])]):
        if len(each) and isinstance(rows[each.index[0] - 1][at], datetime.timedelta):
            each.attrs["unit"] = "s"
    return channels


def read(path: Path, request: Request) -> Iterator[pd.Series]:
    asked, found, errors = request.spelling.sheet, list[pd.Series](), list[NoSuchColumn]()
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        sheets = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        chosen = [each for each in sheets if fits_pattern(tidy(each.name), tidy(asked or "*"))]
        if not chosen:
            raise Unreadable(
                f"has no sheet {asked!r}, only {[e.name for e in sheets]}. Check the name."
            )
        for sheet in chosen:
            notes = {"sheet": sheet.name} if len(sheets) > 1 else {}
            if sheet.visible != SheetVisibleEnum.Visible:
                notes["aside"] = "hidden"
            elif _SUMMARY.search(sheet.name):
                notes["aside"] = "a summary"
            source = f"{path}, sheet {sheet.name!r}" if len(sheets) > 1 else str(path)
            try:
                channels = _sheet_channels(source, book.get_sheet_by_name(sheet.name), request)
            except NoSuchColumn as error:
                channels, errors = [], [*errors, error]
            for each in channels:
                each.attrs |= notes
            found += channels
    if not found:
        raise errors[0]
    return iter(found)
