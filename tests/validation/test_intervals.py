"""The weights, the interval's formula and the folds, on arrays alone."""

import dataclasses

import numpy as np
import pytest
from plants import spring_runs
from scipy import stats

import dcl_jax as dcl
from dcl_jax.data.groups import NO_GROUP
from dcl_jax.data.recordings import to_rows
from dcl_jax.search.box import Box
from dcl_jax.validation import untested
from dcl_jax.validation.folds import make_folds
from dcl_jax.validation.intervals import interval_of, usual_half_width, with_verdict
from dcl_jax.validation.record import CrossValidation, LeftOut
from dcl_jax.validation.scores import Scores
from dcl_jax.validation.survey import Labels
from dcl_jax.validation.weights import ensemble_weights


def record(errors, noise=0.0, levels=(1.0, 1.25, 1.5, 1.75, 2.0), **fields):
    """Members of equal weight, whose `errors` are (members, recordings) at the inner levels."""
    errors, labels = np.array(errors, float)[..., None], np.array(levels)[:, None]
    truths = np.resize(labels[1:-1], errors.shape[1:])
    validation = CrossValidation(
        weights=np.full((len(errors), 1), 1 / len(errors)),
        errors=errors,
        variances=np.full((len(errors), 1), noise),
        truths=truths,
        estimates=truths + errors.mean(0),
        labels=labels,
        tested_distances=np.diff(labels, axis=0).min(0),
        look_alikes=np.zeros((2, 1)),
        in_ratios=np.zeros(1, bool),
        left_out=LeftOut(np.ones(len(truths), bool)),
        runs=len(truths),
        values=len(levels) - 2,
        groups=0,
        has_one_group=False,
    )
    return dataclasses.replace(validation, **fields)


def interval(validation, estimates, noise, mean=None):
    estimates = np.array(estimates, float)[:, None]
    mean = estimates.mean(0) if mean is None else np.array([mean])
    members = list(range(len(estimates)))
    return interval_of(
        validation, members, validation.weights, estimates, mean, np.array([[noise]])
    )


def test_variants_and_families_are_weighed_by_their_errors():
    def scores(family, *sizes):
        errors = np.array(sizes)[:, None, None] * np.ones((1, 6, 1))
        return Scores(errors, 0 * errors, np.ones_like(errors), family)

    left_out = LeftOut(np.ones(6, bool))
    for levels, ratio in (1, 2), (3, 8), (6, 16):
        (weights,) = ensemble_weights([scores("a", 0.01, 0.02)], left_out, levels)
        assert weights[0] / weights[1] == pytest.approx(ratio)
    many, one = ensemble_weights([scores("a", *[0.02] * 100), scores("b", 0.01)], left_out, 3)
    assert (many.sum(), one.sum()) == pytest.approx((1 / 17, 16 / 17))


def test_the_interval_is_the_documented_formula():
    validation = record([[0.03, -0.03] * 3, [0.05, -0.05] * 3], noise=0.02**2)
    bounds = interval(validation, [1.39, 1.41], 0.05**2)
    half_width = stats.t.ppf(0.975, 3 + 6) * np.sqrt(0.05**2 + (0.04**2 - 0.02**2) + 0.01**2)
    np.testing.assert_allclose(bounds.ends()[:, 0], [1.4 - half_width, 1.4 + half_width])


@pytest.mark.parametrize("bias", [0.0, 0.01, 0.05])
def test_it_covers_where_each_level_has_a_bias_of_its_own(bias):
    rng, held = np.random.default_rng(0), []
    for _ in range(400):
        errors = np.resize(rng.normal(0, bias, 6), 18) + rng.normal(0, 0.01, 18)
        validation = record([errors], 0.01**2, np.linspace(1, 2, 8))
        lower, upper = interval(
            validation, [1.5 + rng.normal(0, np.hypot(bias, 0.01))], 0.01**2
        ).ends()
        held.append(lower < 1.5 < upper)
    assert 0.92 < np.mean(held) < 0.99


def test_over_decades_the_interval_is_one_of_ratios():
    validation = record([[0.1, -0.1]], levels=[0.1, 1, 10, 100.0], in_ratios=np.ones(1, bool))
    small, large = (interval(validation, [at], (0.01 * at) ** 2).ends()[:, 0] for at in (0.3, 30))
    np.testing.assert_allclose(100 * small, large)
    assert large.prod() == pytest.approx(30**2)


@pytest.mark.parametrize("count", [3, 4, 10])
def test_a_new_group_gets_the_textbook_prediction_interval(count):
    offsets = np.random.default_rng(0).normal(size=count)
    errors = np.repeat(offsets - (offsets.sum() - offsets) / (count - 1), 6)
    validation = record([errors], 1e-8, groups=count, left_out=LeftOut(np.zeros(len(errors), bool)))
    # Each was predicted from all but one.
    expected = stats.t.ppf(0.975, count - 1) * offsets.std(ddof=1) * np.sqrt(1 + 1 / (count - 1))
    assert usual_half_width(validation) == pytest.approx(expected, rel=0.07)


def test_a_parameter_that_is_no_better_than_guessed_does_not_pass():
    box, to_the_middle = Box(np.ones(1), np.full(1, 2.0)), np.array([0.25, 0, -0.25] * 3)
    assert with_verdict(record([0.2 * to_the_middle]), box).passed
    guessed = with_verdict(record([1.01 * to_the_middle]), box)
    assert 2 * guessed.half_width < 1 and not guessed.passed


def test_an_interval_that_touches_an_untested_gap_holds_all_of_it():
    validation = record([[0.001] * 3], levels=[1, 1.08, 1.16, 1.24, 2])
    for ends, expected in ([1.98, 2.01], [1.24, 2.01]), ([1.1, 1.12], [1.1, 1.12]):
        assert (
            untested.untested_truths(validation, np.array(ends)[:, None]).ravel().tolist()
            == expected
        )


def test_labels_that_only_move_together_are_found():
    values, grid = np.linspace(1, 2, 5), np.mgrid[:3, :3].reshape(2, -1).T
    assert untested.moved_together(np.column_stack([values, 1 / values**2])).all()
    assert not untested.moved_together(grid.astype(float)).any()


def folds_of(runs, kind="auto"):
    rows = to_rows(runs)
    labels = Labels(*[np.cumsum(rows.starts)] * 2, np.full(rows.size, NO_GROUP))
    folds = make_folds(rows, labels, kind, np.random.default_rng(0))
    return folds.held_out[:, rows.starts], folds.is_repeat[rows.starts]


def test_overlapping_windows_never_teach_the_one_that_is_tested():
    (sweep,), firsts = spring_runs([1.5], steps=1000), np.arange(0, 801, 50)
    windows = [
        dcl.Trajectory(y - y.mean(), sweep.controls[at : at + 200], at + 100.0)
        for at in firsts
        for y in [sweep.states[at : at + 201]]
    ]
    held_out, is_repeat = folds_of(windows)
    assert firsts[~is_repeat].tolist() == [0, 200, 400, 600, 800]
    for fold in held_out:
        assert abs(firsts[fold & ~is_repeat][:, None] - firsts[~fold]).min() >= 200


def test_copies_stay_together_and_coarse_sensors_are_no_copies():
    runs = spring_runs([1.0, 2.0] * 3)
    held_out, is_repeat = folds_of(runs + runs, "runs")
    assert is_repeat.tolist() == [False] * 6 + [True] * 6
    np.testing.assert_array_equal(held_out[:, :6], held_out[:, 6:])
    coarse = [dataclasses.replace(run, states=run.states.round()) for run in runs]
    assert not folds_of(coarse)[1].any()
