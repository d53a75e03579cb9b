import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plants import DUFFING, PENDULUM, SWINGS, error, noisy
from scipy.optimize import least_squares

import dcl_jax as dcl
from dcl_jax.systems import Plant

pytestmark = pytest.mark.usefixtures("without_filter")

INPUT = np.random.default_rng(0).uniform(-2, 2, 50)


def test_simulation_fit_matches_scipy_on_the_true_equations(duffing_model, duffing_queries):
    query = noisy(DUFFING.run([1.5, 0], INPUT, [1, -1, 0.3]), 0.03)

    @jax.jit
    def residuals(unknowns):
        params, start = unknowns[:3], unknowns[3:]
        _, path = jax.lax.scan(
            lambda z, u: (DUFFING.step(z, u, params),) * 2, start, query.controls
        )
        return (jnp.vstack([start, path]) - query.states).ravel()

    reference = least_squares(residuals, np.r_[query.params, query.states[0]], diff_step=1e-6)
    deviations = 0.03 * np.sqrt(np.diag(np.linalg.inv(reference.jac.T @ reference.jac)))[:3]
    found = dcl.identify(duffing_model, query, noise=0.03)
    assert (found.loss_used, found.segment) == ("simulation", 50)
    np.testing.assert_array_less(np.abs(found.params - reference.x[:3]), 0.2 * deviations)
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), deviations, rtol=0.3)


@pytest.mark.parametrize(("level", "loss"), [(0.0, "one_step"), (0.02, "simulation")])
def test_intervals_cover_and_ordinary_queries_get_no_warning(
    duffing_model, duffing_queries, level, loss
):
    queries = [noisy(run, level, seed) for seed, run in enumerate(duffing_queries)]
    found = dcl.identify_batch(duffing_model, queries)
    lower, upper, truth = (
        np.array([getattr(each, key) for each in group])
        for key, group in (("lower", found), ("upper", found), ("params", queries))
    )
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.87
    assert np.median((upper - lower).max(1) / 2) < 20 * np.median(list(map(error, found, queries)))
    assert sum(bool(each.warnings) for each in found) <= 2
    assert sum(each.loss_used == loss for each in found) >= 38


def test_weak_evidence_gives_a_wide_interval_and_not_the_whole_range(
    duffing_model, duffing_queries
):
    queries = [noisy(run, 0.05, seed) for seed, run in enumerate(duffing_queries)]
    found = dcl.identify_batch(duffing_model, queries)
    assert sum("not_identifiable" in estimate.codes for estimate in found) <= 1


def van_der_pol():
    plant = Plant(
        lambda z, u, _: jnp.array([z[1], (1 - z[0] ** 2) * z[1] - z[0] + u[0]]),
        [(-3, 3)] * 2,
        [(-2, 2)],
        dt=0.1,
    )
    return plant.run([1, 0], INPUT)


@pytest.mark.parametrize("level", [0.0, 0.01])
@pytest.mark.parametrize(
    ("record", "expected"),
    [
        (
            lambda: DUFFING.run([0, 0], 0 * INPUT, [1, 1, 1]),
            "alpha, beta, delta are not identifiable",
        ),
        (lambda: DUFFING.run([1, 0], 0 * INPUT, [1, -1, 1]), "The combination alpha + "),
        (lambda: DUFFING.run([1, -1], INPUT, [1, -1, 4.5]), "delta sits on its upper bound"),
        (lambda: DUFFING.run([2.5, 2], INPUT, [1, -1, 0]), "leaves the training region: x2"),
        (van_der_pol, "No parameter value explains"),
    ],
)
def test_each_doubt_has_its_warning(duffing_model, record, expected, level):
    assert expected in str(dcl.identify(duffing_model, noisy(record(), level)))


def test_a_mirror_image_is_reported():
    plant = Plant(lambda z, u, params: params**2 * z + u, [(-2, 2)], [(-0.2, 0.2)], [(-0.9, 0.9)])
    model = dcl.fit(plant.transitions(300))
    found = dcl.identify(model, noisy(plant.run(1.5, INPUT / 10, 0.7), 0.002))
    assert abs(found.params[0]) == pytest.approx(0.7, abs=0.01)
    assert "second minimum" in found.warnings[0]


def test_two_training_values_are_not_trusted_in_between(small_model, small_query):
    model = eqx.tree_at(lambda each: each.training.levels, small_model, np.array([2, 400]))
    (warning,) = dcl.identify(model, small_query).warnings
    assert "param[0] was recorded at only two values" in warning


def test_evolution_finds_the_same_minimum(duffing_model, duffing_queries):
    """A descent ends once it can gain under 0.02 in χ², so two may end 4 · 0.02 apart in χ².

    No distance in θ would do as a bound. The valley is flat along one direction, and there the
    rounding of the kernel's sum decides where a descent ends.
    """
    for query in duffing_queries[:5]:
        usual = dcl.identify(duffing_model, query)
        found = dcl.identify(duffing_model, query, search="evolution")
        apart = found.params - usual.params
        assert apart @ np.linalg.solve(usual.covariance, apart) < 4 * 0.02
        assert found.evaluations < 20_000


