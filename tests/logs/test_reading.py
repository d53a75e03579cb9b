import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import dcl_jax as dcl
from dcl_jax.storage.writing import csv_text

COLUMNS = dcl.Columns(["x", "Höhe"], ["u"], ["mass"], "t")
STATES = np.random.default_rng(0).normal(0, [1, 2000], (12, 2)).round(4)
FRAME = pd.DataFrame(
    {
        "t": np.arange(12) / 10,
        "x": STATES[:, 0],
        "Höhe": STATES[:, 1],
        "u": np.arange(12) - 5.5,
        "mass": 1.25,
    }
)
CSV = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = CSV.splitlines()
STAMPS = pd.date_range("2024-03-31 23:59:59.5", periods=12, freq="100ms")


def with_times(times, **options):
    return FRAME.assign(t=times).to_csv(index=False, **options)


def with_line(index, line):
    return "\n".join([HEADER, *LINES[:index], line, *LINES[index + 1 :]])


@pytest.fixture
def read(tmp_path):
    def read(content, columns=COLUMNS, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return dcl.read_logs(path, columns, **options)

    return read


def assert_is_the_log(runs):
    (run,) = runs
    np.testing.assert_array_equal(run.states, STATES)
    np.testing.assert_array_equal(run.controls[:, 0], FRAME.u[:-1])
    assert run.params.tolist() == [1.25]
    assert run.columns.step == pytest.approx(0.1)


RESPELLINGS = {
    **{
        encoding: CSV.encode(encoding)
        for encoding in (
            "utf-8-sig",
            "utf-16",
            "utf-16-be",
            "utf-32",
            "cp1252",
            "cp850",
            "mac_roman",
        )
    },
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "blanks": CSV.replace(",", "   "),
    "semicolons": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": FRAME.assign(Höhe=FRAME.Höhe.map("{:,}".format)).to_csv(index=False),
    "title": "Rig 4\nt,x,Höhe,u,mass\nwere logged, on Monday\n\n" + CSV,
    "commented header": "# " + CSV,
    "units": "\n".join([HEADER, "s,m,mm,N,kg", *LINES]),
    "blank rows": "\n".join(["", HEADER, "", *LINES[:5], "", ",,,,", *LINES[5:], "", ""]),
    "case and spaces": "\n".join([" T, X ,HÖHE ,  u,Mass", *LINES]),
    "trailing commas": "\n".join([HEADER, *(line + "," for line in LINES)]),
    "other order": FRAME.iloc[:, ::-1].to_csv(),
    "true minus": CSV.replace("-", "−"),
    "iso": with_times(STAMPS.strftime("%Y-%m-%dT%H:%M:%S.%f+02:00")),
    "german dates": with_times(
        (STAMPS - pd.Timedelta("1h")).strftime("%d.%m.%Y %H:%M:%S,%f"), sep=";"
    ),
    "clock over midnight": with_times(STAMPS.strftime("%H:%M:%S.%f")),
    "jitter": with_times(FRAME.t + 0.004 * np.r_[0, np.sin(range(10)), 0]),
}


@pytest.mark.parametrize("name", RESPELLINGS)
def test_respellings_read_the_same(read, name):
    with warnings.catch_warnings(action="error"):
        assert_is_the_log(read(RESPELLINGS[name]))


def test_other_containers_read_the_same(tmp_path):
    arrays = {name: FRAME[name].to_numpy() for name in FRAME} | {"mass": 1.25}
    np.savez(tmp_path / "log.npz", **arrays, notes=np.array([None]))
    assert_is_the_log(dcl.read_logs(tmp_path / "log.npz", COLUMNS))
    arrays["h"] = arrays.pop("Höhe")
    savemat(tmp_path / "log.mat", {"meas": arrays})
    assert_is_the_log(
        dcl.read_logs(tmp_path / "log.mat", dataclasses.replace(COLUMNS, states=["x", "meas.h"]))
    )
    assert_is_the_log(dcl.read_logs(FRAME.assign(t=STAMPS).set_index("t"), COLUMNS))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(3, "0.3,abc,1,1,1.25"), "line 5, column 'x': 'abc' is not a number"),
        (with_line(3, "0.3,1,1,1.25"), "line 5: there are 4 cell"),
        (with_line(3, "0,3,1,5,1,5,1,5,1,25"), "line 5: there are more cells"),
        (with_line(3, "0.3,1\x002,1,1,1.25"), "line 5: .* zero byte"),
        (
            FRAME.assign(x="1,234", t=range(12), Höhe=1, u=1, mass=1).to_csv(index=False),
            "line 2, column 'x'.*--decimal",
        ),
        (
            with_times(
                pd.date_range("2024-02-01 23:59:55", periods=12, freq="s").strftime(
                    "%d/%m/%Y %H:%M:%S"
                )
            ),
            "day/month",
        ),
        (with_times(FRAME.t.to_numpy()[::-1]), "time does not advance"),
        (CSV.replace("x,", "x [mm],"), r"no column 'x'.*Did you mean 'x \[mm\]'"),
        (FRAME.assign(y=1).to_csv(index=False).replace(",y", ",x"), "both named 'x'"),
        (FRAME.assign(mass=range(12)).to_csv(index=False), "changes on most rows"),
        (HEADER, "0 row"),
        ("", "is empty"),
        (b"PK\x03\x04", "damaged or not a spreadsheet"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("line", "note"),
    [
        ("0.5,,1,1,1.25", r"1 row\(s\) with a missing"),
        ("NaN,NaN,NaN,NaN,NaN", "missing"),
        ("", r"1 gap\(s\)"),
    ],
)
def test_holes_split_the_run_and_are_counted(read, line, note):
    with pytest.warns(UserWarning, match=note):
        before, after = read(with_line(5, line))
    np.testing.assert_array_equal(before.states, STATES[:5])
    np.testing.assert_array_equal(after.states, STATES[6:])


