"""This module holds the Duffing oscillator's queries, which the studies share."""

import jax
import numpy as np

import dcl_jax as dcl

PLANT = dcl.systems.duffing()
QUERY_PARAMS = [(0.3, 2.5), (-2.5, 2.5), (0.0, 2.0)]


def paper_query(steps: int = 50) -> dcl.Trajectory:
    """The paper names no query; this is the one of its authors' earlier open-loop example."""
    return PLANT.run([2.0, -2.0], np.sin(0.1 * np.arange(steps)), [1.0, -1.0, 0.0])


def benchmark_queries(
    count: int, seed: int, steps: int = 50, plant: dcl.systems.Plant = PLANT
) -> list[dcl.Trajectory]:
    """Return runs under random input that stay inside the training box."""
    return plant.runs(count, steps, seed + 1000, starts=[(-2, 2)] * 2, params=QUERY_PARAMS)


def error(estimate: np.ndarray, query: dcl.Trajectory) -> float:
    """Return the largest absolute error over the parameters."""
    return float(np.abs(estimate - query.params).max())


def midpoint_physics(z: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    """Take one midpoint step of the plant, with the input's gain 2 + sin x₁ taken for 2."""

    def field(state: jax.Array) -> jax.Array:
        return PLANT.dynamics(state, 0 * u, params).at[1].add(2 * u[0])

    return z + 0.1 * field(z + 0.05 * field(z))
