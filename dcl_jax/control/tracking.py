"""Causal estimates of a parameter that changes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dcl_jax.control import filter_bank
from dcl_jax.control.filter_bank import Filter
from dcl_jax.control.noise_meter import NoiseMeter, measure, start_meter
from dcl_jax.data.recordings import Rows
from dcl_jax.model.derivatives import linearise
from dcl_jax.model.form import Box, Model, push_history
from dcl_jax.predictors.stepwise.shooting import free_size
from dcl_jax.predictors.stepwise.weighting import least_scale
from dcl_jax.runtime.checks import AnyArray, as_positive, as_vector, require_x64
from dcl_jax.search.levenberg import select
from dcl_jax.search.query import query_rows, search_box

# The model's error persists from step to step, so the filters take it as this much larger.
_PERSISTENCE = 3.0


class Track(NamedTuple):
    """Estimates with 95% intervals: (p,) from one step, and (T, p) from `track`."""

    params: Float[AnyArray, "*steps p"]
    lower: Float[AnyArray, "*steps p"]
    upper: Float[AnyArray, "*steps p"]


class TrackerState(NamedTuple):
    bank: Filter
    meter: NoiseMeter
    # The stacked state as measured, and the steps since the run began.
    history: Float[AnyArray, " s"]
    steps: Int[AnyArray, ""]


class Tracker(eqx.Module):
    """`track`, one sample at a time. Both methods also work under your own `jax.jit`.

        tracker = dcl.Tracker(model)
        state = tracker.start(first_measurement)
        state, estimate = tracker.step(state, control, next_measurement)

    Args:
        noise: each state's sensor noise, as a standard deviation. By default it is estimated.
        drift: how far each parameter wanders in one step, as a standard deviation. Without it,
            parameters are taken to jump, and a slow drift is followed in stairs.
        bounds: Π as (lower, upper). By default the box of the training parameters.
    """

    model: Model
    box: Box
    noise: Float[AnyArray, " n"] | None
    drift: Float[AnyArray, " p"]

    def __init__(
        self, model: Model, *, noise: Any = None, drift: Any = None, bounds: Any = None
    ) -> None:
        require_x64()
        n, _, p = model.columns.sizes
        self.box = jax.device_put(search_box(model, bounds))
        self.model = model.without_panel
        self.noise = None if noise is None else jnp.asarray(as_positive(noise, n, "noise"))
        self.drift = jnp.zeros(p) if drift is None else jnp.asarray(as_positive(drift, p, "drift"))

    def start(self, measurement: Any, params: Any = None) -> TrackerState:
        """The state before any step. `params` is a first guess, by default the centre of Π."""
        n, _, p = self.model.columns.sizes
        guess = (self.box.lower + self.box.upper) / 2 if params is None else params
        return _start(self, as_vector(measurement, n, "measurement"), as_vector(guess, p, "params"))

    def step(
        self, state: TrackerState, control: Any, measurement: Any
    ) -> tuple[TrackerState, Track]:
        """Take in the control that was applied, and the measurement that followed it."""
        n, m, _ = self.model.columns.sizes
        return advance(
            self, state, as_vector(control, m, "control"), as_vector(measurement, n, "measurement")
        )


def _history_at_rest(model: Model, measurement: AnyArray) -> Array:
    past_controls = jnp.zeros(len(model.columns.controls) * model.delays)
    return jnp.concatenate([jnp.tile(measurement, model.delays + 1), past_controls])


@jax.jit
def _start(
    tracker: Tracker, measurement: Float[AnyArray, " n"], guess: Float[AnyArray, " p"]
) -> TrackerState:
    model, free = tracker.model, free_size(tracker.model)
    history = _history_at_rest(model, measurement)
    variances = jnp.concatenate([jnp.zeros(free), jnp.full(len(guess), filter_bank.PRIOR_VARIANCE)])
    first = Filter(
        jnp.concatenate([history[:free], tracker.box.unit(guess)]),
        jnp.diag(variances),
        jnp.zeros(()),
        jnp.zeros((), int),
    )
    meter = start_meter(model.region.change + least_scale(model), len(guess))
    return TrackerState(filter_bank.start_bank(first), meter, history, jnp.zeros((), int))


def _linearise(
    tracker: Tracker, points: Float[Array, "count d"], history: AnyArray, control: AnyArray
) -> tuple[Array, Array]:
    """Predictions and Jacobians at several (state, unit θ)."""
    free, count = free_size(tracker.model), len(points)
    states = jnp.hstack([points[:, :free], jnp.tile(history[free:], (count, 1))])
    params = jax.vmap(tracker.box.at)(points[:, free:])
    found = linearise(tracker.model, states, jnp.tile(control, (count, 1)), params)
    by_unit = found.by_params * tracker.box.span[None, None, :]
    return found.value, jnp.concatenate([found.by_state[:, :, :free], by_unit], axis=2)


def _sensor_noise(
    tracker: Tracker,
    meter: NoiseMeter,
    residual: Float[AnyArray, " n"],
    jacobian: Float[Array, "n d"],
    unit: Float[Array, " p"],
) -> tuple[NoiseMeter, Float[Array, " n"]]:
    """The meter after this one-step residual, and the variance of each sensor."""
    model, free, floor = tracker.model, free_size(tracker.model), least_scale(tracker.model)
    updated = measure(meter, residual, jacobian[:, free:], unit, model.region.change, floor)
    meter = select(jnp.isfinite(updated.variance).all(), updated, meter)
    if tracker.noise is not None:
        return meter, jnp.square(tracker.noise)
    excess = jnp.maximum(meter.variance - (model.errors.process + floor) ** 2, floor**2)
    # A one-step residual holds the noise of the new sample, and that of the state before it.
    carried = jacobian[:, :free] ** 2 @ jnp.tile(meter.variance, model.delays + 1)
    return meter, excess / (1 + jnp.nan_to_num(carried) / meter.variance)


def _report(tracker: Tracker, bank: Filter) -> Track:
    box, free = tracker.box, free_size(tracker.model)
    scores, units = filter_bank.standings(bank), jnp.asarray(bank.mean)[:, free:]
    best = units[jnp.argmax(scores)]
    variances = jax.vmap(jnp.diag)(bank.covariance)[:, free:] + (units - best[None, :]) ** 2
    reach = 1.96 * jnp.sqrt(
        jax.nn.softmax(scores) @ variances * box.span**2 + tracker.model.errors.param_variance
    )
    params = box.at(best)
    return Track(
        params, jnp.maximum(params - reach, box.lower), jnp.minimum(params + reach, box.upper)
    )


@jax.jit
def advance(
    tracker: Tracker,
    state: TrackerState,
    control: Float[AnyArray, " m"],
    measurement: Float[AnyArray, " n"],
) -> tuple[TrackerState, Track]:
    model, free = tracker.model, free_size(tracker.model)
    history = jnp.asarray(state.history)
    # Until a run has a full history, the filters take their state from the measurements.
    beginning = state.steps <= model.delays
    means = jnp.asarray(state.bank.mean)
    means = jnp.where(beginning, means.at[:, :free].set(history[None, :free]), means)
    unit = means[jnp.argmax(filter_bank.standings(state.bank)), free:]
    # The last point is the state as measured, for the noise meter.
    points = jnp.vstack([means, jnp.concatenate([history[:free], unit])])
    values, jacobians = _linearise(tracker, points, history, control)
    meter, noise = _sensor_noise(
        tracker, state.meter, measurement - values[-1], jacobians[-1], unit
    )

    bank = state.bank._replace(mean=means)
    bank = select(
        beginning, filter_bank.forget_state(bank, jnp.tile(noise, model.delays + 1)), bank
    )
    own_error = _PERSISTENCE * (model.errors.process + least_scale(model))
    # At rest the true sensitivity is zero, and what the model shows is its own error.
    by_params = jacobians[:-1, :, free:]
    visible = (jnp.abs(by_params) > own_error[None, :, None]).any(axis=1, keepdims=True)
    jacobians = jacobians[:-1].at[:, :, free:].set(by_params * visible)
    drift = tracker.drift / jnp.where(tracker.box.span > 0, tracker.box.span, 1)
    update = jax.vmap(filter_bank.update, (0, 0, 0, None, None, None, None))
    bank = update(bank, values[:-1], jacobians, measurement, noise, own_error**2, drift**2)
    bank = bank._replace(score=jnp.maximum(bank.score - bank.score.max(), -1e6))
    history = push_history(history, control, measurement, model.delays)
    bank = select(
        meter.seen % filter_bank.SPAWN_EVERY == 0, filter_bank.spawn(bank, history[:free]), bank
    )
    bank, meter = select(state.steps >= model.delays, (bank, meter), (state.bank, state.meter))
    return TrackerState(bank, meter, history, state.steps + 1), _report(tracker, bank)


@jax.jit
def track_rows(tracker: Tracker, first: TrackerState, rows: Rows) -> Track:
    def step(state: TrackerState, row: Rows) -> tuple[TrackerState, Track]:
        restarted = state._replace(
            history=_history_at_rest(tracker.model, row.states), steps=jnp.zeros((), int)
        )
        return advance(
            tracker,
            select(jnp.asarray(row.starts), restarted, state),
            row.controls,
            row.next_states,
        )

    return jax.lax.scan(step, first, rows)[1]


def track(
    model: Model,
    query: Any,
    *,
    start: Any = None,
    noise: Any = None,
    drift: Any = None,
    bounds: Any = None,
) -> Track:
    """An estimate after each transition, (T, p): row k uses transitions 0 to k only.

    A list of recordings is followed in order, as one machine with gaps in its log. `start` is a
    first guess; the other arguments are those of `Tracker`.
    """
    rows = query_rows(model, query, stacked=False)
    tracker = Tracker(model, noise=noise, drift=drift, bounds=bounds)
    return jax.device_get(track_rows(tracker, tracker.start(rows.states[0], start), rows))
