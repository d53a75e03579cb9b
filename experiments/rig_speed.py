"""Cold fit, warm query and peak memory on `fast_spring` as its runs grow, beside MiniRocket."""

import dataclasses
from typing import Any

import numpy as np
from common import contest, harness, run_peers, scoring
from common.simulated_rigs import RIGS
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

import dcl_jax as dcl


class Config(harness.Study):
    steps: list[PositiveInt] = Field([1000, 10_000], min_length=1)
    peers: list[contest.Peer] = Field(["minirocket"])
    delays: NonNegativeInt = 0
    memory_gb: PositiveFloat = 2.0


def measure(config: Config, method: str, steps: int) -> dict[str, Any]:
    harness.start_jax(config.device)
    rig = dataclasses.replace(RIGS["fast_spring"], steps=steps)
    known, queries = rig.known(config.seed), rig.queries(20, config.seed)
    if method == "dcl-jax":
        options = {"memory_gb": config.memory_gb, "seed": config.seed, "progress": False}
        model, seconds = harness.timed(dcl.fit, known, config.delays, **options)

        def estimate(query: dcl.Trajectory) -> np.ndarray:
            return dcl.identify(model, query).params
    else:
        estimate, seconds = harness.timed(run_peers.PEERS[method], known, config.seed)
    found, times = zip(*(harness.timed(estimate, query) for query in queries), strict=True)
    return {
        "method": method,
        "rows": len(known) * steps,
        "fit_seconds": seconds,
        "query_ms": 1e3 * np.median(times),
        "peak_gb": harness.peak_gb(),
    } | scoring.error_summary(found, queries)


def study(config: Config) -> harness.Outcome:
    contest.require_peers(config.peers)
    rows = [
        harness.in_fresh_process(measure, config, method, steps)
        for steps in config.steps
        for method in ("dcl-jax", *config.peers)
    ]
    harness.print_table(rows)
    return {"methods": rows}, {}


if __name__ == "__main__":
    harness.main(study, Config, "rig_speed.toml")
