"""Kernels, their combinations and their factors, and the tuning of their parameters."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plants import TWO_INPUTS
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.metrics.pairwise import polynomial_kernel

import dcl_jax as dcl
from dcl_jax.models.one_step.loss import factor_mesh

X, Y = np.random.default_rng(0).normal(size=(2, 5, 4))
WIDTHS = np.array([3.0, 5.0, 2.0, 7.0])
DATA, FRESH = TWO_INPUTS.transitions(400, seed=1), TWO_INPUTS.transitions(100, seed=2)


class Laplace(dcl.Kernel):
    length: float

    def __call__(self, x, y):
        return jnp.exp(-jnp.abs(x - y).sum() / self.length)


class Cauchy(dcl.Kernel):
    width: float

    def __call__(self, x, y):
        return 1 / (1 + jnp.sum((x - y) ** 2) / self.width)


def gaussian_by_hand(x, y):
    return 3 * jnp.exp(-jnp.sum((x - y) ** 2) / 6)


def rbf(width):
    return RBF(np.sqrt(np.array(width) / 2))


BUILT_IN = {
    "gaussian": (dcl.Gaussian(WIDTHS), rbf(WIDTHS)(X, Y)),
    "exponential": (dcl.ExponentialDot(WIDTHS), np.exp(X / WIDTHS @ Y.T)),
    **{
        f"matern {nu}": (dcl.Matern(WIDTHS, nu), Matern(WIDTHS**0.5, nu=nu)(X, Y))
        for nu in (0.5, 1.5, 2.5)
    },
    "polynomial": (dcl.Polynomial(3, 4.0), polynomial_kernel(X, Y, 3, 1 / 4)),
    "combined": (
        np.float64(2) * dcl.Gaussian(3) * dcl.Matern(4.0) + dcl.Gaussian(9.0) * 0.5 + 1,
        (2 * rbf(3) * Matern(2.0, nu=2.5) + rbf(9) * 0.5 + 1)(X, Y),
    ),
    "separable": (
        dcl.Separable(dcl.Matern(4.0), dcl.Gaussian([2.0, 7.0]), 2),
        Matern(2.0, nu=2.5)(X[:, :2], Y[:, :2]) * rbf([2, 7])(X[:, 2:], Y[:, 2:]),
    ),
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_kernels_match_scikit_learn(name):
    kernel, expected = BUILT_IN[name]
    np.testing.assert_allclose(kernel.gram(X, Y), expected, rtol=1e-12)
    np.testing.assert_allclose(kernel(X[0], Y[1]), expected[0, 1], rtol=1e-12)


def test_every_built_in_kernel_is_saved_and_a_users_part_is_passed_again(tmp_path):
    data, path = TWO_INPUTS.transitions(50), tmp_path / "model.npz"
    kernel = sum((each for each, _ in BUILT_IN.values()), dcl.Gaussian(1.0))
    dcl.save(model := dcl.fit_dcldmd(data, kernel, 1e-3), path)
    assert (
        dcl.load(path).one_step.basis.kernel
        == model.one_step.basis.kernel
        == pickle.loads(pickle.dumps(kernel))
    )
    dcl.save(model := dcl.fit_dcldmd(data, dcl.Gaussian(4.0) + Laplace(9.0), 1e-3), path)
    loaded = dcl.load(path, kernel=dcl.Gaussian(4.0) + Laplace(9.0))
    np.testing.assert_array_equal(loaded(*X[:3, :2]), model(*X[:3, :2]))
    with pytest.raises(ValueError, match="is not the one"):
        dcl.load(path, kernel=dcl.Gaussian(4.0) + Laplace(8.0))


@pytest.mark.parametrize(
    ("kernel", "factors", "is_compressed"),
    [
        (2 * dcl.Gaussian(3 * WIDTHS) * dcl.ExponentialDot(9.0), True, True),
        (gaussian_by_hand, True, True),
        (dcl.Separable(Cauchy(4.0), dcl.Gaussian(6.0)), True, True),
        (dcl.Separable(dcl.Gaussian(6.0), Cauchy(4.0)), True, False),
        (Cauchy(4.0), False, False),
        (dcl.Gaussian(4.0) + dcl.Gaussian(9.0), False, False),
    ],
    ids=["product", "by hand", "own on z", "own on θ", "radial", "sum"],
)
def test_a_kernel_that_factors_gets_the_fast_search(small_query, kernel, factors, is_compressed):
    model, nodes = dcl.fit_dcldmd(DATA, kernel, 1e-3), dcl.mesh([-1, -1], [1, 1], [0.01, 0.02])
    assert bool(model.one_step.basis.factors) == factors
    assert bool(factor_mesh(model.one_step.basis, nodes)) == is_compressed
    stride = 1 if factors else 997
    found = dcl.grid_search(model, small_query, nodes[::stride]).losses[:: 997 // stride]
    rows = small_query.states[:-1], small_query.controls

    def plain(params):
        features = model.one_step.basis(*rows, jnp.tile(params, (30, 1)))
        return jnp.sum((features @ model.one_step.weights - small_query.states[1:]) ** 2) / 30

    np.testing.assert_allclose(found, jax.jit(jax.vmap(plain))(nodes[::997]), rtol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dcl.Gaussian([1.0, 2.0, 3.0]), "3 widths, but its points have 4"),
        (lambda: -1 * dcl.Gaussian(1.0), "positive"),
        (lambda: dcl.Matern(1.0, 2.0), "0.5, 1.5 or 2.5"),
        (lambda: dcl.Polynomial(0), "degree"),
    ],
)
def test_a_bad_kernel_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        dcl.gram_matrices(FRESH, make())


def fresh_error(kernel, unit=1.0):
    data = dcl.Transitions(unit * DATA.states, DATA.controls, unit * DATA.next_states, DATA.params)
    model = dcl.fit_dcldmd(data, kernel(data) if not isinstance(kernel, dcl.Kernel) else kernel)
    predicted = jax.vmap(model)(unit * FRESH.states, FRESH.controls, FRESH.params) / unit
    return np.sqrt(np.mean((predicted - FRESH.next_states) ** 2))


@pytest.mark.filterwarnings("error")
def test_tuning_mends_a_width_in_the_wrong_unit():
    tuned = fresh_error(dcl.tune_kernel, unit=1e3)
    assert tuned < fresh_error(dcl.Gaussian(20.0))


def test_tuning_keeps_the_form_of_a_users_kernel():
    given = dcl.Separable(Cauchy(0.5), dcl.Matern(2.0))
    tuned = dcl.tune_kernel(DATA, given, samples=150, steps=15)
    assert isinstance(tuned.state, Cauchy) and tuned.params.width.shape == (2,)
    assert fresh_error(tuned) < fresh_error(given) / 5
    with pytest.raises(ValueError, match="no parameters to tune"):
        dcl.tune_kernel(DATA, gaussian_by_hand)
