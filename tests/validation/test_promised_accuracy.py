"""The promised accuracy: with groups, few or weighed levels, decades, and at other confidences."""

import dataclasses
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from plants import KNOWN_MASSES, spring_run, spring_runs
from scipy import stats

import dcl_jax as dcl
from dcl_jax import plots
from dcl_jax.data.recordings import recording_rows
from dcl_jax.diagnostics import motion
from dcl_jax.runtime.checks import as_level

BETWEEN = [1.1, 1.2, 1.3, 1.4, 1.6, 1.7, 1.8, 1.9]


def covered(estimates, queries):
    pairs = zip(estimates, queries, strict=True)
    return np.array([e.lower[0] <= q.params[0] <= e.upper[0] for e, q in pairs])


def errors(estimates, queries):
    return np.abs([e.params[0] - q.params[0] for e, q in zip(estimates, queries, strict=True)])


def specimens(count, masses, seed):
    """Each carries a mass of its own that its labels do not know of."""
    rng = np.random.default_rng(seed)
    return [
        dataclasses.replace(spring_run(rng, mass + extra, params=mass), group=f"cart {at}")
        for at, extra in enumerate(0.08 * stats.norm.ppf((np.arange(count) + 0.5) / count))
        for mass in masses
    ]


@pytest.fixture(scope="module")
def grouped():
    return dcl.fit(specimens(4, np.linspace(1, 2, 4), 0), predictors=["windows"])


def test_with_groups_the_interval_is_for_a_new_one(grouped):
    queries, report = specimens(10, [1.3, 1.7], 1), grouped.report
    assert covered(dcl.identify_batch(grouped, queries), queries).mean() >= 0.9
    assert 0.12 < report.accuracy["param[0]"] < 0.4
    assert report.known_group_accuracy["param[0]"] < report.accuracy["param[0]"]
    assert "in a new group and ±" in str(report)
    assert "16 runs of 4 groups left out" in str(report)


def test_two_unlike_groups_vouch_only_for_themselves():
    model = dcl.fit(specimens(2, np.linspace(1, 2, 5), 0), predictors=["windows"], screen=False)
    assert list(model.report.known_group_accuracy) == ["param[0]"]
    assert "is identified only in a known group" in str(model.report)
    assert "Record 4 or more" in str(model.report)
    assert "too few or too unlike" in dcl.identify(model, spring_runs([1.4])).warnings[0]


def test_over_decades_a_known_group_is_promised_in_percent():
    runs = specimens(2, np.linspace(1, 2, 5), 0)
    runs = [dataclasses.replace(run, params=40.0**run.params) for run in runs]
    report = dcl.fit(runs, predictors=["windows"], screen=False).report
    share = report.known_group_accuracy["param[0]"] / 40**2
    assert not report.accuracy
    assert report.relative_accuracy["param[0]"] == pytest.approx(share)
    assert re.search(r"only in a known group, to about ±[\d.]+%", str(report))


def test_without_groups_the_report_says_what_it_cannot_promise(spring_model):
    assert "the same specimen and set-up" in str(spring_model.report)
    assert not spring_model.report.known_group_accuracy


def test_one_group_cannot_vouch_for_another(tmp_path):
    runs = [dataclasses.replace(run, group="cart") for run in spring_runs(KNOWN_MASSES)]
    dcl.save(dcl.fit(runs, predictors=["windows"], screen=False), tmp_path / "model.npz")
    model = dcl.load(tmp_path / "model.npz")
    assert "one_group" in dcl.identify(model, spring_runs([1.4], seed=1)).codes
    assert "No group could be left out" in str(model.report)


def test_a_few_percent_in_amplitude_show_where_a_test_repeats_closely():
    rng, masses = np.random.default_rng(0), np.repeat([1.0, 1.5, 2.0], 3)
    wave = np.sin(np.arange(401) / 5)

    def rows(mass, gain=1.0):
        run = dcl.Trajectory(gain * wave / mass**0.1 + rng.normal(0, 0.01, 401), wave[:-1])
        return recording_rows(run, 0, 0, 400)

    def deviations(gain):
        shift = motion.shift_of(usual, rows(1.25, gain), np.array([1.25]), np.zeros(1), 1.0)
        return abs(shift.departures[0]) / np.sqrt(max(shift.seen[0], shift.least[0]))

    usual = motion.usual_motion(list(map(rows, masses)), masses[:, None])
    assert deviations(1.0) < 1 < 3 < deviations(0.94)


