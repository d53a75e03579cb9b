"""Causal estimates of a parameter that changes."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.control import filter_bank
from dcl_jax.control.filter_bank import Filter
from dcl_jax.control.point_mass import PointMasses, PointMassFilter, make_filter
from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Rows
from dcl_jax.linalg import select
from dcl_jax.models.checks import query_rows, search_box
from dcl_jax.models.dynamics import restarted
from dcl_jax.models.kalman import Belief
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import AnyArray, as_level, as_positive, as_vector, require_x64
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.functions import Jittable, jittable
from dcl_jax.runtime.numbers import NORMAL_QUANTILE, USUAL_LEVEL, quantile_ratio
from dcl_jax.search.box import Box
from dcl_jax.validation.record import Bias


class Track(NamedTuple):
    """Estimates with intervals: (p,) from one step, and (T, p) from `track`."""

    params: Float[AnyArray, "*steps p"]
    lower: Float[AnyArray, "*steps p"]
    upper: Float[AnyArray, "*steps p"]


class TrackerState(NamedTuple):
    bank: Filter
    noise: Float[AnyArray, " n"]
    # The latest inputs, oldest first, and the steps since the run began and in all.
    inputs: Float[AnyArray, "memory m"]
    age: Int[AnyArray, ""]
    steps: Int[AnyArray, ""]


State = TrackerState | PointMasses

# So that `jax.export` can serialise a step.
for _tuple in Track, TrackerState, PointMasses, Filter, Belief:
    jax.export.register_namedtuple_serialization(
        _tuple, serialized_name=f"dcl_jax.{_tuple.__name__}"
    )


class Tracker(Jittable):
    """`track`, one sample at a time. Both methods also work under `jax.jit` and `jax.export`.

        tracker = dcl.Tracker(model)
        state = tracker.start(first_measurement)
        state, estimate = tracker.step(state, control, next_measurement)

    Args:
        noise: each state's sensor noise, as a standard deviation. By default it is estimated, as
            it always is where the windows track.
        drift: how far each parameter wanders at random in one step, as a standard deviation.
            Jumps and ramps are followed without it.
        bounds: Π as (lower, upper). By default the box of the training parameters.
        level: the share of the intervals that should hold the truth.
    """

    columns: Columns = eqx.field(static=True)
    # One of the two tracks.
    dynamics: Any
    windows: PointMassFilter | None
    # The model's cross-validated error, beyond noise: of θ, or of ln θ where `in_ratios`.
    bias: Float[AnyArray, " p"]
    in_ratios: Bool[AnyArray, " p"]
    # The standard deviations in an interval's half-width.
    quantile: Float[AnyArray, ""]
    box: Box
    noise: Float[AnyArray, " n"] | None
    drift: Float[AnyArray, " p"]

    def __init__(
        self,
        model: Model,
        *,
        noise: Any = None,
        drift: Any = None,
        bounds: Any = None,
        level: float = USUAL_LEVEL,
    ) -> None:
        require_x64()
        n, _, p = model.columns.sizes
        self.box = jax.device_put(search_box(model, bounds))
        self.columns = model.columns
        self.quantile = jnp.asarray(NORMAL_QUANTILE * quantile_ratio(as_level(level)), float)
        self.noise = None if noise is None else jnp.asarray(as_positive(noise, n, "noise"))
        self.drift = jnp.zeros(p) if drift is None else jnp.asarray(as_positive(drift, p, "drift"))
        if model.ensemble is not None and model.ensemble.trackers:
            self.dynamics, self.windows = None, make_filter(model.ensemble, self.box, self.drift)
            bias = model.ensemble.bias(model.ensemble.trackers)
        else:
            self.dynamics, self.windows, bias = model._dynamics("Tracking"), None, model._param_bias
        self.bias, self.in_ratios = map(jnp.asarray, bias)

    @jittable
    def start(self, measurement: Any, params: Any = None) -> State:
        """The state before any step. `params` is a first guess, by default the centre of Π."""
        n, _, p = self.columns.sizes
        guess = (self.box.lower + self.box.upper) / 2 if params is None else params
        return _start(self, as_vector(measurement, n, "measurement"), as_vector(guess, p, "params"))

    @jittable
    def step(self, state: State, control: Any, measurement: Any) -> tuple[State, Track]:
        """Take in the control that was applied, and the measurement that followed it."""
        n, m, _ = self.columns.sizes
        return advance(
            self, state, as_vector(control, m, "control"), as_vector(measurement, n, "measurement")
        )


@jit
def _start(
    tracker: Tracker, measurement: Float[AnyArray, " n"], guess: Float[AnyArray, " p"]
) -> State:
    dynamics, (n, m, _) = tracker.dynamics, tracker.columns.sizes
    if tracker.windows is not None:
        return tracker.windows.start(measurement, m, tracker.box.unit(guess))
    noise = jnp.asarray(dynamics.noise) if tracker.noise is None else tracker.noise**2
    bank = filter_bank.start_bank(dynamics.start(measurement, noise), tracker.box.unit(guess), n)
    never = jnp.zeros((), int)
    return TrackerState(bank, noise, jnp.zeros((dynamics.memory, m)), never, never)


def _belief(tracker: Tracker, bank: Filter) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    scores, size = filter_bank.standings(bank), tracker.dynamics.size
    own = slice(size, size + len(tracker.drift))
    units, variances = bank.belief.mean[:, own], jax.vmap(jnp.diag)(bank.belief.covariance)[:, own]
    best = units[jnp.argmax(scores)]
    return best, jax.nn.softmax(scores) @ (variances + (units - best[None, :]) ** 2)


def _report(tracker: Tracker, unit: Float[Array, " p"], variances: Float[Array, " p"]) -> Track:
    box = tracker.box
    params = box.at(unit)
    bias = Bias(tracker.bias, tracker.in_ratios).at(params)
    half_width = tracker.quantile * jnp.sqrt(variances * box.span**2 + bias**2)
    return Track(
        params,
        jnp.maximum(params - half_width, box.lower),
        jnp.minimum(params + half_width, box.upper),
    )


@jit
def advance(
    tracker: Tracker,
    state: Any,
    control: Float[AnyArray, " m"],
    measurement: Float[AnyArray, " n"],
) -> tuple[State, Track]:
    if tracker.windows is not None:
        state = tracker.windows.step(state, control, measurement)
        return state, _report(tracker, *tracker.windows.belief(state))
    dynamics, box, noise = tracker.dynamics, tracker.box, state.noise
    inputs = jnp.vstack([jnp.where(state.age > 0, state.inputs, control[None, :]), control])
    newest = jnp.array([dynamics.memory])
    drive = jax.tree.map(lambda rows: rows[0], dynamics.drive(inputs, newest, state.age[None]))
    drift = tracker.drift / jnp.where(box.span > 0, box.span, 1)
    bank = filter_bank.update(dynamics, box, state.bank, drive, measurement, noise, drift**2)
    spawned = filter_bank.spawn(dynamics, bank, measurement, noise)
    bank = select((state.steps + 1) % filter_bank.SPAWN_EVERY == 0, spawned, bank)
    bank = filter_bank.rally(bank, len(drift))
    if tracker.noise is None:
        noise = jnp.maximum(filter_bank.revised_noise(bank, noise, state.steps), dynamics.noise)
    state = TrackerState(bank, noise, inputs[1:], state.age + 1, state.steps + 1)
    return state, _report(tracker, *_belief(tracker, bank))


@jit
def track_rows(tracker: Tracker, first: State, rows: Rows) -> Track:
    def after_gap(state: Any, measured: AnyArray) -> State:
        if tracker.windows is not None:
            return state._replace(measured=measured, age=0 * state.age)
        restart = partial(restarted, tracker.dynamics, measured=measured, noise=state.noise)
        bank = state.bank._replace(belief=jax.vmap(restart)(state.bank.belief))
        return state._replace(bank=bank, age=0 * state.age)

    def step(state: State, row: Rows) -> tuple[State, Track]:
        state = select(jnp.asarray(row.starts), after_gap(state, row.states), state)
        return advance(tracker, state, row.controls, row.next_states)

    return jax.lax.scan(step, first, rows)[1]


def track(
    model: Model,
    query: Any,
    *,
    start: Any = None,
    noise: Any = None,
    drift: Any = None,
    bounds: Any = None,
    level: float = USUAL_LEVEL,
) -> Track:
    """An estimate after each transition, (T, p): row k uses transitions 0 to k only.

    A list of recordings is followed in order, as one machine with gaps in its log. `start` is a
    first guess; the other arguments are those of `Tracker`.
    """
    rows = query_rows(model, query, stacked=False)
    tracker = Tracker(model, noise=noise, drift=drift, bounds=bounds, level=level)
    return jax.device_get(track_rows(tracker, tracker.start(rows.states[0], start), rows))
