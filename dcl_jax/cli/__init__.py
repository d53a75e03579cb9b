"""The `dcl-jax` command starts here.

This module imports little, so that Ctrl-C is handled from the start.
"""

import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

# These are the exit codes for a problem with the files or the data, and for Ctrl-C.
_FAILED, _INTERRUPTED = 1, 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    """Print a Python warning as a plain note on stderr, without its file and line."""
    print(f"note: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. An expected error is printed without a traceback."""
    import jax

    from dcl_jax.cli.cache import enable_cache
    from dcl_jax.cli.parser import build_parser

    args = build_parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # A legacy console cannot print Δ.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # The cache keeps compiled code between commands. A job of several processes has none,
            # since hosts may share its folder on a network where its lock does not hold.
            if not getattr(args, "coordinator", None):
                enable_cache()
            code = args.command(args)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        return _FAILED
    except KeyboardInterrupt:
        return _INTERRUPTED
    except (ValueError, OSError, MemoryError, jax.errors.JaxRuntimeError) as error:
        print(f"error: {error}", file=sys.stderr)
        return _FAILED


def _leave_at_once(*_: Any) -> NoReturn:
    """Handle Ctrl-C by removing any half-written files and ending the process.

    A KeyboardInterrupt could be lost in an import or a finaliser, or wait for a compilation.
    """
    if writing := sys.modules.get("dcl_jax.storage.writing"):
        for partial in list(getattr(writing, "unfinished", ())):
            partial.unlink(missing_ok=True)
    os._exit(_INTERRUPTED)


def run() -> NoReturn:
    """Run the command and end the process. This is the program's entry point."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave_at_once)
    # On some processors XLA logs a false alarm of 3 kB for each program that it reads from the
    # cache. Its real errors arrive as exceptions.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # The log readers' worker process is not shut down in order, and the resource tracker of its
    # pool would warn of that.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
    # Without a home folder, Matplotlib says that it made a temporary one.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    code = main()
    import jax

    if code == 0 and jax.distributed.is_initialized():
        jax.distributed.shutdown()
    sys.stderr.flush()
    # Every file is closed by now. An orderly exit would spend half a second unloading JAX, and
    # after an error it would wait for the other processes of a job, which wait for this one.
    os._exit(code)
