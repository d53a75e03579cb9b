"""The ensemble behind the pure estimator, the grid, the gradient and the figures."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import KNOWN_MASSES, noisy, spring_runs
from scipy.linalg import sqrtm

import dcl_jax as dcl
from dcl_jax import plots
from dcl_jax.linalg import map_eigenvalues
from dcl_jax.search.implicit import differentiable_minimum

QUERIES = spring_runs([1.15, 1.4, 1.8], seed=1)
OUTPUTS, INPUTS = (np.stack([getattr(q, name) for q in QUERIES]) for name in ("states", "controls"))
NODES = dcl.mesh(1, 2, 0.05)


@pytest.fixture(scope="module")
def windows_model():
    with pytest.MonkeyPatch.context() as patch:
        # Each member is compiled again in each program.
        patch.setattr("dcl_jax.validation.selection._MOST_MEMBERS", 4)
        return dcl.fit(
            spring_runs(KNOWN_MASSES),
            rank=16,
            screen=False,
            predictors=["summaries", "windows", "one_step"],
        )


@pytest.fixture(scope="module", params=["state-space", "windows"])
def model(request, windows_model):
    if request.param == "windows":
        return windows_model
    return dcl.load(Path(__file__).parents[1] / "files/version_2.npz")


@pytest.fixture(scope="module")
def estimates(model):
    return dcl.identify_batch(model, QUERIES)


def assert_near(params, estimates, share):
    """Within a share of each interval's width."""
    apart = [
        abs(ours - e.params) / (e.upper - e.lower)
        for ours, e in zip(params, estimates, strict=True)
    ]
    np.testing.assert_array_less(apart, share)


def with_gradient(estimate):
    """One program for the first parameter, all of them, and the first one's gradient."""
    return jax.jit(
        jax.value_and_grad(lambda y, u: ((params := estimate(y, u))[0], params), has_aux=True)
    )


def assert_gradient(both, outputs, inputs, tolerance):
    """Along random directions, relative to the usual size of such a derivative."""
    gradient = both(outputs, inputs)[1]
    for direction in np.random.default_rng(0).normal(size=(3, *outputs.shape)):
        ahead, behind = (both(outputs + h * direction, inputs)[0][0] for h in (1e-5, -1e-5))
        expected = pytest.approx((ahead - behind) / 2e-5, abs=tolerance * np.linalg.norm(gradient))
        assert np.sum(gradient * direction) == expected


def test_the_estimator_is_identify_under_jit_and_vmap(model, estimates):
    assert_near(jax.jit(jax.vmap(dcl.estimator(model)))(OUTPUTS, INPUTS), estimates, 0.02)


def test_its_gradient_matches_finite_differences(model):
    assert_gradient(with_gradient(dcl.estimator(model)), OUTPUTS[1], INPUTS[1], 0.01)


