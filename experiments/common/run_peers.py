"""These peers are other ways to tell a parameter from a whole run.

Each takes the known runs and a seed, and returns a function from a query to its parameters. For a
peer that works on features, that function also takes a list of queries.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import dcl_jax as dcl
from common.sysid_peer import sysid

Estimator = Callable[[dcl.Trajectory], np.ndarray]
Runs = list[dcl.Trajectory]


def _from_features(runs: Runs, transform: Any, regressor: Any) -> Estimator:
    """Regress on features of three half-length windows of each run, outputs and inputs alike."""
    length = min(len(run.controls) for run in runs) // 2

    def windows(run: dcl.Trajectory) -> np.ndarray:
        signals = np.hstack([run.states[:-1], run.controls]).T
        starts = np.linspace(0, signals.shape[1] - length, 3).astype(int)
        return np.stack([signals[:, start : start + length] for start in starts])

    training = np.concatenate([windows(run) for run in runs])
    centre = training.mean((0, 2), keepdims=True)
    spread = training.std((0, 2), keepdims=True) + 1e-300
    values = np.repeat([run.params for run in runs], 3, axis=0)
    with warnings.catch_warnings(action="ignore"):
        features = transform.fit_transform((training - centre) / spread)
        regressor.fit(np.asarray(features, float), values)

    def estimate(query: dcl.Trajectory | Runs) -> np.ndarray:
        queries = query if isinstance(query, list) else [query]
        asked = (np.concatenate(list(map(windows, queries))) - centre) / spread
        params = regressor.predict(np.asarray(transform.transform(asked), float))
        params = np.clip(params.reshape(len(queries), 3, -1).mean(1), values.min(0), values.max(0))
        return params if queries is query else params[0]

    return estimate


def _ridge() -> Any:
    """Return the head that aeon's own Rocket regressors use."""
    from sklearn.linear_model import RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    return make_pipeline(StandardScaler(with_mean=False), RidgeCV(alphas=np.logspace(-3, 3, 10)))


def minirocket(runs: Runs, seed: int) -> Estimator:
    from aeon.transformations.collection.convolution_based import MiniRocket

    return _from_features(runs, MiniRocket(random_state=seed), _ridge())


def multirocket(runs: Runs, seed: int) -> Estimator:
    from aeon.transformations.collection.convolution_based import MultiRocket

    return _from_features(runs, MultiRocket(random_state=seed), _ridge())


def catch22(runs: Runs, seed: int) -> Estimator:
    """Regress on the 22 features, and on each signal's mean and deviation, which they leave out."""
    import pycatch22
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer, StandardScaler

    def features(windows: np.ndarray) -> np.ndarray:
        series = windows.reshape(-1, windows.shape[2]).tolist()
        values = [pycatch22.catch22_all(signal, catch24=True)["values"] for signal in series]
        return np.nan_to_num(np.reshape(values, (len(windows), -1)), posinf=0, neginf=0)

    kernel = ConstantKernel() * RBF(10.0, (1.0, 1e3)) + WhiteKernel(0.1)
    process = GaussianProcessRegressor(kernel, normalize_y=True, random_state=seed)
    return _from_features(
        runs, FunctionTransformer(features), make_pipeline(StandardScaler(), process)
    )


def _from_spectra(runs: Runs, regressor: Any) -> Estimator:
    """Regress on each signal's log spectrum, moments and quantiles."""
    from scipy.signal import welch
    from scipy.stats import kurtosis, skew

    segment = int(np.clip(min(len(run.controls) for run in runs) // 4, 8, 128))

    def features(run: dcl.Trajectory) -> np.ndarray:
        signals = np.hstack([run.states[:-1], run.controls])
        spectrum = np.log(welch(signals, nperseg=segment, axis=0)[1] + 1e-30)
        shapes = np.nan_to_num([skew(signals), kurtosis(signals)])
        levels = signals.mean(0), np.log(signals.std(0) + 1e-12)
        return np.vstack(
            [spectrum, *levels, shapes, np.quantile(signals, [0.05, 0.5, 0.95], axis=0)]
        ).ravel()

    values = np.array([run.params for run in runs])
    regressor.fit(list(map(features, runs)), values.squeeze())

    def estimate(query: dcl.Trajectory | Runs) -> np.ndarray:
        queries = query if isinstance(query, list) else [query]
        params = regressor.predict(list(map(features, queries))).reshape(len(queries), -1)
        params = np.clip(params, values.min(0), values.max(0))
        return params if queries is query else params[0]

    return estimate


def spectra_ridge(runs: Runs, seed: int) -> Estimator:
    from sklearn.linear_model import RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    return _from_spectra(runs, make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 4, 15))))


