"""A fit beside other threads, and under Ctrl-C."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from plants import KNOWN_MASSES, spring_runs
from threadpoolctl import threadpool_info

import dcl_jax as dcl
from dcl_jax.models.windows import regression
from dcl_jax.runtime.placement import one_blas_thread


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_overlapping_callers_give_blas_its_threads_back():
    with ThreadPoolExecutor(4) as pool:
        before, limited = blas_threads(), one_blas_thread()(lambda _: blas_threads())
        assert list(pool.map(limited, range(20))) == [{1}] * 20
        assert blas_threads() == before


def test_ctrl_c_ends_a_fit_and_leaves_no_thread_behind(monkeypatch):
    monkeypatch.setattr(regression, "solve", lambda *_: signal.raise_signal(signal.SIGINT))
    threads, limits = set(threading.enumerate()), blas_threads()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            dcl.fit(spring_runs(KNOWN_MASSES), predictors="windows", screen=False)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert {each for each in threading.enumerate() if not each.daemon} <= threads
    assert blas_threads() == limits
