"""Is a fault in a query, or a wrong label on a known run, caught?

spoiled_queries: Sound queries of the rigs and the measured sets get each fault in
common/spoilers.py, at three sizes. A query is silently wrong if its interval misses the truth and
it has no warning, and its fault is named if it has the right warning code. For the measured sets,
pass --set folder=PATH, or else --set spoiled_queries.sets=[].

wrong_labels: One known run of a rig gets another value's label. The fit should name that run and no
other, and its error is compared with that of the fit on the true labels.
"""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import harness, kept_fits, measured_sets, scoring
from common.config import Section
from common.run_peers import Runs
from common.simulated_rigs import RIGS, Rig
from common.spoilers import SPOILERS, Case
from pydantic import PositiveInt
from tqdm import tqdm

import dcl_jax as dcl


class SpoiledQueries(Section):
    queries: PositiveInt
    sets: list[str]
    measured_queries: PositiveInt


class WrongLabels(Section):
    slips: PositiveInt
    queries: PositiveInt


class Config(harness.InParts, kept_fits.Keeping):
    rigs: list[str]
    folder: str
    spoiled_queries: SpoiledQueries
    wrong_labels: WrongLabels


class Subject(NamedTuple):
    """One fit of a rig or of a measured set, with sound queries. A measured set has no `rig`."""

    name: str
    rig: Rig | None
    known_runs: Runs
    queries: Runs


def subjects(config: Config) -> Iterator[Subject]:
    part = config.spoiled_queries
    for name in config.rigs:
        rig = RIGS[name]
        yield Subject(name, rig, rig.known(config.seed), rig.queries(part.queries, config.seed))
    for name in part.sets:
        folds = measured_sets.folds(measured_sets.read_set(name, Path(config.folder)))
        for known_runs, queries in folds:
            count = min(-(-part.measured_queries // len(folds)), len(queries))
            evenly_spread = ((np.arange(count) + 0.5) * len(queries) / count).astype(int)
            yield Subject(name, None, known_runs, [queries[index] for index in evenly_spread])


def outcomes(config: Config, subject: Subject) -> Iterator[dict[str, Any]]:
    """Yield a row for each query, fault and size, except where that fault cannot occur."""
    model = kept_fits.model(config, subject.known_runs, config.seed)
    rng = np.random.default_rng(config.seed)
    for fault, (spoil, sizes, code) in SPOILERS.items():
        for size in sizes:
            cases = (Case(query, subject.known_runs, subject.rig, rng) for query in subject.queries)
            for runs in filter(None, (spoil(case, size) for case in cases)):
                estimate = dcl.identify(model, runs)
                held = scoring.coverage([estimate], runs[-1].params) == 1
                yield {
                    "group": "rigs" if subject.rig else "measured",
                    "set": subject.name,
                    "fault": fault,
                    "size": size,
                    "held": held,
                    "warned": bool(estimate.warnings),
                    "silently_wrong": not (held or estimate.warnings),
                    "named": float(code in estimate.codes) if code and estimate.codes else np.nan,
                    "codes": " ".join(estimate.codes),
                }


def spoiled_queries(config: Config) -> harness.Outcome:
    harness.require_among(config.rigs, RIGS, "rigs")
    harness.require_among(config.spoiled_queries.sets, measured_sets.SETS, "sets")
    if not config.rigs + config.spoiled_queries.sets:
        raise ValueError("Both rigs and spoiled_queries.sets are empty. List at least one.")
    bar = tqdm(list(subjects(config)), desc="Fits", leave=False)
    table = pd.DataFrame(row for subject in bar for row in outcomes(config, subject))

    def shares(*keys: str) -> list[dict[str, Any]]:
        grouped = table.groupby(list(keys), sort=False)
        means = grouped[["silently_wrong", "held", "warned", "named"]].mean()
        return means.assign(queries=grouped.size()).reset_index().to_dict("records")

    numbers = {"by_fault": shares("fault"), "by_group": shares("group", "fault")}
    for rows in numbers.values():
        harness.print_table(rows)
    numbers |= {"by_set": shares("set", "fault", "size"), "queries": table.to_dict("records")}
    return numbers, {}


def score_labels(config: Config, known_runs: Runs, queries: Runs) -> dict[str, Any]:
    """Return the indices of the runs that the fit's notes name, its error and its coverage."""
    model = kept_fits.model(config, known_runs, config.seed)
    names = [re.match(r"data\[(\d+)\]", note) for note in model.report.notes]
    estimates = dcl.identify_batch(model, queries)
    truths = np.array([query.params for query in queries])
    return {
        "named": {int(name[1]) for name in names if name},
        "error": np.median(np.abs([estimate.params for estimate in estimates] - truths)),
        "coverage": scoring.coverage(estimates, truths),
    }


def wrong_labels(config: Config) -> harness.Outcome:
    """A rig's first slip gives a run a neighbouring value's label, and later ones any other."""
    harness.require_among(config.rigs, RIGS, "rigs")
    if not config.rigs:
        raise ValueError("wrong_labels needs a rig. List one, or leave it out of parts.")
    rows = []
    for name in tqdm(config.rigs, desc="Rigs", leave=False):
        rng = np.random.default_rng([config.seed, *name.encode()])
        runs = RIGS[name].known(config.seed)
        queries = RIGS[name].queries(config.wrong_labels.queries, config.seed)
        values, levels = np.unique([run.params for run in runs], axis=0, return_inverse=True)
        clean = score_labels(config, runs, queries)
        for slip in range(config.wrong_labels.slips):
            index = int(rng.integers(len(runs)))
            distances = np.abs(np.arange(len(values)) - levels[index])
            label = rng.choice(values[distances > 0 if slip else distances == 1])
            mislabelled = runs.copy()
            mislabelled[index] = dataclasses.replace(runs[index], params=label)
            slipped = score_labels(config, mislabelled, queries)
            rows.append(
                {
                    "rig": name,
                    "truth": runs[index].params,
                    "label": label,
                    "named": index in slipped["named"],
                    "others_named": len((slipped["named"] | clean["named"]) - {index}),
                    "error_over_clean": slipped["error"] / clean["error"],
                    "coverage": slipped["coverage"],
                }
            )
    harness.print_table(rows)
    return {"slips": rows}, {}


PARTS = {"spoiled_queries": spoiled_queries, "wrong_labels": wrong_labels}

if __name__ == "__main__":
    harness.main(PARTS, Config)
