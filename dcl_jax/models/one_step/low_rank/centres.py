"""Centres by blocked, randomly pivoted Cholesky, which also yields the features' whitening.

The pool of candidates is bounded, whatever the data. Compiling would take longer than this does.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.models.one_step.form import Basis
from dcl_jax.runtime.threads import stop_if_cancelled

# Pivots at a time, which makes the updates matrix products.
_BLOCK = 128
# Candidates for them. Many that are drawn together turn out to be alike.
_PROPOSALS = 3 * _BLOCK
# A pivot smaller than this share of its diagonal entry is rounding error.
_LEAST_PIVOT = 1e-14


def _keep_centres(basis: Basis, index: Int[np.ndarray, " kept"]) -> Basis:
    return dataclasses.replace(
        basis,
        state_centres=basis.state_centres[index],
        control_centres=basis.control_centres[index],
        param_centres=basis.param_centres[index],
    )


def pivoted_cholesky(
    pool: Basis, tolerance: float, most: int, rng: np.random.Generator
) -> tuple[Int[np.ndarray, " rank"], Float[np.ndarray, "rank rank"]]:
    """Pivots among the pool's centres, and their lower triangular factor.

    Stops at `most` pivots, or once no centre's unexplained variance exceeds `tolerance`.
    """
    from scipy.linalg import lapack, solve_triangular  # Identification does without SciPy.
    from scipy.spatial.distance import cdist

    points, inputs = np.hstack([pool.state_centres, pool.param_centres]), pool.control_centres
    residual = np.polyval(pool.control_powers[::-1], np.sum(inputs**2, axis=1))
    floors, most = np.maximum(tolerance, _LEAST_PIVOT * residual), min(most, pool.rank)
    factor, pivots = np.zeros((most, pool.rank)), list[int]()

    def unexplained(rows: np.ndarray, columns: Any) -> np.ndarray:
        kernel = np.exp(-cdist(points[rows], points[columns], "sqeuclidean"))
        kernel *= np.polyval(pool.control_powers[::-1], inputs[rows] @ inputs[columns].T)
        return kernel - factor[: len(pivots), rows].T @ factor[: len(pivots), columns]

    for _ in range(-(-most // _BLOCK)):
        stop_if_cancelled()
        if not len(left := np.flatnonzero(residual > floors)):
            break
        # Drawing in proportion to the residual follows the data; pure greed chases its outliers.
        scores = np.log(residual[left]) + rng.gumbel(size=len(left))
        proposed = left[np.argsort(-scores)[:_PROPOSALS]]
        gram = unexplained(proposed, proposed)
        lower, order, rank, _ = lapack.dpstrf(gram, tol=floors[proposed].min(), lower=True)
        new = proposed[order[: min(rank, _BLOCK, most - len(pivots))] - 1]
        new = new[np.cumprod(np.diag(lower)[: len(new)] ** 2 > floors[new]) > 0]
        own = np.tril(lower[: len(new), : len(new)])
        columns = solve_triangular(own, unexplained(new, np.s_[:]), lower=True, check_finite=False)
        columns[:, new] = own.T
        factor[len(pivots) :][: len(new)] = columns
        residual -= np.sum(columns**2, axis=0)
        residual[new] = 0
        pivots += new.tolist()
    return np.array(pivots, int), np.tril(factor[: len(pivots), pivots].T)


def choose_centres(
    pool: Basis, tolerance: float, most: int, seed: int, multiple: int = 1
) -> tuple[Basis, Float[np.ndarray, "rank rank"]]:
    """A basis on some of the pool's centres, and the lower triangular matrix that whitens it.

    The rank is rounded up to a `multiple` with centres that the whitening ignores, so that
    nearby ranks share compiled code.
    """
    from scipy.linalg import solve_triangular

    pivots, lower = pivoted_cholesky(pool, tolerance, most, np.random.default_rng(seed))
    spare = -len(pivots) % multiple if len(pivots) else multiple
    whitening = solve_triangular(lower, np.eye(len(pivots)), lower=True)
    return _keep_centres(pool, np.pad(pivots, (0, spare))), np.pad(whitening, (0, spare))
