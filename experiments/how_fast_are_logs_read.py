"""How long does a log take to read in each format, and how does that grow with its rows?

One table of five columns is written in each format, whole and with a tenth of its rows. Each time
is the least of several reads. The peer is pandas on the same table as CSV, with its parser that
gets the last digit right. The writers need the dev extra.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import harness, log_writers
from pydantic import Field, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl


class Config(harness.Study):
    rows: PositiveInt
    repeats: PositiveInt
    files: list[str] = Field(list(log_writers.WRITERS))


def make_table(rows: int, seed: int) -> pd.DataFrame:
    signals = np.random.default_rng(seed).uniform(-1, 1, (4, rows)).round(5)
    return pd.DataFrame({"time": np.arange(rows) / 1000} | dict(zip("abcd", signals, strict=True)))


def fastest(read: Callable[[], Any], repeats: int) -> float:
    return min(harness.timed(read)[1] for _ in range(repeats))


def reading_seconds(table: pd.DataFrame, name: str, repeats: int) -> float:
    time, *signals = log_writers.names_in(table, name)
    columns = dcl.Columns(signals[:-1], signals[-1:], time=time)
    with tempfile.TemporaryDirectory() as folder:
        path = log_writers.write(table, Path(folder), name)
        return fastest(partial(dcl.read_logs, path, columns), repeats)


def study(config: Config) -> harness.Outcome:
    harness.require_among(config.files, log_writers.WRITERS, "files")
    tables = [make_table(rows, config.seed) for rows in (config.rows // 10, config.rows)]
    with tempfile.TemporaryDirectory() as folder:
        path = log_writers.write(tables[1], Path(folder), "log.csv")
        read_exactly = partial(pd.read_csv, path, float_precision="round_trip")
        pandas_seconds = fastest(read_exactly, config.repeats)
    rows = []
    for name in tqdm(config.files, desc="Formats", leave=False):
        tenth, whole = (reading_seconds(table, name, config.repeats) for table in tables)
        rows.append(
            {
                "file": name,
                "seconds": whole,
                "over_pandas": whole / pandas_seconds,
                "growth": whole / tenth,
            }
        )
    harness.print_table(rows)
    return {"pandas_seconds": pandas_seconds, "rows": rows}, {}


if __name__ == "__main__":
    harness.main(study, Config)
