"""Multiple-model adaptive estimation, by a bank of Kalman filters on the state, θ and θ's pace.

A single filter that forgets steadily must trade noise against lag, and drifts while the plant
rests. So each filter here stands for another hypothesis of how θ has moved.

The holders suppose that θ is constant, each since a jump at another time, and never forget. Every
few steps a new holder, the challenger, starts with a wide prior on θ. The followers suppose that θ
ramps, each at another scale of pace. The pace is θ's change in one step.

A filter's score is the log of its hypothesis's prior odds, plus the log likelihood of its
innovations. That likelihood is a Student-t's, so that a spike counts for little. For n sensors with
innovations e of variances s, and ν degrees of freedom, each step takes

    ½ Σ log s + ½ (n + ν) log(1 + Σ (e² / s) / ν)

off the score. The filter with the highest score is the leader, and gives the estimate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.linalg import select
from dcl_jax.models.joint_filter import Dynamics, correct_joint, joined, predict_joint, restarted
from dcl_jax.models.kalman import OPEN, Belief
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.search.box import Box

# These are the number of holders, and the steps from one challenger to the next. There are enough
# holders for each challenger to outlast its grace.
_HOLDERS, SPAWN_EVERY = 6, 5
# Each filter has a usual pace, in shares of Π a step. A holder's is zero.
_PACES = np.array([0.0] * _HOLDERS + [1e-4, 1e-3, 1e-2])
# A follower's pace wanders by its own size while θ crosses this share of Π.
_STRAIGHT = 0.3
# These are ages in steps. A challenger cannot be replaced before the first, nor lead before the
# second.
_GRACE, _MATURE = 15, 4
# These are minus the log of the prior odds of a jump, and of a ramp's beginning or end.
_JUMP_HANDICAP, _RAMP_HANDICAP = 9.0, 4.5
# This is the variance of θ in the unit cube, at the start and after a jump.
_PRIOR_VARIANCE = 0.1
# This is ν, the degrees of freedom of the Student-t that scores the predictions.
_TAILS = 8.0
# The first is the number of recent steps whose median tells the sensors' noise. The second is the
# median of a squared N(0, 1), which turns a median square into a variance.
_WINDOW, _MEDIAN_SQUARE = 25, 0.455
# These are one step's weight in the running estimate of the noise, the cap on a step's roughness
# (which should average 1), and a ratio of variances that is too large to be chance.
_NOISE_RATE, _ROUGHEST, _FAR_OFF = 0.02, 8.0, 4.0
# A filter that blows up loses this much of its score, which is more than it could win back.
_FAILED = 1e3
# These bounds only keep numbers finite. The first is the floor of a lost filter's score, and the
# second caps the factor by which a challenger inflates the state's covariance.
_LEAST_SCORE, _MOST_DOUBT = -1e6, 1e6


class Filter(NamedTuple):
    """One filter, or the whole bank with the filters along a first axis.

    Attributes:
        belief: the mean and covariance of the state, then θ in the unit cube, then θ's pace.
        score: the log odds of the filter's hypothesis, against the best one's.
        age: the steps since the filter started. The first filters begin at the age of grace.
        innovations: those of the last steps, newest first. Missing ones are NaN.
        doubts: for each of those, the part of its variance that is not the sensor's noise.
    """

    belief: Belief
    score: Float[AnyArray, "*filters"]
    age: Int[AnyArray, "*filters"]
    innovations: Float[AnyArray, "*filters window n"]
    doubts: Float[AnyArray, "*filters window n"]


def start_bank(state: Belief, unit: Float[Array, " p"], outputs: int) -> Filter:
    """Start every filter from this state, and from the guess `unit` of θ in the unit cube.

    The first holder leads. The other holders begin as failed, to be replaced by challengers.
    """

    def start(pace: Array, score: Array) -> Filter:
        variances = jnp.repeat(jnp.array([_PRIOR_VARIANCE, pace**2]), len(unit))
        belief = joined(state, Belief(jnp.append(unit, 0 * unit), jnp.diag(variances)))
        blank = jnp.full((_WINDOW, outputs), jnp.nan, float)
        return Filter(belief, score, jnp.array(_GRACE, int), blank, blank)

    scores = np.where(_PACES > 0, -_RAMP_HANDICAP, -_FAILED * (np.arange(len(_PACES)) > 0))
    return jax.vmap(start)(jnp.asarray(_PACES), jnp.asarray(scores))


def update(
    dynamics: Dynamics,
    box: Box,
    bank: Filter,
    drive: Any,
    measured: Float[AnyArray, " n"],
    noise: Float[AnyArray, " n"],
    drift: Float[AnyArray, " p"],
    first: tuple[Array, Array],
) -> Filter:
    """Predict, correct and score every filter for one step.

    `noise` holds the sensors' variances, and `drift` those of θ's random step in the unit cube. A
    reading of NaN is missing, and the filters coast through it. A filter that blows up starts again
    from the readings and the variances in `first`.
    """
    size, p, is_read = dynamics.size, len(drift), ~jnp.isnan(measured)

    def step(old: Filter, wander: Array) -> Filter:
        mean, covariance = predict_joint(dynamics, box, old.belief, drive)
        covariance += jnp.diag(jnp.concatenate([jnp.zeros(size), drift, jnp.full(p, wander)]))
        filled = jnp.where(is_read, measured, dynamics.outputs(mean[:size]))
        (mean, covariance), correction = correct_joint(
            dynamics, Belief(mean, covariance), filled, jnp.where(is_read, noise, OPEN)
        )
        mean = jnp.asarray(mean).at[size : size + p].set(jnp.clip(mean[size : size + p], 0, 1))
        surprise = jnp.sum(correction.innovation**2 / correction.variance)
        deviance = jnp.log(correction.variance).sum(where=is_read) + (
            is_read.sum() + _TAILS
        ) * jnp.log1p(surprise / _TAILS)
        new = Filter(
            Belief(mean, covariance),
            old.score - deviance / 2,
            old.age + 1,
            jnp.vstack([jnp.where(is_read, correction.innovation, jnp.nan), old.innovations[:-1]]),
            jnp.vstack([correction.variance - noise, old.doubts[:-1]]),
        )
        belief = restarted(dynamics, old.belief, *first)
        failed = old._replace(belief=belief, score=old.score - _FAILED, age=new.age)
        return select(jnp.isfinite(deviance + mean.sum() + covariance.sum()), new, failed)

    bank = jax.vmap(step)(bank, jnp.asarray(_PACES**3 / _STRAIGHT))
    return bank._replace(score=jnp.maximum(bank.score - bank.score.max(), _LEAST_SCORE))


def standings(bank: Filter) -> Float[Array, " filters"]:
    """Return the scores, with -∞ for filters that are too young to lead.

    A lone spike could favour a filter that has just started.
    """
    return jnp.where(bank.age >= _MATURE, bank.score, -jnp.inf)


def _leader(bank: Filter) -> Filter:
    return jax.tree.map(lambda field: field[jnp.argmax(standings(bank))], bank)


def revised_noise(
    bank: Filter, noise: Float[AnyArray, " n"], steps: Int[AnyArray, ""]
) -> Float[Array, " n"]:
    """Return the sensors' variances, revised by the newest innovations.

    The variances follow the roughness of the leader's innovations, which is half the squared
    difference of the last two, each in its standard deviations. A missed change of θ hardly adds to
    that. The variances leap where the recent medians of even the best filter show them far off.
    """
    leader, squares = _leader(bank), bank.innovations**2 / _MEDIAN_SQUARE
    newest, before = leader.innovations[:2] / jnp.sqrt(leader.doubts[:2] + noise[None, :])
    roughness = jnp.nan_to_num(jnp.minimum((newest - before) ** 2 / 2, _ROUGHEST), nan=1)
    least, most = jnp.nanmedian(jnp.stack([squares - bank.doubts, squares]), axis=2).min(1)
    rate = _NOISE_RATE + 2 / (steps + _WINDOW / 2)  # The first leaps rest on few steps.
    followed = jnp.where(most < noise / _FAR_OFF**2, most, noise * (1 + rate * (roughness - 1)))
    return jnp.where(least > _FAR_OFF * noise, least, followed)


def _keeping(covariance: AnyArray, entries: int) -> Array:
    """Keep the covariance of the first `entries` entries, and set the rest to zero."""
    return jnp.pad(covariance[:entries, :entries], (0, len(covariance) - entries))


def spawn(
    dynamics: Dynamics, bank: Filter, measured: Float[AnyArray, " n"], noise: Float[AnyArray, " n"]
) -> Filter:
    """Replace the worst of the older holders by a challenger that starts from the leader."""
    leader, size, sense = _leader(bank), dynamics.size, dynamics.sense
    (mean, covariance), p = leader.belief, (len(leader.belief.mean) - size) // 2
    # A leader that has missed a jump has lost the state as well, by about a sensor's error.
    seen = jnp.sum((sense @ covariance[:size, :size]) * sense, axis=1)
    errors = jnp.where(jnp.isnan(measured), 0, dynamics.errors(measured, mean[:size]))
    lost = jnp.pad(errors**2, (0, size - len(noise)))
    doubt = jnp.concatenate([lost, jnp.full(p, _PRIOR_VARIANCE), jnp.zeros(p)])
    covariance = _keeping(covariance, size) * jnp.clip(jnp.min(noise / seen), 1, _MOST_DOUBT)
    belief = Belief(jnp.asarray(mean).at[size + p :].set(0), covariance + jnp.diag(doubt))
    challenger = leader._replace(
        belief=belief, score=leader.score - _JUMP_HANDICAP, age=0 * leader.age
    )
    # After a jump the fastest follower often leads. Then the likelier story is that θ has stopped.
    stopped = challenger._replace(
        belief=belief._replace(covariance=_keeping(leader.belief.covariance, size + p)),
        score=leader.score - _RAMP_HANDICAP,
    )
    challenger = select(jnp.argmax(standings(bank)) == _PACES.argmax(), stopped, challenger)
    replaceable = (bank.age >= _GRACE) & (_PACES == 0) & (standings(bank) < leader.score)
    slot = jnp.argmin(jnp.where(replaceable, bank.score, jnp.inf))
    return jax.tree.map(lambda field, new: field.at[slot].set(new), bank, challenger)


def rally(bank: Filter, p: int) -> Filter:
    """Restart from the leader each follower that has fallen far behind. θ has `p` entries."""
    leader = _leader(bank)
    (mean, covariance), entries = leader.belief, len(leader.belief.mean) - p

    def rallied(old: Filter, pace: Array) -> Filter:
        doubt = _keeping(covariance, entries) + jnp.diag(
            jnp.pad(jnp.full(p, pace**2), (entries, 0))
        )
        new = leader._replace(belief=Belief(mean, doubt), score=leader.score - _RAMP_HANDICAP)
        return select((pace > 0) & (old.score < leader.score - 2 * _RAMP_HANDICAP), new, old)

    return jax.vmap(rallied)(bank, jnp.asarray(_PACES))
