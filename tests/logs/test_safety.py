"""Nothing that a log holds is run, unpickled, or read with a wrong sign."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from asammdf import MDF, Signal
from logbook import LOG, ROWS, TEXT, read, written
from rosbags import rosbag1

import dcl_jax as dcl

COUNTS = np.linspace(50_000, 60_000, ROWS).astype("i4")
FLOATS = COUNTS.astype(float)


def mdf_file(folder, conversion, version="4.10", clock=None):
    with MDF(version=version) as file:
        x = Signal(COUNTS, LOG.t.values, name="x", conversion=conversion)
        file.append([x, Signal(LOG.u.values, LOG.t.values, name="u")])
        if clock:
            donor = Signal(COUNTS, LOG.t.values, name="donor", conversion={"formula": clock})
            file.append([donor])
            file.groups[0].channels[0].conversion = file.groups[1].channels[1].conversion
        return file.save(folder / "log")


def in_a_table(conversion):
    """One count has a text, and all others take the conversion."""
    return {"val_0": 0, "text_0": b"off", "default_addr": conversion}


@pytest.mark.parametrize("version", ["3.30", "4.10"])
@pytest.mark.parametrize(
    ("conversion", "expected"),
    [
        ({"formula": "X*X/100"}, FLOATS**2 / 100),
        ({"formula": "pow(X, 2) - 1/2"}, FLOATS**2 - 0.5),
        ({"formula": "exp(-x/1e5) + max(X, 55000)"}, np.exp(-FLOATS / 1e5) + FLOATS.clip(55000)),
        ({"P1": 1.0, "P2": 0.0, "P3": 1.0, "P4": 0.0, "P5": 0.0, "P6": 2.0}, (FLOATS**2 + 1) / 2),
    ],
)
def test_an_mdf_conversion_is_arithmetic_on_floats(tmp_path, version, conversion, expected):
    (run,), _ = read(mdf_file(tmp_path, conversion, version), time="time")
    np.testing.assert_allclose(run.states[:, 0], expected, rtol=1e-14)


def test_an_mdf_formula_inside_a_table_is_applied(tmp_path):
    (run,), _ = read(mdf_file(tmp_path, in_a_table({"formula": "X*X"})), time="time")
    np.testing.assert_array_equal(run.states[:, 0], FLOATS**2)


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_an_mdf_clock_takes_its_formula(tmp_path, version):
    (run,), _ = read(mdf_file(tmp_path, None, version, clock="2*X"), time="time")
    assert run.columns.step == pytest.approx(0.02)


@pytest.fixture
def trap(tmp_path, monkeypatch):
    """Python that would make a file. No test may leave that file behind."""
    monkeypatch.chdir(tmp_path)
    yield "len(open('ran','w').name)"
    assert not Path("ran").exists()


@pytest.mark.parametrize("place", ["channel", "table", "clock", "version 3"])
def test_python_in_an_mdf_formula_is_refused_by_name(tmp_path, trap, place):
    formula = {"formula": f"X+{trap}"}
    conversion = {"table": in_a_table(formula), "clock": None}.get(place, formula)
    version, clock = "3.30" if place == "version 3" else "4.10", place == "clock" and f"X+{trap}"
    with pytest.raises(ValueError, match=r"'(x|time)' is converted by .* not plain arithmetic"):
        read(mdf_file(tmp_path, conversion, version, clock), time="time")


@pytest.mark.parametrize("formula", ["X^2", "X.real", "sqrt(X, X)", "Y", "X +"])
def test_an_unclear_mdf_formula_costs_only_its_own_channel(tmp_path, formula):
    path = mdf_file(tmp_path, {"formula": formula})
    with pytest.raises(ValueError, match="'x' is converted by"):
        read(path, time="time")
    (run,), _ = read(path, states="u", controls=(), time="time")
    np.testing.assert_array_equal(run.states[:, 0], LOG.u)


class Pickled:
    def __reduce__(self):
        return open, ("ran", "w")


def pickled_npy(path):
    np.save(path, np.array([Pickled()] * ROWS))


def pickled_npz(path):
    np.savez(path, t=LOG.t, u=LOG.u, x=np.array([Pickled()] * ROWS))


def pickled_hdf5(path):
    """As pandas stores a frame, whose names it would unpickle."""
    with h5py.File(path, "w") as file:
        group = file.create_group("frame")
        group.attrs["pandas_type"] = "frame_table"
        table = group.create_dataset("table", data=np.zeros(ROWS, [("index", "i8"), ("v", "f8")]))
        table.attrs["v_kind"] = np.bytes_(pickle.dumps(Pickled(), 0))


def pickled_parquet(path):
    """As old versions of Arrow stored a column's Python type."""
    metadata = {"ARROW:extension:name": "arrow.py_extension_type"}
    metadata["ARROW:extension:metadata"] = pickle.dumps(Pickled(), 0)
    schema = pa.schema([pa.field("other", pa.float64(), metadata=metadata)])
    pq.write_table(pa.table([LOG.x], schema=schema), path)


