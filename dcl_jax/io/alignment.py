"""Readings that stand on rows of their own, gathered into one row for each time."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Int

from dcl_jax.io import cells
from dcl_jax.io.table import Request, Table
from dcl_jax.io.times import ticks_of


def aligned(table: Table, owners: Int[np.ndarray, " rows"], request: Request) -> Table:
    """`owners` number the channel of each row. Rows where they are negative are not wanted."""
    kept = np.flatnonzero(owners >= 0)
    columns = {at: each.iloc[kept].reset_index(drop=True) for at, each in table.columns.items()}
    table = dataclasses.replace(table, columns=columns, lines=table.lines[kept], breaks=())
    keys = pd.DataFrame({"owner": owners[kept], "run": 0})
    for name in request.optional:
        if name in table.positions:
            codes = pd.Series(cells.labels(table, name))
            keys["run"] = keys.run * (len(kept) + 1) + codes.where(codes >= 0).ffill().fillna(0)
    own = [keys.run, keys.owner]
    if request.time:
        keys["tick"] = ticks_of(table, request.time)
    else:
        keys["tick"] = keys.groupby(own).cumcount()
        if np.ptp(np.unique(keys.owner, return_counts=True)[1]) > 1:
            raise ValueError(
                f"{table.source}: the channels have different numbers of readings. Name the time "
                "column (--time), and they are brought to one clock."
            )
    # A clock that is set back begins another recording.
    keys["lap"] = (keys.tick.groupby(own).diff() < 0).groupby(own).cumsum()
    keys["repeat"] = keys.groupby(["run", "owner", "lap", "tick"], dropna=False).cumcount()
    rows = keys.groupby(["run", "lap", "tick", "repeat"], dropna=False).ngroup().to_numpy()
    return dataclasses.replace(
        table,
        columns={at: each.groupby(rows).first() for at, each in columns.items()},
        lines=pd.Series(table.lines).groupby(rows).first().to_numpy(),
    )
