"""DataFrames: their columns, their index, and the entries of columns that hold lists."""

from typing import Any

import numpy as np
import pandas as pd

from dcl_jax.io import footers
from dcl_jax.io.grids import table_of
from dcl_jax.io.limits import MOST_COLUMNS
from dcl_jax.io.table import HEAD_ROWS, Grid, Request, Table


def _list_length(column: pd.Series) -> int:
    """Of the first list, and 0 if the column holds none."""
    if column.dtype.kind != "O":
        return 0
    first = next((cell for cell in column.iloc[:HEAD_ROWS] if np.ndim(cell) == 1), ())
    return len(first) if len(first) <= MOST_COLUMNS else 0


def _entries(source: str, name: str, column: pd.Series, length: int) -> np.ndarray:
    lists, is_given = column.to_numpy(object), column.notna().to_numpy()
    lengths = np.fromiter(map(np.size, lists), int, len(lists))
    is_given = is_given & (lengths > 0)
    if (odd := is_given & (lengths != length)).any():
        raise ValueError(
            f"{source}, row {odd.argmax()}, column {name!r}: the list has {lengths[odd][0]} "
            f"entries, and the first has {length}. Give every row the same."
        )
    given = np.concatenate(list(lists[is_given])).reshape(-1, length)
    if is_given.all():
        return given
    entries = np.full((len(lists), length), np.nan, float if given.dtype.kind in "fiub" else object)
    entries[is_given] = given
    return entries


def _spelled(cell: Any) -> str:
    return "" if np.ndim(cell) or pd.isna(cell) else str(cell)


def from_frame(
    source: str, frame: pd.DataFrame, request: Request, index_name: str = "index"
) -> Table:
    """An index that has a name comes first, and one without it goes by `index_name`, last."""
    last = frame.iloc[-footers.TAIL_ROWS :]
    rows = last.reset_index(allow_duplicates=True) if last.index.dtype.kind == "O" else last
    footer = 0
    if any(dtype.kind == "O" for dtype in rows.dtypes):
        footer = footers.labelled_rows([list(map(_spelled, row)) for row in rows.to_numpy(object)])
    frame = frame.iloc[:-footer].infer_objects() if footer else frame
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [str(name) for name in frame.columns]
    series = [frame.iloc[:, at] for at in range(len(header))]
    is_counted = frame.index.dtype.kind in "iu" and index_name == "index"
    is_counted = is_counted or isinstance(frame.index, pd.RangeIndex)
    if frame.index.names == [None] and index_name not in header and not is_counted:
        header, series = [*header, index_name], [*series, frame.index.to_series()]
    lengths = [_list_length(each) for each in series]
    listed = [(at, index) for at, length in enumerate(lengths) for index in range(length)]
    entries: dict[int, np.ndarray] = {}

    def column(at: int) -> pd.Series:
        if at < len(series):
            return series[at].reset_index(drop=True)
        own, index = listed[at - len(series)]
        if own not in entries:
            entries[own] = _entries(source, header[own], series[own], lengths[own])
        return pd.Series(entries[own][:, index])

    def head(at: int) -> list[str]:
        return list(map(_spelled, column(at).iloc[:HEAD_ROWS]))

    def take(used: list[int], labels: list[int]) -> Table:
        columns, lines = {at: column(at) for at in used}, np.arange(len(frame))
        said = (footers.remark(footer, "row", len(frame)),) if footer else ()
        return Table(source, names, {}, columns, lines, decimal=request.decimal, remarks=said)

    names = header + [f"{header[at]}[{index}]" for at, index in listed]
    return table_of(Grid(source, names, {}, head, take), request)
