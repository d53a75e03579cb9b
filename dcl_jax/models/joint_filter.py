"""The filter on the state and θ, run through whole recordings, many at a time."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Run
from dcl_jax.data.tiles import Tile, cut_tiles, in_lanes, lane_count
from dcl_jax.linalg import select
from dcl_jax.models.dynamics import Dynamics, correct_joint, joined, predict_joint, restarted
from dcl_jax.models.kalman import GATE, Belief, Correction
from dcl_jax.models.one_step.form import Box
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.devices import on_cpu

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
# Of an innovation's variance: what is left without θ's part, whatever rounding makes of it.
_LEAST_OWN = 1e-6


class Setup(NamedTuple):
    dynamics: Dynamics
    box: Box
    gate: Float[AnyArray, ""] = np.array(GATE)


class Request(NamedTuple):
    """Runs of one machine, a prior on its θ in the unit cube, and its sensors' variances."""

    runs: Sequence[Run]
    prior: Belief
    noise: Float[np.ndarray, " n"]


class Followed(NamedTuple):
    """The joint belief after the last row, and what each row brought."""

    last: Belief
    correction: Correction


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def follow_lanes(
    setup: Setup,
    noise: Float[AnyArray, " n"],
    belief: Belief,
    tile: Tile,
    first: Float[AnyArray, " n"],
) -> tuple[Belief, Correction]:
    """At the start of a run, whose first measurement is `first`, only θ carries over.

    The same goes where a candidate θ makes the model blow up.
    """
    dynamics, size = setup.dynamics, setup.dynamics.size
    lost = _LOST * (dynamics.spread + jnp.sqrt(noise))

    def advance(belief: Belief, row: Any) -> tuple[Belief, Correction]:
        drive, measured, present = row
        ahead = predict_joint(dynamics, setup.box, belief, drive)
        new, correction = correct_joint(dynamics, ahead, measured, noise, setup.gate)
        held = jnp.clip(new.mean, -_OVERSHOOT, 1 + _OVERSHOOT)
        new = new._replace(mean=jnp.where(jnp.arange(len(held)) < size, new.mean, held))
        sound = (jnp.abs(correction.innovation) + jnp.sqrt(correction.variance) < lost).all()
        new = select(sound, new, restarted(dynamics, belief, measured, noise))
        worst = Correction(lost, lost**2, jnp.ones_like(lost), jnp.zeros_like(correction.gain))
        return select(present, new, belief), select(sound, correction, worst)

    fresh = restarted(dynamics, belief, first, noise)
    rows = dynamics.drive(tile.inputs, tile.age), tile.outputs, tile.present
    return jax.lax.scan(advance, select((tile.age == 0) & tile.present[0], fresh, belief), rows)


def _follow_together(setup: Setup, requests: Sequence[Request], lanes: int) -> list[Followed]:
    size, memory = setup.dynamics.size, setup.dynamics.memory
    tapes = [
        [(tile, run.outputs[0]) for run in each.runs for tile in cut_tiles(run, memory)]
        for each in requests
    ]
    for tape in tapes:
        idle = tape[-1][0]._replace(present=np.zeros_like(tape[-1][0].present)), tape[-1][1]
        tape += [idle] * (max(map(len, tapes)) - len(tape))
    blank = Belief(np.zeros(size), np.zeros((size, size)))
    priors = [joined(blank, each.prior, np) for each in requests]
    noise, belief = jax.device_put(
        (in_lanes([r.noise for r in requests], lanes), in_lanes(priors, lanes))
    )
    found = []
    for tiles in zip(*tapes, strict=True):
        belief, correction = follow_lanes(setup, noise, belief, *in_lanes(tiles, lanes))
        found.append(correction)
    rows = [np.concatenate(field, axis=1) for field in zip(*found, strict=True)]
    present = [np.concatenate([tile.present for tile, _ in tape]) for tape in tapes]
    return [
        Followed(
            Belief(*(np.asarray(each)[lane] for each in belief)),
            Correction(*(each[lane, own] for each in rows)),
        )
        for lane, own in enumerate(present)
    ]


def follow(setup: Setup, requests: Sequence[Request]) -> list[Followed]:
    """On a CPU an idle lane costs time, and one lane gives the same bits alone as in a batch."""
    lanes = 1 if on_cpu() else lane_count()
    return [
        each
        for begin in range(0, len(requests), lanes)
        for each in _follow_together(setup, requests[begin : begin + lanes], lanes)
    ]


def with_params_held(
    prior: Belief, found: Correction, unit: Float[np.ndarray, " p"]
) -> tuple[Float[np.ndarray, "rows n"], Float[np.ndarray, "rows n p"]]:
    """The whitened innovations had θ stood at `unit` throughout, and the predictions' slopes.

    θ's gain is P · slope / variance, and the gains also tell how its mean and its P have moved.
    """
    p, shape = len(unit), found.innovation.shape
    innovation, variance, trust = (np.asarray(each).reshape(-1, 1) for each in found[:3])
    gain = np.asarray(found.gain)[..., -p:].reshape(-1, p)
    shared, moves = gain * variance / trust, gain * innovation
    learned = shared[:, :, None] * gain[:, None, :]
    doubts = prior.covariance - np.cumsum(learned, axis=0) + learned
    slopes = np.linalg.solve(doubts, shared[:, :, None])[:, :, 0]
    apart = prior.mean + np.cumsum(moves, axis=0) - moves - unit
    values = innovation + np.sum(slopes * apart, axis=1, keepdims=True)
    own = np.maximum(
        variance - np.sum(slopes * shared, axis=1, keepdims=True), _LEAST_OWN * variance
    )
    roots = np.sqrt(trust / own)
    return (values * roots).reshape(shape), (slopes * roots).reshape(*shape, p)


def revised_noise(
    correction: Correction, noise: Float[np.ndarray, " n"], least: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """The sensors' variances, by differences, which leave out the model's slow errors."""
    if len(correction.innovation) < _LEAST_ROWS:
        return noise
    steps = np.abs(np.diff(correction.innovation / np.sqrt(correction.variance), axis=0))
    ratios = (np.quantile(steps, 0.75, axis=0) / _QUARTILE) ** 2 / 2
    clear = (ratios > _CHANCE) | (ratios < 1 / _CHANCE)
    return np.maximum(noise + np.median(correction.variance, axis=0) * (ratios - 1) * clear, least)
