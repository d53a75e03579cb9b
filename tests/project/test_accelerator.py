"""What can be checked without a GPU: the hot paths lower for CUDA, and never call the host."""

import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from plants import KNOWN_MASSES, TWO_INPUTS, spring_runs

import dcl_jax as dcl
from dcl_jax import linalg
from dcl_jax.control import tracking
from dcl_jax.data.recordings import to_rows
from dcl_jax.data.runs import as_runs
from dcl_jax.dcldmd import grams
from dcl_jax.linalg import zeros_like_output
from dcl_jax.models.checks import query_rows
from dcl_jax.models.interface import Settings
from dcl_jax.models.joint_filter import run_filter
from dcl_jax.models.kalman import Belief
from dcl_jax.models.one_step.low_rank import accumulate
from dcl_jax.models.one_step.search import search_one_step
from dcl_jax.models.one_step.simulation_fit import fit_simulation
from dcl_jax.models.one_step.weighting import make_problem
from dcl_jax.runtime import compiling, devices
from dcl_jax.runtime.checks import is_traced
from dcl_jax.search.box import quasi_random
from dcl_jax.search.mesh import mesh_losses
from dcl_jax.search.refine import descend


def query_programs():
    model = dcl.load(Path(__file__).parents[1] / "files/version_2.npz")
    _, window, *_, state_space = model.ensemble.members
    system, prior = state_space.dynamics, Belief(np.full(1, 0.5), np.eye(1))
    query, settings = as_runs(to_rows(spring_runs([1.5], steps=150))), Settings(model.bounds)
    return {
        "joint_filter": (run_filter, system, model.bounds, query, query.present, prior, np.ones(1)),
        "window_products": (lambda query: window.loss(query).products, query),
        "window_search": (lambda query: window.estimate(query, settings).unit, query),
    }


@pytest.fixture(scope="module")
def programs(small_model):
    model, form, mesh = small_model, small_model.one_step, devices.local_mesh()
    rows = query_rows(model, TWO_INPUTS.runs(1, 8))
    x, u = np.random.default_rng(0).normal(size=(2, 16, 2))
    kernel, nodes = dcl.Gaussian(1.0), dcl.mesh([-1, -1], [1, 1], 0.015)
    gram = grams.Gram(kernel, x, x, u, u)
    problem, starts = make_problem(form, as_runs(rows), Settings(model.bounds)), quasi_random(2)
    solution = zeros_like_output(search_one_step, problem, starts).best._replace(scale=np.ones(2))
    tracker, loss = dcl.Tracker(model), model.predictor().loss(as_runs(rows))
    return query_programs() | {
        "gram": (grams.Gram.dense, gram),
        "interaction": (grams.Gram.__matmul__, gram, u),
        "cholesky": (linalg.factor_column, jnp.zeros((3, 8, 8)), gram, 0, 16, 1e-3),
        "gradient_of_the_fit": (
            jax.grad(lambda k: dcl.fit_dcldmd(dcl.Transitions(x, u, x), k).one_step.weights.sum()),
            kernel,
        ),
        "substitution": (linalg.tiled_solve, np.stack([np.eye(8)] * 3), x),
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
    "joint_filter",
    "window_products",
    "window_search",
    "gram",
    "interaction",
    "cholesky",
    "gradient_of_the_fit",
    "substitution",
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


def test_every_program_of_a_default_fit_lowers_for_cuda(spring_model, monkeypatch):
    """The programs and their arguments are recorded in a fit of the same shapes as the fixture."""
    calls, trace_state = {}, compiling.get_opaque_trace_state

    def record():
        """Every program asks for the trace's state when it is called."""
        caller = sys._getframe(1).f_locals
        if not is_traced(arguments := (caller["args"], caller["kwargs"])):
            calls.setdefault(caller["plain"], arguments)
        return trace_state()

    with monkeypatch.context() as patch:
        patch.setattr(compiling, "get_opaque_trace_state", record)
        dcl.fit(spring_runs(KNOWN_MASSES))
    of_each_kind = {"gains_and_kernels", "identify_from_grams", "linearise_runs", "add_blocks"}
    assert of_each_kind < {program.__name__ for program in calls}
    for program, (args, options) in calls.items():
        lowered = program.trace(*args, **options).lower(lowering_platforms=("cuda",))
        assert "callback" not in lowered.as_text(), program.__name__


def test_host_loops_send_arrays_only_on_purpose(small_model, small_query, small_data):
    """On a CPU the guard sees what goes to the device, and not what comes back."""
    with jax.transfer_guard("disallow"), pytest.raises(RuntimeError, match="host-to-device"):
        jnp.sin(np.ones(1))
    features = accumulate.Features(
        small_model.one_step.basis, np.eye(400), small_model.one_step.base
    )
    rows = dcl.data.recordings.to_rows(small_data)
    with jax.transfer_guard("disallow"):
        gram = accumulate.accumulate(features, [rows, rows], 4)
        start = dcl.grid_search(small_model, small_query, dcl.mesh([-1, -1], [1, 1], 0.25)).params
        refined = dcl.refine(small_model, small_query, start)
        found = dcl.identify(small_model, small_query, loss="one_step")
    assert gram[400, 400] == 800
    np.testing.assert_allclose([refined.params, found.params], [small_query.params] * 2, atol=1e-3)
