"""Gauss-Newton and Newton models of a loss that is given as a plain function of θ.

A function that returns residuals gets the Gauss-Newton model, which suits Levenberg-Marquardt. A
function that returns one number gets Newton's model, with the Hessian's eigenvalues made positive
so that every step leads downhill.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.linalg import map_eigenvalues, value_and_jacobian
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.search.loss import Loss, Quadratic, least_squares, mean_square


class FunctionLoss(Loss):
    """This loss wraps a function of θ.

    Attributes:
        function: a callable that is also a pytree.
        has_residuals: whether it returns residuals, and not one number. Their squares are averaged
            over their first axis, and summed over any others.
    """

    function: Callable[..., Array]
    has_residuals: bool = eqx.field(static=True)

    @property
    def is_least_squares(self) -> bool:
        return self.has_residuals

    def _residuals(self, params: Float[AnyArray, " p"]) -> Float[Array, "rows n"]:
        residuals = self.function(params)
        return residuals.reshape(len(residuals), -1).astype(float)

    def __call__(self, params: Float[AnyArray, " p"]) -> Float[Array, ""]:
        if self.has_residuals:
            return mean_square(self._residuals(params))
        value = self.function(params).reshape(()).astype(float)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def quadratic(self, params: Float[AnyArray, " p"]) -> Quadratic:
        if self.has_residuals:
            return least_squares(*value_and_jacobian(self._residuals, params))
        (value, gradient), (_, hessian) = jax.vmap(
            lambda direction: jax.jvp(partial(value_and_jacobian, self), (params,), (direction,)),
            out_axes=(None, 0),
        )(jnp.eye(len(params)))
        return Quadratic(value, gradient / 2, map_eigenvalues(jnp.abs, hessian) / 2)
