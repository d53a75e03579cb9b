"""`fit` and `identify` on runs with one noisy sensor, as users call them."""

import json

import jax
import numpy as np
import pytest
from plants import DUFFING, KNOWN_MASSES, error, spring_run, spring_runs

import dcl_jax as dcl
from dcl_jax import plots


@pytest.fixture(scope="module")
def queries():
    return spring_runs(np.linspace(1.06, 1.94, 20), seed=1)


def tail(run, steps):
    return dcl.Trajectory(run.states[-steps - 1 :], run.controls[-steps:], run.params)


def scored(model, queries):
    """Median error, median half-width, coverage and the share warned."""
    estimates = dcl.identify_batch(model, queries)
    held = [
        (e.lower <= q.params) & (q.params <= e.upper)
        for e, q in zip(estimates, queries, strict=True)
    ]
    return (
        np.median(list(map(error, estimates, queries))),
        np.median([(estimate.upper - estimate.lower).max() / 2 for estimate in estimates]),
        np.mean(held),
        np.mean([bool(estimate.warnings) for estimate in estimates]),
    )


def test_one_noisy_sensor_needs_no_settings(spring_model, queries):
    median, half_width, coverage, warned = scored(spring_model, queries)
    assert median < 0.01
    assert coverage >= 0.9
    assert half_width < 8 * median
    assert warned <= 0.1
    assert half_width == pytest.approx(spring_model.report.accuracy["mass [kg]"], rel=0.5)


def test_the_report_opens_with_the_accuracy(spring_model):
    report = spring_model.report
    assert str(report).startswith(
        f"mass [kg] is identified to about ±{report.accuracy['mass [kg]']:.2g} kg, "
        "cross-validated on 6 runs at 3 values left out."
    )
    assert sum(report.predictors.values()) == pytest.approx(1)
    assert "no effect" not in str(report)
    assert "search was stopped early" in report.notes[0]
    assert "only rollout rests on it" in report.notes[1]


def test_shorter_queries_get_other_predictors_and_wider_intervals(spring_model, queries):
    widths = []
    for steps in (400, 80, 30, 5):
        _, half_width, coverage, _ = scored(spring_model, [tail(run, steps) for run in queries])
        assert coverage >= 0.85
        widths.append(half_width)
    assert (np.diff(widths) > 0).all()
    assert widths[2] < 0.25
    last = dcl.identify(spring_model, tail(queries[0], 3))
    assert list(last.votes) == ["one-step model"]
    assert "not identifiable" in last.warnings[0]


def test_every_field_keeps_its_meaning(spring_model, queries):
    query = queries[7]
    estimate = dcl.identify(spring_model, query)
    np.testing.assert_allclose(
        estimate.predicted + estimate.residuals, query.states[1:], atol=1e-14
    )
    assert estimate.loss == pytest.approx(np.sum(estimate.residuals**2) / len(estimate.residuals))
    # The state-space model leads, and its innovations are little more than the sensor's noise.
    assert estimate.loss < dcl.one_step_loss(spring_model, query, estimate.params) / 4
    assert (estimate.loss_used, estimate.segment, estimate.noise.shape) == ("one_step", 1, (1,))
    assert estimate.converged
    mean = sum(vote.weight * vote.params for vote in estimate.votes.values())
    np.testing.assert_allclose(estimate.params, mean)
    assert json.loads(json.dumps(estimate.as_dict()))["votes"].keys() == estimate.votes.keys()


def test_an_explicit_loss_asks_the_one_step_model_alone(spring_model, queries):
    estimate = dcl.identify(spring_model, queries[7], loss="one_step")
    assert list(estimate.votes) == ["one-step model"]
    assert estimate.lower[0] <= queries[7].params[0] <= estimate.upper[0]


