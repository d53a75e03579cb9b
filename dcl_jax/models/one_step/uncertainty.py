"""The covariance of the one-step model's estimate, in the unit cube of Π.

With H = JᵀWJ the Gauss-Newton curvature of the weighted loss, it is the sum of

    (H / f + I)⁻¹    for the noise, and    mean_d(s_d s_dᵀ)    for the model's own error.

The factor f ≥ 1 allows for residuals that are correlated or uneven, as a sandwich estimator does.
The identity is a prior that gives a flat direction the width of Π. Each s_d = (H + I)⁻¹ JᵀW e_d is
the shift in the estimate that one of the model's plausible errors e_d would cause.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.linalg import covariance_in_cube, map_eigenvalues
from dcl_jax.models.one_step.weighting import Solution
from dcl_jax.runtime.numbers import TINY


def squares(solution: Solution) -> Any:
    """Return each channel's sum of squared residuals, in which spikes are weighted down."""
    return (solution.whitened**2).sum(0) * solution.scale**2


def autocorrelation(solution: Solution) -> Any:
    """Return the autocorrelation of each channel's whitened residuals at lag one."""
    white = solution.whitened
    return (white[1:] * white[:-1]).sum(0) / ((white**2).sum(0) + TINY)


def _inflation(solution: Solution, inverse: Array) -> Float[Array, ""]:
    """Return the factor f, at least 1, by which the variance exceeds what the weights assume.

    It allows for the residuals' size, correlation and uneven spread. `inverse` is (H + I)⁻¹.
    """
    rows, weights, jacobian = solution.rows, solution.weights, solution.sensitivities
    scores = jnp.einsum("knp,kn->kp", jacobian, weights * solution.residuals)
    # The first measure is Newey and West's long-run variance of the scores, with Bartlett's window.
    lags, most = jnp.round(rows ** (1 / 3)).astype(int), round(len(scores) ** (1 / 3))
    totals = jnp.cumsum(jnp.pad(scores, ((most, most), (0, 0))), axis=0)
    windows = (totals - jnp.roll(totals, lags, axis=0))[most:]
    informed = jnp.maximum(jnp.trace(inverse @ solution.curvature), 1.0)
    sandwich = jnp.trace(inverse @ windows.T @ windows) / lags / informed
    # The fit absorbs slow errors into θ, and so hides them from the scores. The second measure
    # still sees them. It takes the residuals for an AR(1) process with correlation ρ, whose
    # long-run variance is (1 + ρ) / (1 - ρ) times its variance.
    shares = jnp.einsum("knp,pq,knq,kn->n", jacobian, inverse, jacobian, weights)
    correlation = jnp.clip(autocorrelation(solution) - rows**-0.5, 0, 1 - 2 / (rows + 2))
    sizes = jnp.sum(solution.whitened**2, axis=0) / rows
    slow = shares @ (sizes * (1 + correlation) / (1 - correlation)) / informed
    return jnp.fmax(1.0, jnp.fmax(sandwich, slow))


def noise_covariance(solution: Solution) -> Float[Array, "p p"]:
    """Return the covariance that is due to the query's noise."""
    inverse = covariance_in_cube(solution.curvature)
    return covariance_in_cube(solution.curvature / _inflation(solution, inverse))


def model_covariance(solution: Solution, one_step: Solution) -> Float[Array, "p p"]:
    """Return the covariance that is due to the model's own error.

    Along a direction in which that error could explain all of the curvature, the whole width of Π
    is added. A simulation starts from the one-step solution, and so is blind wherever that is.
    """
    shifts = covariance_in_cube(solution.curvature) @ solution.error_gradients
    blind: Any = sum(
        map_eigenvalues(lambda x: 1.0 * (x <= 0), minimum.evidence)
        for minimum in (solution, one_step)
    )
    return shifts @ shifts.T / shifts.shape[1] + map_eigenvalues(lambda x: x.clip(max=1), blind)
