"""Hausman's test of a direct regression against the members that predict the outputs.

The regression may be the more precise, but it can read θ from what merely went along with θ in the
known runs, such as an amplitude. A sensor's gain then misleads it, and it has no residuals to show
that. Where it departs from the others by more than it did in cross-validation, they may be right.

Let d be the estimate of the members that predict, less that of the whole ensemble, and let s be the
root mean square of d in cross-validation. The part of d that is beyond chance is

    d · √max(1 - (2 s / d)², 0).
"""

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.runtime.numbers import TINY
from dcl_jax.validation.record import CrossValidation

# A departure of up to this many times its root mean square in cross-validation is chance.
_CHANCE = 2.0


def disputed_shift(
    validation: CrossValidation,
    members: list[int],
    weights: Float[np.ndarray, "members p"],
    estimates: Float[np.ndarray, "members p"],
    predicts: Bool[np.ndarray, " members"],
) -> Float[np.ndarray, " p"]:
    """Return the shift from the ensemble's estimate toward that of the members that predict.

    The part that chance explains is taken off. `estimates` and the result are in the user's units.
    """
    if predicts.all() or not predicts.any():
        return np.zeros(weights.shape[1])
    predictor_weights = weights * predicts[:, None]
    contrast = predictor_weights / predictor_weights.sum(0) - weights
    departure = np.sum(contrast * validation.own_scale(estimates), axis=0)
    in_folds = np.einsum("sp,srp->rp", contrast, validation.errors[members])
    by_chance = _CHANCE**2 * validation.left_out.mean(in_folds[None] ** 2)[0]
    real_share = np.maximum(1 - by_chance / (departure**2 + TINY), 0)
    return np.sum(contrast * estimates, axis=0) * np.sqrt(real_share)
