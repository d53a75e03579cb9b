"""Do the intervals hold the truth as often as they promise?

Rigs and measured sets are queried under several conditions: as they were recorded, from only three
known values, with other inputs, with sensors that read low, and from a group that the fit never
saw. A query is silently wrong if its 95% interval misses the truth and it has no warning. Queries
are pooled within a rig or set, and every rig or set then counts alike.

For the measured sets, pass --set folder=PATH. For the rigs alone, pass --set sets=[].
"""

import dataclasses
import gc
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from common import harness, kept_fits, measured_sets, scoring
from common.kept_fits import Turn
from common.run_peers import Runs
from common.simulated_rigs import RIGS, Rig
from matplotlib.figure import Figure
from pydantic import Field, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl
from dcl_jax.runtime.numbers import USUAL_LEVEL

LEVELS = 0.5, 0.68, 0.8, 0.9, 0.95, 0.99
# These conditions are scored at every level. The others spoil their queries, which makes them slow
# to check.
DRAWN = ["rigs", "rigs, three values", "measured", "new groups"]
# The limits of a drive leave out this share of its samples on either side.
_TAIL = 0.02
# At most this many queries of a measured turn are asked again with sensors that read low.
_MOST_SPOILED = 8


class Config(kept_fits.Keeping):
    seeds: PositiveInt
    queries: PositiveInt
    rigs: list[str]
    folder: str
    sets: list[str] = Field(list(measured_sets.SETS))


class Case(NamedTuple):
    """One fit of the rig or set `subject`, and its queries under the name of each condition."""

    subject: str
    turn: Turn
    conditions: dict[str, Runs]


def read_low(queries: Runs) -> Runs:
    return [dataclasses.replace(query, states=0.94 * query.states) for query in queries]


def driven_otherwise(rig: Rig, queries: Runs, seed: int) -> dict[str, Runs]:
    """Return new runs at the queries' parameters, under three inputs unlike the known runs'."""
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
        name: [rig.run(query.params, rng, u) for query, u in zip(queries, inputs, strict=True)]
        for name, inputs in changed.items()
    }


def rig_cases(config: Config, name: str, seed: int) -> Iterator[Case]:
    rig = RIGS[name]
    queries = rig.queries(config.queries, seed)
    conditions = {"rigs": queries, "rigs, sensors 6% low": read_low(queries)}
    conditions |= driven_otherwise(rig, queries, seed)
    yield Case(name, Turn(rig.known(seed), queries, seed), conditions)
    at_three_values = dataclasses.replace(rig, levels=3, repeats=5).known(seed)
    yield Case(name, Turn(at_three_values, queries, seed), {"rigs, three values": queries})


def measured_cases(name: str, runs: Runs, seed: int) -> Iterator[Case]:
    for known_runs, queries in measured_sets.folds(runs):
        spoiled = read_low(queries[:: -(-len(queries) // _MOST_SPOILED)])
        conditions = {"measured": queries, "measured, sensors 6% low": spoiled}
        yield Case(name, Turn(known_runs, queries, seed), conditions)
    for known_runs, queries in measured_sets.group_folds(runs):
        yield Case(name, Turn(known_runs, queries, seed), {"new groups": queries})


def outcomes(model: dcl.Model, turn: Turn, levels: Sequence[float]) -> dict[str, Any]:
    """Return each query's coverage at these levels, and its other figures at the usual level."""
    truths = np.array([query.params for query in turn.queries])
    by_level = {level: dcl.identify_batch(model, turn.queries, level=level) for level in levels}
    covered = [
        ((lower <= truths) & (truths <= upper)).mean(1)
        for _, lower, upper in map(scoring.stacked, by_level.values())
    ]
    return {"by_level": np.transpose(covered).tolist(), **turn.outcomes(by_level[USUAL_LEVEL])}


def score(case: Case, model: dcl.Model) -> dict[str, Any]:
    by_condition = {}
    for name, queries in case.conditions.items():
        levels = LEVELS if name in DRAWN else [USUAL_LEVEL]
        by_condition[name] = outcomes(model, case.turn._replace(queries=queries), levels)
    # Hundreds of fits would fill the memory with compiled code and dead arrays.
    jax.clear_caches()
    gc.collect()
    return by_condition


def summary(turns: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the figures of one rig or set, over the queries of all its turns."""
    pooled = {key: np.concatenate([turn[key] for turn in turns]) for key in turns[0]}
    return {
        "error": float(np.median(pooled["errors"])),
        "width_over_error": float(np.median(pooled["half_widths"]) / np.median(pooled["errors"])),
        "coverage": float(pooled["covered"].mean()),
        "warned": float(pooled["warned"].mean()),
        "silently_wrong": float(pooled["silently_wrong"].mean()),
        "by_level": pooled["by_level"].mean(0).round(3),
    }


def overall(condition: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the figures of one condition, in which every rig or set counts alike."""
    columns = {key: [row[key] for row in rows if row["study"] == condition] for key in rows[0]}
    return {
        "study": condition,
        "median_width_over_error": float(np.median(columns["width_over_error"])),
        "coverage": float(np.mean(columns["coverage"])),
        "warned": float(np.mean(columns["warned"])),
        "silently_wrong": float(np.mean(columns["silently_wrong"])),
        "at_worst": max(columns["silently_wrong"]),
        "by_level": np.mean(columns["by_level"], axis=0).round(3),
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
    sets = {name: measured_sets.read_set(name, Path(config.folder)) for name in config.sets}
    cases: list[Case] = []
    for seed in config.seed_range(config.seeds):
        for name in config.rigs:
            cases += rig_cases(config, name, seed)
        for name, runs in sets.items():
            cases += measured_cases(name, runs, seed)
    turns = defaultdict(list)
    for case in tqdm(cases, desc="Fits", leave=False):
        settings = "intervals", *case.conditions
        by_condition = kept_fits.scores(config, case.turn, settings, partial(score, case))
        for condition, figures in by_condition.items():
            turns[condition, case.subject].append(figures)
    rows = [
        {"study": condition, "on": subject} | summary(turns[condition, subject])
        for condition, subject in turns
    ]
    means = [overall(name, rows) for name in dict.fromkeys(row["study"] for row in rows)]
    harness.print_table(sorted(rows, key=lambda row: row["study"]))
    harness.print_table(means)
    return {"levels": LEVELS, "rows": rows, "studies": means}, {"calibration": draw(rows, means)}


if __name__ == "__main__":
    harness.main(study, Config)
