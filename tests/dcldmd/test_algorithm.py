import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plants import TWO_INPUTS

import dcl_jax as dcl
from dcl_jax import linalg


def gaussian(width):
    return lambda x, y: np.exp(-np.sum((x - y) ** 2) / width)


class Transcription:
    """Algorithm 1, line by line, in NumPy."""

    def __init__(self, data, k, k_d, ridge):
        self.k, self.k_d = k, k_d
        self.x = x = np.hstack([data.states, data.params])
        y = np.hstack([data.next_states, data.params])
        self.u = u = np.hstack([np.ones((len(x), 1)), data.controls])
        each = range(len(x))
        g_beta = np.array([[k(x[i], x[j]) * u[i] @ u[j] for j in each] for i in each])
        g_d = np.array([[k_d(x[i], x[j]) for j in each] for i in each])
        interaction = np.array([[k_d(x[i], y[j]) for j in each] for i in each])

        self.grams = g_d, g_beta, interaction

        def invert(gram):
            return np.linalg.inv(gram + ridge * np.eye(len(x))) if ridge else np.linalg.pinv(gram)

        self.w, self.sigma, v_transposed = np.linalg.svd(
            invert(g_beta) @ interaction.T @ invert(g_d)
        )
        self.v = v_transposed.T
        self.xi = x.T @ self.v

    def beta(self, x):
        return np.array([self.k(x, centre) * u for centre, u in zip(self.x, self.u, strict=True)])

    def drift_and_control(self, x):
        return self.xi @ np.diag(self.sigma) @ self.w.T @ self.beta(x)


@pytest.mark.parametrize("pseudoinverse", [False, True])
def test_predictions_and_modes_match_the_transcription(pseudoinverse):
    data = TWO_INPUTS.transitions(50)
    paper = Transcription(data, gaussian(1.0), gaussian(0.7), 0 if pseudoinverse else 1e-4)
    model = dcl.fit_dcldmd(
        data, dcl.Gaussian(1.0), 1e-4, domain_kernel=dcl.Gaussian(0.7), pseudoinverse=pseudoinverse
    )
    z, u, theta = np.random.default_rng(0).uniform(-1, 1, (3, 2))
    x, one_u = np.r_[z, theta], np.r_[1, u]
    f_and_g = paper.drift_and_control(x)
    close = {"atol": 1e-8, "rtol": 0}
    np.testing.assert_allclose(model(z, u, theta), (f_and_g @ one_u)[:2], **close)
    np.testing.assert_allclose(model.drift(z, theta), f_and_g[:2, 0], **close)
    np.testing.assert_allclose(model.control_matrix(z, theta), f_and_g[:2, 1:], **close)

    path = dcl.rollout(model, z, [u, u], theta, augmented=True)
    np.testing.assert_allclose(path[2], paper.drift_and_control(f_and_g @ one_u) @ one_u, **close)

    modes = dcl.modes(model)
    signs = np.sign(np.sum(modes.v * paper.v, axis=0))
    np.testing.assert_allclose(modes.singular_values, paper.sigma, **close)
    np.testing.assert_allclose(modes.xi * signs, paper.xi, **close)
    phi = np.array([paper.k_d(x, centre) for centre in paper.x]) @ paper.v
    np.testing.assert_allclose(modes.phi(z, theta) * signs, phi, **close)
    np.testing.assert_allclose(
        modes.psi(z, u, theta) * signs, paper.w.T @ paper.beta(x) @ one_u, **close
    )


def test_leading_modes_match_the_full_decomposition(small_data):
    model = dcl.fit_dcldmd(small_data, dcl.Gaussian(2.0), 1e-3)
    full, few = dcl.modes(model), dcl.modes(model, 4)
    np.testing.assert_allclose(few.singular_values, full.singular_values[:4], rtol=1e-8)
    np.testing.assert_allclose(np.abs(few.xi), np.abs(full.xi[:, :4]), atol=1e-6)


def test_direct_regression_is_kernel_ridge():
    data = TWO_INPUTS.transitions(40)
    x = np.hstack([data.states, data.params])
    gram = np.exp(x @ x.T / 3) * (1 + data.controls @ data.controls.T)
    fitted = gram @ np.linalg.solve(gram + 1e-3 * np.eye(40), data.next_states)
    model = dcl.fit_dcldmd(data, dcl.ExponentialDot(3.0), 1e-3, direct=True)
    np.testing.assert_allclose(model(data.states[7], data.controls[7], data.params[7]), fitted[7])


def test_no_controls_and_no_parameters():
    z = np.linspace(-1, 1, 60)
    model = dcl.fit_dcldmd(dcl.Transitions(z, None, 0.8 * z), dcl.Gaussian(1.0), 1e-9)
    np.testing.assert_allclose(
        dcl.rollout(model, 0.5, steps=3)[:, 0], 0.5 * 0.8 ** np.arange(4), atol=1e-4
    )
    with pytest.raises(ValueError, match="without parameters"):
        dcl.grid_search(model, dcl.Trajectory(z, None), [0.0])


