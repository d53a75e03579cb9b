"""Atomic file replacement, so that a failed write leaves the earlier file whole.

The content goes to a temporary file in the same folder, which is then renamed to the target.
"""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# These temporary files are still being written. A program that exits without unwinding its stack
# must remove them itself.
unfinished: set[Path] = set()


def require_writable(path: str | os.PathLike) -> Path:
    """Return the resolved path, or raise an error that says why no file can be written there."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file to write.")
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is a device or a pipe. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only. Choose another.")
    return target


def require_replaceable(
    path: str | os.PathLike, is_ours: Callable[[Path], bool], kind: str, option: str
) -> None:
    """Refuse to overwrite a file that has content and that `is_ours` does not recognise.

    In the message, `kind` says what was expected and `option` names the user's way to insist.
    """
    target = require_writable(path)
    if target.exists() and target.stat().st_size and not is_ours(target):
        raise FileExistsError(
            f"{path} exists and is not {kind}, so it was left as it is. Was the output's name "
            f"forgotten? Choose another name, or pass {option} to replace it."
        )


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Any]:
    """Yield a binary file that takes the place of `path` only once it is complete and on disk."""
    target = require_writable(path)
    partial = target.with_name(f".{secrets.token_hex(6)}.partial")
    unfinished.add(partial)
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
        unfinished.discard(partial)
