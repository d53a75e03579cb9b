"""Queries and known runs that are unlike the rest, and what is said of them."""

import dataclasses
import json
import warnings

import jax
import numpy as np
import pytest
from common.simulated_rigs import RIGS
from plants import KNOWN_MASSES, error, spring_run, spring_runs

import dcl_jax as dcl
from dcl_jax.data.recordings import Rows
from dcl_jax.diagnostics import residual_tests
from dcl_jax.models.interface import Residuals
from dcl_jax.models.kinds import KINDS


@pytest.fixture(scope="module")
def queries():
    return spring_runs(np.linspace(1.2, 1.8, 5), seed=3)


def holds(estimate, truth):
    return bool(np.all((estimate.lower <= truth) & (truth <= estimate.upper)))


def spoiled(query, spoil):
    return dcl.Trajectory(*spoil(query.states, query.controls), query.params)


def noise(like, level):
    return np.random.default_rng(0).normal(0, level, like.shape)


@pytest.mark.parametrize(
    ("spoil", "code", "words"),
    [
        (lambda y, u: (0.8 * y, u), "gain", "x reads about 2"),
        (lambda y, u: (y, 0.7 * u), "gain", "u reads about "),
        (lambda y, u: (-y, u), "gain", "times the truth"),
        (lambda y, u: (y + 0.1, u), "offset", "too high"),
        (lambda y, u: (y[2:], u[:-2]), "time_shift", "u is logged about 2 rows late"),
        (lambda y, u: (y[:-1], u[1:]), "time_shift", "u is logged about 1 row early"),
        (lambda y, u: (y, u + noise(u, 0.7)), "noisy_input", "u is logged with noise"),
    ],
)
def test_a_fault_is_named_and_the_interval_holds(spring_model, queries, spoil, code, words):
    estimates = dcl.identify_batch(spring_model, [spoiled(query, spoil) for query in queries])
    assert all(code in estimate.codes for estimate in estimates)
    assert sum(words in str(estimate) for estimate in estimates) >= 3
    assert all(
        holds(estimate, query.params) for estimate, query in zip(estimates, queries, strict=True)
    )


def test_a_change_is_placed_in_time(spring_model):
    query = spring_run(np.random.default_rng(4), np.repeat([1.8, 1.2], [150, 250]), params=1.2)
    estimate = dcl.identify(spring_model, query)
    assert estimate.codes[0] == "parameter_changes"
    assert int(estimate.warnings[0].split("near row ")[1].split(":")[0]) == pytest.approx(
        150, abs=15
    )
    assert holds(estimate, 1.2)
    assert holds(estimate, 1.8)


def test_another_machine_gets_no_false_cause(spring_model):
    estimate = dcl.identify(spring_model, spring_run(np.random.default_rng(4), 1.5, stiffness=6.0))
    assert "unexplained" in estimate.codes
    assert json.loads(json.dumps(estimate.as_dict()))["codes"] == estimate.codes
    assert len(estimate.codes) == len(estimate.warnings)


def test_more_sensor_noise_is_no_fault(spring_model):
    noisier = spring_runs(np.linspace(1.2, 1.8, 10), seed=3, noise=0.06)
    estimates = dcl.identify_batch(spring_model, noisier)
    assert sum(bool(estimate.warnings) for estimate in estimates) <= 1
    assert (
        sum(
            holds(estimate, query.params)
            for estimate, query in zip(estimates, noisier, strict=True)
        )
        >= 9
    )


def test_gains_and_offsets_are_estimated_on_request(spring_model, queries):
    for query in queries:
        drifted = spoiled(query, lambda y, u: (0.9 * y + 0.05, u))
        estimate = dcl.identify(spring_model, drifted, gains="x", offsets=["x"])
        assert estimate.gains == pytest.approx({"x": 0.9}, abs=0.015)
        assert estimate.offsets == pytest.approx({"x": 0.05}, abs=0.006)
        assert error(estimate, query) < 0.01
        assert not estimate.warnings
    with pytest.raises(ValueError, match="the channels are"):
        dcl.identify(spring_model, query, gains="mass [kg]")