@pytest.mark.slow
def test_three_weighed_levels_are_enough_where_the_equations_are_learned():
    masses = np.repeat([1.0, 1.5, 2.0], 3) + 0.002 * np.random.default_rng(0).normal(size=9)
    model = dcl.fit(spring_runs(masses), predictors=["windows", "state_space"])
    estimates = dcl.identify_batch(model, queries := spring_runs(BETWEEN, seed=1))
    assert model.training.levels.tolist() == [3]
    assert errors(estimates, queries).max() < 0.005
    assert covered(estimates, queries).all()
    # Three levels cannot tell 1 / mass from a logarithm, which differs by 0.7% of the range.
    assert 0.007 < model.report.accuracy["param[0]"] < 0.06


@pytest.fixture(scope="module")
def over_decades():
    def runs(gains, seed):
        pairs = zip(spring_runs([1.5] * len(gains), seed, noise=0.002), gains, strict=True)
        return [dcl.Trajectory(run.states, run.controls / gain, gain) for run, gain in pairs]

    model = dcl.fit(runs(np.geomspace(0.1, 100, 10), 0), predictors=["state_space"], screen=False)
    return model, runs([0.15, 0.3, 3, 30], 1)


def test_each_decade_gets_an_interval_of_its_own_size(over_decades):
    model, queries = over_decades
    estimates = dcl.identify_batch(model, queries)
    assert covered(estimates, queries).all()
    assert max(estimate.upper[0] / estimate.lower[0] for estimate in estimates) < 1.2
    assert estimates[0].lower * estimates[0].upper == pytest.approx(estimates[0].params ** 2)
    assert "%, cross-validated" in str(model.report)
    assert model.report.accuracy["param[0]"] == pytest.approx(
        100 * model.report.relative_accuracy["param[0]"]
    )
    assert plots.plot_trial(model).axes[0].get_xscale() == "log"


def test_groups_and_ratios_are_saved(grouped, over_decades, tmp_path):
    for model, query in (grouped, spring_runs([1.4])[0]), (over_decades[0], over_decades[1][0]):
        dcl.save(model, tmp_path / "model.npz")
        loaded = dcl.load(tmp_path / "model.npz")
        assert loaded.report == model.report
        assert dcl.identify(loaded, query).as_dict() == dcl.identify(model, query).as_dict()


def test_an_earlier_file_answers_the_same_once_it_is_saved_again(tmp_path):
    model, (query,) = (
        dcl.load(Path(__file__).parents[1] / "files/version_2.npz"),
        spring_runs([1.4]),
    )
    dcl.save(model, tmp_path / "model.npz")
    again = dcl.identify(dcl.load(tmp_path / "model.npz"), query)
    assert again.as_dict() == dcl.identify(model, query).as_dict()


def test_the_level_sets_the_share_that_is_covered(spring_model):
    queries = spring_runs(np.linspace(1.1, 1.9, 60), seed=3)
    half, usual = (dcl.identify_batch(spring_model, queries, level=level) for level in (0.5, 0.95))
    assert 0.35 < covered(half, queries).mean() < 0.75
    assert [(e.params, e.codes) for e in half] == [(e.params, e.codes) for e in usual]
    assert "50% interval" in str(half[0])


def test_bands_and_tracks_take_a_level(spring_model):
    (run,) = spring_runs([1.5], seed=2)
    for law, ask in (
        (stats.norm, partial(dcl.forecast, spring_model, run, run.controls[:20], [1.5])),
        (stats.t(3 + 6), partial(dcl.track, spring_model, run)),
    ):
        share = law.ppf(0.9) / law.ppf(0.975)
        narrow, usual = ask(level=0.8), ask()
        np.testing.assert_allclose(
            (narrow.upper - narrow.lower)[-20:], share * (usual.upper - usual.lower)[-20:]
        )


@pytest.mark.parametrize("level", [95, 1, 0, -0.5, np.nan])
def test_a_level_is_a_share(spring_model, level):
    with pytest.raises(ValueError, match=r"such as 0\.95 for 95%"):
        dcl.identify(spring_model, spring_runs(KNOWN_MASSES[:1]), level=level)


@pytest.mark.parametrize("level", ["0.9", None])
def test_a_level_is_a_number(level):
    with pytest.raises(ValueError, match=r"such as 0\.95 for 95%"):
        as_level(level)
