"""NumPy's NPY: one array, which goes by `data`, or by the names of its fields."""

import math
from pathlib import Path

import numpy as np

from dcl_jax.io.archive import read_header
from dcl_jax.io.channel_tables import tables_of
from dcl_jax.io.channels import deferred, tree_channels
from dcl_jax.io.limits import Allowance, within_count
from dcl_jax.io.table import Request, Table

_VALUE_BYTES = 8


def read(path: Path, request: Request) -> list[Table]:
    with path.open("rb") as file:
        shape, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError(f"{path} holds pickled objects, which are never loaded. Save numbers.")
    Allowance(path).take(math.prod(shape) * math.ceil(dtype.itemsize / _VALUE_BYTES))
    array = deferred(shape, dtype, lambda: np.load(path, allow_pickle=False))
    channels = tree_channels(array if dtype.names else {"data": array})
    return tables_of(str(path), within_count(path, channels), request)
