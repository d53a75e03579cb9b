"""Recursive estimation of a parameter that changes, from the samples so far.

One of two filters does the work. If the fit chose window models to track, a point-mass filter
weighs their residuals on a mesh over Π (see `point_mass`). Otherwise a bank of extended Kalman
filters runs on the model's dynamics (see `filter_bank`). Either gives an estimate and a variance,
and the interval is

    estimate ± t · √(variance + bias²),

where t is Student's quantile and the bias is the model's cross-validated error, which no filter can
see. For a parameter whose errors are measured as ratios, the interval is symmetric in ln θ.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.control import filter_bank
from dcl_jax.control.filter_bank import Filter
from dcl_jax.control.point_mass import PointMasses, PointMassFilter, make_filter
from dcl_jax.control.track_check import band_doubts, recording_doubts
from dcl_jax.data.channels import Channels
from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Recording, Rows, Trajectory, concatenate_rows, to_rows
from dcl_jax.diagnostics.dead_sensors import usual_of
from dcl_jax.diagnostics.doubts import Doubt
from dcl_jax.estimation.sound_channels import (
    DEAD,
    dead_channels,
    describe_dead,
    sound_channels,
    with_copies,
)
from dcl_jax.linalg import select
from dcl_jax.models.checks import has_given_bounds, in_model_order, require_model, search_box
from dcl_jax.models.joint_filter import restarted
from dcl_jax.models.kalman import Belief
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import (
    AnyArray,
    as_level,
    as_positive,
    as_vector,
    is_traced,
    require_x64,
)
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import padded_length
from dcl_jax.runtime.functions import Jittable, jittable
from dcl_jax.runtime.numbers import USUAL_LEVEL, student_quantile
from dcl_jax.search.box import Box
from dcl_jax.validation.intervals import freedom_of
from dcl_jax.validation.record import Bias

# A recording is padded so that similar lengths share compiled code. These are the number of lengths
# in each octave, and the number of rows that every length is a multiple of.
_PADDING = 4, 64


class Track(NamedTuple):
    """Estimates of θ with their intervals, of shape (p,) from one step and (T, p) from `track`."""

    params: Float[AnyArray, "*steps p"]
    lower: Float[AnyArray, "*steps p"]
    upper: Float[AnyArray, "*steps p"]


class CheckedTrack(Track):
    """The result of `track`. It unpacks as `params, lower, upper`.

    Attributes:
        warnings: reasons for doubt, in plain words. There are none when all is well.
        codes: one for each warning, as in an `Estimate`.
    """

    warnings: Sequence[str] = ()
    codes: Sequence[str] = ()


class Banked(NamedTuple):
    """The state of tracking by the bank of Kalman filters.

    Attributes:
        noise: the sensors' variances, as given or as estimated so far.
        inputs: the latest inputs, oldest first.
        age: the steps since the run began, or since an input was last unknown.
        steps: the steps in all.
    """

    bank: Filter
    noise: Float[AnyArray, " n"]
    inputs: Float[AnyArray, "memory m"]
    age: Int[AnyArray, ""]
    steps: Int[AnyArray, ""]


class TrackerState(NamedTuple):
    """What a `Tracker` carries from one step to the next.

    `repeats` counts the steps for which each of the `last` readings has stayed the same.
    """

    filter: Banked | PointMasses
    last: Float[AnyArray, " n"]
    repeats: Int[AnyArray, " n"]


# These tuples are registered so that `jax.export` can serialise a step.
for _tuple in Track, TrackerState, Banked, PointMasses, Filter, Belief:
    jax.export.register_namedtuple_serialization(
        _tuple, serialized_name=f"dcl_jax.{_tuple.__name__}"
    )


class Tracker(Jittable):
    """A tracker does what `track` does, one sample at a time.

        tracker = dcl.Tracker(model)
        state = tracker.start(first_measurement)
        state, estimate = tracker.step(state, control, next_measurement)

    Both methods also work under `jax.jit` and `jax.export`. The tracker coasts through a reading
    or a control of NaN, and does without a sensor that is stuck.

    Args:
        noise: each state's sensor noise, as a standard deviation. By default it is estimated, as
            it always is where the windows track.
        drift: how far each parameter wanders at random in one step, as a standard deviation.
            Jumps and ramps are followed without it.
        bounds: Π as (lower, upper). By default the box of the training parameters. The
            intervals are cut only at bounds that you give.
        level: the share of the intervals that should hold the truth.
    """

    columns: Columns = eqx.field(static=True)
    channels: Channels
    # These are the outputs' trained ranges, and how many repeats of a reading show its sensor
    # stuck.
    ranges: Box
    patience: Float[AnyArray, " n"]
    # One of these two does the tracking, and the other is None.
    dynamics: Any
    windows: PointMassFilter | None
    # This is the model's cross-validated error beyond noise, in θ, or in ln θ where `in_ratios`.
    bias: Float[AnyArray, " p"]
    in_ratios: Bool[AnyArray, " p"]
    # An interval's half-width is this many standard deviations.
    quantile: Float[AnyArray, ""]
    box: Box
    # These mark the parameters whose bounds the user gave. Only their intervals are cut at the box.
    is_bounded: tuple[bool, ...] = eqx.field(static=True)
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
        self.box = jax.device_put(search_box(model, bounds))
        self.is_bounded = has_given_bounds(model, bounds)
        self.columns, self.channels = columns, channels = model.columns, model.channels
        n, runs = len(model.training.columns.states), model._known
        self.ranges = Box(*(side[:n] for side in model.training.region.states))
        usual = usual_of(runs) if runs and not is_traced(runs) else None
        self.patience = jnp.asarray(usual.patience if usual else np.full(n, np.inf))
        freedom = np.inf if model.ensemble is None else freedom_of(model.ensemble.validation)
        self.quantile = jnp.asarray(student_quantile(freedom, as_level(level)), float)
        noise = None if noise is None else jnp.asarray(as_positive(noise, columns.states, "noise"))
        self.noise = channels.outputs.take(noise)
        drift = None if drift is None else as_positive(drift, columns.params, "drift")
        self.drift = jnp.zeros(len(columns.params)) if drift is None else jnp.asarray(drift)
        if model.ensemble is not None and model.ensemble.trackers:
            self.dynamics, self.windows = None, make_filter(model.ensemble, self.box, self.drift)
            bias = model.ensemble.bias(model.ensemble.trackers)
        else:
            self.dynamics, self.windows, bias = model._dynamics("Tracking"), None, model._param_bias
        self.bias, self.in_ratios = map(jnp.asarray, bias)

    @jittable
    def start(self, measurement: Any, params: Any = None) -> TrackerState:
        """Return the state before any step. `params` is a first guess, by default Π's centre."""
        guess = (self.box.lower + self.box.upper) / 2 if params is None else params
        guess = as_vector(guess, self.columns.params, "params")
        return _start(self, self._outputs(measurement), guess)

    @jittable
    def step(
        self, state: TrackerState, control: Any, measurement: Any
    ) -> tuple[TrackerState, Track]:
        """Take in the control that was applied, and the measurement that followed it."""
        control = as_vector(control, self.columns.controls, "control", gaps=True)
        return advance(self, state, self.channels.inputs.take(control), self._outputs(measurement))

    def _outputs(self, measurement: Any) -> AnyArray:
        given = as_vector(measurement, self.columns.states, "measurement", gaps=True)
        return self.channels.outputs.take(given)


