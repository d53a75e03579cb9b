"""Calls a reader, and puts what its library raises, warns of or logs into words for the user."""

import contextlib
import importlib
import io
import logging
import math
import warnings
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path

from dcl_jax.io.formats import isolation
from dcl_jax.io.formats.kinds import Format
from dcl_jax.io.limits import MOST_MEMORY
from dcl_jax.io.table import Request, Table

# A damaged file can send a reader round in circles. No sound one is this slow.
_PATIENCE_SECONDS, _LEAST_BYTES_PER_SECOND = 60, 1e5
_MOST_HEARD, _MOST_TOLD, _LONGEST_DETAIL = 1000, 3, 200
# These are about code, and not about the file.
_FOR_PROGRAMMERS = DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning


def read_here(kind: Format, path: Path, request: Request) -> list[Table]:
    return list(importlib.import_module(f"{__package__}.{kind.module}").read(path, request))


def _damaged(path: Path, kind: Format, detail: str) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or not {kind.title} ({detail[:_LONGEST_DETAIL]}). Copy or "
        "export it again."
    )


def _is_ours(error: BaseException) -> bool:
    """Raised by this package, and so already in words for the user."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    module = trace.tb_frame.f_globals.get("__name__", "") if trace else ""
    return module.startswith("dcl_jax.")


def _answer(kind: Format, path: Path, request: Request) -> list[Table] | Exception:
    try:
        return read_here(kind, path, request)
    except ImportError as error:
        return ValueError(
            f"{path} is {kind.title}, but its reader does not load ({error}). Reinstall it."
        )
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # Libraries raise anything, and Rust's panics are no Exception.
        if isinstance(error, ValueError) and _is_ours(error) and str(path) in str(error):
            return error
        return _damaged(path, kind, str(error) or type(error).__name__)


def _answer_and_listen(kind: Format, path: Path, request: Request) -> list[Table] | Exception:
    """Only for the helper process, since it changes what all threads share."""
    with contextlib.suppress(Exception):  # What an import says is not about the file.
        importlib.import_module(f"{__package__}.{kind.module}")
    logged, printed = BufferingHandler(_MOST_HEARD), io.StringIO()
    logged.setLevel(logging.WARNING)
    logging.root.addHandler(logged)
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        contextlib.redirect_stdout(printed),
    ):
        tables = _answer(kind, path, request)
    logging.root.removeHandler(logged)
    heard = [
        str(each.message) for each in caught if not issubclass(each.category, _FOR_PROGRAMMERS)
    ]
    heard += [record.getMessage() for record in logged.buffer] + printed.getvalue().splitlines()
    told = [" ".join(each.split())[:_LONGEST_DETAIL] for each in dict.fromkeys(heard) if each]
    if told and tables and isinstance(tables, list):
        said = "; ".join(told[:_MOST_TOLD])
        tables[0] = tables[0].with_remark(
            f"it may be cut off or unusual: its reader warns ({said})"
        )
    return tables


def read_isolated(kind: Format, path: Path, request: Request) -> list[Table]:
    size = 0
    for each in filter(Path.is_file, path.iterdir()) if path.is_dir() else [path]:
        with each.open("rb") as file:  # A missing or locked file is no damaged one.
            size += file.seek(0, io.SEEK_END)
    try:
        answer = isolation.run(
            partial(_answer_and_listen, kind, path, request),
            partial(_answer, kind, path, request),
            _PATIENCE_SECONDS + size / _LEAST_BYTES_PER_SECOND,
            MOST_MEMORY if kind.is_limited else math.inf,
        )
    except isolation.Stopped as stopped:
        if stopped.is_out_of_memory:
            raise ValueError(
                f"{path}: reading it takes more memory than the limit of {MOST_MEMORY >> 30} GB. "
                "Split it, or save fewer channels."
            ) from None
        raise _damaged(path, kind, "its reader crashed, hung or ran out of memory") from None
    if isinstance(answer, Exception):
        raise answer
    return list(answer)
