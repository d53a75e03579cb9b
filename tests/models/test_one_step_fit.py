import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plants import DUFFING, PENDULUM, SWINGS, TWO_INPUTS, error, noisy

import dcl_jax as dcl
from dcl_jax.data.groups import NO_GROUP
from dcl_jax.data.recordings import to_rows
from dcl_jax.data.spikes import WithoutSpikes
from dcl_jax.data.stream import as_source
from dcl_jax.models.one_step.form import Basis, Scaling
from dcl_jax.models.one_step.low_rank.likelihood import cost_and_gradient
from dcl_jax.validation import survey
from dcl_jax.validation.folds import make_folds
from dcl_jax.validation.survey import Labels

pytestmark = pytest.mark.usefixtures("without_filter")


def median_error(model, queries):
    return np.median(list(map(error, dcl.identify_batch(model, queries), queries)))


def test_duffing_without_settings(duffing_model, duffing_queries):
    assert median_error(duffing_model, duffing_queries) < 5e-3


def test_report_matches_fresh_data(duffing_model):
    fresh = DUFFING.transitions(3000, seed=9)
    predicted = jax.vmap(duffing_model)(fresh.states, fresh.controls, fresh.params)
    actual = np.sqrt(np.mean((predicted - fresh.next_states) ** 2, axis=0))
    ratio = np.array(list(duffing_model.report.errors.values())) / actual
    assert ((ratio > 0.3) & (ratio < 3)).all()
    assert "3,000 transitions" in str(duffing_model.report)
    assert not duffing_model.report.notes


def test_units_and_offsets_do_not_matter(duffing_model, duffing_queries):
    def convert(states):
        return states * [1e4, 1e-4] + [1e7, -0.3]

    data = DUFFING.transitions(3000)
    converted = dcl.Transitions(
        convert(data.states),
        data.controls,
        convert(data.next_states),
        data.params,
        columns=data.columns,
    )
    model = dcl.fit(converted, rank=768)
    queries = [
        dcl.Trajectory(convert(run.states), run.controls, run.params) for run in duffing_queries
    ]
    assert median_error(model, queries) < 2 * median_error(duffing_model, duffing_queries)
    assert model.report.widths["x1"] == pytest.approx(
        1e4 * duffing_model.report.widths["x1"], rel=0.3
    )


def test_delays_reveal_a_hidden_state(pendulum_model):
    queries = PENDULUM.runs(8, 50, seed=3, starts=SWINGS)
    assert median_error(pendulum_model, queries) < 1e-2
    run = queries[0]
    start = pendulum_model.history(run.states[:2], run.controls[:1])
    path = dcl.rollout(pendulum_model, start, run.controls[1:], run.params)
    np.testing.assert_allclose(path, run.states[1:], atol=1e-2)


def test_physics_helps_when_data_is_scarce(small_data):
    def approximate(z, u, params):
        return TWO_INPUTS.dynamics(z, u, params).at[0].add(0.1 * z[0] ** 2)

    def fresh_error(model):
        predicted = jax.vmap(model)(small_data.states, small_data.controls, small_data.params)
        return np.abs(predicted - small_data.next_states).mean()

    data = TWO_INPUTS.transitions(30)
    assert fresh_error(dcl.fit(data, physics=approximate)) < 0.1 * fresh_error(dcl.fit(data))


@pytest.fixture(scope="module")
def padded_data(small_data):
    """With a constant state, a constant and an idle parameter, and every row twice."""
    ones, idle = np.ones((400, 1)), np.random.default_rng(0).random((400, 1))
    fields = [
        np.hstack([small_data.states, ones]),
        small_data.controls,
        np.hstack([small_data.next_states, ones]),
        np.hstack([small_data.params, 7 * ones, idle]),
    ]
    names = dcl.Columns(["a", "b", "c"], ["u", "v"], ["gain", "coupling", "fixed", "idle"])
    return dcl.Transitions(*(np.vstack([field, field]) for field in fields), columns=names)


def test_useless_columns_are_named_and_do_no_harm(padded_data, small_query):
    model = dcl.fit(padded_data)
    constant, fixed, idle = model.report.notes
    assert re.search(r"\bc\b", constant)
    assert fixed.startswith("fixed never varies")
    assert idle.startswith("idle has no effect")
    found = dcl.identify(
        model,
        dcl.Trajectory(
            np.pad(small_query.states, ((0, 0), (0, 1)), constant_values=1), small_query.controls
        ),
    )
    np.testing.assert_allclose(found.params[:3], [*small_query.params, 7], atol=1e-3)
    assert any("idle is not identifiable" in text for text in found.warnings)


