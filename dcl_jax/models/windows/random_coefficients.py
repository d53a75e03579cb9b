"""Random coefficients: a window's weights also differ from run to run.

A run at θ has the weights W(θ) + Σ_j a_j U_j. The U_j are the principal components of the known
runs' own departures from W(θ): what another specimen, speed or day does to the dynamics. A query
minimises its mean squared residual plus |a|², so a change along them is not taken for one in θ.
The best a is linear in the polynomial terms of θ, which leaves the loss a polynomial.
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
from dcl_jax.runtime.numbers import SLACK

COMPONENTS = 10
# A run's departure is shrunk by this share of the pooled Gram matrix, where it shows little itself.
_SHRINKAGE = 0.03
# Of the mean squared residual: the cost of a departure of one standard deviation.
_PENALTY = 1e-2
# On standardised data. It keeps a regressor that never moves from a division by zero.
_RIDGE = 1e-7


class Corrections(NamedTuple):
    """What each run alone would do to any weights.

    Attributes:
        operators: for each run, the matrix from the weights to its own correction of them.
        metric: the pooled Gram matrix, which measures a correction by its effect on the residuals.
    """

    operators: Float[AnyArray, "runs regressors expanded"]
    metric: Float[AnyArray, "regressors regressors"]


@partial(light_jit, static_argnames="n")
def corrections_of(grams: Float[AnyArray, "runs expanded expanded"], n: int) -> Corrections:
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
    """The U_j of a fit that learned these weights from the kept runs.

    They are scaled so that the penalty is |a|². Those that too few runs leave undetermined are 0.
    """
    at_truths = jnp.einsum("rt,etn->ren", design * is_kept[:, None], weights)
    departures = corrections.operators @ at_truths
    products = jnp.einsum("ren,ef,sfn->rs", departures, corrections.metric, departures)
    variances, axes = jnp.linalg.eigh(products)
    leading = (axes * (variances > SLACK * variances[-1])[None])[:, -COMPONENTS:]
    found = jnp.einsum("rj,ren->ejn", leading, departures) / jnp.sqrt(_PENALTY * is_kept.sum())
    return jnp.pad(found, ((0, weights.shape[2]), (0, COMPONENTS - found.shape[1]), (0, 0)))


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
