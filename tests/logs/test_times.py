"""Units of time, and channels brought to one clock."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from logbook import LINES, LOG, ROWS, assert_reads_as_the_log, read, written

import dcl_jax as dcl
from dcl_jax.logs.names import Spelling
from dcl_jax.logs.plans import read_plan

COUNT = np.arange(ROWS)
HOURS_MINUTES = [f"{(23 + (50 + k) // 60) % 24}:{(50 + k) % 60:02}" for k in COUNT]


def timed(tmp_path, times, name="t"):
    return written(tmp_path, LOG.drop(columns="t").assign(**{name: times}).to_csv(index=False))


@pytest.mark.parametrize(
    ("name", "times", "step"),
    [
        *(
            (name, 10 * COUNT, 0.01)
            for name in ("Time (ms)", "time/ms", "t_ms", "TimeMS", "millis", "t [mS]")
        ),
        *((name, 10_000 * COUNT, 0.01) for name in ("Time [µs]", "TimeUS", "time in microseconds")),
        ("Run Time (h)", COUNT / 60, 60),
        ("Zeit [min]", COUNT, 60),
        ("%time", 10**7 * COUNT, 0.01),
        *(("t", 17 * 10 ** (8 + k) + 10 ** (k - 2) * COUNT, 0.01) for k in (3, 6, 9)),
        ("t", 1.7e9 + COUNT / 100, 0.01),
        ("t", 1_700_000_000 + 3600 * COUNT, 3600),
        ("times", 5 * COUNT, 5),
        ("t_d", COUNT, 1),
        ("t", 45_400 + COUNT / 100, 0.01),
        ("t", [f"  {k // 24}d {k % 24:02}:00:00.00" for k in COUNT], 3600),
        ("t", [f"10:15:00:{10 * k}" for k in COUNT], 0.01),
        ("t", [f"2024-01-31 10:15:00:{10 * k:03}" for k in COUNT], 0.01),
        ("t", [f"13:{k / 2:04.1f}" for k in COUNT], 0.5),
        ("t (hh:mm)", HOURS_MINUTES, 60),
    ],
)
def test_the_unit_is_found(tmp_path, name, times, step):
    assert_reads_as_the_log(timed(tmp_path, times, name), step, time=name)


@pytest.mark.parametrize(
    "head",
    [
        ["t,x,u", "[ms],m,N"],
        ["Time unit: ms", "t,x,u"],
        ["t,x,u,Start,Increment,", "Sequence,V,V,-1,1e-3"],
    ],
)
def test_the_unit_may_stand_around_the_header(tmp_path, head):
    rows = [f"{10 * at},{line.partition(',')[2]}," for at, line in enumerate(LINES)]
    assert_reads_as_the_log(written(tmp_path, [*head, *rows]))


@pytest.mark.parametrize(
    ("times", "doubt", "unit", "step"),
    [
        (52_000_000 + 4000 * COUNT, "microseconds", "us", 0.004),
        (1_700_000_000 + 4000 * COUNT, "microseconds", "us", 0.004),
        (45_400.5 + COUNT / 43_200, "days", "d", 2),
        (739_000 + COUNT / 144, "days", "d", 600),
        (HOURS_MINUTES, "h:mm or m:ss", "min", 60),
    ],
)
def test_a_doubtful_unit_is_asked_for(tmp_path, times, doubt, unit, step):
    with pytest.raises(ValueError, match=f"{doubt}.*--time-unit"):
        read(timed(tmp_path, times))
    assert_reads_as_the_log(timed(tmp_path, times), step, time_unit=unit)


def test_a_querys_unit_is_held_against_the_models_step(tmp_path):
    with pytest.raises(ValueError, match="milliseconds"):
        read(timed(tmp_path, 10 * COUNT), step=0.01)
    with pytest.raises(ValueError, match="hours"):
        read(timed(tmp_path, COUNT / 60), step=60)
    model = {"step": 0.01, "time_unit": "ms"}
    assert_reads_as_the_log(timed(tmp_path, 10 * COUNT), **model)
    assert_reads_as_the_log(timed(tmp_path, COUNT / 100), note="in seconds", **model)
    assert_reads_as_the_log(written(tmp_path, ["t,x,u", "s,m,N", *LINES]), **model)


def test_a_version_1_model_accepts_the_logs_that_it_was_fitted_on(tmp_path):
    arrays = dict(np.load(Path(__file__).parents[1] / "files/version_1_dcldmd.npz"))
    metadata = json.loads(arrays["metadata"].tobytes())
    metadata["columns"] |= {"time": "Time (ms)", "step": 10.0}
    np.savez(
        tmp_path / "old",
        **arrays | {"metadata": np.frombuffer(json.dumps(metadata).encode(), "u1")},
    )
    dcl.save(dcl.load(tmp_path / "old.npz"), tmp_path / "again.npz")
    model = dcl.load(tmp_path / "again.npz")
    names = [*model.columns.states, *model.columns.controls]
    log = pd.DataFrame(
        np.random.default_rng(0).uniform(-0.3, 0.3, (ROWS, len(names))), columns=names
    )
    log["Time (ms)"] = 10 * COUNT
    own = dcl.Columns(model.columns.states, model.columns.controls, time="Time (ms)")
    runs = [dcl.read_logs(log, columns, query=True)[0] for columns in (model.columns, own)]
    assert [run.columns.step for run in runs] == [10, 0.01]
    first, second = (dcl.one_step_loss(model, run, model.bounds.lower) for run in runs)
    assert first == second


def wave(times):
    return np.sin(2 * times) + 0.3 * np.cos(5 * times)


def stairs(times):
    return np.floor(times * 2 + 1e-9) % 3


def log_at(times, **more):
    return pd.DataFrame({"t": times, "x": wave(times), "u": stairs(times)} | more)


def assert_is_the_wave(run, start=0.0, step=0.1, tolerance=2e-3):
    ticks = start + step * np.arange(len(run.states))
    np.testing.assert_allclose(run.states[:, 0], wave(ticks), atol=tolerance)
    return ticks


@pytest.mark.parametrize("own", [0.01, 0.025, 0.05, 0.07, 0.097, 0.125])
def test_another_rate_is_resampled(own):
    log = log_at(np.arange(0, 20.0001, own))
    (run,), said = read(log, step=0.1)
    ticks = assert_is_the_wave(run, tolerance=5e-3)
    assert len(ticks) >= 200
    assert f"every {own} s, and resampled to 0.1 s" in said
    # The mean of the held input, by brute force.
    fine = ticks[:-1, None] + (np.arange(2000) + 0.5) / 20_000
    held = log.u.to_numpy()[np.searchsorted(log.t, fine) - 1]
    np.testing.assert_allclose(run.controls[:, 0], held.mean(1), atol=2e-3)


def test_an_input_within_its_row_acts_backward():
    times = np.arange(201) / 20
    (run,), _ = read(log_at(times, u=times), step=0.1, input_within_row=True)
    np.testing.assert_allclose(run.controls[:, 0], np.arange(100) / 10 + 0.075)


@pytest.mark.parametrize("hertz", [7.0, 9.5, 10.0, 21.0])
def test_what_would_alias_is_stopped(hertz):
    times = np.arange(4001) / 200
    (run,), _ = read(log_at(times, x=wave(times) + np.cos(2 * np.pi * hertz * times)), step=0.1)
    assert np.abs(run.states[:, 0] - wave(np.arange(201) / 10))[8:-8].max() < 0.05


def test_a_much_slower_log_is_refused():
    with pytest.raises(ValueError, match=r"fit with --average 0\.2"):
        read(log_at(np.arange(50) / 5), step=0.1)


def test_uneven_sampling_is_resampled_but_never_across_a_gap():
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.14, 400))
    times = times[(times < 15) | (times > 15.5)]
    (before, after), said = read(log_at(times))
    step = before.columns.step
    assert step == pytest.approx(0.08, rel=0.05)
    assert assert_is_the_wave(before, times[0], step, 5e-3)[-1] < 15
    assert_is_the_wave(after, times[times > 15][0], step, 5e-3)
    assert "unevenly" in said
    assert "1 gap(s)" in said


def interleaved(**channels):
    parts = [pd.DataFrame({"t": t, name: values}) for name, (t, values) in channels.items()]
    return pd.concat(parts).sort_values("t", kind="stable")


def test_channels_at_their_own_rates_meet_on_the_slowest_states_clock():
    slow, fast, rare = np.arange(201) / 10, np.arange(1001) / 50 - 0.003, np.arange(40) / 2
    log = interleaved(
        x=(slow, wave(slow)), v=(fast, wave(fast)), u=(rare + 0.002, stairs(rare)), m=([0], [2])
    )
    with pytest.warns(match="'v' sampled every 0.02 s, 'u' sampled every 0.5 s; all brought to"):
        (run,) = dcl.read_logs(log, dcl.Columns(["x", "v"], "u", "m", "t"))
    np.testing.assert_array_equal(run.states[:, 0], wave(slow))
    np.testing.assert_allclose(run.states[:, 1], wave(slow), atol=2e-3)
    np.testing.assert_array_equal(run.controls[:, 0], stairs(slow[:-1]))
    assert run.params.tolist() == [2]


@pytest.mark.parametrize("silent", ["x", "v", "u"])
def test_a_channel_that_falls_silent_splits_the_run(silent):
    clocks = {"x": np.arange(201) / 10, "v": np.arange(1001) / 50, "u": np.arange(401) / 20}
    clocks[silent] = clocks[silent][np.abs(clocks[silent] - 10.5) > 0.49]
    (before, after), said = read(
        interleaved(**{n: (t, wave(t)) for n, t in clocks.items()}), ["x", "v"]
    )
    assert (len(before.states), len(after.states)) == (101, 91)
    assert_is_the_wave(after, 11)
    assert "1 gap(s)" in said


def test_an_input_that_is_logged_when_it_changes_is_held():
    times, moments = np.arange(301) / 10, np.array([0, 0.5, 0.7, 1.5, 2.0, 3.2, 3.5, 4.4, 20, 21])
    levels = np.arange(10) % 2 * 5.0
    (run,), _ = read(interleaved(x=(times, wave(times)), u=(moments, levels)))
    expected = levels[np.searchsorted(moments, times[:-1] + 0.01) - 1]
    np.testing.assert_array_equal(run.controls[:, 0], expected)


def test_a_slow_sensor_is_averaged_but_never_across_a_gap():
    times, rows = np.arange(121) / 10, np.arange(121)
    sparse = np.where((rows % 3 == 0) & (rows != 60), 5 * times, np.nan)
    runs, _ = read(log_at(times, x=times, v=sparse), ["x", "v"], step=0.3, average=True)
    assert [len(run.states) for run in runs] == [19, 19]
    for run in runs:
        np.testing.assert_allclose(run.states[:, 1], 5 * run.states[:, 0])
    with pytest.raises(ValueError, match="name the time column"):
        read(log_at(times, v=sparse), ["x", "v"], time=None)


def test_a_wrapped_angle_is_resampled_the_short_way_round():
    times = np.arange(801) / 40
    (run,), _ = read(log_at(times, x=np.angle(np.exp(3j * times))), step=0.1)
    np.testing.assert_allclose(run.states[:, 0], np.angle(np.exp(0.3j * np.arange(201))), atol=1e-6)


def test_averaging_keeps_a_parameters_value_exactly():
    columns = dcl.Columns("x", "u", "m", "t", step=0.03, average=True)
    assert dcl.read_logs(LOG.assign(m=0.1), columns)[0].params.tolist() == [0.1]


def test_a_plan_is_resampled_beyond_its_states():
    log = log_at(np.arange(201) / 20)
    log.loc[1:, "x"] = np.nan
    columns = dataclasses.replace(dcl.Columns("x", "u", time="t"), step=0.1)
    with pytest.warns(match="resampled"):
        plan = read_plan(log, columns, 0, Spelling())
    np.testing.assert_array_equal(plan.states[:, 0], [wave(0), *[np.nan] * 100])
    np.testing.assert_array_equal(plan.controls[:, 0], stairs(np.arange(100) / 10))


@pytest.mark.parametrize(("name", "step", "doubt"), [("t (ticks)", 1, "'ticks'"), ("t", 20, "20")])
def test_seconds_are_not_assumed_in_silence_where_they_are_doubtful(name, step, doubt):
    log = LOG.drop(columns="t").assign(**{name: step * COUNT})
    assert_reads_as_the_log(log, step, note=f"{doubt} (see --time-unit)", time=name)


@pytest.mark.parametrize("asked", ["t", "t [s]", "t (us)"])
def test_the_time_column_is_found_under_another_unit(tmp_path, asked):
    assert_reads_as_the_log(timed(tmp_path, 10 * COUNT, "t [ms]"), 0.01, time=asked)


def test_a_log_with_a_row_only_at_each_change_is_held():
    edges = np.cumsum(np.resize([1, 7, 2, 30], 40))
    (run,), said = read(pd.DataFrame({"t": edges / 1000, "x": np.arange(40) % 2}), controls=())
    ticks = np.arange(edges[0], edges[-1] + 1)
    np.testing.assert_array_equal(
        run.states[:, 0], (np.searchsorted(edges, ticks, "right") - 1) % 2
    )
    assert "held" in said


def test_a_plan_never_bridges_a_gap():
    times = np.r_[np.arange(200) * 0.004, 20 + np.arange(200) * 0.016]
    with pytest.raises(ValueError, match=r"gap.*one unbroken run"):
        read_plan(log_at(times), dcl.Columns("x", time="t", step=0.01), 0, Spelling())


def test_a_span_counts_from_the_first_row_and_is_not_remembered():
    log = LOG.assign(t=LOG.t + 500, m=[2.0] + [np.nan] * (ROWS - 1))
    (run,) = dcl.read_logs(log, dcl.Columns("x", "u", "m", "t", start=0.05, stop=0.2))
    np.testing.assert_array_equal(run.states[:, 0], LOG.x[5:21])
    assert (run.params[0], run.columns.start, run.columns.stop) == (2, None, None)
    with pytest.raises(ValueError, match=r"0 row\(s\) between.*lasts 0\.29 s"):
        read(log, start=501)


def test_a_note_on_many_logs_is_told_once(tmp_path):
    for number in range(4):
        written(tmp_path, LOG.drop(range(9, 10 + number)).to_csv(), f"{number}.csv")
    said = read(tmp_path)[1]
    assert said.count("gap(s)") == 1
    assert "3 more" in said
