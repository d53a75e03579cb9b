"""Linear algebra for two cases that LAPACK serves badly: huge matrices, and many small ones.

A huge positive definite matrix is factored as L Lᵀ by a tiled Cholesky factorisation, which stores
only the lower triangle. Small matrices are handled by Gauss-Jordan elimination and Jacobi's
eigenvalue method in plain array operations, because batched LAPACK calls can deadlock on a CPU.

The paper's fit uses the tiles for its Gram matrix. The Kalman filters and the searches over θ use
the small routines. The last few functions are helpers for code that runs under a JAX trace.

In the shapes, b is the side of a tile, k counts right-hand sides, and p counts the parameters θ.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.lax.linalg import cholesky, triangular_solve
from jaxtyping import Array, Float, Int

from dcl_jax.runtime.checks import AnyArray, is_traced
from dcl_jax.runtime.numbers import TINY

# A square tile has at most this many rows. One LAPACK Cholesky of a 20,000² matrix crashes
# OpenBLAS's AVX-512 kernels, and JAX would hold several copies of that matrix. Tiles avoid both.
LARGEST_TILE = 1000
# `times` writes out a product whose inner dimension is at most this. A longer one would cost more
# to compile than it saves.
_LONGEST_UNROLLED = 9
# This share of a matrix's diagonal counts as rounding. `solve_scaled` adds it, to keep a singular
# system solvable, and `_jacobi` takes a smaller off-diagonal entry for zero.
_JITTER = 1e-14
# Jacobi's method makes this many sweeps over the off-diagonal entries. It converges quadratically,
# and has reached the level of rounding by then.
_SWEEPS = 8


def shifted_cholesky(
    matrix: Float[AnyArray, "a a"], shift: float | Float[AnyArray, "*#a"]
) -> Float[Array, "a a"]:
    """Return the lower Cholesky factor of matrix + diag(shift), which is NaN if that fails."""
    index = jnp.arange(len(matrix))
    return cholesky(jnp.asarray(matrix).at[index, index].add(shift), symmetrize_input=False)


def _slot(row: Any, column: Any) -> Any:
    """Return the index at which a tile is stored. The lower triangle is stored row by row."""
    return row * (row + 1) // 2 + column


@partial(jax.jit, donate_argnums=0)
@sequential_vmap  # Batched LAPACK calls can deadlock on a CPU.
def factor_column(
    tiles: Float[Array, "tiles b b"],
    entries: Callable[..., Array],
    j: int | Int[Array, ""],
    size: int | Int[Array, ""],
    ridge: float | Float[AnyArray, ""],
) -> Float[Array, "tiles b b"]:
    """Fill in tile column j of the Cholesky factor, given the columns before it.

    The matrix has `size` rows, and `entries` and `ridge` are as in `tiled_cholesky`. The memory of
    `tiles` is reused for the result, which is NaN where the factorisation has failed.
    """
    width = tiles.shape[1]
    # A triangle with `count` tiles along its side holds count · (count + 1) / 2 of them.
    count = math.isqrt(2 * len(tiles))

    def reduce(i: Array, tiles: Array) -> Array:
        """Store tile (i, j) of the matrix, less what the factor's earlier columns account for."""
        rows, columns = i * width + jnp.arange(width), j * width + jnp.arange(width)
        # Beyond `size`, the matrix continues as the identity.
        inside = (rows < size)[:, None] & (columns < size)[None, :]
        block = entries(jnp.minimum(rows, size - 1), jnp.minimum(columns, size - 1))
        block = jnp.where(inside, block, (rows[:, None] == columns[None, :]).astype(float))
        block = jax.lax.fori_loop(
            0, j, lambda k, block: block - tiles[_slot(i, k)] @ tiles[_slot(j, k)].T, block
        )
        return tiles.at[_slot(i, j)].set(block)

    # All products come before all LAPACK calls, since alternating them makes two thread pools
    # compete for the cores.
    tiles = jax.lax.fori_loop(j, count, reduce, tiles)
    diagonal = shifted_cholesky(tiles[_slot(j, j)], ridge)

    def divide(i: Array, tiles: Array) -> Array:
        solved = triangular_solve(diagonal, tiles[_slot(i, j)].T, left_side=True, lower=True)
        return tiles.at[_slot(i, j)].set(solved.T)

    return jax.lax.fori_loop(j + 1, count, divide, tiles.at[_slot(j, j)].set(diagonal))


