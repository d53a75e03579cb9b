"""Training's passes over a tile of runs: filter, smooth, and linearise.

With the gain held, the derivatives S of the state by the weights obey a linear recursion,

    S ← (I - K C) (A S + ∂step/∂w),

so one Gram matrix for each run is all that a Gauss-Newton step needs. Driven by the smoothed
disturbances instead, the same recursion gives the "average information" on the noise levels.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.data.tiles import Tile
from dcl_jax.linalg import select, times
from dcl_jax.models import kalman
from dcl_jax.models.kalman import Belief, Correction
from dcl_jax.models.state_space.field import Field, Step
from dcl_jax.models.state_space.form import StateSpace
from dcl_jax.runtime.checks import AnyArray

# Rows between those that a run's averages are taken on.
_STRIDE = 8
# Rows weigh this power of their age, since a run's first covariances are the prior's, and orders of
# magnitude larger.
_AGE_POWER = 6


class Trace(NamedTuple):
    covariance: Float[AnyArray, "*rows d d"]
    step: Step
    correction: Correction


class Adjoint(NamedTuple):
    """The slope and the curvature of the later rows' log likelihood, by the state."""

    slope: Float[AnyArray, "*lanes d"]
    curvature: Float[AnyArray, "*lanes d d"]


class Smoothed(NamedTuple):
    """The same by each row's disturbance and sensor noise. Curvatures are summed over the rows."""

    pushes: Float[AnyArray, "*lanes rows d"]
    slips: Float[AnyArray, "*lanes rows n"]
    push_curvature: Float[AnyArray, "*lanes d d"]
    slip_curvature: Float[AnyArray, "*lanes n"]


class Averages(NamedTuple):
    """Weighted sums over a run, of the filter and of each candidate's slope by the state."""

    weight: Float[AnyArray, "*lanes"]
    transition: Float[AnyArray, "*lanes d d"]
    covariance: Float[AnyArray, "*lanes d d"]
    slopes: Float[AnyArray, "*lanes terms d"]


class Linearised(NamedTuple):
    sensitivity: Float[AnyArray, "*lanes d columns"]
    # Of the whitened innovations' derivatives, followed by the innovations themselves.
    gram: Float[AnyArray, "*lanes size size"]


@jax.jit
@partial(jax.vmap, in_axes=(None, 0))
def start_lanes(model: StateSpace, measured: Float[AnyArray, " n"]) -> Belief:
    return model.start(measured, model.noise)


def filter_tile(
    model: StateSpace,
    params: Float[AnyArray, " p"],
    belief: Belief,
    tile: Tile,
    gate: float = kalman.GATE,
) -> tuple[Belief, Trace]:
    weights = model.weights_at(params)

    def advance(belief: Belief, row: Any) -> tuple[Belief, Trace]:
        drive, measured, present = row
        step = model.field.step(belief.mean, drive.factors, weights, jnp.zeros((len(weights), 0)))
        ahead = kalman.predict(
            belief, step.following, step.transition, model.disturbed(step, drive, belief)
        )
        errors = model.errors(measured, ahead.mean)
        corrected, correction = kalman.correct(ahead, errors, model.sense, model.noise, gate)
        return select(present, corrected, belief), Trace(belief.covariance, step, correction)

    rows = model.drive(tile.inputs, tile.age), tile.outputs, tile.present
    return jax.lax.scan(advance, belief, rows)


filter_lanes = jax.jit(jax.vmap(filter_tile, (None, 0, 0, 0)))


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0))
def midway_lanes(model: StateSpace, trace: Trace, tile: Tile) -> tuple[Array, Array]:
    """The states and the terms in the middle of each step."""
    states, drive = trace.step.states[:, 1], model.drive(tile.inputs, tile.age)
    return states, jax.vmap(model.field.values)(states, drive.factors)[0]


def _precisions(trace: Trace, tile: Tile) -> Float[Array, "rows n"]:
    return tile.present[:, None] * trace.correction.trust / trace.correction.variance


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0, 0))
def smooth_lanes(
    sense: Float[AnyArray, "n d"], later: Adjoint, trace: Trace, tile: Tile
) -> tuple[Adjoint, Smoothed]:
    """Durbin and Koopman's disturbance smoother, one sensor at a time."""

    def undo_sensor(later: Adjoint, sensor: Any) -> tuple[Adjoint, tuple]:
        reads, innovation, precision, gain = sensor
        slip, bent = precision * innovation - times(gain, later.slope), times(later.curvature, gain)
        own, crossed = precision + times(gain, bent), jnp.outer(reads, bent)
        curvature = later.curvature - crossed - crossed.T + own * jnp.outer(reads, reads)
        return Adjoint(later.slope + slip * reads, curvature), (slip, own)

    def undo_row(later: Adjoint, row: tuple[Trace, Array]) -> tuple[Adjoint, tuple]:
        (_, step, correction), precision = row
        sensors = sense, correction.innovation, precision, correction.gain
        here, slips = jax.lax.scan(
            undo_sensor, later, sensors, reverse=True, unroll=len(sense) <= 2
        )
        a = step.transition
        before = times(times(a.T, here.curvature), a)
        return Adjoint(times(a.T, here.slope), (before + before.T) / 2), (here, *slips)

    rows = trace, _precisions(trace, tile)
    earlier, (here, slips, own) = jax.lax.scan(undo_row, later, rows, reverse=True)
    carried = trace.step.carried
    pushes = jnp.einsum("ta,tab->tb", here.slope, carried)
    curvature = jnp.einsum("tab,tac->bc", carried, here.curvature @ carried)
    return earlier, Smoothed(pushes, slips, curvature, own.sum(0))


