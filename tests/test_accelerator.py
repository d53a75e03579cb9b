"""What can be checked without a GPU: the hot paths lower for CUDA, and never call the host."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from plants import TWO_INPUTS, spring_runs

import dcl_jax as dcl
from dcl_jax import linalg
from dcl_jax.control import tracking
from dcl_jax.data.query import as_query
from dcl_jax.data.recordings import to_rows
from dcl_jax.dcldmd import grams
from dcl_jax.linalg import zeros_like_output
from dcl_jax.models.checks import query_rows
from dcl_jax.models.interface import Settings
from dcl_jax.models.joint_filter import run_filter
from dcl_jax.models.kalman import Belief
from dcl_jax.models.one_step.low_rank import accumulate, ridge
from dcl_jax.models.one_step.search import search_one_step
from dcl_jax.models.one_step.simulation_fit import fit_simulation
from dcl_jax.models.one_step.weighting import make_problem
from dcl_jax.models.state_space import passes, proposals
from dcl_jax.models.windows.features import block_grams
from dcl_jax.models.windows.layout_fit import identify_from_grams
from dcl_jax.runtime import devices
from dcl_jax.search.mesh import mesh_losses
from dcl_jax.search.refine import descend
from dcl_jax.search.starts import quasi_random


def member_programs():
    """Training takes three runs at once."""
    model = dcl.load(Path(__file__).parent / "files/version_2.npz")
    _, window, *_, state_space = model.ensemble.members
    system, prior = state_space.dynamics, Belief(np.full(1, 0.5), np.eye(1))
    query = as_query(to_rows(spring_runs([1.5], steps=150)))
    runs = jax.tree.map(lambda field: np.stack([field[:8]] * 3), query)
    trace, settings = passes.filter_runs(system, runs), Settings(model.bounds)
    changes, (own, regressors) = np.eye(system.size)[None], window._read(query)
    return {
        "filter": (passes.filter_runs, system, runs),
        "smoother": (passes.smooth_runs, system, changes, runs, trace),
        "terms": (passes.linearise_runs, system, system.field, system.sense.T, runs, trace),
        "term_screening": (proposals._explained, *np.ones((3, 2, 5)), np.ones(5), np.arange(5)),
        "joint_filter": (run_filter, system, model.bounds, query, query.present, prior, np.ones(1)),
        "window_grams": (block_grams, regressors, own.features, np.eye(100)),
        "window_folds": (
            identify_from_grams,
            block_grams(regressors, own.features, np.eye(100)),
            own.weights.swapaxes(0, 1),
            own.weights[:, 0],
            np.ones((1, 1)),
            own.exponents,
            own.axes,
            model.bounds,
        ),
        "window_products": (lambda query: window.loss(query).products, query),
        "window_search": (lambda query: window.estimate(query, settings).unit, query),
    }


@pytest.fixture(scope="module")
def programs(small_model):
    model, mesh = small_model, devices.local_mesh()
    rows = query_rows(model, TWO_INPUTS.runs(1, 8))
    x, u = np.random.default_rng(0).normal(size=(2, 16, 2))
    kernel, nodes = dcl.Gaussian(1.0), dcl.mesh([-1, -1], [1, 1], 0.015)
    gram = grams.Gram(kernel, x, x, u, u)
    features = accumulate.Features(model.basis, np.eye(400), model.base)
    blocks = accumulate.deal_blocks(rows._replace(params=np.zeros((8, 2))), 4, 1)
    problem, starts = make_problem(model, as_query(rows), Settings(model.bounds)), quasi_random(2)
    solution = zeros_like_output(search_one_step, problem, starts).best._replace(scale=np.ones(2))
    tracker, loss = dcl.Tracker(model), model.predictor().loss(as_query(rows))
    return member_programs() | {
        "gram": (grams.Gram.dense, gram),
        "interaction": (grams.Gram.__matmul__, gram, u),
        "cholesky": (linalg.factor_column, jnp.zeros((3, 8, 8)), gram, 0, 16, 1e-3),
        "gradient_of_the_fit": (
            jax.grad(lambda k: dcl.fit_dcldmd(dcl.Transitions(x, u, x), k).weights.sum()),
            kernel,
        ),
        "substitution": (linalg.tiled_solve, np.stack([np.eye(8)] * 3), x),
        "accumulation": (
            partial(accumulate.add_blocks, mesh),
            accumulate.zero_sums(features, mesh),
            features,
            *blocks,
        ),
        "ridge": (ridge.solve_ridge, np.eye(407), 1.0, np.eye(400), np.ones((405, 2, 1))),
        "mesh": (partial(devices.run_on_mesh, mesh_losses, mesh), loss.for_mesh(nodes), nodes),
        "levenberg": (partial(descend, optimizer=None, max_steps=3), loss, model.bounds, u[0]),
        "adam": (
            partial(descend, optimizer=optax.adam(0.1), max_steps=3),
            loss,
            model.bounds,
            u[0],
        ),
        "search": (search_one_step, problem, starts),
        "simulation": (fit_simulation, problem, solution),
        "tracking": (tracking.track_rows, tracker, tracker.start(x[0]), rows),
    }


NAMES = [
    "filter",
    "smoother",
    "terms",
    "term_screening",
    "joint_filter",
    "window_grams",
    "window_folds",
    "window_products",
    "window_search",
    "gram",
    "interaction",
    "cholesky",
    "gradient_of_the_fit",
    "substitution",
    "accumulation",
    "ridge",
    "mesh",
    "levenberg",
    "adam",
    "search",
    "simulation",
    "tracking",
]


@pytest.mark.parametrize("name", NAMES)
def test_lowers_for_cuda_without_a_call_to_the_host(programs, name):
    function, *arguments = programs[name]
    function, arguments = jax.jit(function), jax.device_put(arguments)
    exported = jax.export.export(function, platforms=["cuda"])(*arguments)
    assert "callback" not in exported.mlir_module()
    leaves = jax.tree_util.tree_leaves_with_path(function(*arguments))
    assert leaves
    assert [jax.tree_util.keystr(path) for path, leaf in leaves if np.isnan(leaf).any()] == []


def test_host_loops_send_arrays_only_on_purpose(small_model, small_query, small_data):
    """On a CPU the guard sees what goes to the device, and not what comes back."""
    with jax.transfer_guard("disallow"), pytest.raises(RuntimeError, match="host-to-device"):
        jnp.sin(np.ones(1))
    features = accumulate.Features(small_model.basis, np.eye(400), small_model.base)
    rows = dcl.data.recordings.to_rows(small_data)
    with jax.transfer_guard("disallow"):
        gram = accumulate.accumulate(features, [rows, rows], 4)
        start = dcl.grid_search(small_model, small_query, dcl.mesh([-1, -1], [1, 1], 0.25)).params
        refined = dcl.refine(small_model, small_query, start)
        found = dcl.identify(small_model, small_query, loss="one_step")
    assert gram[400, 400] == 800
    np.testing.assert_allclose([refined.params, found.params], [small_query.params] * 2, atol=1e-3)
