"""Time alignment of channels whose readings stand on rows of their own.

A long table has one reading on each row, and channels with different clocks are stacked one below
the other. This module sorts such rows by run and time, and can merge the rows of one time.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from dcl_jax.io import cells
from dcl_jax.io.names import Request
from dcl_jax.io.times import ticks_of


def _count_since(
    events: Bool[np.ndarray, " rows"], resets: Bool[np.ndarray, " rows"]
) -> np.ndarray:
    """Return, for each row, the number of events since the last reset."""
    total = np.cumsum(events)
    return np.asarray(total - np.maximum.accumulate(np.where(resets, total, 0)))


def aligned(
    table: pd.DataFrame, owners: Int[np.ndarray, " rows"], request: Request, merges: bool = True
) -> pd.DataFrame:
    """Return the rows in order of run and time.

    `owners` numbers the channel, or the clock, that each row belongs to. If `merges` is true, the
    readings of one time are merged into one row. Otherwise the rows are only sorted, so that each
    channel is later resampled from its own times. Without a time column, the k-th readings of all
    channels count as simultaneous.
    """
    runs = np.zeros(len(table), int)
    for name in filter(table.__contains__, request.optional):
        codes = pd.Series(cells.labels(table, name))
        runs = runs * (len(table) + 1) + codes.where(codes >= 0).ffill().fillna(0).to_numpy(int)
    order = np.lexsort((owners, runs))
    runs, owners = runs[order], owners[order]
    begins = (np.diff(runs, prepend=-1) != 0) | (np.diff(owners, prepend=-1) != 0)
    if request.time:
        ticks = ticks_of(table, request.time)[order]
    elif np.ptp(np.unique(owners, return_counts=True)[1]) > 1:
        raise ValueError(
            f"{table.attrs['source']}: the channels have different numbers of readings. Name the "
            "time column (--time), and they are brought to one clock."
        )
    else:
        ticks = _count_since(~begins, begins)
    # A clock that is set back begins another recording, and a repeated time gets another row.
    steps = np.diff(ticks, prepend=ticks[:1])
    laps, repeats = _count_since(steps < 0, begins), _count_since(steps == 0, begins | (steps != 0))
    keys = [key for key in (repeats, ticks, laps, runs) if key is ticks or key.any()]
    in_time = np.lexsort(keys)
    in_order = table.iloc[order[in_time]]
    if merges:
        is_new = np.any([np.diff(key[in_time], prepend=np.nan) != 0 for key in keys], axis=0)
        in_order = in_order.groupby(np.cumsum(is_new)).first().set_axis(in_order.index[is_new])
    in_order.attrs = table.attrs | {"breaks": []}
    return in_order
