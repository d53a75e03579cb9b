"""Each binary format, written by a library other than its reader where there is one."""

import datetime
import struct
from pathlib import Path

import matio
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logbook import LINES, LOG, ROWS, TEXT, assert_reads_as_the_log, read, written
from nptdms import ChannelObject, GroupObject, TdmsWriter
from scipy.io import savemat

import dcl_jax as dcl

ARRAYS = {name: LOG[name].to_numpy() for name in LOG}
TABLE = [list(LOG), *LOG.to_numpy().tolist()]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def with_times(make):
    return [TABLE[0], *([make(at), *row[1:]] for at, row in enumerate(TABLE[1:]))]


MIDNIGHT, TICK = datetime.datetime(2024, 1, 31), datetime.timedelta(milliseconds=10)
SHEETS = {
    "titled": [["Rig 4"], [], *([None, *row] for row in [TABLE[0], ["s", "m", "N"], *TABLE[1:]])],
    "dates": with_times(lambda at: MIDNIGHT + (at - 9) * TICK),
    "times of day": with_times(lambda at: (MIDNIGHT + (at + 1) * TICK).time()),
    "durations": with_times(lambda at: at * TICK),
    "text": [TABLE[0], *([str(cell).replace(".", ",") for cell in row] for row in TABLE[1:])],
    "pasted": [[line] for line in TEXT.splitlines()],
}


@pytest.mark.parametrize("name", SHEETS)
def test_workbooks(tmp_path, name):
    path = workbook(tmp_path / "log.xlsx", about=[["Logs of the rig"]], data=SHEETS[name])
    assert_reads_as_the_log(path)


def test_each_sheet_with_the_columns_is_a_run(tmp_path):
    path = workbook(tmp_path / "log.xlsx", one=TABLE, two=TABLE)
    assert_reads_as_the_log(path, copies=2, note="sheet 'one', sheet 'two'")
    workbook(path, one=TABLE, two=[*TABLE[:4], [0.03, "bad", 1]])
    with pytest.raises(ValueError, match="sheet 'two', row 5, column 'x'"):
        read(path)


def test_a_number_in_a_sheet_is_never_taken_for_thousands(tmp_path):
    path = workbook(tmp_path / "log.xlsx", data=[["x"], [1.234], ["2,5"], [3]])
    assert read(path, controls=(), time=None)[0][0].states[:, 0].tolist() == [1.234, 2.5, 3]


def test_a_parameter_table_may_be_a_workbook_in_the_folder(tmp_path):
    written(tmp_path, TEXT, "007.csv")
    table = workbook(tmp_path / "masses.xlsx", data=[["run", "mass"], ["007", 1.5]])
    (run,) = dcl.read_logs(tmp_path, dcl.Columns("x", "u", "mass"), param_table=table)
    assert run.params.tolist() == [1.5]


def test_parquet_and_text_that_is_called_a_spreadsheet(tmp_path):
    LOG.assign(t=pd.to_timedelta(LOG.t, "s")).set_index("t").to_parquet(tmp_path / "log.parquet")
    assert_reads_as_the_log(tmp_path / "log.parquet")
    assert_reads_as_the_log(written(tmp_path, TEXT, "log.xls"))


def structs(*items):
    array = np.empty((1, len(items)), [(name, object) for name in items[0]])
    array[0] = [tuple(item.values()) for item in items]
    return array


def scope(times, **signals):
    items = ({"values": values[:, None], "label": name} for name, values in signals.items())
    return {"time": times[:, None], "signals": structs(*items), "blockName": "rig/Scope"}


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"d": LOG.to_numpy().T}, {"time": "d[0]", "states": "d[1]", "controls": "d[2]"}),
        ({"s": scope(ARRAYS["t"], x=ARRAYS["x"], u=ARRAYS["u"])}, {"time": "time"}),
        (
            {"a": scope(ARRAYS["t"], x=ARRAYS["x"]), "b": scope(ARRAYS["t"], u=ARRAYS["u"])},
            {"time": "time"},
        ),
        ({"log": structs(*LOG.to_dict("records"))}, {}),
        ({"runs": structs(ARRAYS, ARRAYS)}, {"copies": 2, "note": "runs(1), runs(2)"}),
        (
            {"runs": structs(ARRAYS, ARRAYS | {"x": -LOG.x.to_numpy()})},
            {"states": "runs(1).x", "controls": "runs(1).u"},
        ),
    ],
)
def test_matlabs_containers(tmp_path, variables, options):
    savemat(tmp_path / "log.mat", variables)
    assert_reads_as_the_log(tmp_path / "log.mat", **options)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize("content", ["arrays", "table", "timetable"])
