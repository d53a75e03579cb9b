"""A test bench's channels: spare, copied and dead ones, and columns that go by their names."""

import dataclasses
import inspect
import io
import json
import pickle
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from plants import KNOWN_MASSES, TWO_INPUTS, spring_runs

import dcl_jax as dcl
from dcl_jax import plots
from dcl_jax.cli import main

MASS = 1.37
NAMES = dcl.Columns(["spare", "x", "v", "x_mm", "hiss"], ["unused", "u"], "mass")
KNOWN = spring_runs(KNOWN_MASSES, sensors=2)
(PLAIN,) = spring_runs([MASS], seed=5, sensors=2)


def on_the_bench(run):
    (x, v), u = run.states.T, run.controls[:, 0]
    hiss = np.random.default_rng(int(1e9 * abs(x[0]))).normal(size=len(x))
    states = pd.DataFrame({"spare": 2.5, "x": x, "v": v, "x_mm": 1000 * x + 3, "hiss": hiss})
    return dcl.Trajectory(states, pd.DataFrame({"unused": 0.0, "u": u}), run.params, columns=NAMES)


QUERY = on_the_bench(PLAIN)


def query_with(**columns):
    states = pd.DataFrame(QUERY.states, columns=NAMES.states).assign(**columns)
    return dataclasses.replace(QUERY, states=states.to_numpy())


def holds_the_truth(estimate):
    return estimate.lower[-1] <= MASS <= estimate.upper[-1]


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """Through a file, which must hold all that the tests below need."""
    path = tmp_path_factory.mktemp("bench") / "model.npz"
    dcl.save(dcl.fit(list(map(on_the_bench, KNOWN)), predictors=["windows", "state_space"]), path)
    return dcl.load(path)


def test_idle_channels_change_nothing():
    plain, padded = (
        dcl.identify(dcl.fit(runs, predictors="windows"), query)
        for runs, query in ((KNOWN, PLAIN), (list(map(on_the_bench, KNOWN)), QUERY))
    )
    for name in ("params", "lower", "upper", "warnings"):
        np.testing.assert_array_equal(getattr(padded, name), getattr(plain, name))


def test_the_report_names_idle_channels(bench):
    text = str(bench.report)
    for said in ("spare.*constant at 2.5", "x_mm.*copy of x", "hiss.*noise", "unused.*constant"):
        assert re.search(said, text)


def test_an_idle_channel_that_moves_is_named_alone_and_the_estimate_stands(bench):
    usual, moved = dcl.identify_batch(bench, [QUERY, query_with(spare=np.arange(401.0))])
    assert holds_the_truth(usual) and not usual.warnings
    assert (moved.params, moved.codes) == (usual.params, ["idle_channel_moved"])
    assert moved.warnings[0].startswith("spare was constant")


@pytest.mark.parametrize("reading", [np.nan, 0.0, 0.7])
def test_a_dead_sensor_is_named_and_the_others_answer(bench, reading):
    whole, estimate = dcl.identify_batch(bench, [QUERY, query_with(v=reading)])
    assert estimate.codes == ["dead_sensor"] and estimate.warnings[0].startswith("v is")
    assert holds_the_truth(estimate)
    assert whole.upper - whole.lower < estimate.upper - estimate.lower < 0.05


def test_a_copy_stands_in_for_its_dead_original(bench):
    whole, estimate = dcl.identify_batch(bench, [QUERY, query_with(x=0.0)])
    assert estimate.params == pytest.approx(whole.params, abs=1e-6)
    assert "worked out from x_mm" in estimate.warnings[0]


