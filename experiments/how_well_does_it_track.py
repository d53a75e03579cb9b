"""How quickly and how closely does `track` follow a parameter that changes?

spring: The mass of the rig `fast_spring` jumps halfway through a run, or ramps over all of it.
beam: Runs of the measured beam are joined end to end, at values that the fit never saw. The peer is
`identify` on a sliding window. Pass --set folder=PATH, or leave this out of `parts`.
one_step: All three Duffing parameters jump, and the quadrotor drops most of its payload in flight.

A track has settled once its error stays within a tolerance for good.
"""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import duffing, harness, kept_fits, measured_sets, scoring
from common.config import Section
from common.simulated_rigs import RIGS
from matplotlib.figure import Figure
from pydantic import Field, NonNegativeFloat, PositiveInt

import dcl_jax as dcl
from dcl_jax.plots import plot_track

SPRING = RIGS["fast_spring"]
QUADROTOR = dcl.systems.quadrotor()
QUADROTOR_STEP = jax.jit(QUADROTOR.step)
# This is the tolerance for settling. It is a share of the range for the spring and the quadrotor,
# and in the parameters' own units for the Duffing oscillator.
_TOLERANCE = 0.05


class Spring(Section):
    seeds: PositiveInt
    trials: PositiveInt


class Beam(Section):
    seeds: PositiveInt
    runs: PositiveInt
    lengths: list[PositiveInt] = Field(min_length=1)
    hop: PositiveInt
    settling: PositiveInt


class OneStep(Section):
    duffing_samples: PositiveInt
    quadrotor_samples: PositiveInt
    steps: PositiveInt
    trials: PositiveInt
    noise: NonNegativeFloat
    timed_steps: PositiveInt


class Config(harness.InParts, kept_fits.Keeping):
    folder: str
    spring: Spring
    beam: Beam
    one_step: OneStep


def steps_to_settle(errors: np.ndarray, tolerance: float) -> int:
    return int(np.flatnonzero(np.r_[True, errors > tolerance])[-1])


def step_milliseconds(model: dcl.Model, run: dcl.Trajectory, count: int) -> list[float]:
    """Return the time of each of so many steps of one tracker, which goes round the run."""
    tracker = dcl.Tracker(model)
    state = tracker.start(run.states[0])
    milliseconds = []
    for row in np.arange(count) % len(run.controls):
        reading = run.states[row + 1]
        (state, _), seconds = harness.timed(tracker.step, state, run.controls[row], reading)
        milliseconds.append(1e3 * seconds)
    return milliseconds


def with_truths(drawing: Figure, times: np.ndarray, truths: np.ndarray) -> Figure:
    for axes, truth in zip(drawing.axes, truths.T, strict=True):
        axes.plot(times, truth, "k--", linewidth=1, label="truth")
    drawing.axes[0].legend(fontsize="small")
    return drawing


def score_spring(model: dcl.Model, trials: int, seed: int) -> dict[str, float]:
    """The mass moves up or down by 0.3 to 0.8 of its range. Errors are in % of that range."""
    rng = np.random.default_rng(seed)
    half = SPRING.steps // 2
    ends = rng.permuted(rng.uniform([1.1, 1.65], [1.35, 1.9], (trials, 2)), axis=1)
    jumps = np.repeat(ends, half, axis=1)[:, :, None]
    ramps = np.linspace(*ends.T, SPRING.steps).T[:, :, None]
    jump_tracks = [dcl.track(model, SPRING.run(masses, rng)) for masses in jumps]
    ramp_tracks = [dcl.track(model, SPRING.run(masses, rng)) for masses in ramps]
    jump_errors = np.abs([track.params for track in jump_tracks] - jumps[:, :-1])
    ramp_errors = np.abs([track.params for track in ramp_tracks] - ramps[:, :-1])
    settling = [steps_to_settle(errors[half:, 0], _TOLERANCE) for errors in jump_errors]
    steady_run = SPRING.run([1.5], rng)
    return {
        "jump_steps": float(np.median(settling)),
        "jump_most_steps": float(np.max(settling)),
        "jump_coverage": scoring.coverage(jump_tracks, jumps[:, :-1]),
        "ramp_error": 100 * float(np.median(ramp_errors)),
        "ramp_coverage": scoring.coverage(ramp_tracks, ramps[:, :-1]),
        "step_ms": float(np.median(step_milliseconds(model, steady_run, SPRING.steps - 1))),
    }


def spring(config: Config) -> harness.Outcome:
    """The figure shows a ramp, a hold and a jump, as the last seed's model tracks them."""
    by_seed = []
    for seed in config.seed_range(config.spring.seeds):
        model = kept_fits.model(config, SPRING.known(seed), seed)
        by_seed.append(score_spring(model, config.spring.trials, seed))
    means = scoring.means(by_seed)
    harness.print_table([means])
    steps = np.arange(SPRING.steps)
    masses = np.interp(steps, [0, 500, 699, 700], [1.2, 1.8, 1.8, 1.3])[:, None]
    track = dcl.track(model, SPRING.run(masses, np.random.default_rng(0)))
    drawing = with_truths(plot_track(model, track), steps, masses)
    return {"by_seed": by_seed} | means, {"ramp": drawing}


