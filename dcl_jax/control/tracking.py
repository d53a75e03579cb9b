"""Recursive estimation of a parameter that changes, from the samples so far.

One of two filters does the work. If the fit chose window models to track, a point-mass filter
weighs their residuals on a mesh over Π (see `point_mass`). Otherwise a bank of extended Kalman
filters runs on the model's dynamics (see `filter_bank`). Either gives an estimate and a variance,
and the interval is

    estimate ± t · √(variance + bias²),

where t is Student's quantile and the bias is the model's own error in θ, which no filter can see.
If a parameter's labels span decades, its errors are ratios, and the interval is symmetric in ln θ.

The filters work in the unit cube, where 0 and 1 stand for the bounds of Π. They read only the kept
channels, without those that the fit left out as constant or redundant. In the shapes, n counts the
outputs, m the inputs and p the parameters.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.control.filter_bank import BankState, Filter, FilterBank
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
from dcl_jax.models.checks import has_given_bounds, require_model, search_box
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

# A recording is padded so that similar lengths share compiled code. There are 4 lengths in each
# octave, and each is a multiple of 64 rows.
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


class TrackerState(NamedTuple):
    """What a `Tracker` carries from one step to the next.

    `repeats` counts the steps for which each of the `last` readings has stayed the same.
    """

    filter: BankState | PointMasses
    last: Float[AnyArray, " n"]
    repeats: Int[AnyArray, " n"]


# These tuples are registered so that `jax.export` can serialise a step.
for _tuple in Track, TrackerState, BankState, PointMasses, Filter, Belief:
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
    # This is a FilterBank or a PointMassFilter.
    filter: Any
    # This many repeats of a reading show that its sensor is stuck.
    patience: Float[AnyArray, " n"]
    # This is the model's error in θ beyond noise, as the fit measured it.
    bias: Bias
    # An interval's half-width is this many standard deviations.
    quantile: Float[AnyArray, ""]
    box: Box
    # These mark the parameters whose bounds the user gave. Only their intervals are cut at the box.
    is_bounded: tuple[bool, ...] = eqx.field(static=True)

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
        self.columns, self.channels = model.columns, model.channels
        n, _, p = model.training.columns.sizes
        ensemble, known = model.ensemble, model._known
        # The known runs show how long a working sensor may repeat a reading. Without them, no
        # sensor is ever taken to be stuck.
        usual = usual_of(known) if known and not is_traced(known) else None
        self.patience = jnp.asarray(usual.patience if usual else np.full(n, np.inf))
        freedom = np.inf if ensemble is None else freedom_of(ensemble.validation)
        self.quantile = jnp.asarray(student_quantile(freedom, as_level(level)), float)
        if noise is not None:
            noise = as_positive(noise, model.columns.states, "noise")
            noise = jnp.asarray(model.channels.outputs.take(noise))
        drift = np.zeros(p) if drift is None else as_positive(drift, model.columns.params, "drift")
        drift = drift / jnp.where(self.box.span > 0, self.box.span, 1)
        # `trackers` are the indices of the windows that the fit chose to track with.
        if ensemble is not None and ensemble.trackers:
            self.filter = make_filter(ensemble, self.box, drift)
            bias = ensemble.bias(ensemble.trackers)
        else:
            ranges = Box(*(side[:n] for side in model.training.region.states))
            self.filter = FilterBank(model._dynamics("Tracking"), self.box, ranges, noise, drift)
            bias = model._param_bias
        self.bias = jax.tree.map(jnp.asarray, bias)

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
        return _advance(self, state, self.channels.inputs.take(control), self._outputs(measurement))

    def _outputs(self, measurement: Any) -> AnyArray:
        given = as_vector(measurement, self.columns.states, "measurement", gaps=True)
        return self.channels.outputs.take(given)


@jit
def _start(tracker: Tracker, measurement: AnyArray, guess: AnyArray) -> TrackerState:
    """Do `Tracker.start` on the kept channels."""
    n, m, _ = tracker.channels.columns(tracker.columns).sizes
    filter_state = tracker.filter.start(measurement, m, tracker.box.unit(guess))
    return TrackerState(filter_state, last=measurement, repeats=jnp.zeros(n, int))


@jit
def _advance(
    tracker: Tracker, state: Any, control: Float[AnyArray, " m"], measurement: Float[AnyArray, " n"]
) -> tuple[TrackerState, Track]:
    """Do `Tracker.step` on the kept channels. A stuck sensor's reading counts as missing."""
    repeats = (state.repeats + 1) * (measurement == state.last)
    is_read = jnp.isfinite(measurement) & (repeats < tracker.patience)
    measured = jnp.where(is_read, measurement, jnp.nan)
    if isinstance(tracker.filter, PointMassFilter):
        filter_state = tracker.filter.step(state.filter, control, measured)
    else:
        previous = jnp.where(state.repeats < tracker.patience, state.last, jnp.nan)
        filter_state = tracker.filter.step(state.filter, control, measured, previous)
    estimate = _with_interval(tracker, *tracker.filter.belief(filter_state))
    return TrackerState(filter_state, measurement, repeats), estimate


