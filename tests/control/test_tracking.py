"""Tracking, input design and the closed loop."""

import jax
import numpy as np
import pytest
from plants import DUFFING, PENDULUM, SWINGS, noisy, spring_runs

import dcl_jax as dcl
from dcl_jax.models.one_step.derivatives import linearise

BEFORE, AFTER = [1.0, -1.0, 0.8], [2.0, 0.5, 1.5]
INPUT = np.random.default_rng(0).uniform(-2, 2, 400)


def chain(*stages):
    states = np.array([[1.0, 0.0]])
    for controls, params in stages:
        states = np.vstack([states, DUFFING.run(states[-1], controls, params).states[1:]])
    return dcl.Trajectory(states, np.concatenate([controls for controls, _ in stages]))


@pytest.fixture(scope="module")
def jump():
    return chain((INPUT[:200], BEFORE), (INPUT[200:], AFTER))


@pytest.mark.parametrize(("level", "tolerance"), [(0.0, 0.02), (0.01, 0.1)])
def test_tracking_recovers_from_a_jump(duffing_model, jump, level, tolerance):
    tracked = dcl.track(duffing_model, noisy(jump, level))
    truth = np.repeat([BEFORE, AFTER], 200, axis=0)
    settled = np.r_[60:200, 260:400]
    assert np.abs(tracked.params - truth)[settled].max() < tolerance
    assert np.mean(((tracked.lower <= truth) & (truth <= tracked.upper))[settled]) > 0.85


def test_later_samples_never_change_an_estimate(duffing_model, jump):
    altered = jump.states.copy()
    altered[101:] += 0.3
    first, second = (
        dcl.track(duffing_model, dcl.Trajectory(states, jump.controls))
        for states in (jump.states, altered)
    )
    np.testing.assert_array_equal(np.array(first)[:, :100], np.array(second)[:, :100])
    assert (first.params[100] != second.params[100]).any()


@pytest.mark.parametrize("level", [0.0, 0.01])
def test_the_estimate_holds_at_rest_and_through_a_spike(duffing_model, level):
    run = noisy(chain((INPUT[:100], AFTER), (np.zeros(300), AFTER)), level)
    unspiked = dcl.track(duffing_model, run)
    run.states[70, 0] += 0.5
    params = dcl.track(duffing_model, run).params
    assert np.abs(params[200:] - params[200]).max() < 0.01
    assert np.abs(params - unspiked.params).max() < 0.05
    # With noise, alpha is known to only ±0.3 until step 94, spike or none.
    half_width = np.maximum((unspiked.upper - unspiked.lower) / 2, 0.15)
    np.testing.assert_array_less(np.abs(params - AFTER)[75:], half_width[75:])


def test_single_steps_match_the_scan_and_compile_once(pendulum_model, compilations):
    run = PENDULUM.runs(1, 40, seed=2, starts=SWINGS)[0]
    whole, tracker = dcl.track(pendulum_model, run), dcl.Tracker(pendulum_model)
    state, _ = tracker.step(tracker.start(run.states[0]), run.controls[0], run.states[1])
    with compilations() as warm:
        for control, measurement in zip(run.controls[1:], run.states[2:], strict=True):
            state, estimate = tracker.step(state, control, measurement)
    assert not warm
    assert whole.params.shape == (40, 2)
    np.testing.assert_allclose(estimate.params, whole.params[-1], atol=1e-4)
    np.testing.assert_allclose(estimate.params, run.params, atol=0.02)


@pytest.mark.parametrize("name", ["pendulum_model", "small_model"])
def test_analytic_jacobians_match_autodiff(request, name):
    model = request.getfixturevalue(name)
    state, control, params = (
        box.at(np.full(len(box.lower), 0.55)) for box in jax.device_get(model.training.region[:3])
    )
    analytic = jax.jit(linearise)(model.one_step, state[None], control[None], params)
    expected = jax.jacfwd(model, (0, 2))(state, control, params)
    for ours, theirs in zip(analytic[1:], expected, strict=True):
        np.testing.assert_allclose(ours[0], theirs[: ours.shape[1]], atol=1e-6)


