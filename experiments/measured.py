"""Nineteen measured machines, with no settings: error, coverage, width and time, beside six peers.

Clone the sources that docs/benchmarks/accuracy.md lists into one folder, and pass --set folder=PATH
Fits are kept, so a run that was cut short goes on where it stopped.
"""

from pathlib import Path
from typing import Any

import numpy as np
from common import contest, harness, kept_fits, measured_sets
from pydantic import Field, PositiveInt
from tqdm import tqdm


class Config(contest.Contest):
    folder: str = ""
    sets: list[str] = Field(list(measured_sets.SETS), min_length=1)
    kept: str = "results/measured/fits"
    # The first so many of each set's turns. No set has more than three.
    turns: PositiveInt = 3
    # As `fit` takes them. Empty for all.
    predictors: list[str] = Field([])
    exhaustive: bool = False


def score_seed(turns: list[kept_fits.Turn], config: Config) -> dict[str, float]:
    """Over the queries of all turns. Times are those of one fit."""
    options = {
        key: value for key in ("predictors", "exhaustive") if (value := getattr(config, key))
    }
    found = {"dcl-jax": [kept_fits.of_ours(turn, options, config.device) for turn in turns]}
    found |= {name: [kept_fits.of_peer(turn, name) for turn in turns] for name in config.peers}

    def pooled(key: str, method: str = "dcl-jax") -> np.ndarray:
        return np.hstack([each[key] for each in found[method]])

    row: dict[str, Any] = {method: np.median(pooled("errors", method)) for method in found}
    return row | {
        "mean_error": pooled("errors").mean(),
        "coverage": pooled("covered").mean(),
        "half_width": np.median(pooled("half_widths")),
        "warned": pooled("warned").mean(),
        "silently_wrong": pooled("silently_wrong").mean(),
        "interval_score": pooled("interval_scores").mean(),
        "forecast_error": np.median(pooled("forecast_errors")),
        "forecast_over_arx": np.median(pooled("forecast_errors"))
        / np.median(pooled("arx_forecast_errors")),
        "forecast_coverage": pooled("forecast_coverage").mean(),
        "seconds": pooled("seconds").mean(),
        "cpu_seconds": pooled("cpu_seconds").mean(),
        **{f"{name}_seconds": pooled("seconds", name).mean() for name in config.peers},
    }


def score_set(name: str, runs: measured_sets.Runs, config: Config) -> list[dict[str, float]]:
    folds, kept = measured_sets.folds(runs)[: config.turns], Path(config.kept)
    return [
        score_seed(
            [
                kept_fits.Turn(*fold, seed, f"{name}_turn{at}", kept)
                for at, fold in enumerate(folds)
            ],
            config,
        )
        for seed in range(config.seed, config.seed + config.seeds)
    ]


def study(config: Config) -> harness.Outcome:
    harness.require_among(config.sets, measured_sets.SETS, "sets")
    contest.require_peers(config.peers)
    runs = {name: measured_sets.read_set(name, Path(config.folder)) for name in config.sets}
    by_seed = {
        name: score_set(name, own, config)
        for name, own in tqdm(runs.items(), desc="Sets", leave=False)
    }
    rows = [contest.mean_over_seeds(name, each) for name, each in by_seed.items()]
    summary = contest.summary(rows, config.peers)
    for is_time in False, True:
        keys = ["set", *(key for key in list(rows[0])[1:] if key.endswith("seconds") == is_time)]
        harness.print_table([{key: row[key] for key in keys} for row in rows])
    harness.print_table([summary])
    figures = {"measured": contest.draw(rows, config.peers)}
    return {"sets": rows, "by_seed": by_seed} | summary, figures


if __name__ == "__main__":
    harness.main(study, Config, "measured.toml")
