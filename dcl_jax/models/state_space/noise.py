"""The sensor noise and the process noise, and a Newton step on their likelihood."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.linalg import solve_scaled
from dcl_jax.models.state_space.passes import Smoothed
from dcl_jax.runtime.numbers import SLACK, TINY

# The most that the log of a variance moves in one step.
_LONGEST_STEP = 3.0
# The damping of each entry starts here, and doubles while its step is too long.
_DAMPING, _MOST_DOUBLINGS = 0.02, 20
# A disturbance that explains less than this many rows has vanished, and must be able to return.
_VANISHED = 0.1


class Noise(NamedTuple):
    """Each state has a disturbance of its own, and a share of its partner's."""

    sensors: Float[np.ndarray, " n"]
    own: Float[np.ndarray, " d"]
    shares: Float[np.ndarray, " d"]
    partners: Int[np.ndarray, " d"]

    @property
    def _mixing(self) -> Float[np.ndarray, "d d"]:
        identity = np.eye(len(self.own))
        return identity + self.shares[:, None] * identity[self.partners]

    @property
    def disturbance(self) -> Float[np.ndarray, "d d"]:
        return self._mixing * self.own @ self._mixing.T

    @property
    def changes(self) -> Float[np.ndarray, "changes d d"]:
        """The disturbance's derivatives by the log of each `own`, then by each share."""
        size, columns = len(self.own), self._mixing.T
        has_partner = self.partners != np.arange(size)
        moved = np.einsum("ka,kb->kab", np.eye(size), columns[self.partners])
        moved *= (has_partner * self.own[self.partners])[:, None, None]
        by_own = np.einsum("k,ka,kb->kab", self.own, columns, columns)
        return np.concatenate([by_own, moved + moved.swapaxes(1, 2)])


def score(noise: Noise, smoothed: Smoothed) -> tuple[np.ndarray, np.ndarray]:
    """The deviance's gradient is the second minus the first: by the entries of `changes`, and then
    by the log of each sensor's variance."""

    def along(process: Any, sensors: Any) -> np.ndarray:
        return np.append(np.tensordot(noise.changes, process, 2), noise.sensors * sensors)

    observed = along(smoothed.process.T @ smoothed.process, np.sum(smoothed.sensors**2, axis=0))
    return observed, along(smoothed.process_information, smoothed.sensor_information)


def improved(
    noise: Noise, smoothed: Smoothed, least: Float[np.ndarray, " n"], length: float
) -> Noise:
    size, (observed, expected) = len(noise.own), score(noise, smoothed)
    shares, downhill = slice(size, 2 * size), observed - expected
    stiffness = np.diag(smoothed.process_information) * noise.own[noise.partners]
    # Far from the optimum, a variance is off by about the ratio of the two, not their difference.
    ratios = np.clip(np.abs(expected) / (np.abs(observed) + TINY), SLACK, 1 / SLACK)
    stretch = np.sqrt((np.abs(ratios - 1) + SLACK) / (np.abs(np.log(ratios)) + SLACK))
    firmness, farthest = np.abs(observed), np.full(len(downhill), _LONGEST_STEP)
    stretch[shares], firmness[shares] = 1, stiffness
    # A share may at most double what its state and its partner disturb.
    farthest[shares] = np.sqrt(
        np.abs(expected[:size] + expected[noise.partners]) / (stiffness + TINY)
    )
    held = np.concatenate(
        [expected[:size] < _VANISHED, np.zeros(size, bool), noise.sensors <= least]
    )
    free = (firmness > 0) & ~(held & (downhill < 0))
    step, damping = np.zeros(len(downhill)), np.full(len(downhill), _DAMPING / length**2)
    # Cutting single entries short could turn the step uphill, and damping them cannot.
    for _ in range(_MOST_DOUBLINGS):
        matrix = (np.diag(damping * firmness) + smoothed.gram) * np.outer(stretch, stretch)
        step[free] = length * solve_scaled(matrix[np.ix_(free, free)], downhill[free])
        if not (far := np.abs(step) > length * farthest).any():
            break
        damping[far] *= 2
    step = np.clip(step, -farthest, farthest)
    return noise._replace(
        sensors=np.maximum(noise.sensors * np.exp(step[2 * size :]), least),
        own=noise.own * np.exp(step[:size]),
        shares=noise.shares + step[shares],
    )