@pytest.mark.slow
def test_a_designed_input_beats_random_ones_on_the_true_plant(duffing_model):
    centre, limits = np.array([1.2, 0.0, 1.0]), (-1.5, 2.0)
    design = dcl.design_input(
        duffing_model,
        [1, 0],
        30,
        limits=limits,
        bounds=(centre - 0.5, centre + 0.5),
        samples=2,
        iterations=30,
    )

    @jax.jit
    def deviation(controls):
        def path(unknowns):
            return jax.lax.scan(
                lambda z, u: (DUFFING.step(z, u, unknowns[2:]),) * 2, unknowns[:2], controls
            )[1].ravel()

        jacobian = jax.jacfwd(path)(np.r_[1, 0, centre])
        return jax.numpy.linalg.inv(jacobian.T @ jacobian)[2:, 2:].trace() ** 0.5

    random = np.random.default_rng(0).uniform(*limits, (9, 30, 1))
    assert deviation(design.controls) < 0.5 * np.median(
        [deviation(controls) for controls in random]
    )
    assert limits[0] <= design.controls.min() <= design.controls.max() <= limits[1]
    assert design.inside == 1
    assert np.abs(DUFFING.run([1, 0], design.controls, centre).states).max() < 3


A, B, K = np.array([[0.9, 0.2], [-0.1, 0.95]]), np.array([[0.0], [0.2]]), np.array([[-0.8, -1.0]])


@pytest.mark.parametrize("count", [None, 8])
def test_the_spectrum_holds_the_linear_closed_loop(count):
    plant = dcl.systems.Plant(lambda z, u, _: A @ z + B @ u, [(-1, 1)] * 2, [(-1, 1)])
    model = dcl.fit_dcldmd(plant.transitions(200), dcl.ExponentialDot(5.0), 1e-8)
    spectrum = dcl.closed_loop_spectrum(model, lambda z: K @ z, count)
    for value in np.linalg.eigvals(A + B @ K):
        assert np.abs(spectrum.eigenvalues - value).min() < 1e-5
    start = np.array([0.4, -0.3])
    rebuilt = spectrum.modes @ (spectrum.eigenvalues**5 * spectrum.eigenfunctions(start))
    np.testing.assert_allclose(rebuilt, np.linalg.matrix_power(A + B @ K, 5) @ start, atol=1e-3)


def test_duffing_under_feedback(duffing_model):
    def feedback(z):
        return -2 * z[:1] - z[1:]

    start, params = np.array([2.0, -2.0]), np.array([1.0, -1.0, 0.0])
    _, true = jax.lax.scan(
        lambda z, _: (DUFFING.step(z, feedback(z), params),) * 2, start, length=50
    )
    predicted = dcl.rollout(duffing_model, start, params=params, feedback=feedback, steps=50)
    np.testing.assert_allclose(predicted[1:], true, atol=1e-2)


def test_nearby_lengths_share_their_compiled_code(spring_model, compilations):
    (run,) = spring_runs([1.4], seed=3)

    def track_and_forecast(rows):
        past = dcl.Trajectory(run.states[: rows + 1], run.controls[:rows])
        ahead = dcl.forecast(spring_model, past, run.controls[rows : 2 * rows - 150], 1.4)
        return len(dcl.track(spring_model, past).params), len(ahead.states)

    track_and_forecast(201)
    with compilations() as compiled:
        assert track_and_forecast(202) == (202, 52)
    assert compiled == []


def test_a_track_is_cut_only_at_the_bounds_that_were_given(duffing_model, jump):
    first = duffing_model.columns.params[0]
    tracked = dcl.track(duffing_model, noisy(jump, 0.05), bounds={first: (0.9, 2.1)})
    assert tracked.lower[:, 0].min() == 0.9
    assert (tracked.lower[:, 1:] < np.asarray(duffing_model.bounds.lower)[1:]).any()