def _first(tracker: Tracker, measured: AnyArray, noise: AnyArray) -> tuple[Array, Array]:
    """Return readings and variances to start from. A missing one may lie anywhere in its range."""
    is_read, ranges = jnp.isfinite(measured), tracker.ranges
    middle = (ranges.lower + ranges.upper) / 2
    return jnp.where(is_read, measured, middle), jnp.add(noise, ~is_read * ranges.span**2)


@jit
def _start(
    tracker: Tracker, measurement: Float[AnyArray, " n"], guess: Float[AnyArray, " p"]
) -> TrackerState:
    dynamics, unit = tracker.dynamics, tracker.box.unit(guess)
    n, m, _ = tracker.channels.columns(tracker.columns).sizes
    history = measurement, jnp.zeros(n, int)
    if tracker.windows is not None:
        return TrackerState(tracker.windows.start(measurement, m, unit), *history)
    noise = jnp.asarray(dynamics.noise) if tracker.noise is None else tracker.noise**2
    bank = filter_bank.start_bank(dynamics.start(*_first(tracker, measurement, noise)), unit, n)
    never = jnp.zeros((), int)
    return TrackerState(
        Banked(bank, noise, jnp.zeros((dynamics.memory, m)), never, never), *history
    )


def _belief(tracker: Tracker, bank: Filter) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Return the leading filter's θ in the unit cube, and the bank's mean square error about it.

    Each filter counts by its probability, so the variances grow where likely filters disagree.
    """
    scores, size = filter_bank.standings(bank), tracker.dynamics.size
    theta_entries = slice(size, size + len(tracker.drift))
    units, variances = (
        bank.belief.mean[:, theta_entries],
        jax.vmap(jnp.diag)(bank.belief.covariance)[:, theta_entries],
    )
    best = units[jnp.argmax(scores)]
    return best, jax.nn.softmax(scores) @ (variances + (units - best[None, :]) ** 2)


def _report(tracker: Tracker, unit: Float[Array, " p"], variances: Float[Array, " p"]) -> Track:
    """Turn a mean and variances in the unit cube into an estimate and interval in θ's own units."""
    box = tracker.box
    params = box.at(unit)
    bias = Bias(tracker.bias, tracker.in_ratios).at(params)
    half_width = tracker.quantile * jnp.sqrt(variances * box.span**2 + bias**2)
    ratio = jnp.exp(half_width / jnp.where(tracker.in_ratios, params, jnp.inf))
    lower = jnp.where(tracker.in_ratios, params / ratio, params - half_width)
    upper = jnp.where(tracker.in_ratios, params * ratio, params + half_width)
    is_bounded = np.array(tracker.is_bounded)
    lower = jnp.where(is_bounded, jnp.maximum(lower, box.lower), lower)
    upper = jnp.where(is_bounded, jnp.minimum(upper, box.upper), upper)
    return Track(params, lower, upper)


