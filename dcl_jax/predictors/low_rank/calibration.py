"""The size of a model's own error, judged on what its fit left out."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.model.form import Basis
from dcl_jax.model.report import Errors
from dcl_jax.predictors.low_rank.accumulate import Features
from dcl_jax.predictors.low_rank.held_out import HeldOut, identification_errors
from dcl_jax.predictors.low_rank.ridge import expand
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.devices import in_blocks

DRAWS = 24
_TINY = 1e-300
# Leaving a value out doubles a gap, which at least quadruples the error of interpolating it.
_GAP_FACTOR = 4.0
# Draws are independent between states. What a basis lacks is not: position and velocity err
# together, so a query averages less of it away than the draws suggest.
_SHORTFALL_MARGIN = 5.0
# Noise on the states also biases a regression, which its variance does not show.
_NOISE_MARGIN = 2.25
# New rows err by more than training rows, and a query may reveal less than they do.
_TRAINING_MARGIN = 3.0


class Calibration(NamedTuple):
    one_step: Float[np.ndarray, " n"]
    process: Float[np.ndarray, " n"]
    # Variances by which to scale the unit draws: the noise's, and the basis's shortfall.
    noise: Float[np.ndarray, " n"]
    shortfall: Float[np.ndarray, " n"]
    doubt: Float[np.ndarray, " n"]
    param_variance: Float[np.ndarray, " p"]


def _split_variance(squares: np.ndarray, leverage: np.ndarray) -> tuple[float, float]:
    """Fit error² ≈ noise · (1 + ratio · leverage), and return (noise, ratio).

    Pure noise has ratio 1. A basis too small for exact data errs most where leverage is high.
    """
    ratios = np.logspace(0, 6, 25)
    shapes = 1 + ratios[:, None] * leverage[None, :]
    noises = np.mean(squares / shapes, axis=1) + _TINY
    costs = len(squares) * np.log(noises) + np.log(shapes).sum(1)
    least = np.argmax(costs <= costs.min() + 6)  # The smallest ratio that the rows allow.
    return noises[least], ratios[least]


def _unexplained_variance(held: HeldOut, spans: np.ndarray) -> Float[np.ndarray, " p"]:
    """The variance to add for the errors on held-out recordings to be plausible."""
    from scipy.special import stdtrit  # Slow to import, and identification does without it.

    errors, expected = identification_errors(held)
    count = len(errors)
    added = np.concatenate([[0], np.logspace(-20, 0, 201)])
    surprise = np.mean(np.square(errors) / (expected + added[:, None, None] + _TINY), axis=1)
    needed = added[np.minimum((surprise > 1).sum(0), len(added) - 1)]
    beyond_chance = surprise[0] > 1 + 2 * np.sqrt(2 / count)
    return beyond_chance * needed * (spans * stdtrit(count, 0.975) / 1.96) ** 2


def calibrate(
    held: HeldOut, spans: Float[np.ndarray, " p"], noise_free: bool, few_values: bool
) -> Calibration:
    grouped = held.slopes.shape[2] > 0
    squares, leverage = held.residuals**2, np.mean(held.draws**2, axis=2)
    noise, ratio = np.array(list(map(_split_variance, squares.T, leverage.T))).T
    growth, mean_square = noise * ratio, squares.mean(0)
    # Queries weigh a row less where the model is unsure, so the held-out recordings do too.
    spread = np.sqrt(1 + ratio * leverage)
    weighted = held._replace(
        residuals=held.residuals / spread,
        slopes=held.slopes / spread[..., None],
        draws=held.draws / spread[..., None],
    )
    shortfall, variance = np.zeros_like(noise), np.zeros(len(spans))
    if not noise_free:
        # Errors that grow at the edges are then noise too, which more rows average out.
        noise = _NOISE_MARGIN * mean_square
    elif not few_values:
        shortfall = _SHORTFALL_MARGIN * noise * (ratio - 1)
        if grouped:
            draws = weighted.draws * np.sqrt(noise + shortfall)[:, None]
            errors, expected = identification_errors(weighted._replace(draws=draws))
            surprise = np.quantile(errors**2 / expected, 0.95, axis=0).max() / 1.96**2
            shortfall += (noise + shortfall) * max(surprise - 1, 0)
    if grouped and (few_values or not noise_free):
        # The draws know nothing of the gaps between recorded values, nor of how measured runs
        # differ from each other. Both are left to a variance on the parameters themselves.
        variance = _unexplained_variance(weighted._replace(draws=held.draws[..., :0]), spans)
        variance /= _GAP_FACTOR**2 if noise_free else 1
    process = (
        np.where(_sensor_noise(held) & (not noise_free), np.minimum(leverage.mean(0), 1), 1)
        * mean_square
    )
    doubt = growth / (noise + shortfall + _TINY)
    return Calibration(np.sqrt(mean_square), np.sqrt(process), noise, shortfall, doubt, variance)


def _sensor_noise(held: HeldOut) -> Bool[np.ndarray, " n"]:
    """Sensor noise enters two successive residuals with opposite signs; other errors do not.
    Without runs to show it, noise is taken to be the sensors'."""
    products = (held.residuals[1:] * held.residuals[:-1])[~held.starts[1:]]
    if len(products) < 20:
        return np.ones(held.residuals.shape[1], bool)
    return products.mean(0) < -0.25 * np.mean(held.residuals**2, axis=0)


