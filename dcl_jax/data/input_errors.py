"""Two things that happen to arrays: samples go missing, and rows and columns change places."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dcl_jax.runtime.checks import AnyArray

TRANSPOSE = "Time runs down the rows: transpose an array whose samples run along its columns."
TRANSPOSED = f"The states have more columns than rows, and look transposed. {TRANSPOSE}"
# Neighbours in time are this many times closer, in the mean square, than neighbouring channels.
_SMOOTHER = 4.0
# Fewer columns show no smoothness across.
_LEAST_COLUMNS = 5


def whole_stretches(
    states: Float[np.ndarray, "samples n"], controls: Float[np.ndarray, "steps m"]
) -> list[slice]:
    """The stretches of steps that have their input, and a state on either side."""
    present = ~np.isnan(states).any(1)
    sound = present[:-1] & present[1:] & ~np.isnan(controls).any(1)
    edges = np.flatnonzero(np.diff(sound, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def looks_transposed(tables: Sequence[AnyArray]) -> bool:
    """All are wider than long, and they change more smoothly across than down."""
    if not (tables and all(each.shape[1] >= max(len(each) + 1, _LEAST_COLUMNS) for each in tables)):
        return False
    down, across = (
        np.mean([np.mean(np.diff(each, axis=axis) ** 2) for each in tables]) for axis in (0, 1)
    )
    return bool(down > _SMOOTHER * across)
