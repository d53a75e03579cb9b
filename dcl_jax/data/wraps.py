"""Outputs that jump while the machine does not: wrapped angles, and quaternions that flip sign.

An angle means the same after a full turn, and the quaternions q and -q are one attitude. This
module finds such outputs from their values alone, and makes them continuous. The models and the
resampling of logs would otherwise take each jump for motion. In the shapes, n counts the outputs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.runtime.checks import AnyArray, namespace

# These are a full turn in radians and in degrees.
_TURNS = 2 * math.pi, 360.0
# An angle's range may be up to this many turns, since noise that is added after wrapping carries a
# reading a little past the turn.
_OVERSHOOT = 1.1
# Noise may take a quaternion's length this far from 1.
_OFF_UNIT = 0.05
# A step between samples of over _LARGE turns is too large to be motion, and one of over _WHOLE
# turns is nearly a whole turn.
_LARGE, _WHOLE = 0.25, 0.75
# A quaternion must have a length near 1 in this share of the rows. The rest may be spikes.
_MOSTLY = 0.99


def find_turns(runs: Sequence[Float[np.ndarray, "_ n"]]) -> tuple[float, ...]:
    """Return each column's full turn if it wraps, and otherwise 0.

    A column wraps if it stays within a turn, and its large steps are all nearly a whole turn.
    """
    ranges = np.ptp(np.vstack(runs), axis=0)
    steps = np.vstack([np.abs(np.diff(run, axis=0)) for run in runs])
    turns = np.zeros(len(ranges))
    for turn in _TURNS:
        whole, large = (steps > _WHOLE * turn).sum(0), (steps > _LARGE * turn).sum(0)
        turns[(ranges < _OVERSHOOT * turn) & (whole > 0) & (whole == large)] = turn
    return tuple(turns.tolist())


def unwrap(samples: Float[AnyArray, "rows n"], turns: Sequence[float]) -> Float[AnyArray, "rows n"]:
    """Remove the jumps of a whole turn from each column whose entry in `turns` is not 0."""
    if not any(turns):
        return samples
    xp = namespace(samples)
    columns = zip(samples.T, turns, strict=True)
    return xp.column_stack([xp.unwrap(x, period=turn) if turn else x for x, turn in columns])


def quaternion_starts(samples: Float[AnyArray, "rows n"]) -> dict[int, Any]:
    """Return, by each column's index, whether it and the next three form a vector of length 1."""
    xp = namespace(samples)
    lengths = [xp.linalg.norm(samples[:, at : at + 4], axis=1) for at in range(len(samples.T) - 3)]
    misses = xp.array([xp.quantile(xp.abs(length - 1), _MOSTLY) for length in lengths])
    # Where such sets of four columns overlap, only the one whose length is closest to 1 counts.
    return {
        at: (miss < _OFF_UNIT) & (misses[max(at - 3, 0) : at + 4].argmin() == min(at, 3))
        for at, miss in enumerate(misses)
    }


def unflip(samples: Float[AnyArray, "rows n"], starts: dict[int, Any]) -> Float[AnyArray, "rows n"]:
    """Give each quaternion the sign that continues the sample before it.

    `starts` says which columns begin a quaternion, as `quaternion_starts` does.
    """
    xp = namespace(samples, starts)
    for first, is_quaternion in starts.items():
        q = samples[:, first : first + 4]
        flips = xp.cumsum(xp.pad(xp.sum(q[1:] * q[:-1], axis=1) < 0, (1, 0))) % 2 == 1
        is_component = (np.arange(len(samples.T)) - first) // 4 == 0
        samples = xp.where(is_quaternion & flips[:, None] & is_component[None], -samples, samples)
    return samples


@dataclass(frozen=True)
class Wraps:
    """Which of a model's outputs are wrapped angles, and which are quaternions.

    Attributes:
        turns: each output's full turn, which is 2π or 360, or 0 if the output does not wrap.
        quaternions: the index of the first of each quaternion's four outputs.
    """

    turns: tuple[float, ...]
    quaternions: tuple[int, ...]

    def continuous(self, samples: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
        """Return the samples without flips of sign or jumps of a whole turn."""
        unflipped = unflip(samples, dict.fromkeys(self.quaternions, True))
        return np.asarray(unwrap(unflipped, self.turns))

    def difference(
        self, measured: Float[AnyArray, " n"], predicted: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        """Return measured - predicted, with the turns and quaternion signs that make it least."""
        errors = -predicted + measured
        for first in self.quaternions:
            q, predicted_q = measured[first : first + 4], predicted[first : first + 4]
            nearest = jnp.where(q @ predicted_q < 0, -q, q)
            errors = errors.at[first : first + 4].set(nearest - predicted_q)
        if any(self.turns):
            turns = np.array(self.turns)
            errors -= turns * jnp.round(errors / np.where(turns > 0, turns, 1))
        return errors


def find_wraps(runs: Sequence[Float[np.ndarray, "_ n"]]) -> Wraps:
    starts = quaternion_starts(np.vstack(runs))
    return Wraps(find_turns(runs), tuple(first for first in starts if starts[first]))
