"""Multiple-model adaptive estimation, by a bank of Kalman filters on the state, θ and θ's pace.

`Tracker` uses the bank to follow a θ that changes. A single filter that forgets steadily must trade
noise against lag, and drifts while the plant rests. So each filter here stands for a different
hypothesis of how θ has moved.

The holders suppose that θ is constant, each since a jump at another time, and never forget. Every
few steps a new holder, the challenger, starts with a wide prior on θ. The followers suppose that θ
ramps, each at another scale of pace. The pace is θ's change in one step.

A filter's score is the log of its hypothesis's prior odds, plus the log likelihood of its
innovations. That likelihood is a Student-t's, so that a spike counts for little. For n sensors with
innovations e of variances s, and ν degrees of freedom, each step takes

    ½ Σ log s + ½ (n + ν) log(1 + Σ (e² / s) / ν)

off the score. The filter with the highest score is the leader, and gives the estimate.

θ has p entries, and is kept in the unit cube, where 0 and 1 stand for the bounds of Π. The machine
has m inputs. A filter's vector is the model's state, of `dynamics.size` entries, then θ, then θ's
pace.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.linalg import select
from dcl_jax.models.joint_filter import Dynamics, correct_joint, joined, predict_joint, restarted
from dcl_jax.models.kalman import HUGE, Belief
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.search.box import Box

# There are _HOLDERS holders, and a challenger starts every _SPAWN_EVERY steps. That is enough
# holders for each challenger to reach the age of _GRACE.
_HOLDERS, _SPAWN_EVERY = 6, 5
# Each filter has a usual pace, in shares of Π a step. A holder's is zero.
_PACES = np.array([0.0] * _HOLDERS + [1e-4, 1e-3, 1e-2])
# A follower's pace wanders by its own size while θ crosses this share of Π.
_STRAIGHT = 0.3
# A challenger cannot be replaced before it is _GRACE steps old, nor lead before it is _MATURE.
_GRACE, _MATURE = 15, 4
# These are minus the log of the prior odds of a jump, and of a ramp's beginning or end.
_JUMP_HANDICAP, _RAMP_HANDICAP = 9.0, 4.5
# This is the variance of θ in the unit cube, at the start and after a jump.
_PRIOR_VARIANCE = 0.1
# This is ν, the degrees of freedom of the Student-t that scores the predictions.
_TAILS = 8.0
# The sensors' noise is judged by a median over the last _WINDOW steps. _MEDIAN_SQUARE is the median
# of a squared N(0, 1), which turns a median square into a variance.
_WINDOW, _MEDIAN_SQUARE = 25, 0.455
# See `_revised_noise`. _NOISE_RATE is one step's weight in the running estimate of the noise, and
# _ROUGHEST caps a step's roughness, which should average 1. A ratio of variances above _FAR_OFF is
# too large to be chance.
_NOISE_RATE, _ROUGHEST, _FAR_OFF = 0.02, 8.0, 4.0
# A filter that blows up loses this much of its score, which is more than it could win back.
_FAILED = 1e3
# These bounds only keep numbers finite. _LEAST_SCORE is the floor of a filter's score, and
# _MOST_DOUBT caps the factor by which a challenger inflates the state's covariance.
_LEAST_SCORE, _MOST_DOUBT = -1e6, 1e6


class Filter(NamedTuple):
    """One filter, or the whole bank with the filters along a first axis.

    Attributes:
        belief: the mean and covariance of the state, then θ in the unit cube, then θ's pace.
        score: the log odds of the filter's hypothesis, against the best one's.
        age: the steps since the filter started. The first filters begin at the age _GRACE.
        innovations: those of the last steps, newest first. Missing ones are NaN.
        doubts: for each of those, the part of its variance that is not the sensor's noise.
    """

    belief: Belief
    score: Float[AnyArray, "*filters"]
    age: Int[AnyArray, "*filters"]
    innovations: Float[AnyArray, "*filters window n"]
    doubts: Float[AnyArray, "*filters window n"]


class BankState(NamedTuple):
    """The state of the bank.

    Attributes:
        noise: the sensors' variances, as given or as estimated so far.
        inputs: the latest inputs, as many as the dynamics remember, oldest first.
        age: the steps since the run began, or since an input was last unknown.
        steps: the steps in all.
    """

    bank: Filter
    noise: Float[AnyArray, " n"]
    inputs: Float[AnyArray, "memory m"]
    age: Int[AnyArray, ""]
    steps: Int[AnyArray, ""]


class FilterBank(eqx.Module):
    """What the bank holds fixed, with the methods that start and advance its state.

    Attributes:
        dynamics: the state-space or one-step model, in the form that a Kalman filter takes.
        box: the searched Π.
        ranges: the ranges that the outputs covered in the known runs.
        noise: the sensors' standard deviations, or None if they are to be estimated.
        drift: the standard deviation of θ's random step, in the unit cube.
    """

    dynamics: Dynamics
    box: Box
    ranges: Box
    noise: Float[AnyArray, " n"] | None
    drift: Float[AnyArray, " p"]

    def start(
        self, measured: Float[AnyArray, " n"], m: int, guess: Float[Array, " p"]
    ) -> BankState:
        """Start every filter from `guess` in the unit cube, for a machine with `m` inputs.

        The first holder leads. The other holders begin as failed, to be replaced by challengers.
        """
        noise = jnp.asarray(self.dynamics.noise) if self.noise is None else self.noise**2
        state = self.dynamics.start(*self._without_gaps(measured, noise))

        def start_filter(pace: Array, score: Array) -> Filter:
            variances = jnp.repeat(jnp.array([_PRIOR_VARIANCE, pace**2]), len(guess))
            belief = joined(state, Belief(jnp.append(guess, 0 * guess), jnp.diag(variances)))
            blank = jnp.full((_WINDOW, len(measured)), jnp.nan, float)
            return Filter(belief, score, jnp.array(_GRACE, int), blank, blank)

        scores = np.where(_PACES > 0, -_RAMP_HANDICAP, -_FAILED * (np.arange(len(_PACES)) > 0))
        bank = jax.vmap(start_filter)(jnp.asarray(_PACES), jnp.asarray(scores))
        zero = jnp.zeros((), int)
        return BankState(bank, noise, jnp.zeros((self.dynamics.memory, m)), age=zero, steps=zero)

    def step(
        self, state: BankState, control: AnyArray, measured: Array, previous: Array
    ) -> BankState:
        """Update the filters by one measurement, renew some, and revise the sensors' noise.

        Nothing can be predicted across an unknown input. So at the step after one, as at the start
        of a run, the state is found anew from the `previous` measurement.
        """
        dynamics, noise = self.dynamics, state.noise
        is_driven = jnp.isfinite(control).all()
        control = jnp.where(is_driven, control, 0)
        measured = jnp.where(is_driven, measured, jnp.nan)
        restart = jax.vmap(restarted, (None, 0, None, None))
        anew = restart(dynamics, state.bank.belief, *self._without_gaps(previous, noise))
        bank = state.bank._replace(belief=select(state.age == 0, anew, state.bank.belief))

        # Inputs before a start are taken to equal the first one. A drive is what one step of the
        # dynamics needs of the present and past inputs.
        inputs = jnp.vstack([jnp.where(state.age > 0, state.inputs, control[None, :]), control])
        drives = dynamics.drive(inputs, jnp.array([dynamics.memory]), state.age[None])
        bank = self._update(bank, jax.tree.map(lambda rows: rows[0], drives), measured, noise)
        is_due = ((state.steps + 1) % _SPAWN_EVERY == 0) & ~jnp.isnan(measured).all()
        bank = select(is_due, _spawn(dynamics, bank, measured, noise), bank)
        bank = _restart_followers(bank, len(self.drift))
        if self.noise is None:
            noise = jnp.maximum(_revised_noise(bank, noise, state.steps), dynamics.noise)
        return BankState(bank, noise, inputs[1:], is_driven * (state.age + 1), state.steps + 1)

    def belief(self, state: BankState) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """Return the leader's θ in the unit cube, and the bank's mean square error about it.

        Each filter counts by its probability, so the variances grow where likely filters disagree.
        """
        means, covariances = state.bank.belief
        theta = slice(self.dynamics.size, self.dynamics.size + len(self.drift))
        scores = _standings(state.bank)
        best = means[jnp.argmax(scores), theta]
        squares = jax.vmap(jnp.diag)(covariances)[:, theta] + (means[:, theta] - best[None, :]) ** 2
        return jnp.asarray(best), jax.nn.softmax(scores) @ squares

    def _without_gaps(self, measured: AnyArray, noise: AnyArray) -> tuple[Array, Array]:
        """Return readings and variances to start from. A missing one lies anywhere in its range."""
        is_read = jnp.isfinite(measured)
        readings = jnp.where(is_read, measured, (self.ranges.lower + self.ranges.upper) / 2)
        return readings, jnp.add(noise, ~is_read * self.ranges.span**2)

    def _update(self, bank: Filter, drive: Any, measured: Array, noise: AnyArray) -> Filter:
        """Predict, correct and score every filter for one step.

        A reading of NaN is missing, and the filters coast through it. A filter that blows up starts
        again from the readings. `noise` holds the sensors' variances.
        """
        dynamics, size, p = self.dynamics, self.dynamics.size, len(self.drift)
        is_read = ~jnp.isnan(measured)

        def update(old: Filter, wander: Array) -> Filter:
            mean, covariance = predict_joint(dynamics, self.box, old.belief, drive)
            disturbance = jnp.concatenate([jnp.zeros(size), self.drift**2, jnp.full(p, wander)])
            ahead = Belief(mean, covariance + jnp.diag(disturbance))
            filled = jnp.where(is_read, measured, dynamics.outputs(mean[:size]))
            # A huge variance gives a missing reading no weight.
            (mean, covariance), correction = correct_joint(
                dynamics, ahead, filled, jnp.where(is_read, noise, HUGE)
            )
            mean = jnp.asarray(mean).at[size : size + p].set(jnp.clip(mean[size : size + p], 0, 1))
            surprise = jnp.sum(correction.innovation**2 / correction.variance)
            misfit = (is_read.sum() + _TAILS) * jnp.log1p(surprise / _TAILS)
            deviance = jnp.log(correction.variance).sum(where=is_read) + misfit
            innovation = jnp.where(is_read, correction.innovation, jnp.nan)
            new = Filter(
                belief=Belief(mean, covariance),
                score=old.score - deviance / 2,
                age=old.age + 1,
                innovations=jnp.vstack([innovation, old.innovations[:-1]]),
                doubts=jnp.vstack([correction.variance - noise, old.doubts[:-1]]),
            )
            anew = restarted(dynamics, old.belief, *self._without_gaps(measured, noise))
            failed = old._replace(belief=anew, score=old.score - _FAILED, age=new.age)
            return select(jnp.isfinite(deviance + mean.sum() + covariance.sum()), new, failed)

        # θ crosses _STRAIGHT in _STRAIGHT / pace steps, over which this variance a step adds up to
        # pace².
        bank = jax.vmap(update)(bank, jnp.asarray(_PACES**3 / _STRAIGHT))
        return bank._replace(score=jnp.maximum(bank.score - bank.score.max(), _LEAST_SCORE))


def _standings(bank: Filter) -> Float[Array, " filters"]:
    """Return the scores, with -∞ for filters that are too young to lead.

    A lone spike could favour a filter that has just started.
    """
    return jnp.where(bank.age >= _MATURE, bank.score, -jnp.inf)


def _leader(bank: Filter) -> Filter:
    return jax.tree.map(lambda field: field[jnp.argmax(_standings(bank))], bank)


def _revised_noise(
    bank: Filter, noise: Float[AnyArray, " n"], steps: Int[AnyArray, ""]
) -> Float[Array, " n"]:
    """Return the sensors' variances, revised by the newest innovations.

    The variances follow the roughness of the leader's innovations, which is half the squared
    difference of the last two, each in its standard deviations. A missed change of θ hardly adds to
    that. A variance leaps instead if recent innovations show it to be far off: if every filter
    finds far more noise, or if some filter's whole innovations are far smaller.
    """
    leader = _leader(bank)
    newest, before = leader.innovations[:2] / jnp.sqrt(leader.doubts[:2] + noise[None, :])
    roughness = jnp.nan_to_num(jnp.minimum((newest - before) ** 2 / 2, _ROUGHEST), nan=1)
    squares = bank.innovations**2 / _MEDIAN_SQUARE
    # These bound the noise from below and from above, without and with the filters' own
    # uncertainty.
    least, most = jnp.nanmedian(jnp.stack([squares - bank.doubts, squares]), axis=2).min(1)
    rate = _NOISE_RATE + 2 / (steps + _WINDOW / 2)  # The first leaps rest on few steps.
    followed = jnp.where(most < noise / _FAR_OFF**2, most, noise * (1 + rate * (roughness - 1)))
    return jnp.where(least > _FAR_OFF * noise, least, followed)


def _keeping(covariance: AnyArray, entries: int) -> Array:
    """Keep the covariance of the first `entries` entries, and set the rest to zero."""
    return jnp.pad(covariance[:entries, :entries], (0, len(covariance) - entries))


def _spawn(dynamics: Dynamics, bank: Filter, measured: Array, noise: AnyArray) -> Filter:
    """Replace the worst of the older holders by a challenger that starts from the leader."""
    leader = _leader(bank)
    mean, covariance = leader.belief
    size, sense = dynamics.size, dynamics.sense
    p = (len(mean) - size) // 2
    # A leader that has missed a jump has lost the state as well, by about its error in each
    # output. So the challenger adds those squared errors to the first states, which belong to the
    # outputs. It also inflates the state's covariance until one output is as uncertain as its
    # sensor. `sense` maps the state to the outputs, so `seen` holds their variances.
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
    challenger = select(jnp.argmax(_standings(bank)) == _PACES.argmax(), stopped, challenger)
    replaceable = (bank.age >= _GRACE) & (_PACES == 0) & (_standings(bank) < leader.score)
    slot = jnp.argmin(jnp.where(replaceable, bank.score, jnp.inf))
    return jax.tree.map(lambda field, new: field.at[slot].set(new), bank, challenger)


def _restart_followers(bank: Filter, p: int) -> Filter:
    """Restart from the leader each follower that has fallen far behind. θ has `p` entries."""
    leader = _leader(bank)
    mean, covariance = leader.belief
    is_pace = np.arange(len(mean)) >= len(mean) - p

    def rallied(old: Filter, pace: Array) -> Filter:
        belief = Belief(mean, _keeping(covariance, len(mean) - p) + jnp.diag(is_pace * pace**2))
        new = leader._replace(belief=belief, score=leader.score - _RAMP_HANDICAP)
        return select((pace > 0) & (old.score < leader.score - 2 * _RAMP_HANDICAP), new, old)

    return jax.vmap(rallied)(bank, jnp.asarray(_PACES))
