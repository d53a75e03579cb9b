"""Centres by blocked, randomly pivoted Cholesky, which also yields the features' whitening."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import triangular_solve
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.kernels import control_gram
from dcl_jax.models.one_step.form import Basis
from dcl_jax.runtime.checks import AnyArray

# Pivots at a time, which makes the updates matrix products.
BLOCK = 128
# Candidates for them. Many that are drawn together turn out to be alike.
_PROPOSALS = 3 * BLOCK
# A pivot smaller than this share of its diagonal entry is rounding error.
_LEAST_PIVOT = 1e-14


def keep_centres(basis: Basis, index: Int[AnyArray, " kept"]) -> Basis:
    return dataclasses.replace(
        basis,
        state_centres=basis.state_centres[index],
        control_centres=basis.control_centres[index],
        param_centres=basis.param_centres[index],
    )


def _between(first: Basis, second: Basis) -> Float[Array, "a b"]:
    points = [jnp.hstack([each.state_centres, each.param_centres]) for each in (first, second)]
    inputs = control_gram(first.control_centres, second.control_centres, first.control_powers)
    return first.kernel.gram(*points) * inputs


class _Columns(NamedTuple):
    """One block of the factor as it is filled, and the variance that it leaves."""

    factor: Float[Array, "block c"]
    residual: Float[Array, " c"]


def _greedy_pivots(
    gram: Float[Array, "c c"], floors: Float[Array, " c"], room: Int[Array, ""]
) -> tuple[Int[Array, " block"], Bool[Array, " block"], Float[Array, "block block"]]:
    """Up to BLOCK pivots, which of them are real, and their factor (the identity for the rest)."""

    def choose(now: _Columns, k: Array) -> tuple[_Columns, Any]:
        pivot = jnp.argmax(jnp.where(now.residual > floors, now.residual, -jnp.inf))
        real = (now.residual[pivot] > floors[pivot]) & (k < room)
        root = jnp.sqrt(now.residual[pivot])
        column = ((gram[pivot] - now.factor[:, pivot] @ now.factor) / root).at[pivot].set(root)
        column = jnp.where(real, column, 0.0)
        residual = (now.residual - column**2).at[pivot].set(0.0)
        return _Columns(now.factor.at[k].set(column), residual), (pivot, real)

    first = _Columns(jnp.zeros((BLOCK, len(gram))), jnp.diag(gram))
    last, (pivots, real) = jax.lax.scan(choose, first, jnp.arange(BLOCK))
    lower = jnp.tril(last.factor[:, pivots].T)
    return pivots, real, jnp.where(real[:, None], lower, jnp.eye(BLOCK))


class _Factorisation(NamedTuple):
    """After `done` blocks. `real` marks the slots that hold a pivot."""

    done: Int[Array, ""]
    factor: Float[Array, "blocks pool block"]
    residual: Float[Array, " pool"]
    pivots: Int[Array, "blocks block"]
    real: Bool[Array, "blocks block"]


@partial(jax.jit, static_argnames="blocks")
def pivoted_cholesky(
    pool: Basis,
    tolerance: float | Float[Array, ""],
    most: int | Int[Array, ""],
    key: Array,
    blocks: int,
) -> tuple[Int[Array, " slots"], Bool[Array, " slots"], Float[Array, "slots slots"]]:
    """Pivots among the pool's centres, which slots hold one, and their factor.

    Stops at `most` pivots, or once no centre's unexplained variance exceeds `tolerance`.
    """
    squares = jnp.sum(pool.control_centres**2, axis=1)
    diagonal = jnp.polyval(pool.control_powers[::-1], squares)
    floors = jnp.maximum(tolerance, _LEAST_PIVOT * diagonal)

    def add_block(now: _Factorisation) -> _Factorisation:
        done, factor, residual = now.done, now.factor, now.residual

        def unexplained(rows: Array, columns: Array | None) -> Array:
            def subtract(b: Array, rest: Array) -> Array:
                return (
                    rest
                    - factor[b, rows] @ (factor[b] if columns is None else factor[b, columns]).T
                )

            others = pool if columns is None else keep_centres(pool, columns)
            return jax.lax.fori_loop(0, done, subtract, _between(keep_centres(pool, rows), others))

        # Drawing in proportion to the residual follows the data; pure greed chases its outliers.
        noise = jax.random.gumbel(jax.random.fold_in(key, done), residual.shape)
        scores = jnp.where(residual > floors, jnp.log(residual) + noise, -jnp.inf)
        proposed = jax.lax.top_k(scores, min(_PROPOSALS, pool.rank))[1].astype(int)
        limits = jnp.where(residual > floors, floors, jnp.inf)[proposed]
        chosen, accepted, lower = _greedy_pivots(
            unexplained(proposed, proposed), limits, most - now.real.sum()
        )
        new = proposed[chosen]
        rest = jnp.where(accepted[:, None], unexplained(new, None), 0.0)
        columns = triangular_solve(lower, rest, left_side=True, lower=True).T
        residual = (residual - jnp.sum(columns**2, axis=1)).at[new].set(0.0)
        pivots, real = now.pivots.at[done].set(new), now.real.at[done].set(accepted)
        return _Factorisation(done + 1, factor.at[done].set(columns), residual, pivots, real)

    def unfinished(now: _Factorisation) -> Array:
        return (now.done < blocks) & (now.residual > floors).any() & (now.real.sum() < most)

    slots, factor = jnp.zeros((blocks, BLOCK), int), jnp.zeros((blocks, pool.rank, BLOCK))
    first = _Factorisation(jnp.array(0), factor, diagonal, slots, slots.astype(bool))
    last = jax.lax.while_loop(unfinished, add_block, first)
    pivots, real = last.pivots.ravel(), last.real.ravel()
    lower = jnp.tril(last.factor[:, pivots].transpose(1, 0, 2).reshape(len(pivots), -1))
    real &= jnp.diag(lower) > 0
    return pivots, real, jnp.where(real[:, None] & real[None, :], lower, jnp.eye(len(pivots)))


@jax.jit
def _invert(
    lower: Float[AnyArray, "rank rank"], real: Bool[AnyArray, " rank"]
) -> Float[Array, "rank rank"]:
    return triangular_solve(lower, jnp.diag(real.astype(float)), left_side=True, lower=True)


def choose_centres(
    pool: Basis, tolerance: float, most: int, seed: int, multiple: int = 1
) -> tuple[Basis, Float[Array, "rank rank"]]:
    """A basis on some of the pool's centres, and the lower triangular matrix that whitens it.

    The rank is rounded up to a `multiple` with centres that the whitening ignores, so that
    nearby ranks share compiled code.
    """
    blocks = -(-min(most, pool.rank) // BLOCK)
    found = pivoted_cholesky(pool, tolerance, most, jax.random.key(seed), blocks)
    pivots, real, lower = jax.device_get(found)
    count = max(int(real.sum()), 1)
    slots = np.argsort(~real, kind="stable")[: count + -count % multiple]
    return keep_centres(pool, pivots[slots]), _invert(lower[np.ix_(slots, slots)], real[slots])