def test_a_seed_fixes_the_model(small_data):
    first, second = dcl.fit(small_data, seed=5), dcl.fit(small_data, seed=5)
    np.testing.assert_array_equal(first.one_step.weights, second.one_step.weights)


def test_overrides_are_obeyed(small_data):
    model = dcl.fit(small_data, widths={"state[1]": 2.5}, ridge=1e-6, rank=50, control_degree=1)
    report = model.report
    assert (report.rank, report.ridge["state[0]"]) == (50, 1e-6)
    assert report.widths["state[1]"] == pytest.approx(2.5)
    z, u, params = np.array([[0.1, 0.2], [0.7, -0.9], [0.3, 0.4]])
    affine = model.drift(z, params) + model.control_matrix(z, params) @ u
    np.testing.assert_allclose(model(z, u, params), affine, atol=1e-9)


def test_a_full_rank_fit_is_kernel_ridge():
    z = np.random.default_rng(0).uniform(-2, 2, 30)
    change = np.sin(3 * z)
    model = dcl.fit(dcl.Transitions(z, None, z + change), widths=0.2, ridge=1e-3)
    terms = np.column_stack([np.ones(30), (z - z.mean()) / z.std()])
    trend = terms @ np.linalg.lstsq(terms, change)[0]
    gram = np.exp(-(((z[:, None] - z) / 0.2) ** 2)) + terms @ terms.T
    expected = z + trend + gram @ np.linalg.solve(gram + 1e-3 * np.eye(30), change - trend)
    np.testing.assert_allclose(jax.vmap(model)(z)[:, 0], expected, atol=1e-4)


def test_a_users_kernel_gives_ridge_regression_with_that_kernel():
    z = np.random.default_rng(0).uniform(-2, 2, 30)
    change = np.sin(3 * z)

    def cauchy(x, y):
        return 1 / (1 + jnp.sum((x - y) ** 2) / 0.1)

    model = dcl.fit(dcl.Transitions(z, None, z + change), kernel=cauchy, ridge=1e-3)
    terms = np.column_stack([np.ones(30), (z - z.mean()) / z.std()])
    trend = terms @ np.linalg.lstsq(terms, change)[0]
    gram = 1 / (1 + (z[:, None] - z) ** 2 / 0.1) + terms @ terms.T
    expected = z + trend + gram @ np.linalg.solve(gram + 1e-3 * np.eye(30), change - trend)
    np.testing.assert_allclose(jax.vmap(model)(z)[:, 0], expected, atol=1e-4)


def test_a_users_kernel_identifies_and_is_saved(small_data, small_query, tmp_path):
    model = dcl.fit(small_data, kernel=dcl.ExponentialDot(6.0))
    dcl.save(model, tmp_path / "model.npz")
    for each in model, dcl.load(tmp_path / "model.npz"):
        assert error(dcl.identify(each, small_query), small_query) < 1e-2


def test_the_likelihood_matches_its_formula():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(30, 4)), rng.normal(size=(30, 2)), rng.normal(size=(30, 2))
    logs = rng.normal(size=7) / 2 - 1

    def written_out(logs):
        (points, terms, targets), (gains, ratios, ridge) = data, jnp.split(jnp.exp(logs), [4, 6])
        inputs, others = (points * gains)[:, 1:3], (points * gains)[:, [0, 3]]
        dots, squares = inputs @ inputs.T, jnp.sum((others[:, None] - others) ** 2, axis=2)
        kernel = jnp.exp(-squares) * (1 + dots + ratios[0] * dots**2 + ratios.prod() * dots**3)
        matrix = kernel + terms @ terms.T / 2 + ridge * jnp.eye(30)
        fits = jnp.sum(targets * jnp.linalg.solve(matrix, targets), axis=0)
        return (
            jnp.log(fits).mean() + (jnp.linalg.slogdet(matrix)[1] - logs[:4].sum() / 2) / 30
        ) / 2

    scalings = (Scaling(np.zeros(size), np.ones(size)) for size in (1, 2, 1))
    unit = Basis(dcl.Gaussian(1.0), *scalings, *np.split(data[0], [1, 3], axis=1), np.ones(4))
    value, gradient = cost_and_gradient(logs, unit, *data[1:])
    np.testing.assert_allclose(value, written_out(logs), atol=1e-10)
    np.testing.assert_allclose(gradient, jax.grad(written_out)(logs), atol=1e-10)


