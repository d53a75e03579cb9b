"""The examples' machine: a cart on a stiffening spring, with one noisy position sensor."""

import numpy as np
from scipy.integrate import odeint

import dcl_jax as dcl

COLUMNS = dcl.Columns(states="x", controls="u", params="mass", step=0.1)
KNOWN_MASSES = np.repeat([1.0, 1.25, 1.5, 1.75, 2.0], 2)


def slope(state, time, force, mass, stiffness):
    x, speed = state
    return speed, (force - 0.6 * speed - stiffness * x - x**3) / mass


def record(mass, seed, stiffness=3.0, group=None):
    """40 s under a force that steps twice a second. `mass` may have a value for each step."""
    rng = np.random.default_rng(seed)
    forces, states = rng.uniform(-3, 3, 80).repeat(5), [np.zeros(2)]
    for force, now in np.broadcast(forces, mass):
        states.append(odeint(slope, states[-1], [0, 0.1], (force, now, stiffness))[1])
    x = rng.normal(np.array(states)[:, 0], 0.02)
    return dcl.Trajectory(x, forces, np.mean(mass), columns=COLUMNS, group=group)


def known_runs():
    return [record(mass, seed) for seed, mass in enumerate(KNOWN_MASSES)]
