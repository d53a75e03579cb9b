"""A short designed test beside the usual input, on every rig that is driven in open loop.

Each is played on the true plant, and read by `identify`. Fits are kept, as for calibration.py.
"""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import harness, kept_fits
from common.simulated_rigs import RIGS, Rig
from pydantic import Field, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl


class Config(harness.Study):
    seeds: PositiveInt = 3
    rigs: list[str] = Field([name for name, rig in RIGS.items() if rig.drive and not rig.law])
    steps: PositiveInt = 150
    queries: PositiveInt = 30
    kept: str = "results/measured/fits"


def score(rig: Rig, turn: kept_fits.Turn, model: dcl.Model) -> dict[str, Any]:
    rng, start = np.random.default_rng(turn.seed), np.mean([q.states[0] for q in turn.queries], 0)
    design = dcl.design_input(model, start, rig.steps - 1, seed=turn.seed, progress=False)
    drive = np.append(design.controls, design.controls[-1])
    designed = [rig.run(query.params, rng, drive) for query in turn.queries]
    usual, own = (dcl.identify_batch(model, queries) for queries in (turn.queries, designed))
    jax.clear_caches()  # Dozens of models would fill the memory with compiled code.
    return {
        "usual": np.median(turn.errors([each.params for each in usual])),
        "designed": np.median(turn.errors([each.params for each in own])),
        "warned": np.mean([bool(each.warnings) for each in own]),
        "no_gain": float("no_gain" in design.codes),
    }


def score_rig(name: str, config: Config) -> dict[str, Any]:
    short, found = dataclasses.replace(RIGS[name], steps=config.steps + 1), []
    for seed in range(config.seed, config.seed + config.seeds):
        runs = RIGS[name].known(seed), short.queries(config.queries, seed)
        turn = kept_fits.Turn(*runs, seed, name, Path(config.kept))
        key = f"design{config.steps}_{config.queries}"
        found.append(kept_fits.from_our_model(turn, {}, key, partial(score, short, turn)))
    means = {key: float(np.mean([each[key] for each in found])) for key in found[0]}
    return {"rig": name} | means | {"ratio": means["designed"] / means["usual"]}


def study(config: Config) -> harness.Outcome:
    harness.require_among(config.rigs, Config().rigs, "rigs")
    rows = [score_rig(name, config) for name in tqdm(config.rigs, desc="Rigs", leave=False)]
    summary = {"geometric_mean": float(np.exp(np.mean(np.log([row["ratio"] for row in rows]))))}
    harness.print_table(rows)
    harness.print_table([summary])
    return {"rigs": rows} | summary, {}


if __name__ == "__main__":
    harness.main(study, Config, "designed_inputs.toml")
