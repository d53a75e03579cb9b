"""Checks for two common faults in the user's arrays: missing samples, and a transposed table."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dcl_jax.runtime.checks import AnyArray

TRANSPOSE = "Time runs down the rows: transpose an array whose samples run along its columns."
TRANSPOSED = f"The states have more columns than rows, and look transposed. {TRANSPOSE}"
# A table looks transposed if the mean squared difference down its rows is this many times that
# across its columns, since neighbours in time are closer than neighbouring channels.
_SMOOTHER = 4.0
# A table needs this many columns to show whether it is smooth across them.
_LEAST_COLUMNS = 5


def whole_stretches(
    states: Float[np.ndarray, "samples n"], controls: Float[np.ndarray, "steps m"]
) -> list[slice]:
    """Return the stretches of steps that have their input, and a state on either side."""
    present = ~np.isnan(states).any(1)
    sound = present[:-1] & present[1:] & ~np.isnan(controls).any(1)
    edges = np.flatnonzero(np.diff(sound, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def looks_transposed(tables: Sequence[AnyArray]) -> bool:
    """Return whether all tables are wider than long, and change more smoothly across than down."""
    if not (
        tables and all(table.shape[1] >= max(len(table) + 1, _LEAST_COLUMNS) for table in tables)
    ):
        return False
    down, across = (
        np.mean([np.mean(np.diff(table, axis=axis) ** 2) for table in tables]) for axis in (0, 1)
    )
    return bool(down > _SMOOTHER * across)
