"""Angles that are logged within one turn."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

_TURNS = 2 * math.pi, 360.0
# Noise that is added after wrapping carries a reading a little past the turn.
_OVERSHOOT = 1.1


def find_turns(runs: Sequence[Float[np.ndarray, "_ n"]]) -> tuple[float, ...]:
    """Each column's full turn if it wraps, and otherwise 0.

    A column wraps if it stays within a turn, and its large steps are all nearly a whole turn.
    """
    ranges = np.ptp(np.vstack(runs), axis=0)
    steps = np.vstack([np.abs(np.diff(run, axis=0)) for run in runs])
    found = np.zeros(len(ranges))
    for turn in _TURNS:
        whole, large = (steps > 0.75 * turn).sum(0), (steps > 0.25 * turn).sum(0)
        found[(ranges < _OVERSHOOT * turn) & (whole > 0) & (whole == large)] = turn
    return tuple(found.tolist())


def unwrap(
    samples: Float[np.ndarray, "rows n"], turns: Sequence[float]
) -> Float[np.ndarray, "rows n"]:
    if not any(turns):
        return samples
    columns = zip(samples.T, turns, strict=True)
    return np.column_stack([np.unwrap(x, period=turn) if turn else x for x, turn in columns])
