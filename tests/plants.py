"""Small plants whose fits take a moment."""

import jax.numpy as jnp
import numpy as np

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
