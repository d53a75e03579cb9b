"""One table in every format: `info`, names and positions must all mean the same columns."""

import contextlib
import io
import json
from argparse import Namespace

import numpy as np
import pandas as pd
import pytest
from common import log_writers
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from logbook import read

from dcl_jax.cli.info import info

NAMES = ["force", "x", "y2", "Volts", "angle", "q_1", "drive"]


@st.composite
def tables(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True))
    rows, rate = draw(st.integers(12, 70)), draw(st.sampled_from([4, 100, 1000]))
    signals = np.random.default_rng(draw(st.integers(0, 99))).uniform(-1, 1, (len(names), rows))
    return pd.DataFrame(
        {"time": np.arange(rows) / rate} | dict(zip(names, signals.round(4), strict=True))
    )


def shown(path):
    options = dict.fromkeys(
        ["plot", "decimal", "sheet", "time", "time_unit", "run", "equations", "sensors"]
    )
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        info(Namespace(file=str(path), json=True, force=False, **options))
    return json.loads(printed.getvalue())


@pytest.mark.parametrize("file", log_writers.WRITERS)
@settings(max_examples=3, phases=[Phase.generate])
@given(table=tables())
def test_info_names_and_positions_agree(tmp_path_factory, file, table):
    path = log_writers.write(table, tmp_path_factory.mktemp("log"), file)
    names, seen = log_writers.names_in(table, file), shown(path)
    listed = {each["name"].rpartition(".")[2]: each for each in seen["columns"]}
    time, *signals = (listed[name] for name in names)
    truth = table.to_numpy()[:, 1:]
    ranges = np.column_stack([truth.min(0), truth.max(0)])
    np.testing.assert_allclose([each["range"] for each in signals], ranges, atol=1e-12)
    for key in ("name", "position"):
        (run,), _ = read(path, [each[key] for each in signals], (), time[key])
        np.testing.assert_allclose(run.states, truth, atol=1e-12)
        assert run.columns.step == pytest.approx(table.time[1])
    if file != "log.npy":  # Nothing marks its time.
        assert seen["step"] == pytest.approx(table.time[1])
