"""Which sheets or groups of a file are runs, and which are joined into one recording."""

from collections.abc import Callable, Iterable
from functools import partial

import pandas as pd

from dcl_jax.io import footers
from dcl_jax.io.limits import require_few
from dcl_jax.io.listing import Listing
from dcl_jax.io.names import NoSuchColumn, NoTable, Request
from dcl_jax.io.picking import overview_tables, picked_table
from dcl_jax.io.series import joined


def _each_with_the_columns(
    picks: Iterable[Callable[[], list[pd.DataFrame]]],
) -> tuple[list[pd.DataFrame], list[NoSuchColumn]]:
    tables, errors = [], []
    for pick in picks:
        try:
            tables += pick()
        except NoSuchColumn as error:
            errors.append(error)
    return tables, errors


def _with_skipped(tables: list[pd.DataFrame], errors: list[NoSuchColumn]) -> list[pd.DataFrame]:
    """A part that has only some of the columns may be a run too."""
    if errors:
        tables[0].attrs["remarks"] += (f"{len(errors)} other part(s) skipped ({errors[0]})",)
    return tables


def _runs_in(listing: Listing, run_groups: str) -> list[pd.DataFrame]:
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
    """Each of its rows, in all the columns asked for, is also one of a much longer sheet's."""
    if 2 * len(table) > len(other) or list(table) != list(other):
        return False
    return set(table.itertuples(index=False)) <= set(other.itertuples(index=False))


def _from_sheets(
    source: str, sheets: dict[str, list[pd.Series]], request: Request
) -> list[pd.DataFrame]:
    """Each sheet that has the columns is a run. If none has them all, the sheets are joined."""
    sources = {name: f"{source}, sheet {name!r}" for name in sheets}
    listings = [Listing(sources[name], own, request) for name, own in sheets.items()]
    tables, errors = _each_with_the_columns(partial(_runs_in, each, "(?!)") for each in listings)
    if not tables:
        together = [
            _in_sheet(each, name)
            for name, own in sheets.items()
            for each in own
            if "aside" not in each.attrs
        ]
        return (
            _runs_in(Listing(source, together, request), "(?!)")
            if together
            else _runs_in(listings[0], "(?!)")
        )
    if not request.wanted or request.glance or request.spelling.sheet is not None:
        return _with_skipped(tables, errors)
    # A tester's statistics by step or by cycle have the columns of its log, but are no runs.
    asides = {sources[name]: own[0].attrs.get("aside") for name, own in sheets.items()}
    reasons = [
        asides.get(each.attrs["source"])
        or ("a summary" * any(_is_excerpt(each, other) for other in tables))
        for each in tables
    ]
    kept = [each for each, why in zip(tables, reasons, strict=True) if not why] or tables
    for each, why in zip(tables, reasons, strict=True) if len(kept) < len(tables) else ():
        name = each.attrs["source"].removeprefix(f"{source}, ")
        kept[0].attrs["remarks"] += (f"{name} skipped as {why} (see --sheet)",) if why else ()
    partly = [each for each in listings if any(map(each.matching, request.signals))]
    return _with_skipped(
        kept, [e for e in errors if any(str(e).startswith(each.source) for each in partly)]
    )


def _in_sheet(series: pd.Series, sheet: str) -> pd.Series:
    renamed = series.rename(joined(sheet, str(series.name)))
    renamed.attrs |= {"group": sheet, "alias": series.name}
    return renamed


def tables_of(
    source: str, read: Iterable[pd.Series | str], request: Request, run_groups: str = "(?!)"
) -> list[pd.DataFrame]:
    """One table for each run in what a reader gave: its series, and its remarks as text.

    A group of channels whose name fits the pattern `run_groups` may be a run.
    """
    sheets, remarks = dict[str, list[pd.Series]](), list[str]()
    for each in read:
        if isinstance(each, str):
            remarks.append(each)
        else:
            (own := sheets.setdefault(each.attrs.get("sheet", ""), [])).append(each)
            require_few(len(own))
    if not sheets:
        raise NoTable(f"{source} holds no arrays of numbers. Check that it is the right file.")
    if "" in sheets:
        tables = _runs_in(Listing(source, sheets[""], request), run_groups)
    else:
        tables = _from_sheets(source, sheets, request)
    for first in tables[:1]:
        first.attrs["remarks"] += tuple(remarks)
    return [footers.without_unlabelled(each, request) for each in tables]
