"""A guard against leakage between folds, by known runs that hold the same samples.

Copies and overlapping windows are such runs. A model that has learned from one has seen the other's
noise, so it identifies that run better than it would a new one. Runs are compared by short
sequences of their outputs' steps, which stay the same where each window was centred on its own.
"""

import numpy as np
from jaxtyping import Bool, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array

from dcl_jax.data.levels import ranks
from dcl_jax.data.recordings import Rows

# A sequence has this many steps. It counts only if at least half of them differ from the step
# before, since a sensor at rest or on a ramp repeats itself by chance.
_SEQUENCE_ROWS = 16
# A run overlaps another if that one holds this share of its sequences.
_LEAST_SHARE = 0.1


def overlaps(rows: Rows, runs: Int[np.ndarray, " rows"]) -> csr_array:
    """Return a symmetric matrix over the runs, which is nonzero where two share samples.

    `runs` numbers each row's run, from 0.
    """
    count = runs.max() + 1
    if rows.size < _SEQUENCE_ROWS:
        return csr_array((count, count))
    steps = ranks(np.float32(rows.next_states - rows.states[:, : rows.sizes[0]]))
    sequences, owners = (sliding_window_view(series, _SEQUENCE_ROWS) for series in (steps, runs))
    is_varied = 2 * np.count_nonzero(np.diff(sequences), axis=1) >= _SEQUENCE_ROWS
    counted = is_varied & (owners[:, 0] == owners[:, -1])
    if not counted.any():
        return csr_array((count, count))
    places = owners[counted, 0], ranks(sequences[counted])
    holds = csr_array((np.ones(counted.sum()), places), (count, len(steps))).sign()
    shared = holds @ holds.T
    is_held = shared.multiply(1 / np.maximum(shared.diagonal(), 1)[:, None]) >= _LEAST_SHARE
    return csr_array(is_held + is_held.T, dtype=float)


def repeated_runs(overlap: csr_array) -> Bool[np.ndarray, " runs"]:
    """Mark the runs to set aside so that no two of the rest overlap. Earlier runs are kept."""
    is_repeat = np.zeros(overlap.shape[0], bool)
    for run in np.flatnonzero(overlap.sum(1) > 1):
        if not is_repeat[run]:
            partners = overlap[[run]].indices
            is_repeat[partners[partners > run]] = True
    return is_repeat
