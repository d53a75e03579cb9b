"""A query's log in which a sensor was dead."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Trajectory, changed
from dcl_jax.io import cells
from dcl_jax.io.rates import is_sparse
from dcl_jax.io.runs import Runs, split_runs


def _is_blank(table: pd.DataFrame, name: str, is_state: bool) -> bool:
    """An input may be logged only when it changes, and a state at a slower rate."""
    middle = len(table) // 2
    # Text is slow to convert. A channel that is lost for most rows lacks one of these.
    probed = [str(table[name].iloc[at]) for at in (0, middle, len(table) - 1) if middle]
    if all(map(cells.is_value, probed)) and table[name].dtype.kind == "O":
        return False
    values = cells.numbers(table, name)
    known = np.isfinite(values) & ~cells.sentinels(values)
    is_lost = is_state and known.sum() < middle and not is_sparse(known, is_held=False)
    return bool(is_lost or not known.any())


def split_query(table: pd.DataFrame, columns: Columns) -> Runs:
    """A dead sensor's column is NaN throughout, so that the others are not lost with it."""
    names = *columns.states, *columns.controls
    blank = [name for name in names if _is_blank(table, name, name in columns.states)]
    if not blank or {*columns.states} <= {*blank}:
        return split_runs(table, columns, {})
    roles = {role: getattr(columns, role) for role in ("states", "controls")}
    rest = {role: [name for name in names if name not in blank] for role, names in roles.items()}
    found = split_runs(table, dataclasses.replace(columns, **rest), {})  # type: ignore[arg-type]

    def with_blanks(run: Trajectory) -> Any:
        filled = {
            role: pd.DataFrame(getattr(run, role), columns=rest[role])
            .reindex(columns=names)
            .to_numpy(float)
            for role, names in roles.items()
        }
        return changed(run, **filled, columns=dataclasses.replace(columns, step=found.step))

    note = f"{table.attrs['source']}: {', '.join(map(repr, blank))} is blank in most rows or all."
    return found._replace(
        runs=list(map(with_blanks, found.runs)), note=f"{note} {found.note}".strip()
    )