def test_a_batch_a_split_run_and_ordered_transitions_agree(spring_model, queries):
    query = queries[3]
    halves = [dcl.Trajectory(query.states[:201], query.controls[:200]), tail(query, 199)]
    steps = dcl.Transitions(query.states[:-1], query.controls, query.states[1:])
    whole, split, as_rows = dcl.identify_batch(spring_model, [query, halves, steps])
    np.testing.assert_array_equal(whole.params, dcl.identify(spring_model, query).params)
    np.testing.assert_array_equal(whole.params, as_rows.params)
    assert abs(split.params - whole.params) < whole.upper - whole.params


def test_bounds_are_obeyed(spring_model, queries):
    held = dcl.identify(spring_model, queries[0], bounds=(1.1, 1.1))
    assert held.lower == held.params == held.upper == 1.1
    cut = dcl.identify(spring_model, queries[0], bounds=(1.2, 1.9))
    assert cut.params == 1.2
    assert any("sits on its lower bound" in text for text in cut.warnings)


def test_an_interval_is_cut_only_at_the_users_own_bounds(spring_model):
    (query,) = spring_runs([2.001], seed=1)
    free, cut = (dcl.identify(spring_model, query, bounds=bounds) for bounds in (None, (1, 2)))
    assert free.lower < 2.001 < free.upper
    assert cut.upper == 2


def test_a_held_value_that_the_recording_contradicts_is_warned(spring_model, queries):
    right, wrong = (
        dcl.identify(spring_model, queries[7], bounds=(value, value))
        for value in (queries[7].params, 1.8)
    )
    assert "pinned_value" in wrong.codes and not right.codes


def test_spikes_are_ignored_unless_robust_is_off(spring_model, queries):
    query = queries[10]
    spiked = dcl.Trajectory(
        query.states + 9.0 * (np.arange(401) % 150 == 99)[:, None], query.controls, query.params
    )
    robust, plain = (dcl.identify(spring_model, spiked, robust=choice) for choice in (True, False))
    assert error(robust, query) < 0.02
    assert plain.upper - plain.lower > 3 * (robust.upper - robust.lower)


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda y, u: (0 * y, 0 * u), "not identifiable"),
        (lambda y, u: (y[::-1], u), "No parameter value explains"),
    ],
)
def test_strange_queries_are_warned(spring_model, queries, spoil, expected):
    query = dcl.Trajectory(*spoil(queries[9].states, queries[9].controls))
    assert expected in str(dcl.identify(spring_model, query))


def test_grid_and_gradient_agree_on_each_predictors_loss(spring_model, queries):
    query, nodes = queries[12], dcl.mesh(1, 2, 0.001)
    estimate, losses = dcl.identify(spring_model, query), dcl.predictor_losses(spring_model, query)
    papers = float(dcl.one_step_loss(spring_model, query, 1.3))
    assert float(losses["one-step model"](1.3)) == pytest.approx(papers, rel=1e-12)
    for name, vote in list(estimate.votes.items())[:3]:
        values = jax.vmap(losses[name])(nodes)
        assert nodes[values.argmin()] == pytest.approx(vote.params, abs=0.005)
        gradient = jax.jit(jax.grad(losses[name]))(nodes[200]).item()
        assert gradient == pytest.approx(float(values[201] - values[199]) / 0.002, rel=1e-3)


def test_no_length_of_query_compiles_a_window_again(spring_model, queries, compilations):
    for steps in (400, 100):
        dcl.identify(spring_model, tail(queries[0], steps))
    with compilations() as warm:
        dcl.predictor_losses(spring_model, tail(queries[1], 271))
        dcl.identify(spring_model, tail(queries[1], 390))
    assert not warm


