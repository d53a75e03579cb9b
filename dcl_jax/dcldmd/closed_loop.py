"""The spectrum of Algorithm 1's model under feedback.

After Morrison, Abudia, Rosenfeld and Kamalapurkar (2024), the closed-loop DCLDMD that the paper
builds on.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from dcl_jax.dcldmd.grams import Gram, samples_of
from dcl_jax.dcldmd.modes import both_inverses, checked_count, domain_row
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import as_real, require_x64
from dcl_jax.runtime.functions import Jittable, as_feedback, jittable

# Arnoldi iteration pays for fewer than one eigenvalue in this many.
_SPARSE = 10
# About as fine as the solves' rounding allows.
_TOLERANCE = 1e-8


class Spectrum(Jittable):
    """Eigenvalues by falling magnitude, with x_k ≈ Σ_j modes_j · eigenvalues_j^k · φ_j(x_0)."""

    eigenvalues: Complex[Array, " count"]
    modes: Complex[Array, "d count"]
    vectors: Complex[Array, "size count"]
    model: Model = eqx.field(repr=False)

    @jittable
    def eigenfunctions(self, state: Any, params: Any = None) -> Complex[Array, " count"]:
        """φ_j(x) = Σ_i vectors_ij k_d(x, x_i)."""
        return domain_row(self.model, state, params) @ self.vectors


def closed_loop_spectrum(
    model: Model,
    feedback: Callable[..., Any] | None = None,
    count: int | None = None,
    *,
    progress: bool | None = None,
) -> Spectrum:
    """Eigenvectors of G_d⁻¹ B G_β⁻¹ Iᵀ, where B[i,j] = k(x_i, x_j)(1 + μ(x_i)·u_j).

    Args:
        model: from `fit_dcldmd`.
        feedback: μ(z), a JAX function of the state. None leaves the input at zero.
        count: how many to find, by Arnoldi iteration. By default all, from a dense matrix.
    """
    require_x64()
    samples = samples_of(model, "Eigenfunctions")
    size, (n, m, _) = samples.size, model.columns.sizes
    count = checked_count(count, size)
    dense = _SPARSE * count > size
    inputs = np.zeros((size, m))
    if feedback is not None:
        law = as_feedback(feedback, n, m)
        applied = jax.vmap(lambda z: law(z).reshape(m))(samples.points[:, :n])
        inputs = np.asarray(as_real(applied, "The feedback at the training states"))
    solve_d, solve_beta = both_inverses(model, samples, dense, "Finding the spectrum", progress)
    closed_loop = Gram(samples.kernel, samples.points, samples.points, inputs, samples.controls)

    def apply(vectors: Any) -> Array:
        return solve_d(closed_loop @ solve_beta(samples.interaction.T @ vectors.reshape(size, -1)))

    if dense:
        values, vectors = np.linalg.eig(apply(np.eye(size)))
    else:
        from scipy.sparse.linalg import LinearOperator, eigs

        operator = LinearOperator((size, size), lambda vector: np.array(apply(vector)), dtype=float)
        values, vectors = eigs(
            operator, count, v0=np.random.default_rng(0).standard_normal(size), tol=_TOLERANCE
        )
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    values, vectors = values[order].astype(complex), vectors[:, order].astype(complex)
    real, imaginary = samples.domain @ vectors.real, samples.domain @ vectors.imag
    # The modes expand the identity in the eigenfunctions, at the samples.
    modes = np.linalg.lstsq(np.asarray(real + 1j * imaginary), samples.points)[0].T
    return Spectrum(jnp.asarray(values), jnp.asarray(modes), jnp.asarray(vectors), model)
