"""A window's loss over θ, and its minimum.

With b(θ) the polynomial terms, a block's mean squared residual is b(θ)ᵀ Q b(θ) for a small matrix
Q that is formed once. The loss is the geometric mean over the blocks,

    L(θ) = Π_k (b(θ)ᵀ Q_k b(θ))^(1/K),

which is what the likelihood becomes when each block has a noise level of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.linalg import solve_small, value_and_jacobian
from dcl_jax.models.one_step.form import Box
from dcl_jax.models.polynomials import terms
from dcl_jax.models.windows.features import Features
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.search.levenberg import descend
from dcl_jax.search.starts import quasi_random

# Residuals are scaled to a mean square of 1 in training. A block far quieter than that is at
# rest, where the residual is the model's own error and must not gain weight.
QUIET = 0.1
# The loss is nearly a parabola around the best point of the scan.
_MOST_STEPS = 20
# A relative gain that moves the estimate by a tenth of its noise over 1e4 independent rows.
_TOLERANCE = 1e-6
# A curvature that keeps a flat direction finite, and far wider than the box.
_FLAT = 1e-12


class Minimum(NamedTuple):
    position: Float[AnyArray, "*batch p"]
    loss: Float[AnyArray, "*batch"]
    # The loss over its curvature: the covariance, had the recording one independent row.
    blur: Float[AnyArray, "*batch p p"]
    # The variance that the blocks' disagreement shows.
    scatter: Float[AnyArray, "*batch p"]
    converged: Bool[AnyArray, "*batch"]
    evaluations: Int[AnyArray, "*batch"]


class _Local(NamedTuple):
    loss: Float[Array, ""]
    pull: Float[Array, " p"]
    curvature: Float[Array, "p p"]
    block_pulls: Float[Array, "blocks p"]


@jax.jit
def add_products(
    products: Float[AnyArray, "variants blocks terms terms"],
    features: Features,
    weights: Float[AnyArray, "expanded variants terms n"],
    tile: Float[AnyArray, "blocks rows read"],
    shares: Float[AnyArray, "blocks rows"],
) -> Float[Array, "variants blocks terms terms"]:
    """Add a tile to each block's Q."""
    parts = features(tile.reshape(-1, tile.shape[2])) @ weights.reshape(len(weights), -1)
    parts = parts.reshape(*shares.shape, *weights.shape[1:])
    parts *= jnp.sqrt(shares)[:, :, None, None, None]
    return jnp.einsum("krvan,krvbn->vkab", parts, parts) + products


def _block_losses(products: AnyArray, values: AnyArray) -> Array:
    return jnp.maximum(jnp.einsum("a,kab,b->k", values, products, values), 0) + QUIET


def loss_at(
    products: Float[AnyArray, "blocks terms terms"],
    exponents: Int[AnyArray, "terms p"],
    position: Float[AnyArray, " p"],
) -> Float[Array, ""]:
    return jnp.exp(jnp.log(_block_losses(products, terms(position, exponents))).mean())


def _minimise(
    products: Float[AnyArray, "blocks terms terms"], exponents: Int[AnyArray, "terms p"], box: Box
) -> Minimum:
    """Scan the box, then descend from the best point by Levenberg-Marquardt."""
    blocks, size = len(products), exponents.shape[1]

    def values(unit: Array) -> Array:
        return terms(box.lower + box.span * unit, exponents)

    def linearise(unit: Array) -> _Local:
        here, slopes = value_and_jacobian(values, unit)
        losses = _block_losses(products, here)
        weighted = jnp.einsum("ap,kab->kpb", slopes, products) / losses[:, None, None]
        loss, pulls = jnp.exp(jnp.log(losses).mean()), -weighted @ here
        return _Local(loss, loss * pulls.mean(0), loss * weighted.mean(0) @ slopes, pulls)

    points = jnp.asarray(quasi_random(size))
    scanned = jax.vmap(lambda unit: jnp.log(_block_losses(products, values(unit))).sum())(points)
    end = descend(linearise, points[jnp.argmin(scanned)], _MOST_STEPS, _TOLERANCE)
    curvature = end.local.curvature / end.local.loss
    floor = _FLAT * (1 + jnp.diag(curvature))
    blur = solve_small(curvature + jnp.diag(floor), jnp.eye(size))[0]
    shifts = (end.local.block_pulls - end.local.block_pulls.mean(0, keepdims=True)) @ blur
    return Minimum(
        box.at(end.point),
        end.local.loss,
        blur * box.span[:, None] * box.span[None, :],
        jnp.sum(shifts**2, axis=0) / (blocks * (blocks - 1)) * box.span**2,
        end.converged,
        len(points) + (end.steps + 1) * (size + 1),
    )


minimise_each = jax.jit(jax.vmap(_minimise, (0, None, None)))
