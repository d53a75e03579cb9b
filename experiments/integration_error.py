"""Training data from a coarse integrator, and queries from the accurately integrated plant."""

import dataclasses
from itertools import product
from typing import Literal

import diffrax
from common import duffing, harness, scoring
from pydantic import Field, PositiveFloat, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl

SOLVERS = {
    "euler": diffrax.Euler(),
    "heun": diffrax.Heun(),
    "bosh3": diffrax.Bosh3(),
    "accurate": None,
}


class Config(harness.Study):
    samples: PositiveInt = 5000
    queries: PositiveInt = 50
    steps: list[PositiveFloat] = Field([0.025, 0.05, 0.1], min_length=1)
    solvers: list[Literal["euler", "heun", "bosh3", "accurate"]] = Field(
        list(SOLVERS), min_length=1
    )


def study(config: Config) -> harness.Outcome:
    errors = {}
    for step, solver in tqdm(list(product(config.steps, config.solvers)), desc="Fits", leave=False):
        plant = dataclasses.replace(duffing.PLANT, dt=step)
        queries = plant.runs(
            config.queries,
            50,
            config.seed + 1000,
            starts=[(-2, 2)] * 2,
            params=duffing.QUERY_PARAMS,
        )
        data = dataclasses.replace(plant, solver=SOLVERS[solver]).transitions(
            config.samples, config.seed
        )
        errors[step, solver] = scoring.score(dcl.fit(data), queries, loss="one_step")
    rows = [{"step": step, "solver": solver} | each for (step, solver), each in errors.items()]
    harness.print_table(rows)
    drawing, axes = harness.figure()
    for solver in config.solvers:
        axes.loglog(
            config.steps,
            [errors[step, solver]["median_error"] for step in config.steps],
            "o-",
            label=solver,
        )
    axes.set(xlabel="Time step [s]", ylabel="Median error")
    drawing.legend(title="Training data by", loc="outside right upper", fontsize="small")
    return {"cases": rows}, {"integration_error": drawing}


if __name__ == "__main__":
    harness.main(study, Config, "integration_error.toml")
