"""This module records which tables and plots dcl-jax wrote, so that a command may replace them.

A predicted table has the same columns as a measured log, and a plot is a picture like any other. So
a hidden file in each output folder lists the SHA-256 hash of everything written there. A file that
was edited afterwards has another hash, so it is protected too.
"""

import hashlib
import os
from pathlib import Path

from dcl_jax.io.atomic import replacing, require_writable

_HASHES = ".dcl-jax-outputs"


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
