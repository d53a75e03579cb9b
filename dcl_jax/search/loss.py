"""The searches need two things of a loss: its value at θ, and a quadratic model of it there.

A loss that is a mean square of residuals r, with the Jacobian J, gets the Gauss-Newton model

    ‖r(θ + d)‖² ≈ rᵀr + 2 dᵀJᵀr + dᵀJᵀJ d,

which needs no second derivatives and suits Levenberg-Marquardt. A user's function that returns one
number gets Newton's model instead, with the Hessian's eigenvalues made positive so that every step
leads downhill.

In the shapes, p counts the parameters, n the outputs, and `rows` the time steps of a recording. A
node is one candidate θ of a grid search.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.linalg import map_eigenvalues, value_and_jacobian
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.search.box import Box


class Quadratic(NamedTuple):
    """This is the Gauss-Newton model, loss(θ + d) ≈ loss + 2 d·gradient + d·curvature·d.

    For residuals r with Jacobian J, the first three fields are rᵀr, Jᵀr and JᵀJ, scaled as the loss
    is. So `gradient` and `curvature` are half of the loss's own derivatives. `details` holds
    whatever the caller wants to keep with them.
    """

    loss: Any
    gradient: Any = None
    curvature: Any = None
    details: Any = None


def mean_square(residuals: Float[Array, "rows n"]) -> Float[Array, ""]:
    """Return the squared residuals, averaged over the rows and summed over the outputs.

    NaN becomes +inf, because a failure must not win an argmin.
    """
    loss = jnp.sum(residuals**2) / len(residuals)
    return jnp.where(jnp.isnan(loss), jnp.inf, loss)


def least_squares(
    residuals: Float[Array, "rows n"], jacobian: Float[Array, "rows n p"]
) -> Quadratic:
    """Return the Gauss-Newton model of the residuals' `mean_square`."""
    flat, rows = jacobian.reshape(residuals.size, -1), len(residuals)
    return Quadratic(mean_square(residuals), residuals.ravel() @ flat / rows, flat.T @ flat / rows)


class Loss(eqx.Module):
    """A loss is a function of θ for one recording. It is +inf where the model fails."""

    @property
    def is_least_squares(self) -> bool:
        """This is true if `quadratic` is the Gauss-Newton model of some residuals."""
        return True

    @abc.abstractmethod
    def __call__(self, params: Float[AnyArray, " p"]) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def quadratic(self, params: Float[AnyArray, " p"]) -> Quadratic:
        """Return the quadratic model of the loss around these parameters."""

    @property
    def working_floats(self) -> int:
        """One evaluation holds about this many numbers in memory at once."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self))

    def in_cube(self, box: Box, unit: Float[AnyArray, " p"]) -> Quadratic:
        """Return the quadratic model at `unit`, in coordinates that run from 0 to 1 over `box`."""
        loss, gradient, curvature, _ = self.quadratic(box.at(unit))
        return Quadratic(loss, gradient * box.span, curvature * box.span[:, None] * box.span[None])

    def at_nodes(self, nodes: Float[AnyArray, "count p"]) -> Float[Array, " count"]:
        """Return the loss at each node. The nodes are taken in blocks, to bound the memory."""
        return map_blocks(jax.vmap(self), nodes, self.working_floats)

    def for_mesh(self, nodes: Float[np.ndarray, "count p"]) -> "Loss":
        """Return the same loss, prepared for these nodes if that makes `at_nodes` quicker."""
        return self


class FunctionLoss(Loss):
    """This loss wraps a function of θ, such as one that the user wrote.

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
