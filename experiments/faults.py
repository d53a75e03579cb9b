"""Spoiled queries on the rigs and the measured sets: how often is `identify` silently wrong?

For the measured sets, pass --set folder=PATH as for measured.py, or else --set sets=[]
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import harness, measured_sets
from common.simulated_rigs import RIGS, Rig
from common.spoilers import SPOILERS, Case
from pydantic import Field, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl


class Config(harness.Study):
    folder: str = ""
    rigs: list[str] = Field(list(RIGS)[:6])
    sets: list[str] = Field(list(measured_sets.SETS))
    # For each fault and size: of each rig, and at most of each measured set.
    queries: PositiveInt = 10
    measured_queries: PositiveInt = 20


class Turn(NamedTuple):
    name: str
    rig: Rig | None
    known: list[dcl.Trajectory]
    queries: list[dcl.Trajectory]


def turns(config: Config) -> Iterator[Turn]:
    for name in config.rigs:
        rig = RIGS[name]
        yield Turn(name, rig, rig.known(config.seed), rig.queries(config.queries, config.seed))
    for name in config.sets:
        folds = measured_sets.folds(measured_sets.read_set(name, Path(config.folder)))
        for known, queries in folds:
            count = min(-(-config.measured_queries // len(folds)), len(queries))
            spread = ((np.arange(count) + 0.5) * len(queries) / count).astype(int)
            yield Turn(name, None, known, [queries[at] for at in spread])


def outcomes(turn: Turn, seed: int) -> Iterator[dict[str, Any]]:
    model, rng = dcl.fit(turn.known, seed=seed, progress=False), np.random.default_rng(seed)
    for fault, (spoil, sizes, code) in SPOILERS.items():
        for size in sizes:
            cases = (Case(query, turn.known, turn.rig, rng) for query in turn.queries)
            for runs in filter(None, (spoil(case, size) for case in cases)):
                found, truth = dcl.identify(model, runs), runs[-1].params
                held = bool(np.all((found.lower <= truth) & (truth <= found.upper)))
                yield {
                    "group": "rigs" if turn.rig else "measured",
                    "set": turn.name,
                    "fault": fault,
                    "size": size,
                    "held": held,
                    "warned": bool(found.warnings),
                    "silently_wrong": not (held or found.warnings),
                    "named": float(code in found.codes) if code and found.codes else np.nan,
                    "codes": " ".join(found.codes),
                }


def study(config: Config) -> harness.Outcome:
    harness.require_among(config.rigs, RIGS, "rigs")
    harness.require_among(config.sets, measured_sets.SETS, "sets")
    bar = tqdm(list(turns(config)), desc="Fits", leave=False)
    table = pd.DataFrame(row for turn in bar for row in outcomes(turn, config.seed))

    def shares(*keys: str) -> list[dict[str, Any]]:
        grouped = table.groupby(list(keys), sort=False)
        means = grouped[["silently_wrong", "held", "warned", "named"]].mean()
        return means.assign(queries=grouped.size()).reset_index().to_dict("records")

    found = {"by_fault": shares("fault"), "by_group": shares("group", "fault")}
    for rows in found.values():
        harness.print_table(rows)
    found |= {"by_set": shares("set", "fault", "size"), "queries": table.to_dict("records")}
    return found, {}


if __name__ == "__main__":
    harness.main(study, Config, "faults.toml")
