"""What the formats' own libraries and conventions say, where a plain reading would be wrong."""

import json
import pickle
import struct

import h5py
import numpy as np
import pandas as pd
import pytest
from asammdf import MDF, Signal
from logbook import LOG, ROWS, TEXT, assert_reads_as_the_log, read, written
from nptdms import ChannelObject, TdmsWriter
from rosbags import rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.io import savemat, wavfile
from test_formats import ARRAYS

import dcl_jax as dcl

TIMES = ARRAYS["t"]


@pytest.mark.parametrize("backend", ["category", "string[pyarrow]", "boolean"])
def test_a_switch_is_read_in_any_of_pandas_types(backend):
    truth = np.arange(ROWS) % 2
    cells = truth == 1 if backend == "boolean" else np.array(["off", "on"])[truth]
    (run,), _ = read(LOG.assign(u=pd.Series(cells, dtype=backend)))
    np.testing.assert_array_equal(run.controls[:, 0], truth[:-1])


def test_categories_in_a_pandas_table_are_their_values(tmp_path):
    levels, codes = np.unique(LOG.u, return_inverse=True)
    rows = np.rec.fromarrays([np.arange(ROWS), TIMES, LOG.x, codes], names="index,t,x,u")
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["df/table"] = rows
        file["df/meta/u/meta/table"] = np.rec.fromarrays([levels], names="values")
        file["df"].attrs["pandas_type"], file["df/table"].attrs["u_meta"] = (
            "frame_table",
            "category",
        )
        for name in "txu":
            file["df/table"].attrs[f"{name}_kind"] = np.bytes_(pickle.dumps([name], 0))
    assert_reads_as_the_log(tmp_path / "log.h5")


@pytest.mark.parametrize(
    ("mark", "attributes"),
    [
        (-32767, {}),
        (-5, {"_FillValue": np.int16(-5)}),
        (32767, {"missing_value": np.array([-32768, 32767], "i2")}),
        (30000, {"valid_range": np.array([0, 99], "i2")}),
        (-1, {"valid_min": np.int16(0)}),
    ],
)
def test_netcdfs_marks_are_missing_samples(tmp_path, mark, attributes):
    counts = np.where(np.arange(ROWS) == 9, mark, np.arange(ROWS)).astype("i2")
    with h5py.File(tmp_path / "log.nc", "w") as file:
        file.attrs["_NCProperties"], file["t"] = "version=2", TIMES
        file.create_dataset("x", data=counts, fillvalue=-32767)
        file["x"].attrs.update(attributes | {"scale_factor": 0.5})
    runs, _ = read(tmp_path / "log.nc", controls=())
    found = np.concatenate([run.states[:, 0] for run in runs])
    np.testing.assert_array_equal(found, np.delete(np.arange(ROWS), 9) / 2)


def test_unsigned_counts_and_names_beyond_ascii_in_hdf5(tmp_path):
    counts = (120 + np.arange(ROWS)).astype("u1")
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["t"], file[b"T \xb0C"] = TIMES, counts.view("i1")
        file[b"T \xb0C"].attrs["_Unsigned"] = "true"
    (run,), _ = read(tmp_path / "log.h5", "T °C", ())
    np.testing.assert_array_equal(run.states[:, 0], counts)


def test_mdf_keeps_the_numbers_of_a_text_table_and_refuses_an_invalid_channel(tmp_path):
    gears, texts = (np.arange(ROWS) % 3).astype("u1"), [b"Neutral", b"First", b"Second", b"SNA"]
    gears[9] = 3
    table = {f"val_{k}": k for k in range(4)} | {f"text_{k}": texts[k] for k in range(4)}
    with MDF(version="4.10") as file:
        file.append(
            [Signal(gears, TIMES, name="gear", conversion=table), Signal(TIMES, TIMES, name="x")]
        )
        file.groups[0].channels[2].flags |= 1
        path = file.save(tmp_path / "log.mf4")
    runs, _ = read(path, "gear", (), "time")
    np.testing.assert_array_equal(np.vstack([e.states for e in runs])[:, 0], np.delete(gears, 9))
    with pytest.raises(ValueError, match="'x' is marked as invalid"):
        read(path, "x", (), "time")


def test_tdms_waveforms_are_lined_up_by_relative_starts(tmp_path):
    def waveform(name, start):
        about = {"wf_increment": 0.01, "wf_start_time": np.datetime64(f"1904-01-01T00:00:{start}")}
        return ChannelObject("rig", name, ARRAYS[name], about)

    with TdmsWriter(tmp_path / "log.tdms") as file:
        file.write_segment([waveform("x", "00.000000"), waveform("u", "00.100000")])
    (run,), _ = read(tmp_path / "log.tdms", time="time")
    np.testing.assert_allclose(run.states[:, 0], LOG.x[10:], atol=1e-3)


