"""Ridge regression for a NARX window's weights, from the runs' Gram matrices alone.

The regressors are the products of the window's features with the polynomial terms b(θ). θ is
constant within a run, so the matrix of the normal equations is

    Σ_runs (b bᵀ) ⊗ Gram,

and the runs' rows need not be read again. Cross-validation leaves a run out by giving it a weight
of zero in that sum.

A Gram matrix is the mean of z zᵀ, where z holds a window's features and then the n targets that it
predicts, `expanded` entries in all. A block is one part of a run in time. `design` holds b(θ) for
each run.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dcl_jax.models.ridge import ridge_regression
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit, light_jit
from dcl_jax.runtime.numbers import TINY

# This share of the targets' variance keeps an exactly predicted output from infinite weight.
LEAST_RESIDUAL = 1e-10


@light_jit
def run_grams(
    blocks: Float[AnyArray, "runs blocks expanded expanded"],
    weights: Float[AnyArray, "runs blocks"],
) -> Float[Array, "runs expanded expanded"]:
    """Return each run's Gram matrix, as the weighted mean of those of its blocks."""
    shares = weights / (weights.sum(1, keepdims=True) + TINY)
    return jnp.einsum("rk,rkab->rab", shares, blocks)


@light_jit
def moments(
    design: Float[AnyArray, "runs terms"],
    weights: Float[AnyArray, " runs"],
    grams: Float[AnyArray, "runs expanded expanded"],
) -> Float[Array, "terms terms expanded expanded"]:
    """Return Σ_runs weight · b_i b_j · Gram, for each pair of polynomial terms b_i and b_j."""
    return jnp.tensordot(jnp.einsum("r,ra,rb->rab", weights, design, design), grams, (0, 0))


@partial(jit, static_argnames="n")
def solve(
    sums: Float[AnyArray, "terms terms expanded expanded"],
    ridge: Any,
    counts: Int[AnyArray, " degrees"],
    n: int,
) -> Float[Array, "degrees expanded terms n"]:
    """Return the weights that map z to whitened residuals, for each polynomial term.

    `sums` come from `moments`, and `n` is the number of targets. There is one set of weights for
    each of the `counts`, which uses only that many leading terms.
    """
    # The first term and the first feature are both 1, so their product is the total weight.
    means, terms, size = sums / sums[0, 0, 0, 0], len(sums), sums.shape[2] - n
    gram = means[:, :, :size, :size].transpose(0, 2, 1, 3).reshape(terms * size, -1)
    regression = ridge_regression(gram, means[:, 0, :size, size:].reshape(-1, n), ridge)

    # Terms are in order of degree, so one factorisation serves every degree.
    def of_degree(count: Array) -> Array:
        projected = regression.projected * (jnp.arange(terms * size) < count * size)[:, None]
        weights = regression.solve(projected)
        # This is the covariance of the residuals.
        noise = means[0, 0, size:, size:] - projected.T @ projected - ridge * weights.T @ weights
        targets = jnp.eye(n * terms, n).reshape(terms, n, n)
        residual = jnp.concatenate([-weights.reshape(terms, size, n), targets], axis=1)
        return residual.swapaxes(0, 1) @ _whitening(noise)

    return jax.lax.map(of_degree, counts)


def _whitening(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return a matrix that whitens residuals of this covariance.

    It scales them to unit variance, and then applies the symmetric inverse root of their
    correlation matrix. That keeps each whitened residual most like its own output's residual.
    """
    covariance = covariance + LEAST_RESIDUAL * jnp.eye(len(covariance))
    gains = jnp.maximum(jnp.diag(covariance), LEAST_RESIDUAL) ** -0.5
    values, vectors = jnp.linalg.eigh(covariance * jnp.outer(gains, gains))
    return gains[:, None] * vectors * values.clip(LEAST_RESIDUAL)[None] ** -0.5 @ vectors.T


@light_jit
def block_losses(
    blocks: Float[AnyArray, "runs blocks expanded expanded"],
    design: Float[AnyArray, "runs terms"],
    weights: Float[AnyArray, "expanded terms n"],
) -> Float[Array, "runs blocks"]:
    """Return each block's mean squared whitened residual at its run's θ, summed over outputs.

    `blocks` holds the blocks' Gram matrices, and `weights` is one set from `solve`.
    """
    at_truth = jnp.einsum("rt,etn->ren", design, weights)
    return jnp.einsum("rkef,ref->rk", blocks, at_truth @ at_truth.mT).clip(0)
