"""One of a rig's 15 known runs gets another value's label: is it named, and what does it cost?"""

import dataclasses
import warnings
from typing import Any

import numpy as np
from common import harness
from common.simulated_rigs import RIGS
from pydantic import Field, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl


class Config(harness.Study):
    rigs: list[str] = Field(list(RIGS)[:6], min_length=1)
    # For each rig. The first has a neighbour's label, and the others any value's.
    slips: PositiveInt = 2
    queries: PositiveInt = 60


def score(known: list[dcl.Trajectory], queries: list[dcl.Trajectory], seed: int) -> dict[str, Any]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = dcl.fit(known, seed=seed, progress=False)
    found = list(zip(dcl.identify_batch(model, queries), queries, strict=True))
    return {
        "named": [str(each.message).split()[0] for each in caught if each.category is UserWarning],
        "error": np.median([np.abs(each.params - query.params) for each, query in found]),
        "coverage": np.mean([(e.lower <= q.params) & (q.params <= e.upper) for e, q in found]),
    }


def study(config: Config) -> harness.Outcome:
    harness.require_among(config.rigs, RIGS, "rigs")
    rows = []
    for name in tqdm(config.rigs, desc="Rigs", leave=False):
        rig, rng = RIGS[name], np.random.default_rng([config.seed, *name.encode()])
        known, queries = rig.known(config.seed), rig.queries(config.queries, config.seed)
        values, levels = np.unique([run.params for run in known], axis=0, return_inverse=True)
        clean = score(known, queries, config.seed)
        for slip in range(config.slips):
            at = int(rng.integers(len(known)))
            steps = np.abs(np.arange(len(values)) - levels[at])
            label = rng.choice(values[steps > 0 if slip else steps == 1])
            wrong = [*known[:at], dataclasses.replace(known[at], params=label), *known[at + 1 :]]
            found = score(wrong, queries, config.seed)
            rows.append(
                {
                    "rig": name,
                    "truth": known[at].params,
                    "label": label,
                    "named": f"data[{at}]" in found["named"],
                    "others_named": len({*found["named"], *clean["named"]} - {f"data[{at}]"}),
                    "error_over_clean": found["error"] / clean["error"],
                    "coverage": found["coverage"],
                }
            )
    harness.print_table(rows)
    return {"slips": rows}, {}


if __name__ == "__main__":
    harness.main(study, Config, "mislabelled.toml")
