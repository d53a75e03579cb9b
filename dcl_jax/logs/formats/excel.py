"""The reader of spreadsheets, which uses python-calamine.

Each sheet is written out as tab-separated text and given to the text reader, so that headers, units
and footers are found by the same rules.
"""

import csv
import datetime
import io
import re
from pathlib import Path
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from dcl_jax.logs.formats.text.read import text_channels
from dcl_jax.logs.formats.text.rows import Source
from dcl_jax.logs.limits import Unreadable
from dcl_jax.logs.names import NoSuchColumn, NoTable, Request, fits_pattern, tidy

# A sheet with such a name is taken for a summary, and is skipped if another sheet is a run.
_SUMMARY = re.compile(r"(?i)statisti|summary|zusammenfassung")


def _spelled(cell: Any) -> str:
    """Return a cell as one line of text. A duration is written in seconds."""
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # Beside text with decimal commas, 1.234 could pass for 1234. So it is written as 1.2340.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    return " ".join(str(cell).splitlines())


def _sheet_channels(source: str, sheet: Any, request: Request) -> list[pd.Series]:
    """Return the channels of one sheet, which messages call `source`.

    A column that begins with a duration gets the unit s.
    """
    rows = sheet.to_python(skip_empty_area=False)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(map(_spelled, row) for row in rows)
    # The user may write `Sheet.name`, to tell columns apart where several sheets have the name.
    wanted = [name.removeprefix(f"{sheet.name}.") for name in request.wanted]
    # A sheet of one column may be a text file that was pasted in.
    is_pasted = sheet.width == 1 and all(isinstance(cell, str) for row in rows for cell in row)
    separators = ",;| " if is_pasted else "\t"
    channels = text_channels(
        Source(source, "row"), text.getvalue().encode(), request._replace(wanted=wanted), separators
    )
    # A series' index holds its row numbers in the sheet, counted from 1.
    for column, series in enumerate(channels[: len(rows[0])]):
        if len(series) and isinstance(rows[series.index[0] - 1][column], datetime.timedelta):
            series.attrs["unit"] = "s"
    return channels


def read(path: Path, request: Request) -> list[pd.Series | str]:
    """Return the channels of every worksheet, or of those that match the user's `sheet`.

    The channels of hidden sheets and summaries get the attribute `aside`, so that they are not
    taken for runs if another sheet has the columns. A sheet that holds no table, or lacks a header
    that is needed, is an error if no other sheet gives channels. Otherwise it is skipped, and for a
    table without a header a remark follows the channels as text.
    """
    asked = request.spelling.sheet
    channels: list[pd.Series] = []
    errors: list[NoSuchColumn] = []
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        chosen = [sheet for sheet in sheets if fits_pattern(tidy(sheet.name), tidy(asked or "*"))]
        if not chosen:
            names = [sheet.name for sheet in sheets]
            raise Unreadable(f"has no sheet {asked!r}, only {names}. Check the name.")
        for sheet in chosen:
            notes = {"sheet": sheet.name} if len(sheets) > 1 else {}
            if sheet.visible != SheetVisibleEnum.Visible:
                notes["aside"] = "hidden"
            elif _SUMMARY.search(sheet.name):
                notes["aside"] = "a summary"
            source = f"{path}, sheet {sheet.name!r}" if len(sheets) > 1 else str(path)
            try:
                for series in _sheet_channels(source, book.get_sheet_by_name(sheet.name), request):
                    series.attrs |= notes
                    channels.append(series)
            except NoSuchColumn as error:
                errors.append(error)
    if not channels:
        raise errors[0]
    skipped = [error for error in errors if not isinstance(error, NoTable)]
    return [*channels, *(f"a sheet was skipped ({error})" for error in skipped)]
