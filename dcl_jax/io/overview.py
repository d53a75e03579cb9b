"""What the readers see in a log, before any column has a role."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dcl_jax.data.columns import Columns
from dcl_jax.data.resample import pace_of
from dcl_jax.data.time_units import TIME_UNITS, is_time_name, seconds_in, unit_in_name
from dcl_jax.io import cells
from dcl_jax.io.rates import is_sparse
from dcl_jax.io.runs import into_pieces
from dcl_jax.io.table import Request, Table, find_columns, locate


class Column(NamedTuple):
    """`values` are None for text. `step` is given if the column is slower than the rows."""

    position: str
    name: str
    unit: str
    values: Float[np.ndarray, " rows"] | None
    missing: int
    step: float | None
    remark: str


class Overview(NamedTuple):
    """`runs` are the first and last second of each, or rows if there is no time."""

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


def _time_position(table: Table) -> int | None:
    def merit(at: int) -> tuple[bool, bool]:
        name, unit = table.header[at].rpartition(".")[2], table.units.get(at, "")
        is_timed = bool(seconds_in(unit) or unit_in_name(name))
        return is_time_name(name), is_timed or table.columns[at].dtype.kind in "mM"

    best = max(table.columns, key=merit, default=None)
    return best if best is not None and any(merit(best)) else None


def _leading_channel(table: Table, others: set[int | None]) -> int | None:
    """The fastest, if each channel has rows of its own."""
    known = {at: each.notna().to_numpy() for at, each in table.columns.items() if at not in others}
    known = {at: own for at, own in known.items() if at >= table.first_channel}
    numeric = [at for at in known if table.columns[at].dtype.kind == "f" or known[at].all()]
    lead = max(numeric, key=lambda at: known[at].sum(), default=None)
    return lead if lead is not None and is_sparse(known[lead], is_held=False) else None


def _column(table: Table, at: int, seconds: np.ndarray | None) -> Column:
    position, name, unit = f"@{at + 1}", table.header[at].strip(), table.units.get(at, "")
    try:
        values = cells.numbers(table, position)
    except ValueError as error:
        text, missing = cells.as_text(table[position])
        is_numeric = text[~missing][:100].map(cells.is_number).mean() > 0.5
        remark = str(error).removeprefix(f"{table.source}, ") if is_numeric else "text"
        return Column(position, name, unit, None, int(missing.sum()), None, remark)
    marked = cells.sentinels(values)
    values, step = np.where(marked, np.nan, values), None
    known = np.isfinite(values)
    if seconds is not None and is_sparse(known, is_held=False):
        pace = pace_of(np.diff(seconds[known & np.isfinite(seconds)]))
        step = pace and pace.step
    remark = f"{marked.sum()} overload value(s)" * bool(marked.any())
    return Column(position, name, unit, values, int(np.sum(~known)), step, remark)


def overview(table: Table, time: str | None, time_unit: str | None, run: str | None) -> Overview:
    """`table` holds every column. The time column is guessed, unless it is named."""
    aliases = {at: name.rpartition(".")[2] for at, name in enumerate(table.header)}
    given = [name for name in (time, run) if name]
    named: dict[str, int] = {}
    for name, places in find_columns(table.header, given, aliases).items():
        if not places:
            locate(table.source, table.header, Request([name]), aliases)
        # The column may be in another of the file's tables.
        if here := [at for at in places if at in table.columns]:
            named[name] = here[0]
    time_at, run = named.get(time or "", _time_position(table)), run if run in named else None
    label = None if time_at is None else table.header[time_at] or f"@{time_at + 1}"
    # The rows stand for a state, so the runs are those that the clock allows.
    filler, size = len(table.header), len(table.lines)
    lead = _leading_channel(table, {time_at, *named.values()}) if label else None
    state = np.zeros(size) if lead is None else np.where(table.columns[lead].isna(), np.nan, 0)
    roles = {"": filler} | named | ({label: time_at} if label and time_at is not None else {})
    timed = dataclasses.replace(
        table, positions=roles, columns=table.columns | {filler: pd.Series(state)}
    )
    seconds, step, unit, runs, gaps, remarks = None, None, None, [], 0, list(table.remarks)
    try:
        found = into_pieces(timed, Columns([""], time=label, run=run, time_unit=time_unit), {})
    except ValueError as error:
        remarks.append(str(error).removeprefix(table.source).lstrip(":, "))
    else:
        runs = [(float(piece.times[0]), float(piece.times[-1])) for piece in found.pieces]
        gaps, step, tick = found.gaps, found.columns.step, found.times.tick
        remarks = found.said()
        if lead is not None:
            name = table.header[lead] or f"@{lead + 1}"
            remarks = [each for each in remarks if each != found.clock.remark]
            remarks.append(f"the channels have their own rates. The step and runs are of {name!r}.")
        if label:
            seconds = found.times.seconds
            unit = next((name for name in TIME_UNITS if TIME_UNITS[name] == tick), f"{tick:g} s")
    columns = [_column(table, at, seconds) for at in sorted(table.columns)]
    columns = [
        each._replace(remark="time") if at == time_at else each
        for at, each in zip(sorted(table.columns), columns, strict=True)
    ]
    return Overview(table.source, size, columns, label, unit, seconds, step, runs, gaps, remarks)
