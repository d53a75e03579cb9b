"""The derivative of the Kalman gain by the weights, from the derivative of Riccati's equation.

    dP = F dP Fᵀ + dA P⁺ Aᵀ + A P⁺ dAᵀ,    F = A (I - K C),    dK = (I - K C) dP Cᵀ S⁻¹

A is the transition, C the sensors' matrix and K the gain. P and P⁺ are the state's covariance
before and after a correction, and S is the innovations' covariance.

The sensitivity recursion in `passes` holds the gain fixed. But where process noise dominates, a
weight acts as strongly through the gain as it does directly, and a step that ignores this goes
uphill. So that path is added, as it is in each run's average filter.
"""

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.models.state_space.passes import Averages
from dcl_jax.models.state_space.structure import Structure
from dcl_jax.runtime.numbers import SLACK

# The equation is summed over 2 to this power rows, and not to its limit, since a filter need not
# have settled.
_DOUBLINGS = 7


def through_gains(
    structure: Structure, rows: Int[np.ndarray, " terms"], usual: Averages
) -> tuple[Float[np.ndarray, "terms d"], Float[np.ndarray, "terms n"]]:
    """Return how each term's weight changes the filter of one run.

    `rows` are the states that the terms drive, and `usual` is the run's average filter. The first
    result is the derivative of each state's gain from the whitened innovation of the output that
    owns it. The second is the derivative of the log of each innovation's variance.
    """
    size, sense, identity = structure.size, structure.sense, np.eye(structure.size)
    a, corrected = (matrix[:size, :size] for matrix in (usual.transition, usual.covariance))
    jacobians, carried = usual.jacobians[: len(rows), :size], (a + identity) / 2
    ahead = a @ corrected @ a.T + carried @ structure.noise.disturbance @ carried.T
    spread = sense @ ahead @ sense.T
    spread += np.diag(structure.noise.sensors + SLACK * np.diag(spread))
    whitened = np.linalg.solve(np.linalg.cholesky(spread), sense)
    keep = identity - ahead @ whitened.T @ whitened
    closed = a @ keep
    closed /= max(np.abs(np.linalg.eigvals(closed)).max(), 1)
    shared = corrected @ a.T + structure.noise.disturbance @ carried.T / 2
    change = carried.T[rows][:, :, None] * (jacobians @ carried @ shared)[:, None, :]
    change = change + change.swapaxes(1, 2)
    for _ in range(_DOUBLINGS):
        change, closed = change + closed @ change @ closed.T, closed @ closed
    seen = change @ whitened.T
    return (keep @ seen)[:, np.arange(size), structure.owners], np.einsum(
        "nd,adn->an", whitened, seen
    )
