"""What can be checked without a GPU: the hot paths lower for CUDA, and never call the host."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from plants import TWO_INPUTS

import dcl_jax as dcl
from dcl_jax import linalg
from dcl_jax.control import tracking
from dcl_jax.data.recordings import Run
from dcl_jax.data.tiles import stack_tiles
from dcl_jax.dcldmd import operator
from dcl_jax.models import joint_filter as follow
from dcl_jax.models.checks import query_rows
from dcl_jax.models.interface import Settings
from dcl_jax.models.kalman import Belief
from dcl_jax.models.one_step.compression import factor_mesh
from dcl_jax.models.one_step.form import Box
from dcl_jax.models.one_step.low_rank import accumulate, centres, likelihood, ridge
from dcl_jax.models.one_step.model import make_problem, pad_query
from dcl_jax.models.one_step.search import search_one_step
from dcl_jax.models.one_step.simulation_fit import fit_simulation
from dcl_jax.models.state_space import passes
from dcl_jax.models.windows.features import add_grams
from dcl_jax.models.windows.loss import add_products, minimise_each
from dcl_jax.runtime import devices
from dcl_jax.search.levenberg import zeros_like_output
from dcl_jax.search.mesh import mesh_losses
from dcl_jax.search.refine import refine_trace
from dcl_jax.search.starts import quasi_random


def filter_programs(model):
    """Three runs or candidates at once."""
    run, values, size = Run(np.zeros((9, 1)), np.ones((8, 1))), np.full((3, 1), 1.5), model.size
    (tile,), belief = stack_tiles([run], model.memory, 3), passes.start_lanes(model, values)
    trace = passes.filter_lanes(model, values, belief, tile)[1]
    joint = Belief(np.zeros((3, size + 1)), np.tile(np.eye(size + 1), (3, 1, 1)))
    later = passes.Adjoint(*belief)
    setup, count = follow.Setup(model, Box(np.ones(1), np.full(1, 2.0))), len(model.weights)
    shapes = (size, count + size), (count + size + 1,) * 2, (), *[(size, size)] * 2, (count, size)
    zeros = [np.zeros((3, *shape)) for shape in shapes]
    sums, shared = (passes.Linearised(*zeros[:2]), passes.Averages(*zeros[2:])), model.sense.T
    return {
        "filter": (passes.filter_lanes, model, values, belief, tile),
        "smoother": (passes.smooth_lanes, model.sense, later, trace, tile),
        "terms": (passes.linearise_terms, (model, model.field, shared), sums, trace, tile),
        "follow": (follow.follow_lanes, setup, values, joint, tile, values),
    }


@pytest.fixture(scope="module")
def programs(small_model):
    model, mesh = small_model, devices.local_mesh()
    rows = query_rows(model, TWO_INPUTS.runs(1, 8))
    x, u = np.random.default_rng(0).normal(size=(2, 16, 2))
    kernel, nodes = dcl.Gaussian(1.0), dcl.mesh([-1, -1], [1, 1], 0.015)
    features = accumulate.Features(model.basis, np.eye(400), model.base)
    blocks = accumulate.deal_blocks(rows._replace(params=np.zeros((8, 2))), 4, 1)
    problem, query = make_problem(model, Settings(model.bounds)), pad_query(rows)
    item = query, quasi_random(2)
    solution = zeros_like_output(search_one_step, problem, item).best._replace(scale=np.ones(2))
    tracker = dcl.Tracker(model)
    window, *_, filtered = dcl.load(Path(__file__).parent / "files/version_2.npz").panel.others
    tile = np.ones((8, 16, len(window.features.shift))), np.full((8, 16), 1 / 16)
    size, variants, terms, _ = window.weights.shape
    products = np.tile(np.eye(terms), (variants, 8, 1, 1))
    return filter_programs(filtered.dynamics) | {
        "window_grams": (add_grams, np.zeros((8, size, size)), window.features, np.eye(100), *tile),
        "window_products": (add_products, products, window.features, window.weights, *tile),
        "window_search": (minimise_each, products, window.exponents, Box(-np.ones(1), np.ones(1))),
        "gram": (operator.gram_beta, kernel, x, u, x, u),
        "interaction": (operator.gram_product, kernel, x, x, u),
        "cholesky": (
            linalg.factor_column,
            jnp.zeros((3, 8, 8)),
            operator.Gram(kernel, x, u),
            0,
            16,
            1e-3,
        ),
        "substitution": (linalg.tiled_solve, np.stack([np.eye(8)] * 3), x),
        "likelihood": (
            partial(likelihood.negative_log_likelihood, controls=(1, 2)),
            np.zeros(4),
            x,
            u,
            u,
        ),
        "centres": (
            partial(centres.pivoted_cholesky, blocks=1),
            model.basis,
            0.0,
            9,
            jax.random.key(0),
        ),
        "accumulation": (
            partial(accumulate.add_blocks, mesh),
            accumulate.zero_sums(features, mesh),
            features,
            *blocks,
        ),
        "ridge": (ridge.solve_ridge, np.eye(407), 1.0, np.eye(400), np.ones((405, 2, 1))),
        "mesh": (
            partial(devices.run_on_mesh, mesh_losses, mesh),
            (model, rows, factor_mesh(model.basis, nodes)),
            nodes,
        ),
        "levenberg": (
            partial(refine_trace, optimizer=None, max_steps=3),
            model,
            rows,
            model.bounds,
            u[0],
        ),
        "adam": (
            partial(refine_trace, optimizer=optax.adam(0.1), max_steps=3),
            model,
            rows,
            model.bounds,
            u[0],
        ),
        "search": (search_one_step, problem, item),
        "simulation": (fit_simulation, problem, (query, solution, np.array(8))),
        "tracking": (tracking.track_rows, tracker, tracker.start(x[0]), rows),
    }


NAMES = [
    "filter",
    "smoother",
    "terms",
    "follow",
    "window_grams",
    "window_products",
    "window_search",
    "gram",
    "interaction",
    "cholesky",
    "substitution",
    "likelihood",
    "centres",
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
