"""Random coefficients: a window's weights also differ from run to run.

A run at θ has the weights W(θ) + Σ_j a_j U_j. The U_j are the principal components of the known
runs' own departures from W(θ): what another specimen, speed or day does to the dynamics. A query
minimises its mean squared residual plus |a|², so a change along them is not taken for one in θ.
The best a is linear in the polynomial terms of θ, which leaves the loss a polynomial.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.linalg import solve_small
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.numbers import SLACK, TINY

COMPONENTS = 10
# A run's departure is shrunk by this share of the pooled Gram matrix, where it shows little itself.
_SHRINKAGE = 0.03
# Of the mean squared residual: the cost of a departure of one standard deviation.
_PENALTY = 1e-2
# On standardised data. It keeps a regressor that never moves from a division by zero.
_RIDGE = 1e-7


def principal_departures(
    grams: Float[np.ndarray, "runs expanded expanded"],
    weights: Float[np.ndarray, "runs fits expanded n"],
    kept: Bool[np.ndarray, "fits runs"],
) -> Sequence[Float[np.ndarray, "expanded components n"]]:
    """The U_j of several fits, from each one's `weights` at each run's θ, and the runs that it
    learned from. The fits share one factorisation for each run."""
    from scipy.linalg import cho_factor, cho_solve  # Identification does without it.

    runs, fits, size, n = weights.shape
    # The first regressor is 1, so its square is a run's total weight.
    pooled = np.tensordot(1 / (runs * grams[:, 0, 0]), grams, 1)[:-n, :-n]
    pooled.flat[:: size - n + 1] += _RIDGE
    departures = np.empty((fits, runs, size - n, n))
    for run, (gram, own) in enumerate(zip(grams, weights, strict=True)):
        factor = cho_factor(gram[:-n, :-n] + _SHRINKAGE * gram[0, 0] * pooled, check_finite=False)
        solved = cho_solve(factor, gram[:-n] @ np.hstack(own), check_finite=False)
        departures[:, run] = solved.reshape(-1, fits, n).swapaxes(0, 1)
    return [_components(each[own], pooled) for each, own in zip(departures, kept, strict=True)]


def _components(
    departures: Float[np.ndarray, "runs regressors n"],
    metric: Float[np.ndarray, "regressors regressors"],
) -> Float[np.ndarray, "expanded components n"]:
    """Scaled so that the penalty is |a|². Those that too few runs leave undetermined are 0."""
    runs, size, n = departures.shape
    weighted = np.tensordot(departures, metric, (1, 0)).swapaxes(1, 2)
    variances, axes = np.linalg.eigh(np.tensordot(departures, weighted, ((1, 2), (1, 2))))
    leading = np.flatnonzero(variances > SLACK * variances[-1] + TINY)[::-1][:COMPONENTS]
    found = np.zeros((size + n, COMPONENTS, n))
    found[:size, : len(leading)] = np.einsum("rj,ren->ejn", axes[:, leading], departures)
    return found / np.sqrt(_PENALTY * runs)


def without_departures(
    products: Float[AnyArray, "blocks both both"], terms: int
) -> Float[Array, "blocks terms terms"]:
    """From each block's quadratic form in (terms, a) to that in the terms, at the best a of the
    whole recording: a Schur complement."""
    mean = jnp.mean(products, axis=0)
    penalised = mean[terms:, terms:] + jnp.eye(len(mean) - terms)
    best = -solve_small(penalised, mean[terms:, :terms])[0]
    mixing = jnp.vstack([jnp.eye(terms), best])
    return jnp.einsum("ax,kab,by->kxy", mixing, products, mixing) + (best.T @ best)[None]
