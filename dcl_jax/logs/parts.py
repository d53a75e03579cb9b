"""This module decides which sheets or groups of a file are runs, and which are joined into one.

Each part that has the requested columns is a run. If no part has them all, the parts are joined
into one recording. Every reader's output passes through `tables_of`.

A group here is a branch of the file, such as an HDF5 group or a MATLAB struct. It can be a run if
its name fits `run_groups`, a regular expression that each format sets. Columns such as
`x Run 1, x Run 2` are runs too. A `Listing` holds the channels of a file or a sheet together with
the user's request, and a table is a DataFrame of the requested columns.
"""

from collections.abc import Iterable

import pandas as pd

from dcl_jax.logs import footers
from dcl_jax.logs.limits import require_few
from dcl_jax.logs.listing import Listing
from dcl_jax.logs.names import NoSuchColumn, NoTable, Request
from dcl_jax.logs.picking import overview_tables, picked_table
from dcl_jax.logs.series import joined

# This regular expression fits no name.
_NO_GROUP = "(?!)"


def _with_skipped(tables: list[pd.DataFrame], errors: list[NoSuchColumn]) -> list[pd.DataFrame]:
    """Remark on the skipped parts, since one that has only some of the columns may be a run too."""
    if errors:
        tables[0].attrs["remarks"] += (f"{len(errors)} other part(s) skipped ({errors[0]})",)
    return tables


def _runs_in(listing: Listing, run_groups: str = _NO_GROUP) -> list[pd.DataFrame]:
    """Return a table for each group that is a run, or else one table from all the channels.

    If no column is wanted, the tables hold every channel.
    """
    if not listing.request.wanted:
        return overview_tables(listing)
    tables, errors = [], []
    for part in listing.parts(run_groups) or [listing]:
        try:
            tables.append(picked_table(part))
        except NoSuchColumn as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    return _with_skipped(tables, errors)


def _is_excerpt(table: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Return whether every row of `table` is also in `other`, which is at least twice as long."""
    if 2 * len(table) > len(other) or list(table) != list(other):
        return False
    return set(table.itertuples(index=False)) <= set(other.itertuples(index=False))


def _without_asides(
    source: str, tables: list[pd.DataFrame], asides: list[str | None]
) -> list[pd.DataFrame]:
    """Skip hidden sheets and summaries with a remark, unless no other sheet is left.

    `asides` holds any reason that the reader gave for skipping each table. A test rig's statistics
    by step or by cycle have the columns of its log, and such a summary is recognised because its
    rows all occur in a longer sheet.
    """
    kept, remarks = [], []
    for table, aside in zip(tables, asides, strict=True):
        if aside or any(_is_excerpt(table, longer) for longer in tables):
            name = table.attrs["source"].removeprefix(f"{source}, ")
            remarks.append(f"{name} skipped as {aside or 'a summary'} (see --sheet)")
        else:
            kept.append(table)
    if kept:
        kept[0].attrs["remarks"] += tuple(remarks)
    return kept or tables


def _from_sheets(
    source: str, sheets: dict[str, list[pd.Series]], request: Request
) -> list[pd.DataFrame]:
    """Return a table for each sheet that has the columns. If none has them all, join the sheets."""
    tables, asides, errors, near_misses = [], [], [], []
    for name, channels in sheets.items():
        listing = Listing(f"{source}, sheet {name!r}", channels, request)
        try:
            for table in _runs_in(listing):
                tables.append(table)
                asides.append(channels[0].attrs.get("aside"))
        except NoSuchColumn as error:
            errors.append(error)
            if any(map(listing.matching, request.signals)):
                near_misses.append(error)
    if not tables:
        if together := _joined_sheets(sheets):
            return _runs_in(Listing(source, together, request))
        raise errors[0]
    # No sheet is set aside if the request is for every column, for the names only, or
    # for a named sheet.
    if not request.wanted or request.names_only or request.spelling.sheet is not None:
        return _with_skipped(tables, errors)
    # Of the sheets that lack columns, only those that have some of them are worth a remark.
    return _with_skipped(_without_asides(source, tables, asides), near_misses)


def _joined_sheets(sheets: dict[str, list[pd.Series]]) -> list[pd.Series]:
    """Return the channels that are not set aside, as `sheet.name` with the alias `name`."""
    together = []
    for sheet, channels in sheets.items():
        for series in channels:
            if "aside" not in series.attrs:
                together.append(series.rename(joined(sheet, str(series.name))))
                together[-1].attrs |= {"group": sheet, "alias": series.name}
    return together


def tables_of(
    source: str, read: Iterable[pd.Series | str], request: Request, run_groups: str = _NO_GROUP
) -> list[pd.DataFrame]:
    """Return one table for each run in a reader's output, which holds series and text remarks.

    `source` is what messages call the file, and `read` is the reader's output, with one series for
    each channel. Rows of statistics below a table are dropped.
    """
    sheets: dict[str, list[pd.Series]] = {}
    remarks = []
    for item in read:
        if isinstance(item, str):
            remarks.append(item)
        else:
            channels = sheets.setdefault(item.attrs.get("sheet", ""), [])
            channels.append(item)
            require_few(len(channels))
    if not sheets:
        raise NoTable(f"{source} holds no arrays of numbers. Check that it is the right file.")
    if "" in sheets:
        tables = _runs_in(Listing(source, sheets[""], request), run_groups)
    else:
        tables = _from_sheets(source, sheets, request)
    tables[0].attrs["remarks"] += tuple(remarks)
    return [footers.without_unlabelled(table, request) for table in tables]
