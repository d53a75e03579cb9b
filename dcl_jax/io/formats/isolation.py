"""Readers with compiled code run in a worker process, so that their crash is only an error.

The worker is started when it is first needed, serves every later file, and ends with this process.
Where no second Python can be started, files are read in this one. What a reader's library raises,
warns of or logs is put into words for the user.
"""

import contextlib
import gc
import io
import logging
import os
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

from dcl_jax.io.formats.kinds import Format
from dcl_jax.io.limits import MOST_MEMORY, Unreadable
from dcl_jax.io.names import Request

# A damaged file can send a reader round in circles. No sound one is this slow.
_PATIENCE_SECONDS, _LEAST_BYTES_PER_SECOND = 60, 100_000
_MOST_HEARD, _MOST_TOLD, _LONGEST_DETAIL = 1000, 3, 200
# These are about code, and not about the file.
_FOR_PROGRAMMERS = DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning

# Each process's pool of one worker, since a fork must not share its parent's. It is None where no
# worker would start.
_pools: dict[int, Any] = {}
_locks: dict[int, threading.Lock] = {}


def _damaged(path: Path, kind: Format, detail: str) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or not {kind.title} ({detail[:_LONGEST_DETAIL]}). Copy or "
        "export it again."
    )


def _guarded(kind: Format, path: Path, request: Request) -> list[pd.DataFrame] | Exception:
    try:
        return kind.read_tables(path, request)
    except ImportError as error:
        return Unreadable(f"is {kind.title}, but its reader does not load ({error}). Reinstall it.")
    except MemoryError:
        return Unreadable(
            f"takes more memory than the limit of {MOST_MEMORY >> 30} GB, or than there is. Split "
            "it, or save fewer channels."
        )
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # Libraries raise anything, and Rust's panics are no Exception.
        is_worded = isinstance(error, Unreadable) or str(error).startswith(str(path))
        if isinstance(error, ValueError) and is_worded:
            return error
        return _damaged(path, kind, str(error) or type(error).__name__)


def _start_worker(parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for stream in 1, 2:  # Some readers print.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    # Readers make millions of small objects, which each collection would walk again.
    gc.disable()


@contextlib.contextmanager
def _limited(seconds: int, more_bytes: int | None) -> Iterator[None]:
    """On Linux, the worker ends after this long, and gets no more than this much memory."""
    if sys.platform != "linux":
        yield
        return
    own = psutil.Process()
    before = own.rlimit(psutil.RLIMIT_DATA)
    if more_bytes and before[0] == psutil.RLIM_INFINITY:
        own.rlimit(psutil.RLIMIT_DATA, (own.memory_info().data + more_bytes, before[1]))
    signal.alarm(seconds)
    yield
    signal.alarm(0)
    own.rlimit(psutil.RLIMIT_DATA, before)


def _in_worker(
    kind: Format, path: Path, request: Request, folder: str, *limits: Any
) -> list[pd.DataFrame] | Exception:
    """It changes what all threads share, in order to hear the library's warnings."""
    gc.collect(0)
    with contextlib.suppress(Exception):  # What an import says is not about the file.
        kind.reader()
    logged, printed = BufferingHandler(_MOST_HEARD), io.StringIO()
    logged.setLevel(logging.WARNING)
    logging.root.addHandler(logged)
    with (
        contextlib.chdir(folder),
        warnings.catch_warnings(record=True, action="always") as caught,
        contextlib.redirect_stdout(printed),
        _limited(*limits),
    ):
        tables = _guarded(kind, path, request)
    logging.root.removeHandler(logged)
    heard = [
        str(each.message) for each in caught if not issubclass(each.category, _FOR_PROGRAMMERS)
    ]
    heard += [record.getMessage() for record in logged.buffer] + printed.getvalue().splitlines()
    told = [" ".join(each.split())[:_LONGEST_DETAIL] for each in dict.fromkeys(heard) if each]
    if told and tables and isinstance(tables, list):
        said = "; ".join(told[:_MOST_TOLD])
        tables[0].attrs["remarks"] += (f"it may be cut off or unusual: its reader warns ({said})",)
    return tables


def _started_pool() -> Any:
    """In a frozen or embedding program, `sys.executable` is that program, and must not be run."""
    from loky import ProcessPoolExecutor

    if getattr(sys, "frozen", False) or not re.match(
        "(?i)python|pypy", Path(sys.executable or "").name
    ):
        return None
    # The worker is not replaced when it has grown, as it does with a large file.
    options = {"initargs": (os.getpid(),), "env": {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}}
    try:
        pool = ProcessPoolExecutor(1, initializer=_start_worker, **options)
        pool.submit(os.chdir, os.sep).result()
    except Exception:
        return None
    return pool


def read_tables(kind: Format, path: Path, request: Request) -> list[pd.DataFrame]:
    size, process = 0, os.getpid()
    for each in filter(Path.is_file, path.iterdir()) if path.is_dir() else [path]:
        with each.open("rb") as file:  # A missing or locked file is no damaged one.
            size += file.seek(0, io.SEEK_END)
    limits = _PATIENCE_SECONDS + size // _LEAST_BYTES_PER_SECOND, MOST_MEMORY * kind.is_limited
    task = _in_worker, kind, path, request, os.sep if path.is_absolute() else os.getcwd(), *limits
    with _locks.setdefault(process, threading.Lock()):
        if process not in _pools:
            _pools[process] = _started_pool()
        try:
            pool = _pools[process]
            answer = pool.submit(*task).result() if pool else _guarded(kind, path, request)
        except BaseException as error:
            if pool := _pools.pop(process):
                pool.shutdown(kill_workers=True)
            if not isinstance(error, BrokenExecutor):
                raise
            answer = _damaged(path, kind, "its reader crashed, hung or ran out of memory")
    if isinstance(answer, Exception):
        raise answer
    return list(answer)
