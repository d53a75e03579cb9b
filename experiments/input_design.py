"""Designed inputs beside random ones of the same limits and length, on the true Duffing plant."""

from itertools import product

import numpy as np
from common import duffing, harness, scoring
from pydantic import Field, PositiveFloat, PositiveInt

import dcl_jax as dcl


class Config(harness.Study):
    samples: PositiveInt = 20_000
    trials: PositiveInt = 100
    steps: PositiveInt = 50
    iterations: PositiveInt = 80
    limit: PositiveFloat = 2.0
    noise: PositiveFloat = 0.05
    start: list[float] = Field([1.0, 0.0], min_length=2, max_length=2)


def study(config: Config) -> harness.Outcome:
    model, rng = (
        dcl.fit(duffing.PLANT.transitions(config.samples, config.seed)),
        np.random.default_rng(config.seed),
    )
    bounds, limits = np.transpose(duffing.QUERY_PARAMS), (-config.limit, config.limit)
    options = {
        "limits": limits,
        "noise": config.noise,
        "iterations": config.iterations,
        "progress": True,
    }
    design, seconds = harness.timed(
        dcl.design_input, model, config.start, config.steps, bounds=bounds, **options
    )
    broad = dcl.design_input(model, config.start, config.steps, **options)
    inputs = {
        "random, uniform": lambda: rng.uniform(*limits, config.steps),
        "random, ±limit": lambda: rng.choice(limits, config.steps),
        "designed for the queries' part of Π": lambda: design.controls,
        "designed for all of Π": lambda: broad.controls,
    }
    truths, rows = rng.uniform(*bounds, (config.trials, 3)), []
    for name, draw in inputs.items():
        runs = [duffing.PLANT.run(config.start, draw(), truth) for truth in truths]
        error = scoring.score(model, scoring.add_noise(runs, config.noise, config.seed))[
            "median_error"
        ]
        ratio = error / rows[0]["median_error"] if rows else 1.0
        rows.append(
            {
                "input": name,
                "median_error": error,
                "over_uniform": ratio,
                "stay_inside": np.mean([np.abs(run.states).max() <= 3 for run in runs]),
            }
        )
    harness.print_table(rows)

    drawing, (left, right) = harness.figure(2)
    left.step(0.1 * np.arange(config.steps), design.controls, where="post")
    left.set(xlabel="Time [s]", ylabel="Designed input")
    for corner in product(*duffing.QUERY_PARAMS):
        right.plot(*duffing.PLANT.run(config.start, design.controls, corner).states.T, linewidth=1)
    right.plot([-3, 3, 3, -3, -3], [-3, -3, 3, 3, -3], "k--", linewidth=1)
    right.set(
        xlabel="$x_1$", ylabel="$x_2$", title="True plant at the corners, and the training box"
    )
    return {"inputs": rows, "design_seconds": seconds}, {"input_design": drawing}


if __name__ == "__main__":
    harness.main(study, Config, "input_design.toml")