def _step_bank(
    tracker: Tracker, state: Banked, last: AnyArray, control: AnyArray, measured: Array
) -> Banked:
    """Advance the bank by one step: update it, renew its filters, and revise the sensors' noise.

    Nothing can be predicted across an unknown input. So at the step after one, as at the start of a
    run, the state is found anew from the `last` reading.
    """
    dynamics, box, noise, bank = tracker.dynamics, tracker.box, state.noise, state.bank
    is_driven = jnp.isfinite(control).all()
    control, measured = jnp.where(is_driven, control, 0), jnp.where(is_driven, measured, jnp.nan)
    anew = jax.vmap(restarted, (None, 0, None, None))(
        dynamics, bank.belief, *_first(tracker, last, noise)
    )
    bank = bank._replace(belief=select(state.age == 0, anew, bank.belief))
    inputs = jnp.vstack([jnp.where(state.age > 0, state.inputs, control[None, :]), control])
    newest = jnp.array([dynamics.memory])
    drive = jax.tree.map(lambda rows: rows[0], dynamics.drive(inputs, newest, state.age[None]))
    drift, first = (
        tracker.drift / jnp.where(box.span > 0, box.span, 1),
        _first(tracker, measured, noise),
    )
    bank = filter_bank.update(dynamics, box, bank, drive, measured, noise, drift**2, first)
    spawned = filter_bank.spawn(dynamics, bank, measured, noise)
    is_due = ((state.steps + 1) % filter_bank.SPAWN_EVERY == 0) & ~jnp.isnan(measured).all()
    bank = filter_bank.rally(select(is_due, spawned, bank), len(drift))
    if tracker.noise is None:
        noise = jnp.maximum(filter_bank.revised_noise(bank, noise, state.steps), dynamics.noise)
    return Banked(bank, noise, inputs[1:], is_driven * (state.age + 1), state.steps + 1)