def test_matlabs_versions_and_tables(tmp_path, version, content):
    times = (10 * np.arange(ROWS)).astype("m8[ms]")
    tables = {"table": LOG, "timetable": LOG.assign(t=times).set_index("t")}
    variables = {"log": tables[content]} if content in tables else dict(ARRAYS)
    matio.save_to_mat(tmp_path / "log.mat", variables, version=version)
    assert_reads_as_the_log(tmp_path / "log.mat")


def write_tdms(path, *groups):
    with TdmsWriter(path) as writer:
        for group in groups:
            timing = {"wf_increment": 0.01, "wf_start_offset": 0.0}
            channels = [ChannelObject(group, name, ARRAYS[name], timing) for name in "xu"]
            writer.write_segment([GroupObject(group, {"mass": len(group)}), *channels])
    return path


def test_tdms_has_a_clock_and_parameters_in_its_properties(tmp_path):
    assert_reads_as_the_log(write_tdms(tmp_path / "log.tdms", "rig"), time="time")
    with pytest.warns(match="group 'a', group 'bb'"):
        runs = dcl.read_logs(
            write_tdms(tmp_path / "log.tdms", "a", "bb"), dcl.Columns("x", "u", "mass", "time")
        )
    assert [run.params.tolist() for run in runs] == [[1], [2]]
    with pytest.raises(ValueError, match=r"no column 't', only .*'time'"):
        read(tmp_path / "log.tdms")


def test_a_tdms_file_that_was_cut_off_says_so(tmp_path):
    path = write_tdms(tmp_path / "log.tdms", "rig")
    path.write_bytes(path.read_bytes()[:-80])
    assert "cut off" in read(path, controls=(), time="time")[1]


def ulog(**topics):
    def message(kind, payload):
        return struct.pack("<Hc", len(payload), kind) + payload

    parts = [b"ULog\x01\x12\x35\x01" + struct.pack("<Q", 0)]
    parts += [message(b"F", f"{n}_topic:uint64_t timestamp;double {n};".encode()) for n in topics]
    for number, (name, samples) in enumerate(topics.items()):
        parts.append(message(b"A", struct.pack("<BH", 0, number) + f"{name}_topic".encode()))
        parts += [message(b"D", struct.pack("<HQd", number, *sample)) for sample in samples]
    return b"".join(parts)


def test_ulog_topics_are_brought_to_one_clock(tmp_path):
    stamps = 52_000_000 + 10_000 * np.arange(ROWS)
    fast = zip(52_000_000 + 5000 * np.arange(2 * ROWS), LOG.u.repeat(2), strict=True)
    path = written(tmp_path, ulog(x=zip(stamps, LOG.x, strict=True), u=fast), "log.ulg")
    assert_reads_as_the_log(path, states="x_topic.x", time="timestamp", note="one clock of 0.01 s")
    with pytest.raises(ValueError, match="Name the time column, 'timestamp'"):
        read(path, time=None)


def lvm(columns, *starts):
    lines = [
        "LabVIEW Measurement\t",
        "Separator\tTab",
        f"X_Columns\t{columns}",
        "***End_of_Header***\t",
    ]
    names = {"No": "x\tu", "One": "x\tu", "Multi": "x\tX_Value\tu"}[columns]
    for start, end in zip(starts, [*starts[1:], ROWS], strict=True):
        lines += [
            "\t",
            "Channels\t2\t\t",
            f"X0\t{start / 100}\t{start / 100}\t",
            "Delta_X\t0.01\t0.01\t",
        ]
        lines += ["***End_of_Header***\t\t\t", f"X_Value\t{names}\tComment"]
        for t, x, u in (line.split(",") for line in LINES[start:end]):
            lines.append(
                "\t".join({"No": ["", x, u], "One": [t, x, u], "Multi": [t, x, t, u]}[columns])
            )
    return "\r\n".join(lines) + "\r\n"


