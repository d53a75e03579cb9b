"""Tables that are not one row for each sample, and what must not be guessed about a column."""

import json
import struct
import wave

import h5py
import numpy as np
import pandas as pd
import pytest
from asammdf import MDF, Signal
from logbook import LINES, LOG, ROWS, TEXT, assert_reads_as_the_log, read, written
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat
from test_formats import ARRAYS, TABLE, ulog, workbook

import dcl_jax as dcl

LONG = LOG.melt("t", var_name="channel").sort_values("t", kind="stable")


def test_a_long_tables_channels_are_columns_and_are_never_mixed(tmp_path):
    path = written(tmp_path, LONG.to_csv(index=False))
    assert_reads_as_the_log(path)
    assert_reads_as_the_log(LONG)
    with pytest.raises(ValueError, match="'channel' takes turns between 2 channels"):
        read(path, "value", ())


def test_each_channel_is_read_against_its_own_time(tmp_path):
    times = np.arange(2 * ROWS) / 200
    slow = pd.DataFrame({"Time": LOG.t, "A": 3 * LOG.t})
    both = pd.concat([slow, pd.DataFrame({"Time": times, "B": 1 - 2 * times})], axis=1)
    (run,), _ = read(written(tmp_path, both.to_csv(index=False)), ["A", "B"], (), "@1")
    np.testing.assert_allclose(run.states, np.column_stack([3 * LOG.t, 1 - 2 * LOG.t]), atol=1e-9)


@pytest.mark.parametrize("time", ["t", None])
def test_a_labelled_footer_is_no_sample(tmp_path, time):
    path = written(tmp_path, f"{TEXT}Mean,1.1,10.7\nMax,2,11.5\n")
    assert_reads_as_the_log(path, time and 0.01, note="2 line(s) of statistics", time=time)


def test_a_bare_row_of_means_is_no_sample(tmp_path):
    rows = [row[1:] for row in TABLE] + [[None, None], [LOG.x.mean(), LOG.u.mean()]]
    path = workbook(tmp_path / "log.xlsx", data=rows)
    assert_reads_as_the_log(path, None, note="1 row(s) of statistics", time=None)


def test_a_columns_unit_outranks_the_titles(tmp_path):
    path = written(tmp_path, ["Horizontal Units,us", "Second,x,u", *LINES])
    assert_reads_as_the_log(path, time="Second")


def test_large_steps_need_their_unit(tmp_path):
    path = written(tmp_path, LOG.assign(t=10**7 * np.arange(ROWS) + 5 * 10**9).to_csv(index=False))
    with pytest.raises(ValueError, match="nanoseconds"):
        read(path)
    assert_reads_as_the_log(path, time_unit="ns")


def test_words_are_numbers_only_at_two_levels():
    (run,), _ = read(LOG.assign(u=np.resize(["off", "on"], ROWS)))
    np.testing.assert_array_equal(run.controls[:, 0], np.arange(ROWS - 1) % 2)
    with pytest.raises(ValueError, match=r"high.*low.*off|off.*low.*high"):
        read(LOG.assign(u=np.resize(["off", "low", "high"], ROWS)))


def test_words_in_an_unread_column_cost_no_rows(tmp_path):
    flags = ["ARMED" if at < 20 else "0" for at in range(ROWS)]
    path = written(tmp_path, LOG.assign(flags=flags).to_csv(index=False))
    assert_reads_as_the_log(path, states="@2", controls="@3", time="@1")


def test_none_may_label_a_run(tmp_path):
    both = pd.concat([LOG.assign(fault="None"), LOG.assign(fault="Inner")])
    assert_reads_as_the_log(written(tmp_path, both.to_csv(index=False)), copies=2, run="fault")


def test_lists_in_parquet(tmp_path):
    LOG.assign(both=LOG[["x", "u"]].to_numpy().tolist()).to_parquet(tmp_path / "log.parquet")
    assert_reads_as_the_log(tmp_path / "log.parquet", states="both[0]", controls="both[1]")


