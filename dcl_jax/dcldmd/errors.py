"""The error of Algorithm 1's model, for the intervals that `identify` gives with it.

Algorithm 1 leaves nothing out, so its error is measured on the training rows, and a margin is
added. Nothing is known of that error's shape, so all of it might mimic a change in a parameter. Let
e_o be the error in state o with its margin, and s_o the change in that state's prediction over a
parameter's whole range. Both are root mean squares. The parameter then gets the variance

    range² / (1 + Σ_o (s_o / e_o)²).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.columns import Columns
from dcl_jax.data.levels import count_levels
from dcl_jax.data.recordings import Rows
from dcl_jax.models.kalman import OPEN
from dcl_jax.models.one_step.form import DRAWS, Basis, Errors
from dcl_jax.runtime.checks import AnyArray, is_traced
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.validation.region import Training, region_of

# New rows err by up to this many times more than training rows.
_TRAINING_MARGIN = 3.0
# This many rows give a root mean square to a few percent.
_ROWS = 512
# A parameter's effect is measured over this share of its range, which is well above rounding.
_NUDGE = 0.01


@jit
def _error_and_variance(
    basis: Basis, weights: Float[Array, "rank n"], rows: Rows, spans: Float[AnyArray, " p"]
) -> tuple[Float[Array, " n"], Float[Array, " p"]]:
    """Return each state's root mean square error, and the variance in θ that it could cause."""

    def predict(shift: Array) -> Array:
        def of_block(block: Rows) -> Array:
            return basis(block.states, block.controls, block.params + shift[None, :]) @ weights

        return map_blocks(of_block, rows, basis.rank)

    predicted = jax.lax.map(predict, jnp.vstack([0 * spans, jnp.diag(_NUDGE * spans)]))
    error = jnp.sqrt(jnp.mean((predicted[0] - rows.next_states) ** 2, axis=0))
    effects = jnp.sqrt(jnp.mean((predicted[1:] - predicted[:1]) ** 2, axis=1)) / _NUDGE
    signal_to_error = effects / (_TRAINING_MARGIN * error[None, :] + 1 / OPEN)
    return error, spans**2 / (1 + jnp.sum(signal_to_error**2, axis=1))


def training_errors(
    basis: Basis, weights: Float[Array, "rank n"], rows: Rows, ridge: Any
) -> Errors:
    """Return the model's errors, as measured on a random sample of its training rows.

    The plausible error functions are random affine functions, scaled by each state's error.
    """
    n, m, p = rows.sizes
    rng = np.random.default_rng(0)
    sample = rows.take(rng.permutation(rows.size)[:_ROWS])
    spans = rows.params.max(0) - rows.params.min(0)
    error, variance = _error_and_variance(*jax.lax.stop_gradient((basis, weights, sample, spans)))
    return Errors(
        one_step=error,
        process=error,
        kernel_draws=None,
        trend_draws=error[None, :, None] * rng.standard_normal((1 + n + m, n, DRAWS)),
        doubt=np.zeros(n),
        param_variance=variance,
        has_effect=np.ones(p, bool),
        ridge=ridge * np.ones(n),
    )


def training_of(rows: Rows, columns: Columns) -> Training:
    """Return the record of what the model was fitted on, which says that nothing was held out."""
    levels: AnyArray
    if is_traced(rows.params):  # Close labels can be merged into levels only on the host.
        levels = 1 + jnp.sum(jnp.diff(jnp.sort(rows.params, axis=0), axis=0) > 0, axis=0)
    else:
        levels = count_levels(rows.params)
    return Training(columns, region_of(rows), np.array(rows.size), levels, "none")
