"""Small plants whose fits take a moment."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import dcl_jax as dcl
from dcl_jax.systems import Plant

DUFFING, PENDULUM = dcl.systems.duffing(), dcl.systems.pendulum()
SWINGS = [(-2, 2), (-3, 3)]


def two_inputs(z, u, params):
    return jnp.array(
        [
            0.6 * z[0] + 0.2 * jnp.sin(z[1]) + 0.1 * (1 + params[0]) * u[0],
            0.5 * z[1] + 0.2 * params[1] * z[0] + 0.1 * params[0] * z[1] + 0.2 * u[1],
        ]
    )


TWO_INPUTS = Plant(two_inputs, [(-1, 1)] * 2, [(-1, 1)] * 2, [(-1, 1)] * 2)


def noisy(run, level, seed=0):
    noise = level * np.random.default_rng(seed).standard_normal(run.states.shape)
    return dcl.Trajectory(run.states + noise, run.controls, run.params, columns=run.columns)


def error(estimate, run):
    return np.abs(estimate.params - run.params).max()


@functools.cache
def _spring_step(mass, stiffness, dt):
    system = [[0, 1, 0], [-stiffness / mass, -0.4 / mass, 1 / mass], [0, 0, 0]]
    return expm(dt * np.array(system))[:2]


def spring_run(rng, mass, stiffness=4.0, *, steps=400, dt=0.1, noise=0.02, params=None, sensors=1):
    """A forced mass and spring, sampled exactly. Its noisy sensors read position and speed."""
    hold = max(round(0.5 / dt), 1)
    inputs = np.repeat(rng.uniform(-3, 3, steps), hold)[:steps]
    states = [rng.normal(0, 0.1, 2)]
    for force, now in np.broadcast(inputs, mass):
        states.append(_spring_step(now, stiffness, dt) @ [*states[-1], force])
    readings = np.array(states)[:, :sensors] + rng.normal(0, noise, (steps + 1, sensors))
    return dcl.Trajectory(readings, inputs, mass if params is None else params)


def spring_runs(masses, seed=0, **options):
    rng = np.random.default_rng(seed)
    return [spring_run(rng, mass, **options) for mass in masses]


KNOWN_MASSES = np.repeat(np.linspace(1, 2, 5), 2)
