"""Delimited text: find the encoding, the header and the separator, then let pandas parse."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dcl_jax.io.cells import MISSING, decimal_marks, is_number
from dcl_jax.io.table import Table, find_columns, locate

_HEAD_BYTES = 2**17
_HEAD_LINES = 400
_MOST_UNIT_ROWS = 3
# A space stands for any run of blanks.
_SEPARATORS = ",;\t| "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gb18030")

# From 3.1 on, pandas reads every digit without being asked, and objects to being asked.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


class _Header(NamedTuple):
    matches: int
    encoding: str
    line: int
    separator: str
    cells: list[str]


def _encodings(head: bytes) -> Iterator[str]:
    """Likely encodings. Digits read alike in all code pages, so the column names decide."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            yield encoding
            return
    if head.count(0) > len(head) / 4:
        yield "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        return
    yield "utf-8"
    if not head.isascii():
        from charset_normalizer import from_bytes

        yield from _CODE_PAGES
        yield from (match.encoding for match in from_bytes(head))


def _split(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    return next(
        csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True), []
    )


def _head_lines(head: bytes, encoding: str) -> list[str]:
    return re.split(r"\r*\n|\r", head.decode(encoding, errors="replace"))[:_HEAD_LINES]


def _find_header(head: bytes, wanted: Sequence[str]) -> _Header:
    """The line that holds most of the wanted names."""
    best = _Header(-1, "utf-8", 0, ",", [])
    for encoding in _encodings(head):
        lines = _head_lines(head, encoding)
        for number, line in enumerate(lines):
            if (
                not any(character.isalpha() and character not in "eE" for character in line)
                and best.matches > 0
            ):
                continue
            for separator in _SEPARATORS:
                cells = _split(re.sub(r"^[#%]\s+|^#(?=[^\W\d])", "", line), separator)
                matches = sum(map(bool, find_columns(cells, wanted).values()))
                # A title may mention every name, but no table of its width lies below it.
                if matches > best.matches or (
                    matches == best.matches and len(cells) > 1 >= len(best.cells)
                ):
                    candidate = _Header(matches, encoding, number, separator, cells)
                    if matches < len(wanted) or _has_rows(lines[number + 1 :], candidate, wanted):
                        best = candidate
                    elif best.matches < matches - 1:
                        best = candidate._replace(matches=matches - 1)
            if best.matches == len(wanted):
                return best
    return best


def _has_rows(lines: list[str], header: _Header, wanted: Sequence[str]) -> bool:
    positions = [found[0] for found in find_columns(header.cells, wanted).values()]
    for line in [line for line in lines if line.strip(f" \t{header.separator}")][
        : _MOST_UNIT_ROWS + 2
    ]:
        cells = _split(line, header.separator)
        if len(cells) > max(positions) and any(is_number(cells[index]) for index in positions):
            return True
        if any(all(find_columns(_split(line, each), wanted).values()) for each in _SEPARATORS):
            return False
    return False


def _count_unit_rows(rows: list[list[str]], positions: list[int]) -> int:
    """Lines between the header and the data: blank ones, and a few that hold only words."""
    worded = 0
    for count, row in enumerate(rows):
        cells = [row[index].strip() for index in positions if index < len(row)]
        worded += any(cell.lower() not in MISSING for cell in cells)
        if (
            any(is_number(cell) or re.search(r"\d:\d\d", cell) for cell in cells)
            or worded > _MOST_UNIT_ROWS
        ):
            return count
    return 0