@jit
def advance(
    tracker: Tracker,
    state: Any,
    control: Float[AnyArray, " m"],
    measurement: Float[AnyArray, " n"],
) -> tuple[TrackerState, Track]:
    """Do `Tracker.step` on the kept channels. A stuck sensor's reading counts as missing."""
    repeats = (state.repeats + 1) * (measurement == state.last)
    is_read = jnp.isfinite(measurement) & (repeats < tracker.patience)
    measured = jnp.where(is_read, measurement, jnp.nan)
    filter_state: Banked | PointMasses
    if tracker.windows is None:
        last = jnp.where(state.repeats < tracker.patience, state.last, jnp.nan)
        filter_state = _step_bank(tracker, state.filter, last, control, measured)
        belief = _belief(tracker, filter_state.bank)
    else:
        filter_state = tracker.windows.step(state.filter, control, measured)
        belief = tracker.windows.belief(filter_state)
    return TrackerState(filter_state, measurement, repeats), _report(tracker, *belief)


@jit
def track_rows(tracker: Tracker, first: TrackerState, rows: Rows) -> Track:
    """Scan the tracker over the rows. Where a run begins, it keeps θ and finds the state anew."""

    def step(state: Any, row: Rows) -> tuple[TrackerState, Track]:
        filter_state = state.filter._replace(age=0 * state.filter.age)
        filter_state = (
            filter_state if tracker.windows is None else filter_state._replace(measured=row.states)
        )
        state = select(
            jnp.asarray(row.starts), state._replace(filter=filter_state, last=row.states), state
        )
        return advance(tracker, state, row.controls, row.next_states)

    return jax.lax.scan(step, first, rows)[1]


def _rows_with_blanks(recordings: list[Recording]) -> Rows:
    """Return a row for each transition, even one with NaN, so that the estimates match the log."""

    def rows_of(recording: Recording) -> Rows:
        if not isinstance(recording, Trajectory):
            return to_rows(recording)
        states, steps = recording.states, len(recording.controls)
        blank = np.zeros((steps, 0)), np.arange(steps) == 0
        return Rows(states[:-1], recording.controls, states[1:], *blank)

    return concatenate_rows(list(map(rows_of, recordings)))


def track(
    model: Model,
    query: Any,
    *,
    start: Any = None,
    noise: Any = None,
    drift: Any = None,
    bounds: Any = None,
    level: float = USUAL_LEVEL,
) -> CheckedTrack:
    """Return an estimate after each transition, (T, p). Row k uses transitions 0 to k only.

    A list of recordings is followed in order, as one machine with gaps in its log. `start` is a
    first guess; the other arguments are those of `Tracker`.

    The recording is checked as `identify` checks one. Each reason for doubt is in the result, and
    is also raised as a Python warning.
    """
    require_model(model)
    if model.ensemble is not None and model.ensemble.trackers:  # Windows need all of their sensors.
        model, recordings, doubts = sound_channels(model, query)
    else:
        _, recordings, doubts = with_copies(model, in_model_order(model, query))
        if faults := describe_dead(dead_channels(model, recordings)):
            doubts = [Doubt(DEAD, f"{faults}. The tracker does without it meanwhile."), *doubts]
    tracker = Tracker(model, noise=noise, drift=drift, bounds=bounds, level=level)
    first = tracker.start(recordings[0].states[0], start)
    rows = _rows_with_blanks(list(map(model.channels.take, recordings)))
    padded = rows.take(np.arange(padded_length(rows.size, *_PADDING)).clip(max=rows.size - 1))
    estimates = jax.device_get(track_rows(tracker, first, padded))
    tracked = CheckedTrack(*(series[: rows.size] for series in estimates))
    if is_traced(tracked):
        return tracked
    box = jax.device_get(tracker.box)
    # A dead sensor would fail every check, and it has its own warning.
    if not dead_channels(model, recordings):
        doubts = [*doubts, *recording_doubts(model, recordings, box)]
    doubts = [*doubts, *band_doubts(model, box, tracked.params, tracked.upper - tracked.lower)]
    tracked.warnings, tracked.codes = (
        [doubt.text for doubt in doubts],
        [doubt.code for doubt in doubts],
    )
    for text in tracked.warnings:
        warnings.warn(text, stacklevel=2)
    return tracked
