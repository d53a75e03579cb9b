"""The filter, the field and training's derivatives, against independent references."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import spring_runs
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

from dcl_jax.data.recordings import Trajectory, to_rows
from dcl_jax.data.runs import as_runs
from dcl_jax.data.wraps import find_wraps
from dcl_jax.models import kalman, polynomials
from dcl_jax.models.state_space import growth
from dcl_jax.models.state_space.batch import Batch
from dcl_jax.models.state_space.field import BUMP, CLIP, DEAD_ZONE, HINGE, MEMORY, STEP, Field
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.noise import score
from dcl_jax.models.state_space.signals import read_signals
from dcl_jax.models.state_space.structure import Equations, state_space
from dcl_jax.models.state_space.terms import COSINE, INPUT, STATE, Coordinate, Shaped, Term, pack
from dcl_jax.runtime.effort import Effort

X, V, U = Coordinate(STATE, 0), Coordinate(STATE, 1), Coordinate(INPUT, 0)
correct = jax.jit(kalman.correct)


@given(st.integers(0, 1000))
def test_one_sensor_at_a_time_is_gaussian_conditioning(seed):
    rng = np.random.default_rng(seed)
    root, sense, noise = rng.normal(size=(4, 4)), rng.normal(size=(3, 4)), rng.uniform(0.1, 1, 3)
    prior, errors = kalman.Belief(rng.normal(size=4), root @ root.T), 0.3 * rng.normal(size=3)
    spread = sense @ prior.covariance @ sense.T + np.diag(noise)
    gain = prior.covariance @ sense.T @ np.linalg.inv(spread)
    found, correction = correct(prior, errors, sense, noise)
    np.testing.assert_allclose(found.mean, prior.mean + gain @ errors, atol=1e-10)
    np.testing.assert_allclose(
        found.covariance, prior.covariance - gain @ spread @ gain.T, atol=1e-10
    )
    density = multivariate_normal(cov=spread).logpdf(errors)
    assert correction.deviance.sum() == pytest.approx(-2 * density - 3 * np.log(2 * np.pi))


def test_a_spike_barely_moves_the_mean_and_makes_the_filter_listen():
    found, _ = correct(
        kalman.Belief(np.zeros(1), np.eye(1)), np.array([1e3]), np.eye(1), np.ones(1)
    )
    assert abs(found.mean[0]) < 0.02
    assert found.covariance[0, 0] > 1e4


def test_a_step_and_its_derivatives_match_scipy():
    terms = [
        Term(1, (X, X, X)),
        Term(1, (Coordinate(COSINE, 0), U._replace(lag=3))),
        Term(1, (), Shaped(V, STEP, 4.0, 0.0)),
        Term(0, (U,), Shaped(X, BUMP, 2.0, 0.3)),
        Term(1, (V,), Shaped(X, HINGE, 3.0, 0.1)),
        *(Term(1, (), Shaped(X, s, gain, 0.0)) for s in (CLIP, DEAD_ZONE) for gain in (1.0, 3.0)),
    ]
    field = Field(pack(terms, 9, 2, (0,)), np.array([[0, 0.1], [0, 0]]), np.array([2.0]), (0,))
    inputs, weights = (
        np.linspace(-30, 1, MEMORY + 1)[:, None],
        np.array([-3, 2, -1, 4, -2, 1, 2, 3, -4]) / 100,
    )

    def exact(point):
        def derivative(_, state):
            (x, v), w, t = state, weights * point[2], 3 * (state[0] - 0.1)
            bump = w[3] * inputs[-1, 0] * np.exp(-((2 * (x - 0.3)) ** 2))
            force = w[0] * x**3 + w[1] * np.cos(2 * x) * inputs[-4, 0] + w[2] * np.tanh(4 * v)
            force += w[5] * x + w[6] + w[8] * (3 * x - 1)
            return [0.1 * v + bump, force + w[4] * v * t * np.tanh(t)]

        return solve_ivp(derivative, (0, 1), point[:2], rtol=1e-12, atol=1e-14).y[:, -1]

    at = np.array([0.6, -0.2, 1.0])
    step = field.step(at[:2], field.drive(inputs, np.array([MEMORY]))[0], weights, weights[:, None])
    gradient = np.array([(exact(at + h) - exact(at - h)) / 2e-5 for h in 1e-5 * np.eye(3)]).T
    np.testing.assert_allclose(step.following, exact(at), atol=1e-7)
    np.testing.assert_allclose(np.hstack([step.transition, step.by_params]), gradient, atol=1e-6)


@pytest.fixture(scope="module")
def wrong_structure():
    """Far from the truth, and strongly disturbed, so that the gain depends on the weights."""
    known = spring_runs([1.0, 1.5, 2.0])
    runs, values = [as_runs(to_rows(r)) for r in known], np.array([r.params for r in known])
    exponents = polynomials.exponents_up_to(3, np.ones(1, bool))
    dependence = Dependence(polynomials.choose_axes(values), np.zeros(1), exponents, np.zeros(1))
    batch = Batch(runs, read_signals(runs), 448, Effort())
    structure = growth.chains(batch.signals, dependence, (2,))
    weights = np.pad([[-0.06], [-0.2], [0.003]], ((0, 0), (0, 3)))
    equations = Equations(tuple(Term(1, (each,)) for each in (X, V, U)), weights, dependence)
    return batch, structure._replace(
        equations=equations, noise=structure.noise._replace(variances=np.array([1e-3, 2e-2]))
    )


def test_the_normal_equations_hold_the_likelihoods_gradient(wrong_structure):
    batch, structure = wrong_structure

    def deviance(change):
        weights = structure.equations.weights + np.outer(change, [1, 0, 0, 0])
        return batch.filter(
            structure._replace(equations=structure.equations._replace(weights=weights))
        ).deviance

    gradient = [(deviance(-h) - deviance(h)) / 4e-7 for h in 1e-7 * np.eye(3)]
    evidence = batch.evidence(batch.filter(structure), [])
    # The path through the gain is averaged, so it need only be right to within a standard error.
    standard_errors = np.sqrt(np.diag(evidence.grams.sum(0)))
    np.testing.assert_array_less(abs(evidence.rhs.sum(0) - gradient), standard_errors)
    assert (np.abs(gradient) > standard_errors).all()


def test_the_smoother_gives_the_gradient_by_the_noise(wrong_structure):
    batch, structure = wrong_structure

    def deviance(h):
        sensors, variances, shares, _ = structure.noise
        moved = structure.noise._replace(
            variances=variances * np.exp(h[:2]),
            shares=shares + np.array([h[2], 0]),
            sensors=sensors * np.exp(h[3]),
        )
        return batch.filter(structure._replace(noise=moved)).deviance

    passed = batch.filter(structure)
    observed, expected = score(structure.noise, batch.smooth(passed))
    gradient = [(deviance(h) - deviance(-h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose((expected - observed)[[0, 1, 2, 4]], gradient, rtol=0.05)


@given(st.integers(0, 1000), st.sampled_from([2 * np.pi, 360.0]))
def test_wraps_and_flips_are_undone(seed, turn):
    rng, clock = np.random.default_rng(seed), np.linspace(0, 1, 200)[:, None]
    angle, q = (
        3.3 * turn * clock,
        np.cos(9 * clock * rng.uniform(0.5, 1, 4) + np.array([0, 1, 2, 4])),
    )
    true = np.hstack([angle, q / np.linalg.norm(q, axis=1, keepdims=True)])
    true = true[: np.append(np.sum(true[1:, 1:] * true[:-1, 1:], axis=1) < 0.5, True).argmax() + 1]
    signs = np.append(1, rng.choice([-1, 1], len(true) - 1))[:, None]
    logged = np.hstack([true[:, :1] % turn, signs * true[:, 1:]])
    wraps = find_wraps([logged])
    np.testing.assert_allclose(wraps.continuous(logged), true, atol=1e-9)
    np.testing.assert_allclose(
        wraps.difference(logged[-1], jax.numpy.array(true[-1])), 0, atol=1e-9
    )


@pytest.mark.parametrize(("swing", "is_free"), [(6.0, True), (0.3, False)])
def test_an_attitude_has_no_limits_once_it_has_turned_every_way(swing, is_free):
    angles = swing * np.sin(np.outer(np.arange(2000), [0.01, 0.017, 0.029]))
    attitudes = Rotation.from_euler("xyz", angles).as_quat(canonical=True)
    signals = read_signals([as_runs(to_rows(Trajectory(attitudes, None, 1.0)))])
    axes = polynomials.choose_axes(np.array([[1.0], [2.0]]))
    dependence = Dependence(axes, np.zeros(1), np.zeros((1, 1), int), np.zeros(1))
    terms = tuple(Term(at, (Coordinate(STATE, 3 - at),)) for at in range(4))
    structure = growth.chains(signals, dependence, (1,) * 4)
    structure = structure._replace(equations=Equations(terms, np.ones((4, 1)), dependence))
    assert state_space(structure, signals, 4, 4).unbounded.tolist() == [is_free] * 4
