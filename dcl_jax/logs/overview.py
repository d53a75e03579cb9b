"""This module describes a log for `dcl-jax info`, before any column has been given a role.

The table is a DataFrame whose columns are keyed by position, as `@1`, `@2`, ... Its `attrs` hold
the file's own name (`headers`) and unit (`units`) for each key, and the names of all the file's
columns in order (`header`). The runs are found by the same code that cuts logs for a fit.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dcl_jax.data.columns import Columns
from dcl_jax.data.time_units import TIME_UNITS, is_time_name, seconds_in, unit_in_name
from dcl_jax.logs import cells
from dcl_jax.logs.names import Request, find_columns, locate
from dcl_jax.logs.rates import is_sparse
from dcl_jax.logs.resample import pace_of
from dcl_jax.logs.runs import into_pieces, within_span
from dcl_jax.logs.times import ticks_of

# A clock is judged on its first _PROBED_ROWS rows. Of the columns that are not named as a time,
# those that advance on the share _MOSTLY of these rows come first.
_PROBED_ROWS, _MOSTLY = 2000, 0.9


class Column(NamedTuple):
    """What is shown of one column.

    Attributes:
        position: its place, such as "@2".
        values: its numbers, or None if it cannot be read as numbers.
        missing: the number of rows without a value.
        step: its own sampling interval in seconds, if it is slower than the rows.
        remark: "time", "text", a count of overloads or the reason that it is unreadable, if any.
    """

    position: str
    name: str
    unit: str
    values: Float[np.ndarray, " rows"] | None
    missing: int
    step: float | None
    remark: str


class Overview(NamedTuple):
    """What is shown of one table.

    Attributes:
        time, time_unit: the name of the time column, and the unit that it was read in.
        seconds: the time of each row.
        step: the sampling interval in seconds.
        runs: the first and last second of each run, or its first and last row if there is no time.
        gaps: the number of gaps or repeats in time.
    """

    source: str
    rows: int
    columns: list[Column]
    time: str | None
    time_unit: str | None
    seconds: Float[np.ndarray, " rows"] | None
    step: float | None
    runs: list[tuple[float, float]]
    gaps: int
    remarks: list[str]


def _finest_clock(table: pd.DataFrame) -> str | None:
    """Return the position of the likeliest time column, or None if there is no candidate.

    The candidates have the name, the unit or the type of a time. Those with the name come first,
    and among them the one that advances on most rows wins.
    """

    def merit(key: str) -> tuple[bool, bool, float, bool]:
        name, column = (
            table.attrs["headers"][key].rpartition(".")[2],
            table[key].iloc[:_PROBED_ROWS],
        )
        is_named = is_time_name(name)
        is_timed = bool(seconds_in(table.attrs["units"][key]) or unit_in_name(name))
        is_timed = is_timed or column.dtype.kind in "mM"
        if not (is_named or is_timed):
            return False, False, 0.0, False
        try:
            steps = np.diff(ticks_of(table.iloc[:_PROBED_ROWS], key), prepend=np.nan)
        except ValueError:
            steps = np.zeros(1)
        advancing = round(float(np.mean(steps > 0)), 1)
        return is_named or advancing >= _MOSTLY, is_named, advancing, is_timed

    merits = {key: merit(key) for key in table}
    return max((key for key in table if any(merits[key])), key=merits.__getitem__, default=None)


def _leading_channel(table: pd.DataFrame, excluded: set[str | None]) -> str | None:
    """Return the position of the channel with the most values, if even that one skips many rows.

    The channels then have rates of their own. Otherwise the result is None. `excluded` holds the
    positions of the time and run columns.
    """
    # In a table with one reading on each row, `channels` lists the columns made from the readings.
    keys = [key for key in table.attrs.get("channels", table) if key not in excluded]
    known = {key: table[key].notna().to_numpy() for key in keys}
    numeric = [key for key in known if table[key].dtype.kind == "f" or known[key].all()]
    lead = max(numeric, key=lambda key: known[key].sum(), default=None)
    return lead if lead is not None and is_sparse(known[lead], is_held=False) else None


def _column(table: pd.DataFrame, position: str, seconds: np.ndarray | None) -> Column:
    """Describe the column at `position`. `seconds` holds the times of the rows, if known."""
    name, unit = table.attrs["headers"][position].strip(), table.attrs["units"][position]
    try:
        values = cells.numbers(table, position)
    except ValueError as error:
        text, missing = cells.as_text(table[position])
        is_numeric = text[~missing][:100].map(cells.is_number).mean() > 0.5
        remark = str(error).removeprefix(f"{table.attrs['source']}, ") if is_numeric else "text"
        return Column(position, name, unit, None, int(missing.sum()), None, remark)
    # Sentinels are numbers such as 9.9E37 or -9999, which mark an overload or a lost sample.
    marked = cells.sentinels(values)
    values, step = np.where(marked, np.nan, values), None
    known = np.isfinite(values)
    if seconds is not None and is_sparse(known, is_held=False):
        pace = pace_of(np.diff(seconds[known & np.isfinite(seconds)]))
        step = pace and pace.step
    remark = f"{marked.sum()} overload value(s)" * bool(marked.any())
    return Column(position, name, unit, values, int(np.sum(~known)), step, remark)


def _named(table: pd.DataFrame, name: str | None) -> str | None:
    """Return the position of a column that the user named, such as "@2".

    The result is None if no name was given, or if the column is in another of the file's tables.
    """
    header = table.attrs["header"]
    aliases = {at: path.rpartition(".")[2] for at, path in enumerate(header)}
    places = find_columns(header, [name], aliases)[name] if name else []
    if name and not places:
        # This raises the usual error for a missing column.
        locate(table.attrs["source"], header, Request([name]), aliases)
    return next((f"@{at + 1}" for at in places if f"@{at + 1}" in table), None)


def overview(
    table: pd.DataFrame,
    time: str | None,
    time_unit: str | None,
    run: str | None,
    span: tuple[Any, Any],
) -> Overview:
    """Describe a table that holds every column under its position, as `@1`, `@2`, ...

    The time column is guessed unless `time` names it. `run` names any column that tells runs apart.
    `span` holds the start and the stop in seconds, either of which may be None.
    """
    source, headers = table.attrs["source"], table.attrs["headers"]
    clock, run = _named(table, time) or _finest_clock(table), _named(table, run)
    label = clock and (headers[clock] or clock)
    # `Columns` must name a state, so "" stands in for one.
    table = within_span(
        table, Columns("", time=clock, time_unit=time_unit, start=span[0], stop=span[1])
    )
    lead = _leading_channel(table, {clock, run}) if clock else None
    # A dummy state, known on every row or on the leading channel's, is split like a real one. So
    # the runs are those that the clock allows.
    state = np.zeros(len(table)) if lead is None else np.where(table[lead].isna(), np.nan, 0)
    timed = (
        table[list(filter(None, {clock, run}))].rename(columns={clock: label}).assign(**{"": state})
    )
    timed.attrs |= {key: {label: table.attrs[key].get(clock)} for key in ("headers", "units")}
    seconds, step, unit, runs, gaps, remarks = None, None, None, [], 0, list(table.attrs["remarks"])
    try:
        cut = into_pieces(timed, Columns([""], time=label, run=run, time_unit=time_unit), {})
    except ValueError as error:
        remarks.append(str(error).removeprefix(source).lstrip(":, "))
    else:
        # A piece is one unbroken run, and the tick is the time column's unit in seconds.
        runs = [(float(piece.times[0]), float(piece.times[-1])) for piece in cut.pieces]
        gaps, step, tick = cut.gaps, cut.columns.step, cut.times.tick
        remarks = cut.said()
        if lead is not None:
            name = headers[lead] or lead
            remarks = [remark for remark in remarks if remark != cut.clock.remark]
            remarks.append(f"the channels have their own rates. The step and runs are of {name!r}.")
        if label:
            seconds = cut.times.seconds
            unit = next((name for name in TIME_UNITS if TIME_UNITS[name] == tick), f"{tick:g} s")
    columns = [_column(table, key, seconds) for key in table]
    columns = [
        column._replace(remark="time") if column.position == clock else column for column in columns
    ]
    return Overview(source, len(table), columns, label, unit, seconds, step, runs, gaps, remarks)
