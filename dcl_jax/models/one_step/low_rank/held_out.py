"""The errors on held-out rows and recordings, each under the fit that did not see it.

Rows give errors of prediction. A recording with residuals r also gives an error in θ, which one
Gauss-Newton step from the true θ approximates without any search,

    δ = (JᵀJ + I)⁻¹ Jᵀ r.

J is the prediction's Jacobian by θ, in units of each parameter's range. Both r and J are divided by
each state's root mean square residual. The identity is a prior as wide as that range.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.linalg import covariance_in_cube
from dcl_jax.models.one_step.form import Base, Basis
from dcl_jax.models.one_step.low_rank.accumulate import Features
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.devices import map_on_devices, rows_per_call
from dcl_jax.validation.folds import Folds


class HeldOut(NamedTuple):
    """The held-out rows of all folds, end to end.

    Attributes:
        residuals: the measured next states minus the predicted ones.
        draws: the fit's plausible errors at each row.
        sensitivities: the prediction's Jacobian by θ, per unit of each parameter's range.
        recordings: a label that the rows of one recording in one fold share.
        starts: whether each row begins a run.
    """

    residuals: Float[np.ndarray, "rows n"]
    draws: Float[np.ndarray, "rows n draws"]
    sensitivities: Float[np.ndarray, "rows n p"]
    recordings: Int[np.ndarray, " rows"]
    starts: Bool[np.ndarray, " rows"]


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
    fold_coefficients: list[np.ndarray],
    spans: Float[np.ndarray, " p"] | None = None,
) -> HeldOut:
    """Predict each fold's held-out rows with the coefficients that were fitted without them.

    The sensitivities are computed only if `spans`, the parameters' ranges, are given.
    """

    def of_fold(fold: int) -> HeldOut:
        in_fold, coefficients = folds.held_out[fold], fold_coefficients[fold]
        part = rows.take(in_fold)
        targets, values = expand(features, part, coefficients)
        sensitivities = np.zeros((*targets.shape, 0))
        if spans is not None:
            shared = features.basis, features.base, coefficients[: features.basis.rank, :, 0]
            sensitivities = map_on_devices(
                _sensitivities, shared, part, rows_per_call(features.size)
            )
            sensitivities *= spans
        # A recording that several folds hold out counts once for each.
        labels = folds.recordings[in_fold] * len(fold_coefficients) + fold
        return HeldOut(
            targets - values[..., 0],
            values[..., 1:],
            sensitivities,
            labels,
            np.asarray(part.starts),
        )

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
