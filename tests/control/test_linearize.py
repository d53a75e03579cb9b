"""`linearize` against the true linearisation of simulated plants."""

import jax
import numpy as np
import pytest
from common.simulated_rigs import RIGS
from scipy.signal import cont2discrete, dlsim

import dcl_jax as dcl
from dcl_jax import plots

STEP, DELAY = 0.05, 3


def true_system(mass):
    """A damped spring, whose force arrives three steps late."""
    matrices = [[0, 1], [-4 / mass, -0.4 / mass]], [[0], [1 / mass]], [[1, 0]], [[0]]
    return cont2discrete(tuple(map(np.array, matrices)), STEP)


def response(mass, force):
    return dlsim(true_system(mass), np.pad(force, (DELAY, 0))[: len(force)])[1]


@pytest.fixture(scope="module")
def model():
    rng, runs = np.random.default_rng(0), []
    for mass in np.repeat(np.linspace(1, 2, 5), 2):
        force = np.repeat(rng.normal(size=100), 5)
        runs.append(dcl.Trajectory(rng.normal(response(mass, force), 0.002), force, mass))
    columns = dcl.Columns("x", "u", "mass", step=STEP)
    return dcl.fit(runs, columns=columns, predictors="state_space", screen=False)


@pytest.mark.parametrize("mass", [1.0, 1.37, 2.0])
def test_the_mode_is_the_true_one(model, mass):
    linear = dcl.linearize(model, mass)
    assert linear.frequencies == pytest.approx([np.sqrt(4 / mass) / (2 * np.pi)], rel=0.01)
    assert linear.damping_ratios == pytest.approx([0.1 / np.sqrt(mass)], rel=0.1)
    assert not linear.warnings


def test_scipy_simulates_the_true_response_with_its_dead_time(model):
    force = np.random.default_rng(1).normal(size=200)
    simulated, truth = dlsim(dcl.linearize(model, 1.4).to_scipy(), force)[1], response(1.4, force)
    assert np.abs(simulated - truth).max() < 0.02 * np.abs(truth).max()


def test_a_point_beyond_the_known_runs_is_warned_of(model):
    assert "mass reaches 5" in dcl.linearize(model, 5.0).warnings[0]
    assert "x reaches 40" in dcl.linearize(model, 1.5, state=40.0).warnings[0]


def test_the_plot_shows_the_frequency_over_the_range(model):
    points = np.vstack([line.get_xydata() for line in plots.plot_modes(model).axes[0].lines])
    np.testing.assert_allclose(points[:, 1], np.sqrt(4 / points[:, 0]) / (2 * np.pi), rtol=0.01)


def test_the_one_step_model_gives_its_own_jacobians_at_the_point(small_model):
    state, control, params = np.array([0.4, -0.2]), np.array([0.3, 0.1]), [0.3, -0.45]
    linear, nudges = dcl.linearize(small_model, params, state, control), 1e-5 * np.eye(4)

    def following(nudge):
        return np.asarray(small_model(state + nudge[:2], control + nudge[2:], params))

    slopes = np.transpose([(following(nudge) - following(-nudge)) / 2e-5 for nudge in nudges])
    np.testing.assert_allclose(np.hstack([linear.A, linear.B]), slopes, atol=1e-5)


def assert_modes(linear, matrix, step):
    """Without a known step, frequencies are in cycles per row."""
    poles = np.linalg.eigvals(matrix)
    poles = np.array(sorted(poles[poles.imag > 0], key=abs))
    assert linear.frequencies == pytest.approx(abs(poles) * step / (2 * np.pi), rel=0.01)
    assert linear.damping_ratios == pytest.approx(-poles.real / abs(poles), rel=0.1)


@pytest.mark.slow
def test_a_stiffening_spring_has_its_mode_at_rest():
    rig = RIGS["fast_spring"]
    fitted = dcl.fit(rig.known(0))
    for mass in np.linspace([1], [2], 5):
        linear = dcl.linearize(fitted, mass, state=[0.0], control=[0.0])
        assert_modes(linear, jax.jacobian(rig.field)(np.zeros(2), 0.0, mass), rig.dt)


@pytest.mark.slow
def test_a_chain_of_three_measured_masses_has_its_three_modes():
    def chain(last_mass):
        stiffness = 10 * np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
        forces = np.hstack([stiffness, 0.02 * stiffness + 0.1 * np.eye(3)])
        return np.vstack([np.eye(3, 6, 3), -forces / [[1], [1], [last_mass]]])

    rng, runs = np.random.default_rng(0), []
    for mass in np.repeat(np.linspace(1, 2, 5), 3):
        force = np.repeat(rng.normal(size=250), 4)
        system = cont2discrete((chain(mass), np.eye(6, 1, -3), np.eye(3, 6), np.zeros((3, 1))), 0.1)
        runs.append(dcl.Trajectory(rng.normal(dlsim(system, force)[1], 0.002), force, mass))
    fitted = dcl.fit(runs)
    for mass in 1.0, 1.4, 2.0:
        assert_modes(dcl.linearize(fitted, mass), chain(mass), 0.1)
