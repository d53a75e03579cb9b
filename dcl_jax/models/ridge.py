"""Ridge regression on Nyström features, from Gram matrices.

The windows and the one-step model are both such regressions. With regressors X and targets Y, the
weights are W = (XᵀX + λI)⁻¹ XᵀY. Only the sums XᵀX and XᵀY are needed, and those add over blocks of
rows, runs, devices and hosts.

The regressors are kernel functions k(x, c_i) at a few centres c_i. A randomly pivoted Cholesky
factorisation L Lᵀ of the kernel chooses the centres, and L⁻¹ whitens their functions. The ridge
then acts as it does in kernel ridge regression, and the normal equations stay well conditioned.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from dcl_jax.linalg import shifted_cholesky
from dcl_jax.runtime.checks import AnyArray


class Ridge(NamedTuple):
    """This is a regression that is solved halfway. It is NaN where the factorisation has failed.

    Attributes:
        factor: the lower triangular L, with L Lᵀ = XᵀX + λI.
        projected: L⁻¹ XᵀY. Its first k rows are those of the regression on the first k regressors.
    """

    factor: Float[Array, "size size"]
    projected: Float[Array, "size n"]

    def solve(self, columns: Float[Array, "size *rest"]) -> Float[Array, "size *rest"]:
        """Return L⁻ᵀ columns.

        From `projected` that gives the weights. From standard normal numbers it gives draws of the
        weights' error under noise of unit variance.
        """
        flat = columns.reshape(len(columns), -1)
        return solve_triangular(self.factor, flat, lower=True, trans=1).reshape(columns.shape)


def ridge_regression(
    gram: Float[AnyArray, "size size"], cross: Float[AnyArray, "size n"], ridge: Any
) -> Ridge:
    """Factorise the normal equations, and return the regression solved halfway.

    `gram` is XᵀX, of which only the lower triangle is read, and `cross` is XᵀY. `ridge` is one
    number, or one for each regressor.
    """
    factor = shifted_cholesky(gram, ridge)
    return Ridge(factor, solve_triangular(factor, cross, lower=True))


def pivoted_cholesky(
    column: Callable[[Array], Array],
    diagonal: Float[AnyArray, " size"],
    floors: Any,
    odds: Float[AnyArray, "steps size"],
) -> tuple[Int[Array, " steps"], Float[Array, "steps size"]]:
    """Return the pivots and the factor's rows for a kernel matrix that is given by its columns.

    Each step takes the point whose unexplained variance times its `odds` is largest. Odds that are
    one over exponential draws pick a point in proportion to that variance, which follows the data
    where pure greed would chase its outliers. Once all variances are under their `floors`, the
    remaining rows are zero.
    """

    def pivot(last: tuple[Array, Array], step: Any) -> tuple[tuple[Array, Array], Array]:
        (factor, unexplained), (row, step_odds) = last, step
        unexplained = jnp.where(unexplained > floors, unexplained, 0)
        chosen = jnp.argmax(unexplained * step_odds)
        variance = jnp.where(unexplained[chosen] > 0, unexplained[chosen], jnp.inf)
        entries = (column(chosen) - factor[:, chosen] @ factor) / jnp.sqrt(variance)
        entries = entries.at[chosen].set(jnp.sqrt(unexplained[chosen]))
        return (factor.at[row].set(entries), (unexplained - entries**2).at[chosen].set(0)), chosen

    first = jnp.zeros(odds.shape), jnp.asarray(diagonal)
    (factor, _), pivots = jax.lax.scan(pivot, first, (jnp.arange(len(odds)), odds))
    return pivots, factor


def whitened(
    at_pivots: Float[AnyArray, "rank rank"], columns: Float[AnyArray, "rank k"]
) -> Float[Array, "rank k"]:
    """Return L⁻¹ columns, where `at_pivots` holds the factor's columns at its pivots.

    Unused pivots give rows of zeros.
    """
    is_used = jnp.diag(at_pivots) > 0
    lower = jnp.tril(at_pivots.T) + jnp.diag(~is_used)
    return solve_triangular(lower, columns, lower=True) * is_used[:, None]
