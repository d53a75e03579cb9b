"""How accurate is the default fit on nineteen measured machines, beside six peers?

Each set's inner values are left out of the fit in up to three turns, and their runs are then
identified. Every fit starts cold in a process of its own, and is timed. Errors are in % of the
range. They are pooled over a set's turns, and their medians are averaged over the seeds.

Clone the sources that docs/benchmarks/accuracy.md lists into one folder, and pass
--set folder=PATH. The fits are kept, so run this before the other studies of measured sets.
"""

from pathlib import Path
from typing import Any

import numpy as np
from common import contest, harness, kept_fits, measured_sets
from pydantic import Field, PositiveInt
from tqdm import tqdm


class Config(kept_fits.Keeping):
    seeds: PositiveInt
    folder: str
    sets: list[str] = Field(list(measured_sets.SETS), min_length=1)
    turns: PositiveInt
    peers: list[contest.Peer]


def score_seed(config: Config, runs: measured_sets.Runs, seed: int) -> dict[str, float]:
    """Return figures over the queries of all turns. Times are those of one fit."""
    turns = [kept_fits.Turn(*fold, seed) for fold in measured_sets.folds(runs)[: config.turns]]
    scores = {"dcl-jax": [kept_fits.cold_fit_scores(config, turn) for turn in turns]}
    for name in config.peers:
        scores[name] = [kept_fits.peer_scores(config, turn, name) for turn in turns]

    def pooled(key: str, method: str = "dcl-jax") -> np.ndarray:
        return np.hstack([turn_scores[key] for turn_scores in scores[method]])

    row: dict[str, Any] = {method: np.median(pooled("errors", method)) for method in scores}
    forecast_error = np.median(pooled("forecast_errors"))
    return row | {
        "mean_error": pooled("errors").mean(),
        "coverage": pooled("covered").mean(),
        "half_width": np.median(pooled("half_widths")),
        "warned": pooled("warned").mean(),
        "silently_wrong": pooled("silently_wrong").mean(),
        "interval_score": pooled("interval_scores").mean(),
        "forecast_error": forecast_error,
        "forecast_over_arx": forecast_error / np.median(pooled("arx_forecast_errors")),
        "forecast_coverage": pooled("forecast_coverage").mean(),
        "seconds": pooled("seconds").mean(),
        "cpu_seconds": pooled("cpu_seconds").mean(),
        **{f"{name}_seconds": pooled("seconds", name).mean() for name in config.peers},
    }


def study(config: Config) -> harness.Outcome:
    harness.require_among(config.sets, measured_sets.SETS, "sets")
    contest.require_peers(config.peers)
    sets = {name: measured_sets.read_set(name, Path(config.folder)) for name in config.sets}
    by_seed = {
        name: [score_seed(config, runs, seed) for seed in config.seed_range(config.seeds)]
        for name, runs in tqdm(sets.items(), desc="Sets", leave=False)
    }
    rows = [contest.mean_over_seeds(name, seeds) for name, seeds in by_seed.items()]
    summary = contest.summary(rows, config.peers)
    times = [key for key in rows[0] if key.endswith("seconds")]
    harness.print_table([{key: row[key] for key in row if key not in times} for row in rows])
    harness.print_table([{key: row[key] for key in ("set", *times)} for row in rows])
    harness.print_table([summary])
    figures = {"measured": contest.draw(rows, config.peers)}
    return {"sets": rows, "by_seed": by_seed} | summary, figures


if __name__ == "__main__":
    harness.main(study, Config)