def test_chance_alone_gives_patterns_of_about_one():
    rng, count = np.random.default_rng(0), 600
    states, starts = rng.normal(size=(count + 1, 2)), np.arange(count) == 0
    rows = Rows(states[:-1], rng.normal(size=(count, 1)), states[1:], np.ones((count, 1)), starts)
    sensitivities = rng.normal(size=(count, 2, 1))
    trials = [
        residual_tests.measure(
            rows, Residuals(rng.normal(size=(count, 2)), sensitivities, np.arange(count))
        )
        for _ in range(200)
    ]
    logs = np.array([statistics.logs for statistics in trials])
    np.testing.assert_allclose(np.exp(logs).mean(0), 1, atol=0.15)
    np.testing.assert_allclose(logs.var(0), trials[0].chance, rtol=0.4)


def test_a_mislabelled_run_is_named_and_left_out(without_filter, queries):
    runs = spring_runs(KNOWN_MASSES)
    runs[4] = dataclasses.replace(runs[4], params=1.75)
    with pytest.warns(UserWarning, match=r"data\[4\] is labelled .* 1.75, but behaves like .* 1.5"):
        model = dcl.fit(runs, rank=64)
    assert any("It was left out" in note for note in model.report.notes)
    assert model.report.rows == 9 * 400
    assert np.median([error(dcl.identify(model, query), query) for query in queries]) < 0.01


@pytest.mark.slow
def test_a_neighbours_label_is_named_at_the_end_of_the_range_under_much_noise():
    runs = RIGS["noisy_duffing"].known(0)
    runs[0] = dataclasses.replace(runs[0], params=runs[3].params)
    with pytest.warns(UserWarning, match=r"data\[0\] is labelled .* -0.5, but behaves like"):
        dcl.fit(runs, predictors=["summaries"])


@pytest.mark.slow
def test_a_run_in_degrees_is_left_out_but_not_one_that_goes_over_the_top():
    runs = RIGS["pendulum"].known(0)
    assert np.abs(runs[0].states).max() > 10 * np.pi
    with pytest.warns(UserWarning, match=r"data\[0\] .* It was kept"):
        dcl.fit(runs, predictors=["summaries"])
    runs[0] = dataclasses.replace(runs[1], states=np.degrees(runs[1].states))
    with pytest.warns(UserWarning, match=r"data\[0\] .* It was left out"):
        dcl.fit(runs, predictors=["summaries"])


def test_a_suspect_without_witnesses_is_named_and_kept():
    runs = spring_runs(np.linspace(1, 2, 11))
    runs[2] = dataclasses.replace(runs[2], params=1.85)
    with pytest.warns(UserWarning, match=r"data\[2\] is labelled .* It was kept") as caught:
        model = dcl.fit(runs, predictors=["windows"])
    assert len(caught) == 1
    assert model.report.rows == 11 * 400


@pytest.mark.parametrize(
    ("run", "code"),
    [
        (lambda rng: spring_run(rng, 1.4, dt=0.09, noise=0.01), "unexplained"),
        (lambda rng: spoiled(spring_run(rng, 1.4), lambda y, u: (1000 * y, u)), "unexplained"),
        (lambda rng: spring_run(rng, 1.4, dt=0.08), "on_bound"),
        (lambda rng: spring_run(rng, 2.3), "on_bound"),
        (lambda rng: dcl.Trajectory(np.zeros(401), np.zeros(400)), "not_identifiable"),
    ],
)
def test_a_track_is_checked(spring_model, run, code):
    with pytest.warns(UserWarning) as caught:
        tracked = dcl.track(spring_model, run(np.random.default_rng(4)))
    assert code in tracked.codes
    assert tracked.warnings == [str(warning.message) for warning in caught]


