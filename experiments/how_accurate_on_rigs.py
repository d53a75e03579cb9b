"""How accurate is the default fit on simulated rigs, beside peers and the true equations?

Each rig is recorded at a few values, and queried at random values between them. The true equations
answer by the maximum of an extended Kalman filter's likelihood. Errors are medians in % of the
range, averaged over the seeds.
"""

from typing import Any

import numpy as np
from common import contest, harness, kept_fits, scoring
from common.simulated_rigs import RIGS, Rig
from pydantic import Field, PositiveInt
from tqdm import tqdm


class Config(kept_fits.Keeping):
    seeds: PositiveInt
    queries: PositiveInt
    rigs: list[str] = Field(min_length=1)
    peers: list[contest.Peer]


def score_seed(config: Config, rig: Rig, seed: int) -> dict[str, Any]:
    queries = rig.queries(config.queries, seed)
    best_params = [rig.with_true_equations(query) for query in queries]
    reference = scoring.error_summary(best_params, queries, np.ptp(rig.spans, axis=1) / 100)
    row = contest.score_rig(config, kept_fits.Turn(rig.known(seed), queries, seed), config.peers)
    return {"true_equations": reference["median_error"]} | row


def study(config: Config) -> harness.Outcome:
    contest.require_peers(config.peers)
    harness.require_among(config.rigs, RIGS, "rigs")
    by_seed = {
        name: [score_seed(config, RIGS[name], seed) for seed in config.seed_range(config.seeds)]
        for name in tqdm(config.rigs, desc="Rigs", leave=False)
    }
    rows = [contest.mean_over_seeds(name, seeds) for name, seeds in by_seed.items()]
    others = [*config.peers, "true_equations"]
    summary = contest.summary(rows, others)
    harness.print_table(rows)
    harness.print_table([summary])
    return {"rigs": rows, "by_seed": by_seed} | summary, {"rigs": contest.draw(rows, others)}


if __name__ == "__main__":
    harness.main(study, Config)
