"""The reader of Parquet, which uses pyarrow.

A field of a struct is named `struct.field`, and the entries of a list `list[0]`, `list[1]`, ...
"""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dcl_jax.logs.names import Request
from dcl_jax.logs.series import frame_channels


def read(path: Path, request: Request) -> Iterator[pd.Series | str]:
    """Return a series for each column, and any remarks for the user as text."""
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        table = file.read()
    while any(pa.types.is_struct(column_type) for column_type in table.schema.types):
        table = table.flatten()
    # The last argument is the name that pyarrow gives to an unnamed index in the file.
    return frame_channels(request, table.to_pandas(), "__index_level_0__")
