"""Does an input from `design_input` identify a machine better than an ordinary one?

Each input is played on the true plant, and the response is read by `identify`.

rigs: A short designed test is compared with the usual input of the same length, on every rig that
is driven in open loop. Errors are medians in % of the range, averaged over the seeds.
duffing: Designs for two ranges of the parameters are compared with random inputs of the same limits
and length, under sensor noise.
"""

import dataclasses
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
from common import duffing, harness, kept_fits, scoring
from common.config import Section
from common.simulated_rigs import RIGS, Rig
from matplotlib.figure import Figure
from pydantic import Field, PositiveFloat, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl

OPEN_LOOP_RIGS = [name for name, rig in RIGS.items() if rig.drive and not rig.law]


class OnRigs(Section):
    seeds: PositiveInt
    names: list[str] = Field(OPEN_LOOP_RIGS, min_length=1)
    steps: PositiveInt
    queries: PositiveInt


class OnDuffing(Section):
    samples: PositiveInt
    trials: PositiveInt
    steps: PositiveInt
    limit: PositiveFloat
    noise: PositiveFloat
    start: list[float] = Field(min_length=2, max_length=2)


class Config(harness.InParts, kept_fits.Keeping):
    iterations: PositiveInt
    rigs: OnRigs
    duffing: OnDuffing


def score_design(rig: Rig, turn: kept_fits.Turn, iterations: int, model: dcl.Model) -> dict:
    """Design an input from the queries' mean first reading, and play it at their parameters."""
    start = np.mean([query.states[0] for query in turn.queries], axis=0)
    design = dcl.design_input(
        model, start, rig.steps - 1, iterations=iterations, seed=turn.seed, progress=False
    )
    drive = np.append(design.controls, design.controls[-1])
    rng = np.random.default_rng(turn.seed)
    designed_runs = [rig.run(query.params, rng, drive) for query in turn.queries]
    usual = dcl.identify_batch(model, turn.queries)
    designed = dcl.identify_batch(model, designed_runs)
    jax.clear_caches()  # Dozens of models would fill the memory with compiled code.
    return {
        "usual": np.median(turn.errors([estimate.params for estimate in usual])),
        "designed": np.median(turn.errors([estimate.params for estimate in designed])),
        "warned": scoring.share_warned(designed),
        "no_gain": float("no_gain" in design.codes),
    }


def score_rig(config: Config, name: str) -> dict[str, Any]:
    short_rig = dataclasses.replace(RIGS[name], steps=config.rigs.steps + 1)
    by_seed = []
    for seed in config.seed_range(config.rigs.seeds):
        queries = short_rig.queries(config.rigs.queries, seed)
        turn = kept_fits.Turn(RIGS[name].known(seed), queries, seed)
        score = partial(score_design, short_rig, turn, config.iterations)
        by_seed.append(kept_fits.scores(config, turn, ("design", config.iterations), score))
    means = scoring.means(by_seed)
    return {"rig": name} | means | {"ratio": means["designed"] / means["usual"]}


def on_rigs(config: Config) -> harness.Outcome:
    harness.require_among(config.rigs.names, OPEN_LOOP_RIGS, "rigs")
    rows = [score_rig(config, name) for name in tqdm(config.rigs.names, desc="Rigs", leave=False)]
    summary = {"geometric_mean": float(np.exp(np.mean(np.log([row["ratio"] for row in rows]))))}
    harness.print_table(rows)
    harness.print_table([summary])
    return {"rigs": rows} | summary, {}


def on_duffing(config: Config) -> harness.Outcome:
    part = config.duffing
    model = kept_fits.model(config, duffing.PLANT.transitions(part.samples, config.seed))
    bounds = np.transpose(duffing.QUERY_PARAMS)
    limits = -part.limit, part.limit
    options = {"limits": limits, "noise": part.noise, "iterations": config.iterations}
    design = partial(dcl.design_input, model, part.start, part.steps, progress=True, **options)
    narrow, seconds = harness.timed(design, bounds=bounds)
    broad = design()
    rng = np.random.default_rng(config.seed)
    inputs = {
        "random, uniform": lambda: rng.uniform(*limits, part.steps),
        "random, ±limit": lambda: rng.choice(limits, part.steps),
        "designed for the queries' part of Π": lambda: narrow.controls,
        "designed for all of Π": lambda: broad.controls,
    }
    truths = rng.uniform(*bounds, (part.trials, 3))
    rows = []
    for name, draw_input in inputs.items():
        runs = [duffing.PLANT.run(part.start, draw_input(), truth) for truth in truths]
        queries = scoring.add_noise(runs, part.noise, config.seed)
        error = scoring.score(model, queries)["median_error"]
        rows.append(
            {
                "input": name,
                "median_error": error,
                "over_uniform": error / rows[0]["median_error"] if rows else 1.0,
                "stay_inside": np.mean([np.abs(run.states).max() <= 3 for run in runs]),
            }
        )
    harness.print_table(rows)
    drawing = draw_design(part.start, narrow.controls)
    return {"inputs": rows, "design_seconds": seconds}, {"input_design": drawing}


def draw_design(start: list[float], controls: np.ndarray) -> Figure:
    """Draw the input, and the true plant's response at each corner of the queries' range."""
    drawing, (left, right) = harness.figure(2)
    left.step(duffing.PLANT.dt * np.arange(len(controls)), controls, where="post")
    left.set(xlabel="Time [s]", ylabel="Designed input")
    for corner in product(*duffing.QUERY_PARAMS):
        right.plot(*duffing.PLANT.run(start, controls, corner).states.T, linewidth=1)
    right.plot([-3, 3, 3, -3, -3], [-3, -3, 3, 3, -3], "k--", linewidth=1)
    right.set(
        xlabel="$x_1$", ylabel="$x_2$", title="True plant at the corners, and the training box"
    )
    return drawing


PARTS = {"rigs": on_rigs, "duffing": on_duffing}

if __name__ == "__main__":
    harness.main(PARTS, Config)