@pytest.mark.parametrize("orient", ["columns", "index"])
def test_json_rows_are_in_the_order_of_their_labels(tmp_path, orient):
    text = json.dumps(json.loads(LOG.to_json(orient=orient)), sort_keys=True)
    assert_reads_as_the_log(written(tmp_path, text, "log.json"), None, time=None)
    timed = LOG.set_index(pd.date_range("2024", periods=ROWS, freq="10ms"))
    text = timed.to_json(orient=orient, date_format="iso")
    assert_reads_as_the_log(written(tmp_path, text, "log.json"), time="index")


def test_a_struct_array_is_counted_down_its_columns(tmp_path):
    array = np.zeros((2, 2), [("x", "O")])
    for row, column in np.ndindex(2, 2):
        array[row, column] = (TIMES + row + 2 * column,)
    savemat(tmp_path / "log.mat", {"S": array})
    (run,), _ = read(tmp_path / "log.mat", "S(2).x", (), None)
    np.testing.assert_array_equal(run.states[:, 0], TIMES + 1)


def test_a_time_types_multiplier_counts(tmp_path):
    np.savez(tmp_path / "log.npz", **ARRAYS | {"t": np.arange(ROWS).astype("m8[10ms]")})
    assert_reads_as_the_log(tmp_path / "log.npz")


@pytest.mark.parametrize("samples", [0, 10, 99])
def test_a_wav_is_read_whole_whatever_its_header_says(tmp_path, samples):
    wavfile.write(path := tmp_path / "log.wav", 100, (1024 * np.arange(ROWS)).astype("i2"))
    raw = bytearray(path.read_bytes())
    struct.pack_into("<I", raw, 4, 36 + 2 * samples)
    struct.pack_into("<I", raw, 40, 2 * samples)
    (run,), said = read(written(tmp_path, bytes(raw), "log.wav"), "ch1", (), "time")
    np.testing.assert_array_equal(run.states[:, 0], np.arange(ROWS) / 32)
    assert "another length" in said


def temperature_bag(path, frames, is_packed=False):
    store, kind = get_typestore(Stores.LATEST), "sensor_msgs/msg/Temperature"
    writer = rosbag2.Writer(path, version=9)
    if is_packed:
        writer.set_compression(rosbag2.CompressionMode.FILE, rosbag2.CompressionFormat.ZSTD)
    with writer:
        topic = writer.add_connection("/t", kind, typestore=store)
        writer.write(writer.add_connection("/broken", kind, typestore=store), 1, b"\0\1\0\0")
        for row, at in np.ndindex(ROWS, len(frames)):
            stamp = store.types["builtin_interfaces/msg/Time"](1, 0)
            message = store.types[kind](
                store.types["std_msgs/msg/Header"](stamp, frames[at]), LOG.x[row] + at, 0.0
            )
            writer.write(topic, 10**7 * (row + 1) + at, store.serialize_cdr(message, kind))
    return path


@pytest.mark.parametrize("name", ["packed", "run.bag"])
def test_a_bag_is_read_compressed_or_renamed_and_beside_a_broken_topic(tmp_path, name):
    path = temperature_bag(tmp_path / name, "a", is_packed=name == "packed")
    (run,), _ = read(path, "/t.temperature", (), "time")
    np.testing.assert_array_equal(run.states[:, 0], LOG.x)
    with pytest.raises(ValueError, match="cannot be decoded"):
        read(path, "/broken.temperature", (), "time")


def test_sensors_that_share_a_topic_are_read_apart(tmp_path):
    path = temperature_bag(tmp_path / "bag", "ab")
    with pytest.raises(ValueError, match=r"take turns.*/t\[b\]"):
        read(path, "/t.temperature", (), "time")
    (run,), _ = read(path, "/t[b].temperature", (), "time")
    np.testing.assert_array_equal(run.states[:, 0], LOG.x + 1)


@pytest.mark.parametrize(
    ("name", "page"), [("сила", "cp1251"), ("荷重", "cp932"), ("síła", "cp1250")]
)
def test_a_name_in_another_code_page_is_found_and_can_be_declared(tmp_path, name, page):
    path = written(tmp_path, TEXT.replace("x", name).encode(page))
    assert_reads_as_the_log(path, states=name)
    (run,) = dcl.read_logs(path, dcl.Columns(f"{name[0]}*"), encoding=page)
    np.testing.assert_array_equal(run.states[:, 0], LOG.x)
    with pytest.raises(ValueError, match=r"cannot be read as utf-8.*--encoding"):
        dcl.read_logs(path, dcl.Columns(name), encoding="utf-8")


