import dataclasses

import diffrax
import jax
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


def decay(rate, **options):
    return dcl.systems.Plant(lambda z, u, params: -rate * (z - 2), [(0, 3)], dt=0.1, **options)


@pytest.mark.parametrize("solver", [diffrax.Kvaerno5(), diffrax.ImplicitEuler()])
def test_an_implicit_solver_takes_a_stiff_plant(solver):
    found = decay(1e7, solver=solver, substeps=4).run(1.0, 1)
    np.testing.assert_allclose(found.states[:, 0], [1, 2], atol=1e-9)


@pytest.mark.parametrize(
    "sample", [lambda plant: plant.run([1, 2], 2), lambda plant: plant.runs(1, 1)]
)
@pytest.mark.slow
def test_the_step_limit_is_named(sample):
    with pytest.raises(ValueError, match=r"limit of 4,096 steps.*stiff"):
        sample(dcl.systems.Plant(lambda z, *_: [1e7 * (z[1] - z[0]), -z[1]], [(0, 3)] * 2, dt=0.1))


def test_substeps_have_no_limit():
    found = decay(1.0, solver=diffrax.Euler(), substeps=5000).run(1.0, 1)
    assert found.states[1, 0] == pytest.approx(2 - (1 - 0.1 / 5000) ** 5000, abs=1e-11)


def test_an_implicit_solver_follows_a_nonlinear_plant():
    exact = dcl.systems.duffing()
    implicit = dataclasses.replace(exact, solver=diffrax.Kvaerno5(), substeps=20)
    found, expected = (plant.transitions(5).next_states for plant in (implicit, exact))
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_step_is_never_in_float32():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        dcl.systems.duffing().step(np.zeros(2), np.zeros(1), np.zeros(3))


def test_keys_give_samples_that_can_be_vmapped():
    plant, keys = dcl.systems.duffing(), jax.random.split(jax.random.key(0), 2)
    steps = jax.vmap(lambda key: plant.transitions(5, key=key))(keys)
    runs = jax.vmap(lambda key: plant.run([1, 0], 3, key=key))(keys)
    alone = plant.transitions(5, keys[1])
    np.testing.assert_allclose(steps.next_states[1], alone.next_states, atol=1e-10)
    again = plant.run([1, 0], runs.controls[1], runs.params[1])
    np.testing.assert_allclose(runs.states[1], again.states, atol=1e-10)
    for drawn, limit in (steps.states, 3), (steps.params, 3), (runs.controls, 2), (runs.params, 3):
        assert np.abs(drawn).max() <= limit and len(np.unique(drawn)) == drawn.size
