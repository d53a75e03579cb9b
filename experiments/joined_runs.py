"""Tracking on a measured machine: the beam's runs end to end, beside a sliding `identify`.

Pass --set folder=PATH as for measured.py, whose kept fits this shares.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import harness, kept_fits, measured_sets
from pydantic import Field, PositiveInt

import dcl_jax as dcl


class Config(harness.Study):
    seeds: PositiveInt = 3
    folder: str = ""
    kept: str = "results/measured/fits"
    runs: PositiveInt = 12
    # Of the sliding windows, which are moved by `hop` rows.
    lengths: list[PositiveInt] = Field([60, 100, 200], min_length=1)
    hop: PositiveInt = 37
    # Rows after a jump that are not yet "away from the jumps".
    settling: PositiveInt = 200


def score(turn: kept_fits.Turn, config: Config, model: dcl.Model) -> dict[str, Any]:
    """Mean squared errors, in shares of the range."""
    order = np.random.default_rng(turn.seed).permutation(len(turn.queries))[: config.runs]
    runs = [turn.queries[at] for at in order]
    states = np.vstack([run.states for run in runs])
    truths = np.concatenate([np.full(len(run.states), run.params[0]) for run in runs])[1:]
    is_settled = np.concatenate([np.arange(len(run.states)) for run in runs])[1:] >= config.settling
    rows = np.arange(max(config.lengths), len(truths), config.hop)
    params, lower, upper = np.array(dcl.track(model, dcl.Trajectory(states, None)))[..., 0]
    found = {"track": params[rows]}
    for length in config.lengths:
        windows = [dcl.Trajectory(states[at + 1 - length : at + 2], None) for at in rows]
        estimates = dcl.identify_batch(model, windows)
        found[f"identify, {length} rows"] = np.array([each.params[0] for each in estimates])
    squares = {
        name: ((own - truths[rows]) / model.bounds.span[0]) ** 2 for name, own in found.items()
    }
    return {
        "all": {name: float(each.mean()) for name, each in squares.items()},
        "settled": {name: float(each[is_settled[rows]].mean()) for name, each in squares.items()},
        "coverage": float(((lower <= truths) & (truths <= upper))[is_settled].mean()),
    }


def study(config: Config) -> harness.Outcome:
    folds = measured_sets.folds(measured_sets.read_set("dropbear", Path(config.folder)))
    turns = [
        kept_fits.Turn(*fold, seed, f"dropbear_turn{at}", Path(config.kept))
        for seed in range(config.seed, config.seed + config.seeds)
        for at, fold in enumerate(folds)
    ]
    name = "_".join(map(str, ["joined", config.runs, config.hop, config.settling, *config.lengths]))
    found = [kept_fits.from_our_model(t, {}, name, partial(score, t, config)) for t in turns]
    rows = [
        {"method": method}
        | {key: 100 * np.mean([e[key][method] for e in found]) ** 0.5 for key in ("all", "settled")}
        for method in found[0]["all"]
    ]
    covered = {"settled_coverage_of_track": np.mean([each["coverage"] for each in found])}
    harness.print_table(rows)
    harness.print_table([covered])
    return {"methods": rows} | covered, {}


if __name__ == "__main__":
    harness.main(study, Config, "joined_runs.toml")