def score_beam(part: Beam, turn: kept_fits.Turn, model: dcl.Model) -> dict[str, Any]:
    """Return each method's mean squared error, in shares of the range, and the track's coverage."""
    order = np.random.default_rng(turn.seed).permutation(len(turn.queries))[: part.runs]
    runs = [turn.queries[index] for index in order]
    states = np.vstack([run.states for run in runs])
    truths = np.concatenate([np.full(len(run.states), run.params[0]) for run in runs])[1:]
    is_settled = np.concatenate([np.arange(len(run.states)) for run in runs])[1:] >= part.settling
    rows = np.arange(max(part.lengths), len(truths), part.hop)
    tracked, lower, upper = np.array(dcl.track(model, dcl.Trajectory(states, None)))[..., 0]
    params = {"track": tracked[rows]}
    for length in part.lengths:
        windows = [dcl.Trajectory(states[row + 1 - length : row + 2], None) for row in rows]
        estimates = dcl.identify_batch(model, windows)
        params[f"identify, {length} rows"] = np.array([one.params[0] for one in estimates])
    span = float(model.bounds.span[0])
    squares = {method: ((params[method] - truths[rows]) / span) ** 2 for method in params}
    return {
        "all": {method: float(squares[method].mean()) for method in squares},
        "settled": {method: float(squares[method][is_settled[rows]].mean()) for method in squares},
        "coverage": float(((lower <= truths) & (truths <= upper))[is_settled].mean()),
    }


def beam(config: Config) -> harness.Outcome:
    """Errors are root mean squares in % of the range, over all turns and seeds."""
    folds = measured_sets.folds(measured_sets.read_set("dropbear", Path(config.folder)))
    seeds = config.seed_range(config.beam.seeds)
    turns = [kept_fits.Turn(*fold, seed) for seed in seeds for fold in folds]
    settings = "joined runs", config.beam.model_dump(exclude={"seeds"})
    scores = [
        kept_fits.scores(config, turn, settings, partial(score_beam, config.beam, turn))
        for turn in turns
    ]
    squares = {key: scoring.means([score[key] for score in scores]) for key in ("all", "settled")}
    rows = [
        {"method": method} | {key: 100 * squares[key][method] ** 0.5 for key in squares}
        for method in squares["all"]
    ]
    coverage = {"settled_coverage_of_track": np.mean([score["coverage"] for score in scores])}
    harness.print_table(rows)
    harness.print_table([coverage])
    return {"methods": rows} | coverage, {}


def duffing_jump(steps: int, rng: np.random.Generator) -> tuple[dcl.Trajectory, np.ndarray]:
    """Return a run whose parameters jump after so many steps, and their values after the jump.

    It is drawn again until it stays inside the training box, as the benchmark's queries are.
    """
    while True:
        before, after = rng.uniform(*np.transpose(duffing.QUERY_PARAMS), (2, 3))
        controls = rng.uniform(-2, 2, 2 * steps)
        first = duffing.PLANT.run([1, 0], controls[:steps], before).states
        second = duffing.PLANT.run(first[-1], controls[steps:], after).states
        states = np.vstack([first, second[1:]])
        if np.abs(states).max() <= 3:
            return dcl.Trajectory(states, controls), after


def fly(truths: np.ndarray, rng: np.random.Generator) -> dcl.Trajectory:
    """Hover under a controller that does not know the payload, with random thrust on top."""
    states, controls = [np.zeros(6)], []
    for params in truths:
        x, y, pitch, vx, vy, rate = states[-1]
        lift = 6.5 - 3 * y - 2 * vy
        turn = 4 * (0.05 * x + 0.1 * vx - pitch) - 0.7 * rate
        thrusts = np.array([lift - turn, lift + turn]) + rng.uniform(-1, 1, 2)
        controls.append(np.clip(thrusts, 3, 10))
        states.append(np.asarray(QUADROTOR_STEP(states[-1], controls[-1], params)))
    return dcl.Trajectory(states, controls)


def one_step(config: Config) -> harness.Outcome:
    """A step is timed early and late in a long track, to show that its cost does not grow."""
    part = config.one_step
    rng = np.random.default_rng(config.seed)

    def row(case: str, settling: list[int], model: dcl.Model, run: dcl.Trajectory) -> dict:
        milliseconds = step_milliseconds(model, run, part.timed_steps)
        return {
            "case": case,
            "median_steps": np.median(settling),
            "most_steps": max(settling),
            "step_ms_first_500": np.median(milliseconds[:500]),
            "step_ms_last_500": np.median(milliseconds[-500:]),
        }

    model = kept_fits.model(config, duffing.PLANT.transitions(part.duffing_samples, config.seed))
    jumps = [duffing_jump(part.steps, rng) for _ in range(part.trials)]
    errors = [np.abs(dcl.track(model, run).params - after).max(axis=1) for run, after in jumps]
    settling = [steps_to_settle(error[part.steps :], _TOLERANCE) for error in errors]
    rows = [row("Duffing, no noise, within 0.05", settling, model, jumps[0][0])]

    model = kept_fits.model(config, QUADROTOR.transitions(part.quadrotor_samples, config.seed))
    truths = np.repeat([[0.5, 0.05], [0.15, -0.02]], part.steps, axis=0)
    flights = [fly(truths, rng) for _ in range(part.trials)]
    flights = scoring.add_noise(flights, part.noise, config.seed)
    tracks = [dcl.track(model, flight) for flight in flights]
    errors = [np.abs(track.params - truths)[:, 0] for track in tracks]
    tolerance = _TOLERANCE * np.ptp(QUADROTOR.params[0])
    settling = [steps_to_settle(error[part.steps :], tolerance) for error in errors]
    rows.append(row("quadrotor's payload, within 5%", settling, model, flights[0]))
    coverage = {"quadrotor_coverage": scoring.coverage(tracks, truths)}
    harness.print_table(rows)
    harness.print_table([coverage])

    times = QUADROTOR.dt * (1 + np.arange(len(truths)))
    drawing = with_truths(plot_track(model, tracks[0], times), times, truths)
    return {"cases": rows} | coverage, {"tracking": drawing}


PARTS = {"spring": spring, "beam": beam, "one_step": one_step}

if __name__ == "__main__":
    harness.main(PARTS, Config)
