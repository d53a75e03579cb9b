"""The error of Algorithm 1's model, for the intervals that `identify` gives with it.

`fit_dcldmd` fits on every transition, so none is left over to test the model on. Its one-step error
is therefore measured on the training rows, and multiplied by a margin for new rows.

At worst, all of that error looks like a change in a parameter. Let e_o be the error in output o
times the margin, and s_o the change in that output's prediction over a parameter's whole range.
Both are root mean squares over the rows. The parameter then gets the variance

    range² / (1 + Σ_o (s_o / e_o)²).

This is the variance of a least-squares estimate from one row. The 1 keeps it below range² for a
parameter that has little effect.

In the shapes, n counts the outputs, m the controls, p the parameters and `rank` the kernel
functions.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.columns import Columns
from dcl_jax.data.levels import count_levels
from dcl_jax.data.recordings import Rows
from dcl_jax.models.kalman import HUGE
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
    """Return each output's root mean square error, and the variance in θ that it could cause.

    The model's prediction is `basis(...) @ weights`, and `spans` are the parameters' ranges. The
    margin enters only the variance.
    """

    def predict(shift: Array) -> Array:
        def of_block(block: Rows) -> Array:
            return basis(block.states, block.controls, block.params + shift[None, :]) @ weights

        return map_blocks(of_block, rows, basis.rank)

    # The first prediction is at the true θ. Each of the others nudges one parameter.
    predicted = jax.lax.map(predict, jnp.vstack([0 * spans, jnp.diag(_NUDGE * spans)]))
    error = jnp.sqrt(jnp.mean((predicted[0] - rows.next_states) ** 2, axis=0))
    effects = jnp.sqrt(jnp.mean((predicted[1:] - predicted[:1]) ** 2, axis=1)) / _NUDGE
    # Adding 1 / HUGE keeps the ratio and its square finite where the error is zero.
    signal_to_error = effects / (_TRAINING_MARGIN * error[None, :] + 1 / HUGE)
    return error, spans**2 / (1 + jnp.sum(signal_to_error**2, axis=1))


def training_errors(
    basis: Basis, weights: Float[Array, "rank n"], rows: Rows, ridge: Any
) -> Errors:
    """Return the model's errors, as measured on a random sample of its training rows.

    `identify` also needs examples of how the error might vary with the state and the control, to
    see how far such an error would move θ. That is not known here. So the examples are DRAWS random
    affine functions of the standardised state and control, scaled by each output's error.
    """
    n, m, p = rows.sizes
    rng = np.random.default_rng(0)
    sample = rows.take(rng.permutation(rows.size)[:_ROWS])
    spans = rows.params.max(0) - rows.params.min(0)
    error, variance = _error_and_variance(*jax.lax.stop_gradient((basis, weights, sample, spans)))
    return Errors(
        one_step=error,
        process=error,  # None of the error is put down to sensor noise.
        kernel_draws=None,  # The examples have no kernel terms, but only the affine ones below.
        trend_draws=error[None, :, None] * rng.standard_normal((1 + n + m, n, DRAWS)),
        doubt=np.zeros(n),  # No row counts for less because the examples are large there.
        param_variance=variance,
        has_effect=np.ones(p, bool),  # Every parameter is assumed to affect the prediction.
        ridge=ridge * np.ones(n),  # The fit's report lists each output's ridge.
    )


def training_of(rows: Rows, columns: Columns) -> Training:
    """Return the record of what the model was fitted on.

    It holds the columns' names, the ranges that the data covered, the number of transitions, each
    parameter's number of levels, and what was held out for validation, which is "none".
    """
    levels: AnyArray
    # Nearly equal labels cannot be merged under a JAX trace, so there each distinct one is a level.
    if is_traced(rows.params):
        levels = 1 + jnp.sum(jnp.diff(jnp.sort(rows.params, axis=0), axis=0) > 0, axis=0)
    else:
        levels = count_levels(rows.params)
    return Training(columns, region_of(rows), np.array(rows.size), levels, "none")
