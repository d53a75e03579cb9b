"""Ridge regression on Nyström features, from Gram matrices.

The windows and the one-step model are both such regressions. With regressors X and targets Y, the
weights are W = (XᵀX + λI)⁻¹ XᵀY. Only the sums XᵀX and XᵀY are needed, and those add over blocks of
rows, runs, devices and hosts.

The regressors include kernel functions k(x, c_i) at a few centres c_i, which are chosen among many
candidate points. Two different Cholesky factorisations occur:

- `ridge_regression` factorises the normal equations, as XᵀX + λI = L Lᵀ.
- `pivoted_cholesky` approximates the candidates' kernel matrix as K ≈ FᵀF, and its pivots become
  the centres. F's columns at the pivots form an upper triangle U, and UᵀU is the kernel matrix of
  the centres. `whitened` multiplies their kernel functions by U⁻ᵀ. The ridge then acts as it does
  in kernel ridge regression, and the normal equations stay well conditioned.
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

    It has `size` regressors and n targets. Only the back substitution, `solve`, remains to be done.

    Attributes:
        factor: the lower triangular L, with L Lᵀ = XᵀX + λI.
        projected: L⁻¹ XᵀY. With its later rows set to zero, it is that of the regression on the
            earlier regressors alone, so one factorisation serves nested models.
    """

    factor: Float[Array, "size size"]
    projected: Float[Array, "size n"]

    def solve(self, columns: Float[Array, "size *rest"]) -> Float[Array, "size *rest"]:
        """Return the Z that solves Lᵀ Z = B, where the right-hand side B is `columns`.

        If B is `projected`, Z is the weights W. If B holds standard normal numbers, Z holds draws
        of the weights' posterior error, for noise of unit variance.
        """
        flat = columns.reshape(len(columns), -1)
        return solve_triangular(self.factor, flat, lower=True, trans=1).reshape(columns.shape)


def ridge_regression(
    gram: Float[AnyArray, "size size"], cross: Float[AnyArray, "size n"], ridge: Any
) -> Ridge:
    """Factorise the normal equations, and return the regression solved halfway.

    `gram` is XᵀX, of which only the lower triangle is read, and `cross` is XᵀY. `ridge` is λ, as
    one number or one for each regressor.
    """
    factor = shifted_cholesky(gram, ridge)
    return Ridge(factor, solve_triangular(factor, cross, lower=True))


def pivoted_cholesky(
    column: Callable[[Array], Array],
    diagonal: Float[AnyArray, " size"],
    floors: Any,
    odds: Float[AnyArray, "steps size"],
) -> tuple[Int[Array, " steps"], Float[Array, "steps size"]]:
    """Return the pivots and the factor F of K ≈ FᵀF, for the kernel matrix K of `size` points.

    Each step chooses one point as its pivot, and adds one row to F. So F is the transpose of the
    usual lower Cholesky factor. A point's unexplained variance is its diagonal entry of K - FᵀF.

    Args:
        column: a function from a point's index to its column of K, so that K need not be formed.
        diagonal: the diagonal of K.
        floors: the unexplained variance at or below which a point is no longer chosen, as one
            number or one for each point. Once no point is above its floor, the remaining steps are
            unused: their rows of F are zero, and their pivots mean nothing.
        odds: a multiplier for each step and each point. A step chooses the point whose unexplained
            variance times its multiplier is largest. Multipliers of 1 give greedy pivoting, which
            favours outliers. Multipliers 1 / E, with each E drawn from the standard exponential
            distribution, choose a point with a probability proportional to its unexplained
            variance, and so favour the places where the data is dense.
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
    """Return U⁻ᵀ B, where U is `at_pivots` and B is `columns`.

    U is F[:, pivots], from the results of `pivoted_cholesky`. If a column of B holds the kernel
    between the centres and some point, the result's column holds that point's whitened features.
    If B is the identity, the result is the whitening matrix itself.

    A step that `pivoted_cholesky` left unused has a zero on U's diagonal, and gives a row of zeros.
    """
    is_used = jnp.diag(at_pivots) > 0
    lower = jnp.tril(at_pivots.T) + jnp.diag(~is_used)
    return solve_triangular(lower, columns, lower=True) * is_used[:, None]
