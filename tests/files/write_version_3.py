"""How the files of format 3 and their recorded answers were made, on simulated data.

This ran once, on release 0.1.0 (commit 4e93108). The files stand for those that users saved with
that release, so never write them again with later code.
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np
from scipy.signal import cont2discrete, lfilter

import dcl_jax as dcl

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)


def steps_of_force(rows):
    return np.repeat(rng.uniform(-3, 3, rows), 5)[:rows]


def spring(mass):
    """A mass on a spring, logged with a constant channel, a copy in mm and an unused input."""
    force = steps_of_force(120)
    position, speed = (
        lfilter(numerator[0], denominator, force) + rng.normal(0, 0.01, len(force))
        for numerator, denominator, _ in (
            cont2discrete((top, [mass, 0.4, 4.0]), 0.1) for top in ([1.0], [1.0, 0.0])
        )
    )
    states = np.column_stack([np.full(len(force), 2.5), position, speed, 1000 * position])
    columns = dcl.Columns(["spare", "x", "v", "x_mm"], ["unused", "u"], ["mass [kg]"], step=0.1)
    return dcl.Trajectory(states, np.column_stack([0 * force, force]), mass, columns=columns)


def lag(leak, specimen):
    """A first-order lag whose gain differs between specimens, under a disturbance."""
    force, pole = steps_of_force(60), 0.65 - 0.06 * np.log(leak)
    pushes = (1 + 0.15 * specimen) * force + rng.normal(0, 0.3 * leak**0.6, len(force))
    return dcl.Trajectory(lfilter([0, 1], [1, -pole], pushes), force, leak, group=specimen)


def wheel(drag, gain):
    """A driven wheel, of which only the wrapped angle is logged."""
    torque = steps_of_force(40)
    speed = lfilter([0, 0.02 * gain], [1, drag - 1], torque + 2)
    angle = np.cumsum(speed) + rng.normal(0, 0.003, len(torque))
    return dcl.Trajectory(np.angle(np.exp(1j * angle)), torque, [drag, gain])


def models():
    runs = [spring(mass) for mass in np.repeat(np.linspace(1, 2, 4), 2)]
    yield "state_space", dcl.fit(runs, rank=16), spring(1.4)

    runs = [lag(leak, specimen) for leak in (0.1, 0.5, 2, 10, 50) for specimen in range(3)]
    yield "groups", dcl.fit(runs, predictors=["summaries", "windows"]), lag(4.0, 1.5)

    runs = [wheel(drag, gain) for drag in (0.1, 0.15, 0.2) for gain in (1, 1.5, 2)]
    yield "delays", dcl.fit(runs, 1, rank=16, predictors=["windows", "one_step"]), wheel(0.13, 1.3)

    duffing = dcl.systems.duffing()
    query = duffing.run([1, -1], np.sin(np.arange(40)), [1, -1, 0.5])
    yield "rows", dcl.fit(duffing.transitions(300), rank=48), query

    kernels = {"kernel": dcl.Gaussian(60.0), "domain_kernel": dcl.ExponentialDot(40.0)}
    yield "dcldmd", dcl.fit_dcldmd(duffing.transitions(120), ridge=1e-4, **kernels), query


def answers(model, query):
    half, truth = len(query.controls) // 2, query.params
    past = dcl.Trajectory(query.states[: half + 1], query.controls[:half])
    unlabelled = dcl.Trajectory(query.states, query.controls)
    estimate, track = dcl.identify(model, unlabelled), dcl.track(model, unlabelled)
    losses = dcl.predictor_losses(model, unlabelled)
    found = {
        "query": [query.states, query.controls],
        "truth": truth,
        "estimate": [estimate.params, estimate.lower, estimate.upper],
        "track": [each[-1] for each in track],
        "losses": {name: loss(truth) for name, loss in losses.items()},
        "forecast": dcl.forecast(model, past, query.controls[half:][:10], truth).states,
    }
    if "one-step model" in losses:
        start = model.history(past.states, past.controls)
        found["rollout"] = dcl.rollout(model, start, query.controls[half:][:3], truth)
    return found


if __name__ == "__main__":
    folder, recorded = Path(sys.argv[1]), {}
    for name, model, query in models():
        dcl.save(model, folder / f"version_3_{name}.npz")
        recorded[name] = answers(dcl.load(folder / f"version_3_{name}.npz"), query)
    text = json.dumps(recorded, default=lambda array: np.asarray(array).tolist())
    (folder / "version_3.json").write_text(text + "\n")
