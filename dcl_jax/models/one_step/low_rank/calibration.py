"""The size of a model's own error, measured on what its fit left out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.recordings import Rows
from dcl_jax.models.one_step.low_rank.accumulate import Features
from dcl_jax.models.one_step.low_rank.held_out import HeldOut, expand
from dcl_jax.runtime.numbers import TINY

# Draws are independent between states. What a basis lacks is not: position and velocity err
# together, so a query averages less of it away than the draws suggest.
_SHORTFALL_MARGIN = 5.0
# Noise on the states also biases a regression, which its variance does not show.
_NOISE_MARGIN = 2.25
# The ratios that are tried, and the deviance by which the smallest may fall behind the best.
_RATIOS, _ALLOWED = np.logspace(0, 6, 25), 6
# Halfway to the correlation of -0.5 that sensor noise gives, measured from at least so many pairs.
_ALTERNATING, _LEAST_PAIRS = -0.25, 20
# An effect is sought on these rows. Its square must be this many times its errors', and it must
# exceed this share of the state.
_ROWS, _CLEAR, _ROUNDING = 512, 6, 1e-12


class Calibration(NamedTuple):
    one_step: Float[np.ndarray, " n"]
    process: Float[np.ndarray, " n"]
    # Variances by which to scale the unit draws: the noise's, and the basis's shortfall.
    noise: Float[np.ndarray, " n"]
    shortfall: Float[np.ndarray, " n"]
    doubt: Float[np.ndarray, " n"]


def _split_variance(squares: np.ndarray, leverage: np.ndarray) -> tuple[float, float]:
    """Fit error² ≈ noise · (1 + ratio · leverage), and return (noise, ratio).

    Pure noise has ratio 1. A basis too small for exact data errs most where leverage is high.
    """
    shapes = 1 + _RATIOS[:, None] * leverage[None, :]
    noises = np.mean(squares / shapes, axis=1) + TINY
    costs = len(squares) * np.log(noises) + np.log(shapes).sum(1)
    least = np.argmax(costs <= costs.min() + _ALLOWED)
    return noises[least], _RATIOS[least]


def calibrate(held: HeldOut, noise_free: bool) -> Calibration:
    """Scale the draws to the held-out rows. What rows cannot show is left to the folds."""
    squares, leverage = held.residuals**2, np.mean(held.draws**2, axis=2)
    noise, ratio = np.array(list(map(_split_variance, squares.T, leverage.T))).T
    growth, mean_square = noise * ratio, squares.mean(0)
    shortfall = _SHORTFALL_MARGIN * noise * (ratio - 1) * noise_free
    if not noise_free:
        # Errors that grow at the edges are then noise too, which more rows average out.
        noise = _NOISE_MARGIN * mean_square
    process = (
        np.where(_sensor_noise(held) & (not noise_free), np.minimum(leverage.mean(0), 1), 1)
        * mean_square
    )
    doubt = growth / (noise + shortfall + TINY)
    return Calibration(np.sqrt(mean_square), np.sqrt(process), noise, shortfall, doubt)


def _sensor_noise(held: HeldOut) -> Bool[np.ndarray, " n"]:
    """Sensor noise enters two successive residuals with opposite signs; other errors do not.
    Without runs to show it, noise is taken to be the sensors'."""
    products = (held.residuals[1:] * held.residuals[:-1])[~held.starts[1:]]
    if len(products) < _LEAST_PAIRS:
        return np.ones(held.residuals.shape[1], bool)
    return products.mean(0) < _ALTERNATING * np.mean(held.residuals**2, axis=0)


def detect_effects(
    features: Features,
    rows: Rows,
    coefficients: Float[np.ndarray, "features n columns"],
    error: Float[np.ndarray, " n"],
) -> Bool[np.ndarray, " p"]:
    """Whether shuffling each parameter moves the prediction by more than it moves its errors."""
    rng = np.random.default_rng(0)
    some = rows.take(rng.permutation(rows.size)[:_ROWS])

    def predictions(params: np.ndarray) -> np.ndarray:
        targets, values = expand(features, some._replace(params=params), coefficients)
        return np.concatenate([values[..., :1] - targets[..., None], values[..., 1:]], axis=2)

    original = predictions(np.asarray(some.params))
    rounding = (_ROUNDING * np.abs(some.next_states).max(0)) ** 2
    effects = []
    for index in range(rows.sizes[2]):
        shuffled = np.array(some.params)
        shuffled[:, index] = rng.permutation(shuffled[:, index])
        moved = np.mean((predictions(shuffled) - original) ** 2, axis=0)
        effects.append(
            (moved[:, 0] > np.minimum(_CLEAR * moved[:, 1:].mean(1), error**2) + rounding).any()
        )
    return np.array(effects, bool)