def test_a_sheet_can_be_chosen_and_a_summary_is_skipped(tmp_path):
    path = workbook(tmp_path / "log.xlsx", Channel_1=TABLE, Statistics=TABLE[::5])
    assert_reads_as_the_log(path, note="'Statistics' skipped")
    (run,) = dcl.read_logs(path, dcl.Columns("x", "u", time="t"), sheet="Stat*")
    np.testing.assert_array_equal(run.states[:, 0], LOG.x[4::5])
    with pytest.raises(ValueError, match=r"no sheet 'Data', only \['Channel_1'"):
        dcl.read_logs(path, dcl.Columns("x"), sheet="Data")


def test_a_pattern_finds_each_files_own_name_or_several_columns(tmp_path):
    for number in (97, 98):
        savemat(tmp_path / f"{number}.mat", {f"X{number}_DE": ARRAYS["x"], "u": ARRAYS["u"]})
    assert_reads_as_the_log(tmp_path, None, 2, states="*_DE", time=None)
    (run,), _ = read(LOG.assign(acc_1=LOG.x, acc_2=-LOG.x), "acc_?")
    assert run.columns.states == ("acc_1", "acc_2")


def test_a_setting_that_changes_in_a_ulog(tmp_path):
    def setting(value):
        payload = b"\x0afloat GAIN" + struct.pack("<f", value)
        return struct.pack("<Hc", len(payload), b"P") + payload

    samples = list(zip(10_000 * np.arange(1, ROWS + 1), LOG.x, strict=True))
    raw, half = ulog(x=samples), len(ulog(x=samples[:12]))
    path = written(
        tmp_path, raw[:16] + setting(1) + raw[16:half] + setting(2) + raw[half:], "a.ulg"
    )
    runs = dcl.read_logs(path, dcl.Columns("x", (), "GAIN", "timestamp"))
    assert [run.params.tolist() for run in runs] == [[1], [2]]
    np.testing.assert_array_equal(runs[1].states[:, 0], LOG.x[12:])


def test_a_scale_that_the_library_cannot_apply_is_refused(tmp_path):
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Unheard"}
    with TdmsWriter(tmp_path / "log.tdms") as writer:
        writer.write_segment([ChannelObject("rig", "x", ARRAYS["x"], scale)])
    with pytest.raises(ValueError, match="scale"):
        read(tmp_path / "log.tdms", controls=(), time=None)


@pytest.mark.parametrize(("width", "form", "zero"), [(1, "u1", 128), (2, "<i2", 0), (4, "<i4", 0)])
def test_a_wavs_whole_numbers_are_scaled_to_one(tmp_path, width, form, zero):
    truth = np.arange(-16, 16) / 16
    with wave.open(str(tmp_path / "log.wav"), "wb") as file:
        file.setparams((1, width, 8000, 0, "NONE", ""))
        file.writeframes((truth * 2 ** (8 * width - 1) + zero).astype(form).tobytes())
    (run,), _ = read(tmp_path / "log.wav", "ch1", (), "time")
    np.testing.assert_array_equal(run.states[:, 0], truth)
    assert run.columns.step == pytest.approx(1 / 8000)