def _with_interval(tracker: Tracker, unit: Float[Array, " p"], variances: Array) -> Track:
    """Turn a mean and variances in the unit cube into an estimate and interval in θ's own units."""
    box, in_ratios = tracker.box, tracker.bias.in_ratios
    params = box.at(unit)
    half_width = tracker.quantile * jnp.sqrt(variances * box.span**2 + tracker.bias.at(params) ** 2)
    ratio = jnp.exp(half_width / jnp.where(in_ratios, params, jnp.inf))
    lower = jnp.where(in_ratios, params / ratio, params - half_width)
    upper = jnp.where(in_ratios, params * ratio, params + half_width)
    is_bounded = np.array(tracker.is_bounded)
    lower = jnp.where(is_bounded, jnp.maximum(lower, box.lower), lower)
    upper = jnp.where(is_bounded, jnp.minimum(upper, box.upper), upper)
    return Track(params, lower, upper)


@jit
def track_rows(tracker: Tracker, first: TrackerState, rows: Rows) -> Track:
    """Scan the tracker over the rows. Where a run begins, it keeps θ and finds the state anew."""

    def step(state: Any, row: Rows) -> tuple[TrackerState, Track]:
        restarted = state.filter._replace(age=0 * state.filter.age)
        if isinstance(restarted, PointMasses):
            restarted = restarted._replace(measured=row.states)
        state = select(row.starts, state._replace(filter=restarted, last=row.states), state)
        return _advance(tracker, state, row.controls, row.next_states)

    return jax.lax.scan(step, first, rows)[1]


def _rows_with_blanks(recording: Recording) -> Rows:
    """Return a row for each transition, even one with NaN, so that the estimates match the log."""
    if not isinstance(recording, Trajectory):
        return to_rows(recording)
    states, controls = recording.states, recording.controls
    starts = np.arange(len(controls)) == 0
    return Rows(states[:-1], controls, states[1:], np.zeros((len(controls), 0)), starts)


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
    # A dead sensor is worked out from a redundant one, if there is one. Failing that, the Kalman
    # filters skip it. Windows need all of their sensors, so they are fitted again without it.
    if model.ensemble is not None and model.ensemble.trackers:
        model, recordings, doubts = sound_channels(model, query)
    else:
        _, recordings, doubts = with_copies(model, query)
        if faults := describe_dead(dead_channels(model, recordings)):
            doubts = [Doubt(DEAD, f"{faults}. The tracker does without it meanwhile."), *doubts]
    tracker = Tracker(model, noise=noise, drift=drift, bounds=bounds, level=level)
    first = tracker.start(recordings[0].states[0], start)
    rows = concatenate_rows([_rows_with_blanks(model.channels.take(run)) for run in recordings])
    padded = rows.take(np.arange(padded_length(rows.size, *_PADDING)).clip(max=rows.size - 1))
    estimates = jax.device_get(track_rows(tracker, first, padded))
    tracked = CheckedTrack(*(series[: rows.size] for series in estimates))
    if is_traced(tracked):
        return tracked
    box = jax.device_get(tracker.box)
    # A dead sensor would fail every check, and it has its own warning.
    if not dead_channels(model, recordings):
        doubts += recording_doubts(model, recordings, box)
    doubts += band_doubts(model, box, tracked.params, tracked.upper - tracked.lower)
    tracked.warnings = [doubt.text for doubt in doubts]
    tracked.codes = [doubt.code for doubt in doubts]
    for text in tracked.warnings:
        warnings.warn(text, stacklevel=2)
    return tracked