def test_letter_case_tells_time_from_temperature():
    frame = pd.DataFrame({"T": 20.0, "t": [0, 1, 2], "x": [5, 6, 7]})
    (run,) = dcl.read_logs(frame, dcl.Columns(["X"], [], ["T"], "t"))
    assert (run.params[0], run.columns.step) == (20, 1)


def test_interleaved_runs_are_separated():
    both = pd.concat([FRAME.assign(id="a"), FRAME.assign(id="b", mass=2.0)]).sort_values("t")
    first, second = dcl.read_logs(both, dataclasses.replace(COLUMNS, run="id"))
    assert_is_the_log([first])
    assert second.params[0] == 2


def test_parameters_from_a_table(tmp_path):
    for name in ("a", "b"):
        FRAME.drop(columns="mass").to_csv(tmp_path / f"{name}.csv")
    (tmp_path / "masses.csv").write_text("Mass;File\n1,25;A.csv\n2;b\n")
    first, second = dcl.read_logs(tmp_path, COLUMNS, param_table=tmp_path / "masses.csv")
    assert_is_the_log([first])
    assert second.params[0] == 2
    with pytest.raises(ValueError, match=r"no row for .*b\.csv"):
        dcl.read_logs([tmp_path / "b.csv"], COLUMNS, param_table={"a.csv": 1.0})


def test_averaging_and_inputs_within_their_row(read):
    (run,) = read(CSV, dataclasses.replace(COLUMNS, step=0.3, average=True, input_within_row=True))
    np.testing.assert_allclose(run.states, STATES.reshape(4, 3, 2).mean(axis=1))
    np.testing.assert_allclose(run.controls[:, 0], [-1.5, 1.5, 4.5])


def test_names_are_not_written_as_formulas():
    assert csv_text(["=A1", "a;=b", "x"], np.ones((1, 3))) == '\'=A1,"a;=b",x\n1.0,1.0,1.0\n'
