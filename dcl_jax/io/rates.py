"""A sensor that is slower than the log leaves blank cells between its samples."""

import numpy as np
from jaxtyping import Float

# An interval this many times the sensor's usual one is a real gap.
_GAP = 1.5
# Clocks that differ by this factor count as the same.
_SAME = 1.01


def filled_between_samples(
    times: Float[np.ndarray, " rows"], column: Float[np.ndarray, " rows"], step: float, hold: bool
) -> Float[np.ndarray, " rows"]:
    """Interpolated, or else held. A sensor slower than `step` keeps its blanks, as does a gap."""
    sampled = np.flatnonzero(np.isfinite(column) & np.isfinite(times))
    if not 2 <= len(sampled) < len(column):
        return column
    intervals = np.diff(times[sampled])
    if not 0 < (usual := np.median(intervals)) <= _SAME * step:
        return column
    blank = np.setdiff1d(np.arange(sampled[0], sampled[-1]), sampled, assume_unique=True)
    spans = np.searchsorted(sampled, blank) - 1
    bridged = (intervals[spans] > 0) & (intervals[spans] < _GAP * usual)
    blank, spans, filled = blank[bridged], spans[bridged], column.copy()
    before, after = sampled[spans], sampled[spans + 1]
    shares = 0.0 if hold else (times[blank] - times[before]) / intervals[spans]
    filled[blank] = column[before] + shares * (column[after] - column[before])
    return filled
