"""The reader of NumPy's NPY and NPZ files.

The arrays of an NPZ file keep their names. The single array of an NPY file is named `data`, unless
it is a record array, whose fields have names of their own.
"""

import math
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcl_jax.logs.archive import Archive, open_archive, read_header
from dcl_jax.logs.limits import Allowance, Unreadable
from dcl_jax.logs.names import Request
from dcl_jax.logs.series import Deferred, tree_channels

# This advice ends the messages about a file that cannot be read.
_CURE = "Save it with numpy.savez."
# The limit on a file's values counts this many bytes as one value.
_VALUE_BYTES = 8


def _member(archive: Archive, name: str) -> Any:
    """Return one array of an NPZ file, or the reason why it cannot be read.

    A record array is loaded at once, and any other only when it is asked for.
    """
    try:
        shape, dtype = archive.describe(name)
    except zipfile.BadZipFile as error:
        return Unreadable(f"is truncated, damaged or no plain array ({error}). {_CURE}")
    return archive.read(name) if dtype.names else Deferred(shape, partial(archive.read, name))


def read(path: Path, request: Request) -> Iterator[pd.Series]:
    """Yield a channel for each vector in the file, and for each signal in a matrix."""
    with path.open("rb") as file:
        header = read_header(file) if file.peek(1).startswith(b"\x93") else None
    if header is None:  # Only an NPY file begins with that byte, so this is an NPZ file.
        with open_archive(path, "an NPZ file of plain arrays", _CURE) as archive:
            members = {name: _member(archive, name) for name in archive.names}
            yield from tree_channels(request, members)
        return
    shape, dtype = header
    if dtype.hasobject:
        raise Unreadable("holds pickled objects, which are never loaded. Save numbers.")
    # An array of too many values is refused before it is loaded.
    Allowance().take(math.prod(shape) * math.ceil(dtype.itemsize / _VALUE_BYTES))
    array = np.load(path, allow_pickle=False)
    fields = {name: array[name] for name in array.dtype.names or ()}
    yield from tree_channels(request, fields or {"data": array})