def test_hdf5_groups_are_runs_with_their_attributes_and_scales(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        for mass in (1, 2):
            group = file.create_group(f"run{mass}")
            group.attrs["mass"], group["t"], group["x"] = mass, np.arange(ROWS), np.arange(ROWS)
            group["t"].attrs["units"], group["x"].attrs["scale_factor"] = "ms", 0.5
    with pytest.warns(match="2 parts"):
        runs = dcl.read_logs(tmp_path / "log.h5", dcl.Columns("x", (), "mass", "t"))
    assert [run.params.tolist() for run in runs] == [[1], [2]]
    np.testing.assert_array_equal(runs[1].states[:, 0], np.arange(ROWS) / 2)
    assert runs[1].columns.step == pytest.approx(0.001)


def test_mdf_applies_conversions_and_brings_groups_to_one_clock(tmp_path):
    with MDF(version="4.10") as file:
        raw, linear = np.arange(ROWS, dtype="i2"), {"a": 0.5, "b": 2.0}
        file.append([Signal(raw, ARRAYS["t"], name="x", conversion=linear)])
        file.append([Signal(ARRAYS["u"].repeat(2), np.arange(2 * ROWS) / 200, name="u")])
        file.save(tmp_path / "log.mf4")
    (run,), _ = read(tmp_path / "log.mf4", time="time")
    np.testing.assert_allclose(run.states[:, 0], 2 + raw / 2)
    np.testing.assert_allclose(run.controls[:, 0], LOG.u[:-1])


@pytest.mark.parametrize(("version", "compression"), [("3.30", 0), ("4.10", 0), ("4.10", 2)])
def test_mdf_of_many_megabytes_keeps_every_sample_in_place(tmp_path, version, compression):
    x, u = np.random.default_rng(0).normal(size=(2, 300_001))
    times, invalid = np.arange(len(x)) / 1000, np.arange(len(x)) == 200_000
    marks = {"invalidation_bits": invalid} if version == "4.10" else {}
    with MDF(version=version) as file:
        file.append([Signal(x, times, name="x", **marks), Signal(u, times, name="u")])
        path = file.save(tmp_path / "log", compression=compression)
    runs, _ = read(path, time="time")
    states = np.vstack([run.states for run in runs])
    np.testing.assert_array_equal(states[:, 0], x[~invalid] if marks else x)


def test_nested_json_lines_with_the_last_cut_off(tmp_path):
    lines = [json.dumps({"t": t, "imu": {"x": x}, "cmd": [u]}) for t, x, u in TABLE[1:]]
    path = written(tmp_path, "\n".join([*lines, '{"t": 0.3, "im']), "log.jsonl")
    assert_reads_as_the_log(path, note="cut off", states="imu.x", controls="cmd[0]")


@pytest.mark.parametrize(
    "header",
    [
        "t Run #1,x Run #1,u Run #1,t Run #2,x Run #2,u Run #2",
        "t_1,x_1,u_1,t_2,x_2,u_2",
        "t,x,u,t,x,u",
        "Trial 1,,,Trial 2,,\nt,x,u,t,x,u",
    ],
)
def test_runs_side_by_side_are_runs(tmp_path, header):
    path = written(tmp_path, [header, *(f"{line},{line}" for line in LINES)])
    assert_reads_as_the_log(path, copies=2, note="2 parts have the columns")


def test_a_pattern_never_takes_runs_for_channels_and_a_run_may_end_early(tmp_path):
    rows = [f"{line},{line if at < 12 else ',,'}" for at, line in enumerate(LINES)]
    path = written(tmp_path, ["t Run 1,x Run 1,u Run 1,t Run 2,x Run 2,u Run 2", *rows])
    runs, said = read(path, "x Run *", (), "t Run *")
    assert [run.states.shape for run in runs] == [(ROWS, 1), (12, 1)]
    assert "missing" not in said


def test_stacked_header_rows_are_part_of_the_names(tmp_path):
    path = written(tmp_path, [",cart,,motor,", "t,x,u,x,u", *(f"{line},7,7" for line in LINES)])
    assert_reads_as_the_log(path, states="cart x", controls="cart u")
    frame = pd.concat({"cart": LOG, "motor": LOG[["x", "u"]] * 0}, axis=1)
    assert_reads_as_the_log(frame, states="cart x", controls="cart u")


def test_sheets_are_joined_by_their_own_times(tmp_path):
    fast = np.arange(2 * ROWS) / 200
    sheets = {"Laser": [row[:2] for row in TABLE]}
    sheets["Force"] = [["t", "x"], *zip(fast, LOG.u.repeat(2), strict=True)]
    path = workbook(tmp_path / "log.xlsx", **sheets)
    assert_reads_as_the_log(path, note="one clock", states="Laser.x", controls="Force.x")


def test_a_sheet_with_only_some_of_the_columns_is_named(tmp_path):
    path = workbook(tmp_path / "log.xlsx", one=TABLE, two=[row[:2] for row in TABLE])
    assert_reads_as_the_log(path, note="sheet 'two' has no column 'u'")
