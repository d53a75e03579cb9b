"""Log readers with compiled code run in a worker process, so that their crash is only an error.

The worker is started when it is first needed, serves every later file, and ends with this process.
What a reader's library raises becomes an error that names the file, and what it warns of, logs or
prints becomes a remark for the user. Where no second Python can be started, files are read in this
process, without those remarks and without the limits on time and memory.
"""

import atexit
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
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

from dcl_jax.logs.formats.kinds import Format
from dcl_jax.logs.limits import MOST_MEMORY, Unreadable
from dcl_jax.logs.names import Request

# A damaged file can send a reader into an endless loop. So a reader gets `_PATIENCE_SECONDS`, and
# one more second for each `_LEAST_BYTES_PER_SECOND` bytes of the file. No intact file is read this
# slowly.
_PATIENCE_SECONDS = 60
_LEAST_BYTES_PER_SECOND = 100_000
# A remark quotes this many of a library's messages, and this many characters of each.
_MOST_QUOTED = 3
_LONGEST_DETAIL = 200
# These warnings are about code, and not about the file.
_FOR_PROGRAMMERS = DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning
# The pool comes from the library loky, which would replace a worker whose memory has grown, as it
# does on a large file. This setting stops that.
_WORKER_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}

# Each process has its own pool of one worker, and its own lock, since a fork must not share its
# parent's. The keys are process ids. A pool is None where no worker would start.
_pools: dict[int, Any] = {}
_locks: dict[int, threading.Lock] = {}
# A pool that outlived loky's own modules would print an error as Python exits.
atexit.register(_pools.clear)


def _damaged(path: Path, kind: Format, detail: str) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or not {kind.title} ({detail[:_LONGEST_DETAIL]}). Copy or "
        "export it again."
    )


def _guarded(kind: Format, path: Path, request: Request) -> list[pd.DataFrame] | Exception:
    """Read a file's tables. A failure is returned, not raised, as an error in the user's words."""
    try:
        return kind.read_tables(path, request)
    except ImportError as error:
        return Unreadable(
            f"is {kind.title}, which needs the {kind.extra} extra ({error}). Install it with pip "
            f'install "dcl-jax[{kind.extra}]", or in a clone with pip install ".[{kind.extra}]".'
        )
    except MemoryError:
        return Unreadable(
            f"takes more memory than the limit of {MOST_MEMORY >> 30} GB, or than there is. Split "
            "it, or save fewer channels."
        )
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # Libraries raise anything, and Rust's panics are no Exception.
        # The readers' own errors are already written for the user, and are passed on as they are.
        is_worded = isinstance(error, Unreadable) or str(error).startswith(str(path))
        if isinstance(error, ValueError) and is_worded:
            return error
        return _damaged(path, kind, str(error) or type(error).__name__)


def _start_worker(parent: int) -> None:
    """Make a new worker print nothing, ignore Ctrl-C, and end when the process `parent` does."""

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
    """On Linux, end the worker after `seconds`, and let its memory grow by `more_bytes` at most.

    The memory is left alone if `more_bytes` is None, or if the process already has a limit.
    """
    if sys.platform != "linux":
        yield
        return
    process = psutil.Process()
    soft, hard = process.rlimit(psutil.RLIMIT_DATA)
    if more_bytes and soft == psutil.RLIM_INFINITY:
        process.rlimit(psutil.RLIMIT_DATA, (process.memory_info().data + more_bytes, hard))
    signal.alarm(seconds)
    yield
    signal.alarm(0)
    process.rlimit(psutil.RLIMIT_DATA, (soft, hard))


def _in_worker(
    kind: Format, path: Path, request: Request, folder: str, seconds: int, more_bytes: int | None
) -> list[pd.DataFrame] | Exception:
    """Read a file within the limits, and add the library's warnings to the first table's remarks.

    A relative `path` starts from `folder`. The limits `seconds` and `more_bytes` go to `_limited`.
    This must run in the worker, because it changes what all threads share: the working directory,
    the warning filters, the log handlers and the standard output.
    """
    gc.collect(0)  # Automatic collection is off, so the last file's garbage is freed here.
    with contextlib.suppress(Exception):  # What an import says is not about the file.
        kind.reader()
    sys.stdout = printed = io.StringIO()
    logging.basicConfig(stream=printed, format="%(message)s", level=logging.WARNING, force=True)
    with (
        contextlib.chdir(folder),
        warnings.catch_warnings(record=True, action="always") as caught,
        _limited(seconds, more_bytes),
    ):
        tables = _guarded(kind, path, request)
    warned = [warning.message for warning in caught]
    messages = [str(message) for message in warned if not isinstance(message, _FOR_PROGRAMMERS)]
    distinct = list(dict.fromkeys(filter(None, messages + printed.getvalue().splitlines())))
    if distinct and tables and isinstance(tables, list):
        quotes = [" ".join(text.split())[:_LONGEST_DETAIL] for text in distinct[:_MOST_QUOTED]]
        remark = f"it may be cut off or unusual: its reader warns ({'; '.join(quotes)})"
        tables[0].attrs["remarks"] += (remark,)
    return tables


def _started_pool() -> Any:
    """Start a pool of one worker, or return None if none can be started.

    In a frozen or embedding program, `sys.executable` is that program, and must not be run. A
    worker of `multiprocessing.Pool` may have no children.
    """
    from loky import ProcessPoolExecutor

    is_python = re.match("(?i)python|pypy", Path(sys.executable or "").name)
    if getattr(sys, "frozen", False) or not is_python:
        return None
    try:
        pool = ProcessPoolExecutor(
            1, initializer=_start_worker, initargs=(os.getpid(),), env=_WORKER_ENVIRONMENT
        )
        pool.submit(os.chdir, os.sep).result()
    except Exception:
        return None
    return pool


def read_tables(kind: Format, path: Path, request: Request) -> list[pd.DataFrame]:
    """Read a file's tables in the worker. After a crash, the next file gets a new worker."""
    size = 0
    files = filter(Path.is_file, path.iterdir()) if path.is_dir() else [path]
    for file_path in files:
        with file_path.open("rb") as file:  # A missing or locked file fails here, with its OSError.
            size += file.seek(0, io.SEEK_END)
    seconds = _PATIENCE_SECONDS + size // _LEAST_BYTES_PER_SECOND
    more_bytes = MOST_MEMORY if kind.is_limited else None
    folder = os.sep if path.is_absolute() else os.getcwd()
    task = _in_worker, kind, path, request, folder, seconds, more_bytes
    process = os.getpid()
    with _locks.setdefault(process, threading.Lock()):
        if process not in _pools:
            _pools[process] = _started_pool()
        pool = _pools[process]
        try:
            answer = pool.submit(*task).result() if pool else _guarded(kind, path, request)
        except BaseException as error:
            if _pools.pop(process):
                pool.shutdown(kill_workers=True)
            if not isinstance(error, BrokenExecutor):
                raise
            answer = _damaged(path, kind, "its reader crashed, hung or ran out of memory")
    if isinstance(answer, Exception):
        raise answer
    return answer
