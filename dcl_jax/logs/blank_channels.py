"""This module reads a query in which a sensor was dead.

A missing value normally splits a run, so one dead sensor would cost every row. Instead the log is
split by its other channels, and the dead one is returned as NaN.

`dcl_jax.logs.reading` calls `split_query` on each query's table, which is a DataFrame with a column
for each requested name. `identify` later takes an output that is NaN throughout for a dead sensor.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Trajectory, with_fields
from dcl_jax.logs import cells
from dcl_jax.logs.rates import is_sparse
from dcl_jax.logs.runs import LogRuns, split_runs


def _is_blank(table: pd.DataFrame, name: str, is_state: bool) -> bool:
    """Return whether a channel counts as dead.

    An input may be logged only when it changes, so it is dead only if it has no value at all. A
    state is also dead if it lacks most rows, unless its blanks recur so often that it is just
    sampled more slowly than the rows.
    """
    middle = len(table) // 2
    # Text is slow to convert, so the first, middle and last cells are tried first. If one outage
    # covers most rows, it covers one of these three.
    probed = [str(table[name].iloc[at]) for at in (0, middle, len(table) - 1) if middle]
    if all(map(cells.is_value, probed)) and table[name].dtype.kind == "O":
        return False
    values = cells.numbers(table, name)
    # Sentinels are numbers such as -9999, which a logger writes in place of a reading.
    known = np.isfinite(values) & ~cells.sentinels(values)
    is_lost = is_state and known.sum() < middle and not is_sparse(known, is_held=False)
    return bool(is_lost or not known.any())


def split_query(
    table: pd.DataFrame, columns: Columns, known_params: Mapping[str, float]
) -> LogRuns:
    """Split a query's table into runs, in which a dead sensor's column is NaN throughout.

    If every state is dead, no column is set aside, and the table is split like any other.
    `known_params` holds any parameter values that come from outside the table.
    """
    names = *columns.states, *columns.controls
    blank = [name for name in names if _is_blank(table, name, name in columns.states)]
    if not blank or {*columns.states} <= {*blank}:
        return split_runs(table, columns, known_params)
    roles = {role: getattr(columns, role) for role in ("states", "controls")}
    rest = {role: [name for name in names if name not in blank] for role, names in roles.items()}
    live = dataclasses.replace(columns, states=rest["states"], controls=rest["controls"])
    query = split_runs(table, live, known_params)

    # The dead columns are put back in their places, filled with NaN.
    def with_blanks(run: Trajectory) -> Any:
        filled = {
            role: pd.DataFrame(getattr(run, role), columns=rest[role])
            .reindex(columns=names)
            .to_numpy(float)
            for role, names in roles.items()
        }
        return with_fields(run, **filled, columns=dataclasses.replace(columns, step=query.step))

    note = f"{table.attrs['source']}: {', '.join(map(repr, blank))} is blank in most rows or all."
    return query._replace(
        runs=list(map(with_blanks, query.runs)), note=f"{note} {query.note}".strip()
    )
