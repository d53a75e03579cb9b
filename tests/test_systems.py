import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dcl_jax as dcl


def test_duffing_matches_scipy():
    def field(_, z, u, alpha, beta, delta):
        return [z[1], -delta * z[1] - beta * z[0] - alpha * z[0] ** 3 + (2 + np.sin(z[0])) * u]

    data = dcl.systems.duffing().transitions(5)
    for z, u, after, params in zip(
        data.states, data.controls, data.next_states, data.params, strict=True
    ):
        reference = solve_ivp(field, (0, 0.1), z, args=(*u, *params), rtol=1e-12, atol=1e-12)
        np.testing.assert_allclose(after, reference.y[:, -1], atol=1e-9)


def test_a_discrete_map_without_controls():
    plant = dcl.systems.Plant(lambda z, u, params: params * z, [(-1, 1)], params=[(0, 1)])
    np.testing.assert_array_equal(plant.run(1.0, 2, 0.5).states[:, 0], [1, 0.5, 0.25])


def test_runs_that_cannot_stay_inside_are_an_error():
    with pytest.raises(ValueError, match="stayed inside"):
        dcl.systems.Plant(lambda z, u, params: z + 1, [(-1, 1)]).runs(1, 5)
