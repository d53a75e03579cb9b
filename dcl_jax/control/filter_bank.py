"""Kalman filters on the state, θ and its pace, each with another story of how θ has moved.

A filter that forgets steadily must trade noise against lag, and drifts while the plant rests. So
the holders never forget: each supposes that θ last jumped at another time, and a challenger with
a wide prior starts every few steps. The followers suppose that θ ramps, each at another scale.
Whichever has predicted the measurements best gives the estimate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.linalg import select
from dcl_jax.models.dynamics import Dynamics, correct_joint, joined, predict_joint, restarted
from dcl_jax.models.kalman import OPEN, Belief
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.search.box import Box

# A challenger starts every few steps, and there are enough for each to outlast its grace.
_HOLDERS, SPAWN_EVERY = 6, 5
# Each filter's usual pace, in shares of Π a step. A holder has none.
_PACES = np.array([0.0] * _HOLDERS + [1e-4, 1e-3, 1e-2])
# A follower's pace wanders by its own size while θ crosses this share of Π.
_STRAIGHT = 0.3
# A challenger cannot be replaced before the first age, nor lead before the second.
_GRACE, _MATURE = 15, 4
# Minus the log of the prior odds of a jump, and of a ramp's beginning.
_JUMP_HANDICAP, _RAMP_HANDICAP = 9.0, 4.5
# Of θ in the unit cube, at first and after a jump.
_PRIOR_VARIANCE = 0.1
# Degrees of freedom of the Student-t that scores the predictions.
_TAILS = 8.0
# Steps whose median tells the sensors' noise, and the median of a squared N(0, 1).
_WINDOW, _MEDIAN_SQUARE = 25, 0.455
# A step's share of the noise estimate, the most that it counts for, and a ratio beyond chance.
_NOISE_RATE, _ROUGHEST, _FAR_OFF = 0.02, 8.0, 4.0
# What a filter loses by blowing up, which is more than it could win back.
_FAILED = 1e3
# Only keep a lost filter's score finite, and the factor by which a challenger doubts the state.
_LEAST_SCORE, _MOST_DOUBT = -1e6, 1e6


class Filter(NamedTuple):
    """One story, or the bank of them.

    Attributes:
        belief: about the state, then θ in the unit cube, then its change in a step.
        innovations, doubts: of the last steps, newest first and NaN before the first. A doubt is
            the part of an innovation's variance that is not the sensor's.
    """

    belief: Belief
    score: Float[AnyArray, "*filters"]
    age: Int[AnyArray, "*filters"]
    innovations: Float[AnyArray, "*filters window n"]
    doubts: Float[AnyArray, "*filters window n"]


def start_bank(state: Belief, unit: Float[Array, " p"], outputs: int) -> Filter:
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
    """One step of all filters. `noise` and `drift` are variances: of the sensors, and of θ.

    A reading of NaN is missing, and the filters coast through it. A filter that blows up starts
    again from the readings and the variances in `first`.
    """
    size, p, is_read = dynamics.size, len(drift), ~jnp.isnan(measured)

    def step(old: Filter, wander: Array) -> Filter:
        mean, covariance = predict_joint(dynamics, box, old.belief, drive)
        covariance += jnp.diag(jnp.concatenate([jnp.zeros(size), drift, jnp.full(p, wander)]))
        filled = jnp.where(is_read, measured, dynamics.outputs(mean[:size]))
        (mean, covariance), found = correct_joint(
            dynamics, Belief(mean, covariance), filled, jnp.where(is_read, noise, OPEN)
        )
        mean = jnp.asarray(mean).at[size : size + p].set(jnp.clip(mean[size : size + p], 0, 1))
        surprise = jnp.sum(found.innovation**2 / found.variance)
        deviance = jnp.log(found.variance).sum(where=is_read) + (
            is_read.sum() + _TAILS
        ) * jnp.log1p(surprise / _TAILS)
        new = Filter(
            Belief(mean, covariance),
            old.score - deviance / 2,
            old.age + 1,
            jnp.vstack([jnp.where(is_read, found.innovation, jnp.nan), old.innovations[:-1]]),
            jnp.vstack([found.variance - noise, old.doubts[:-1]]),
        )
        belief = restarted(dynamics, old.belief, *first)
        failed = old._replace(belief=belief, score=old.score - _FAILED, age=new.age)
        return select(jnp.isfinite(deviance + mean.sum() + covariance.sum()), new, failed)

    bank = jax.vmap(step)(bank, jnp.asarray(_PACES**3 / _STRAIGHT))
    return bank._replace(score=jnp.maximum(bank.score - bank.score.max(), _LEAST_SCORE))


def standings(bank: Filter) -> Float[Array, " filters"]:
    """Scores of those that may lead. A lone spike could favour a filter that has just started."""
    return jnp.where(bank.age >= _MATURE, bank.score, -jnp.inf)


def _leader(bank: Filter) -> Filter:
    return jax.tree.map(lambda field: field[jnp.argmax(standings(bank))], bank)


def revised_noise(
    bank: Filter, noise: Float[AnyArray, " n"], steps: Int[AnyArray, ""]
) -> Float[Array, " n"]:
    """The sensors' variances. They follow the roughness of the leader's innovations, which a
    missed change of θ hardly adds to, and leap where even the best filter shows them far off."""
    leader, squares = _leader(bank), bank.innovations**2 / _MEDIAN_SQUARE
    newest, before = leader.innovations[:2] / jnp.sqrt(leader.doubts[:2] + noise[None, :])
    roughness = jnp.nan_to_num(jnp.minimum((newest - before) ** 2 / 2, _ROUGHEST), nan=1)
    least, most = jnp.nanmedian(jnp.stack([squares - bank.doubts, squares]), axis=2).min(1)
    rate = _NOISE_RATE + 2 / (steps + _WINDOW / 2)  # The first leaps rest on few steps.
    followed = jnp.where(most < noise / _FAR_OFF**2, most, noise * (1 + rate * (roughness - 1)))
    return jnp.where(least > _FAR_OFF * noise, least, followed)


def _keeping(covariance: AnyArray, entries: int) -> Array:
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
    """A follower that has fallen far behind starts again from the leader."""
    leader = _leader(bank)
    (mean, covariance), entries = leader.belief, len(leader.belief.mean) - p

    def rallied(old: Filter, pace: Array) -> Filter:
        doubt = _keeping(covariance, entries) + jnp.diag(
            jnp.pad(jnp.full(p, pace**2), (entries, 0))
        )
        new = leader._replace(belief=Belief(mean, doubt), score=leader.score - _RAMP_HANDICAP)
        return select((pace > 0) & (old.score < leader.score - 2 * _RAMP_HANDICAP), new, old)

    return jax.vmap(rallied)(bank, jnp.asarray(_PACES))
