"""The ridge, and with it a score for a set of features, from held-out rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Rows
from dcl_jax.models.one_step.low_rank.accumulate import Features, accumulate
from dcl_jax.models.one_step.low_rank.held_out import expand
from dcl_jax.models.ridge import ridge_regression
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import light_jit
from dcl_jax.validation.folds import Folds

# From rounding to a model that is all ridge. The search goes outward by this factor.
RIDGE_LIMITS, _OUTWARD = (1e-15, 1e4), 30.0
# Held-out errors are themselves noisy: a smaller gain is no reason to search on.
WORTHWHILE = 0.99
# The trend's terms lie almost in the kernel's span, so the sums' rounding needs a relative ridge.
_JITTER = 1e-13


@light_jit
def solve_ridge(
    gram: Float[AnyArray, "size size"],
    ridge: Any,
    whitening: Float[AnyArray, "rank rank"],
    normals: Float[AnyArray, "features n draws"],
) -> Float[Array, "features n draws+1"]:
    """Coefficients on the raw kernel functions and the trend's terms; NaN on failure.

    For each state, column 0 is the fit and the rest are draws of its error under unit noise.
    """
    count, rank = len(normals), len(whitening)
    ridges = ridge + _JITTER * jnp.diag(gram)[:count]
    regression = ridge_regression(gram[:count, :count], gram[count:, :count].T, ridges)
    white = regression.solve(jnp.dstack([regression.projected, normals]))
    return jnp.vstack([jnp.tensordot(whitening, white[:rank], (0, 0)), white[rank:]])


class Validation(NamedTuple):
    # The normal equations of the whole sample.
    gram: Float[np.ndarray, "size size"]
    ridge: Float[np.ndarray, " n"]
    # Mean absolute held-out error; a mean square would follow a few extreme rows.
    error: Float[np.ndarray, " n"]
    # What `solve_ridge` gave without each fold, at the chosen ridges.
    fold_coefficients: list[Float[np.ndarray, "features n columns"]]


def cross_validate(
    features: Features,
    rows: Rows,
    folds: Folds,
    ridges: list[float],
    normals: Float[np.ndarray, "features n draws"],
    block_rows: int,
) -> Validation:
    """Choose each state's ridge among `ridges`, which grow outward while an end is best."""

    def gram_of(part: Rows) -> np.ndarray:
        return accumulate(features, [part], block_rows)

    parts = [rows.take(own) for own in folds.held_out]
    grams = [gram_of(part) for part in parts]
    uses = folds.held_out.sum(0)
    whole = gram_of(rows) if uses.max() > 1 else sum(grams, gram_of(rows.take(uses == 0)))
    solutions: dict[float, list[np.ndarray]] = {}
    errors: dict[float, np.ndarray] = {}

    def assess(new: list[float]) -> None:
        total = np.zeros((rows.sizes[0], len(new)))
        for fold in range(len(parts)):
            rest = jax.device_put(whole - grams[fold])
            found = [
                jax.device_get(solve_ridge(rest, ridge, features.whitening, normals))
                for ridge in new
            ]
            if parts[fold].size:  # The sample of a long log may miss a rare value.
                stacked = np.stack([each[..., 0] for each in found], -1)
                targets, fits = expand(features, parts[fold], stacked)
                total += np.abs(targets[..., None] - fits).sum(0)
            for ridge, each in zip(new, found, strict=True):
                solutions.setdefault(ridge, []).append(each)
        total /= uses.sum()
        errors.update(zip(new, np.nan_to_num(total.T, nan=np.inf, posinf=np.inf), strict=True))

    assess(ridges)
    for end, factor in ((-1, _OUTWARD), (0, 1 / _OUTWARD)):
        while len(errors) > 1:
            tried = sorted(errors)
            edge = tried.pop(end)
            others = np.min([errors[ridge] for ridge in tried], axis=0)
            better = (errors[edge] < WORTHWHILE * others) | (np.isinf(others) & (factor > 1))
            if not (better.any() and RIDGE_LIMITS[0] <= edge * factor <= RIDGE_LIMITS[1]):
                break
            assess([edge * factor])
    tried = sorted(errors)
    table = np.array([errors[ridge] for ridge in tried])
    if not np.isfinite(table.min(0)).all():
        raise np.linalg.LinAlgError(
            f"The normal equations could not be factorised at ridge={tried[-1]:g}. Raise the "
            "ridge, or leave it to be chosen."
        )
    best = [tried[index] for index in table.argmin(0)]
    coefficients = [
        np.stack([solutions[ridge][fold][:, state] for state, ridge in enumerate(best)], axis=1)
        for fold in range(len(parts))
    ]
    return Validation(whole, np.array(best), table.min(0), coefficients)
