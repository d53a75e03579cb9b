"""The windows' parts against direct computations, and their cross-validation against `identify`."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.legendre import legvander
from plants import KNOWN_MASSES, spring_runs

from dcl_jax.data.recordings import Trajectory, to_rows
from dcl_jax.data.runs import as_runs
from dcl_jax.data.stream import as_source
from dcl_jax.data.wraps import find_turns
from dcl_jax.models import polynomials
from dcl_jax.models.candidates import Task
from dcl_jax.models.interface import Settings
from dcl_jax.models.windows import loss, regression
from dcl_jax.models.windows.layout import BLOCKS, Layout, ladder
from dcl_jax.models.windows.layout_fit import LayoutFit, make_plan
from dcl_jax.models.windows.random_coefficients import without_departures
from dcl_jax.models.windows.regressors import regressors_of, window_columns
from dcl_jax.runtime.effort import Effort
from dcl_jax.search.box import Box
from dcl_jax.validation import survey
from dcl_jax.validation.folds import make_folds
from dcl_jax.validation.known import gather_known
from dcl_jax.validation.selection import Choice

LAYOUT = Layout(1, (0, 1, 2, 4, 8), 4, True)


def regressors(runs, layout, turns):
    query = as_runs(to_rows([Trajectory(*run) for run in runs]), robust=False)
    return regressors_of(query, layout, turns, window_columns(layout, turns, query.rows.sizes[1]))


def matrix(windows):
    return windows.read(windows.targets[: windows.count])


def task_of(runs):
    seen = survey.survey(as_source(runs), 0, Effort())
    folds = make_folds(seen.sample.rows, seen.sample.labels, "auto", np.random.default_rng(0))
    return Task(gather_known(seen.sample, folds, seen.region.params), Effort(), survey=seen)


def fit_layout(task, most_floats=2.5e8):
    return LayoutFit(task, make_plan(task.known, [LAYOUT], most_floats), LAYOUT)


@given(st.integers(1, 4), st.integers(0, 3), st.booleans(), st.integers(0, 2), st.integers(0, 99))
def test_regressors_are_plain_means_of_single_runs(stride, ahead, same_row, m, seed):
    rng, layout = np.random.default_rng(seed), Layout(stride, (0, 1, 3), ahead, same_row)
    runs = [(rng.normal(size=(k + 1, 2)), rng.normal(size=(k, m))) for k in (40, 2, 31)]
    expected = []
    for y, u in runs:
        for last in range(len(u) - 1, layout.span - 2, -layout.hop)[::-1]:
            now = last - layout.lead
            past = [
                y[now + 1 - b * stride : now + 1 - a * stride].mean(0) for a, b in ((0, 1), (1, 3))
            ]
            edges = [last + 1] * same_row + [*range(last, now - 1, -stride), now - stride]
            inputs = [u[begin:end].mean(0) for end, begin in itertools.pairwise(edges)]
            aim = y[last + 1 - stride : last + 1].mean(0) - (past[0] if ahead else 0)
            expected.append(np.concatenate([*(past if ahead else []), *inputs, aim]))
    read = matrix(regressors(runs, layout, (0.0, 0.0)))
    np.testing.assert_allclose(read, expected, atol=1e-12)


@pytest.mark.parametrize("steps", [20, 131, 700])
def test_tiles_count_every_window_once(steps):
    windows = regressors([(np.arange(steps + 1.0), None)], LAYOUT, (0.0,))

    def shares(tile, roots):
        """Of each newest output, in each block."""
        return (
            jax.nn.one_hot(tile[..., 0].round().astype(int), steps) * roots[..., None] ** 2
        ).sum(1)

    by_block = jax.jit(lambda traced: traced.block_means(shares))(windows)
    newest = windows.targets[: windows.count] - LAYOUT.lead
    np.testing.assert_allclose(by_block.sum(1), 1)
    np.testing.assert_array_equal(np.nonzero(by_block)[1], newest)
    np.testing.assert_allclose(by_block.max(1) * np.count_nonzero(by_block, axis=1), 1)


def test_a_wrapped_angle_reads_as_the_turning_one():
    angle = np.cumsum(np.random.default_rng(0).normal(20, 15, (90, 1)), axis=0)
    wrapped, square = angle % 360, 7.0 * (angle % 360 > 180)
    assert find_turns([np.hstack([wrapped, np.radians(wrapped), angle, square])]) == (
        360,
        2 * np.pi,
        0,
        0,
    )
    matrices = [matrix(regressors([(y, None)], LAYOUT, (360.0,))) for y in (wrapped, angle + 720)]
    np.testing.assert_allclose(*matrices, atol=1e-9)


@given(st.integers(1, 7000), st.integers(1, 40), st.integers(0, 5))
def test_the_ladder_fits_the_runs_and_climbs_with_them(rows, n, m):
    layouts = ladder(rows, n, m)
    assert all(2 * layout.span <= rows >= layout.least_rows for layout in layouts)
    assert len(set(map(str, layouts))) == len(layouts)
    assert rows < 20 or max(layout.span for layout in layouts) > rows / 8


def test_terms_are_scaled_legendre_products():
    points = np.random.default_rng(0).uniform(-1, 1, (7, 3))
    exponents = polynomials.exponents_up_to(3, np.array([True, False, True]))
    tables = legvander(points, 3) * 0.4 ** np.arange(4)
    expected = [tables[:, 0, a] * tables[:, 2, c] for a, _, c in exponents]
    np.testing.assert_allclose(polynomials.terms(points, exponents).T, expected, atol=1e-14)
    assert exponents.sum(1).tolist() == [0, 1, 1, 2, 2, 2, 3, 3, 3, 3]


def test_only_values_spread_by_ratio_get_a_logarithmic_axis():
    values = np.array([[1, 3, 10, 30, 100], [1, 25, 50, 75, 100], [0, 3, 10, 30, 100.0]]).T
    axes = polynomials.choose_axes(values)
    assert axes.logarithmic.tolist() == [True, False, False]
    np.testing.assert_allclose(axes.position(values)[[0, 4]], [[-1] * 3, [1] * 3])
    np.testing.assert_allclose(axes.params(axes.position(values))[0], values, atol=1e-12)


def test_gram_solves_are_ridge_regressions_on_the_rows():
    rng = np.random.default_rng(0)
    design = polynomials.terms(np.array([[-1.0], [0.2], [1.0]]), np.arange(4)[:, None])
    rows = np.concatenate([np.ones((3, 50, 1)), rng.normal(size=(3, 50, 5))], axis=2)
    usable = design * polynomials.determined(design)
    sums = regression.moments(usable, np.ones(3), rows.swapaxes(1, 2) @ rows / 50)
    solved = np.vstack(
        [regression.solve(sums, ridge, np.array([2, 4]), 2) for ridge in (0.01, 1.0)]
    )
    # Three values determine three terms, so the fourth is left out.
    cases = [(0.01, 2), (0.01, 3), (1.0, 2), (1.0, 3)]
    for weights, (ridge, count) in zip(solved, cases, strict=True):
        x = np.vstack([np.kron(b[:count], z[:, :4]) for b, z in zip(design, rows, strict=True)])
        y = rows[:, :, 4:].reshape(-1, 2)
        rest = y - x @ np.linalg.solve(x.T @ x / 150 + ridge * np.eye(4 * count), x.T @ y / 150)
        ours = np.einsum("rke,rt,etn->rkn", rows, design, weights).reshape(-1, 2)
        np.testing.assert_allclose(ours @ np.linalg.inv(weights[4:, 0]), rest, atol=1e-10)
        np.testing.assert_allclose(ours.T @ ours / 150, np.eye(2), atol=1e-8)


def test_the_search_finds_the_least_of_a_fine_grid():
    rng, exponents = np.random.default_rng(0), np.arange(4)[:, None]
    parts = rng.normal(size=(8, 1, 30, 4)) + 0.3 * rng.normal(size=(8, BLOCKS, 30, 4))
    parts[..., 0] -= parts[..., 1:] @ polynomials.terms(np.array([0.4]), exponents)[1:] * 5
    products = parts.swapaxes(2, 3) @ parts
    box = Box(-np.ones(1), np.ones(1))
    axes = polynomials.choose_axes(np.array(box))
    minima = jax.vmap(lambda variant: loss.minimise(variant, exponents, axes, box))(products)
    terms = polynomials.terms(np.linspace(-1, 1, 4001)[:, None], exponents)
    grid = np.exp(np.log(np.einsum("ga,vkab,gb->vkg", terms, products, terms) + loss.QUIET).mean(1))
    np.testing.assert_allclose(minima.loss, grid.min(1), rtol=1e-4)


@pytest.fixture(scope="module")
def task():
    return task_of(spring_runs(KNOWN_MASSES, steps=200))


@pytest.mark.parametrize("kind", ["fixed", "varying"])
def test_cross_validation_identifies_a_run_as_the_window_fitted_without_it_does(task, kind):
    known, fitted = task.known, fit_layout(task)
    piece, fold = known.tests[0]
    candidate = fitted.candidates()[kind == "varying"]
    for variant in (1, 3, 5):
        window = candidate.fit(Choice(np.array([variant]), np.ones((1, 1))), int(fold))
        estimate = window.estimate(known.piece(piece), Settings(known.box))
        error = known.box.at(estimate.unit) - known.truths[0]
        np.testing.assert_allclose(error, candidate.scores.errors[variant, 0], atol=1e-6)


def test_the_schur_complement_is_the_least_over_the_departures():
    columns, terms = np.random.default_rng(0).normal(size=(40, 7)), np.array([1, 0.3, -0.5])
    products = np.stack([block.T @ block / 20 for block in np.split(columns, 2)])
    stacked = np.vstack([columns[:, 3:] / np.sqrt(40), np.eye(4)])
    least = np.linalg.lstsq(stacked, np.pad(columns[:, :3] @ terms / np.sqrt(40), (0, 4)))[1]
    np.testing.assert_allclose(np.mean(terms @ without_departures(products, 3) @ terms), least)


def test_varying_windows_look_past_a_gain_that_differs_by_run():
    gains = np.random.default_rng(0).uniform(0.7, 1.3, 20)
    runs = spring_runs(np.repeat(np.linspace(1, 2, 5), 4), steps=200, noise=0.005)
    task = task_of(
        [dataclasses.replace(r, controls=g * r.controls) for r, g in zip(runs, gains, strict=True)]
    )
    fits = fit_layout(task).candidates()
    fixed, varying = (np.abs(fit.scores.errors).mean((1, 2)).min() for fit in fits)
    assert varying < fixed / 2


def test_a_small_memory_gives_smaller_gram_matrices_that_still_identify(task):
    ample, small = fit_layout(task), fit_layout(task, 3e5)
    assert 2 * BLOCKS * small.grams.size <= 3e5 < 2 * BLOCKS * ample.grams.size
    best = [np.abs(fit.scores[0].errors).mean((1, 2)).min() for fit in (ample, small)]
    assert best[1] < 2 * best[0]


def test_runs_beyond_the_sample_are_streamed_into_the_windows(task, monkeypatch):
    monkeypatch.setattr(survey, "STRETCH_ROWS", 1000)
    sampled = task_of(spring_runs(KNOWN_MASSES, steps=200))
    assert sorted(sampled.known.values.ravel()) == sorted(set(KNOWN_MASSES))
    fitted, choice = fit_layout(task), Choice(np.array([4]), np.ones((1, 1)))
    whole = fitted.window(choice, None).regression
    fitted.task = task._replace(survey=sampled.survey)
    streamed = fitted.window(choice, None).regression
    np.testing.assert_allclose(streamed.weights, whole.weights, rtol=1e-6, atol=1e-8)


@given(st.lists(st.integers(1, 20_000), min_size=1, max_size=5))
def test_stretches_are_even_parts_of_single_runs(lengths):
    runs = np.repeat(np.arange(len(lengths)), lengths)
    labels = survey.cut_stretches(np.diff(runs, prepend=-1) > 0)
    np.testing.assert_array_equal(labels < 0, np.array(lengths)[runs] < 8)
    np.testing.assert_array_equal(runs[labels[labels >= 0]], runs[labels >= 0])
    for run in np.unique(runs[labels >= 0]):
        sizes = np.unique(labels[runs == run], return_counts=True)[1]
        assert sizes.max() <= min(6000, sizes.min() + len(sizes))
