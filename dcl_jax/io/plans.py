"""Reading a planned test: inputs on every row, and states on the first rows at least."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from dcl_jax.data.columns import Columns
from dcl_jax.io import cells
from dcl_jax.io.logs import read_table
from dcl_jax.io.runs import split_runs


def read_plan(
    log: Any, columns: Columns, delays: int, decimal: str | None
) -> tuple[
    Float[np.ndarray, " samples"], Float[np.ndarray, "samples n"], Float[np.ndarray, "steps m"]
]:
    """Times, the states as far as they are given (NaN elsewhere), and the controls."""
    columns = dataclasses.replace(columns, params=(), run=None)
    table = read_table(log, columns.names, (), decimal)
    # Sampling is checked as for any log, with a flag beside each state to carry its absence.
    parts = {name: table[name] for name in columns.names}
    flags = [f"\0{name}" for name in columns.states]
    for name, flag in zip(columns.states, flags, strict=True):
        values = cells.numbers(table, name)
        parts[name], parts[flag] = pd.Series(np.nan_to_num(values)), pd.Series(np.isfinite(values))
    filled = dataclasses.replace(
        table,
        positions={name: index for index, name in enumerate(parts)},
        column_at=list(parts.values()).__getitem__,
    )
    found = split_runs(filled, dataclasses.replace(columns, states=(*columns.states, *flags)), None)
    if found.note:
        raise ValueError(f"{found.note} A prediction needs the inputs of one unbroken run.")
    totals, shares = np.hsplit(np.asarray(found.runs[0].states), 2)
    states = totals / np.where(shares > 0, shares, np.nan)
    if len(states) < delays + 2 or np.isnan(states[: delays + 1]).any():
        raise ValueError(
            f"{table.source} must give {', '.join(columns.states)} for its first {delays + 1} "
            "step(s), to start from, and inputs for at least one more."
        )
    return found.times[0], states, np.asarray(found.runs[0].controls)
