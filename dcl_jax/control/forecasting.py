"""What the sensors will read under new inputs, from a measured past."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.control.rollout import as_controls
from dcl_jax.data.query import as_query
from dcl_jax.data.recordings import Trajectory, as_recordings, to_rows
from dcl_jax.estimation.identify import identify
from dcl_jax.models.checks import query_rows
from dcl_jax.models.dynamics import Dynamics, joined, predict_joint
from dcl_jax.models.joint_filter import PADDING, revised_noise, run_filter
from dcl_jax.models.kalman import Belief
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import as_level, as_positive, as_vector
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.numbers import NORMAL_QUANTILE, USUAL_LEVEL, quantile_ratio
from dcl_jax.search.box import Box

# A run's outputs, and the inputs between them.
Run = tuple[Any, Any]
# Passes over the past in which the sensors' noise may be revised.
_NOISE_PASSES = 4
# Of a parameter that is given, in the unit cube. The filter needs some doubt to relate it by.
_LEAST_VARIANCE = 1e-16


class Forecast(NamedTuple):
    """Row k is the reading after control k. The band should hold the share `level` of them,
    noise included.

    Attributes:
        params: as given, or as identified from the past.
        warnings, codes: those of `identify`, if it was asked.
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
    runs = as_recordings(past)
    query_rows(model, runs)
    if np.isnan(past.states[-2:]).any() or np.isnan(past.controls[-1]).any():
        raise ValueError(
            "past ends in a NaN. Cut it short, and begin the controls that much sooner."
        )
    n, m, p = model.columns.sizes
    if controls is None and m:
        raise ValueError(f"The model has {m} control(s). Pass one row of them for each step ahead.")
    controls = np.asarray(as_controls(controls, m, steps))
    if not len(controls):
        raise ValueError("controls is empty. Pass one row of them for each step ahead.")
    noise = None if noise is None else as_positive(noise, n, "noise")
    if params is None and p:
        found = identify(model, runs, noise=noise)
        theta, doubts = Belief(found.params, found.covariance), (found.warnings, found.codes)
    else:
        theta, doubts = known_params(model, params), ([], [])
    run = np.asarray(runs[-1].states, float), np.asarray(runs[-1].controls, float)
    return Forecast(
        *look_ahead(model, run, controls, theta, noise, level), np.asarray(theta.mean), *doubts
    )


def known_params(model: Model, params: Any) -> Belief:
    """Even the right θ is off by the model's own error."""
    values = np.asarray(as_vector(params, len(model.columns.params), "params"))
    return Belief(values, np.diag(np.asarray(model._param_bias.at(values)) ** 2))


def look_ahead(
    model: Model,
    past: Run,
    controls: np.ndarray,
    theta: Belief,
    noise: np.ndarray | None = None,
    level: float = USUAL_LEVEL,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The readings and their band. The past may be as short as one sample."""
    dynamics, spans = model._dynamics("forecast"), np.asarray(model.bounds.span)
    # Centred on θ, which may lie outside the trained Π.
    box = Box(theta.mean - spans / 2, theta.mean + spans / 2)
    gains = 1 / np.where(spans > 0, spans, np.inf)
    doubt = theta.covariance * np.outer(gains, gains) + _LEAST_VARIANCE * np.eye(len(spans))
    now, variances = _now(dynamics, box, past, Belief(np.full(len(spans), 0.5), doubt), noise)
    inputs = np.vstack([past[1], controls])
    inputs = inputs[np.maximum(np.arange(len(past[1]) - dynamics.memory, len(inputs)), 0)]
    age = np.array(len(past[1]))
    states, spread = jax.device_get(_onward(dynamics, box, now, past[0][-1], inputs, age))
    if not (finite := np.isfinite(states + spread).all(1)).all():
        raise ValueError(
            f"The forecast diverged at step {finite.argmin()}. Keep the past, the controls and the "
            "parameters inside the ranges that the model was trained on."
        )
    half_width = (
        NORMAL_QUANTILE * quantile_ratio(level) * np.sqrt(np.maximum(spread, 0) + variances)
    )
    return states, states - half_width, states + half_width


def _now(
    dynamics: Dynamics, box: Box, past: Run, unit: Belief, noise: np.ndarray | None
) -> tuple[Belief, np.ndarray]:
    """The joint belief at the end of the past, and the sensors' variances."""
    least, size = np.asarray(dynamics.noise), dynamics.size
    variances = least if noise is None else noise**2
    if not len(past[1]):
        return joined(dynamics.start(past[0][0], variances), unit), variances
    query = as_query(to_rows(Trajectory(*past)), robust=False).in_steps(*PADDING)
    for _ in range(_NOISE_PASSES):
        last, correction = run_filter(dynamics, box, query, query.present, unit, variances)
        revised = np.asarray(revised_noise(correction, query.present, variances, least))
        if noise is not None or not (revised != variances).any():
            break
        variances = revised
    mean, covariance = jax.device_get(last)
    # The past has told θ already, and must not count twice.
    by_unit = np.linalg.solve(covariance[size:, size:], covariance[size:]).T
    restored = by_unit @ (unit.covariance - covariance[size:, size:]) @ by_unit.T
    return Belief(mean + by_unit @ (unit.mean - mean[size:]), covariance + restored), variances


@jit
def _onward(
    dynamics: Dynamics, box: Box, now: Belief, last: Any, inputs: Any, age: Any
) -> tuple[Float[Array, "steps n"], Float[Array, "steps n"]]:
    size, sense = dynamics.size, dynamics.sense

    def advance(belief: Belief, drive: Any) -> tuple[Belief, tuple[Array, Array]]:
        belief = predict_joint(dynamics, box, belief, drive)
        spread = jnp.sum((sense @ belief.covariance[:size, :size]) * sense, axis=1)
        return belief, (dynamics.outputs(belief.mean[:size]), spread)

    steps = jnp.arange(len(inputs) - dynamics.memory)
    drives = dynamics.drive(inputs, dynamics.memory + steps, age + steps)
    states, spread = jax.lax.scan(advance, now, drives)[1]
    # An angle goes on from its last reading. A quaternion's flip is a smaller jump than a turn.
    turns = last - dynamics.errors(last, now.mean[:size]) - dynamics.outputs(now.mean[:size])
    return states + jnp.where(jnp.abs(turns) > jnp.pi, turns, 0)[None, :], spread
