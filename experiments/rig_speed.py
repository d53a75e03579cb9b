"""Cold fit, warm query and peak memory on `fast_spring` as its runs grow, beside MiniRocket."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from common import contest, harness, run_peers, scoring
from common.simulated_rigs import RIGS
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

import dcl_jax as dcl


class Config(harness.Study):
    steps: list[PositiveInt] = Field([1000, 10_000], min_length=1)
    peers: list[contest.Peer] = Field(["minirocket"])
    batch: PositiveInt = 256
    delays: NonNegativeInt = 0
    memory_gb: PositiveFloat = 2.0


def ways_to_ask(model: dcl.Model) -> dict[str, tuple[Callable, Callable]]:
    """By name, a function of one query and one of a list."""
    estimate = dcl.estimator(model)
    in_step = jax.jit(jax.vmap(estimate))
    return {
        "dcl-jax": (
            lambda query: dcl.identify(model, query).params,
            lambda queries: dcl.identify_batch(model, queries),
        ),
        "dcl-jax, estimator": (
            lambda query: estimate(query.states, query.controls),
            lambda queries: in_step(
                np.stack([each.states for each in queries]),
                np.stack([each.controls for each in queries]),
            ),
        ),
    }


def measure(config: Config, method: str, steps: int) -> list[dict[str, Any]]:
    harness.start_jax(config.device)
    rig = dataclasses.replace(RIGS["fast_spring"], steps=steps)
    known, queries = rig.known(config.seed), rig.queries(20, config.seed)
    if method == "dcl-jax":
        options = {"memory_gb": config.memory_gb, "seed": config.seed, "progress": False}
        model, seconds = harness.timed(dcl.fit, known, config.delays, **options)
        ways = ways_to_ask(model)
    else:
        peer, seconds = harness.timed(run_peers.PEERS[method], known, config.seed)
        takes_lists = method not in ("arx", "sysid")
        ways = {method: (peer, peer if takes_lists else lambda each: list(map(peer, each)))}
    rows, fit = [], {"rows": len(known) * steps, "fit_seconds": seconds}
    for name, (one, _) in ways.items():
        found, times = zip(*(harness.timed(one, query) for query in queries), strict=True)
        query = {"query_ms": 1e3 * np.median(times), "peak_gb": harness.peak_gb()}
        rows.append({"method": name} | fit | query | scoring.error_summary(found, queries))
    batch = rig.queries(config.batch, config.seed)
    for row, (_, many) in zip(rows, ways.values(), strict=True):
        harness.timed(many, batch)  # Compilation is not timed.
        row["batch_ms_per_query"] = 1e3 * harness.timed(many, batch)[1] / len(batch)
    return rows


def study(config: Config) -> harness.Outcome:
    contest.require_peers(config.peers)
    rows = [
        row
        for steps in config.steps
        for method in ("dcl-jax", *config.peers)
        for row in harness.in_fresh_process(measure, config, method, steps)
    ]
    harness.print_table(rows)
    return {"methods": rows}, {}


if __name__ == "__main__":
    harness.main(study, Config, "rig_speed.toml")
