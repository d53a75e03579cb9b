"""The covariance of an estimate, in the unit cube of Π."""

import numpy as np
from jaxtyping import Float

from dcl_jax.linalg import covariance_in_cube, map_eigenvalues
from dcl_jax.models.one_step.weighting import Solution
from dcl_jax.runtime.numbers import TINY, student_quantile


def whitened(solution: Solution) -> Float[np.ndarray, "rows n"]:
    return np.asarray(solution.residuals * np.sqrt(solution.weights))


def autocorrelation(solution: Solution) -> Float[np.ndarray, " n"]:
    """Of each channel's residuals, at lag one."""
    white = whitened(solution)
    return np.sum(white[1:] * white[:-1], axis=0) / (np.sum(white**2, axis=0) + TINY)


def _inflation(solution: Solution, inverse: np.ndarray) -> float:
    """How far the residuals' size, correlation and uneven spread exceed what the weights assume."""
    white, rows = whitened(solution), int(solution.weights.any(axis=1).sum())
    scores = np.einsum("knp,kn->kp", solution.slopes, solution.weights * solution.residuals)
    # Newey and West's long-run variance of the scores, with Bartlett's window.
    lags = round(rows ** (1 / 3))
    totals = np.cumsum(np.pad(scores, ((lags, lags), (0, 0))), axis=0)
    windows = totals[lags:] - totals[:-lags]
    informed = max(np.trace(inverse @ solution.curvature), 1.0)
    sandwich = np.trace(inverse @ windows.T @ windows) / lags / informed
    # The fit absorbs slow errors into θ and so hides them from the scores, but not from this.
    shares = np.einsum(
        "knp,pq,knq,kn->n", solution.slopes, inverse, solution.slopes, solution.weights
    )
    correlation = np.clip(autocorrelation(solution) - 1 / np.sqrt(rows), 0, 1 - 2 / (rows + 2))
    sizes = np.sum(white**2, axis=0) / rows
    slow = shares @ (sizes * (1 + correlation) / (1 - correlation)) / informed
    return max(1.0, float(sandwich), float(slow))


def noise_covariance(solution: Solution) -> Float[np.ndarray, "p p"]:
    inverse = covariance_in_cube(solution.curvature)
    return covariance_in_cube(solution.curvature / _inflation(solution, inverse))


def model_covariance(solution: Solution, one_step: Solution) -> Float[np.ndarray, "p p"]:
    """The model's own error, and the width of Π along directions that only that error informs.

    A simulation starts from the one-step solution, and is blind wherever that is.
    """
    shifts = covariance_in_cube(solution.curvature) @ solution.model_pulls
    covariance = shifts @ shifts.T / shifts.shape[1]
    evidence = np.array([solution.evidence, one_step.evidence])
    blind = map_eigenvalues(lambda values: 1.0 * (values <= 0), evidence).sum(0)
    return covariance + map_eigenvalues(lambda values: np.minimum(values, 1), blind)


def quantile(solution: Solution) -> float:
    """Student's 97.5% point for the residuals' degrees of freedom."""
    return student_quantile(max(int(solution.weights.any(axis=1).sum()) - len(solution.unit), 1))


def blur(solution: Solution) -> Float[np.ndarray, " p"]:
    return np.diag(covariance_in_cube(solution.curvature)) * np.sum(whitened(solution) ** 2)
