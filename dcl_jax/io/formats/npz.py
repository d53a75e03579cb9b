"""NumPy's NPZ archives of plain arrays."""

import zipfile
from functools import partial
from pathlib import Path
from typing import Any

from dcl_jax.io.archive import Archive, open_archive
from dcl_jax.io.channel_tables import tables_of
from dcl_jax.io.channels import Unreadable, deferred, tree_channels
from dcl_jax.io.table import Request, Table

_CURE = "Save it with numpy.savez."


def _array(archive: Archive, name: str) -> Any:
    try:
        return deferred(*archive.describe(name), partial(archive.read, name))
    except zipfile.BadZipFile as error:
        return Unreadable(f"is truncated, damaged or no plain array ({error}). {_CURE}")


def read(path: Path, request: Request) -> list[Table]:
    with open_archive(path, "an NPZ file of plain arrays", _CURE) as archive:
        arrays = {name: _array(archive, name) for name in archive.names}
        return tables_of(str(path), list(tree_channels(arrays)), request)
