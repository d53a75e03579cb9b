"""Model averaging: the ensemble's weights follow from the errors on left-out runs.

    a variant's share of its family ∝ 1 / (error ^ min(levels, 4) · residual ratio)
    a family's share of the whole   ∝ prior / error ^ 4

A variant is a candidate model with one choice of settings, such as its ridge, and a family holds
the variants of one type of model. Both errors are root mean squares. A variant's has the variance
that it expected from noise added, so that luck cannot make it look better than its noise allows. A
family's is that of its weighted mean, and its factor appears once for each way of leaving runs out:
by level, and otherwise. The residual ratio is the size of the residuals over their sensitivity to
θ. The prior discounts a family whose errors flatter it. Each of the p parameters has its own
weights.

The first rule is the likelihood of normal errors of unknown size, with one error for each left-out
level, since the runs at a level share theirs. The cap of 4 is 2 · SHARPNESS. Among hundreds of
variants some have a small error by luck, but a small residual ratio is no luck. Families compete
apart, because in one contest the windows would win by their number.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from dcl_jax.runtime.checks import AnyArray
from dcl_jax.validation.record import SHARPNESS, LeftOut
from dcl_jax.validation.scores import Scores

# This is added to each squared error and each weight, which keeps logarithms and ratios finite.
_FLOOR = 1e-60


def ensemble_weights(
    candidates: Sequence[Scores], left_out: LeftOut, levels: int
) -> list[Float[np.ndarray, "_ p"]]:
    """Return the weights of each candidate's variants, which in all sum to 1 for each parameter.

    `levels` is the number of distinct levels, or groups, among the left-out runs.
    """
    errors = np.concatenate([scores.errors for scores in candidates])
    noise = np.concatenate([scores.variances for scores in candidates])
    ratios = np.concatenate([scores.residual_ratios for scores in candidates])
    counts = [len(scores.errors) for scores in candidates]
    families = np.repeat([scores.family for scores in candidates], counts)
    ways = [way for way in (left_out.between, ~left_out.between) if way.any()]
    merits = -min(levels / 2, SHARPNESS) * np.log(left_out.mean(errors**2 + noise) + _FLOOR)
    merits -= np.log(ratios + _FLOOR).mean(1) / 2
    log_weights = np.zeros_like(merits)
    for family, prior in {scores.family: scores.prior for scores in candidates}.items():
        shares = softmax(merits[families == family], axis=0)
        squares = np.einsum("vp,vrp->rp", shares, errors[families == family]) ** 2
        # Each way of leaving runs out is evidence of its own.
        evidence = -SHARPNESS * sum(np.log(squares[way].mean(0) + _FLOOR) for way in ways)
        log_weights[families == family] = np.log(prior * shares + _FLOOR) + evidence
    return np.split(softmax(log_weights, axis=0) + _FLOOR, np.cumsum(counts)[:-1])


def on_recording(
    weights: Any, squares: Float[AnyArray, "members p"], extra_noise: Any
) -> Float[AnyArray, "*recordings members p"]:
    """Return the members' weights on a recording that is noisier, shorter or quieter than usual.

    `weights` are those of cross-validation, and `squares` the members' usual mean square errors.
    `extra_noise` is each member's noise variance on this recording less its usual one, and adds to
    `squares` where it is positive. The weights no longer sum to 1.
    """
    return weights * (squares / (squares + extra_noise.clip(0))) ** SHARPNESS + _FLOOR