@pytest.mark.parametrize("columns", ["No", "One", "Multi"])
@pytest.mark.parametrize("mark", [".", ","])
def test_labview_in_segments(tmp_path, columns, mark):
    path = written(tmp_path, lvm(columns, 0, 10, 25).replace(".", mark), "log.lvm")
    assert_reads_as_the_log(path, time="X_Value")
    assert_reads_as_the_log(path, None, time=None)


def test_labview_by_position_and_with_a_bad_cell(tmp_path):
    text = lvm("No", 0)
    assert_reads_as_the_log(
        written(tmp_path, text, "log.lvm"), time="@1", states="@2", controls="@3"
    )
    with pytest.raises(ValueError, match="line 12, column 'x': 'bad'"):
        read(written(tmp_path, text.replace("1.3272", "bad"), "log.lvm"), time="X_Value")


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    np.savez(folder / "plain.npz", **ARRAYS)
    np.savez_compressed(folder / "packed.npz", **ARRAYS)
    savemat(folder / "plain.mat", {"log": ARRAYS})
    savemat(folder / "packed.mat", ARRAYS, do_compression=True)
    matio.save_to_mat(folder / "hdf.mat", dict(ARRAYS))
    LOG.to_parquet(folder / "log.parquet")
    workbook(folder / "log.xlsx", data=TABLE)
    written(folder, TEXT)
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def damaged(raw, choose):
    """The structure is mostly at the two ends of a file."""
    at = choose.choice(
        [choose.randrange(len(raw)), choose.randrange(300), -1 - choose.randrange(300)]
    )
    changed = bytearray(raw)
    changed[at] ^= choose.choice([1, 8, 64, 255])
    return choose.choice([changed, changed, raw[:at], raw[:at] + b"\xff\x00" + raw[at:]])


@settings(max_examples=120)
@given(st.randoms(use_true_random=True))
def test_damaged_logs_give_a_clear_error(tmp_path_factory, sound, choose):
    name = choose.choice(sorted(sound))
    path = written(tmp_path_factory.mktemp("log"), bytes(damaged(sound[name], choose)), name)
    try:
        runs, message = read(path)[0], name
    except ValueError as error:
        runs, message = [], str(error)
    assert name in message
    if name.endswith((".npz", ".xlsx")):  # These have checksums.
        assert all(np.array_equal(run.states[:, 0], LOG.x) for run in runs)


@settings(max_examples=60)
@given(st.randoms(use_true_random=True), st.sampled_from(["version_1_low_rank", "version_2"]))
def test_damaged_models_give_a_clear_error(tmp_path_factory, choose, name):
    original = Path(__file__).parents[1] / f"files/{name}.npz"
    path = written(
        tmp_path_factory.mktemp("model"), bytes(damaged(original.read_bytes(), choose)), "m.npz"
    )
    try:
        weights, message = dcl.load(path).one_step.weights, path.name
    except ValueError as error:
        weights, message = None, str(error)
    assert path.name in message
    assert weights is None or np.array_equal(weights, np.load(original)["weights"])


def test_a_readers_crash_is_an_error_and_the_next_file_is_read(tmp_path):
    savemat(tmp_path / "log.mat", ARRAYS)
    raw = bytearray((tmp_path / "log.mat").read_bytes())
    raw[raw.index(struct.pack("<II", 9, 8 * ROWS))] = 200  # The type of an array's numbers.
    with pytest.raises(ValueError, match=r"bad\.mat is truncated, damaged"):
        read(written(tmp_path, bytes(raw), "bad.mat"))
    assert_reads_as_the_log(tmp_path / "log.mat")


def test_a_zip_that_asks_for_a_password_is_an_error(tmp_path, sound):
    raw = bytearray(sound["plain.npz"])
    raw[raw.index(b"PK\x01\x02") + 8] |= 1
    with pytest.raises(ValueError, match="truncated, damaged"):
        read(written(tmp_path, bytes(raw), "log.npz"))