def test_equal_bounds_hold_a_parameter(duffing_model, duffing_queries):
    alpha = duffing_queries[0].params[0]
    found = dcl.identify(
        duffing_model, duffing_queries[0], bounds=([alpha, -3, -2], [alpha, 2.9, 2.9])
    )
    assert found.params[0] == found.lower[0] == found.upper[0] == alpha
    assert error(found, duffing_queries[0]) < 1e-2
    assert not found.warnings


def test_joint_recordings_reveal_what_each_alone_cannot(duffing_model):
    truth = [1.0, -1.0, 0.5]
    halves = [
        DUFFING.run([1, 0], 0 * INPUT[:25], truth),
        DUFFING.run([0, 0], INPUT[:25] / 20, truth),
    ]
    halves = [noisy(run, 1e-3, seed) for seed, run in enumerate(halves)]
    joint = dcl.identify(duffing_model, halves)
    assert not joint.warnings
    assert ((joint.lower < truth) & (truth < joint.upper)).all()
    assert dcl.identify(duffing_model, halves[0]).warnings


@pytest.fixture(scope="module")
def long_run():
    return DUFFING.run([0.2, 0], np.random.default_rng(1).uniform(-0.2, 0.2, 500), [1, -1, 0])


def test_a_long_undamped_recording_narrows_the_interval(duffing_model, long_run):
    query = noisy(long_run, 0.05)
    whole = dcl.identify(duffing_model, query)
    start = dcl.identify(duffing_model, dcl.Trajectory(query.states[:51], query.controls[:50]))
    assert (whole.upper - whole.lower).max() < 0.3 * (start.upper - start.lower).max()
    assert error(whole, query) < 0.03


@pytest.mark.parametrize("size", [50 * 0.02, 50 * 0.8])
@pytest.mark.parametrize("row", [0, 250, 500])
def test_a_spike_barely_moves_the_estimate(duffing_model, long_run, size, row):
    query = noisy(long_run, 0.02)
    spiked = query.states.copy()
    spiked[row, 0] += size
    before, after = (
        dcl.identify(duffing_model, dcl.Trajectory(states, query.controls))
        for states in (query.states, spiked)
    )
    np.testing.assert_array_less(
        np.abs(after.params - before.params), (before.upper - before.lower) / 2
    )


def test_hard_runs_with_true_labels_are_all_kept(pendulum_model):
    """The quick screening suspects a few of these short, wide swings."""
    assert not any("It was left out" in note for note in pendulum_model.report.notes)
    assert pendulum_model.report.rows == 25 * (29 + 44)


def test_simulation_helps_with_delays(pendulum_model):
    queries = [noisy(run, 0.002) for run in PENDULUM.runs(6, 50, seed=4, starts=SWINGS)]
    errors = [
        np.median(list(map(error, dcl.identify_batch(pendulum_model, queries, loss=loss), queries)))
        for loss in ("auto", "one_step")
    ]
    assert errors[0] < 0.3 * errors[1]


def test_a_diverged_rollout_scores_infinity(duffing_model, duffing_queries):
    query = duffing_queries[0]
    path = dcl.rollout(duffing_model, query.states[0], query.controls, [1, 0, 1])
    expected = np.sum((path - query.states) ** 2) / 50
    assert dcl.simulation_loss(duffing_model, query, [1, 0, 1]) == pytest.approx(expected)
    unstable = eqx.tree_at(
        lambda m: m.one_step.base.trend, duffing_model, replace_fn=lambda x: x + 1
    )
    assert dcl.simulation_loss(unstable, query, [1, 0, 1]) == np.inf


def test_sensitivity_is_the_rollouts_derivative(pendulum_model):
    run = PENDULUM.runs(1, 20, starts=SWINGS)[0]
    start = pendulum_model.history(run.states[:2], run.controls[:1])
    expected = jax.jacfwd(lambda at: dcl.rollout(pendulum_model, start, run.controls[1:], at))(
        run.params
    )
    found = dcl.sensitivity(pendulum_model, run, run.params, simulated=True)
    np.testing.assert_allclose(found, expected[1:], atol=1e-6)
    np.testing.assert_allclose(
        dcl.sensitivity(pendulum_model, run, run.params)[0], expected[1], atol=1e-6
    )


def test_profile_rises_as_the_interval_says(duffing_model, duffing_queries):
    query = noisy(duffing_queries[1], 0.01)
    found = dcl.identify(duffing_model, query)
    losses = dcl.profile(duffing_model, query, found, points=3, reach=1.0).losses
    np.testing.assert_allclose(losses[:, 1], 0, atol=0.1)
    assert ((losses[:, ::2] > 3) & (losses[:, ::2] < 8)).all()


def test_algorithm_1_models_work_too(small_model, small_query):
    found = dcl.identify(small_model, small_query)
    assert (found.lower < small_query.params).all()
    assert (small_query.params < found.upper).all()
    assert error(found, small_query) < 1e-2


def test_a_similar_query_compiles_nothing(duffing_model, duffing_queries, compilations):
    dcl.identify(duffing_model, noisy(duffing_queries[0], 0.01))
    other = noisy(duffing_queries[1], 0.02)
    with compilations() as warm:
        dcl.identify(duffing_model, dcl.Trajectory(other.states[:-1], other.controls[:-1]))
    assert not warm
