"""Does `tune_kernel` make Algorithm 1 more accurate than the paper's Gaussian kernel does?

On each plant, Algorithm 1 is fitted to the same random transitions with `Gaussian(20.0)` as it is
given and as it is tuned. Both are scored by their root mean square one-step error on new
transitions.
"""

import jax
import numpy as np
from common import harness, problems
from pydantic import Field, PositiveInt

import dcl_jax as dcl


class Config(harness.Study):
    plants: list[str] = Field(min_length=1)
    samples: PositiveInt
    test_samples: PositiveInt


def one_step_error(model: dcl.Model, data: dcl.Transitions) -> float:
    predicted = jax.vmap(model)(data.states, data.controls, data.params)
    return float(np.sqrt(np.mean((predicted - data.next_states) ** 2)))


def study(config: Config) -> harness.Outcome:
    rows = []
    for name in config.plants:
        plant = problems.Setup(plant=name).make_plant()
        data = plant.transitions(config.samples, config.seed)
        new_data = plant.transitions(config.test_samples, config.seed + 1)
        given, tuned = (
            one_step_error(problems.Algorithm1(kernel="gaussian", tune=tune).fit(data), new_data)
            for tune in (False, True)
        )
        rows.append({"plant": name, "given": given, "tuned": tuned, "times_smaller": given / tuned})
    harness.print_table(rows)
    return {"plants": rows}, {}


if __name__ == "__main__":
    harness.main(study, Config)
