"""A helper process for readers with compiled code, so that their crash is only an error.

It is started when first needed, serves every later file, and ends with this process. Where no
second Python can be started, files are read in this one.
"""

import atexit
import contextlib
import ctypes
import gc
import math
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import IO, Any, cast

import psutil

_START = (
    "import sys; parent, *sys.path[:] = sys.argv[1:]; "
    f"from {__name__} import serve; serve(int(parent))"
)
# Whatever a site's start-up code prints comes before this line.
_READY = b"dcl-jax reader ready\n"
_START_SECONDS, _POLL_SECONDS = 120, 0.05
_PR_SET_PDEATHSIG = 1


class Stopped(Exception):
    """The helper crashed, or was stopped for taking too long or too much memory."""

    def __init__(self, is_out_of_memory: bool) -> None:
        self.is_out_of_memory = is_out_of_memory


def _end_with(parent: int) -> None:
    """Linux ends the helper even inside compiled code. Elsewhere a thread has to."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def serve(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _end_with(parent)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Some readers print.
    import dcl_jax.io.formats  # noqa: F401  A broken installation must fail as a start.

    # Readers make millions of small objects, which each collection would walk again.
    gc.disable()
    answers.write(b"\n" + _READY)
    with contextlib.suppress(EOFError):
        while True:
            answers.flush()
            gc.collect(0)
            folder, task = pickle.load(sys.stdin.buffer)
            os.chdir(folder)
            pickle.dump(task(), answers, pickle.HIGHEST_PROTOCOL)
            os.chdir(os.sep)  # Windows cannot delete a folder that a process is in.


def _folder() -> str:
    try:
        return os.getcwd()
    except OSError:  # It was removed.
        return os.sep


def _command() -> list[str]:
    """In a frozen or embedding program, `sys.executable` is that program."""
    name = os.path.basename(sys.executable or "")
    if getattr(sys, "frozen", False) or not re.match(r"(?i)python|pypy", name):
        raise OSError("no Python to start")
    flags = {"-I": "isolated", "-E": "ignore_environment", "-s": "no_user_site"}
    options = [option for option, flag in flags.items() if getattr(sys.flags, flag)]
    paths = [os.path.join(_folder(), each) for each in sys.path if isinstance(each, str)]
    return [sys.executable, *options, "-c", _START, str(os.getpid()), *paths]


class _Helper:
    def __init__(self) -> None:
        self._limits, self._is_out_of_memory = (math.inf, math.inf), False
        self._is_busy, started = threading.Event(), Future[subprocess.Popen[bytes]]()
        threading.Thread(target=self._supervise, args=(_command(), started), daemon=True).start()
        self.process = started.result()
        self._tasks = cast(IO[bytes], self.process.stdin)
        self._answers = cast(IO[bytes], self.process.stdout)
        with self._watched(_START_SECONDS, math.inf):
            if _READY not in iter(self._answers.readline, b""):
                raise OSError("it ended at its start")

    def _supervise(self, command: list[str], started: Future[subprocess.Popen[bytes]]) -> None:
        """Linux ties the helper to the thread that starts it, so that thread must last."""
        pipe = subprocess.PIPE
        try:
            process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)
        except Exception as error:
            return started.set_exception(error)
        started.set_result(process)
        while self._is_busy.wait() and process.poll() is None:
            deadline, most_bytes = self._limits
            with contextlib.suppress(psutil.Error):
                self._is_out_of_memory |= psutil.Process(process.pid).memory_info().rss > most_bytes
            if self._is_out_of_memory or time.monotonic() > deadline:
                process.kill()
            time.sleep(_POLL_SECONDS)

    @contextlib.contextmanager
    def _watched(self, seconds: float, most_bytes: float) -> Any:
        self._limits = time.monotonic() + seconds, most_bytes
        self._is_busy.set()
        try:
            yield
        except BaseException:
            self.stop()  # Its answer would be taken for the next file's.
            raise
        self._is_busy.clear()

    def run(self, task: Callable[[], Any], seconds: float, most_bytes: float) -> Any:
        try:
            with self._watched(seconds, most_bytes):
                pickle.dump((_folder(), task), self._tasks)
                self._tasks.flush()
                return pickle.load(self._answers)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise Stopped(self._is_out_of_memory) from None

    def stop(self) -> None:
        with contextlib.suppress(OSError), self.process:
            self.process.kill()
        self._is_busy.set()


_lock = threading.Lock()
# By the id of the process that started it, since a fork must not share its parent's. None where
# it would not start.
_helpers: dict[int, _Helper | None] = {}


def _unlock() -> None:
    """A fork may come while another thread reads."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock)


@atexit.register
def _stop() -> None:
    if helper := _helpers.pop(os.getpid(), None):
        helper.stop()


def _helper() -> _Helper | None:
    if (known := _helpers.get(os.getpid())) and known.process.poll() is not None:
        _stop()
    if os.getpid() not in _helpers:
        try:
            _helpers[os.getpid()] = _Helper()
        except (OSError, RuntimeError):
            _helpers[os.getpid()] = None
    return _helpers[os.getpid()]


def run(
    task: Callable[[], Any], instead: Callable[[], Any], seconds: float, most_bytes: float
) -> Any:
    """The result of `task` in the helper, or with no helper that of `instead`."""
    with _lock:
        helper = _helper()
        return helper.run(task, seconds, most_bytes) if helper else instead()
