"""Threads for work that is too small to keep several cores busy: compiling, and small solves."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import jax

# NumPy holds the interpreter's lock for part of the work, so more threads would only wait.
_MOST_WORKERS = 4
# JAX holds these for each thread.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.debug_nans,
    jax.debug_infs,
    jax.log_compiles,
)
# One for each pool that the present thread works for, the outermost first.
_CANCELLED: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancelled", default=())


def usual_workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_WORKERS)


def stop_if_cancelled() -> None:
    """Ctrl-C reaches only the main thread, so workers have to ask."""
    if any(event.is_set() for event in _CANCELLED.get()):
        raise CancelledError


class _Pool(ThreadPoolExecutor):
    """Threads that keep the caller's settings of JAX."""

    def __init__(self, workers: int) -> None:
        super().__init__(workers)
        self.cancelled = threading.Event()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        settings = [(setting, setting.value) for setting in _SETTINGS]
        events = *_CANCELLED.get(), self.cancelled

        def run() -> Any:
            _CANCELLED.set(events)
            stop_if_cancelled()
            with ExitStack() as stack:
                for setting, value in settings:
                    stack.enter_context(setting(value))
                return function(*args, **kwargs)

        return super().submit(run)


class _OneBlasThread:
    """The limit holds for the whole process, so the last to leave lifts it. threadpoolctl lets
    only the thread that set a limit lift it, so one thread is kept for both."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        import scipy.linalg  # noqa: F401  Its BLAS must be loaded for its threads to be limited.
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._users:
                self._owner = ThreadPoolExecutor(1)
                self._limits = self._owner.submit(threadpool_limits, 1, "blas").result()
            self._users += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                with self._owner:
                    self._owner.submit(self._limits.__exit__, None, None, None).result()


_ONE_BLAS_THREAD = _OneBlasThread()


@contextmanager
def side_by_side(workers: int) -> Iterator[ThreadPoolExecutor]:
    """A pool, while BLAS keeps to the thread that calls it. Its own threads would fight these.

    Leaving it cancels the work that remains, without waiting for it.
    """
    pool = _Pool(workers)
    with _ONE_BLAS_THREAD:
        try:
            yield pool
        finally:
            pool.cancelled.set()
            pool.shutdown(wait=False)


def in_threads(function: Callable[..., Any], *items: Iterable[Any]) -> list[Any]:
    """`map`, side by side."""
    with side_by_side(usual_workers()) as pool:
        return list(pool.map(function, *items))
