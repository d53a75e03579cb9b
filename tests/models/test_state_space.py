"""The state-space model as users meet it: in `identify`, `forecast`, `track` and `design_input`."""

import numpy as np
import pandas as pd
import pytest
from plants import KNOWN_MASSES, error, noisy, spring_run, spring_runs
from scipy.linalg import expm
from scipy.optimize import least_squares

import dcl_jax as dcl
from dcl_jax.data.stream import as_source
from dcl_jax.data.sweeps import InSteadyPieces
from dcl_jax.models.state_space import fit

NAME = "state-space model"


def positions(inputs, masses, start=(0.0, 0.0)):
    states, masses = [np.array(start)], np.broadcast_to(masses, len(inputs))
    steps = {m: expm([[0, 0.1, 0], [-0.4 / m, -0.04 / m, 0.1 / m], [0, 0, 0]]) for m in set(masses)}
    for force, mass in zip(np.ravel(inputs), masses, strict=True):
        states.append(steps[mass][:2] @ [*states[-1], force])
    return np.array(states)[:, :1]


def changing(masses, seed=0):
    inputs = np.repeat(np.random.default_rng(seed).uniform(-3, 3, len(masses) // 5), 5)
    return noisy(dcl.Trajectory(positions(inputs, masses), inputs, masses), 0.02, seed)


def with_true_equations(run):
    def residuals(unknowns):
        return (positions(run.controls, unknowns[0], unknowns[1:]) - run.states).ravel()

    return least_squares(residuals, [*run.params, 0, 0]).x[0]


def test_it_is_as_good_as_the_true_equations(spring_model):
    queries = spring_runs(np.linspace(1.1, 1.9, 12), seed=3)
    ours = [error(dcl.identify(spring_model, each), each) for each in queries]
    best = [with_true_equations(each) - each.params for each in queries]
    assert spring_model.report.predictors[NAME] > 0.9
    assert np.linalg.norm(ours) < 1.5 * np.linalg.norm(best)


def test_a_noisier_sensor_widens_the_interval_and_is_no_fault(spring_model):
    runs = [spring_run(np.random.default_rng(4), 1.3, noise=level) for level in (0.02, 0.12)]
    usual, rough = dcl.identify_batch(spring_model, runs)
    assert 3 < (rough.upper - rough.lower) / (usual.upper - usual.lower) < 9
    assert rough.lower < 1.3 < rough.upper
    assert not any("explains" in text for text in rough.warnings)


@pytest.mark.parametrize("given", [False, True])
def test_a_forecast_is_within_the_noise_and_its_band(spring_model, given):
    errors, held = [], []
    for run in spring_runs(np.linspace(1.1, 1.9, 8), seed=5):
        past, truth = dcl.Trajectory(run.states[:100], run.controls[:99]), run.states[100:]
        found = dcl.forecast(spring_model, past, run.controls[99:], run.params if given else None)
        errors.append(np.sqrt(np.mean((found.states - truth) ** 2)))
        held.append((found.lower < truth) & (truth < found.upper))
        assert found.params == pytest.approx(run.params, abs=0 if given else 0.03)
    assert np.median(errors) < 1.5 * 0.02
    assert 0.9 < np.mean(held) < 0.99


def test_a_one_step_model_forecasts_too(duffing_model, duffing_queries):
    run = duffing_queries[0]
    past = dcl.Trajectory(run.states[:31], run.controls[:30])
    found = dcl.forecast(duffing_model, past, run.controls[30:])
    np.testing.assert_allclose(found.states, run.states[31:], atol=0.02)
    assert (found.lower < found.states).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Pass one row"),
        ((np.ones((5, 2)),), r"shape \(T, 1\)"),
        ((np.ones(5), [1, 2]), "params"),
    ],
)
def test_a_wrong_forecast_is_refused(spring_model, arguments, message):
    with pytest.raises(ValueError, match=message):
        dcl.forecast(spring_model, spring_runs([1.5])[0], *arguments)


@pytest.mark.parametrize("masses", [np.repeat([1.8, 1.2], 300), np.linspace(1.2, 1.8, 600)])
def test_jumps_and_ramps_are_tracked_from_one_noisy_sensor(spring_model, masses):
    found, settled = dcl.track(spring_model, changing(masses)), np.r_[80:300, 380:600]
    params, lower, upper = np.array(found)[:, settled, 0]
    np.testing.assert_array_less(np.quantile(abs(params - masses[settled]), [0.5, 1]), [0.02, 0.1])
    assert np.mean((lower <= masses[settled]) & (masses[settled] <= upper)) > 0.85


