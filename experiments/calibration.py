"""Do the intervals hold as often as they promise? On rigs and measured sets, with and without
groups, from few values, and when a query is driven or sensed differently.

For the measured sets, pass --set folder=PATH as for measured.py, whose kept fits this shares.
"""

import dataclasses
import gc
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from common import harness, kept_fits, measured_sets
from common.kept_fits import Turn
from common.run_peers import Runs
from common.simulated_rigs import RIGS, Rig
from matplotlib.figure import Figure
from pydantic import Field, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl
from dcl_jax.runtime.numbers import USUAL_LEVEL

LEVELS = 0.5, 0.68, 0.8, 0.9, 0.95, 0.99
# These are scored at every level. The other studies spoil their queries, which are slow to check.
DRAWN = ["rigs", "rigs, three values", "measured", "new groups, given", "new groups, not given"]
# The limits of a drive leave out this share of its samples on either side.
_TAIL = 0.02
_MOST_SPOILED = 8


class Config(harness.Study):
    seeds: PositiveInt = 3
    folder: str = ""
    sets: list[str] = Field(list(measured_sets.SETS))
    rigs: list[str] = Field([*list(RIGS)[:6], "bouc_wen"])
    queries: PositiveInt = 20
    kept: str = "results/measured/fits"
    # As `fit` takes them. Empty for all.
    predictors: list[str] = Field([])


class Case(NamedTuple):
    """One fit, and its queries under the name of each study."""

    subject: str
    turn: Turn
    studies: dict[str, Runs]


def _read_low(queries: Runs) -> Runs:
    return [dataclasses.replace(query, states=0.94 * query.states) for query in queries]


def _driven_otherwise(rig: Rig, queries: Runs, seed: int) -> dict[str, Runs]:
    if rig.drive is None:
        return {}
    rng = np.random.default_rng([seed, 1])
    drives = np.array([rig.drive(rng, rig.steps) for _ in queries])
    low, middle, high = np.quantile(drives, [_TAIL, 0.5, 1 - _TAIL])
    changed = {
        "input 0.6 times as strong": 0.6 * drives,
        "input 1.5 times as strong": 1.5 * drives,
        "input between its limits": np.where(drives > middle, high, low),
    }
    return {
        study: [rig.run(query.params, rng, u) for query, u in zip(queries, inputs, strict=True)]
        for study, inputs in changed.items()
    }


def rig_cases(name: str, config: Config, seed: int) -> Iterator[Case]:
    rig, kept = RIGS[name], Path(config.kept)
    queries, few = rig.queries(config.queries, seed), dataclasses.replace(rig, levels=3, repeats=5)
    studies = {"rigs": queries, "rigs, sensors 6% low": _read_low(queries)}
    studies |= _driven_otherwise(rig, queries, seed)
    yield Case(name, Turn(rig.known(seed), queries, seed, name, kept), studies)
    turn = Turn(few.known(seed), queries, seed, f"{name}_three", kept)
    yield Case(name, turn, {"rigs, three values": queries})


