"""Output files are written so that neither a failure nor a wrong name costs the user a file.

These files are the models, tables, plots and reports that the library and its command line save.
Writing is atomic: the content goes to a temporary file in the same folder, which is then renamed to
the target. So a failed write leaves the earlier file whole.

An earlier output may be replaced, and a file of the user's may not. But a predicted table has the
same columns as a measured log, and a plot is a picture like any other. So a hidden file in each
output folder lists the SHA-256 hash of every such output that was written there. A model needs no
hash, since its metadata shows what it is. A file that was edited afterwards has another hash, so it
is protected too.

Tables are written as CSV in which a spreadsheet finds no formula to run.
"""

import csv
import hashlib
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

# The hidden file of hashes has this name.
_HASHES = ".dcl-jax-outputs"
# These temporary files are still being written. On Ctrl-C the command line exits without running
# `finally` blocks, so its signal handler removes the files that are listed here.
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

    In the message, `kind` says what was expected and `option` names the user's way to insist. The
    message asks about a forgotten name because, in `-o logs/*.csv`, the shell makes the first log
    the output.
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


def save_text(path: str | os.PathLike, text: str, overwrite: bool) -> None:
    """Write a text file. One that dcl-jax did not write is replaced only with `overwrite`."""
    if not overwrite:
        require_replaceable(path, is_own_output, "a file as dcl-jax wrote it", "overwrite=True")
    write_output(path, text.encode())


def _defused(cell: Any) -> Any:
    """Prefix an apostrophe to a text that a spreadsheet would otherwise run as a formula.

    A cell may hold a list, such as an estimate's warning codes, whose items are first joined by
    spaces. A number is returned as it is.
    """
    text = " ".join(cell) if isinstance(cell, list) else cell
    return f"'{text}" if isinstance(text, str) and re.match(r"[\t\r]|\s*[=+@-]", text) else text


def csv_text(names: Sequence[str], values: Float[np.ndarray, "rows columns"]) -> str:
    """Return a table of numbers as CSV text."""
    # Quoting keeps a name whole where the spreadsheet splits at semicolons or tabs. It is done by
    # hand, since pandas would not quote a name for those.
    header = [
        '"' + name.replace('"', '""') + '"' if set(name) & set(',;"\t\r\n') else name
        for name in map(_defused, names)
    ]
    rows = pd.DataFrame(values).to_csv(header=False, index=False, lineterminator="\n")
    return f"{','.join(header)}\n{rows}"


def frame_as_csv(frame: pd.DataFrame) -> str:
    """Return a table whose cells may hold text as CSV, with every text in quotes."""
    cells = frame.map(_defused)
    return str(cells.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC))
