"""Kinds that the user leaves out, and searches that are stopped early."""

from unittest import mock

import numpy as np
import pytest
from plants import KNOWN_MASSES, error, spring_run, spring_runs

import dcl_jax as dcl
from dcl_jax import plots
from dcl_jax.models.kinds import KINDS
from dcl_jax.models.state_space.structure_search import StructureSearch
from dcl_jax.models.state_space.training import Training

(QUERY,) = spring_runs([1.37], seed=1)
PAST = dcl.Trajectory(QUERY.states[:301], QUERY.controls[:300])


@pytest.fixture(scope="module")
def windows():
    unwanted = mock.Mock(side_effect=AssertionError)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(KINDS, "state_space", unwanted)
        patch.setitem(KINDS, "one_step", unwanted)
        return dcl.fit(spring_runs(KNOWN_MASSES), predictors=["windows"])


def test_the_windows_alone_identify_and_come_back_from_a_file(windows, tmp_path):
    dcl.save(windows, tmp_path / "model.npz")
    estimate, again = (
        dcl.identify(model, QUERY) for model in (windows, dcl.load(tmp_path / "model.npz"))
    )
    assert all(name.startswith(("window", "inputs")) for name in windows.report.predictors)
    assert "The one-step model was left out" in windows.report.verbose()
    assert error(estimate, QUERY) < 0.02
    assert estimate.lower < 1.37 < estimate.upper
    assert again.as_dict() == estimate.as_dict()
    assert dcl.refine(windows, QUERY, [1.5]).params == pytest.approx(estimate.params, abs=2e-3)
    assert plots.plot_estimate(windows, QUERY, estimate).axes


def test_the_windows_alone_forecast_within_their_band(windows, tmp_path):
    dcl.save(windows, tmp_path / "model.npz")
    loaded, errors, held = dcl.load(tmp_path / "model.npz"), [], []
    for run in spring_runs([1.15, 1.4, 1.6, 1.85], seed=5):
        past, truth = dcl.Trajectory(run.states[:300], run.controls[:299]), run.states[300:]
        ahead = dcl.forecast(loaded, past, run.controls[299:], run.params)
        errors.append(np.std(ahead.states - truth) / np.std(truth))
        held.append((ahead.lower < truth) & (truth < ahead.upper))
        assert not ahead.codes
    assert max(errors) < 0.15
    assert 0.85 < np.mean(held) < 1
    harder = dcl.forecast(windows, past, 3 * run.controls[299:], run.params)
    assert set(harder.codes) == {"forecast_outside"}


@pytest.mark.parametrize("masses", [np.repeat([1.8, 1.2], 300), np.linspace(1.2, 1.8, 600)])
def test_the_windows_alone_track_jumps_and_ramps(windows, masses):
    run = spring_run(np.random.default_rng(0), masses, steps=600, params=1.0)
    tracked, settled = dcl.track(windows, run), np.r_[120:300, 420:600]
    params, lower, upper = np.array(tracked)[:, settled, 0]
    assert np.median(abs(params - masses[settled])) < 0.04
    assert np.mean((lower <= masses[settled]) & (masses[settled] <= upper)) > 0.85


def test_the_windows_track_step_by_step_as_in_one_scan(windows):
    tracker, steps = dcl.Tracker(windows, drift=1e-3), []
    state = tracker.start(QUERY.states[0])
    for control, measured in zip(QUERY.controls[:150], QUERY.states[1:151], strict=True):
        state, estimate = tracker.step(state, control, measured)
        steps.append(estimate.params)
    np.testing.assert_allclose(steps, dcl.track(windows, QUERY, drift=1e-3).params[:150])
    assert steps[-1] == pytest.approx(1.37, abs=0.05)


@pytest.mark.parametrize(
    ("use", "cure"),
    [
        (lambda model: model([0.0], [0.0], [1.5]), "one_step"),
        (lambda model: dcl.rollout(model, [0.0], np.ones(3), [1.5]), "one_step"),
        (lambda model: dcl.one_step_loss(model, QUERY, [1.5]), "one_step"),
        (lambda model: dcl.simulation_loss(model, QUERY, [1.5]), "one_step"),
        (lambda model: dcl.identify(model, QUERY, loss="simulation"), "one_step"),
        (lambda model: dcl.refine(model, QUERY, [1.5], loss="one_step"), "one_step"),
        (lambda model: dcl.design_input(model, [0.0], 10), "state_space"),
        (lambda model: dcl.identify(model, spring_runs([1.5], steps=3)), "Record for longer"),
    ],
)
def test_a_function_names_the_kind_that_it_lacks(windows, use, cure):
    with pytest.raises(ValueError, match=cure):
        use(windows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"predictors": ["forest"]},
            "one or more of .'summaries', 'windows', 'state_space', 'one_step'",
        ),
        ({"predictors": []}, "one or more of"),
        ({"predictors": ["windows"], "delays": 2}, "shape the one-step model"),
        ({"predictors": ["windows"], "hold_out": "rows"}, "Add 'one_step'"),
    ],
)
def test_a_choice_that_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        dcl.fit(spring_runs(KNOWN_MASSES), **options)


def test_progress_shows_the_stage_and_the_accuracy_so_far(capsys):
    dcl.fit(spring_runs(KNOWN_MASSES), predictors=["windows"], progress=True)
    shown = capsys.readouterr().err
    assert "Stage: windows" in shown
    assert "So far: param[0] to ±0.0" in shown


def differing_specimens():
    """Each has its own stiffness, which no model of the dynamics can know of."""
    rng = np.random.default_rng(0)
    return [spring_run(rng, mass, rng.uniform(3.4, 4.6)) for mass in np.repeat(KNOWN_MASSES, 2)]


@pytest.mark.slow
def test_a_search_that_cannot_win_is_stopped_and_still_forecasts(monkeypatch):
    monkeypatch.setattr(StructureSearch, "finish", mock.Mock(side_effect=AssertionError))
    model = dcl.fit(differing_specimens(), screen=False)
    (note,) = (text for text in model.report.notes if "stopped early" in text)
    assert "state-space model" in note
    assert "exhaustive=True" in note
    ahead = dcl.forecast(model, PAST, QUERY.controls[300:320])
    assert np.std(ahead.states - QUERY.states[301:321]) < 0.2 * QUERY.states.std()
    assert dcl.track(model, QUERY).params[-1] == pytest.approx(1.37, abs=0.15)


def test_an_exhaustive_fit_stops_nothing(monkeypatch):
    finish = mock.create_autospec(StructureSearch.finish, side_effect=lambda search: search._first)
    monkeypatch.setattr(StructureSearch, "finish", finish)
    kinds = ["windows", "state_space"]
    model = dcl.fit(differing_specimens(), predictors=kinds, exhaustive=True, screen=False)
    assert finish.call_count == 1
    assert "was stopped" not in str(model.report)


def test_a_search_ends_with_its_budget_and_says_so(monkeypatch):
    monkeypatch.setattr("dcl_jax.estimation.fit.USUAL_WORK", 5e8)
    with mock.patch.object(Training, "advance", autospec=True, side_effect=Training.advance) as run:
        model = dcl.fit(spring_runs(KNOWN_MASSES), predictors=["state_space"], screen=False)
    assert 0 < run.call_count < 8
    assert "used its budget of work. exhaustive=True" in " ".join(model.report.notes)
    assert error(dcl.identify(model, QUERY), QUERY) < 0.1