def tiled_cholesky(
    entries: Callable[..., Array], size: int, ridge: Any, on_work: Callable[[float], object]
) -> Float[Array, "tiles b b"]:
    """Return the tiles of the lower triangular L with L Lᵀ = A + ridge · I, or NaN on failure.

    A has `size` rows, and is never held whole: `entries(row indices, column indices)` returns a
    block of it. That function must be a pytree, since it is passed into compiled code. After each
    column of tiles, `on_work` is called with that column's share of the work, for a progress bar.
    """
    count = -(-size // LARGEST_TILE)
    width = -(-size // count)
    tiles = jnp.zeros((_slot(count, 0), width, width))
    work = [(count - j) * (j + 1) for j in range(count)]
    for j in range(count):
        tiles = jax.block_until_ready(factor_column(tiles, entries, j, size, ridge))
        on_work(work[j] / sum(work))
    return tiles


@jax.jit
@sequential_vmap
def tiled_solve(
    tiles: Float[Array, "tiles b b"], rhs: Float[AnyArray, "size k"]
) -> Float[Array, "size k"]:
    """Return (L Lᵀ)⁻¹ rhs by forward and back substitution, for the L of `tiled_cholesky`."""
    count, width = math.isqrt(2 * len(tiles)), tiles.shape[1]
    parts = jnp.pad(rhs, ((0, count * width - len(rhs)), (0, 0))).reshape(count, width, -1)
    solve = partial(triangular_solve, left_side=True, lower=True)

    def forward(i: Array, parts: Array) -> Array:
        rest = jax.lax.fori_loop(0, i, lambda k, b: b - tiles[_slot(i, k)] @ parts[k], parts[i])
        return parts.at[i].set(solve(tiles[_slot(i, i)], rest))

    def backward(done: Array, parts: Array) -> Array:
        i = count - 1 - done
        rest = jax.lax.fori_loop(
            i + 1, count, lambda k, b: b - (parts[k].T @ tiles[_slot(k, i)]).T, parts[i]
        )
        return parts.at[i].set(solve(tiles[_slot(i, i)], rest, transpose_a=True))

    parts = jax.lax.fori_loop(0, count, backward, jax.lax.fori_loop(0, count, forward, parts))
    return parts.reshape(count * width, -1)[: len(rhs)]


def solve_small(
    matrix: Float[AnyArray, "d d"], rhs: Float[AnyArray, "d k"]
) -> tuple[Float[Array, "d k"], Float[Array, ""]]:
    """Return matrix⁻¹ rhs and log det matrix, for a small positive definite matrix.

    It uses Gauss-Jordan elimination without pivoting, in plain array operations, because vmapped
    LAPACK calls can deadlock on the CPU.
    """
    size = len(matrix)

    def eliminate(table: Array, index: Array) -> tuple[Array, Array]:
        pivot = table[index, index]
        row = table[index] / pivot
        reduced = table - table[:, index, None] * row[None, :]
        return jnp.where((jnp.arange(size) == index)[:, None], row[None, :], reduced), pivot

    table, pivots = jax.lax.scan(eliminate, jnp.hstack([matrix, rhs]), jnp.arange(size))
    return table[:, size:], jnp.log(pivots).sum()


def times(left: Any, right: Any) -> Any:
    """Return left @ right, for use inside a compiled loop over the rows of a recording.

    A small product is written out as a sum, which the compiler fuses with its neighbours. A call to
    the matrix routine would cost twice as much.
    """
    if not 0 < len(right) <= _LONGEST_UNROLLED:
        return left @ right
    if right.ndim == 1:
        return sum(left[..., k] * right[k] for k in range(len(right)))
    return sum(left[:, k, None] * right[None, k] for k in range(len(right)))


def solve_scaled(
    matrix: Float[np.ndarray, "a a"], rhs: Float[np.ndarray, " a"]
) -> Float[np.ndarray, " a"]:
    """Solve matrix · x = rhs in NumPy, after scaling the matrix to a diagonal of ones.

    The scaling suits normal equations whose unknowns differ in size by many orders of magnitude.
    """
    scales = (np.abs(np.diag(matrix)) + TINY) ** -0.5
    scaled = matrix * scales[:, None] * scales[None, :] + _JITTER * np.eye(len(rhs))
    return np.asarray(scales * np.linalg.solve(scaled, scales * rhs))


def _jacobi(matrix: Float[Array, "d d"]) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Return a symmetric matrix's eigenvalues and eigenvectors, by Jacobi's rotations."""
    identity = jnp.eye(len(matrix))

    def rotate(state: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        a, vectors = state
        # Products with these two unit vectors pick the pair's entries of the matrix.
        i, j = identity[pair]
        is_coupled = jnp.abs(i @ a @ j) > _JITTER * (jnp.abs(i @ a @ i) + jnp.abs(j @ a @ j))
        ratio = (i @ a @ i - j @ a @ j) / jnp.where(is_coupled, 2 * i @ a @ j, 1)
        angle = jnp.where(is_coupled, jnp.where(ratio < 0, -1, 1) * jnp.arctan2(1, abs(ratio)), 0)
        turn = identity + (jnp.cos(angle / 2) - 1) * jnp.diag(i + j)
        turn += jnp.sin(angle / 2) * (jnp.outer(j, i) - jnp.outer(i, j))
        return (turn.T @ a @ turn, vectors @ turn), None

    pairs = np.tile(np.column_stack(np.triu_indices(len(matrix), 1)), (_SWEEPS, 1))
    diagonal, vectors = jax.lax.scan(rotate, (matrix, identity), jnp.asarray(pairs))[0]
    return jnp.diag(diagonal), vectors


def map_eigenvalues(function: Callable[[Any], Any], matrix: Float[AnyArray, "*batch d d"]) -> Any:
    """Return V function(Λ) Vᵀ for a small symmetric matrix V Λ Vᵀ.

    Outside a JAX trace it also takes a stack of matrices. Under a trace it takes only one, and uses
    Jacobi's method, which needs no LAPACK.
    """
    values, vectors = _jacobi(jnp.asarray(matrix)) if is_traced(matrix) else np.linalg.eigh(matrix)
    return vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2)


def covariance_in_cube(curvature: Float[AnyArray, "p p"]) -> Any:
    """Return (curvature + I)⁻¹, the covariance of θ with each parameter's range scaled to [0, 1].

    `curvature` is the information matrix in those units, such as JᵀJ for the Jacobian J of the
    weighted residuals. Its negative eigenvalues count as zero. The identity is a prior, which gives
    a direction in which the loss is flat a standard deviation of one whole range.
    """
    return map_eigenvalues(lambda values: 1 / (values.clip(0) + 1), curvature)


def value_and_jacobian(function: Callable[..., Any], *arguments: Any) -> tuple[Array, ...]:
    """Return the function's value and then its Jacobian by each argument, from one evaluation."""
    indices = tuple(range(len(arguments)))
    differentiate = jax.jacfwd(lambda *point: (function(*point),) * 2, indices, has_aux=True)
    jacobians, value = differentiate(*arguments)
    return value, *jacobians


def zeros_like_output(function: Callable[..., Any], *args: Any) -> Any:
    """Return zeros shaped like `function(*args)`, without running the function.

    They hold the place of a result in a loop's first state. A jitted `function` is traced only
    once.
    """
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *args))


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two pytrees of one shape, by a condition that may be traced."""
    if not is_traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(condition: Any, work: Callable[[], Any], otherwise: Any) -> Any:
    """Return `work()` if the condition holds, and `otherwise` if not.

    The condition may be traced. If it is a plain False, `work` is not even compiled.
    """
    if is_traced(condition):
        return jax.lax.cond(condition, work, lambda: otherwise)
    return work() if jax.device_get(condition) else otherwise
