"""Simulated rigs, with no settings: `fit` and `identify` beside the true equations and peers."""

from typing import Any

import numpy as np
from common import contest, harness
from common.simulated_rigs import RIGS, Rig
from pydantic import Field, PositiveInt
from tqdm import tqdm


class Config(contest.Contest):
    rigs: list[str] = Field(list(RIGS)[:6], min_length=1)
    queries: PositiveInt = 20


def score_rig(rig: Rig, config: Config, seed: int) -> dict[str, Any]:
    queries = rig.queries(config.queries, seed)
    errors = [np.abs(rig.with_true_equations(query) - query.params) for query in queries]
    reference = 100 * np.median(np.max(errors / np.ptp(rig.spans, axis=1), axis=1))
    row = contest.score_turns([(rig.known(seed), queries)], config.peers, seed)
    return {"true_equations": reference} | row


def study(config: Config) -> harness.Outcome:
    contest.require_peers(config.peers)
    harness.require_among(config.rigs, RIGS, "rigs")
    seeds = range(config.seed, config.seed + config.seeds)
    by_seed = {
        name: [score_rig(RIGS[name], config, seed) for seed in seeds]
        for name in tqdm(config.rigs, desc="Rigs", leave=False)
    }
    rows = [contest.mean_over_seeds(name, each) for name, each in by_seed.items()]
    others = [*config.peers, "true_equations"]
    summary = contest.summary(rows, others)
    harness.print_table(rows)
    harness.print_table([summary])
    return {"rigs": rows, "by_seed": by_seed} | summary, {"rigs": contest.draw(rows, others)}


if __name__ == "__main__":
    harness.main(study, Config, "rigs.toml")
