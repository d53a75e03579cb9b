"""Multi-step prediction in two ways, each of which gives means and variances.

`by_filter` runs an extended Kalman filter over the past, and then only its prediction step. The
variance of a reading to come is c P cᵀ + r, where P is the state's covariance, c reads the sensor
from the state, and r is the sensor's noise. P includes the effect of the uncertainty in θ.

`by_recursion` feeds a window model (ARX or NARX) its own predictions. Its variances are the mean
squared errors that it made on left-out runs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Trajectory, to_rows
from dcl_jax.data.runs import as_runs
from dcl_jax.models.dynamics import Dynamics, joined, predict_joint
from dcl_jax.models.joint_filter import PADDING, revised_noise, run_filter
from dcl_jax.models.kalman import Belief
from dcl_jax.models.windows.recursion import FORECAST_PADDING, Recursion
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import padded_length
from dcl_jax.runtime.numbers import UNIFORM_VARIANCE
from dcl_jax.search.box import Box

# A run is its outputs, and the inputs between them.
Run = tuple[Any, Any]
# The filter passes over the past at most this many times, to revise the sensors' noise.
_NOISE_PASSES = 4
# This variance, in the unit cube, is added to θ's. Even where θ is given exactly, the filter needs
# some variance by which to relate the state to it.
_LEAST_VARIANCE = 1e-16


class Paths(NamedTuple):
    """The readings to come, by one or more forecasters, and their variances."""

    means: Float[np.ndarray, "forecasters steps n"]
    variances: Float[np.ndarray, "forecasters steps n"]


def by_recursion(recursion: Recursion, theta: Belief, past: Run, controls: np.ndarray) -> Paths:
    """Forecast with each variant of the window model, by feeding it its own predictions.

    The variances are those seen on left-out runs. Further ahead they grow as a random walk's do,
    but not beyond the variance of an output that is uniform over its range.
    """
    latest, inputs = recursion.signals(past[0], np.vstack([past[1], controls]))
    means = recursion.simulate(latest[None], inputs[None], np.asarray(theta.mean)[None])[:, 0]
    seen, steps = np.asarray(recursion.errors) ** 2, np.arange(len(controls))
    variances = seen[:, np.minimum(steps, seen.shape[1] - 1)]
    most = np.where(
        recursion.turns, np.inf, np.ptp(recursion.ranges, axis=0) ** 2 * UNIFORM_VARIANCE
    )
    grown = np.minimum(variances * (steps[:, None] + 1) / seen.shape[1], most)
    return Paths(means, np.maximum(variances, grown))


def by_filter(
    dynamics: Dynamics,
    spans: np.ndarray,
    noise: np.ndarray | None,
    theta: Belief,
    past: Run,
    controls: np.ndarray,
) -> Paths:
    """Forecast with the Kalman filter, from a past that may be as short as one sample.

    `spans` are the widths of Π. `noise` holds the sensors' standard deviations, which are estimated
    from the past if it is None.
    """
    # The box is centred on θ, which may lie outside the trained Π.
    box = Box(theta.mean - spans / 2, theta.mean + spans / 2)
    gains = 1 / np.where(spans > 0, spans, np.inf)
    doubt = theta.covariance * np.outer(gains, gains) + _LEAST_VARIANCE * np.eye(len(spans))
    now, variances = _now(dynamics, box, past, Belief(np.full(len(spans), 0.5), doubt), noise)
    age, steps = np.array(len(past[1])), len(controls)
    rows = age + np.arange(-dynamics.memory, padded_length(steps, *FORECAST_PADDING))
    inputs = np.vstack([past[1], controls]).take(rows, axis=0, mode="clip")
    onward = _onward(dynamics, box, now, past[0][-1], inputs, age)
    states, spread = (np.asarray(moment)[:steps] for moment in onward)
    return Paths(states[None], (np.maximum(spread, 0) + variances)[None])


def _now(
    dynamics: Dynamics, box: Box, past: Run, unit: Belief, noise: np.ndarray | None
) -> tuple[Belief, np.ndarray]:
    """Return the belief about the state and θ at the end of the past, and the sensors' variances.

    `unit` is the belief about θ, in the unit cube of `box`.
    """
    least, size = np.asarray(dynamics.noise), dynamics.size
    variances = least if noise is None else noise**2
    if not len(past[1]):
        return joined(dynamics.start(past[0][0], variances), unit), variances
    query = as_runs(to_rows(Trajectory(*past)), robust=False).in_steps(*PADDING)
    for _ in range(_NOISE_PASSES):
        last, correction = run_filter(dynamics, box, query, query.present, unit, variances)
        revised = np.asarray(revised_noise(correction, query.present, variances, least))
        if noise is not None or not (revised != variances).any():
            break
        variances = revised
    mean, covariance = jax.device_get(last)
    # The past may have given θ already, and must not count twice. So θ gets its prior belief back,
    # and the state moves with it by its regression on θ.
    by_unit = np.linalg.solve(covariance[size:, size:], covariance[size:]).T
    restored = by_unit @ (unit.covariance - covariance[size:, size:]) @ by_unit.T
    return Belief(mean + by_unit @ (unit.mean - mean[size:]), covariance + restored), variances


@jit
def _onward(
    dynamics: Dynamics, box: Box, now: Belief, last: Any, inputs: Any, age: Any
) -> tuple[Float[Array, "steps n"], Float[Array, "steps n"]]:
    """Predict from the belief `now`, and return the outputs' means and noise-free variances.

    `last` is the latest reading, and `age` counts the steps of the past. `inputs` begin with the
    `dynamics.memory` inputs that came before now.
    """
    size, sense = dynamics.size, dynamics.sense

    def advance(belief: Belief, drive: Any) -> tuple[Belief, tuple[Array, Array]]:
        belief = predict_joint(dynamics, box, belief, drive)
        spread = jnp.sum((sense @ belief.covariance[:size, :size]) * sense, axis=1)
        return belief, (dynamics.outputs(belief.mean[:size]), spread)

    steps = jnp.arange(len(inputs) - dynamics.memory)
    drives = dynamics.drive(inputs, dynamics.memory + steps, age + steps)
    states, spread = jax.lax.scan(advance, now, drives)[1]
    # An angle goes on from its last reading, so whole turns are added back. A quaternion's flip of
    # sign is a smaller jump than π, and is not taken for a turn.
    turns = last - dynamics.errors(last, now.mean[:size]) - dynamics.outputs(now.mean[:size])
    return states + jnp.where(jnp.abs(turns) > jnp.pi, turns, 0)[None, :], spread
