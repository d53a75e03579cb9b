"""`fit` and `identify` with their defaults on other plants. Errors are shares of each range."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from common import harness, scoring
from pydantic import NonNegativeInt, PositiveInt

import dcl_jax as dcl
from dcl_jax.plots import plot_estimate, plot_sensitivity


def coupled_masses(z: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    spring_1, damper_1, cubic, coupling, spring_2, damper_2 = params
    pull = coupling * (z[1] - z[0])
    first = u[0] + pull - spring_1 * z[0] - damper_1 * z[2] - cubic * z[0] ** 3
    return jnp.stack([z[2], z[3], first, u[1] - pull - spring_2 * z[1] - damper_2 * z[3]])


SIX_RANGES = [(1, 3), (0.2, 1), (0, 1), (0.5, 2), (1, 3), (0.2, 1)]
# Each plant, and the ranges that its runs start in.
PLANTS = {
    "pendulum": (dcl.systems.pendulum(), [(-2, 2), (-3, 3)]),
    "quadrotor": (dcl.systems.quadrotor(), [(-1, 1)] * 2 + [(-0.3, 0.3)] + [(-1, 1)] * 3),
    "coupled_masses": (
        dcl.systems.Plant(
            coupled_masses, [(-2, 2)] * 2 + [(-3, 3)] * 2, [(-2, 2)] * 2, SIX_RANGES, dt=0.1
        ),
        [(-1, 1)] * 4,
    ),
}


class Config(harness.Study):
    plant: Literal["pendulum", "quadrotor", "coupled_masses"] = "quadrotor"
    transitions: PositiveInt = 5000
    delays: NonNegativeInt = 0
    queries: PositiveInt = 50
    steps: PositiveInt = 50


def study(config: Config) -> harness.Outcome:
    plant, starts = PLANTS[config.plant]
    if len(plant.measured) < len(plant.states) or config.delays:
        data = plant.runs(
            config.transitions // config.steps, config.steps, config.seed, starts=starts
        )
    else:
        data = plant.transitions(config.transitions, config.seed)
    model, seconds = harness.timed(dcl.fit, data, config.delays)
    queries = plant.runs(config.queries, config.steps, config.seed + 1000, starts=starts)
    row = scoring.score(model, queries, np.ptp(plant.params, axis=1)) | {"fit_seconds": seconds}
    print(model.report)
    harness.print_table([row])
    estimate = dcl.identify(model, queries[0])
    return row, {
        "estimate": plot_estimate(model, queries[0], estimate),
        "sensitivity": plot_sensitivity(model, queries[0], estimate.params),
    }


if __name__ == "__main__":
    harness.main(study, Config, "quadrotor.toml")
