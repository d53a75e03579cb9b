"""Atomic file replacement, so that a failed write leaves the earlier file whole.

The content goes to a temporary file in the same folder, which is then renamed to the target.

This module records which tables and plots dcl-jax wrote, so that a command may replace them.

A predicted table has the same columns as a measured log, and a plot is a picture like any other. So
a hidden file in each output folder lists the SHA-256 hash of everything written there. A file that
was edited afterwards has another hash, so it is protected too.

This module writes tables as CSV text that a spreadsheet can open safely.
"""

import csv
import hashlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

# These temporary files are still being written. A program that exits without unwinding its stack
# must remove them itself.
unfinished: set[Path] = set()

_HASHES = ".dcl-jax-outputs"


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


def write_output(path: str | os.PathLike, content: bytes) -> None:
    """Write a file atomically, and list its hash in its folder."""
    # The hash goes first, so that an interruption cannot leave an output without its proof.
    with require_writable(path).with_name(_HASHES).open("a") as hashes:
        hashes.write(hashlib.sha256(content).hexdigest() + "\n")
    with replacing(path) as file:
        file.write(content)


def is_own_output(path: Path) -> bool:
    """Return whether this file is, byte for byte, one that `write_output` put in its folder."""
    hashes = path.resolve().with_name(_HASHES)
    if not hashes.is_file():
        return False
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().encode() in hashes.read_bytes()


def _as_text(name: str) -> str:
    """Prefix an apostrophe to a name that a spreadsheet would otherwise run as a formula."""
    risky = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r"))
    return f"'{name}" if risky else name


def csv_text(names: Sequence[str], values: Float[np.ndarray, "rows columns"]) -> str:
    # Quoting keeps a name whole where the spreadsheet splits at semicolons or tabs.
    header = ",".join(
        '"' + _as_text(name).replace('"', '""') + '"'
        if set(name) & set(',;"\t\r\n')
        else _as_text(name)
        for name in names
    )
    return (
        header + "\n" + pd.DataFrame(values).to_csv(header=False, index=False, lineterminator="\n")
    )


def write_csv(
    path: str | os.PathLike, names: Sequence[str], values: Float[np.ndarray, "rows columns"]
) -> None:
    write_output(path, csv_text(names, values).encode())


def frame_as_csv(frame: pd.DataFrame) -> str:
    """Return a DataFrame as CSV text. The items of a list in a cell are joined by spaces."""

    def spelled(cell: object) -> object:
        text = " ".join(cell) if isinstance(cell, list) else cell
        return _as_text(text) if isinstance(text, str) else text

    return str(
        frame.map(spelled).to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    )