def plain_pickle(path):
    pd.to_pickle(Pickled(), path)


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (pickled_npy, "log.npy"),
        (pickled_npz, "log.npz"),
        (pickled_hdf5, "log.h5"),
        (pickled_parquet, "log.parquet"),
        (plain_pickle, "log.pkl"),
    ],
)
def test_no_reader_unpickles(tmp_path, trap, write, name):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=name):
        read(tmp_path / name)


@pytest.mark.parametrize("line", ["float64 x={}", "float64 X={}", "string X='+{}+'", "{} x"])
def test_python_in_a_ros_message_definition_is_not_run(tmp_path, trap, line):
    """The library turns a bag's definitions into classes, by generating their source."""
    with rosbag1.Writer(tmp_path / "log.bag") as writer:
        options = {"msgdef": line.format(trap) + "\n", "md5sum": "0" * 32}
        writer.write(writer.add_connection("/rig", "rig/msg/Sample", **options), 1, b"")
    with pytest.raises(ValueError, match=r"log\.bag"):
        read(tmp_path / "log.bag")


def labels_of(folder, names, pattern, parameter="T"):
    for name in names:
        written(folder, TEXT, f"{name}.csv")
    runs = dcl.read_logs(folder, dcl.Columns("x", "u", parameter), param_pattern=pattern)
    return sorted(run.params[0] for run in runs)


@pytest.mark.parametrize(
    "names",
    [
        ["n20degC", "20degC"],
        ["cell_N20degC"],
        ["m20degC", "p20degC"],
        ["Tn20degC", "T10degC"],
        ["Tm20degC", "Tp10degC"],
        ["run-20degC", "run10degC"],
        ["minus_20degC"],
        ["neg20degC"],
        ["–20degC"],
        ["run_.5degC"],
        ["1,000degC"],
    ],
    ids=str,
)
def test_an_ambiguous_label_is_refused(tmp_path, names):
    with pytest.raises(ValueError, match=f"{names[0]}.csv is ambiguous.*--param-table"):
        labels_of(tmp_path, names, "{T}degC")


@pytest.mark.parametrize(
    ("names", "pattern", "expected"),
    [
        (["-20degC", "−10degC", "20degC"], "{T}degC", [-20, -10, 20]),
        (["run10degC", "run20degC"], "{T}degC", [10, 20]),
        (["run-10degC", "run-20degC"], "{T}degC", [10, 20]),
        (["5N_10degC", "cellB20degC"], "{T}degC", [10, 20]),
        (["n10degC", "n20degC"], "n{T}degC", [10, 20]),
    ],
    ids=str,
)
def test_a_clear_label_is_read(tmp_path, names, pattern, expected):
    assert labels_of(tmp_path, names, pattern) == expected


def test_the_initial_of_a_parameter_is_no_sign(tmp_path):
    assert labels_of(tmp_path, ["m1.5kg", "m2kg"], "{mass}kg", "mass") == [1.5, 2]
