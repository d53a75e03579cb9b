"""How well does a fitted model predict what the machine will do?

spring: `forecast` sees the start of a run of the rig `fast_spring`, and predicts the rows after it
without being given the mass. The error is a root mean square, in multiples of the sensor's noise.
closed_loop: Models that were fitted in open loop are put under feedback. A linear plant's spectrum
is compared with the eigenvalues of A + BK, and a Duffing rollout with the true plant's.

The forecasts of the measured machines come from how_accurate_on_measured_sets.py.
"""

from typing import Any

import jax
import numpy as np
from common import duffing, harness, kept_fits, scoring
from common.config import Section
from common.simulated_rigs import RIGS
from pydantic import PositiveInt

import dcl_jax as dcl
from dcl_jax.plots import plot_rollout

SPRING = RIGS["fast_spring"]
# The linear plant is z' = Az + Bu, and its feedback is u = Kz.
A, B, K = np.array([[0.9, 0.2], [-0.1, 0.95]]), np.array([[0.0], [0.2]]), np.array([[-0.8, -1.0]])


class Spring(Section):
    seeds: PositiveInt
    queries: PositiveInt
    past: PositiveInt
    ahead: PositiveInt


class ClosedLoop(Section):
    linear_samples: PositiveInt
    duffing_samples: PositiveInt
    steps: PositiveInt


class Config(harness.InParts, kept_fits.Keeping):
    spring: Spring
    closed_loop: ClosedLoop


def forecast_of(model: dcl.Model, run: dcl.Trajectory, part: Spring) -> Any:
    now = part.past - 1
    past = dcl.Trajectory(run.states[: now + 1], run.controls[:now])
    return dcl.forecast(model, past, run.controls[now : now + part.ahead])


def score_forecasts(model: dcl.Model, part: Spring, seed: int) -> dict[str, float]:
    runs = SPRING.queries(part.queries, seed)
    truths = np.array([run.states[part.past : part.past + part.ahead] for run in runs])
    states, lower, upper = np.swapaxes([forecast_of(model, run, part)[:3] for run in runs], 0, 1)
    errors = np.sqrt(np.mean((states - truths) ** 2, axis=(1, 2)))
    return {
        "forecast_over_noise": float(np.median(errors) / SPRING.noise[0]),
        "forecast_coverage": float(np.mean((lower <= truths) & (truths <= upper))),
    }


def spring(config: Config) -> harness.Outcome:
    """The figure shows one forecast by the last seed's model."""
    part = config.spring
    by_seed = []
    for seed in config.seed_range(part.seeds):
        model = kept_fits.model(config, SPRING.known(seed), seed)
        by_seed.append(score_forecasts(model, part, seed))
    means = scoring.means(by_seed)
    harness.print_table([means])
    (run,) = SPRING.queries(1, config.seed)
    states, lower, upper = forecast_of(model, run, part)[:3]
    rows = np.arange(part.past + part.ahead)
    drawing = plot_rollout(model, rows, states, run.states[rows], (lower, upper))
    return {"by_seed": by_seed} | means, {"forecast": drawing}


def feedback(z: jax.Array) -> jax.Array:
    return -2 * z[:1] - z[1:]


def closed_loop(config: Config) -> harness.Outcome:
    part = config.closed_loop
    linear = dcl.systems.Plant(lambda z, u, _: A @ z + B @ u, [(-1, 1)] * 2, [(-1, 1)])
    data = linear.transitions(part.linear_samples, config.seed)
    model = dcl.fit_dcldmd(data, dcl.ExponentialDot(5.0), 1e-8)
    spectrum = np.asarray(dcl.closed_loop_spectrum(model, lambda z: K @ z).eigenvalues)
    true_spectrum = np.linalg.eigvals(A + B @ K)

    model = kept_fits.model(config, duffing.PLANT.transitions(part.duffing_samples, config.seed))
    start, params = np.array([2.0, -2.0]), np.array([1.0, -1.0, 0.0])
    predicted = dcl.rollout(model, start, params=params, feedback=feedback, steps=part.steps)
    _, path = jax.lax.scan(
        lambda z, _: (duffing.PLANT.step(z, feedback(z), params),) * 2, start, length=part.steps
    )
    true_states = np.vstack([start, path])
    numbers = {
        "eigenvalue_error": np.abs(spectrum[:, None] - true_spectrum).min(axis=0).max(),
        "duffing_rollout_error": float(np.abs(predicted - true_states).max()),
    }
    harness.print_table([numbers])

    drawing, (left, right) = harness.figure(2)
    left.plot(spectrum.real, spectrum.imag, ".", label="model")
    left.plot(
        true_spectrum.real, true_spectrum.imag, "o", fillstyle="none", markersize=10, label="A + BK"
    )
    left.set(xlabel="Real part", ylabel="Imaginary part", title="Linear plant")
    times = duffing.PLANT.dt * np.arange(len(true_states))
    right.plot(times, true_states, label=["$x_1$", "$x_2$"])
    right.plot(times, predicted, "k.", markersize=3, label=["model", "_"])
    right.set(xlabel="Time [s]", title=r"Duffing under $\mu = -2x_1 - x_2$")
    for axes in (left, right):
        axes.legend()
    return numbers, {"closed_loop": drawing}


PARTS = {"spring": spring, "closed_loop": closed_loop}

if __name__ == "__main__":
    harness.main(PARTS, Config)
