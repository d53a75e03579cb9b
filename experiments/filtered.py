"""The state-space model beyond `identify`: gentler inputs, forecasts and tracking."""

import dataclasses
from typing import Any

import numpy as np
from common import harness
from common.simulated_rigs import RIGS, Rig
from pydantic import PositiveFloat, PositiveInt

import dcl_jax as dcl
from dcl_jax.plots import plot_rollout, plot_track

SPRING = RIGS["fast_spring"]


class Config(harness.Study):
    # Seeds run from `seed` upward.
    seeds: PositiveInt = 3
    queries: PositiveInt = 20
    gentler: PositiveFloat = 0.6
    past: PositiveInt = 100
    ahead: PositiveInt = 250


def median_error(model: dcl.Model, queries: list[dcl.Trajectory]) -> float:
    found = dcl.identify_batch(model, queries)
    errors = [each.params - query.params for each, query in zip(found, queries, strict=True)]
    return float(100 * np.median(np.abs(errors) / model.bounds.span))


def under_gentler_inputs(rig: Rig, model: dcl.Model, config: Config, seed: int) -> float:
    gentle = dataclasses.replace(rig, drive=lambda *args: config.gentler * rig.drive(*args))
    return median_error(model, gentle.queries(config.queries, seed))


def forecast_of(model: dcl.Model, run: dcl.Trajectory, config: Config) -> tuple[Any, np.ndarray]:
    now, end = config.past - 1, config.past - 1 + config.ahead
    past = dcl.Trajectory(run.states[: now + 1], run.controls[:now])
    return dcl.forecast(model, past, run.controls[now:end]), run.states[now + 1 : end + 1]


def forecasts(model: dcl.Model, config: Config, seed: int) -> dict[str, float]:
    """The mass is not given."""
    pairs = [forecast_of(model, run, config) for run in SPRING.queries(config.queries, seed)]
    errors = [np.sqrt(np.mean((found.states - truth) ** 2)) for found, truth in pairs]
    return {
        "forecast_over_noise": float(np.median(errors) / SPRING.noise[0]),
        "forecast_coverage": float(np.mean([(f.lower <= y) & (y <= f.upper) for f, y in pairs])),
    }


def covered(tracks: list[Any], truths: Any) -> float:
    lower, upper = np.array([each[1:] for each in tracks]).swapaxes(0, 1)
    return float(np.mean((lower <= truths) & (truths <= upper)))


def tracking(model: dcl.Model, config: Config, seed: int) -> dict[str, float]:
    """Jumps by 0.3 to 0.8 of the range halfway through a run, and ramps as far over all of it."""
    rng, half = np.random.default_rng(seed), SPRING.steps // 2
    ends = rng.permuted(rng.uniform([1.1, 1.65], [1.35, 1.9], (config.queries, 2)), axis=1)
    jumps = np.repeat(ends, half, axis=1)[:, :, None]
    ramps = np.linspace(*ends.T, SPRING.steps).T[:, :, None]
    after_jumps, on_ramps = (
        [dcl.track(model, SPRING.run(masses, rng)) for masses in each] for each in (jumps, ramps)
    )
    wrong = np.abs([each.params for each in after_jumps] - jumps[:, :-1])[:, half:, 0] > 0.05
    settling = [np.flatnonzero(np.r_[True, each])[-1] for each in wrong]
    run, tracker = SPRING.run([1.5], rng), dcl.Tracker(model)
    state, seconds = tracker.start(run.states[0]), []
    for row in zip(run.controls, run.states[1:], strict=True):
        (state, _), taken = harness.timed(tracker.step, state, *row)
        seconds.append(taken)
    return {
        "jump_steps": float(np.median(settling)),
        "jump_most_steps": float(np.max(settling)),
        "jump_coverage": covered(after_jumps, jumps[:, :-1]),
        "ramp_error": 100 * float(np.median(np.abs([t.params for t in on_ramps] - ramps[:, :-1]))),
        "ramp_coverage": covered(on_ramps, ramps[:, :-1]),
        "step_ms": 1e3 * float(np.median(seconds)),
    }


def from_one_sweep(config: Config, seed: int) -> float:
    """One known run, as long as the usual fifteen together, in which the mass rises steadily."""
    long = dataclasses.replace(SPRING, steps=15 * SPRING.steps)
    run = long.run(np.linspace(1, 2, long.steps)[:, None], np.random.default_rng(seed))
    return median_error(
        dcl.fit(run, seed=seed, progress=False), SPRING.queries(config.queries, seed)
    )


def study(config: Config) -> harness.Outcome:
    rows, stage = [], RIGS["friction_stage"]
    for seed in range(config.seed, config.seed + config.seeds):
        model, of_stage = (
            dcl.fit(r.known(seed), seed=seed, progress=False) for r in (SPRING, stage)
        )
        rows.append(
            {
                "gentler_spring": under_gentler_inputs(SPRING, model, config, seed),
                "gentler_stage": under_gentler_inputs(stage, of_stage, config, seed),
                "one_sweep": from_one_sweep(config, seed),
            }
            | forecasts(model, config, seed)
            | tracking(model, config, seed)
        )
    means = {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
    harness.print_table([{"figure": key, "mean": mean} for key, mean in means.items()])

    run = SPRING.queries(1, config.seed)[0]
    found, rows_shown = forecast_of(model, run, config)[0], config.past + config.ahead
    shown = np.arange(rows_shown), found.states, run.states[:rows_shown], (found.lower, found.upper)
    masses = np.interp(np.arange(SPRING.steps), [0, 500, 699, 700], [1.2, 1.8, 1.8, 1.3])[:, None]
    drawing = plot_track(model, dcl.track(model, SPRING.run(masses, np.random.default_rng(0))))
    drawing.axes[0].plot(masses, "k--", linewidth=1, label="truth")
    drawing.axes[0].legend(fontsize="small")
    return {"by_seed": rows} | means, {"forecast": plot_rollout(model, *shown), "ramp": drawing}


if __name__ == "__main__":
    harness.main(study, Config, "filtered.toml")