@pytest.mark.parametrize(("time", "temperature"), [("t [s]", "T"), ("t", "T")])
def test_a_temperature_is_not_taken_for_the_time(time, temperature):
    frame = pd.DataFrame({time: TIMES, temperature: 20 + np.arange(ROWS) ** 1.1, "x": LOG.x})
    for states in ["T"], ["x"]:
        (run,) = dcl.read_logs(frame, dcl.Columns(states, time="t"))
        assert run.columns.step == pytest.approx(TIMES[1] - TIMES[0])


def test_one_column_is_not_both_the_time_and_a_signal():
    with pytest.raises(ValueError, match=r"matches two of the names|no column"):
        dcl.read_logs(pd.DataFrame({"T": 20.0 + np.arange(ROWS)}), dcl.Columns(["T"], time="t"))


def test_clocks_that_follow_their_channels_may_have_a_label_after_them():
    times = np.arange(200) / 100
    frame = pd.DataFrame({"A": times, "t_A": times, "B": 2 * times, "t_B": times + 0.25, "mass": 3})
    (run,) = dcl.read_logs(frame, dcl.Columns(["A", "B"], params=["mass"], time="t_A"))
    np.testing.assert_allclose(run.states[:, 1], 2 * (run.states[:, 0] - 0.25), atol=1e-9)


def test_a_span_keeps_the_value_that_each_run_gave_on_its_first_row():
    laps = [LOG.assign(mass=[mass] + [np.nan] * (ROWS - 1)) for mass in (1.0, 2.0, 3.0)]
    columns = dcl.Columns(["x"], params=["mass"], time="t", start=float(TIMES[5] - TIMES[0]))
    runs = dcl.read_logs(pd.concat(laps, ignore_index=True), columns)
    assert [float(run.params[0]) for run in runs] == [1, 2, 3]


def test_a_run_label_on_a_clock_of_its_own_holds_from_its_time(tmp_path):
    times = np.arange(100) / 10
    with MDF() as file:
        file.append([Signal(times**2, times, name="x")])
        file.append([Signal(np.array([1, 2]), np.array([0.0, 5.0]), name="lap")])
        file.save(tmp_path / "log.mf4")
    runs = dcl.read_logs(tmp_path / "log.mf4", dcl.Columns(["x"], time="time", run="lap"))
    assert [float(run.states[0, 0]) for run in runs] == pytest.approx([0, 25], abs=1.1)


def test_unread_columns_show_that_a_point_may_separate_thousands(tmp_path):
    (tmp_path / "log.csv").write_text("x;y\n" + "998;0,5\n1.002;0,25\n" * 10)
    with pytest.raises(ValueError, match="thousands separator"):
        dcl.read_logs(tmp_path / "log.csv", dcl.Columns(["x"]))


def test_a_serial_log_that_changes_its_unit_is_refused(tmp_path):
    (tmp_path / "log.txt").write_text("x: 900 mV\nx: 1.1 V\n" * 10)
    with pytest.raises(ValueError, match="both V and mV"):
        dcl.read_logs(tmp_path / "log.txt", dcl.Columns(["x"]))


def test_a_matrix_of_cells_keeps_its_columns(tmp_path):
    savemat(tmp_path / "log.mat", {"y": LOG[["x", "u"]].to_numpy(object)})
    (run,) = dcl.read_logs(tmp_path / "log.mat", dcl.Columns(["y[0]", "y[1]"]))
    np.testing.assert_array_equal(run.states, LOG[["x", "u"]])


def test_a_sheet_without_a_header_is_not_skipped_in_silence(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        LOG.to_excel(book, sheet_name="first", index=False)
        LOG.to_excel(book, sheet_name="continued", index=False, header=False)
    assert "continued" in str(read(tmp_path / "log.xlsx")[1])


def test_a_pattern_finds_the_binary_logs_of_a_folder(tmp_path):
    pd.DataFrame({"x1": LOG.x, "x2": LOG.u}).to_parquet(tmp_path / "log.parquet")
    (run,) = dcl.read_logs(tmp_path, dcl.Columns(["x*"]))
    assert run.states.shape == (ROWS, 2)


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_a_record_array_keeps_a_name_beyond_latin_1(tmp_path):
    time = np.arange(50) / 100
    np.save(tmp_path / "log.npy", np.rec.fromarrays([time, np.sin(time)], names=["t", "θ"]))
    [run] = dcl.read_logs(tmp_path / "log.npy", dcl.Columns("θ", time="t"), query=True)
    np.testing.assert_allclose(run.states[:, 0], np.sin(time))