def test_it_runs_where_the_package_is_not_imported_and_lowers_for_cuda(model, estimates, tmp_path):
    export = jax.export.export(jax.jit(dcl.estimator(model)), platforms=["cpu", "cuda"])
    exported = export(OUTPUTS[0], INPUTS[0])
    assert "custom_call" not in exported.mlir_module()
    (tmp_path / "estimate").write_bytes(exported.serialize())
    np.savez(tmp_path / "query.npz", OUTPUTS[0], INPUTS[0])
    program = """import sys, jax, numpy as np; jax.config.update("jax_enable_x64", True)
estimate = jax.export.deserialize(bytearray(open("estimate", "rb").read()))
print(estimate.call(*np.load("query.npz").values()).tolist())
assert "dcl_jax" not in sys.modules"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert_near([json.loads(printed)], estimates[:1], 0.02)


@pytest.mark.slow
def test_a_model_without_an_ensemble_has_an_estimator(small_model, small_query):
    queries, estimate = [small_query, noisy(small_query, 0.01)], dcl.estimator(small_model)
    estimates, both = dcl.identify_batch(small_model, queries), with_gradient(estimate)
    assert [result.loss_used for result in estimates] == ["one_step", "simulation"]
    assert_near([both(query.states, query.controls)[0][1] for query in queries], estimates, 0.1)
    assert_gradient(both, queries[1].states, queries[1].controls, 0.02)


def test_a_mesh_and_refinement_find_what_identify_does(model, estimates):
    refined = [dcl.refine(model, q, dcl.grid_search(model, q, NODES).params) for q in QUERIES]
    assert_near([result.params for result in refined], estimates, 0.1)
    assert all(result.converged and result.loss == pytest.approx(1, abs=0.1) for result in refined)


def test_they_work_under_jit_and_vmap_with_the_model_as_an_argument(model, estimates):
    def search(model, outputs, inputs):
        query = dcl.Trajectory(outputs, inputs)
        return dcl.refine(model, query, dcl.grid_search(model, query, NODES).params, max_steps=9)

    refined = jax.jit(jax.vmap(search, (None, 0, 0)))(model, OUTPUTS, INPUTS)
    assert_near(refined.params, estimates, 0.1)
    assert refined.path.shape == (3, 10, 1)
    np.testing.assert_array_equal(refined.path[:, -1], refined.params)


def test_loss_picks_the_papers_or_a_members(model, estimates):
    query, leader = QUERIES[0], next(iter(estimates[0].votes))
    for loss, expected in (
        ("one_step", lambda at: dcl.one_step_loss(model, query, at)),
        (leader, dcl.predictor_losses(model, query)[leader]),
    ):
        losses = dcl.grid_search(model, query, NODES, loss=loss).losses
        np.testing.assert_allclose(losses[::10], list(map(expected, NODES[::10])), rtol=1e-7)
    with pytest.raises(ValueError, match=r"loss must be one of auto, one_step, simulation, .*one-"):
        dcl.refine(model, query, [1.5], loss="windows")
    with pytest.raises(ValueError, match="needs a run of"):
        dcl.grid_search(model, dcl.Trajectory(OUTPUTS[0, :3], INPUTS[0, :2]), NODES, loss=leader)


def test_the_profile_and_the_figure_show_the_leader(model, estimates):
    query, estimate = QUERIES[1], estimates[1]
    profile = dcl.profile(model, query, estimate, points=5, reach=1.0)
    assert profile.losses.argmin() == 2
    assert (profile.losses[0, [0, -1]] > 2).all()
    fit, rest, *_ = plots.plot_estimate(model, query, estimate).axes
    assert fit.get_title() == next(iter(estimate.votes)).capitalize()
    one_step = dcl.identify(model, query, loss="one_step")
    assert np.nanstd(rest.lines[0].get_ydata()) < 0.5 * one_step.residuals.std()


def test_the_sensitivity_is_near_the_true_plants(model):
    def positions(mass):
        return spring_runs([mass], seed=5, noise=0.0)[0]

    true = (positions(1.501).states - positions(1.499).states)[1:] / 0.002
    assert dcl.sensitivity(model, positions(1.5), [1.5]).shape == (400, 1, 1)
    if "state-space model" in model.members:
        ours = dcl.sensitivity(model, positions(1.5), [1.5], simulated=True)[..., 0]
        assert np.linalg.norm(ours - true) < 0.1 * np.linalg.norm(true)


def test_a_trace_is_told_what_to_use(windows_model):
    def traced(function):
        return jax.jit(lambda y: function(y).params)(OUTPUTS[0])

    with pytest.raises(TypeError, match=r"dcl.estimator.*identify_batch"):
        traced(lambda y: dcl.identify(windows_model, dcl.Trajectory(y, INPUTS[0])))
    with pytest.raises(TypeError, match="Pass each run as a Trajectory"):
        traced(lambda y: dcl.refine(windows_model, dcl.Transitions(y[:-1], INPUTS[0], y[1:]), 1.5))


def test_a_missing_sample_is_refused_or_under_a_trace_gives_nan(windows_model):
    estimate, outputs = dcl.estimator(windows_model), OUTPUTS[0].copy()
    outputs[-1] = np.nan
    with pytest.raises(ValueError, match="outputs holds 1 NaN"):
        estimate(outputs, INPUTS[0])
    assert np.isnan(jax.jit(estimate)(outputs, INPUTS[0])).all()


def test_the_trackers_step_is_exported(small_model, small_query):
    tracker, (states, controls) = (
        dcl.Tracker(small_model),
        (small_query.states, small_query.controls),
    )
    arguments = tracker.start(states[0]), controls[0], states[1]
    blob = jax.export.export(jax.jit(tracker.step))(*arguments).serialize()
    again, direct = jax.export.deserialize(blob).call(*arguments), tracker.step(*arguments)
    np.testing.assert_allclose(again[1].params, direct[1].params)


def test_a_fixed_point_is_differentiated_implicitly():
    def root(a):
        return differentiable_minimum(lambda x: x - 0.1 * (x**2 - a), jax.numpy.sqrt(a), 0).sum()

    np.testing.assert_allclose(jax.grad(root)(np.array([4.0, 9.0])), [1 / 4, 1 / 6])


_root = jax.jit(lambda matrix: map_eigenvalues(jax.numpy.sqrt, matrix))


@given(st.integers(0, 1000), st.sampled_from([1, 2, 5]))
def test_a_traced_matrix_function_matches_scipy(seed, size):
    half = (
        np.random.default_rng(seed).normal(size=(size, size + 1)) * np.logspace(0, 3, size)[:, None]
    )
    np.testing.assert_allclose(_root(half @ half.T), sqrtm(half @ half.T), rtol=1e-7, atol=1e-8)
