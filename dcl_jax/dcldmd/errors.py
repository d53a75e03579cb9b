"""What Algorithm 1 can know of its own error."""

import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.levels import count_levels
from dcl_jax.data.recordings import Rows
from dcl_jax.models.kalman import OPEN
from dcl_jax.models.one_step.errors import DRAWS, Errors
from dcl_jax.models.one_step.form import Basis
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.devices import map_on_devices, rows_per_call

# New rows err by more than training rows, and a query may reveal less than they do.
_TRAINING_MARGIN = 3.0
# Rows that give a root mean square to a few percent, and a step in θ well above rounding.
_ROWS, _NUDGE = 512, 0.01


def _kernel_residuals(
    shared: tuple[Basis, Float[AnyArray, "rank n"]], rows: Rows
) -> Float[Array, "rows n"]:
    basis, weights = shared
    return -(basis(rows.states, rows.controls, rows.params) @ weights) + rows.next_states


def training_errors(
    basis: Basis, weights: Float[np.ndarray, "rank n"], rows: Rows, ridge: float
) -> Errors:
    """Algorithm 1 leaves nothing out, so its error is measured on the training rows. Nothing is
    known of that error's shape: all of it might mimic a change in a parameter."""
    n, m, p = rows.sizes
    rng = np.random.default_rng(0)
    some = rows.take(rng.permutation(rows.size)[:_ROWS])

    def residuals(params: AnyArray) -> np.ndarray:
        block, length = some._replace(params=params), rows_per_call(basis.rank)
        return map_on_devices(_kernel_residuals, (basis, weights), block, length)

    original = residuals(some.params)
    size = np.sqrt(np.mean(original**2, axis=0))
    spans = np.ptp(rows.params, axis=0)
    variance = np.zeros(p)
    for index, nudge in enumerate(np.diag(_NUDGE * spans)):
        gains = np.sqrt(np.mean((residuals(some.params + nudge) - original) ** 2, axis=0)) / _NUDGE
        variance[index] = spans[index] ** 2 / (
            1 + np.sum((gains / (_TRAINING_MARGIN * size + 1 / OPEN)) ** 2)
        )
    offsets = size[:, None] * rng.standard_normal((1 + n + m, n, DRAWS))
    return Errors(
        size,
        size,
        None,
        offsets,
        np.zeros(n),
        variance,
        np.ones(p, bool),
        np.full(n, float(ridge)),
        np.array(rows.size),
        count_levels(rows.params),
        "none",
    )
