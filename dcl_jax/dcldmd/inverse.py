"""The regularised inverse (G + εI)⁻¹ of a Gram matrix, as a function that JAX can differentiate.

Algorithm 1 of the paper inverts two such M × M matrices, where M is the number of samples (`size`
in the shapes) and ε is the ridge. The derivative of w = (G + εI)⁻¹ b is one more solve with the
same factorisation,

    dw = (G + εI)⁻¹ (db - dG w - dε w).

So the factorisation is never differentiated, and a gradient adds only M² work to the fit's M³.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.tree_util import Partial
from jaxtyping import Array, Float

from dcl_jax.dcldmd.grams import Gram
from dcl_jax.linalg import tiled_cholesky, tiled_solve
from dcl_jax.runtime.checks import AnyArray, is_traced
from dcl_jax.runtime.display import progress_bar
from dcl_jax.runtime.numbers import ROUNDING

Solver = Callable[[Any], Array]
_MATCH_THE_WIDTH = "Match the kernel's width to the data's squared size, as dcl.tune_kernel does."


class Regulariser(NamedTuple):
    """How a Gram matrix is inverted: with a ridge ε, or by the Moore-Penrose pseudoinverse."""

    ridge: Any
    pseudoinverse: bool = False
    progress: bool | None = False

    def inverse(self, gram: Gram, name: str) -> Solver:
        """Factorise `gram`, and return a function that applies its inverse to an array's columns.

        A failed factorisation raises an error that has the matrix's `name`. Under `jit`, `vmap` or
        `grad` values cannot be checked, and the solutions are NaN instead.
        """
        fixed, ridge = jax.lax.stop_gradient((gram, self.ridge))
        if self.pseudoinverse:
            solve = Partial(_solve_by_eigenvectors, *_inverted_spectrum(fixed.dense()))
            failure = f"{name} is not finite. {_MATCH_THE_WIDTH}"
        else:
            # The shares of the work sum to 1, but rounding may take them slightly beyond it.
            with progress_bar(
                None, f"Factorising {name}", self.progress, total=1 + ROUNDING
            ) as bar:
                solve = Partial(tiled_solve, tiled_cholesky(fixed, len(gram.xs), ridge, bar.update))
            failure = (
                f"The Cholesky factorisation of {name} failed: the matrix overflowed or is not "
                "positive definite. Raise the ridge, or pass pseudoinverse=True. "
                f"{_MATCH_THE_WIDTH}"
            )
        # `args[0]` is the Cholesky factor or the eigenvectors. A failure leaves NaN in its last
        # entry.
        last = solve.args[0][(-1,) * solve.args[0].ndim]
        if not (is_traced(last) or np.isfinite(last)):
            raise np.linalg.LinAlgError(failure)
        return partial(_differentiable, gram, 0.0 if self.pseudoinverse else self.ridge, solve)


@jax.jit
def _differentiable(
    gram: Gram, ridge: Any, solve: Solver, rhs: Float[AnyArray, "size k"]
) -> Float[Array, "size k"]:
    """Return `solve(rhs)`, with the derivative that (G + εI) w = rhs implies for it."""

    def multiply(vectors: Array) -> Array:
        return gram @ vectors + ridge * vectors

    return jax.lax.custom_linear_solve(multiply, rhs, lambda _, b: solve(b), symmetric=True)


@jax.jit
@sequential_vmap  # Batched LAPACK calls can deadlock on a CPU.
def _inverted_spectrum(
    gram: Float[Array, "size size"],
) -> tuple[Float[Array, "size size"], Float[Array, " size"]]:
    """Return the eigenvectors, and 1 / eigenvalue, or 0 for an eigenvalue lost in rounding."""
    values, vectors = jnp.linalg.eigh(gram)
    is_kept = jnp.abs(values) > len(gram) * np.finfo(float).eps * jnp.abs(values).max()
    vectors = jnp.where(jnp.isfinite(gram).all(), vectors, jnp.nan)
    return vectors, jnp.where(is_kept, 1 / values, 0.0)


def _solve_by_eigenvectors(
    vectors: Float[Array, "size size"], reciprocals: Float[Array, " size"], rhs: Array
) -> Array:
    """Apply the pseudoinverse to `rhs`, one factor at a time.

    The pseudoinverse has huge entries, from the smallest eigenvalues. If it were formed, their
    rounding errors would swamp the directions with large eigenvalues, which matter most.
    """
    return vectors @ (reciprocals[:, None] * (vectors.T @ rhs))
