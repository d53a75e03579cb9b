"""A running estimate of sensor noise that does not depend on knowing the parameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dcl_jax.linalg import solve_small
from dcl_jax.predictors.stepwise.weighting import SPIKE_THRESHOLD
from dcl_jax.runtime.checks import AnyArray

_WINDOW = 24


class NoiseMeter(NamedTuple):
    """The last few one-step residuals, each linear in θ: offsets - slopes @ θ."""

    offsets: Float[AnyArray, "window n"]
    slopes: Float[AnyArray, "window n p"]
    seen: Int[AnyArray, ""]
    # Of a one-step residual at the best θ for the window.
    variance: Float[AnyArray, " n"]


def start_meter(change: Float[AnyArray, " n"], size: int) -> NoiseMeter:
    window = max(_WINDOW, 4 * size)
    n = len(change)
    return NoiseMeter(
        jnp.zeros((window, n)), jnp.zeros((window, n, size)), jnp.zeros((), int), change**2
    )


def measure(
    meter: NoiseMeter,
    residual: Float[AnyArray, " n"],
    slope: Float[Array, "n p"],
    unit: Float[Array, " p"],
    change: Float[AnyArray, " n"],
    floor: Float[AnyArray, " n"],
) -> NoiseMeter:
    """Take in the residual at `unit`, and refit the window."""
    window, n, size = meter.slopes.shape
    # A spike or a jump counts as a moderate residual; true noise then raises the estimate steadily.
    limit = SPIKE_THRESHOLD**2 * meter.variance
    slot, count = meter.seen % window, meter.seen + 1
    offsets = jnp.asarray(meter.offsets).at[slot].set(residual + slope @ unit)
    slopes = jnp.asarray(meter.slopes).at[slot].set(slope)
    here = offsets - slopes @ unit
    weighted = slopes / meter.variance[None, :, None]
    curvature = jnp.einsum("knp,knq->pq", weighted, slopes) + jnp.eye(size)
    step = solve_small(
        curvature * (1 + 1e-12 * jnp.eye(size)), jnp.tensordot(here, weighted, 2)[:, None]
    )[0][:, 0]
    freedom = jnp.minimum(count, window) - size / n
    squares = jnp.minimum((here - slopes @ step) ** 2, limit[None, :]).sum(0)
    # The first rows are fitted exactly, and so prove nothing about the noise.
    fresh = (
        squares / jnp.maximum(freedom - 1, 0.5)
        + change**2 * 0.1 ** jnp.maximum(freedom, 0)
        + floor**2
    )
    ratio = fresh / meter.variance
    follows = (count <= window) | (ratio < 0.25)
    variance = jnp.where(follows, fresh, meter.variance * jnp.minimum(ratio, 4) ** 0.05)
    return NoiseMeter(offsets, slopes, count, variance)
