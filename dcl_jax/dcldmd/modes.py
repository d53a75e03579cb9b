"""The dynamic mode decomposition of Algorithm 1's model, by a singular value decomposition.

The rows of X are the M augmented samples x_i = (z_i, θ_i), which are states with their parameters.
Their controls were u_i, and their successors y_i. Algorithm 1 has a kernel k_d for its operator's
domain, and a kernel k for its range. They give the Gram matrices G_d of k_d(x_i, x_j) and G_β of
k(x_i, x_j) (1 + u_i·u_j), and the interaction matrix I of k_d(x_i, y_j), which is not the identity.
With the inverses regularised as in the fit, its prediction F of the next x decomposes as

    G_β⁻¹ Iᵀ G_d⁻¹ = W Σ Vᵀ,    F(x, u) = Σ_j σ_j ξ_j ψ_j(x, u).

The modes are ξ_j = Xᵀ v_j, where v_j is column j of V. The columns of V and W also give the
functions φ_j and ψ_j (see `Modes`). The paper's finite-rank operator takes a function h to
Σ_j σ_j ψ_j ⟨h, φ_j⟩. That is like an SVD, but the functions are not orthonormal, so the paper calls
the σ_j on Σ's diagonal pseudo-singular values.

Prediction needs none of this, so it is computed only on request. With `direct=True`, `fit_dcldmd`
regresses on the y_i themselves and does not use I. Such a model gets the same decomposition, which
then only approximates its F. In the shapes, `size` is M, `count` is the number of modes, and d
counts the entries of x.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.dcldmd.grams import DENSE_COPIES, FACTOR_COPIES, Samples, require_memory, samples_of
from dcl_jax.dcldmd.inverse import Regulariser, Solver
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import AnyArray, require_count, require_x64
from dcl_jax.runtime.display import progress_bar
from dcl_jax.runtime.functions import Jittable, jittable

# The number of vectors that subspace iteration carries beyond the wanted modes. They cost next to
# nothing, and set the wanted modes apart from those left out.
_SPARE_VECTORS = 40
# The most sweeps of subspace iteration. A spectrum that needs more is too flat for its leading
# modes to mean anything.
_MOST_SWEEPS = 200
# Both limit the residual, as a share of the largest singular value. The iteration has converged
# below _TOLERANCE. A small ridge lifts the solves' rounding above that, so a residual that has
# stopped falling is accepted below _STALLED.
_TOLERANCE, _STALLED = 1e-7, 1e-3
# Subspace iteration is used if there are at least this many samples for each of its vectors.
# Otherwise it does not pay, and a dense SVD is used.
_SPARSE = 4


def domain_row(model: Model, state: Any, params: Any) -> Float[Array, " size"]:
    """Return k_d(x, x_i) for every sample x_i, at the point x = (state, params)."""
    samples = samples_of(model, "Modes")
    state, _, params = model._checked(state, np.zeros(len(model.columns.controls)), params)
    return samples.domain_kernel.gram(jnp.concatenate([state, params])[None], samples.points)[0]


class Modes(Jittable):
    """The leading terms of the singular value decomposition W Σ Vᵀ = G_β⁻¹ Iᵀ G_d⁻¹.

    Summed over all M modes, they give the model F(x, u) = Σ_j σ_j ξ_j ψ_j(x, u).

    Attributes:
        singular_values: the σ_j, the largest first.
        xi: the modes ξ_j, as columns.
        w, v: the leading columns of W and of V.
    """

    singular_values: Float[Array, " count"]
    xi: Float[Array, "d count"]
    w: Float[Array, "size count"]
    v: Float[Array, "size count"]
    model: Model = eqx.field(repr=False)

    @jittable
    def phi(self, state: Any, params: Any = None) -> Float[Array, " count"]:
        """Return φ_j(x) = Σ_i V_ij k_d(x, x_i) for each mode j."""
        return domain_row(self.model, state, params) @ self.v

    @jittable
    def psi(self, state: Any, control: Any = None, params: Any = None) -> Float[Array, " count"]:
        """Return ψ_j(x, u) = Σ_i W_ij k(x, x_i)(1 + u·u_i) for each mode j."""
        point = self.model._checked(state, control, params)
        return self.model._one_step("psi").basis(*(part[None] for part in point))[0] @ self.w


def modes(model: Model, count: int | None = None, *, progress: bool | None = None) -> Modes:
    """Return the leading `count` modes of a `fit_dcldmd` model, or by default all of them.

    All of them take a dense M × M SVD. A few take about the time of the fit, and twice its memory.
    """
    require_x64()
    samples = samples_of(model, "Modes")
    count = checked_count(count, samples.size)
    dense = _SPARSE * (count + _SPARE_VECTORS) > samples.size
    solve_d, solve_beta = both_inverses(model, samples, dense, "Finding modes", progress)

    def apply(vectors: AnyArray) -> Array:
        return solve_beta(samples.interaction.T @ solve_d(vectors))

    def apply_transposed(vectors: AnyArray) -> Array:
        return solve_d(samples.interaction @ solve_beta(vectors))

    if dense:
        w, values, v_transposed = jnp.linalg.svd(apply(jnp.eye(samples.size)))
        v = v_transposed.T
    else:
        w, values, v = _leading_triplets(apply, apply_transposed, samples.size, count, progress)
    w, v = w[:, :count], v[:, :count]
    return Modes(values[:count], xi=jnp.asarray(samples.points).T @ v, w=w, v=v, model=model)


def both_inverses(
    model: Model, samples: Samples, is_dense: bool, task: str, progress: bool | None
) -> tuple[Solver, Solver]:
    """Return functions that apply the inverses of G_d and of G_β, regularised as in the fit.

    This raises a MemoryError that names the `task` if the free memory is too small for it. That
    takes more memory if `is_dense`, which means that the caller will decompose a whole M × M
    matrix.
    """
    operator = model._one_step(task).operator
    assert operator is not None
    regulariser = Regulariser(operator.ridge, operator.pseudoinverse, progress)
    copies = DENSE_COPIES if is_dense or regulariser.pseudoinverse else 2 * FACTOR_COPIES
    require_memory(samples.size, copies, task, "Ask for a few, as in count=10.")
    return regulariser.inverse(samples.domain, "G_d"), regulariser.inverse(samples.range, "G_β")


def checked_count(count: int | None, size: int) -> int:
    """Return the number of modes to find, which is all `size` of them if `count` is None."""
    if count is None:
        return size
    require_count(count, "count")
    if count > size:
        raise ValueError(f"count is {count}, but a model of {size} samples has only {size} modes.")
    return count


def _leading_triplets(
    apply: Solver, apply_transposed: Solver, size: int, count: int, progress: bool | None
) -> tuple[Array, Array, Array]:
    """Return W, the singular values and V by subspace iteration. The first `count` have converged.

    `apply` and `apply_transposed` multiply by the matrix and by its transpose. A product costs the
    same for one vector as for dozens, since it assembles I afresh. So a block method beats Lanczos.
    """
    image = apply(np.random.default_rng(0).standard_normal((size, count + _SPARE_VECTORS)))
    previous = np.inf
    for _ in progress_bar(range(_MOST_SWEEPS), "Leading modes", progress):
        basis = jnp.linalg.qr(image)[0]
        v, values, rotation = jnp.linalg.svd(apply_transposed(basis), full_matrices=False)
        w, image = basis @ rotation.T, apply(v)
        misfit = jnp.linalg.norm(image - w * values[None, :], axis=0)
        residual = float(misfit[:count].max() / values[0])
        if residual < _TOLERANCE or previous <= residual < _STALLED:
            return w, values, v
        previous = residual
    raise np.linalg.LinAlgError(
        f"The leading modes did not converge (relative residual {previous:.1e}). Raise the "
        "ridge, or ask for more modes, so that the last lie clear of the rest."
    )