def test_a_designed_input_beats_random_ones_with_one_sensor(spring_model):
    def strength(inputs):
        return np.linalg.norm(positions(inputs, 1.501) - positions(inputs, 1.5))

    options = {"limits": (-1, 1), "bounds": (1.4, 1.6), "samples": 2, "iterations": 15}
    design = dcl.design_input(spring_model, [0.0], 80, **options)
    random = np.repeat(np.random.default_rng(0).uniform(-1, 1, (9, 16)), 5, axis=1)
    assert strength(design.controls) > 2 * np.median(list(map(strength, random)))


def test_a_design_that_gains_nothing_gives_way_to_a_known_input(spring_model):
    options = {"bounds": (1.4, 1.6), "samples": 2, "iterations": 15}
    # With so little noise, only the model's own error is left.
    design = dcl.design_input(spring_model, [0.0], 80, noise=1e-6, **options)
    known = np.concatenate([run.controls[:, 0] for run in spring_runs(KNOWN_MASSES)])
    stretches = np.lib.stride_tricks.sliding_window_view(known, 80)
    assert design.codes == ["no_gain"]
    assert np.abs(stretches - design.controls[:, 0]).max(1).min() < 1e-12


@pytest.mark.slow
def test_an_offset_by_run_and_a_dead_time_are_found():
    def record(masses, seed):
        shifts = np.random.default_rng(seed).normal(0, 0.4, len(masses))
        return [
            dcl.Trajectory(run.states[:-4] + shift, run.controls[4:], run.params)
            for run, shift in zip(spring_runs(masses, seed, steps=260), shifts, strict=True)
        ]

    model = dcl.fit(record(KNOWN_MASSES[1:-1], 0), predictors=["windows", "state_space"])
    queries = record(np.linspace(1.1, 1.9, 8), 1)
    assert np.median([error(dcl.identify(model, each), each) for each in queries]) < 0.004


def test_a_position_without_effect_may_lie_anywhere():
    def drive(rng, mass, start):
        inputs, speeds = np.repeat(rng.uniform(-1, 1, 25), 10), [0.0]
        for force in inputs:
            speeds.append(speeds[-1] + 0.1 * (force - 0.5 * speeds[-1]) / mass)
        return noisy(dcl.Trajectory(start + 0.1 * np.cumsum(speeds), inputs, mass), 0.005, start)

    rng = np.random.default_rng(0)
    runs = [drive(rng, mass, at) for at, mass in enumerate(KNOWN_MASSES[1:-1])]
    model = dcl.fit(runs, predictors=["windows", "state_space"])
    found = dcl.identify(model, drive(rng, 1.37, 500))
    assert found.params[0] == pytest.approx(1.37, abs=0.02)
    assert not found.warnings


def test_the_fit_outlives_a_filter_that_diverges(monkeypatch, tmp_path):
    monkeypatch.setattr(fit.StructureSearch, "begin", lambda _: None)
    dcl.save(dcl.fit(spring_runs(KNOWN_MASSES), rank=16), tmp_path / "m.npz")
    model, (query,) = dcl.load(tmp_path / "m.npz"), spring_runs([1.37], 1)
    assert f"The {NAME} diverged" in str(model.report)
    assert "fit with delays" in str(model.report)
    assert error(dcl.identify(model, query), query) < 0.03


@pytest.mark.slow
def test_one_slow_sweep_in_a_log_is_enough():
    masses = np.linspace(1, 2, 4000)
    run, wobble = changing(masses), np.random.default_rng(1).normal(0, 0.005, 4000)
    log = pd.DataFrame({"x": run.states[:-1, 0], "u": run.controls[:, 0], "m": masses + wobble})
    (read,) = dcl.read_logs(log, dcl.Columns("x", "u", "m"))
    np.testing.assert_array_equal(read.params[:, 0], log.m[:-1])
    model = dcl.fit(read, predictors=["summaries", "windows", "state_space"])
    queries = spring_runs([1.2, 1.5, 1.8], 2)
    assert max(error(dcl.identify(model, each), each) for each in queries) < 0.02


def test_a_sweep_is_cut_at_its_steps_and_a_fast_one_is_refused():
    def pieces(masses):
        return list(InSteadyPieces(as_source(changing(masses))).recordings())

    found = pieces(np.repeat([1.1, 1.9, 1.3], [70, 45, 85]))
    assert [(len(r.controls), r.params[0]) for r in found] == [(70, 1.1), (45, 1.9), (85, 1.3)]
    with pytest.raises(ValueError, match=r"too fast.*Transitions"):
        pieces(1.5 + 0.5 * np.sin(np.arange(200) / 3))
