"""Hausman's test of a direct regression against the models that predict the outputs.

The regression may be the more precise, but it can read θ from what merely went along with θ in the
known runs, such as an amplitude. Where it departs from the others by more than it did in
cross-validation, their answer may be the right one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from dcl_jax.runtime.numbers import TINY
from dcl_jax.search.box import Box
from dcl_jax.validation.record import CrossValidation

# In deviations. A smaller departure is chance.
_CHANCE = 2.0


def disputed_shift(
    known: CrossValidation,
    found: dict[int, Any],
    weights: Float[np.ndarray, "members p"],
    predicts: Sequence[bool],
    box: Box,
) -> Float[np.ndarray, " p"]:
    """How far the regression moves the estimate, in the unit cube, as far as that is not chance."""
    kinds = np.array(predicts)[list(found)]
    others, direct = (weights * own[:, None] for own in (kinds, ~kinds))
    if not (others.any() and direct.any()):
        return np.zeros(weights.shape[1])
    others, direct = (each / (each.sum(0) + TINY) for each in (others, direct))
    units = np.array([each.unit for each in found.values()])
    departure = np.sum((others - direct) * known.own_scale(box.at(units)), axis=0)
    seen = np.einsum("sp,srp->rp", others - direct, known.errors[list(found)])
    chance = _CHANCE**2 * known.left_out.mean(seen[None] ** 2)[0]
    real = np.maximum(1 - chance / (departure**2 + TINY), 0)
    return np.sum((others - weights) * units, axis=0) * np.sqrt(real)