def spectra_trees(runs: Runs, seed: int) -> Estimator:
    from sklearn.ensemble import ExtraTreesRegressor

    return _from_spectra(runs, ExtraTreesRegressor(100, max_features=0.3, random_state=seed))


def arx(runs: Runs, seed: int, lags: int = 12, degree: int = 2) -> Estimator:
    """Fit a linear one-step model whose coefficients are polynomials in one parameter."""
    values = np.array([run.params[0] for run in runs])
    degree = min(degree, len(set(values)) - 1)
    nodes = np.linspace(values.min(), values.max(), 2001)

    def powers(params: Any) -> np.ndarray:
        return np.vander((np.atleast_1d(params) - values.mean()) / np.ptp(values), degree + 1)

    def rows(run: dcl.Trajectory) -> tuple[np.ndarray, np.ndarray]:
        now = np.arange(lags - 1, len(run.controls))
        past = np.hstack([run.states[:-1], run.controls])[now[:, None] - np.arange(lags)]
        return np.column_stack([np.ones(len(now)), past.reshape(len(now), -1)]), run.states[now + 1]

    regressors, outputs = zip(*map(rows, runs), strict=True)
    design = np.vstack(list(map(np.kron, map(powers, values), regressors)))
    targets = np.vstack(outputs)
    weights = np.linalg.lstsq(design, targets)[0]
    spread = np.std(targets - design @ weights, axis=0)

    def estimate(query: dcl.Trajectory) -> np.ndarray:
        x, y = rows(query)
        parts = (x @ weights.reshape(degree + 1, x.shape[1], -1) / spread).reshape(degree + 1, -1)
        basis = powers(nodes)
        squares = np.sum(basis @ (parts @ parts.T) * basis, 1)
        losses = squares - 2 * basis @ (parts @ (y / spread).ravel())
        return nodes[[np.argmin(losses)]]

    return estimate


PEERS = {
    peer.__name__: peer
    for peer in (minirocket, multirocket, catch22, arx, spectra_ridge, spectra_trees, sysid)
}


def arx_forecaster(runs: Runs, steps: int) -> Callable[[dcl.Trajectory, int], np.ndarray]:
    """Return a function from a run and a row to the `steps` outputs after that row.

    It is one linear model of all the runs, with the lags and ridge that forecast those runs best.
    """
    signals = [np.hstack([run.states[:-1], run.controls]) for run in runs]
    mean, spread, n = np.vstack(signals).mean(0), np.vstack(signals).std(0), runs[0].states.shape[1]
    spread = np.where(spread > 0, spread, 1)

    def fit(lags: int, ridge: float) -> np.ndarray:
        rows = [
            np.lib.stride_tricks.sliding_window_view((z - mean) / spread, (lags + 1, len(mean)))
            for z in signals
        ]
        stacked = np.concatenate(rows)[:, 0]
        x = np.column_stack([stacked[:, :-1].reshape(len(stacked), -1), np.ones(len(stacked))])
        return np.linalg.solve(
            x.T @ x + ridge * len(x) * np.eye(len(x.T)), x.T @ stacked[:, -1, :n]
        )

    def forecast(weights: np.ndarray, run: dcl.Trajectory, now: int) -> np.ndarray:
        z = (np.hstack([run.states[:-1], run.controls]) - mean) / spread
        lags = (len(weights) - 1) // len(mean)
        for at in range(now + 1, now + 1 + steps):
            z[at, :n] = np.append(z[at - lags : at], 1) @ weights
        return z[now + 1 : now + 1 + steps, :n] * spread[:n] + mean[:n]

    def cost(weights: np.ndarray) -> float:
        middles = [(run, len(run.states) // 2) for run in runs]
        misses = [forecast(weights, r, at) - r.states[at + 1 : at + 1 + steps] for r, at in middles]
        return float(np.sqrt(np.mean((misses / spread[:n]) ** 2, axis=(1, 2))).mean())

    fits = [fit(lags, ridge) for lags in (2, 4, 12) for ridge in (1e-7, 1e-3)]
    return partial(forecast, min(fits, key=cost))