@pytest.mark.parametrize("masses", [np.repeat([1.8, 1.2], [150, 250]), np.linspace(1.2, 1.8, 400)])
def test_a_jump_or_a_ramp_is_no_fault_of_a_track(spring_model, masses):
    tracked = dcl.track(spring_model, spring_run(np.random.default_rng(4), masses, params=1.2))
    params, lower, upper = tracked
    assert tracked.codes == [] and lower[-1] < params[-1] < upper[-1]


def test_padding_with_nan_is_no_dead_sensor(spring_model, queries):
    padding = np.full((600, 1), np.nan)
    padded = spoiled(queries[2], lambda y, u: (np.vstack([y, padding]), np.vstack([u, padding])))
    with warnings.catch_warnings(action="ignore"):
        estimate = dcl.identify(spring_model, padded)
    assert estimate.as_dict() == dcl.identify(spring_model, queries[2]).as_dict()


def test_missing_samples_split_a_run(spring_model, queries):
    query = queries[2]
    states, controls = query.states.copy(), query.controls.copy()
    states[150:153], controls[300] = np.nan, np.nan
    parts = [
        dcl.Trajectory(query.states[first : last + 1], query.controls[first:last])
        for first, last in ((0, 149), (153, 300), (301, 400))
    ]
    with pytest.warns(UserWarning, match="NaN"):
        estimate = dcl.identify(spring_model, dcl.Trajectory(states, controls))
    np.testing.assert_array_equal(estimate.params, dcl.identify(spring_model, parts).params)


def test_transposed_runs_are_called_so(small_model):
    times = 0.1 * np.arange(15)
    runs = [
        dcl.Trajectory([np.cos(rate * times), -np.sin(rate * times)], None, rate)
        for rate in (1.0, 1.5, 2.0)
    ]
    with pytest.warns(match="look transposed"), pytest.raises(ValueError, match="3 distinct"):
        dcl.fit(runs)
    with pytest.raises(ValueError, match="looks transposed"):
        dcl.identify(small_model, runs[0])


@pytest.mark.parametrize(
    ("control", "params", "name"), [(3.0, [0, 0], r"control\[0\]"), (0.0, [2, 0], r"param\[0\]")]
)
def test_a_rollout_warns_outside_the_training_region(small_model, control, params, name):
    def roll(params):
        return dcl.rollout(small_model, [0.1, 0.1], np.tile([control, 0], (3, 1)), params)

    with pytest.warns(RuntimeWarning, match=f"{name} reaches"):
        eager = roll(params)
    np.testing.assert_allclose(jax.jit(roll)(np.array(params, float)), eager)


@pytest.mark.slow
def test_a_value_near_the_edge_is_identifiable(without_filter, monkeypatch):
    """There the one-step model flattens, and its tangent alone shows nothing."""
    monkeypatch.delitem(KINDS, "windows")
    rng = np.random.default_rng(0)

    def record(lag):
        inputs, states = np.repeat(rng.uniform(-1, 1, 20), 5), [0.0]
        for aim in inputs:
            states.append(aim + (states[-1] - aim) * np.exp(-0.2 / lag))
        return dcl.Trajectory(states + rng.normal(0, 0.01, 101), inputs, lag)

    model = dcl.fit([record(lag) for lag in np.repeat(np.linspace(1, 2, 5), 2)], rank=128)
    for lag in 1.03, 1.12, 1.88, 1.97:
        estimate = dcl.identify(model, record(lag))
        assert "not_identifiable" not in estimate.codes
        assert holds(estimate, lag)


def test_values_that_behave_alike_are_warned():
    """The mass is least at 1.3, so 1.06 and 1.54 are the same machine."""
    rng = np.random.default_rng(0)

    def run(value):
        return spring_run(rng, 1 + 2 * (value - 1.3) ** 2, params=value)

    model = dcl.fit(list(map(run, KNOWN_MASSES)), predictors=["windows"], screen=False)
    alike, clear = dcl.identify_batch(model, [run(1.06), run(1.9)])
    assert "second_minimum" in alike.codes
    assert holds(alike, 1.06) and holds(alike, 1.54)
    assert holds(clear, 1.9) and not clear.codes