def count_levels(rows: Rows) -> Int[np.ndarray, " p"]:
    return np.array([len(np.unique(column)) for column in rows.params.T], int)


def detect_effects(
    features: Features,
    rows: Rows,
    coefficients: Float[np.ndarray, "features n columns"],
    error: Float[np.ndarray, " n"],
) -> Bool[np.ndarray, " p"]:
    """Whether shuffling each parameter moves the prediction by more than it moves its errors."""
    rng = np.random.default_rng(0)
    some = rows.take(rng.permutation(rows.size)[:512])

    def predictions(params: np.ndarray) -> np.ndarray:
        targets, values = expand(features, some._replace(params=params), coefficients)
        return np.concatenate([values[..., :1] - targets[..., None], values[..., 1:]], axis=2)

    original = predictions(np.asarray(some.params))
    rounding = (1e-12 * np.abs(some.next_states).max(0)) ** 2
    effects = []
    for index in range(rows.sizes[2]):
        shuffled = np.array(some.params)
        shuffled[:, index] = rng.permutation(shuffled[:, index])
        moved = np.mean((predictions(shuffled) - original) ** 2, axis=0)
        effects.append(
            (moved[:, 0] > np.minimum(6 * moved[:, 1:].mean(1), error**2) + rounding).any()
        )
    return np.array(effects, bool)


@jax.jit
def _kernel_residuals(
    basis: Basis, weights: Float[AnyArray, "rank n"], rows: Rows
) -> Float[Array, "rows n"]:
    return -(basis(rows.states, rows.controls, rows.params) @ weights) + rows.next_states


def training_errors(
    basis: Basis, weights: Float[np.ndarray, "rank n"], rows: Rows, ridge: float
) -> Errors:
    """Algorithm 1 leaves nothing out, so its error is judged on the training rows. Nothing is
    known of that error's shape: all of it might mimic a change in a parameter."""
    n, m, p = rows.sizes
    rng = np.random.default_rng(0)
    some = rows.take(rng.permutation(rows.size)[:512])

    def residuals(params: AnyArray) -> np.ndarray:
        return in_blocks(
            lambda block: _kernel_residuals(basis, weights, block),
            some._replace(params=params),
            basis.rank,
        )

    original = residuals(some.params)
    size, spans, variance = (
        np.sqrt(np.mean(original**2, axis=0)),
        np.ptp(rows.params, axis=0),
        np.zeros(p),
    )
    for index, nudge in enumerate(np.diag(0.01 * spans)):
        slopes = np.sqrt(np.mean((residuals(some.params + nudge) - original) ** 2, axis=0)) / 0.01
        variance[index] = spans[index] ** 2 / (
            1 + np.sum((slopes / (_TRAINING_MARGIN * size + 1e-100)) ** 2)
        )
    offsets = size[:, None] * rng.standard_normal((1 + n + m, n, DRAWS))
    return Errors(
        size,
        size,
        None,
        offsets,
        np.zeros(n),
        variance,
        np.ones(p, bool),
        np.full(n, float(ridge)),
        np.array(rows.size),
        count_levels(rows),
        "none",
    )
