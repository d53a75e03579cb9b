"""Worker threads: what they inherit, and how they stop."""

import signal
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from plants import KNOWN_MASSES, spring_runs
from threadpoolctl import threadpool_info

import dcl_jax as dcl
from dcl_jax.models.kinds import KINDS
from dcl_jax.runtime.lazy import lazy
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.runtime.threads import in_threads, side_by_side

# Only ends a test that would otherwise hang.
PATIENCE = 60


def test_worker_threads_keep_the_callers_precision():
    with side_by_side(2) as pool:
        for x64, expected in ((False, np.float32), (True, np.float64)):
            with jax.enable_x64(x64):
                assert pool.submit(jax.numpy.ones, 1).result().dtype == expected


def test_worker_threads_keep_the_callers_device():
    with jax.default_device(device := jax.devices()[-1]), side_by_side(1) as pool:
        assert pool.submit(lambda: jax.default_device.value).result() is device


def test_overlapping_pools_give_blas_its_threads_back():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with side_by_side(1):  # This loads SciPy's BLAS.
        pass
    first, second, before = side_by_side(1), side_by_side(1), threads()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        assert threads() == {1}
        other.submit(second.__exit__, None, None, None).result()
    assert threads() == before


def test_a_lazy_value_does_not_wait_for_another_objects():
    meeting = threading.Barrier(2, timeout=PATIENCE)

    class Slow:
        value = lazy(lambda _: meeting.wait())

    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(lambda each: each.value, [Slow(), Slow()])) == {0, 1}


def test_ctrl_c_leaves_a_fit_without_waiting_and_stops_its_workers(monkeypatch):
    has_left, has_stopped = threading.Event(), threading.Event()

    def interrupted(_):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if has_left.wait(PATIENCE):
            with pytest.raises(CancelledError):
                progress_bar(None, "Searching", False).update()
            has_stopped.set()

    nested = KINDS["window"]._replace(candidates=lambda task: in_threads(interrupted, [task]))
    monkeypatch.setitem(KINDS, "window", nested)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            dcl.fit(spring_runs(KNOWN_MASSES), predictors="windows", screen=False)
    finally:
        signal.signal(signal.SIGINT, before)
    has_left.set()
    assert has_stopped.wait(PATIENCE)
