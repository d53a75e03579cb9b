"""The extended Kalman filter on the state and θ together, as one scan over a recording."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.data.runs import Runs
from dcl_jax.linalg import select, when
from dcl_jax.models.dynamics import Dynamics, correct_joint, joined, predict_joint, restarted
from dcl_jax.models.kalman import GATE, Belief, Correction
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.search.box import Box

# How far θ may stray past Π on the way, in the unit cube.
_OVERSHOOT = 0.1
# A prediction this many times an output's spread away has blown up.
_LOST = 100.0
# Differences of the innovations are rougher than expected by up to this factor by chance alone.
_CHANCE = 1.5
# Fewer show no noise level.
_LEAST_ROWS = 8
# The upper quartile of |N(0, 1)|.
_QUARTILE = 1.15
# The scan skips padding at little cost, so one compiled length can serve many.
PADDING = 1, 512


@jit
def run_filter(
    dynamics: Dynamics,
    box: Box,
    query: Runs,
    used: Bool[AnyArray, " rows"],
    prior: Belief,
    noise: Float[AnyArray, " n"],
    gate: Float[AnyArray, ""] | float = GATE,
) -> tuple[Belief, Correction]:
    """The joint belief after the last used row, and what each row brought.

    `prior` is on θ in the unit cube, and `noise` holds the sensors' variances. Only θ carries over
    to the start of a run, or past a row where a poor θ made the model blow up.
    """
    size, n, whole = dynamics.size, len(noise), dynamics.size + len(prior.mean)
    lost = _LOST * (dynamics.spread + jnp.sqrt(noise))
    idle = Correction(jnp.zeros(n), jnp.ones(n), jnp.ones(n), jnp.zeros((n, whole)))
    worst = idle._replace(innovation=lost, variance=lost**2)

    # The scan carries the belief, and whether its state is still of use.
    def advance(last: tuple[Belief, Any], row: Any) -> tuple[tuple[Belief, Any], Correction]:
        (belief, is_sound), (drive, previous, measured, age) = last, row
        again = partial(restarted, dynamics, belief, previous, noise)
        belief = when((age == 0) | ~is_sound, again, belief)
        ahead = predict_joint(dynamics, box, belief, drive)
        new, correction = correct_joint(dynamics, ahead, measured, noise, gate)
        held = jnp.clip(new.mean, -_OVERSHOOT, 1 + _OVERSHOOT)
        new = new._replace(mean=jnp.where(np.arange(whole) < size, new.mean, held))
        is_sound = (jnp.abs(correction.innovation) + jnp.sqrt(correction.variance) < lost).all()
        new, correction = select(is_sound, (new, correction), (belief, worst))
        return (new, is_sound), correction

    def visit(last: tuple[Belief, Any], row: Any) -> tuple[tuple[Belief, Any], Correction]:
        return when(row[0], partial(advance, last, row[1]), (last, idle))

    rows = dynamics.drive_of(query), query.previous, query.outputs, query.ages
    first = joined(Belief(jnp.zeros(size), jnp.zeros((size, size))), prior)
    (last, is_sound), corrections = jax.lax.scan(visit, (first, False), (used, rows))
    measured = query.outputs[jnp.argmax(jnp.cumsum(used))]
    return select(is_sound, last, restarted(dynamics, last, measured, noise)), corrections


@jit
def revised_noise(
    found: Correction,
    used: Bool[AnyArray, " rows"],
    noise: Float[AnyArray, " n"],
    least: Float[AnyArray, " n"],
) -> Float[Array, " n"]:
    """The sensors' variances, by differences, which leave out the model's slow errors."""
    variances = jnp.where(used[:, None], found.variance, jnp.nan)
    steps = jnp.abs(jnp.diff(found.innovation / jnp.sqrt(variances), axis=0))
    ratios = (jnp.nanquantile(steps, 0.75, axis=0) / _QUARTILE) ** 2 / 2
    clear = ((ratios > _CHANCE) | (ratios < 1 / _CHANCE)) & (used.sum() >= _LEAST_ROWS)
    revised = noise + jnp.nanmedian(variances, axis=0) * (ratios - 1)
    return jnp.where(clear, jnp.maximum(revised, least), noise)
