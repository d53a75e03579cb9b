"""The searches on a loss of the user's, and on the simulation loss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import dcl_jax as dcl

NODES = dcl.mesh([-1, -1], [1, 1], 0.25)


def residuals(model, query, params):
    """The one-step errors, with more weight on the first state."""
    predicted = jax.vmap(model, (0, 0, None))(query.states[:-1], query.controls, params)
    return (predicted - query.states[1:]) * np.array([3.0, 1.0])


def below_zero(model, query, params):
    return jnp.sum(residuals(model, query, params) ** 2) - 1


@pytest.fixture(scope="module")
def problem(small_data, small_query):
    """A ridge that keeps the weights small, and noise that moves the minimum off the truth."""
    model = dcl.fit_dcldmd(small_data, dcl.ExponentialDot(6.0), 1e-4)
    noise = np.random.default_rng(0).normal(0, 0.003, small_query.states.shape)
    query = dcl.Trajectory(small_query.states + noise, small_query.controls)
    flat = jax.jit(lambda params: residuals(model, query, params).ravel())
    return model, query, least_squares(flat, [0.0, 0.0], "3-point", xtol=1e-12, ftol=1e-14).x


@pytest.mark.parametrize(
    ("loss", "optimizer"), [(residuals, "auto"), (below_zero, "auto"), (below_zero, "lm")]
)
def test_refine_finds_scipys_minimum(problem, loss, optimizer):
    model, query, expected = problem
    found = dcl.refine(model, query, [0.0, 0.0], loss=loss, optimizer=optimizer)
    np.testing.assert_allclose(found.params, expected, atol=1e-5)
    assert found.converged and (loss is below_zero or len(found.path) < 10)


def test_a_mesh_gets_each_nodes_loss_and_compiles_once(problem, compilations):
    model, query, _ = problem
    found = dcl.grid_search(model, query, NODES, loss=residuals).losses
    assert found[40] == pytest.approx(np.sum(residuals(model, query, NODES[40]) ** 2) / 30)
    with compilations() as compiled:
        other = dcl.Trajectory(0.9 * query.states, query.controls)
        assert dcl.grid_search(model, other, NODES, loss=residuals).losses[40] != found[40]
    assert not compiled


def test_the_simulation_loss_by_name_is_the_function(problem):
    model, query, expected = problem
    by_name, by_function = (
        dcl.grid_search(model, query, NODES, loss=loss).losses
        for loss in ("simulation", dcl.simulation_loss)
    )
    np.testing.assert_allclose(by_name, by_function)
    found = dcl.refine(model, query, [0.0, 0.0], loss="simulation")
    assert found.loss <= dcl.simulation_loss(model, query, expected) < by_name.min()


def test_the_estimator_and_its_gradient(problem):
    model, query, expected = problem
    estimate = dcl.estimator(model, loss=residuals)
    np.testing.assert_allclose(estimate(query.states, query.controls), expected, atol=1e-6)

    def scaled(gain):
        return estimate(gain * query.states, query.controls)[0]

    difference = (scaled(1.001) - scaled(0.999)) / 0.002
    np.testing.assert_allclose(jax.grad(scaled)(1.0), difference, rtol=1e-3)


def test_a_profile_is_in_the_losss_own_units(problem):
    model, query, expected = problem
    found = dcl.profile(model, query, dcl.identify(model, query), points=3, loss=residuals)
    held = found.values[0, 0]
    rest = least_squares(lambda x: residuals(model, query, np.r_[held, x]).ravel(), [0.0]).cost
    least = np.sum(residuals(model, query, expected) ** 2) / 2
    np.testing.assert_allclose(found.losses[0, 0], 2 * (rest - least) / 30, rtol=1e-3)


def test_a_loss_in_numpy_is_named(problem):
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        dcl.grid_search(*problem[:2], NODES, loss=lambda model, query, params: np.cos(params))