def read_text(
    path: Path, wanted: Sequence[str], optional: Sequence[str], decimal: str | None
) -> Table:
    raw = path.read_bytes()
    if raw.startswith(
        (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"\x89HDF", b"\x93NUMPY")
    ):
        raise ValueError(
            f"{path} is a spreadsheet, an archive or another binary file. Save it as CSV, NPZ or "
            "MAT."
        )
    if not raw.strip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"):
        raise ValueError(f"{path} is empty. It needs a header row, and data below it.")
    header = _find_header(raw[:_HEAD_BYTES], wanted)
    positions = locate(str(path), header.cells, wanted, optional)
    text = (
        raw
        if header.encoding == "utf-8"
        else raw.decode(header.encoding, errors="replace").encode()
    )
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    text = text.rstrip(b"\x00\x1a")
    if (at := text.find(0)) >= 0:  # pandas would end the cell there, and keep its first digits.
        line = text.count(b"\n", 0, at) + 1
        raise ValueError(
            f"{path}, line {line}: the file holds a zero byte, so it is damaged. Delete that line."
        )
    if b"\n# " in text:
        text = re.sub(rb"(?m)^# .*", b"", text)

    rows = [
        _split(line, header.separator)
        for line in _head_lines(text[:_HEAD_BYTES], "utf-8")[header.line + 1 :]
    ]
    skipped = _count_unit_rows(rows, list(positions.values()))
    marks = decimal_marks(
        row[index] for row in rows[skipped:-1] for index in positions.values() if index < len(row)
    )
    decimal = decimal or (marks.pop() if len(marks) == 1 else None)
    first = header.line + 1 + skipped
    body = b"".join(text.split(b"\n", first)[first:])
    width = max(map(len, [header.cells, *rows])) + 1
    frame = _parse(
        path,
        body,
        first,
        header.separator,
        width,
        decimal,
        [positions[name] for name in optional if name in positions],
    )
    kept = _check_rows(path, body, first, frame, header)
    return Table(
        str(path),
        header.cells,
        positions,
        lambda index: frame[index][kept],
        first + 1 + np.flatnonzero(kept),
        "line",
        decimal,
    )


def _parse(
    path: Path,
    body: bytes,
    first: int,
    separator: str,
    width: int,
    decimal: str | None,
    as_text: list[int],
) -> pd.DataFrame:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if separator == " " else separator,
                header=None,
                names=range(width),
                dtype=dict.fromkeys(as_text, str),
                decimal="," if decimal == "," and separator != "," else ".",
                skip_blank_lines=False,
                skipinitialspace=True,
                encoding_errors="replace",
                low_memory=False,
                **_EXACT_FLOATS,
            )
    except pd.errors.ParserError as error:
        found = re.search(r"(line|row) (\d+)", str(error))
        where = f", line {first + int(found[2]) + (found[1] == 'row')}" if found else ""
        raise ValueError(
            f"{path}{where}: there are more cells than in the header, or a quote is left open. "
            "Correct that line."
        ) from None


def _check_rows(
    path: Path, body: bytes, first: int, frame: pd.DataFrame, header: _Header
) -> np.ndarray:
    """Which rows hold data. A row of another width than the header's would shift its cells."""
    named = max(index for index, cell in enumerate(header.cells) if cell.strip()) + 1
    filled = frame.notna().to_numpy()
    extra = frame.iloc[:, len(header.cells) :][filled[:, len(header.cells) :].any(axis=1)]
    for row, cells in zip(extra.index, extra.to_numpy(), strict=True):
        if any(str(cell).strip() for cell in cells if not pd.isna(cell)):
            raise ValueError(
                f"{path}, line {first + row + 1}: there are more cells than the header's "
                f"{len(header.cells)}. Name every column, and with decimal commas separate the "
                "cells by semicolons."
            )
    kept = np.ones(len(frame), bool)
    suspects = np.flatnonzero(~filled[:, named - 1])
    lines = body.split(b"\n") if len(suspects) else []
    # Where the last column is mostly empty, as notes are, short rows are only a way to write that.
    strict = filled[:, named - 1].sum() > 0.9 * filled.any(axis=1).sum()
    aligned = len(lines) - len(frame) in (0, 1)  # Not so when a quoted cell spans lines.
    for row in suspects if strict else np.flatnonzero(~filled.any(axis=1)):
        cells = _split(lines[row].decode(errors="replace"), header.separator) if aligned else None
        if cells is None:
            kept[row] = filled[row].any()
        elif not any(cell.strip() for cell in cells):
            kept[row] = False
        elif len(cells) < named and filled[row].any():
            if filled[row + 1 :].any():
                raise ValueError(
                    f"{path}, line {first + row + 1}: there are {len(cells)} cell(s), and the "
                    f"header has {named}. Correct that line, or delete it."
                )
            frame.iloc[row] = np.nan  # The last line was cut off, or is a footer.
    return kept