def folds_of(values):
    runs = [
        dcl.Trajectory(np.random.default_rng(seed).random(30), None, value)
        for seed, value in enumerate(values)
    ]
    rows = to_rows(runs)
    runs = np.cumsum(rows.starts)
    folds = make_folds(
        rows, Labels(runs, runs, np.full_like(runs, NO_GROUP)), "auto", np.random.default_rng(0)
    )
    return folds.kind, [np.unique(rows.params[own], axis=0).tolist() for own in folds.held_out]


def test_whole_inner_values_are_left_out():
    assert folds_of([0, 0, 1, 1, 2, 3]) == ("values", [[[1]], [[2]]])
    grid = dcl.mesh([0, 0], [2, 1], 1)
    assert folds_of(grid) == ("values", [[[1, 0], [1, 1]]])
    assert folds_of([0, 1])[0] == "runs"


def test_noisy_runs_at_a_few_values_interpolate(without_filter):
    def runs(value, count):
        clean = TWO_INPUTS.runs(count, 150, int(100 * (1 + value)), params=[(value, value), (0, 0)])
        return [noisy(run, 0.003, seed) for seed, run in enumerate(clean)]

    model = dcl.fit([run for value in (-0.9, -0.3, 0.3, 0.9) for run in runs(value, 2)])
    found = dcl.identify(model, runs(0.1, 1))
    assert model.report.hold_out == "values"
    assert found.lower[0] < 0.1 < found.upper[0] < found.lower[0] + 0.1


def test_training_spikes_are_left_out_and_counted():
    run = DUFFING.run([1, 0], np.random.default_rng(0).uniform(-2, 2, 100), [1, 1, 1])
    pulse = np.where(np.arange(100) == 50, 9.0, np.sin(np.arange(100)) / 100)
    echo = dcl.Trajectory(np.outer(np.r_[0, pulse], [1, 1]), pulse, [1, 1, 1])
    spiked = run.states.copy()
    spiked[[0, 40], [0, 1]] += 20
    with pytest.warns(UserWarning, match="2 sensor spike"):
        kept = list(
            WithoutSpikes(as_source([run, echo, dcl.Trajectory(spiked, run.controls)])).recordings()
        )
    assert [len(each.states) for each in kept] == [101, 101, 39, 60]
    np.testing.assert_array_equal(kept[3].controls, run.controls[41:])


def test_memory_maps_are_streamed_beyond_the_sample(tmp_path, monkeypatch, small_query):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 400)
    monkeypatch.setattr(survey, "CHUNK_ROWS", 3000)
    data = TWO_INPUTS.transitions(20_000)
    after = data.next_states + 0.01 * np.random.default_rng(0).standard_normal((20_000, 2))
    maps = []
    for index, field in enumerate([data.states, data.controls, after, data.params]):
        np.save(tmp_path / f"{index}.npy", field)
        maps.append(np.load(tmp_path / f"{index}.npy", mmap_mode="r"))
    model = dcl.fit(dcl.Transitions(*maps))
    assert model.report.rows == 20_000
    predicted = jax.vmap(model)(data.states, data.controls, data.params)
    # The sample alone could not average the noise down this far.
    assert np.std(predicted - data.next_states) < 1e-3
    after[12_345] = np.nan
    np.save(tmp_path / "broken.npy", after)
    maps[2] = np.load(tmp_path / "broken.npy", mmap_mode="r")
    with pytest.raises(ValueError, match=r"next_states \(from row 11999\).*\(346, 0\)"):
        dcl.fit(dcl.Transitions(*maps))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"widths": {"x": 1.0}}, "the coordinates are"),
        ({"ridge": -1.0}, "ridge must be positive"),
        ({"hold_out": "days"}, "hold_out must be one of"),
        ({"rank": 10**6}, "Raise memory_gb"),
        ({"physics": lambda z, u, params: z[0]}, "next measured state"),
        ({"physics": lambda z, u, params: jnp.log(z)}, "physics is not finite"),
    ],
)
def test_bad_options_are_named(small_data, options, message):
    with pytest.raises(ValueError, match=message):
        dcl.fit(small_data, **options)
