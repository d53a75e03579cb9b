"""This module decides which sheets or groups of a file are runs, and which are joined into one.

Each part that has the requested columns is a run. If no part has them all, the parts are joined
into one recording. A group of channels can be a run only if its name fits the regular expression
`run_groups`, and "(?!)" fits no name.
"""

from collections.abc import Callable, Iterable
from functools import partial

import pandas as pd

from dcl_jax.logs import footers
from dcl_jax.logs.limits import require_few
from dcl_jax.logs.listing import Listing
from dcl_jax.logs.names import NoSuchColumn, NoTable, Request
from dcl_jax.logs.picking import overview_tables, picked_table
from dcl_jax.logs.series import joined


def _each_with_the_columns(
    picks: Iterable[Callable[[], list[pd.DataFrame]]],
) -> tuple[list[pd.DataFrame], list[NoSuchColumn]]:
    """Call each pick, and return the tables and the errors of the parts that lack a column."""
    tables, errors = [], []
    for pick in picks:
        try:
            tables += pick()
        except NoSuchColumn as error:
            errors.append(error)
    return tables, errors


def _with_skipped(tables: list[pd.DataFrame], errors: list[NoSuchColumn]) -> list[pd.DataFrame]:
    """Remark on the skipped parts, since one that has only some of the columns may be a run too."""
    if errors:
        tables[0].attrs["remarks"] += (f"{len(errors)} other part(s) skipped ({errors[0]})",)
    return tables


def _runs_in(listing: Listing, run_groups: str) -> list[pd.DataFrame]:
    """Return a table for each group that is a run, or else one table from all the channels.

    If no column is wanted, the tables hold every channel.
    """
    if not listing.request.wanted:
        return overview_tables(listing)
    if not (parts := listing.parts(run_groups)):
        return [picked_table(listing, listing.source, range(len(listing.channels)))]

    def of_part(name: str) -> list[pd.DataFrame]:
        is_worded = name.endswith(")") or name in listing.runs
        return [
            picked_table(
                listing,
                f"{listing.source}, {name if is_worded else f'group {name!r}'}",
                parts[name],
            )
        ]

    tables, errors = _each_with_the_columns(partial(of_part, name) for name in parts)
    if not tables:
        raise errors[0]
    return _with_skipped(tables, errors)


def _is_excerpt(table: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Return whether every row of `table` is also in `other`, which is at least twice as long."""
    if 2 * len(table) > len(other) or list(table) != list(other):
        return False
    return set(table.itertuples(index=False)) <= set(other.itertuples(index=False))


def _from_sheets(
    source: str, sheets: dict[str, list[pd.Series]], request: Request
) -> list[pd.DataFrame]:
    """Return a table for each sheet that has the columns. If none has them all, join the sheets.

    Hidden sheets and summaries are skipped with a remark, unless the user picked the sheets or no
    other is left.
    """
    sources = {name: f"{source}, sheet {name!r}" for name in sheets}
    listings = [Listing(sources[name], channels, request) for name, channels in sheets.items()]
    tables, errors = _each_with_the_columns(
        partial(_runs_in, listing, "(?!)") for listing in listings
    )
    if not tables:
        together = [
            _in_sheet(series, name)
            for name, channels in sheets.items()
            for series in channels
            if "aside" not in series.attrs
        ]
        return (
            _runs_in(Listing(source, together, request), "(?!)")
            if together
            else _runs_in(listings[0], "(?!)")
        )
    if not request.wanted or request.glance or request.spelling.sheet is not None:
        return _with_skipped(tables, errors)
    # A test rig's statistics by step or by cycle have the columns of its log, but are not runs.
    asides = {sources[name]: channels[0].attrs.get("aside") for name, channels in sheets.items()}
    reasons = [
        asides.get(table.attrs["source"])
        or ("a summary" * any(_is_excerpt(table, longer) for longer in tables))
        for table in tables
    ]
    kept = [table for table, why in zip(tables, reasons, strict=True) if not why] or tables
    for table, why in zip(tables, reasons, strict=True) if len(kept) < len(tables) else ():
        name = table.attrs["source"].removeprefix(f"{source}, ")
        kept[0].attrs["remarks"] += (f"{name} skipped as {why} (see --sheet)",) if why else ()
    partly = [listing for listing in listings if any(map(listing.matching, request.signals))]
    return _with_skipped(
        kept,
        [
            error
            for error in errors
            if any(str(error).startswith(listing.source) for listing in partly)
        ],
    )


def _in_sheet(series: pd.Series, sheet: str) -> pd.Series:
    """Return the series named as `sheet.name`, with its old name as an alias."""
    renamed = series.rename(joined(sheet, str(series.name)))
    renamed.attrs |= {"group": sheet, "alias": series.name}
    return renamed


def tables_of(
    source: str, read: Iterable[pd.Series | str], request: Request, run_groups: str = "(?!)"
) -> list[pd.DataFrame]:
    """Return one table for each run in a reader's output, which holds series and text remarks.

    A group of channels whose name fits the pattern `run_groups` may be a run.
    """
    sheets, remarks = dict[str, list[pd.Series]](), list[str]()
    for item in read:
        if isinstance(item, str):
            remarks.append(item)
        else:
            (channels := sheets.setdefault(item.attrs.get("sheet", ""), [])).append(item)
            require_few(len(channels))
    if not sheets:
        raise NoTable(f"{source} holds no arrays of numbers. Check that it is the right file.")
    if "" in sheets:
        tables = _runs_in(Listing(source, sheets[""], request), run_groups)
    else:
        tables = _from_sheets(source, sheets, request)
    for first in tables[:1]:
        first.attrs["remarks"] += tuple(remarks)
    return [footers.without_unlabelled(table, request) for table in tables]
