"""Summaries: a parameter that only a whole run's statistics show."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import signal, stats

import dcl_jax as dcl
from dcl_jax import plots
from dcl_jax.models.summaries import process
from dcl_jax.models.summaries.statistics import Statistics, statistics_of

NAME = "summaries"


def gusty(strengths, seed, drive=1.0, rows=300):
    """A lag that is pushed by an input, and by unmeasured gusts whose strength is the parameter."""
    rng, runs = np.random.default_rng(seed), []
    for strength in strengths:
        inputs, gusts = drive * rng.normal(size=rows), strength * rng.normal(size=rows)
        outputs = signal.lfilter([1], [1, -0.5], 0.3 * inputs + gusts)
        runs.append(dcl.Trajectory(np.append(0, outputs), inputs, strength))
    return runs


KNOWN, QUERIES = gusty(np.repeat([1, 1.5, 2, 2.5, 3], 4), 0), gusty(np.linspace(1.2, 2.8, 9), 1)


@pytest.fixture(scope="module")
def model():
    return dcl.fit(KNOWN, predictors=[NAME, "windows"], screen=False)


def test_the_statistics_match_scipy():
    signals = np.random.default_rng(0).gamma(2, size=(320, 2))
    levels, spectrum, cumulative, course = statistics_of(signals, 32)
    moments = signals.mean(0), np.log(signals.std(0)), stats.skew(signals)
    np.testing.assert_allclose(levels[:3], moments)
    np.testing.assert_allclose(np.exp(levels[3]), stats.kurtosis(signals) + 3, atol=2e-3)
    window = signal.windows.hann(34)[1:-1]
    power = signal.welch(signals, window=window, axis=0, return_onesided=False)[1][:17]
    np.testing.assert_allclose(np.exp(spectrum), power * np.mean(window**2), rtol=1e-8)
    np.testing.assert_allclose(cumulative, (power.cumsum(0) / power.sum(0))[:-1], rtol=1e-8)
    np.testing.assert_allclose(course, stats.zscore(signals).reshape(16, 20, 2).mean(1))


def test_the_process_relies_on_the_family_that_holds_the_parameter():
    rng = np.random.default_rng(0)
    values, families = rng.uniform(-1, 1, 60), rng.normal(size=(4, 60, 5, 1))
    families[2, :, 0, 0] = np.sinh(values) + 0.01 * rng.normal(size=60)
    known, asked = Statistics(*families[:, :40]), Statistics(*families[:, 40:])
    fitted = process.fit_process(known, values[:40], np.ones(40, bool))[0]
    errors = fitted(known, asked) - values[40:]
    assert fitted.amplitudes.argmax() // 2 == 2
    assert np.sqrt(np.mean(errors**2)) < 0.03
    assert 1 / 4 < np.mean(errors**2) / fitted.noise < 4


def test_they_read_the_strength_of_a_disturbance(model):
    pairs = list(zip(dcl.identify_batch(model, QUERIES), QUERIES, strict=True))
    assert model.report.predictors[NAME] > 0.9
    assert np.median([abs(estimate.params - run.params) for estimate, run in pairs]) < 0.1
    assert sum(estimate.lower < run.params < estimate.upper for estimate, run in pairs) >= 8


def test_they_lose_their_weight_on_another_drive_or_a_short_run(model):
    (driven,), (short,) = gusty([2.0], 2, drive=5.0), gusty([2.0], 2, rows=100)
    estimate = dcl.identify(model, driven)
    assert estimate.votes[NAME].weight < 0.3
    assert estimate.lower < 2 < estimate.upper
    assert estimate.warnings
    assert NAME not in dcl.identify(model, short).votes


def test_a_long_query_or_several_are_read_in_parts(model):
    (long,), several = gusty([2.2], 3, rows=3000), gusty([2.2] * 10, 3)
    for query in long, several:
        assert dcl.identify(model, query).votes[NAME].params == pytest.approx(2.2, abs=0.08)


def test_the_searches_the_estimator_the_figure_and_the_file_cover_them(model, tmp_path):
    dcl.save(model, tmp_path / "model.npz")
    query = QUERIES[4]
    estimate, again = (dcl.identify(m, query) for m in (model, dcl.load(tmp_path / "model.npz")))
    assert again.as_dict() == estimate.as_dict()
    grid = dcl.grid_search(model, query, np.linspace(1, 3, 201), loss=NAME)
    vote, pure = estimate.votes[NAME].params, dcl.estimator(model, loss=NAME)
    assert grid.params == pytest.approx(vote, abs=0.005)
    assert dcl.refine(model, query, [1.1]).params == pytest.approx(estimate.params, abs=0.01)

    def scaled(gain):
        return pure(gain * query.states, query.controls)[0]

    value, slope = jax.value_and_grad(scaled)(1.0)
    assert value == pytest.approx(vote[0])
    assert slope == pytest.approx(float(scaled(1.0001) - scaled(0.9999)) / 2e-4, rel=1e-4)
    assert plots.plot_estimate(model, query, estimate).axes[0].get_title() != NAME.capitalize()


def test_alone_they_identify_and_say_what_they_cannot_do():
    alone, query = dcl.fit(KNOWN, predictors=NAME, screen=False), QUERIES[4]
    assert dcl.identify(alone, query).params == pytest.approx(query.params, abs=0.2)
    louder = dataclasses.replace(query, controls=10 * query.controls)
    assert "not_identifiable" in dcl.identify(alone, louder).codes
    with pytest.raises(ValueError, match='"windows" among the predictors'):
        dcl.identify(alone, query, gains=alone.columns.states[0])
    with pytest.raises(ValueError, match="state_space"):
        dcl.forecast(alone, query, np.ones(3))


def test_a_forecast_of_noise_says_that_it_is_poor(model):
    forecast = dcl.forecast(model, QUERIES[-1], np.zeros(20))
    assert "poor_forecast" in forecast.codes
    # The gusts' deviation is 2.8, and the lag adds 15%.
    np.testing.assert_allclose((forecast.upper - forecast.lower)[5:].mean() / 3.92, 3.2, rtol=0.35)


def test_the_interval_holds_the_others_answer_where_a_gain_misleads_them():
    def runs(values, seed):
        """The value sets the pole, which windows read, and the amplitude, which is easier."""
        gusts = np.random.default_rng(seed).normal(size=(len(values), 1000))
        return [
            dcl.Trajectory(value * signal.lfilter([1], [1, 0.6 - 0.4 * value], pushes), None, value)
            for value, pushes in zip(values, gusts, strict=True)
        ]

    known, queries = runs(np.repeat([1, 1.5, 2, 2.5, 3], 4), 0), runs(np.linspace(2, 2.8, 8), 1)
    model = dcl.fit(known, predictors=[NAME, "windows"], screen=False)
    low = [dataclasses.replace(run, states=0.7 * run.states) for run in queries]
    usual, misled = (dcl.identify_batch(model, batch) for batch in (queries, low))
    assert np.median([estimate.upper - estimate.lower for estimate in usual]) < 0.4
    assert all(after.params < before.lower for before, after in zip(usual, misled, strict=True))
    assert (
        sum(run.params < estimate.upper for estimate, run in zip(misled, queries, strict=True)) >= 7
    )
