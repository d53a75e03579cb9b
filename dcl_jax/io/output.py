"""This module writes tables as CSV text that a spreadsheet can open safely."""

import csv
import os
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from dcl_jax.io.written import write_output


def _as_text(name: str) -> str:
    """Prefix an apostrophe to a name that a spreadsheet would otherwise run as a formula."""
    risky = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r"))
    return f"'{name}" if risky else name


def csv_text(names: Sequence[str], values: Float[np.ndarray, "rows columns"]) -> str:
    # Quoting keeps a name whole where the spreadsheet splits at semicolons or tabs.
    header = ",".join(
        '"' + _as_text(name).replace('"', '""') + '"'
        if set(name) & set(',;"\t\r\n')
        else _as_text(name)
        for name in names
    )
    return (
        header + "\n" + pd.DataFrame(values).to_csv(header=False, index=False, lineterminator="\n")
    )


def write_csv(
    path: str | os.PathLike, names: Sequence[str], values: Float[np.ndarray, "rows columns"]
) -> None:
    write_output(path, csv_text(names, values).encode())


def frame_as_csv(frame: pd.DataFrame) -> str:
    """Return a DataFrame as CSV text. The items of a list in a cell are joined by spaces."""

    def spelled(cell: object) -> object:
        text = " ".join(cell) if isinstance(cell, list) else cell
        return _as_text(text) if isinstance(text, str) else text

    return str(
        frame.map(spelled).to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    )
