"""Forecasts of what the sensors will read under new inputs, from a measured past.

θ is identified from the past, unless it is given. The Kalman filter and the window models then each
predict ahead, and are averaged with weights from backtests. The band is Gaussian:

    mean ± z · standard deviation,

where z is the normal quantile for the level.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.control.forecasters import (
    Combination,
    Combined,
    Forecaster,
    Run,
    by_filter,
    by_recursion,
)
from dcl_jax.control.rollout import as_controls
from dcl_jax.data.channels import Subset
from dcl_jax.data.recordings import Trajectory, as_recordings
from dcl_jax.estimation.identify import identify
from dcl_jax.estimation.sound_channels import DEAD, moved_channels, sound_channels
from dcl_jax.models.kalman import Belief
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import as_level, as_positive, as_vector
from dcl_jax.runtime.numbers import USUAL_LEVEL, student_quantile
from dcl_jax.search.box import Box
from dcl_jax.validation.region import excursions


class Forecast(NamedTuple):
    """The predicted readings and their band. Row k is the reading after control k.

    The band should hold the share `level` of the readings, noise included.

    Attributes:
        params: θ as it was given, or as it was identified from the past.
        warnings, codes: those of `identify` if it was asked, then any on the forecast itself.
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
    sound, columns, given = sound_channels(model, past), model.columns, model
    model, (outputs, inputs) = sound.model.core, sound.model.channels
    kept = sound.model.channels.take(sound.recordings[0])
    if np.isnan(kept.states[-2:]).any() or np.isnan(kept.controls[-1]).any():
        raise ValueError(
            "past ends in a NaN. Cut it short, and begin the controls that much sooner."
        )
    n, m, p = columns.sizes
    if controls is None and m:
        raise ValueError(f"The model has {m} control(s). Pass one row of them for each step ahead.")
    controls = np.asarray(as_controls(controls, columns.controls, steps))
    if not len(controls):
        raise ValueError("controls is empty. Pass one row of them for each step ahead.")
    noise = None if noise is None else outputs.take(as_positive(noise, columns.states, "noise"))
    channel_doubts = dict.fromkeys(
        [*sound.doubts, *moved_channels(given, np.zeros((0, n)), controls)]
    )
    doubts = [(doubt.text, doubt.code) for doubt in channel_doubts]
    runs, controls = as_recordings(kept), inputs.take(controls)
    if params is None and p:
        estimate = identify(model, runs, noise=noise)
        theta = Belief(estimate.params, estimate.covariance)
        doubts += [
            doubt
            for doubt in zip(estimate.warnings, estimate.codes, strict=True)
            if doubt[1] != DEAD
        ]
    else:
        theta = known_params(model, params)
    run = np.asarray(runs[-1].states, float), np.asarray(runs[-1].controls, float)
    ahead, params = look_ahead(model, run, controls, theta, noise), np.asarray(theta.mean)
    doubts += _doubts(model, ahead, controls, params)
    means = _all_outputs(outputs, ahead.means, np.asarray(sound.recordings[0].states[-1]))
    deviations = outputs.deviations(np.sqrt(ahead.variances))
    half_width = student_quantile(np.inf, level) * deviations
    band = means - half_width, means + half_width
    return Forecast(means, *band, params, *([doubt[at] for doubt in doubts] for at in (0, 1)))


def _all_outputs(outputs: Subset, means: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Expand the kept outputs to all. A constant one that has moved stays at its `last` reading."""
    expected = outputs.expand(means)
    is_constant = outputs.deviations(np.ones(means.shape[1])) == 0
    return np.where(is_constant & np.isfinite(last), last, expected)


def known_params(model: Model, params: Any) -> Belief:
    """Return the belief about a given θ. Even the right θ is off by the model's own error."""
    values = np.asarray(as_vector(params, model.columns.params, "params"))
    return Belief(values, np.diag(np.asarray(model._param_bias.at(values)) ** 2))


def _combination(model: Model, rows: int, noise: np.ndarray | None) -> Combination:
    """Combine every forecaster that the model has, and that a past of `rows` is long enough for."""
    recursion = jax.device_get(model.ensemble and model.ensemble.recursion)
    examples = model._known and model._known.examples()
    forecasters: list[Forecaster] = []
    if not recursion or model.predictor().dynamics is not None:
        spans = np.asarray(model.bounds.span)
        forecasters.append(partial(by_filter, model._dynamics("forecast"), spans, noise))
    least, n = recursion.layout.span if recursion else 0, len(model.columns.states)
    if recursion and (rows > least or not forecasters):
        forecasters.append(partial(by_recursion, recursion))
    known = [
        (known_params(model, params), (y, u)) for y, u, params in zip(*examples or (), strict=True)
    ]
    turns = recursion.turns if recursion else (0.0,) * n
    ranges = Box(*np.asarray(model.training.region.states)[:, :n])
    return Combination(forecasters, known, least, ranges, _unbounded(model), turns)


def _unbounded(model: Model) -> np.ndarray:
    """Mark the outputs that may leave their trained range, such as angles."""
    recursion = model.ensemble and model.ensemble.recursion
    return model._unbounded_outputs | (np.array(recursion.turns if recursion else 0) > 0)


def look_ahead(
    model: Model, past: Run, controls: np.ndarray, theta: Belief, noise: np.ndarray | None = None
) -> Combined:
    """Return the combined forecast on the kept channels, or raise an error if it is not finite."""
    combined = _combination(model, len(past[1]), noise)(theta, past, controls)
    if not (finite := np.isfinite(combined.means + combined.variances).all(1)).all():
        raise ValueError(
            f"The forecast diverged at step {finite.argmin()}. Keep the past, the controls and the "
            "parameters inside the ranges that the model was trained on."
        )
    return combined


def _doubts(
    model: Model, combined: Combined, controls: np.ndarray, params: np.ndarray
) -> Iterator[tuple[str, str]]:
    """Yield a warning and its code where the forecast is poor, or leaves the training region."""
    if names := ", ".join(np.array(model.columns.states)[combined.is_poor]):
        text = (
            f"Tried on earlier parts of the past, the forecast of {names} was little better than "
            "its mean. Forecast fewer steps, or log more of what drives the machine."
        )
        yield text, "poor_forecast"
    slack = np.where(_unbounded(model), np.inf, 0)
    cure = "Keep within that range, or add known runs that go as far."
    for text in excursions(model.training, combined.means, controls, params, slack):
        yield f"The forecast leaves the training region: {text}. {cure}", "forecast_outside"
