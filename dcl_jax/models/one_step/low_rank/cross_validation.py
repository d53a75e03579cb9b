"""The choice of each state's ridge λ by cross-validation, which also scores a set of features.

The one-step model's low-rank fit is a ridge regression for each of n states. Its features X are
kernel functions at `rank` centres and the terms of an affine trend. Its targets Y are what the
base, the prediction without the kernel, leaves of the next states.

The normal equations are sums over rows, or transitions. A fold f is a set of rows that are held out
together, so the weights without it need only a subtraction,

    W_f = (XᵀX - X_fᵀX_f + λI)⁻¹ (XᵀY - X_fᵀY_f),

and a further ridge costs one factorisation and one prediction for each fold. The ridge with the
least mean absolute error on the held-out rows wins.

A held-out recording with residuals r also gives an error in θ, which one Gauss-Newton step from the
true θ approximates without any search,

    δ = (JᵀJ + I)⁻¹ Jᵀ r.

J is the prediction's Jacobian by the p parameters θ, in units of each one's range. Both r and J are
divided by each state's root mean square residual. The identity is a prior as wide as that range.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.linalg import covariance_in_cube
from dcl_jax.models.one_step.form import Base, Basis
from dcl_jax.models.one_step.low_rank.accumulate import Features, accumulate
from dcl_jax.models.ridge import ridge_regression
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import light_jit
from dcl_jax.runtime.devices import map_on_devices, rows_per_call
from dcl_jax.validation.folds import Folds

# The least and the largest ridge, from rounding to a model that is all ridge.
_LEAST_RIDGE, _MOST_RIDGE = 1e-15, 1e4
# The search extends its range of ridges by this factor at a time.
_OUTWARD = 30.0
# A search goes on only if the held-out error falls below this share of the best so far. Those
# errors are themselves noisy, so a smaller gain means nothing.
WORTHWHILE = 0.99
# A further ridge, as a share of each diagonal entry. The trend's terms lie almost in the kernel's
# span, so the sums' rounding could otherwise break the factorisation.
_JITTER = 1e-13


@light_jit
def solve_ridge(
    gram: Float[AnyArray, "size size"],
    ridge: Any,
    whitening: Float[AnyArray, "rank rank"],
    normals: Float[AnyArray, "features n draws"],
) -> Float[Array, "features n draws+1"]:
    """Return the coefficients on the raw kernel functions and the trend's terms, or NaN on failure.

    `gram` is ZᵀZ for Z = [features, targets]. Its features hold the raw kernel functions multiplied
    by `whitening`. For each state, column 0 of the result is the fit. The other columns are draws
    of its error under unit noise, made from the standard normal `normals`.
    """
    count, rank = len(normals), len(whitening)
    ridges = ridge + _JITTER * jnp.diag(gram)[:count]
    regression = ridge_regression(gram[:count, :count], gram[count:, :count].T, ridges)
    white = regression.solve(jnp.dstack([regression.projected, normals]))
    return jnp.vstack([jnp.tensordot(whitening, white[:rank], (0, 0)), white[rank:]])


def at_ridges(
    solutions: Mapping[float, Any], ridges: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "*folds features n columns"]:
    """Return each state's coefficients from the result of `solve_ridge` at that state's ridge."""
    by_state = [np.asarray(solutions[ridge])[..., state, :] for state, ridge in enumerate(ridges)]
    return np.stack(by_state, axis=-2)


def _expand(
    shared: tuple[Basis, Base, Float[AnyArray, "features k"]], rows: Rows
) -> tuple[Array, Array]:
    basis, base, coefficients = shared
    values = basis(rows.states, rows.controls, rows.params) @ coefficients[: basis.rank]
    values += base.terms(rows.states, rows.controls) @ coefficients[basis.rank :]
    return jnp.subtract(rows.next_states, base(rows.states, rows.controls, rows.params)), values


def expand(
    features: Features, rows: Rows, coefficients: Float[np.ndarray, "features n k"]
) -> tuple[Float[np.ndarray, "rows n"], Float[np.ndarray, "rows n k"]]:
    """Return what the base leaves of the next states, and the value of each column of coefficients.

    The coefficients are those of the raw kernel functions, followed by those of the trend's terms.
    """
    shared = features.basis, features.base, coefficients.reshape(len(coefficients), -1)
    targets, values = map_on_devices(_expand, shared, rows, rows_per_call(features.size))
    return targets, values.reshape(rows.size, *coefficients.shape[1:])


class Validation(NamedTuple):
    """The result of cross-validating one set of features.

    Attributes:
        gram: the normal equations of the whole sample.
        ridge: the ridge that was chosen for each state.
        error: each state's mean absolute held-out error. A mean square would follow a few extreme
            rows.
        fold_coefficients: the result of `solve_ridge` without each fold, at the chosen ridges.
    """

    gram: Float[np.ndarray, "size size"]
    ridge: Float[np.ndarray, " n"]
    error: Float[np.ndarray, " n"]
    fold_coefficients: Float[np.ndarray, "folds features n columns"]


def cross_validate(
    features: Features,
    rows: Rows,
    folds: Folds,
    ridges: list[float],
    normals: Float[np.ndarray, "features n draws"],
    block_rows: int,
) -> Validation:
    """Choose each state's ridge among `ridges`, which are extended while the best lies at an end.

    If only one ridge is given, it is kept. `normals` is passed to `solve_ridge`, and `block_rows`
    rows are summed at a time.
    """

    def gram_of(part: Rows) -> np.ndarray:
        return accumulate(features, [part], block_rows)

    parts = [rows.take(in_fold) for in_fold in folds.held_out]
    grams = [gram_of(part) for part in parts]
    uses = folds.held_out.sum(0)
    # Unless the folds overlap, their sums are reused for the whole.
    whole = gram_of(rows) if uses.max() > 1 else sum(grams, gram_of(rows.take(uses == 0)))
    solutions: dict[float, list[np.ndarray]] = defaultdict(list)
    errors: dict[float, np.ndarray] = {}

    def assess(new_ridges: list[float]) -> None:
        total = np.zeros((rows.sizes[0], len(new_ridges)))
        for part, gram in zip(parts, grams, strict=True):
            rest = jax.device_put(whole - gram)
            for ridge in new_ridges:
                solution = solve_ridge(rest, ridge, features.whitening, normals)
                solutions[ridge].append(jax.device_get(solution))
            if part.size:  # The sample of a long log may miss a rare value.
                weights = np.stack([solutions[ridge][-1][..., 0] for ridge in new_ridges], -1)
                targets, fits = expand(features, part, weights)
                total += np.abs(targets[..., None] - fits).sum(0)
        means = np.where(np.isnan(total), np.inf, total / uses.sum())
        errors.update(zip(new_ridges, means.T, strict=True))

    assess(ridges)
    for end, factor in ((max, _OUTWARD), (min, 1 / _OUTWARD)):
        while len(errors) > 1:
            edge = end(errors)
            next_best = np.min([errors[ridge] for ridge in errors if ridge != edge], axis=0)
            # Where every smaller ridge has failed, only a larger one can help.
            better = (errors[edge] < WORTHWHILE * next_best) | (np.isinf(next_best) & (factor > 1))
            if not (better.any() and _LEAST_RIDGE <= edge * factor <= _MOST_RIDGE):
                break
            assess([edge * factor])
    tried = sorted(errors)
    table = np.array([errors[ridge] for ridge in tried])
    if not np.isfinite(table.min(0)).all():
        raise np.linalg.LinAlgError(
            f"The normal equations could not be factorised at ridge={tried[-1]:g}. Raise the "
            "ridge, or leave it to be chosen."
        )
    best = np.array(tried)[table.argmin(0)]
    return Validation(whole, best, table.min(0), at_ridges(solutions, best))


class HeldOut(NamedTuple):
    """The held-out rows of all folds, end to end.

    Attributes:
        residuals: the measured next states minus the predicted ones.
        draws: the fit's plausible errors at each row, from the draws of `solve_ridge`.
        sensitivities: the prediction's Jacobian by θ, per unit of each parameter's range.
        recordings: a label that the rows of one recording in one fold share.
        starts: whether each row begins a run.
    """

    residuals: Float[np.ndarray, "rows n"]
    draws: Float[np.ndarray, "rows n draws"]
    sensitivities: Float[np.ndarray, "rows n p"]
    recordings: Int[np.ndarray, " rows"]
    starts: Bool[np.ndarray, " rows"]


def _sensitivities(
    shared: tuple[Basis, Base, Float[AnyArray, "rank n"]], rows: Rows
) -> Float[Array, "rows n p"]:
    """Return the Jacobian of each row's prediction by θ, at that row's own θ."""
    basis, base, weights = shared

    def prediction(change: Array) -> Array:
        point = rows.states, rows.controls, rows.params + change[None, :]
        return base(*point) + basis(*point) @ weights

    return jax.jacfwd(prediction)(jnp.zeros(rows.sizes[2]))


def predict_held_out(
    features: Features,
    rows: Rows,
    folds: Folds,
    fold_coefficients: Float[np.ndarray, "folds features n columns"],
    spans: Float[np.ndarray, " p"] | None = None,
) -> HeldOut:
    """Predict each fold's held-out rows with the coefficients that were fitted without them.

    The sensitivities are computed only if `spans`, the parameters' ranges, are given.
    """
    length = rows_per_call(features.size)

    def of_fold(fold: int) -> HeldOut:
        in_fold, coefficients = folds.held_out[fold], fold_coefficients[fold]
        part = rows.take(in_fold)
        targets, values = expand(features, part, coefficients)
        sensitivities = np.zeros((*targets.shape, 0))
        if spans is not None:
            shared = features.basis, features.base, coefficients[: features.basis.rank, :, 0]
            sensitivities = map_on_devices(_sensitivities, shared, part, length) * spans
        # A recording that several folds hold out counts once for each.
        labels = folds.recordings[in_fold] * len(fold_coefficients) + fold
        residuals, draws = targets - values[..., 0], values[..., 1:]
        return HeldOut(residuals, draws, sensitivities, labels, np.asarray(part.starts))

    filled = np.flatnonzero(folds.held_out.any(1)).tolist()
    return jax.tree.map(lambda *fields: np.concatenate(fields), *map(of_fold, filled))


def identification_errors(
    held: HeldOut,
) -> tuple[Float[np.ndarray, "recordings p"], Float[np.ndarray, "recordings p"]]:
    """Identify each recording by one Gauss-Newton step from the truth.

    Return the errors in units of each parameter's range, and the variances that the recording's own
    residuals would lead one to expect.
    """
    errors, expected = [], []
    size = held.sensitivities.shape[2]
    for label in np.unique(held.recordings):
        in_recording = held.recordings == label
        scale = np.sqrt(np.mean(held.residuals[in_recording] ** 2, axis=0))
        scale = np.where(scale > 0, scale, np.inf)[:, None]
        sensitivities = (held.sensitivities[in_recording] / scale).reshape(-1, size)
        inverse = covariance_in_cube(sensitivities.T @ sensitivities)
        errors.append(inverse @ sensitivities.T @ (held.residuals[in_recording] / scale.T).ravel())
        expected.append(np.diag(inverse))
    return np.array(errors), np.array(expected)
