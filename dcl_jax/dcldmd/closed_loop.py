"""Closed-loop DCLDMD: the Koopman spectrum of Algorithm 1's model under a feedback law u = μ(z).

The augmented samples x_i = (z_i, θ_i) are states with their parameters. Their controls were u_i,
and their successors y_i. Algorithm 1 has the Gram matrices G_d of k_d(x_i, x_j), G_β of
k(x_i, x_j) (1 + u_i·u_j), and I of k_d(x_i, y_j), where k and k_d are its two kernels. On the
coefficients of the functions k_d(x, x_i), one step of the closed loop acts as the matrix

    G_d⁻¹ B G_β⁻¹ Iᵀ,    B[i, j] = k(x_i, x_j) (1 + μ(z_i)·u_j).

Its eigenvectors give the eigenfunctions φ_j, each of which a step multiplies by its eigenvalue. The
law enters only through B, so any law can be studied without new data. The method follows Morrison,
Abudia, Rosenfeld and Kamalapurkar (2024), on which the paper builds.

In the shapes, `size` counts the samples, `count` the eigenvalues, and d the entries of x.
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

# Arnoldi iteration is used if there are at least this many samples for each wanted eigenvalue.
# Otherwise it does not pay, and the dense matrix is used.
_SPARSE = 10
# The relative tolerance of Arnoldi iteration, which is about as fine as the solves' rounding
# allows.
_TOLERANCE = 1e-8


class Spectrum(Jittable):
    """The closed loop's spectrum, with which x_k ≈ Σ_j modes_j · eigenvalues_j^k · φ_j(x_0).

    Attributes:
        eigenvalues: the eigenvalues, by falling magnitude.
        modes: the coefficients that expand the augmented state x in the eigenfunctions, as columns.
        vectors: each eigenfunction's coefficients on the samples' kernel functions, as columns.
    """

    eigenvalues: Complex[Array, " count"]
    modes: Complex[Array, "d count"]
    vectors: Complex[Array, "size count"]
    model: Model = eqx.field(repr=False)

    @jittable
    def eigenfunctions(self, state: Any, params: Any = None) -> Complex[Array, " count"]:
        """Return φ_j(x) = Σ_i vectors_ij k_d(x, x_i) for each eigenvalue j."""
        return domain_row(self.model, state, params) @ self.vectors


def closed_loop_spectrum(
    model: Model,
    feedback: Callable[..., Any] | None = None,
    count: int | None = None,
    *,
    progress: bool | None = None,
) -> Spectrum:
    """Return the eigenvalues, eigenfunctions and modes of a model under a feedback law μ.

    They come from the eigenvectors of G_d⁻¹ B G_β⁻¹ Iᵀ, where B[i,j] = k(x_i, x_j)(1 + μ(z_i)·u_j).

    Args:
        model: a model from `fit_dcldmd`.
        feedback: μ(z), a JAX function of the state. None leaves the input at zero.
        count: the number of eigenvalues to find, the largest first. A few are found by Arnoldi
            iteration. By default all are found, from a dense matrix.
        progress: show progress bars. By default, on a terminal only.
    """
    require_x64()
    samples = samples_of(model, "Eigenfunctions")
    size = samples.size
    n, m, _ = model.columns.sizes
    count = checked_count(count, size)
    dense = _SPARSE * count > size
    inputs = np.zeros((size, m))
    if feedback is not None:
        law = as_feedback(feedback, n, m)
        applied = jax.vmap(lambda z: law(z).reshape(m))(samples.points[:, :n])
        inputs = np.asarray(as_real(applied, "The feedback at the training states"))
    solve_d, solve_beta = both_inverses(model, samples, dense, "Finding the spectrum", progress)
    # This is B.
    closed_loop = Gram(samples.kernel, samples.points, samples.points, inputs, samples.controls)

    def apply(vectors: Any) -> Array:
        return solve_d(closed_loop @ solve_beta(samples.interaction.T @ vectors.reshape(size, -1)))

    if dense:
        values, vectors = np.linalg.eig(apply(np.eye(size)))
    else:
        from scipy.sparse.linalg import LinearOperator, eigs

        operator = LinearOperator((size, size), lambda vector: np.array(apply(vector)), dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        values, vectors = eigs(operator, count, v0=start, tol=_TOLERANCE)
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    values, vectors = values[order].astype(complex), vectors[:, order].astype(complex)
    real, imaginary = samples.domain @ vectors.real, samples.domain @ vectors.imag
    # The modes expand the identity in the eigenfunctions, at the samples.
    modes = np.linalg.lstsq(np.asarray(real + 1j * imaginary), samples.points)[0].T
    return Spectrum(jnp.asarray(values), jnp.asarray(modes), jnp.asarray(vectors), model)
