"""One table in every format: `info`, names and positions must all mean the same columns."""

import contextlib
import io
import json

import numpy as np
import pandas as pd
import pytest
from common import log_writers
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from logbook import LOG, read, written

from dcl_jax.cli.info import info
from dcl_jax.cli.parser import build_parser

NAMES = ["force", "x", "y2", "Volts", "angle", "q_1", "drive"]


@st.composite
def tables(draw):
    names = draw(st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True))
    rows, rate = draw(st.integers(12, 70)), draw(st.sampled_from([4, 100, 1000]))
    signals = np.random.default_rng(draw(st.integers(0, 99))).uniform(-1, 1, (len(names), rows))
    return pd.DataFrame(
        {"time": np.arange(rows) / rate} | dict(zip(names, signals.round(4), strict=True))
    )


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        info(build_parser().parse_args(["info", *map(str, arguments)]))
    return output.getvalue()


def shown(path):
    return json.loads(printed(path, "--json"))


def test_the_finest_of_several_clocks_is_taken(tmp_path):
    stamps = [f"2024-01-31 12:00:{row // 10:02}" for row in range(len(LOG))]
    seen = shown(written(tmp_path, LOG.assign(TimeStamp=stamps).iloc[:, ::-1].to_csv(index=False)))
    assert (seen["time"], seen["step"]) == ("t", pytest.approx(0.01))


def test_many_logs_make_one_table(tmp_path):
    for number in range(3):
        written(tmp_path, LOG.drop(9).to_csv(index=False), f"{number}.csv")
    text = printed(tmp_path, "--stop", 0.2)
    assert [line.split()[1:] for line in text.splitlines()[1:4]] == [
        ["20", "3", "t", "0.01", "2", "1"]
    ] * 3
    assert text.count("gap(s)") == 1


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
