"""Ridge regression from Gram matrices alone.

θ is constant within a run, so the normal equations are Σ_runs (terms termsᵀ) ⊗ Gram, and nothing
goes back to the rows. These solves are small and each happens once, so they stay in NumPy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.linalg import map_eigenvalues
from dcl_jax.models.polynomials import determined

# On standardised data. All are cross-validated.
RIDGES = 1e-7, 1e-4
PILOT_RIDGE = 1e-5
# A block's weight is one over its residual plus this share of the usual one.
_EVEN = 0.3
# Of the targets' variance: keeps an output that is predicted exactly from infinite weight.
_LEAST_RESIDUAL = 1e-10


def moments(
    design: Float[np.ndarray, "runs terms"], grams: Float[np.ndarray, "runs expanded expanded"]
) -> Float[np.ndarray, "terms terms expanded expanded"]:
    """Σ b_a b_b z zᵀ over the rows, with terms b and z = (regressors, targets)."""
    rows, of_run = np.unique(design, axis=0, return_inverse=True)
    by_value = np.tensordot(np.eye(len(rows))[of_run.ravel()], grams, (0, 0))
    return np.tensordot(rows[:, :, None] * rows[:, None, :], by_value, (0, 0))


def solve(
    sums: Float[np.ndarray, "terms terms expanded expanded"],
    usable: Bool[np.ndarray, " terms"],
    n: int,
    ridges: Sequence[float],
    counts: Sequence[int],
) -> Float[np.ndarray, "variants expanded terms n"]:
    """Weights that give whitened residuals, for each ridge and each number of leading terms."""
    from scipy.linalg import cholesky, solve_triangular  # Identification does without it.

    # The first term and the first regressor are both 1, so their product is the total weight.
    total, size, kept = sums[0, 0, 0, 0], sums.shape[2], np.flatnonzero(usable)
    active = np.flatnonzero(np.diag(sums[0, 0])[:-n])
    # Row (a, i) and column (b, j) of the normal equations. The Cholesky reads one triangle.
    by_pair = np.zeros((len(kept), len(active)) * 2)
    for a, b in zip(*np.triu_indices(len(kept)), strict=True):
        by_pair[a, :, b] = sums[kept[a], kept[b]].take(active, 0).take(active, 1) / total
    matrix = by_pair.reshape(len(kept) * len(active), -1)
    cross = sums[kept, 0, :, -n:][:, active].reshape(-1, n) / total
    # Terms are in order of degree, so one factorisation serves every degree.
    leading = np.repeat(kept, len(active))[:, None] < np.array(counts)
    found = np.zeros((len(ridges), len(counts), size, len(usable), n))
    copies = [*(matrix.copy() for _ in ridges[1:]), matrix]
    for weights, ridge, shifted in zip(found, ridges, copies, strict=True):
        shifted.flat[:: len(matrix) + 1] += ridge
        factor = cholesky(shifted.T, lower=True, overwrite_a=True, check_finite=False)
        half = solve_triangular(factor, cross, lower=True, check_finite=False)
        halves = half[:, None, :] * leading[:, :, None]
        solved = solve_triangular(
            factor, halves.reshape(len(half), -1), lower=True, trans=1, check_finite=False
        ).reshape(halves.shape)
        explained = np.einsum("dca,dcb->cab", halves, halves)
        explained += ridge * np.einsum("dca,dcb->cab", solved, solved)
        by_term = solved.reshape(len(kept), len(active), len(counts), n).transpose(2, 1, 0, 3)
        weights[:, active[:, None], kept] = -by_term
        weights[:, -n:, 0] = np.eye(n)
        weights[:] = weights @ _whitening(sums[0, 0, -n:, -n:] / total - explained)[:, None]
    return found.reshape(-1, *found.shape[2:])


def _whitening(covariances: Float[np.ndarray, "count n n"]) -> Float[np.ndarray, "count n n"]:
    """The inverse root that keeps each whitened residual closest to its own output."""
    covariances = covariances + _LEAST_RESIDUAL * np.eye(covariances.shape[1])
    gains = np.maximum(np.einsum("cii->ci", covariances), _LEAST_RESIDUAL)[:, :, None] ** -0.5
    correlations = covariances * gains * gains.swapaxes(1, 2)
    return gains * map_eigenvalues(lambda x: np.maximum(x, _LEAST_RESIDUAL) ** -0.5, correlations)


def block_losses(
    blocks: Float[np.ndarray, "blocks expanded expanded"],
    terms: Float[np.ndarray, " terms"],
    weights: Float[np.ndarray, "expanded terms n"],
) -> Float[np.ndarray, " blocks"]:
    """Mean squared whitened residuals of one run, at its own θ."""
    at_truth = terms @ weights
    return np.maximum(np.tensordot(blocks, at_truth @ at_truth.T), 0)


class Pilot(NamedTuple):
    """A first fit, and its usual loss on a block."""

    weights: Float[np.ndarray, "expanded terms n"]
    usual_loss: Float[np.ndarray, ""]

    def steady_gram(
        self,
        blocks: Float[np.ndarray, "blocks expanded expanded"],
        losses: Float[np.ndarray, " blocks"],
    ) -> Float[np.ndarray, "expanded expanded"]:
        """A run's Gram matrix, in which a knock or a noisy spell counts for less."""
        return np.tensordot(1 / (losses / (self.usual_loss + _LEAST_RESIDUAL) + _EVEN), blocks, 1)


def fit(
    design: Float[np.ndarray, "runs terms"],
    grams: Float[np.ndarray, "runs expanded expanded"],
    n: int,
    ridges: Sequence[float],
    counts: Sequence[int],
) -> Float[np.ndarray, "variants expanded terms n"]:
    return solve(moments(design, grams), determined(design), n, ridges, counts)
