"""Outputs that jump while the machine does not: wrapped angles, and quaternions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.runtime.checks import AnyArray, namespace

# Radians and degrees.
_TURNS = 2 * math.pi, 360.0
# Noise that is added after wrapping carries a reading a little past the turn.
_OVERSHOOT = 1.1
# How far noise may take a quaternion's length from 1.
_OFF_UNIT = 0.05
# In turns: a step that is too large to be motion, and one that is nearly whole.
_LARGE, _WHOLE = 0.25, 0.75
# The share of the rows that must have that length. The rest may be spikes.
_MOSTLY = 0.99


def find_turns(runs: Sequence[Float[np.ndarray, "_ n"]]) -> tuple[float, ...]:
    """Each column's full turn if it wraps, and otherwise 0.

    A column wraps if it stays within a turn, and its large steps are all nearly a whole turn.
    """
    ranges = np.ptp(np.vstack(runs), axis=0)
    steps = np.vstack([np.abs(np.diff(run, axis=0)) for run in runs])
    found = np.zeros(len(ranges))
    for turn in _TURNS:
        whole, large = (steps > _WHOLE * turn).sum(0), (steps > _LARGE * turn).sum(0)
        found[(ranges < _OVERSHOOT * turn) & (whole > 0) & (whole == large)] = turn
    return tuple(found.tolist())


def unwrap(samples: Float[AnyArray, "rows n"], turns: Sequence[float]) -> Float[AnyArray, "rows n"]:
    if not any(turns):
        return samples
    xp, columns = namespace(samples), zip(samples.T, turns, strict=True)
    return xp.column_stack([xp.unwrap(x, period=turn) if turn else x for x, turn in columns])


def quaternion_starts(samples: Float[AnyArray, "rows n"]) -> dict[int, Any]:
    """For each column, whether it and the next three form a vector of length 1 throughout."""
    xp = namespace(samples)
    lengths = [xp.linalg.norm(samples[:, at : at + 4], axis=1) for at in range(len(samples.T) - 3)]
    misses = xp.array([xp.quantile(xp.abs(each - 1), _MOSTLY) for each in lengths])
    # Of those that overlap, the closest counts.
    return {
        at: (miss < _OFF_UNIT) & (misses[max(at - 3, 0) : at + 4].argmin() == min(at, 3))
        for at, miss in enumerate(misses)
    }


def unflip(samples: Float[AnyArray, "rows n"], starts: dict[int, Any]) -> Float[AnyArray, "rows n"]:
    """q and -q are one attitude. Each sample gets the sign that continues the one before it."""
    xp = namespace(samples, starts)
    for first, is_quaternion in starts.items():
        q, own = samples[:, first : first + 4], (np.arange(len(samples.T)) - first) // 4 == 0
        flips = xp.cumsum(xp.pad(xp.sum(q[1:] * q[:-1], axis=1) < 0, (1, 0))) % 2 == 1
        samples = xp.where(is_quaternion & flips[:, None] & own[None, :], -samples, samples)
    return samples


@dataclass(frozen=True)
class Wraps:
    """Each output's full turn or 0, and the first output of each quaternion."""

    turns: tuple[float, ...]
    quaternions: tuple[int, ...]

    def continuous(self, samples: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
        return np.asarray(
            unwrap(unflip(samples, dict.fromkeys(self.quaternions, True)), self.turns)
        )

    def difference(
        self, measured: Float[AnyArray, " n"], predicted: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        """From the prediction to the nearest of the readings that mean the same."""
        errors = -predicted + measured
        for first in self.quaternions:
            q, own = measured[first : first + 4], predicted[first : first + 4]
            errors = errors.at[first : first + 4].set(jnp.where(q @ own < 0, -q, q) - own)
        if any(self.turns):
            turns = np.array(self.turns)
            errors -= turns * jnp.round(errors / np.where(turns > 0, turns, 1))
        return errors


def find_wraps(runs: Sequence[Float[np.ndarray, "_ n"]]) -> Wraps:
    starts = quaternion_starts(np.vstack(runs))
    return Wraps(find_turns(runs), tuple(at for at, found in starts.items() if found))
