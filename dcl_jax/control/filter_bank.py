"""Extended Kalman filters on (z, θ), each supposing that θ last jumped at another time.

A filter that forgets steadily must trade noise against lag, and drifts while the plant rests.
These never forget. Instead a challenger with a wide prior starts every few steps, and takes the
lead once it has predicted the measurements enough better.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dcl_jax.linalg import solve_small
from dcl_jax.runtime.checks import AnyArray

FILTERS = 6
SPAWN_EVERY = 5
# A challenger cannot be replaced before the first age, nor lead before the second.
_GRACE, _MATURE = 15, 4
# Minus the log of the prior odds of a jump.
_HANDICAP = 9.0
# Of θ in the unit cube, after a jump.
PRIOR_VARIANCE = 0.1
# Degrees of freedom of the Student-t that scores the predictions.
_TAILS = 8.0


class Filter(NamedTuple):
    """The mean holds the measured part of the stacked state, then θ in the unit cube."""

    mean: Float[AnyArray, "*filters d"]
    covariance: Float[AnyArray, "*filters d d"]
    score: Float[AnyArray, "*filters"]
    age: Int[AnyArray, "*filters"]


def update(
    old: Filter,
    predicted: Float[Array, " n"],
    jacobian: Float[Array, "n d"],
    measured: Float[AnyArray, " n"],
    noise: Float[Array, " n"],
    process: Float[Array, " n"],
    drift: Float[AnyArray, " p"],
) -> Filter:
    """One step. `noise`, `process` and `drift` are variances: of sensors, the model and θ."""
    n, size = jacobian.shape
    free = size - len(drift)
    identity = jnp.eye(size)
    transition = jnp.vstack([jacobian, identity[: free - n], identity[free:]])
    mean = jnp.concatenate([predicted, old.mean[: free - n], old.mean[free:]])
    # While θ is vague the linearisation is too, which must not pass for knowledge.
    vague, slopes = old.covariance[free:, free:], jacobian[:, free:]
    bend = jnp.sum((slopes @ vague) * slopes, axis=1) * jnp.trace(vague)
    added = jnp.concatenate([process + bend, jnp.zeros(free - n), drift])
    covariance = transition @ old.covariance @ transition.T + jnp.diag(added)

    innovation = measured - predicted
    spread = covariance[:n, :n] + jnp.diag(noise)
    solved, log_determinant = solve_small(spread, jnp.column_stack([innovation, covariance[:n]]))
    surprise = innovation @ solved[:, 0]
    # A surprising measurement is believed only in part, as if its noise were that much larger.
    trust = jnp.minimum(1, (n + 4 * (2 * n) ** 0.5 + 4) / (surprise + 1e-300))
    gain = trust * solved[:, 1:].T
    keep = identity - gain @ identity[:n]
    covariance = (
        keep @ covariance @ keep.T + gain @ (jnp.diag(noise) + (1 / trust - 1) * spread) @ gain.T
    )
    mean += gain @ innovation
    mean = mean.at[free:].set(jnp.clip(mean[free:], 0, 1))
    score = old.score - (log_determinant + (n + _TAILS) * jnp.log1p(surprise / _TAILS)) / 2
    new = Filter(mean, (covariance + covariance.T) / 2, score, old.age + 1)
    sound = jnp.isfinite(score + mean.sum() + covariance.sum())
    failed = old._replace(score=old.score - 1e3, age=new.age)
    return jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, failed)


def standings(bank: Filter) -> Float[Array, " filters"]:
    """Scores of those that may lead. A lone spike could favour a filter that has just started."""
    return jnp.where(bank.age >= _MATURE, bank.score, -jnp.inf)


def start_bank(first: Filter) -> Filter:
    bank = jax.tree.map(lambda field: jnp.stack([field] * FILTERS), first)
    return bank._replace(
        score=jnp.where(jnp.arange(FILTERS) > 0, -1e3, jnp.zeros(FILTERS)),
        age=jnp.full(FILTERS, _GRACE, int),
    )


def forget_state(bank: Filter, variances: Float[Array, " f"]) -> Filter:
    """Keep what is known of θ, and know the state only to within these variances."""
    free = len(variances)
    covariance = jnp.asarray(bank.covariance).at[:, :free].set(0).at[:, :, :free].set(0)
    return bank._replace(covariance=covariance.at[:, :free, :free].set(jnp.diag(variances)[None]))


def spawn(bank: Filter, measured: Float[Array, " f"]) -> Filter:
    """Replace the worst of the older filters by a challenger that starts from the leader."""
    leader, free = jnp.argmax(standings(bank)), len(measured)
    mean, size = jnp.asarray(bank.mean)[leader], bank.mean.shape[1]
    # A leader that has missed a jump has lost the state as well.
    doubt = jnp.concatenate([(measured - mean[:free]) ** 2, jnp.full(size - free, PRIOR_VARIANCE)])
    covariance = jnp.asarray(bank.covariance)[leader].at[free:].set(0).at[:, free:].set(
        0
    ) + jnp.diag(doubt)
    challenger = Filter(mean, covariance, jnp.asarray(bank.score)[leader] - _HANDICAP, jnp.array(0))
    replaceable = (bank.age >= _GRACE) & (jnp.arange(FILTERS) != leader)
    slot = jnp.argmin(jnp.where(replaceable, bank.score, jnp.inf))
    return jax.tree.map(lambda field, new: field.at[slot].set(new), bank, challenger)