def measured_cases(name: str, runs: Runs, config: Config, seed: int) -> Iterator[Case]:
    kept = Path(config.kept)
    for at, (known, queries) in enumerate(measured_sets.folds(runs)):
        few = _read_low(queries[:: -(-len(queries) // _MOST_SPOILED)])
        studies = {"measured": queries, "measured, sensors 6% low": few}
        yield Case(name, Turn(known, queries, seed, f"{name}_turn{at}", kept), studies)
    for at, (known, queries) in enumerate(measured_sets.group_folds(runs)):
        turn = Turn(known, queries, seed, f"{name}_groups{at}", kept)
        yield Case(name, turn, {"new groups, given": queries})
        if seed == config.seed:  # It is there only for contrast.
            known, queries = map(measured_sets.without_groups, (known, queries))
            turn = Turn(known, queries, seed, f"{name}_ungrouped{at}", kept)
            yield Case(name, turn, {"new groups, not given": queries})


def outcomes(model: dcl.Model, turn: Turn, queries: Runs, is_drawn: bool) -> dict[str, Any]:
    """For each query. Errors and half-widths are in % of the range."""
    truths, levels = (
        np.array([query.params for query in queries]),
        LEVELS if is_drawn else [USUAL_LEVEL],
    )
    by_level = [dcl.identify_batch(model, queries, level=level) for level in levels]
    lower, upper = np.moveaxis([[(e.lower, e.upper) for e in each] for each in by_level], 2, 0)
    covered = ((lower <= truths) & (truths <= upper)).mean(2)
    usual = by_level[levels.index(USUAL_LEVEL)]
    return {"by_level": covered.T.tolist(), **turn.outcomes(queries, usual)}


def score(case: Case, options: dict[str, Any]) -> dict[str, Any]:
    def use(model: dcl.Model) -> dict[str, Any]:
        studies = case.studies.items()
        found = {name: outcomes(model, case.turn, own, name in DRAWN) for name, own in studies}
        # Hundreds of fits would fill the memory with compiled code and dead arrays.
        jax.clear_caches()
        gc.collect()
        return found

    count = len(case.turn.queries)
    return kept_fits.from_our_model(case.turn, options, f"calibration{count}", use)


def summary(parts: list[dict[str, Any]]) -> dict[str, Any]:
    pooled = {key: np.concatenate([each[key] for each in parts]) for key in parts[0]}
    return {
        "error": float(np.median(pooled["errors"])),
        "width_over_error": float(np.median(pooled["half_widths"]) / np.median(pooled["errors"])),
        "coverage": float(pooled["covered"].mean()),
        "warned": float(pooled["warned"].mean()),
        "silently_wrong": float(pooled["silently_wrong"].mean()),
        "by_level": pooled["by_level"].mean(0).round(3),
    }


def overall(study: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Every rig or set counts alike."""
    own = {key: [row[key] for row in rows if row["study"] == study] for key in rows[0]}
    return {
        "study": study,
        "median_width_over_error": float(np.median(own["width_over_error"])),
        "coverage": float(np.mean(own["coverage"])),
        "warned": float(np.mean(own["warned"])),
        "silently_wrong": float(np.mean(own["silently_wrong"])),
        "at_worst": max(own["silently_wrong"]),
        "by_level": np.mean(own["by_level"], axis=0).round(3),
    }


def draw(rows: list[dict[str, Any]], means: list[dict[str, Any]]) -> Figure:
    panels = [mean for mean in means if mean["study"] in DRAWN]
    drawing, grid = harness.figure(len(panels), 1, sharey=True, squeeze=False)
    drawing.set_size_inches(1 + 2.2 * len(panels), 3)
    for axes, mean in zip(grid[0], panels, strict=True):
        for row in rows:
            if row["study"] == mean["study"]:
                axes.plot(LEVELS, row["by_level"], color="0.75", linewidth=0.8)
        axes.plot([0.5, 1], [0.5, 1], "k--", linewidth=1)
        axes.plot(LEVELS, mean["by_level"], "o-")
        axes.set_title(mean["study"].capitalize(), fontsize="medium")
        axes.set(xlabel="Nominal level", ylim=(0, 1.02))
    grid[0, 0].set_ylabel("Coverage")
    return drawing


def study(config: Config) -> harness.Outcome:
    harness.require_among(config.rigs, RIGS, "rigs")
    harness.require_among(config.sets, measured_sets.SETS, "sets")
    if not config.rigs + config.sets:
        raise ValueError("Both rigs and sets are empty. List at least one.")
    runs = {name: measured_sets.read_set(name, Path(config.folder)) for name in config.sets}
    cases: list[Case] = []
    for seed in range(config.seed, config.seed + config.seeds):
        cases += [case for name in config.rigs for case in rig_cases(name, config, seed)]
        for name, own in runs.items():
            cases += measured_cases(name, own, config, seed)
    options = {"predictors": config.predictors} if config.predictors else {}
    found = defaultdict(list)
    for case in tqdm(cases, desc="Fits", leave=False):
        for name, own in score(case, options).items():
            found[name, case.subject].append(own)
    rows = [{"study": key[0], "on": key[1]} | summary(parts) for key, parts in found.items()]
    means = [overall(name, rows) for name in dict.fromkeys(row["study"] for row in rows)]
    harness.print_table(sorted(rows, key=lambda row: row["study"]))
    harness.print_table(means)
    return {"levels": LEVELS, "rows": rows, "studies": means}, {"calibration": draw(rows, means)}


if __name__ == "__main__":
    harness.main(study, Config, "calibration.toml")
