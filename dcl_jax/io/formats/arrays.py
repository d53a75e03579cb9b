"""NumPy's NPY and NPZ. A lone array goes by `data`, or by the names of its fields."""

import math
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcl_jax.io.archive import Archive, open_archive, read_header
from dcl_jax.io.limits import Allowance, Unreadable
from dcl_jax.io.names import Request
from dcl_jax.io.series import Deferred, tree_channels

_CURE = "Save it with numpy.savez."
_VALUE_BYTES = 8


def _member(archive: Archive, name: str) -> Any:
    try:
        shape, dtype = archive.describe(name)
    except zipfile.BadZipFile as error:
        return Unreadable(f"is truncated, damaged or no plain array ({error}). {_CURE}")
    return archive.read(name) if dtype.names else Deferred(shape, partial(archive.read, name))


def read(path: Path, request: Request) -> Iterator[pd.Series]:
    with path.open("rb") as file:
        is_lone = file.peek(1).startswith(b"\x93")
        shape, dtype = read_header(file) if is_lone else ((), np.dtype(float))
    if not is_lone:
        with open_archive(path, "an NPZ file of plain arrays", _CURE) as archive:
            yield from tree_channels(
                request, {name: _member(archive, name) for name in archive.names}
            )
        return
    if dtype.hasobject:
        raise Unreadable("holds pickled objects, which are never loaded. Save numbers.")
    Allowance().take(math.prod(shape) * math.ceil(dtype.itemsize / _VALUE_BYTES))
    array = np.load(path, allow_pickle=False)
    fields = {name: array[name] for name in array.dtype.names or ()}
    yield from tree_channels(request, fields or {"data": array})