def test_a_log_with_a_blank_column_is_identified(bench, tmp_path, capsys):
    log = pd.DataFrame(QUERY.states[:-1], columns=NAMES.states)
    log.assign(v=np.nan, unused=0, u=PLAIN.controls).to_csv(tmp_path / "log.csv", index=False)
    dcl.save(bench, tmp_path / "model.npz")
    assert main(["identify", str(tmp_path / "model.npz"), str(tmp_path / "log.csv"), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["codes"] == ["dead_sensor"]
    assert printed["params"]["mass"] == pytest.approx(MASS, abs=0.01)


def test_a_tracker_coasts_through_missing_readings(bench):
    states, controls, tracker = QUERY.states.copy(), QUERY.controls.copy(), dcl.Tracker(bench)
    states[0], states[100:120], states[200:300, 2], controls[150] = np.nan, np.nan, np.nan, np.nan
    state, estimates = tracker.start(states[0]), []
    for control, measurement in zip(controls, states[1:], strict=True):
        state, estimate = tracker.step(state, control, measurement)
        estimates.append(estimate)
    assert np.isfinite(estimates).all()
    assert np.abs(np.array(estimates)[90:, 0] - MASS).max() < 0.05


def test_a_forecast_gives_idle_channels_too(bench):
    past = dcl.Trajectory(QUERY.states[:301], QUERY.controls[:300])
    states = dcl.forecast(bench, past, QUERY.controls[300:], MASS).states
    np.testing.assert_allclose(states[:, :3], QUERY.states[301:, :3], atol=0.1)
    np.testing.assert_allclose(states[:, 3], 1000 * states[:, 1] + 3)


def test_physics_and_delays_are_given_every_channel():
    def padded(run):
        states = np.column_stack([np.full(len(run.states), 4.0), run.states])
        return dcl.Trajectory(states, run.controls, run.params)

    def physics(state, control, params):
        return state.at[1:3].set(TWO_INPUTS.step(state[1:3], control, params))[:3]

    *runs, query = map(padded, TWO_INPUTS.runs(13, 30))
    model = dcl.fit(runs, 1, physics=physics, rank=16, hold_out="rows")
    start = model.history(query.states[:2], query.controls[:1])
    path = dcl.rollout(model, start, query.controls[1:], query.params)
    np.testing.assert_allclose(path[-29:, :3], query.states[2:], atol=1e-4)


def test_a_frames_columns_go_by_their_names(bench):
    states = pd.DataFrame(QUERY.states, columns=NAMES.states).iloc[:, ::-1]
    controls = pd.DataFrame(QUERY.controls, columns=NAMES.controls).iloc[:, ::-1]
    shuffled, tracker = dcl.Trajectory(states, controls), dcl.Tracker(bench)
    assert dcl.identify(bench, shuffled).params == dcl.identify(bench, QUERY).params
    by_name = tracker.step(tracker.start(states.iloc[0]), controls.iloc[0], states.iloc[1])
    in_order = tracker.step(tracker.start(QUERY.states[0]), QUERY.controls[0], QUERY.states[1])
    np.testing.assert_array_equal(by_name[1], in_order[1])
    with pytest.raises(ValueError, match="the model needs"):
        dcl.identify(bench, dcl.Trajectory(states.rename(columns={"v": "speed"}), controls))


def test_a_model_is_unpickled_before_64_bit_floats_are_on(small_model):
    code = "import pickle, sys, jax; model = pickle.load(sys.stdin.buffer);"
    code += "jax.config.update('jax_enable_x64', True);"
    code += "print(model([0.1, 0.2], [0.3, 0.4], [0.5, 0.6]).tolist())"
    options = {"input": pickle.dumps(small_model), "env": {}, "capture_output": True}
    printed = subprocess.run([sys.executable, "-c", code], check=True, **options).stdout
    expected = small_model([0.1, 0.2], [0.3, 0.4], [0.5, 0.6])
    np.testing.assert_allclose(json.loads(printed), expected, rtol=1e-9)


def test_arrays_in_scikit_learns_style_get_their_own_message():
    fit = inspect.unwrap(dcl.fit)  # Without the tests' own checks of types.
    with pytest.raises(TypeError, match=r"\(cases, channels, time\)"):
        fit(np.zeros((5, 2, 40)), np.arange(5))
    with pytest.raises(TypeError, match="not y"):
        fit(KNOWN, KNOWN_MASSES)


def test_five_runs_under_feedback_identify():
    rng = np.random.default_rng(0)

    def record(pole):
        states, inputs = [0.0], []
        for reference in rng.uniform(-1, 1, 60).repeat(5):
            inputs.append(reference - 0.8 * states[-1])
            states.append(pole * states[-1] + inputs[-1] + 0.05 * rng.normal())
        return dcl.Trajectory(states, inputs, pole)

    model = dcl.fit([record(pole) for pole in np.linspace(1, 1.4, 5)], predictors="windows")
    estimate = dcl.identify(model, record(MASS))
    assert (
        holds_the_truth(estimate)
        and estimate.upper - estimate.lower < 0.1
        and not estimate.warnings
    )


def test_the_table_of_sensors_tells_the_needed_from_the_worthless(bench):
    worth = dcl.sensor_worth(bench)
    assert [worth.verdicts[name] for name in ("spare", "hiss", "unused")] == ["worthless"] * 3
    assert [worth.verdicts[name] for name in ("x", "x_mm", "u")] == ["spare", "spare", "needed"]
    assert np.isinf(worth.alone["hiss"]) and worth.without["hiss"] == worth.accuracy
    assert worth.accuracy < worth.without["v"] == worth.alone["x"] == worth.alone["x_mm"] < 0.05
    assert worth.accuracy == pytest.approx(bench.report.accuracy["mass"], rel=0.5)
    plots.plot_sensor_worth(worth).savefig(io.BytesIO())


def test_a_notebook_shows_tables_with_the_names_escaped(bench):
    names = dataclasses.replace(NAMES, params="<b>mass</b> & $")
    kept = dataclasses.replace(bench.training, columns=bench.channels.columns(names))
    model = dataclasses.replace(bench, columns=names, training=kept)
    for shown in model.report, dcl.identify(model, dcl.Trajectory(QUERY.states, QUERY.controls)):
        page = ElementTree.fromstring(shown._repr_html_())
        assert page.find("table") is not None and page.find(".//b") is None
        assert names.params[0] in "".join(page.itertext())