class _Forcing(NamedTuple):
    """What each column adds in one row: to the prediction, to the outputs, and after correction."""

    ahead: Float[Array, "d columns"]
    direct: Float[Array, "n columns"]
    after: Float[Array, "d columns"] | float


def _recur(
    sense: Float[AnyArray, "n d"],
    so_far: Linearised,
    trace: Trace,
    tile: Tile,
    forcing: Callable[[Trace, Any], _Forcing],
    rows: Any,
) -> Linearised:
    def take(sensitivity: Array, sensor: Any) -> tuple[Array, Array]:
        reads, gain, direct = sensor
        seen = times(sensitivity.T, reads) + direct
        return sensitivity - jnp.outer(gain, seen), seen

    def advance(sensitivity: Any, row: tuple[Trace, Any]) -> tuple[Array, Array]:
        here, added = row[0], forcing(*row)
        ahead = here.step.transition @ sensitivity + added.ahead
        sensors = sense, here.correction.gain, added.direct
        sensitivity, seen = jax.lax.scan(take, ahead, sensors, unroll=len(sense) <= 2)
        return sensitivity + added.after, seen

    sensitivity, seen = jax.lax.scan(advance, so_far.sensitivity, (trace, rows))
    seen = jnp.concatenate([seen, trace.correction.innovation[:, :, None]], axis=2)
    roots = jnp.sqrt(_precisions(trace, tile))[:, :, None]
    whitened = jnp.where(roots > 0, seen * roots, 0).reshape(-1, seen.shape[2])
    return Linearised(sensitivity, so_far.gram + whitened.T @ whitened)


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def linearise_noise(
    shared: tuple[Float[AnyArray, "n d"], Float[AnyArray, " n"], Float[AnyArray, "changes d d"]],
    so_far: Linearised,
    trace: Trace,
    tile: Tile,
    smoothed: Smoothed,
) -> Linearised:
    """The columns are some changes of the disturbance, then the log of each sensor's noise."""
    sense, noise, changes = shared

    def forcing(here: Trace, row: tuple[Array, Array]) -> _Forcing:
        pushed = times(here.step.carried, row[0].T)
        direct = jnp.eye(len(noise), len(changes) + len(noise), len(changes))
        return _Forcing(jnp.pad(pushed, ((0, 0), (0, len(noise)))), direct * row[1][:, None], 0.0)

    rows = jnp.einsum("cab,tb->tca", changes, smoothed.pushes), noise[None, :] * smoothed.slips
    return _recur(sense, so_far, trace, tile, forcing, rows)


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0, 0))
def linearise_terms(
    shared: tuple[StateSpace, Field, Float[AnyArray, "d n"]],
    so_far: tuple[Linearised, Averages],
    trace: Trace,
    tile: Tile,
) -> tuple[Linearised, Averages]:
    """The columns are a field's terms, then each state's gain from the sensor that owns it."""
    model, field, owners = shared
    (size, n), count = owners.shape, len(field.terms.rows)

    def forcing(here: Trace, row: tuple[Array, Array]) -> _Forcing:
        drive, believed = row
        values = jax.vmap(lambda state: field.values(state, drive)[0])(here.step.states)
        fed = here.step.by_slopes() @ field.feeds.T
        pushed = jnp.pad(
            sum(fed[at] * values[at][None] for at in range(len(fed))), ((0, 0), (0, size))
        )
        after = jnp.eye(size, count + size, count) * believed[:, None]
        return _Forcing(pushed, jnp.zeros((n, count + size)), after)

    found, drive = trace.correction, field.drive(tile.inputs - model.input_origin[None, :])
    believed = (found.innovation * found.trust / jnp.sqrt(found.variance)) @ owners.T
    linearised = _recur(model.sense, so_far[0], trace, tile, forcing, (drive, believed))

    some, drive = jax.tree.map(lambda each: each[::_STRIDE], (trace, drive))
    slopes = jax.vmap(jax.jacfwd(lambda *at: field.values(*at)[0]))(some.step.states[:, 1], drive)
    weights = (tile.present * (1.0 + tile.age + jnp.arange(len(tile.present))) ** _AGE_POWER)[
        ::_STRIDE
    ]
    added = Averages(jnp.ones(len(weights)), some.step.transition, some.covariance, slopes)
    return linearised, jax.tree.map(
        lambda old, new: old + jnp.tensordot(weights, new, 1), so_far[1], added
    )
