"""How long do a fit and its queries take on a simulated rig?

Every fit starts cold, in a process of its own.

fit_and_query: The rig `fast_spring` is recorded at several lengths. The fit, a warm query, a batch
of queries and the peak memory are measured for dcl-jax and for each peer.
sensor_worth: A rig gets one more output, of pure noise. The first call of `sensor_worth` is timed
beside the fit, so both times include compilation.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from common import contest, harness, run_peers, scoring
from common.config import Section
from common.simulated_rigs import RIGS
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

import dcl_jax as dcl


class FitAndQuery(Section):
    steps: list[PositiveInt] = Field(min_length=1)
    peers: list[contest.Peer]
    queries: PositiveInt
    batch: PositiveInt
    delays: NonNegativeInt
    memory_gb: PositiveFloat


class SensorWorth(Section):
    rigs: list[str] = Field(min_length=1)


class Config(harness.InParts):
    fit_and_query: FitAndQuery
    sensor_worth: SensorWorth


def ways_to_ask(model: dcl.Model) -> dict[str, tuple[Callable, Callable]]:
    """Return, by name, a function that answers one query and a function that answers a list."""
    estimate = dcl.estimator(model)
    estimate_batch = jax.jit(jax.vmap(estimate))
    return {
        "dcl-jax": (
            lambda query: dcl.identify(model, query).params,
            lambda queries: dcl.identify_batch(model, queries),
        ),
        "dcl-jax, estimator": (
            lambda query: estimate(query.states, query.controls),
            lambda queries: estimate_batch(
                np.stack([query.states for query in queries]),
                np.stack([query.controls for query in queries]),
            ),
        ),
    }


def time_method(config: Config, method: str, steps: int) -> list[dict[str, Any]]:
    """Fit one method, and return a row for each way to ask it. Batches are not in the peak."""
    harness.start_jax(config.device)
    part = config.fit_and_query
    rig = dataclasses.replace(RIGS["fast_spring"], steps=steps)
    known_runs, queries = rig.known(config.seed), rig.queries(part.queries, config.seed)
    if method == "dcl-jax":
        options = {"memory_gb": part.memory_gb, "seed": config.seed, "progress": False}
        model, seconds = harness.timed(dcl.fit, known_runs, part.delays, **options)
        ways = ways_to_ask(model)
    else:
        peer, seconds = harness.timed(run_peers.PEERS[method], known_runs, config.seed)
        takes_lists = method not in ("arx", "sysid")
        ways = {method: (peer, peer if takes_lists else lambda batch: list(map(peer, batch)))}
    rows = []
    for name, (ask_one, _) in ways.items():
        params, times = zip(*(harness.timed(ask_one, query) for query in queries), strict=True)
        rows.append(
            {
                "method": name,
                "rows": len(known_runs) * steps,
                "fit_seconds": seconds,
                "query_ms": 1e3 * np.median(times),
                "peak_gb": harness.peak_gb(),
                **scoring.error_summary(params, queries),
            }
        )
    batch = rig.queries(part.batch, config.seed)
    for row, (_, ask_many) in zip(rows, ways.values(), strict=True):
        row["batch_ms_per_query"] = 1e3 * harness.warm_seconds(ask_many, batch) / len(batch)
    return rows


def fit_and_query(config: Config) -> harness.Outcome:
    part = config.fit_and_query
    contest.require_peers(part.peers)
    rows = []
    for steps in part.steps:
        for method in ("dcl-jax", *part.peers):
            rows += harness.in_fresh_process(time_method, config, method, steps)
    harness.print_table(rows)
    return {"methods": rows}, {}


def time_sensor_worth(config: Config, name: str) -> dict[str, Any]:
    harness.start_jax(config.device)
    rng = np.random.default_rng(config.seed)
    runs = [
        dcl.Trajectory(
            np.c_[run.states, rng.normal(size=len(run.states))], run.controls, run.params
        )
        for run in RIGS[name].known(config.seed)
    ]
    model, fit_seconds = harness.timed(dcl.fit, runs, seed=config.seed, progress=False)
    worth, seconds = harness.timed(dcl.sensor_worth, model, progress=False)
    print(worth)
    return {"rig": name, "fit_seconds": fit_seconds, "table_seconds": seconds}


def sensor_worth(config: Config) -> harness.Outcome:
    names = config.sensor_worth.rigs
    harness.require_among(names, RIGS, "rigs")
    rows = [harness.in_fresh_process(time_sensor_worth, config, name) for name in names]
    harness.print_table(rows)
    return {"rigs": rows}, {}


PARTS = {"fit_and_query": fit_and_query, "sensor_worth": sensor_worth}

if __name__ == "__main__":
    harness.main(PARTS, Config)
