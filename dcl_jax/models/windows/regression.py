"""Ridge regression from Gram matrices alone.

θ is constant within a run, so the normal equations are Σ_runs (terms termsᵀ) ⊗ Gram, and nothing
goes back to the rows. These solves are small and each happens once, so they stay in NumPy.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.linalg import map_eigenvalues

# On standardised data. All are cross-validated.
RIDGES = 1e-7, 1e-4
PILOT_RIDGE = 1e-5
# A block's weight is one over its residual plus this share of the usual one.
_EVEN = 0.3
# Of the targets' variance: keeps an output that is predicted exactly from infinite weight.
_LEAST_RESIDUAL = 1e-10


def moments(
    design: Float[np.ndarray, "runs terms"], grams: Float[np.ndarray, "runs expanded expanded"]
) -> Float[np.ndarray, "pairs expanded expanded"]:
    """Σ b_a b_b z zᵀ over the rows, for each pair of terms a ≤ b, with z = (regressors, targets).

    A run whose terms are all 0 is left out.
    """
    first, second = np.triu_indices(design.shape[1])
    return np.tensordot(design[:, first] * design[:, second], grams, (0, 0))


def solve(
    sums: Float[np.ndarray, "pairs expanded expanded"],
    usable: Bool[np.ndarray, " terms"],
    n: int,
    ridges: Sequence[float],
    counts: Sequence[int],
) -> Float[np.ndarray, "variants expanded terms n"]:
    """Weights that give whitened residuals, for each ridge and each number of leading terms."""
    from scipy.linalg import lapack, solve_triangular  # Identification does without it.

    # The first term and the first regressor are both 1, so their product is the total weight.
    total, size, kept = sums[0, 0, 0], sums.shape[1], np.flatnonzero(usable)
    active, pairs = np.flatnonzero(np.diag(sums[0])[:-n]), np.triu_indices(len(usable))
    is_kept = usable[pairs[0]] & usable[pairs[1]]
    blocks = [
        each[:-n, :-n] if len(active) == size - n else each.take(active, 0).take(active, 1)
        for each in compress(sums, is_kept)
    ]
    cross = sums[kept, :, -n:][:, active].reshape(-1, n) / total
    # Terms are in order of degree, so one factorisation serves every degree.
    leading = np.repeat(kept, len(active))[:, None] < np.array(counts)
    found = np.zeros((len(ridges), len(counts), size, len(usable), n))
    # Row (a, i) and column (b, j) of the normal equations. The Cholesky reads one triangle.
    by_pair = np.empty((len(kept), len(active)) * 2)
    matrix = by_pair.reshape(len(cross), -1)
    for weights, ridge in zip(found, ridges, strict=True):
        for a, b, block in zip(*np.triu_indices(len(kept)), blocks, strict=True):
            np.multiply(block, 1 / total, out=by_pair[a, :, b])
        matrix.flat[:: len(matrix) + 1] += ridge
        factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("A window's normal equations are not positive definite.")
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
        weights[:] = weights @ _whitening(sums[0, -n:, -n:] / total - explained)[:, None]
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
