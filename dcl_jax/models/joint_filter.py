"""The joint extended Kalman filter, which estimates the state and θ together over a recording.

θ is appended to the state as a constant, so one pass gives its mean and covariance, and every row's
innovation. The pass is one scan over the steps in `dynamics.py`. The innovations also show whether
the sensors' noise was set rightly.
"""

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

# θ may stray this far past Π during a pass, as a share of its range.
_OVERSHOOT = 0.1
# A prediction has blown up if it is off by this many times an output's spread plus its noise.
_LOST = 100.0
# By chance alone, the variance of the innovations' differences may be off by up to this factor.
_CHANCE = 1.5
# A recording with fewer rows than this shows no noise level.
_LEAST_ROWS = 8
# This is the upper quartile of |N(0, 1)|.
_QUARTILE = 1.15
# A recording is padded to one length in each octave, and to at least 512 rows. The scan skips
# padding at little cost, so one compiled length can serve many.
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
    """Return the joint belief after the last used row, and each row's correction.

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
    corrections: Correction,
    used: Bool[AnyArray, " rows"],
    noise: Float[AnyArray, " n"],
    least: Float[AnyArray, " n"],
) -> Float[Array, " n"]:
    """Return the sensors' variances, revised by the innovations of a pass that assumed `noise`.

    The differences of successive innovations leave out the model's slow errors. In units of the
    filter's own deviation, they should have a variance of 2. A sensor's variance is revised only if
    they clearly have another, and then to no less than `least`.
    """
    variances = jnp.where(used[:, None], corrections.variance, jnp.nan)
    steps = jnp.abs(jnp.diff(corrections.innovation / jnp.sqrt(variances), axis=0))
    ratios = (jnp.nanquantile(steps, 0.75, axis=0) / _QUARTILE) ** 2 / 2
    is_clear = ((ratios > _CHANCE) | (ratios < 1 / _CHANCE)) & (used.sum() >= _LEAST_ROWS)
    revised = noise + jnp.nanmedian(variances, axis=0) * (ratios - 1)
    return jnp.where(is_clear, jnp.maximum(revised, least), noise)
