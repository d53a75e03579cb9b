"""The quadrotor drops most of its payload in flight, and all three Duffing parameters jump."""

import jax
import numpy as np
from common import duffing, harness, scoring
from pydantic import NonNegativeFloat, PositiveInt

import dcl_jax as dcl
from dcl_jax.plots import plot_track

QUADROTOR = dcl.systems.quadrotor()
QUADROTOR_STEP = jax.jit(QUADROTOR.step)


class Config(harness.Study):
    quadrotor_samples: PositiveInt = 5000
    duffing_samples: PositiveInt = 20_000
    steps: PositiveInt = 150
    trials: PositiveInt = 20
    noise: NonNegativeFloat = 0.01


def fly(truths: np.ndarray, rng: np.random.Generator) -> dcl.Trajectory:
    """Hover under a controller that does not know the payload, with random thrust on top."""
    states, controls = [np.zeros(6)], []
    for params in truths:
        x, y, pitch, vx, vy, rate = states[-1]
        lift, turn = 6.5 - 3 * y - 2 * vy, 4 * (0.05 * x + 0.1 * vx - pitch) - 0.7 * rate
        controls.append(
            np.clip(np.array([lift - turn, lift + turn]) + rng.uniform(-1, 1, 2), 3, 10)
        )
        states.append(np.asarray(QUADROTOR_STEP(states[-1], controls[-1], params)))
    return dcl.Trajectory(states, controls)


def duffing_jump(steps: int, rng: np.random.Generator) -> tuple[dcl.Trajectory, np.ndarray]:
    """Redrawn until it stays inside the training box, as the benchmark's queries are."""
    while True:
        before, after = rng.uniform(*np.transpose(duffing.QUERY_PARAMS), (2, 3))
        controls = rng.uniform(-2, 2, 2 * steps)
        first = duffing.PLANT.run([1, 0], controls[:steps], before).states
        states = np.vstack(
            [first, duffing.PLANT.run(first[-1], controls[steps:], after).states[1:]]
        )
        if np.abs(states).max() <= 3:
            return dcl.Trajectory(states, controls), after


def settling(errors: np.ndarray, tolerance: float) -> int:
    """Steps until the error stays within the tolerance for good."""
    return int(np.flatnonzero(np.r_[True, errors > tolerance])[-1])


def step_times(model: dcl.Model, run: dcl.Trajectory) -> dict[str, float]:
    tracker, seconds = dcl.Tracker(model), []
    state = tracker.start(run.states[0])
    for index in np.arange(5000) % len(run.controls):
        (state, _), taken = harness.timed(
            tracker.step, state, run.controls[index], run.states[index + 1]
        )
        seconds.append(taken)
    return {
        "step_ms_first_500": 1e3 * np.median(seconds[:500]),
        "step_ms_last_500": 1e3 * np.median(seconds[-500:]),
    }


def study(config: Config) -> harness.Outcome:
    rng, half = np.random.default_rng(config.seed), config.steps
    model = dcl.fit(duffing.PLANT.transitions(config.duffing_samples, config.seed))
    jumps = [duffing_jump(half, rng) for _ in range(config.trials)]
    steps = [
        settling(np.abs(dcl.track(model, run).params[half:] - after).max(axis=1), 0.05)
        for run, after in jumps
    ]
    rows = [
        {
            "case": "Duffing, no noise, within 0.05",
            "median_steps": np.median(steps),
            "most_steps": max(steps),
        }
        | step_times(model, jumps[0][0])
    ]

    model = dcl.fit(QUADROTOR.transitions(config.quadrotor_samples, config.seed))
    truths = np.repeat([[0.5, 0.05], [0.15, -0.02]], half, axis=0)
    flights = scoring.add_noise(
        [fly(truths, rng) for _ in range(config.trials)], config.noise, config.seed
    )
    tracks = [dcl.track(model, flight) for flight in flights]
    tolerance = 0.05 * np.ptp(QUADROTOR.params[0])
    steps = [settling(np.abs(each.params - truths)[half:, 0], tolerance) for each in tracks]
    rows.append(
        {
            "case": "quadrotor's payload, within 5%",
            "median_steps": np.median(steps),
            "most_steps": max(steps),
        }
        | step_times(model, flights[0])
    )
    covered = {
        "quadrotor_coverage": np.mean(
            [(each.lower <= truths) & (truths <= each.upper) for each in tracks]
        )
    }
    harness.print_table(rows)
    harness.print_table([covered])

    times = QUADROTOR.dt * (1 + np.arange(len(truths)))
    drawing = plot_track(model, tracks[0], times)
    for axes, truth in zip(drawing.axes, truths.T, strict=True):
        axes.plot(times, truth, "k--", linewidth=1, label="truth")
    drawing.axes[0].legend(fontsize="small")
    return {"cases": rows} | covered, {"tracking": drawing}


if __name__ == "__main__":
    harness.main(study, Config, "tracking.toml")
