import contextlib
import gc
import os

import jax
import numpy as np
import pytest
import quick_compile
import shape_checks
from hypothesis import settings
from plants import DUFFING, KNOWN_MASSES, PENDULUM, SWINGS, TWO_INPUTS, spring_runs
from threadpoolctl import threadpool_limits

import dcl_jax as dcl
from dcl_jax.models.kinds import KINDS

# Parallel workers get a core each. Their BLAS and XLA threads would otherwise fight over all.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {cores[int(worker.removeprefix("gw")) % len(cores)]})
    threadpool_limits(1)
jax.config.update("jax_enable_x64", True)
shape_checks.share_among_closures()
# The command line would otherwise fill the user's own cache, for all later tests too.
os.environ["DCL_JAX_CACHE"] = ""
quick_compile.optimise_only_inner_loops()
# A GPU otherwise adds in any order, and some tests ask for the same bits from two calls.
os.environ["XLA_FLAGS"] += " --xla_gpu_deterministic_ops=true"
settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


# Each set runs in one worker, where its files share fitted models and compiled code.
_TOGETHER = {
    "ensemble": "promised_accuracy channels check default_fit estimator new_kind kinds state_space",
    "one_step": "tracking one_step_fit one_step_estimate model_file budgets functions",
    "filter": "kalman mechanisms",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The slowest first, so that both workers end together."""

    def group(item):
        name = item.path.stem.removeprefix("test_")
        if "spring_model" in item.fixturenames:
            return "ensemble"
        if "duffing_model" in item.fixturenames:
            return "one_step"
        return next((key for key, names in _TOGETHER.items() if name in names.split()), name)

    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))
    slow = [*_TOGETHER, "commands", "examples", "processes", "scripts"]
    items.sort(key=lambda item: slow.index(group(item)) if group(item) in slow else len(slow))


@pytest.fixture(autouse=True)
def frozen_heap():
    """JAX's caches hold millions of objects, which every collection would walk again."""
    gc.set_threshold(200_000, 50, 50)
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def small_data():
    return TWO_INPUTS.transitions(400, seed=1)


@pytest.fixture(scope="session")
def small_model(small_data):
    return dcl.fit_dcldmd(small_data, dcl.ExponentialDot(6.0), 1e-7)


@pytest.fixture(scope="session")
def small_query():
    controls = np.random.default_rng(2).uniform(-1, 1, (30, 2))
    return TWO_INPUTS.run([0.5, -0.4], controls, [0.3, -0.45])


@pytest.fixture(scope="session")
def duffing_model():
    return dcl.fit(DUFFING.transitions(3000), rank=768)


@pytest.fixture(scope="session")
def duffing_queries():
    ranges = [(0.3, 2.5), (-2.5, 2.5), (0, 2)]
    return DUFFING.runs(40, 50, seed=1, starts=[(-2, 2)] * 2, params=ranges)


@pytest.fixture(scope="session")
def pendulum_model():
    runs = [run for steps in (30, 45) for run in PENDULUM.runs(25, steps, steps, starts=SWINGS)]
    # Its tests are of the one-step model.
    return dcl.fit(runs, delays=1, rank=512, predictors=["windows", "one_step"])


@pytest.fixture
def compilations():
    """A context manager that lists the programs compiled inside it."""

    @contextlib.contextmanager
    def watch():
        seen = []

        def listen(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                seen.append(details)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


@pytest.fixture(scope="session")
def spring_model():
    names = dcl.Columns("x", "u", "mass [kg]")
    return dcl.fit(spring_runs(KNOWN_MASSES), columns=names)


@pytest.fixture
def without_filter(monkeypatch):
    """For tests of the other predictors, which the state-space model would outweigh."""
    monkeypatch.delitem(KINDS, "state_space")


@pytest.fixture(autouse=True)
def kinds_in_order():
    """A kind that a test has taken out comes back last, and the order decides what is stopped."""
    order = list(KINDS)
    yield
    for name in order:
        KINDS[name] = KINDS.pop(name)
