"""What must the known runs be like?

Each part records simulated rigs in its own way, and identifies queries of the rig's full length.
Errors are medians in % of the range, averaged over the seeds.

plans: The number of values, the runs at each value and the runs' length are varied.
one_sweep: The spring is known from one long run, in which its mass rises steadily.
gentler_inputs: The known runs are the usual ones, and the queries are driven more gently.
"""

import dataclasses
from typing import Any

import numpy as np
from common import contest, harness, kept_fits, scoring
from common.config import Section
from common.simulated_rigs import RIGS, Rig
from pydantic import Field, PositiveFloat, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl


class Plan(Section):
    """`runs` are recorded at each of the `values`. `length` is a share of the rig's usual one."""

    values: int = Field(ge=2)
    runs: PositiveInt
    length: PositiveFloat = 1.0


class Plans(Section):
    seeds: PositiveInt
    rigs: list[str] = Field(min_length=1)
    tried: list[Plan] = Field(min_length=1)


class OneSweep(Section):
    seeds: PositiveInt


class GentlerInputs(Section):
    seeds: PositiveInt
    rigs: list[str] = Field(min_length=1)
    strength: PositiveFloat


class Config(harness.InParts, kept_fits.Keeping):
    queries: PositiveInt
    plans: Plans
    one_sweep: OneSweep
    gentler_inputs: GentlerInputs


def score_plan(config: Config, name: str, plan: Plan) -> dict[str, Any]:
    rig = RIGS[name]
    steps = round(plan.length * rig.steps)
    recorded = dataclasses.replace(rig, levels=plan.values, repeats=plan.runs, steps=steps)
    turns = [
        kept_fits.Turn(recorded.known(seed), rig.queries(config.queries, seed), seed)
        for seed in config.seed_range(config.plans.seeds)
    ]
    return contest.mean_over_seeds(name, [contest.score_rig(config, turn, []) for turn in turns])


def plans(config: Config) -> harness.Outcome:
    harness.require_among(config.plans.rigs, RIGS, "rigs")
    rows, by_rig = [], []
    for plan in tqdm(config.plans.tried, desc="Plans", leave=False):
        scores = [score_plan(config, name, plan) for name in config.plans.rigs]
        by_rig += [plan.model_dump() | score for score in scores]
        rows.append(
            plan.model_dump()
            | {score["set"]: score["dcl-jax"] for score in scores}
            | {key: np.mean([score[key] for score in scores]) for key in ("coverage", "warned")}
            | {"width_over_error": np.median([score["width_over_error"] for score in scores])}
        )
    harness.print_table(rows)
    return {"plans": rows, "by_rig": by_rig}, {}


def median_error(model: dcl.Model, queries: list[dcl.Trajectory]) -> float:
    params = [estimate.params for estimate in dcl.identify_batch(model, queries)]
    errors = np.abs(np.subtract(params, [query.params for query in queries]))
    return float(100 * np.median(errors / model.bounds.span))


def mean_over_seeds(by_seed: list[dict[str, float]]) -> harness.Outcome:
    means = scoring.means(by_seed)
    harness.print_table([means])
    return {"by_seed": by_seed} | means, {}


def one_sweep(config: Config) -> harness.Outcome:
    """The one known run is as long as the usual ones together."""
    spring = RIGS["fast_spring"]
    sweeping = dataclasses.replace(spring, steps=spring.levels * spring.repeats * spring.steps)
    masses = np.linspace(*spring.spans[0], sweeping.steps)[:, None]
    by_seed = []
    for seed in config.seed_range(config.one_sweep.seeds):
        model = kept_fits.model(config, sweeping.run(masses, np.random.default_rng(seed)), seed)
        by_seed.append({"fast_spring": median_error(model, spring.queries(config.queries, seed))})
    return mean_over_seeds(by_seed)


def gentler_inputs(config: Config) -> harness.Outcome:
    part = config.gentler_inputs
    harness.require_among(part.rigs, [name for name, rig in RIGS.items() if rig.drive], "rigs")

    def error(rig: Rig, seed: int) -> float:
        gentle = dataclasses.replace(rig, drive=lambda *args: part.strength * rig.drive(*args))
        model = kept_fits.model(config, rig.known(seed), seed)
        return median_error(model, gentle.queries(config.queries, seed))

    seeds = config.seed_range(part.seeds)
    return mean_over_seeds(
        [{name: error(RIGS[name], seed) for name in part.rigs} for seed in seeds]
    )


PARTS = {"plans": plans, "one_sweep": one_sweep, "gentler_inputs": gentler_inputs}

if __name__ == "__main__":
    harness.main(PARTS, Config)
