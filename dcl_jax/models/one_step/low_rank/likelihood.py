"""Widths, control terms and noise level, from the marginal likelihood of a few rows.

Their number is bounded, and LAPACK inverts from a Cholesky factor in a third of JAX's operations.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.runtime.progress import progress_bar

# An evaluation costs their cube.
LIKELIHOOD_ROWS = 800
# Limits on one over a width, in standard deviations.
LEAST_GAIN, MOST_GAIN = 1e-5, 5.0
# Below this the likelihood's own rounding error misleads the optimiser.
_LEAST_RIDGE = 1e-12
# The widths need be right only roughly, and these evaluations are much of a small fit's time.
_MOST_EVALUATIONS = 36
_OPTIONS = {"maxfun": _MOST_EVALUATIONS, "maxls": 6, "ftol": 1e-5, "gtol": 3e-4, "maxcor": 30}
# The search begins with a nearly affine control and little noise. Its limits only keep it finite.
_FIRST_RATIO, _FIRST_RIDGE, _RATIO_LIMITS, _MOST_RIDGE = 0.1, 1e-4, (1e-8, 10.0), 1e2


class Hyperparameters(NamedTuple):
    # One over the width of each standardised coordinate: state, control, parameters.
    gains: Float[np.ndarray, " d"]
    # Ratios of successive weights in Σ_j a_j (u·v)^j, from a_2 / a_1 on.
    ratios: Float[np.ndarray, " ratios"]
    ridge: Float[np.ndarray, ""]

    @property
    def powers(self) -> Float[np.ndarray, " powers"]:
        return np.concatenate([np.ones(2), np.cumprod(self.ratios)])


def _unpack(logs: Float[np.ndarray, " all"], dimension: int) -> Hyperparameters:
    values = np.exp(logs)
    return Hyperparameters(values[:dimension], values[dimension:-1], values[-1, ...])


def negative_log_likelihood(
    logs: Float[np.ndarray, " all"],
    points: Float[np.ndarray, "rows d"],
    terms: Float[np.ndarray, "rows terms"],
    targets: Float[np.ndarray, "rows n"],
    controls: tuple[int, int],
) -> tuple[float, Float[np.ndarray, " all"]]:
    """Σ_o (N log y_oᵀK⁻¹y_o + log det K) / 2Nn and its gradient; amplitudes are profiled out."""
    from scipy.linalg import lapack  # Slow to import, and identification does without it.
    from scipy.spatial.distance import cdist

    (size, dimension), n, own = points.shape, targets.shape[1], slice(*controls)
    hyper = _unpack(logs, dimension)
    scaled = points * hyper.gains
    inputs, others = scaled[:, own], np.delete(scaled, own, axis=1)
    # The kernel is Σ_j a_j · parts[j].
    parts, dots = np.empty((len(hyper.powers), size, size)), inputs @ inputs.T
    np.exp(-cdist(others, others, "sqeuclidean"), out=parts[0])
    for order in range(1, len(parts)):
        np.multiply(parts[order - 1], dots, out=parts[order])
    kernel = np.tensordot(hyper.powers, parts, 1)
    matrix = terms @ (terms.T / terms.shape[1]) + kernel
    matrix.flat[:: size + 1] += hyper.ridge
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        return np.inf, np.zeros_like(logs)
    white = lapack.dtrtrs(factor, targets, lower=True)[0]
    fits = np.sum(white**2, axis=0)
    value = np.log(fits).mean() / 2 + np.log(np.diag(factor)).mean()

    # The gradient is Σ_ij by_entry_ij ∂K_ij, which reduces to thin matrix products.
    alphas = lapack.dtrtrs(factor, white / np.sqrt(fits), lower=True, trans=True)[0]
    half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    half.flat[:: size + 1] /= 2
    by_entry = (half + half.T) / (2 * size) - alphas @ (alphas.T / (2 * n))
    weighted = by_entry * kernel
    by_gain = -4 * (weighted.sum(1) @ scaled**2 - np.sum(scaled * (weighted @ scaled), axis=0))
    by_dot = np.tensordot((np.arange(len(parts)) * hyper.powers)[1:], parts[:-1], 1)
    by_gain[own] = 2 * np.sum(inputs * (by_entry * by_dot @ inputs), axis=0)
    by_power = hyper.powers[2:] * np.tensordot(parts[2:], by_entry, 2)
    # Where these rows see no effect, a weak prior holds a gain at the limit of detection. At zero,
    # the full data could not find the effect either.
    prior = 0.5 / (size * n)
    gradient = by_gain - prior, np.cumsum(by_power[::-1])[::-1], hyper.ridge * np.trace(by_entry)
    return float(value - prior * logs[:dimension].sum()), np.hstack(gradient)


def maximise_likelihood(
    points: Float[np.ndarray, "rows d"],
    terms: Float[np.ndarray, "rows terms"],
    targets: Float[np.ndarray, "rows n"],
    controls: tuple[int, int],
    degree: int,
    gain_limits: Float[np.ndarray, "d 2"],
    progress: bool | None,
) -> Hyperparameters:
    """`controls` is the range of columns of `points` that are controls."""
    from scipy.optimize import minimize

    dimension, ratios = points.shape[1], degree - 1
    limits = np.log([*gain_limits, *[_RATIO_LIMITS] * ratios, (_LEAST_RIDGE, _MOST_RIDGE)])
    logs = np.log([*[0.5 / np.sqrt(dimension)] * dimension, *[_FIRST_RATIO] * ratios, _FIRST_RIDGE])
    logs = np.clip(logs, *limits.T)
    if targets.shape[1]:
        data = points, terms, targets / np.sqrt(np.mean(targets**2, axis=0))
        with progress_bar(None, "Learning widths", progress, total=_MOST_EVALUATIONS) as bar:
            worst = -np.inf

            def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
                nonlocal worst
                bar.update(bar.n < _MOST_EVALUATIONS)
                value, gradient = negative_log_likelihood(logs, *data, controls)
                if not np.isfinite([value, *gradient]).all():
                    return worst + 1, np.zeros_like(logs)  # The line search then backs off.
                worst = max(worst, float(value))
                return float(value), gradient

            logs = minimize(
                objective, logs, jac=True, method="L-BFGS-B", bounds=limits, options=_OPTIONS
            ).x
    return _unpack(logs, dimension)
