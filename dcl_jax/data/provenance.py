"""What a model was fitted on: the names and hashes of its sources, the date and the settings.

`fit` stores this record in the model. `score` uses the hashes to recognise runs that the model was
fitted on, whose errors would be too small.
"""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# A memory map is hashed this many rows at a time.
_HASHED_ROWS = 100_000


class SourceFile(NamedTuple):
    """One log, or one run that was given as arrays.

    Attributes:
        sha256: the hash of the file's bytes, or else of the run's outputs.
        runs: for each run, the first 16 hexadecimal digits of its outputs' `hash_of_array`. By
            those, `score` knows the run again.
    """

    name: str
    sha256: str
    runs: tuple[str, ...]


@dataclass(frozen=True)
class Provenance:
    """What a model was fitted on. It holds no absolute path.

    Attributes:
        date: the date of the fit, in UTC.
        version: the version of dcl-jax that made the fit.
        settings: the arguments of `fit`, and those with which the logs were read.
        sources: the `name` and the `sha256` of each log, or of each run's outputs.
    """

    # No field takes part in comparisons, so that models of one shape share their compiled code.
    date: str = field(compare=False)
    version: str = field(compare=False)
    settings: dict[str, Any] = field(compare=False)
    sources: tuple[SourceFile, ...] = field(compare=False)


@dataclass(frozen=True)
class LogFile:
    """The log that a run was read from.

    All of these records compare equal, since JAX would otherwise compile anew for each log's runs.

    Attributes:
        part: the text that follows the file's name to name a part of it, or "" for a whole file.
            A workbook's sheet has a text such as ", sheet 'Monday'".
        settings: the options `start`, `stop`, `decimal`, `sheet` and `encoding` of the reading. The
            model keeps the columns' names and the time step elsewhere, in its `Columns`.
    """

    path: str = field(compare=False)
    sha256: str = field(compare=False)
    part: str = field(compare=False)
    settings: dict[str, Any] = field(compare=False)


def hash_of_array(values: Any) -> str:
    """Return the SHA-256 of the values as little-endian float64, in the order of their rows."""
    digest = hashlib.sha256()
    for first in range(0, len(values), _HASHED_ROWS):
        digest.update(np.ascontiguousarray(values[first : first + _HASHED_ROWS], "<f8").data)
    return digest.hexdigest()


def hash_of_file(path: Path) -> str:
    """Return a file's SHA-256. For a folder, such as a ROS bag, its files are hashed in turn."""
    digest = hashlib.sha256()
    for entry in sorted(path.iterdir()) if path.is_dir() else [path]:
        # A pipe cannot be read a second time, so it gets the hash of no bytes.
        if entry.is_file():
            with entry.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()


def short_names(paths: Sequence[Any]) -> list[str]:
    """Return the paths below their shared folder, so that they tell nothing of the user's disk."""
    parts = [Path(os.path.abspath(path)).parts for path in paths]
    folders = zip(*(path_parts[:-1] for path_parts in parts), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, folders)))
    # The first part is the root or the drive, which is dropped even if the paths do not share it.
    return ["/".join(path_parts[max(shared, 1) :]) for path_parts in parts]
