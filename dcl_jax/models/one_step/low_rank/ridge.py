"""Ridge solutions of the normal equations, and their errors on held-out rows."""

import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import triangular_solve
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Rows
from dcl_jax.linalg import shifted_cholesky
from dcl_jax.models.one_step.form import Base, Basis
from dcl_jax.models.one_step.low_rank.accumulate import Features
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import map_on_devices, rows_per_call

# The trend's terms lie almost in the kernel's span, so the sums' rounding needs a relative ridge.
_JITTER = 1e-13


@jit
def solve_ridge(
    gram: Float[AnyArray, "size size"],
    ridge: float | Float[Array, ""],
    whitening: Float[AnyArray, "rank rank"],
    normals: Float[AnyArray, "features n draws"],
) -> Float[Array, "features n draws+1"]:
    """Coefficients on the raw kernel functions and the trend's terms; NaN on failure.

    For each state, column 0 is the fit and the rest are draws of its error under unit noise.
    """
    count, n, _ = normals.shape
    matrix = gram[:count, :count]
    factor = shifted_cholesky(matrix, ridge + _JITTER * jnp.diag(matrix))
    half = triangular_solve(factor, gram[count:, :count].T, left_side=True, lower=True)
    both = jnp.concatenate([half[:, :, None], normals], axis=2).reshape(count, -1)
    white = triangular_solve(factor, both, left_side=True, lower=True, transpose_a=True)
    rank = len(whitening)
    return jnp.vstack([(white[:rank].T @ whitening).T, white[rank:]]).reshape(count, n, -1)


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
    """The rows' targets, and what each column of coefficients makes of them."""
    shared = features.basis, features.base, coefficients.reshape(len(coefficients), -1)
    targets, values = map_on_devices(_expand, shared, rows, rows_per_call(features.size))
    return targets, values.reshape(rows.size, *coefficients.shape[1:])
