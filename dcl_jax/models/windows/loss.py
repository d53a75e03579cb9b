"""The prediction-error loss of a NARX window over θ, and its minimum.

A window's weights are linear in some polynomial terms b(θ) of the p parameters. A recording is cut
in time into K blocks. Block k's mean squared residual is then b(θ)ᵀ Q_k b(θ), for a small matrix
Q_k that is formed once. The code calls these matrices `products`. The loss is the geometric mean
over the blocks,

    L(θ) = product over k of (b(θ)ᵀ Q_k b(θ) + QUIET)^(1/K).

Apart from the floor QUIET, that is what the likelihood becomes when each block has a noise level of
its own.

A variant is the window with one choice of its settings, such as the ridge, and has its own Q_k.
`axes` scale θ, or its logarithm, to the polynomials' argument, and `exponents` are the terms'
degrees. In the unit cube of a box, each parameter's range runs from 0 to 1.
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
from dcl_jax.search.box import Box, quasi_random
from dcl_jax.search.implicit import differentiable_minimum
from dcl_jax.search.levenberg import bounded_step, in_unit_cube
from dcl_jax.search.loss import Loss, Quadratic

# This is added to each block's mean squared residual, which is scaled to 1 in training. A block far
# quieter than that is at rest, where the residual is the model's own error and must not gain
# weight.
QUIET = 0.1
# Levenberg-Marquardt takes at most _MOST_STEPS, since the loss is nearly a parabola around the best
# start. A differentiable estimate then takes _POLISH further Gauss-Newton steps.
_MOST_STEPS, _POLISH = 20, 10
# The descent ends when a step would gain less than this share of the loss. Such a gain moves the
# estimate by a tenth of its noise over 1e4 independent rows.
_TOLERANCE = 1e-6
# This relative curvature keeps the variance along a flat direction finite, and far wider than the
# box.
_FLAT = 1e-12


class Minimum(NamedTuple):
    """This is the minimum of one variant's loss, in the unit cube of the searched Π.

    Attributes:
        unit, loss: the least point, and the loss there.
        residual_ratio: the loss over its curvature. It would be the estimate's covariance if the
            recording had one independent row.
        scatter: the estimate's variance, as the blocks' disagreement shows it.
    """

    unit: Float[AnyArray, "*batch p"]
    loss: Float[AnyArray, "*batch"]
    residual_ratio: Float[AnyArray, "*batch p p"]
    scatter: Float[AnyArray, "*batch p"]
    converged: Any
    evaluations: Any


def _block_losses(products: AnyArray, values: AnyArray) -> Array:
    """Return bᵀ Q b + QUIET for each block, where b holds the polynomial terms' `values`."""
    return jnp.maximum(jnp.einsum("a,...ab,b->...", values, products, values), 0) + QUIET


def _quadratic(products: AnyArray, basis: Callable[[Any], Array], at: AnyArray) -> Quadratic:
    """Return the Gauss-Newton model of one variant's loss.

    `basis` gives the polynomial terms at a point such as `at`. The result's `details` are the
    halved gradients of the blocks' log losses, from which `minimise` finds how the blocks disagree.
    """
    here, jacobian = value_and_jacobian(basis, at)
    losses = _block_losses(products, here)
    weighted = jnp.einsum("ap,kab->kpb", jacobian, products) / losses[:, None, None]
    loss, gradients = jnp.exp(jnp.log(losses).mean()), weighted @ here
    return Quadratic(loss, loss * gradients.mean(0), loss * weighted.mean(0) @ jacobian, gradients)


class WindowLoss(Loss):
    """A window's loss is the weighted geometric mean of its variants' losses.

    `shares` are the variants' weights, which sum to 1.
    """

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
        variants = jax.vmap(partial(_quadratic, basis=self._basis, at=params))(self.products)
        weights = self(params) * self.shares / variants.loss
        gradient, curvature = (jnp.tensordot(weights, field, 1) for field in variants[1:3])
        return Quadratic(self(params), gradient, curvature)


def minimise(
    products: Float[AnyArray, "blocks terms terms"],
    exponents: Int[AnyArray, "terms p"],
    axes: Axes,
    box: Box,
    differentiable: bool = False,
) -> Minimum:
    """Return the minimum of one variant's loss in the box.

    The search scores quasi-random points on the polynomials' own axes, and Levenberg-Marquardt
    descends from the best of them. If `differentiable`, the minimum has a derivative by `products`.
    """
    blocks, size = len(products), len(box.lower)
    lower, upper = map(axes.position, box)
    # On a logarithmic axis the search stops at the position LOWEST, since θ = 0 is infinitely far.
    on_axes = Box(jnp.where(axes.logarithmic, lower.clip(upper.clip(max=LOWEST)), lower), upper)

    def basis(unit: Array) -> Array:
        return terms(on_axes.lower + on_axes.span * unit, exponents)

    frozen = jax.lax.stop_gradient(products)
    points = jnp.asarray(quasi_random(size))
    scanned = jax.vmap(lambda unit: _block_losses(frozen, basis(unit)).prod())(points)
    solver = in_unit_cube(partial(_quadratic, frozen, basis), _MOST_STEPS, _TOLERANCE)
    point, local, *_ = end = solver.run(points[jnp.argmin(scanned)])
    if differentiable:
        linearise = partial(_quadratic, products, basis)
        point = differentiable_minimum(
            lambda at: bounded_step(at, linearise(at), 0.0)[0], point, _POLISH
        )
        local = linearise(point)
    curvature = local.curvature / local.loss
    ratio = solve_small(curvature + jnp.diag(_FLAT * (1 + jnp.diag(curvature))), jnp.eye(size))[0]
    # A shift is how far one block alone would move the estimate, by one Gauss-Newton step.
    shifts = (local.details - local.details.mean(0, keepdims=True)) @ ratio
    params, gains = axes.params(on_axes.at(point))
    # The gains become the derivatives of the unit cube of `box` by that of `on_axes`.
    gains *= on_axes.span / jnp.where(box.span > 0, box.span, jnp.inf)
    # A minimum on a face of the box must stay exactly there, which the conversion would spoil.
    is_on_face = (point == 1) | ((point == 0) & (on_axes.lower == lower))
    return Minimum(
        unit=jnp.where(is_on_face, point, box.unit(params)),
        loss=local.loss,
        residual_ratio=ratio * jnp.outer(gains, gains),
        scatter=jnp.sum(shifts**2, axis=0) / (blocks * (blocks - 1)) * gains**2,
        converged=end.converged,
        evaluations=len(points) + (end.steps + 1) * (size + 1),
    )
