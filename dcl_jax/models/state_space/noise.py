"""Maximum-likelihood estimation of the process and sensor noise, by average information.

The disturbance smoother gives the likelihood's gradient by the noise levels, and the "average
information" matrix, which stands in for its Hessian. Each round of training takes one damped Newton
step with them. Variances move by their logarithms, and so stay positive.

A disturbance is the process noise on a state's derivative, and the deviance is minus twice the log
likelihood. In shapes, d counts the states and n the outputs.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.linalg import solve_scaled
from dcl_jax.models.state_space.passes import Smoothed
from dcl_jax.runtime.numbers import ROUNDING, TINY

# The log of a variance moves by at most this much in one step.
_LONGEST_STEP = 3.0
# Each entry's relative damping starts at _DAMPING for a full step. It doubles while that entry's
# step is too long, up to _MOST_DOUBLINGS times.
_DAMPING, _MOST_DOUBLINGS = 0.02, 20
# A disturbance has vanished if its expected score, which is its effective number of degrees of
# freedom over all rows, is under this. It is lowered no further, so that it can return.
_VANISHED = 0.1


class Noise(NamedTuple):
    """The noise levels. Each state has a disturbance of its own, and a share of its partner's.

    A state's partner is the highest derivative of the same output or oscillator. The share lets the
    disturbances of a position and its speed be correlated.

    Attributes:
        sensors: each sensor's variance.
        variances: the variance of each state's own disturbance.
        shares: the factor by which the partner's disturbance also drives the state.
        partners: the index of each state's partner, or its own index if it has none.
    """

    sensors: Float[np.ndarray, " n"]
    variances: Float[np.ndarray, " d"]
    shares: Float[np.ndarray, " d"]
    partners: Int[np.ndarray, " d"]

    @property
    def _mixing(self) -> Float[np.ndarray, "d d"]:
        identity = np.eye(len(self.variances))
        return identity + self.shares[:, None] * identity[self.partners]

    @property
    def disturbance(self) -> Float[np.ndarray, "d d"]:
        """The covariance of the process noise."""
        return self._mixing * self.variances @ self._mixing.T

    @property
    def changes(self) -> Float[np.ndarray, "changes d d"]:
        """The disturbance's derivatives by the log of each variance, then by each share."""
        size, columns = len(self.variances), self._mixing.T
        has_partner = self.partners != np.arange(size)
        moved = np.einsum("ka,kb->kab", np.eye(size), columns[self.partners])
        moved *= (has_partner * self.variances[self.partners])[:, None, None]
        by_variances = np.einsum("k,ka,kb->kab", self.variances, columns, columns)
        return np.concatenate([by_variances, moved + moved.swapaxes(1, 2)])


def score(noise: Noise, smoothed: Smoothed) -> tuple[np.ndarray, np.ndarray]:
    """Return the observed and the expected part of the likelihood's score.

    The deviance's gradient is the expected part minus the observed one. It is by the entries of
    `Noise.changes`, and then by the log of each sensor's variance.
    """

    def along(process: Any, sensors: Any) -> np.ndarray:
        return np.append(np.tensordot(noise.changes, process, 2), noise.sensors * sensors)

    observed = along(smoothed.process.T @ smoothed.process, np.sum(smoothed.sensors**2, axis=0))
    return observed, along(smoothed.process_information, smoothed.sensor_information)


def improved(
    noise: Noise, smoothed: Smoothed, least: Float[np.ndarray, " n"], length: float
) -> Noise:
    """Return the noise levels after one damped Newton step.

    `least` is the floor of each sensor's variance. A `length` under 1 shortens the step, and damps
    it more.
    """
    observed, expected = score(noise, smoothed)
    downhill = observed - expected
    size = len(noise.variances)
    shares = slice(size, 2 * size)
    stiffness = np.diag(smoothed.process_information) * noise.variances[noise.partners]
    # Far from the optimum, a variance is off by about the ratio of the observed part to the
    # expected one. `stretch` rescales the curvature so that the step follows the log of that ratio.
    # ROUNDING and TINY keep the quotients finite.
    ratios = np.clip(np.abs(expected) / (np.abs(observed) + TINY), ROUNDING, 1 / ROUNDING)
    stretch = np.sqrt((np.abs(ratios - 1) + ROUNDING) / (np.abs(np.log(ratios)) + ROUNDING))
    # `firmness` scales each entry's damping, and `farthest` limits its step.
    firmness, farthest = np.abs(observed), np.full(len(downhill), _LONGEST_STEP)
    stretch[shares], firmness[shares] = 1, stiffness
    # A share's step may add at most as much disturbance as its state and its partner already have.
    disturbed = np.abs(expected[:size] + expected[noise.partners])
    farthest[shares] = np.sqrt(disturbed / (stiffness + TINY))
    # A vanished disturbance, or a sensor's variance at its floor, may rise but not fall.
    held = np.r_[expected[:size] < _VANISHED, np.zeros(size, bool), noise.sensors <= least]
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
        variances=noise.variances * np.exp(step[:size]),
        shares=noise.shares + step[shares],
    )
