"""How a weight acts through the filter's gain, which the sensitivity recursion holds fixed.

Where process noise dominates, that path is as strong as the direct one, and a step that ignores it
goes uphill. It is taken from each run's average filter, by the derivative of Riccati's equation:

    dP = F dP Fᵀ + dA P⁺ Aᵀ + A P⁺ dAᵀ,    F = A (I - K C),    dK = (I - K C) dP Cᵀ S⁻¹.
"""

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.models.state_space.passes import Averages
from dcl_jax.models.state_space.structure import Structure
from dcl_jax.runtime.numbers import SLACK

# The equation is summed over 2 to this power rows, since a filter need not have settled.
_DOUBLINGS = 7


def through_gains(
    structure: Structure, rows: Int[np.ndarray, " terms"], usual: Averages
) -> tuple[Float[np.ndarray, "terms d"], Float[np.ndarray, "terms n"]]:
    """For one run, the derivatives of the gain from each state's own whitened innovation, and of
    the log of each innovation's variance."""
    size, sense, identity = structure.size, structure.sense, np.eye(structure.size)
    a, corrected = (each[:size, :size] for each in (usual.transition, usual.covariance))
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
