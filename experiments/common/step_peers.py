"""These peers are other ways to learn the Duffing step. One outer optimiser serves them all."""

import time
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import least_squares
from scipy.stats import qmc

import dcl_jax as dcl

# A predictor maps rows of (x1, x2, u, α, β, δ), scaled into [-1, 1], to the change of state.
Predictor = Callable[[np.ndarray], np.ndarray]
SCALE = np.array([3.0, 3, 2, 3, 3, 3])


def regression_rows(data: dcl.Transitions) -> tuple[np.ndarray, np.ndarray]:
    return np.hstack(
        [data.states, data.controls, data.params]
    ) / SCALE, data.next_states - data.states


def estimate(predictor: Predictor, query: dcl.Trajectory) -> np.ndarray:
    """Scan 32 Sobol points, then run bounded least squares from the best two."""
    logged = np.hstack([query.states[:-1], query.controls])
    change = np.diff(query.states, axis=0)

    def residuals(points: np.ndarray) -> np.ndarray:
        rows = np.hstack(
            [np.tile(logged, (len(points), 1)), np.repeat(points, len(logged), axis=0)]
        )
        return (predictor(rows / SCALE).reshape(len(points), *change.shape) - change).reshape(
            len(points), -1
        )

    def jacobian(point: np.ndarray) -> np.ndarray:
        ahead, behind = np.split(residuals(point + 1e-4 * np.vstack([np.eye(3), -np.eye(3)])), 2)
        return (ahead - behind).T / 2e-4

    points = 6 * qmc.Sobol(3, rng=0).random(32) - 3
    starts = points[np.argsort((residuals(points) ** 2).sum(axis=1))[:2]]
    ends = [
        least_squares(
            lambda point: residuals(point[None])[0],
            start,
            jacobian,
            (-3, 3),
            xtol=1e-6,
            ftol=1e-6,
            gtol=1e-14,
        )
        for start in starts
    ]
    return min(ends, key=lambda end: end.cost).x


def sindy(data: dcl.Transitions, degree: int, param_degree: int, threshold: float) -> Predictor:
    import pysindy

    inputs, change = regression_rows(data)
    library = pysindy.ParameterizedLibrary(
        feature_library=pysindy.PolynomialLibrary(degree),
        parameter_library=pysindy.PolynomialLibrary(param_degree),
        num_features=3,
        num_parameters=3,
    )
    optimizer = pysindy.STLSQ(threshold=threshold, alpha=1e-12, max_iter=3, unbias=False)
    model = pysindy.SINDy(optimizer=optimizer, feature_library=library)
    with warnings.catch_warnings(action="ignore"):
        model.fit(inputs[:, :2], t=1.0, x_dot=change, u=inputs[:, 2:])
    coefficients = model.coefficients()
    return lambda rows: np.asarray(library.transform(rows)) @ coefficients.T


def kernel_ridge(data: dcl.Transitions, rows: int) -> Predictor:
    """The width and the ridge come from a grid search on 2,000 rows, scored on 1,000 more."""
    from sklearn.kernel_ridge import KernelRidge
    from sklearn.model_selection import GridSearchCV, ShuffleSplit

    inputs, change = regression_rows(data)
    grid = {"gamma": [0.03, 0.06, 0.12, 0.25, 0.5], "alpha": [1e-11, 1e-9, 1e-7]}
    split = ShuffleSplit(1, test_size=1 / 3, random_state=0)
    search = GridSearchCV(
        KernelRidge(kernel="rbf"), grid, scoring="neg_mean_absolute_error", cv=split, refit=False
    )
    with warnings.catch_warnings(action="ignore"):
        best = search.fit(inputs[:3000], change[:3000]).best_params_
        return KernelRidge(kernel="rbf", **best).fit(inputs[:rows], change[:rows]).predict


def mlp(data: dcl.Transitions, seconds: float, seed: int) -> Predictor:
    """Train three hidden layers of 96 by Adam, with a cosine schedule that lasts `seconds`."""
    inputs, change = regression_rows(data)
    spread = change.std(axis=0)
    xs, ys = jnp.asarray(inputs, jnp.float32), jnp.asarray(change / spread, jnp.float32)
    key = jax.random.key(seed)
    weights, rest = eqx.partition(
        eqx.nn.MLP(6, 2, 96, 3, jax.nn.silu, dtype=jnp.float32, key=key), eqx.is_array
    )
    adam = optax.scale_by_adam()

    def forward(weights: eqx.Module, rows: jax.Array) -> jax.Array:
        return jax.vmap(eqx.combine(weights, rest))(rows)

    def loss(weights: eqx.Module, batch: jax.Array) -> jax.Array:
        return jnp.mean((forward(weights, xs[batch]) - ys[batch]) ** 2)

    @jax.jit
    def train(carry: tuple, batches: jax.Array, rate: jax.Array) -> tuple:
        def step(carry: tuple, batch: jax.Array) -> tuple:
            weights, moments = carry
            gradient = jax.grad(loss)(weights, batch)
            direction, moments = adam.update(gradient, moments)
            return (jax.tree.map(lambda w, d: w - rate * d, weights, direction), moments), None

        return jax.lax.scan(step, carry, batches)[0]

    carry = weights, adam.init(weights)
    rng = np.random.default_rng(seed)
    begin = time.perf_counter()
    while (done := (time.perf_counter() - begin) / seconds) < 1:
        rate = np.float32(2e-3 * (1 + np.cos(np.pi * done)))
        carry = jax.block_until_ready(train(carry, rng.integers(len(xs), size=(200, 256)), rate))
    predict = jax.jit(forward)
    return lambda rows: np.asarray(predict(carry[0], rows)) * spread
