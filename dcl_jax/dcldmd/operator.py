"""The matrices of Algorithm 1, applied without being stored."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.kernels import Kernel, control_gram
from dcl_jax.linalg import LARGEST_TILE, tiled_cholesky, tiled_solve
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.runtime.memory import FLOAT_BYTES, free_on_device
from dcl_jax.runtime.numbers import SLACK
from dcl_jax.runtime.progress import progress_bar

Solver = Callable[[Any], Array]
# An eigendecomposition or SVD holds about this many full matrices at once.
DENSE_COPIES = 8.0
# A Cholesky factor is stored as half of one, with its diagonal tiles whole.
FACTOR_COPIES = 0.55
# Columns of tiles that are held beside them while a factor is built.
_SCRATCH_COLUMNS = 4


def require_memory(size: int, copies: float, task: str, cure: str) -> None:
    needed = copies * FLOAT_BYTES * size * (size + min(size, _SCRATCH_COLUMNS * LARGEST_TILE))
    free = free_on_device()
    if needed > free:
        raise MemoryError(
            f"{task} on {size:,} samples needs about {needed / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. {cure}"
        )


@jax.jit
def gram_d(
    kernel: Kernel, xs: Float[AnyArray, "a d"], ys: Float[AnyArray, "b d"]
) -> Float[Array, "a b"]:
    """k(x_i, y_j): the paper's G_d for two sets of samples, its I when ys are successors."""
    return kernel.gram(xs, ys)


@jax.jit
def gram_beta(
    kernel: Kernel,
    xs: Float[AnyArray, "a d"],
    us: Float[AnyArray, "a m"],
    ys: Float[AnyArray, "b d"],
    vs: Float[AnyArray, "b m"],
) -> Float[Array, "a b"]:
    """The paper's G_β: k(x_i, y_j)(1 + u_i·v_j)."""
    return kernel.gram(xs, ys) * control_gram(us, vs, jnp.ones(2))


@jax.jit
def gram_product(
    kernel: Kernel,
    xs: Float[AnyArray, "a d"],
    ys: Float[AnyArray, "b d"],
    vectors: Float[AnyArray, "b k"],
) -> Float[Array, "a k"]:
    """k(xs, ys) @ vectors, a block of rows at a time."""
    return map_blocks(lambda block: gram_d(kernel, block, ys) @ vectors, xs, len(ys))


class Gram(eqx.Module):
    """Any block of a Gram matrix, by row and column indices."""

    kernel: Kernel
    points: Float[AnyArray, "size d"]
    controls: Float[AnyArray, "size m"]

    def __call__(self, rows: Any, columns: Any) -> Float[Array, "a b"]:
        x, u = self.points, self.controls
        return gram_beta(self.kernel, x[rows], u[rows], x[columns], u[columns])


class Samples(eqx.Module):
    """The augmented samples x_i, their controls and successors y_i, and the two kernels."""

    kernel: Kernel
    domain_kernel: Kernel
    points: Float[AnyArray, "size d"]
    controls: Float[AnyArray, "size m"]
    successors: Float[AnyArray, "size d"]
    ridge: float
    pseudoinverse: bool

    @classmethod
    def of(cls, model: Model, task: str) -> "Samples":
        basis, operator = model.basis, model.operator
        if operator is None:
            raise ValueError(f"{task} belong to Algorithm 1. Fit the model with dcl.fit_dcldmd.")
        return cls(
            basis.kernel,
            operator.domain_kernel,
            np.hstack([basis.state_centres, basis.param_centres]),
            np.asarray(basis.control_centres),
            np.hstack([operator.successors, basis.param_centres]),
            float(operator.ridge),
            operator.pseudoinverse,
        )

    @property
    def size(self) -> int:
        return len(self.points)

    def interaction(self, vectors: Float[AnyArray, "size k"]) -> Float[Array, "size k"]:
        """I @ vectors, where I[i, j] = k_d(x_i, y_j)."""
        return gram_product(self.domain_kernel, self.points, self.successors, vectors)

    def interaction_transposed(self, vectors: Float[AnyArray, "size k"]) -> Float[Array, "size k"]:
        return gram_product(self.domain_kernel, self.successors, self.points, vectors)

    def domain_solver(self, progress: bool | None) -> Solver:
        """Applies the regularised inverse of G_d, which is G_β without controls."""
        return self._solver(
            Gram(self.domain_kernel, self.points, self.controls[:, :0]), "G_d", progress
        )

    def range_solver(self, progress: bool | None) -> Solver:
        """Applies the regularised inverse of G_β."""
        return self._solver(Gram(self.kernel, self.points, self.controls), "G_β", progress)

    def _solver(self, gram: Gram, name: str, progress: bool | None) -> Solver:
        if self.pseudoinverse:
            return _pseudoinverse_solver(gram(slice(None), slice(None)), name)
        with progress_bar(None, f"Factorising {name}", progress, total=1 + SLACK) as bar:
            factor = tiled_cholesky(gram, self.size, self.ridge, bar.update)
        if factor is None:
            raise np.linalg.LinAlgError(
                f"The Cholesky factorisation of {name} failed at ridge={self.ridge:g}: the matrix "
                "overflowed or is not positive definite. Raise the ridge, match the kernel's "
                "width to the squared size of the data, or pass pseudoinverse=True."
            )
        return partial(tiled_solve, factor)


def _pseudoinverse_solver(gram: Float[Array, "size size"], name: str) -> Solver:
    if not jnp.isfinite(gram).all():
        raise np.linalg.LinAlgError(
            f"{name} is not finite. Match the kernel's width to the squared size of the data."
        )
    values, vectors = jnp.linalg.eigh(gram)
    kept = jnp.abs(values) > len(gram) * np.finfo(float).eps * jnp.abs(values).max()
    inverse = jnp.where(kept, 1 / values, 0.0)[:, None]
    # Forming the pseudoinverse itself would smear its largest entries over the smooth directions.
    return lambda rhs: vectors @ (inverse * (vectors.T @ rhs))