def test_the_figures_show_the_cross_validation_and_the_losses(spring_model, small_model, queries):
    truths, estimates = plots.plot_trial(spring_model).axes[0].lines[1].get_data()
    assert truths.tolist() == [1.25, 1.25, 1.5, 1.5, 1.75, 1.75]
    np.testing.assert_allclose(estimates, truths, atol=0.05)
    estimate = dcl.identify(spring_model, queries[5])
    masses, losses = (
        plots.plot_losses(spring_model, queries[5], estimate).axes[0].lines[0].get_data()
    )
    assert masses[np.argmin(losses)] == pytest.approx(queries[5].params[0], abs=0.02)
    with pytest.raises(ValueError, match="was not cross-validated"):
        plots.plot_trial(small_model)


@pytest.mark.slow
def test_two_parameters_at_scattered_values_and_one_without_effect(without_filter):
    rng = np.random.default_rng(0)

    def record(margin):
        params = [1, 3, 0] + np.array([1, 3, 1]) * rng.uniform(margin, 1 - margin, 3)
        return spring_run(rng, *params[:2], steps=150, params=params)

    names = dcl.Columns("x", "u", ["mass", "stiffness", "idle"])
    model = dcl.fit([record(0) for _ in range(24)], columns=names, rank=64)
    assert list(model.report.accuracy) == ["mass", "stiffness"]
    assert model.report.notes[0].startswith("idle ")
    queries = [record(0.2) for _ in range(8)]
    estimates = dcl.identify_batch(model, queries)
    errors = [abs(e.params - q.params)[:2] for e, q in zip(estimates, queries, strict=True)]
    np.testing.assert_array_less(np.median(errors, axis=0), [0.03, 0.09])
    assert all(
        estimate.warnings[0].startswith("idle is not identifiable") for estimate in estimates
    )


@pytest.mark.slow
def test_two_values_leave_runs_out_and_say_so():
    model = dcl.fit(spring_runs([1.4, 1.6] * 3), rank=64)
    assert "cross-validated on 6 runs left out" in str(model.report)
    assert any("cannot show the error between" in note for note in model.report.notes)
    assert scored(model, spring_runs([1.45, 1.5, 1.55], seed=1))[0] < 0.02


@pytest.mark.slow
def test_units_offsets_and_dead_columns_do_not_matter(spring_model, queries):
    def convert(runs):
        return [
            dcl.Trajectory(
                run.states * [1e-4, 0] + [30, 0.1], run.controls * [1e5, 0] + 7, run.params
            )
            for run in runs
        ]

    model = dcl.fit(convert(spring_runs(KNOWN_MASSES)))
    assert scored(model, convert(queries))[0] < 1.5 * scored(spring_model, queries)[0]


def test_a_far_longer_query_narrows_the_interval(spring_model):
    short, long = (
        scored(spring_model, spring_runs([1.2, 1.4, 1.6], 2, steps=k)) for k in (400, 8000)
    )
    assert long[1] < 0.9 * short[1]
    assert long[2:] == (1, 0)
    trials = dcl.identify(spring_model, spring_runs([1.4] * 20, 2))
    assert not trials.warnings and trials.upper - trials.lower < 2 * short[1]


def test_single_rows_form_no_ensemble_whatever_is_left_out(small_data, small_query):
    model = dcl.fit(small_data, hold_out="values", rank=200)
    assert model.report.judged_runs == 0
    assert error(dcl.identify(model, small_query), small_query) < 1e-2


@pytest.mark.slow
def test_exact_runs_at_a_few_values_go_to_the_one_step_model(without_filter):
    def runs(values, seed):
        ranges = ([(1, 1), (beta, beta), (0.5, 0.5)] for beta in values)
        return [
            DUFFING.runs(1, 100, seed + index, starts=[(-1, 1)] * 2, params=limits)[0]
            for index, limits in enumerate(ranges)
        ]

    model = dcl.fit(runs(np.repeat(np.linspace(-1, 1, 5), 2), 20), rank=512)
    median, _, coverage, _ = scored(model, runs(np.linspace(-0.85, 0.85, 10), 50))
    assert model.report.predictors["one-step model"] > 0.99
    assert median < 1e-3
    assert coverage > 0.95
