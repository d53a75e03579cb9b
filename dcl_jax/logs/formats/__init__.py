"""The readers of logs. Each format is a module with `read(path, request)`, listed in `kinds`.

A log is a user's file of recordings, and a channel is one named signal in it. The request names the
columns that the user asked for. A reader gives a pandas series for each channel, as
`dcl_jax.logs.series` describes them, and any remarks for the user as text. The steps that turn
those series into tables and runs are shared by every format.
"""

from pathlib import Path
from typing import Any

import pandas as pd

from dcl_jax.logs.formats import isolation
from dcl_jax.logs.formats.kinds import format_of
from dcl_jax.logs.limits import Unreadable
from dcl_jax.logs.names import Request, Spelling
from dcl_jax.logs.parts import tables_of
from dcl_jax.logs.series import frame_channels


def read_tables(log: Any, request: Request) -> list[pd.DataFrame]:
    """Read the requested columns of a log, which is a path or a DataFrame.

    Most files give one table. A file with several sheets or groups gives a table for each of those
    that has the columns.
    """
    if (decimal := request.spelling.decimal) not in (None, ".", ","):
        raise ValueError(f"decimal must be one of '.' and ',', but got {decimal!r}.")
    source = "The DataFrame" if isinstance(log, pd.DataFrame) else str(log)
    try:
        if isinstance(log, pd.DataFrame):
            return tables_of(source, frame_channels(request, log), request)
        path = Path(log)
        kind = format_of(path)
        if kind.is_isolated:
            return isolation.read_tables(kind, path, request)
        return kind.read_tables(path, request)
    except Unreadable as error:
        raise ValueError(f"{source} {error}") from None
    except MemoryError:
        raise MemoryError(
            f"{source} does not fit in memory. Split it into several files."
        ) from None


def column_names(log: Any, spelling: Spelling) -> list[str]:
    """Return the names of the columns in every sheet. Readers skip the rows where they can.

    `spelling` holds the decimal mark, sheet and encoding that the user gave, if any.
    """
    tables = read_tables(log, Request(spelling=spelling, names_only=True))
    return [name for table in tables for name in table.attrs["header"]]
