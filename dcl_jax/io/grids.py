"""What a grid of cells holds: a column for each channel, a row for each reading, or a time
column for each channel. Names, positions and `dcl-jax info` all get the same answer."""

from dcl_jax.io import long_tables, own_times
from dcl_jax.io.table import Grid, Request, Table


def table_of(grid: Grid, request: Request) -> Table:
    return long_tables.read(grid, request) or own_times.read(grid, request) or grid.select(request)
