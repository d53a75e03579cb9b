"""Forecasts of what the sensors will read under new inputs, from a measured past.

θ is identified from the past, unless it is given. The Kalman filter and the window models then each
predict ahead, and are averaged with weights from backtests. The band is Gaussian:

    mean ± z · standard deviation,

where z is the normal quantile for the level. There are n outputs, m inputs and p parameters.

A fit leaves out any output or input that is constant or follows from the others. The forecast is
made on the rest, which are the kept channels, and the left-out outputs are worked out from those.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.control.forecasters import Combination, Combined, Run, known_params, unbounded_outputs
from dcl_jax.control.rollout import as_controls
from dcl_jax.data.recordings import Trajectory, as_recordings
from dcl_jax.diagnostics.doubts import Doubt
from dcl_jax.estimation.identify import identify
from dcl_jax.estimation.sound_channels import DEAD, moved_channels, sound_channels
from dcl_jax.models.kalman import Belief
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import as_level, as_positive
from dcl_jax.runtime.numbers import USUAL_LEVEL, student_quantile
from dcl_jax.validation.region import excursions


class Forecast(NamedTuple):
    """The predicted readings and their band. Row k is the reading after control k.

    The band should hold the share `level` of the readings, noise included.

    Attributes:
        params: θ as it was given, or as it was identified from the past.
        warnings, codes: reasons for doubt in plain words, and a short code for each. They concern
            the channels, then θ if it was identified, and then the forecast itself.
    """

    states: Float[np.ndarray, "steps n"]
    lower: Float[np.ndarray, "steps n"]
    upper: Float[np.ndarray, "steps n"]
    params: Float[np.ndarray, " p"]
    warnings: list[str]
    codes: list[str]


def forecast(
    model: Model,
    past: Trajectory,
    controls: Any = None,
    params: Any = None,
    *,
    steps: int | None = None,
    noise: Any = None,
    level: float = USUAL_LEVEL,
) -> Forecast:
    """Predict the readings that follow `past` under `controls`, with a band.

    Args:
        past: what was measured up to now. It tells the states that no sensor shows.
        controls: one row for each step ahead. The first acts from the last sample of `past`.
        params: θ, if it is known. By default it is identified from `past`.
        steps: how far ahead, for a machine without controls.
        noise: each sensor's noise, as a standard deviation. By default it is estimated.
        level: the share of the readings that the band should hold.
    """
    level = as_level(level)
    if not isinstance(past, Trajectory):
        raise TypeError(
            f"past must be one Trajectory, the run that leads up to now, but got "
            f"{type(past).__name__}. Of a list from read_logs, pass the last."
        )
    # If a sensor is dead, `sound.model` does without it where it can. `core` is that model on its
    # kept channels alone.
    sound = sound_channels(model, past)
    core = sound.model.core
    outputs, inputs = sound.model.channels
    kept = sound.model.channels.take(sound.recordings[0])
    if np.isnan(kept.states[-2:]).any() or np.isnan(kept.controls[-1]).any():
        raise ValueError(
            "past ends in a NaN. Cut it short, and begin the controls that much sooner."
        )
    columns = model.columns
    n, m, p = columns.sizes
    if controls is None and m:
        raise ValueError(f"The model has {m} control(s). Pass one row of them for each step ahead.")
    controls = np.asarray(as_controls(controls, columns.controls, steps))
    if not len(controls):
        raise ValueError("controls is empty. Pass one row of them for each step ahead.")
    noise = None if noise is None else outputs.take(as_positive(noise, columns.states, "noise"))
    # Warn of a left-out input that will no longer be constant, or follow from the kept ones.
    moved = moved_channels(model, np.zeros((0, n)), controls)
    doubts = list(dict.fromkeys([*sound.doubts, *moved]))
    runs = as_recordings(kept)  # This splits the past at its gaps.
    if params is None and p:
        estimate = identify(core, runs, noise=noise)
        theta = Belief(estimate.params, estimate.covariance)
        of_estimate = map(Doubt, estimate.codes, estimate.warnings)
        # Any dead sensor has been warned of already.
        doubts += [doubt for doubt in of_estimate if doubt.code != DEAD]
    else:
        theta = known_params(core, params)
    params = np.asarray(theta.mean)
    controls = inputs.take(controls)
    last_run = np.asarray(runs[-1].states, float), np.asarray(runs[-1].controls, float)
    ahead = look_ahead(core, last_run, controls, theta, noise)
    doubts += _doubts(core, ahead, controls, params)

    # An output that was constant in the known runs, and has moved since, stays at its last reading.
    last = np.asarray(sound.recordings[0].states[-1])
    is_constant = outputs.deviations(np.ones(ahead.means.shape[1])) == 0
    means = np.where(is_constant & np.isfinite(last), last, outputs.expand(ahead.means))
    # With infinite degrees of freedom, Student's quantile is the normal one.
    half_width = student_quantile(np.inf, level) * outputs.deviations(np.sqrt(ahead.variances))
    warnings = [doubt.text for doubt in doubts]
    codes = [doubt.code for doubt in doubts]
    return Forecast(means, means - half_width, means + half_width, params, warnings, codes)


def look_ahead(
    model: Model, past: Run, controls: np.ndarray, theta: Belief, noise: np.ndarray | None = None
) -> Combined:
    """Return the combined forecast on the kept channels, or raise an error if it is not finite.

    `past` is the outputs so far and the inputs between them. `theta` holds θ's mean and covariance,
    and `noise` the sensors' standard deviations, if they are known.
    """
    combined = Combination(model, len(past[1]), noise)(theta, past, controls)
    if not (finite := np.isfinite(combined.means + combined.variances).all(1)).all():
        raise ValueError(
            f"The forecast diverged at step {finite.argmin()}. Keep the past, the controls and the "
            "parameters inside the ranges that the model was trained on."
        )
    return combined


def _doubts(
    model: Model, combined: Combined, controls: np.ndarray, params: np.ndarray
) -> Iterator[Doubt]:
    """Yield a warning where the forecast is poor, or leaves the known runs' ranges."""
    if names := ", ".join(np.array(model.columns.states)[combined.is_poor]):
        yield Doubt(
            "poor_forecast",
            f"Tried on earlier parts of the past, the forecast of {names} was little better than "
            "its mean. Forecast fewer steps, or log more of what drives the machine.",
        )
    # An output such as an angle may go any distance beyond its range.
    slack = np.where(unbounded_outputs(model), np.inf, 0)
    cure = "Keep within that range, or add known runs that go as far."
    for text in excursions(model.training, combined.means, controls, params, slack):
        yield Doubt("forecast_outside", f"The forecast leaves the training region: {text}. {cure}")
