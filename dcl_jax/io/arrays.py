"""Tables from NPZ files, MATLAB files and DataFrames."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcl_jax.io.archive import open_archive
from dcl_jax.io.table import Table, find_columns, locate


def from_frame(
    frame: pd.DataFrame, wanted: Sequence[str], optional: Sequence[str], decimal: str | None
) -> Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [str(name) for name in frame.columns]
    positions = locate("The DataFrame", header, wanted, optional)
    return Table(
        "The DataFrame",
        header,
        positions,
        lambda index: frame.iloc[:, index],
        np.arange(len(frame)),
        decimal=decimal,
    )


def _leaves(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Fields of structs as `struct.field`, and columns of matrices as `matrix[0]`."""
    if isinstance(value, Mapping) or getattr(getattr(value, "dtype", None), "names", None):
        for field in value if isinstance(value, Mapping) else value.dtype.names:
            yield from _leaves(f"{name}.{field}", value[field])
    elif isinstance(value, np.ndarray | str | int | float):
        array = np.squeeze(value)
        if array.ndim <= 1:
            yield name, array
        elif array.ndim == 2 and array.shape[1] <= array.shape[0]:
            yield from ((f"{name}[{index}]", column) for index, column in enumerate(array.T))


def _from_arrays(
    path: Path,
    names: Sequence[str],
    read: Callable[[str], Any],
    wanted: Sequence[str],
    optional: Sequence[str],
) -> Table:
    # Where every name is that of an array, the others need not be read, or even readable.
    found = find_columns(names, [*wanted, *optional])
    if all(found[name] for name in wanted):
        names = [names[index] for indices in found.values() for index in indices]
    leaves = [leaf for name in names for leaf in _leaves(name, read(name))]
    # A field goes by its own name, unless its full one is asked for.
    header = [name if name in found else name.rpartition(".")[2] for name, _ in leaves]
    positions = locate(str(path), header, wanted, optional)
    lengths = {name: leaves[index][1].size for name, index in positions.items()}
    rows = max(lengths.values())
    if any(length not in (1, rows) for length in lengths.values()):
        raise ValueError(
            f"{path}: the arrays differ in length, {lengths}. Give each one value per sample."
        )

    def column_at(index: int) -> pd.Series:
        array = leaves[index][1]
        native = str if array.dtype.kind == "S" else array.dtype.newbyteorder("=")
        return pd.Series(np.broadcast_to(array.astype(native), rows))

    return Table(str(path), header, positions, column_at, 1 + np.arange(rows))


def read_npz(path: Path, wanted: Sequence[str], optional: Sequence[str]) -> Table:
    with open_archive(path, "an NPZ file of plain arrays", "Save it with numpy.savez.") as archive:
        return _from_arrays(path, archive.names, archive.read, wanted, optional)


def read_matlab(path: Path, wanted: Sequence[str], optional: Sequence[str]) -> Table:
    from scipy.io import loadmat

    with path.open("rb") as file:
        try:
            variables = loadmat(file, simplify_cells=True)
        except Exception as error:  # SciPy raises almost anything on a damaged file.
            raise ValueError(
                f"{path} is damaged, or not a MATLAB file of version 7 or below ({error}). "
                "Save it with save(..., '-v7')."
            ) from None
    names = [name for name in variables if not name.startswith("__")]
    return _from_arrays(path, names, variables.get, wanted, optional)
