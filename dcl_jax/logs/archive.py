"""This module reads NPZ files that may be damaged or foreign.

Both saved models and NPZ logs are opened through it. It never unpickles. Before an array's memory
is allocated, it checks that the size in the array's header is the size that the archive lists.
"""

import lzma
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy


def read_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and the dtype of the array in an NPY file, which is open in binary mode.

    NumPy offers no reader of a version 3 header. That of version 2 gives its sizes rightly but
    garbles a field's name such as θ, so take the names from the loaded array.
    """
    is_old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    return shape, dtype


class Archive:
    """An open NPZ file, whose arrays are read only when they are asked for.

    Attributes:
        names: the names of the arrays.
        unpacked_bytes: the size of all arrays once unpacked, for the caller to hold to a limit.
    """

    def __init__(self, file: zipfile.ZipFile) -> None:
        self._file = file
        self._members = {info.filename.removesuffix(".npy"): info for info in file.infolist()}
        self.names = list(self._members)
        self.unpacked_bytes = sum(info.file_size for info in file.infolist())

    def describe(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        """Return an array's shape and dtype, after checking that it is safe to read."""
        info = self._members[name]
        with self._file.open(info) as member:
            try:
                shape, dtype = read_header(member)
            except (ValueError, SyntaxError, TokenError):
                raise zipfile.BadZipFile(f"{name} is not an array") from None
            if dtype.hasobject:
                raise zipfile.BadZipFile(f"{name} holds pickled objects, which are never loaded")
            # NumPy would allocate whatever the header claims before it noticed.
            if math.prod(shape) * dtype.itemsize != info.file_size - member.tell():
                raise zipfile.BadZipFile(f"{name} is not the size that it claims")
        return shape, dtype

    def read(self, name: str) -> np.ndarray:
        self.describe(name)
        with self._file.open(self._members[name]) as member:
            return npy.read_array(member, allow_pickle=False)


@contextmanager
def open_archive(path: str | os.PathLike, what: str, cure: str) -> Iterator[Archive]:
    """Open an NPZ file, and turn any sign of damage into a ValueError.

    In that error's message, `what` says what the file should be and `cure` says what to do.
    """
    with open(path, "rb") as raw:
        try:
            with zipfile.ZipFile(raw) as file:
                yield Archive(file)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            lzma.LZMAError,
            RuntimeError,  # The ZIP's flags ask for a password, or for an unknown method.
            OSError,
            UnicodeDecodeError,
        ) as error:
            raise ValueError(
                f"{path} is truncated, damaged or not {what} ({error}). {cure}"
            ) from None
