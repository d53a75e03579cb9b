"""A window's loss over θ, and its minimum.

With b(θ) the polynomial terms, a block's mean squared residual is b(θ)ᵀ Q b(θ) for a small matrix
Q that is formed once. The loss is the geometric mean over the blocks,

    L(θ) = Π_k (b(θ)ᵀ Q_k b(θ))^(1/K),

which is what the likelihood becomes when each block has a noise level of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dcl_jax.linalg import solve_small, value_and_jacobian
from dcl_jax.models.polynomials import LOWEST, Axes, terms
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.search.box import Box
from dcl_jax.search.implicit import differentiable_minimum
from dcl_jax.search.levenberg import bounded_step, in_unit_cube
from dcl_jax.search.loss import Loss, Quadratic
from dcl_jax.search.starts import quasi_random

# Residuals are scaled to a mean square of 1 in training. A block far quieter than that is at
# rest, where the residual is the model's own error and must not gain weight.
QUIET = 0.1
# The loss is nearly a parabola around the best point of the mesh.
_MOST_STEPS, _POLISH = 20, 10
# A relative gain that moves the estimate by a tenth of its noise over 1e4 independent rows.
_TOLERANCE = 1e-6
# A curvature that keeps a flat direction finite, and far wider than the box.
_FLAT = 1e-12


class Minimum(NamedTuple):
    """In the unit cube of the searched Π."""

    unit: Float[AnyArray, "*batch p"]
    loss: Float[AnyArray, "*batch"]
    # The loss over its curvature: the covariance, had the recording one independent row.
    residual_ratio: Float[AnyArray, "*batch p p"]
    # The variance that the blocks' disagreement shows.
    scatter: Float[AnyArray, "*batch p"]
    converged: Any
    evaluations: Any


def _block_losses(products: AnyArray, values: AnyArray) -> Array:
    return jnp.maximum(jnp.einsum("a,...ab,b->...", values, products, values), 0) + QUIET


def _quadratic(products: AnyArray, basis: Callable[[Any], Array], at: AnyArray) -> Quadratic:
    """Of one variant. Its details are the gradients of the blocks' log losses."""
    here, jacobian = value_and_jacobian(basis, at)
    losses = _block_losses(products, here)
    weighted = jnp.einsum("ap,kab->kpb", jacobian, products) / losses[:, None, None]
    loss, gradients = jnp.exp(jnp.log(losses).mean()), weighted @ here
    return Quadratic(loss, loss * gradients.mean(0), loss * weighted.mean(0) @ jacobian, gradients)


class WindowLoss(Loss):
    """The variants' losses, as their weighted geometric mean."""

    products: Float[AnyArray, "variants blocks terms terms"]
    exponents: Int[AnyArray, "terms p"]
    axes: Axes
    shares: Float[AnyArray, " variants"]

    def _basis(self, params: Float[AnyArray, " p"]) -> Float[Array, " terms"]:
        return terms(self.axes.position(params), self.exponents)

    @jit
    def __call__(self, params: Float[AnyArray, " p"]) -> Float[Array, ""]:
        logs = jnp.log(_block_losses(self.products, self._basis(params)))
        return jnp.nan_to_num(jnp.exp(self.shares @ logs.mean(1)), nan=jnp.inf, posinf=jnp.inf)

    def quadratic(self, params: Float[AnyArray, " p"]) -> Quadratic:
        each = jax.vmap(partial(_quadratic, basis=self._basis, at=params))(self.products)
        weights = self(params) * self.shares / each.loss
        return Quadratic(self(params), *(jnp.tensordot(weights, field, 1) for field in each[1:3]))


def minimise(
    products: Float[AnyArray, "blocks terms terms"],
    exponents: Int[AnyArray, "terms p"],
    axes: Axes,
    box: Box,
    differentiable: bool = False,
) -> Minimum:
    """A mesh on the polynomials' own axes, then Levenberg-Marquardt from its best point."""
    (lower, upper), blocks, size = map(axes.position, box), len(products), len(box.lower)
    along = Box(jnp.where(axes.logarithmic, lower.clip(upper.clip(max=LOWEST)), lower), upper)

    def basis(unit: Array) -> Array:
        return terms(along.lower + along.span * unit, exponents)

    held, points = jax.lax.stop_gradient(products), jnp.asarray(quasi_random(size))
    scanned = jax.vmap(lambda unit: _block_losses(held, basis(unit)).prod())(points)
    solver = in_unit_cube(partial(_quadratic, held, basis), _MOST_STEPS, _TOLERANCE)
    point, local, *_ = end = solver.run(points[jnp.argmin(scanned)])
    if differentiable:
        linearise = partial(_quadratic, products, basis)
        point = differentiable_minimum(
            lambda at: bounded_step(at, linearise(at), 0.0)[0], point, _POLISH
        )
        local = linearise(point)
    curvature = local.curvature / local.loss
    ratio = solve_small(curvature + jnp.diag(_FLAT * (1 + jnp.diag(curvature))), jnp.eye(size))[0]
    shifts = (local.details - local.details.mean(0, keepdims=True)) @ ratio
    params, gains = axes.params(along.at(point))
    gains *= along.span / jnp.where(box.span > 0, box.span, jnp.inf)
    return Minimum(
        # Only the faces of the axes are exact, so they are carried over as they are.
        jnp.where((point == 1) | ((point == 0) & (along.lower == lower)), point, box.unit(params)),
        local.loss,
        ratio * jnp.outer(gains, gains),
        jnp.sum(shifts**2, axis=0) / (blocks * (blocks - 1)) * gains**2,
        end.converged,
        len(points) + (end.steps + 1) * (size + 1),
    )
