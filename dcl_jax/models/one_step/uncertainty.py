"""The covariance of the one-step model's estimate, in the unit cube of Π."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.linalg import covariance_in_cube, map_eigenvalues
from dcl_jax.models.one_step.weighting import Solution
from dcl_jax.runtime.numbers import TINY


def squares(solution: Solution) -> Any:
    """Each channel's sum of squared residuals, without spikes."""
    return (solution.whitened**2).sum(0) * solution.scale**2


def autocorrelation(solution: Solution) -> Any:
    """Of each channel's residuals, at lag one."""
    white = solution.whitened
    return (white[1:] * white[:-1]).sum(0) / ((white**2).sum(0) + TINY)


def _inflation(solution: Solution, inverse: Array) -> Float[Array, ""]:
    """How far the residuals' size, correlation and uneven spread exceed what the weights assume."""
    rows, weights, jacobian = solution.rows, solution.weights, solution.sensitivities
    scores = jnp.einsum("knp,kn->kp", jacobian, weights * solution.residuals)
    # Newey and West's long-run variance of the scores, with Bartlett's window.
    lags, most = jnp.round(rows ** (1 / 3)).astype(int), round(len(scores) ** (1 / 3))
    totals = jnp.cumsum(jnp.pad(scores, ((most, most), (0, 0))), axis=0)
    windows = (totals - jnp.roll(totals, lags, axis=0))[most:]
    informed = jnp.maximum(jnp.trace(inverse @ solution.curvature), 1.0)
    sandwich = jnp.trace(inverse @ windows.T @ windows) / lags / informed
    # The fit absorbs slow errors into θ and so hides them from the scores, but not from this.
    shares = jnp.einsum("knp,pq,knq,kn->n", jacobian, inverse, jacobian, weights)
    correlation = jnp.clip(autocorrelation(solution) - rows**-0.5, 0, 1 - 2 / (rows + 2))
    sizes = jnp.sum(solution.whitened**2, axis=0) / rows
    slow = shares @ (sizes * (1 + correlation) / (1 - correlation)) / informed
    return jnp.fmax(1.0, jnp.fmax(sandwich, slow))


def noise_covariance(solution: Solution) -> Float[Array, "p p"]:
    inverse = covariance_in_cube(solution.curvature)
    return covariance_in_cube(solution.curvature / _inflation(solution, inverse))


def model_covariance(solution: Solution, one_step: Solution) -> Float[Array, "p p"]:
    """The model's own error, and the width of Π along directions that only that error informs.

    A simulation starts from the one-step solution, and is blind wherever that is.
    """
    shifts = covariance_in_cube(solution.curvature) @ solution.error_gradients
    blind: Any = sum(
        map_eigenvalues(lambda x: 1.0 * (x <= 0), e.evidence) for e in (solution, one_step)
    )
    return shifts @ shifts.T / shifts.shape[1] + map_eigenvalues(lambda x: x.clip(max=1), blind)
