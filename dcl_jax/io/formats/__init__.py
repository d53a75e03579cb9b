"""Log formats. Each is a module with `read(path, request) -> list[Table]`, listed in `kinds`."""

from pathlib import Path
from typing import Any

import pandas as pd

from dcl_jax.io.formats import frame, guarded
from dcl_jax.io.formats.kinds import format_of, require
from dcl_jax.io.table import Request, Table


def read_tables(log: Any, request: Request) -> list[Table]:
    """One table for most files, and one for each sheet or group that has the columns."""
    if request.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be one of '.' and ',', but got {request.decimal!r}.")
    if isinstance(log, pd.DataFrame):
        return [frame.from_frame("The DataFrame", log, request)]
    path = Path(log)
    kind = format_of(path)
    if kind.needs:
        require(path, kind.title, *kind.needs)
    try:
        return (guarded.read_isolated if kind.is_isolated else guarded.read_here)(
            kind, path, request
        )
    except MemoryError:
        raise MemoryError(f"{path} does not fit in memory. Split it into several files.") from None