def test_gram_matrices_match_the_transcription():
    data = TWO_INPUTS.transitions(50)
    found = dcl.gram_matrices(data, dcl.Gaussian(1.0), domain_kernel=dcl.Gaussian(0.7))
    expected = Transcription(data, gaussian(1.0), gaussian(0.7), 1e-4).grams
    np.testing.assert_allclose([found.domain, found.range, found.interaction], expected, rtol=1e-13)


SOME = TWO_INPUTS.transitions(50)
POINT = np.array([[0.3, -0.2], [0.5, 0.1], [-0.4, 0.6]])


def predicted(widths=4.0, ridge=1e-3, states=SOME.states):
    data = dcl.Transitions(states, SOME.controls, SOME.next_states, SOME.params)
    return dcl.fit_dcldmd(data, dcl.Gaussian(widths), ridge)(*POINT).sum()


@pytest.mark.parametrize("tile", [1000, 17])
def test_gradients_through_the_fit_match_finite_differences(monkeypatch, tile):
    """The matrices' condition is under 1e5, so a difference over 1e-5 has a rounding of 1e-6."""
    monkeypatch.setattr(linalg, "LARGEST_TILE", tile)
    arguments = [np.array([4.0, 3.0, 5.0, 6.0]), np.array(1e-3), SOME.states]
    gradients = jax.jit(jax.grad(predicted, (0, 1, 2)))(*arguments)
    for at, entry in [(0, 2), (1, ()), (2, (7, 1))]:
        step = np.zeros_like(arguments[at])
        step[entry] = 1e-5 * arguments[at][entry]
        ahead, behind = (
            predicted(*arguments[:at], arguments[at] + change, *arguments[at + 1 :])
            for change in (step, -step)
        )
        difference = (ahead - behind) / (2 * step[entry])
        np.testing.assert_allclose(gradients[at][entry], difference, rtol=1e-4)


def test_the_fit_is_vmapped_over_seeds_and_gives_whole_models(small_query):
    def fitted(key):
        return dcl.fit_dcldmd(TWO_INPUTS.transitions(50, key), dcl.Gaussian(4.0), 1e-3)

    keys = jax.random.split(jax.random.key(0), 3)
    models = jax.jit(jax.vmap(fitted))(keys)
    last, alone = jax.tree.map(lambda leaf: leaf[2], models), fitted(keys[2])
    np.testing.assert_allclose(last(*POINT), alone(*POINT), atol=1e-9)
    assert last.report.errors == pytest.approx(alone.report.errors)
    assert np.ptp(models.one_step.weights[:, 0, 0]) > 0


def test_a_failed_fit_is_nan_under_a_trace():
    values = jax.vmap(lambda ridge: predicted(1e4, ridge))(jnp.array([0.0, 1e-3]))
    assert np.isnan(values).tolist() == [True, False]


@pytest.mark.parametrize(
    ("units", "doubt"),
    [
        (1e-3, r"too wide.*state\[0\], state\[1\],"),
        ([1, 1e-4], r"along state\[1\],"),
        (1e3, "narrow"),
    ],
)
def test_a_width_that_does_not_suit_the_unit_is_named(units, doubt):
    data = dcl.Transitions(
        SOME.states * units, SOME.controls, SOME.next_states * units, SOME.params
    )
    with pytest.warns(UserWarning, match=f"{doubt}.*tune_kernel"):
        dcl.fit_dcldmd(data)
    with warnings.catch_warnings(action="error"):
        dcl.fit_dcldmd(SOME)


def test_uneven_tiles_give_the_same_model(small_data, monkeypatch):
    whole = dcl.fit_dcldmd(small_data, dcl.Gaussian(2.0), 1e-3)
    monkeypatch.setattr(linalg, "LARGEST_TILE", 67)
    tiled = dcl.fit_dcldmd(small_data, dcl.Gaussian(2.0), 1e-3)
    np.testing.assert_allclose(tiled.one_step.weights, whole.one_step.weights, atol=1e-7)


@given(st.integers(1, 5), st.integers(0, 999))
def test_small_solver_matches_numpy(size, seed):
    root, rhs = np.random.default_rng(seed).normal(size=(2, size, size))
    matrix = root @ root.T + np.eye(size)
    solution, log_determinant = linalg.solve_small(matrix, rhs)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, rhs), atol=1e-12)
    np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1])


def test_failed_factorisation_names_the_cure(small_data):
    with pytest.raises(np.linalg.LinAlgError, match="Raise the ridge"):
        dcl.fit_dcldmd(small_data, dcl.Gaussian(1e4), 0.0)


def test_oversized_fit_is_refused():
    z = np.zeros(3_000_000)
    with pytest.raises(MemoryError, match=r"dcl\.fit"):
        dcl.fit_dcldmd(dcl.Transitions(z, None, z))


def test_bad_kernels_are_named(small_data):
    with pytest.raises(ValueError, match="one number"):
        dcl.fit_dcldmd(small_data, lambda x, y: jnp.exp(x * y))
    with pytest.raises(ValueError, match="positive"):
        dcl.Gaussian(-1.0)
