"""Our objects under the user's jit, and the user's functions under ours."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plants import two_inputs

import dcl_jax as dcl

STATE, CONTROL, PARAMS = np.array([[0.5, -0.4], [0.1, 0.2], [0.3, -0.45]])


@pytest.mark.parametrize("method", [None, "drift", "control_matrix"])
def test_a_model_and_its_methods_compile(small_model, method):
    arguments = (STATE, PARAMS) if method else (STATE, CONTROL, PARAMS)
    plain = getattr(small_model, method) if method else small_model
    compiled = jax.jit(plain)

    def compiled_anew(*arguments):
        return jax.jit(getattr(small_model, method) if method else small_model)(*arguments)

    for function in (compiled, jax.jit(lambda *at: compiled(*at)), jax.jit(compiled_anew)):
        np.testing.assert_allclose(function(*arguments), plain(*arguments), atol=1e-9)


def test_a_trackers_methods_compile(small_model):
    tracker, following = dcl.Tracker(small_model), two_inputs(STATE, CONTROL, PARAMS)
    expected = tracker.step(tracker.start(STATE), CONTROL, following)[1]
    found = jax.jit(tracker.step)(jax.jit(tracker.start)(STATE), CONTROL, following)[1]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def by_hand(model, gain):
    states = [STATE]
    for _ in range(3):
        states.append(model(states[-1], -gain * states[-1], PARAMS))
    return np.array(states)


@pytest.mark.parametrize("kind", [float, np.array, lambda gain: jnp.full(2, gain)])
def test_a_law_sees_the_values_that_it_closes_over_now(small_model, kind):
    def law(z):
        return -gain * z

    for value in (0.2, 1.5):
        gain = kind(value)
        path = dcl.rollout(small_model, STATE, params=PARAMS, steps=3, feedback=law)
        np.testing.assert_allclose(path, by_hand(small_model, value), atol=1e-9)


def test_an_array_that_changes_in_place_is_seen_and_compiles_nothing(small_model, compilations):
    gains = np.full(2, 0.2)

    def law(z):
        return -gains * z

    dcl.rollout(small_model, STATE, params=PARAMS, steps=3, feedback=law)
    gains[:] = 1.5
    with compilations() as compiled:
        path = dcl.rollout(small_model, STATE, params=PARAMS, steps=3, feedback=law)
    assert not compiled
    np.testing.assert_allclose(path, by_hand(small_model, 1.5), atol=1e-9)


class Gain(eqx.Module):
    gain: jax.Array

    def __call__(self, z):
        return -self.gain * z


@pytest.mark.parametrize("make_law", [Gain, lambda gain: lambda z: -gain * z])
def test_a_laws_gain_has_a_gradient(small_model, make_law):
    def total(gain):
        return dcl.rollout(
            small_model, STATE, params=PARAMS, steps=3, feedback=make_law(gain)
        ).sum()

    expected = (by_hand(small_model, 0.5001) - by_hand(small_model, 0.4999)).sum() / 2e-4
    assert jax.jit(jax.grad(total))(jnp.array(0.5)) == pytest.approx(expected, rel=1e-5)


def test_a_plant_sees_the_values_that_it_closes_over_now():
    plant, found = dcl.systems.Plant(lambda z, u, params: rate * z, [(-1, 1)]), {}
    for rate in (0.5, 0.25):
        found[rate] = plant.run(1.0, 1).states[1, 0]
    assert found == {0.5: 0.5, 0.25: 0.25}


def test_a_model_keeps_the_kernel_that_it_was_fitted_with(small_data):
    def kernel(x, y):
        return jnp.exp(-jnp.sum((x - y) ** 2) / width)

    models = {}
    for width in (4.0, 9.0):
        models[width] = dcl.fit_dcldmd(small_data, kernel, 1e-4)
    for fitted, model in models.items():
        expected = dcl.fit_dcldmd(small_data, dcl.Gaussian(fitted), 1e-4)(STATE, CONTROL, PARAMS)
        np.testing.assert_allclose(model(STATE, CONTROL, PARAMS), expected, atol=1e-8)


def test_a_model_keeps_the_physics_that_it_was_fitted_with(small_data):
    def physics(z, u, params):
        return two_inputs(z, u, params) + offset

    models = {}
    for offset in (0.0, 3.0):
        models[offset] = dcl.fit(small_data, physics=physics, rank=64)
    for model in models.values():
        np.testing.assert_allclose(
            model(STATE, CONTROL, PARAMS), two_inputs(STATE, CONTROL, PARAMS), atol=1e-8
        )


def test_a_kernel_may_branch_loop_and_have_its_own_derivative(small_data, small_query):
    scale = jnp.full(4, 0.5)

    def kernel(x, y):
        square = jax.jit(lambda gap: jnp.sum((scale * gap) ** 2))(x - y)
        half = jax.lax.cond(square < 50, lambda: jnp.exp(-jax.nn.relu(square) / 2), lambda: 0.0)
        return jax.lax.fori_loop(0, 2, lambda _, product: product * half, 1.0)

    found, expected = (
        dcl.identify(dcl.fit_dcldmd(small_data, each, 1e-4), small_query, loss="one_step").params
        for each in (kernel, dcl.Gaussian(4.0))
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)


def cubic(x, y):
    return (1 + x @ y) ** 3


def test_a_model_with_a_users_function_can_be_pickled(small_data):
    model = dcl.fit_dcldmd(small_data, cubic, 1e-4)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy(STATE, CONTROL, PARAMS), model(STATE, CONTROL, PARAMS))
