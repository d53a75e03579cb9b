"""Parquet, by pyarrow. Fields of structs go by `struct.field`, and lists by `list[0]`."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dcl_jax.io.formats.frame import from_frame
from dcl_jax.io.table import Request, Table


def read(path: Path, request: Request) -> list[Table]:
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        table = file.read()
    while any(pa.types.is_struct(each) for each in table.schema.types):
        table = table.flatten()
    return [from_frame(str(path), table.to_pandas(), request, "__index_level_0__")]
