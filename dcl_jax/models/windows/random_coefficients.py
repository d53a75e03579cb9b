"""Random coefficients: a window's weights also differ from run to run.

A run at θ has the weights W(θ) + Σ_j a_j U_j. The U_j are the principal components of the known
runs' own departures from W(θ): what another specimen, speed or day does to the dynamics. A query
minimises its mean squared residual plus |a|², so a change along them is not taken for one in θ.
W(θ) is linear in some polynomial terms of θ. So is the best a, which leaves the mean squared
residual a quadratic form in those terms.

The weights map a window's regressors and its n targets, `expanded` entries in all, to n residuals.
A run's Gram matrix is the mean product of those entries with each other.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dcl_jax.linalg import solve_small
from dcl_jax.models.ridge import ridge_regression
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import light_jit
from dcl_jax.runtime.numbers import ROUNDING

# The weights vary along this many principal components U_j.
COMPONENTS = 10
# This share of the pooled Gram matrix is added to a run's own. It shrinks the run's departure in
# the directions where the run shows little.
_SHRINKAGE = 0.03
# A departure of one standard deviation costs this share of the usual mean squared residual.
_PENALTY = 1e-2
# This ridge, on standardised data, keeps a regressor that never moves from a division by zero.
_RIDGE = 1e-7


class Corrections(NamedTuple):
    """The corrections say how each run, fitted alone, would change any given weights.

    Attributes:
        operators: for each run, the matrix that turns any weights into that run's correction. The
            correction is the regression of the run's residuals on its regressors.
        metric: the pooled Gram matrix, which measures a correction by its effect on the residuals.
    """

    operators: Float[AnyArray, "runs regressors expanded"]
    metric: Float[AnyArray, "regressors regressors"]


@partial(light_jit, static_argnames="n")
def corrections_of(grams: Float[AnyArray, "runs expanded expanded"], n: int) -> Corrections:
    """Return the corrections, from the runs' Gram matrices. Their last `n` columns are targets."""
    metric = grams.mean(0)[:-n, :-n] + _RIDGE * jnp.eye(grams.shape[1] - n)

    def of_run(gram: Array) -> Array:
        regression = ridge_regression(gram[:-n, :-n] + _SHRINKAGE * metric, gram[:-n], 0.0)
        return regression.solve(regression.projected)

    return Corrections(jax.lax.map(of_run, grams), metric)


@light_jit
def principal_departures(
    corrections: Corrections,
    design: Float[AnyArray, "runs terms"],
    is_kept: Bool[AnyArray, " runs"],
    weights: Float[AnyArray, "expanded terms n"],
) -> Float[Array, "expanded components n"]:
    """Return the U_j of a fit that learned these weights from the runs that `is_kept` marks.

    `design` holds the polynomial terms at each run's θ. The U_j are scaled so that the penalty is
    |a|². Those that too few runs leave undetermined are 0.
    """
    at_truths = jnp.einsum("rt,etn->ren", design * is_kept[:, None], weights)
    departures = corrections.operators @ at_truths
    products = jnp.einsum("ren,ef,sfn->rs", departures, corrections.metric, departures)
    variances, axes = jnp.linalg.eigh(products)
    # A component whose variance is so small a share of the largest is only rounding error.
    leading = (axes * (variances > ROUNDING * variances[-1])[None])[:, -COMPONENTS:]
    components = jnp.einsum("rj,ren->ejn", leading, departures) / jnp.sqrt(_PENALTY * is_kept.sum())
    targets, spare = weights.shape[2], COMPONENTS - components.shape[1]
    return jnp.pad(components, ((0, targets), (0, spare), (0, 0)))


def without_departures(
    products: Float[AnyArray, "blocks both both"], terms: int
) -> Float[Array, "blocks terms terms"]:
    """Return each block's quadratic form in the terms alone, from its form in (terms, a).

    A block is one part of a recording in time, and its form gives its mean squared residual. The
    first `terms` of the `both` rows belong to the polynomial terms, and the rest to a.

    The coefficients a are set to the best for the whole recording, and their penalty |a|² is
    included. The mean over the blocks is then a Schur complement.
    """
    mean = jnp.mean(products, axis=0)
    penalised = mean[terms:, terms:] + jnp.eye(len(mean) - terms)
    best = -solve_small(penalised, mean[terms:, :terms])[0]
    mixing = jnp.vstack([jnp.eye(terms), best])
    return jnp.einsum("ax,kab,by->kxy", mixing, products, mixing) + (best.T @ best)[None]
