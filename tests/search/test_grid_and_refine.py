import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from plants import TWO_INPUTS
from scipy.optimize import least_squares

import dcl_jax as dcl
from dcl_jax.models.one_step.loss import factor_mesh
from dcl_jax.runtime import memory

NODES = dcl.mesh([-1, -1], [1, 1], 0.25)


def plain_residuals(model, query, params):
    predicted = jax.vmap(model, (0, 0, None))(query.states[:-1], query.controls, params)
    return predicted - query.states[1:]


def plain_losses(model, query, nodes):
    return jax.vmap(lambda at: (plain_residuals(model, query, at) ** 2).sum(1).mean())(nodes)


def test_mesh_holds_both_ends_and_round_nodes():
    nodes = dcl.mesh([-3] * 3, [3] * 3, 0.5)
    assert nodes.shape == (2197, 3)
    assert [1, -1, 0] in nodes.tolist()
    assert dcl.mesh(0, 0.3, 0.1)[-1] == 0.3


@pytest.mark.parametrize(
    "kernel", [dcl.Gaussian(4.0), dcl.ExponentialDot(6.0), lambda x, y: (1 + x @ y) ** 3]
)
def test_search_matches_a_plain_vmap(small_data, small_query, kernel):
    model = dcl.fit_dcldmd(small_data, kernel, 1e-5)
    found, expected = (
        dcl.grid_search(model, small_query, NODES),
        plain_losses(model, small_query, NODES),
    )
    np.testing.assert_allclose(found.losses, expected, rtol=1e-6)
    np.testing.assert_array_equal(found.params, [0.25, -0.5])
    np.testing.assert_allclose(
        dcl.one_step_loss(model, small_query, found.params), found.loss, rtol=1e-6
    )


def test_compressed_mesh_gives_the_same_losses(small_model, small_query):
    nodes = dcl.mesh([-1, -1], [1, 1], [0.01, 0.02])
    assert len(factor_mesh(small_model.one_step.basis, nodes).terms) < 100
    losses = dcl.grid_search(small_model, small_query, nodes).losses
    np.testing.assert_allclose(
        losses[::97], plain_losses(small_model, small_query, nodes[::97]), rtol=1e-7
    )


def test_small_blocks_change_nothing(small_model, monkeypatch):
    query = TWO_INPUTS.runs(1, 53)[0]
    expected = plain_losses(small_model, query, NODES)
    monkeypatch.setattr(memory, "block_bytes", lambda: 8000)
    np.testing.assert_allclose(
        dcl.grid_search(small_model, query, NODES).losses, expected, rtol=1e-7
    )
    np.testing.assert_allclose(
        dcl.one_step_loss(small_model, query, NODES[3]), expected[3], rtol=1e-7
    )


def test_failed_candidates_never_win(small_model, small_query):
    found = dcl.grid_search(small_model, small_query, [[1e6, 1e6], [0.0, 0.0]])
    assert found.losses[0] == np.inf
    assert found.params.tolist() == [0, 0]
    with pytest.raises(ValueError, match="no estimate"):
        dcl.grid_search(small_model, small_query, [[1e6, 1e6]])
    with pytest.raises(ValueError, match="no estimate"):
        dcl.refine(
            small_model, dcl.Trajectory(small_query.states * 1e7, small_query.controls), [0, 0]
        )


@pytest.mark.parametrize("optimizer", ["lm", "adam", "lbfgs", optax.adam(0.02), optax.lbfgs()])
@pytest.mark.parametrize("upper", [0.9, 0.2])
def test_refinement_matches_scipy(small_model, small_query, optimizer, upper):
    bounds = [-0.9, -0.9], [upper, 0.9]
    residuals = jax.jit(lambda at: plain_residuals(small_model, small_query, at).ravel())
    reference = least_squares(
        residuals,
        [0.0, 0.0],
        jax.jit(jax.jacfwd(residuals)),
        bounds,
        gtol=1e-15,
        xtol=1e-15,
        ftol=1e-15,
    )
    found = dcl.refine(small_model, small_query, [-0.9, 0.5], optimizer=optimizer, bounds=bounds)
    np.testing.assert_allclose(found.params, reference.x, atol=1e-4)
    assert found.converged
    np.testing.assert_allclose(found.path[0], [-0.9, 0.5])
    assert (found.path >= bounds[0]).all()
    assert (found.path <= bounds[1]).all()


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(0.03), 3),
        optax.chain(optax.apply_every(6), optax.sgd(0.05)),
        optax.rprop(0.01),
        optax.lookahead(optax.adam(0.03), 5, 0.5),
    ],
    ids=["MultiSteps", "apply_every", "rprop", "lookahead"],
)
def test_optimizers_that_pause_reach_the_minimum(small_model, small_query, optimizer):
    expected = dcl.refine(small_model, small_query, [-0.5, 0.5]).params
    found = dcl.refine(small_model, small_query, [-0.5, 0.5], optimizer=optimizer, max_steps=3000)
    np.testing.assert_allclose(found.params, expected, atol=1e-4)
    assert found.converged


def test_a_reckless_optimizer_cannot_make_things_worse(small_model, small_query):
    start = [0.31, -0.44]
    found = dcl.refine(small_model, small_query, start, optimizer=optax.sgd(1e3), max_steps=20)
    assert found.loss <= dcl.one_step_loss(small_model, small_query, start) * (1 + 1e-7)
    assert not found.converged


def test_gradients_match_finite_differences(small_model, small_query):
    def through_rollout(params):
        return dcl.rollout(small_model, small_query.states[0], small_query.controls, params).sum()

    at = jnp.array([0.1, 0.2])
    for function in (
        through_rollout,
        lambda params: dcl.one_step_loss(small_model, small_query, params),
    ):
        differences = [(function(at + h) - function(at - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
        np.testing.assert_allclose(jax.jit(jax.grad(function))(at), differences, rtol=1e-5)


def test_model_and_query_pass_through_jit_and_vmap(small_model, small_query):
    losses = jax.jit(jax.vmap(dcl.one_step_loss, (None, None, 0)))(small_model, small_query, NODES)
    np.testing.assert_allclose(losses, plain_losses(small_model, small_query, NODES), rtol=1e-6)
    start, controls = small_query.states[0], small_query.controls
    paths = jax.jit(jax.vmap(dcl.rollout, (None, None, None, 0)))(
        small_model, start, controls, NODES
    )
    np.testing.assert_allclose(
        paths[5], dcl.rollout(small_model, start, controls, NODES[5]), atol=1e-9
    )


def test_a_second_query_compiles_nothing(small_model, compilations):
    def estimate(query):
        dcl.refine(small_model, query, dcl.grid_search(small_model, query, NODES).params)

    first, second = TWO_INPUTS.runs(2, 17)
    with compilations() as cold:
        estimate(first)
    with compilations() as warm:
        estimate(second)
    assert cold
    assert not warm
