"""Calibration of the one-step model's error, on the rows that its folds held out.

The ridge regression gives draws of its own error under noise of unit variance. Their mean square at
a row is that row's leverage. For each state, the held-out errors are fitted by maximum likelihood
to

    E[error²] = noise · (1 + ratio · leverage).

Pure noise gives a ratio of 1. On exact data, a larger ratio shows the shortfall of a basis that is
too small. The noise and the shortfall then scale the draws, from which the intervals are made.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.recordings import Rows
from dcl_jax.models.one_step.low_rank.accumulate import Features
from dcl_jax.models.one_step.low_rank.held_out import HeldOut, expand
from dcl_jax.runtime.numbers import TINY

# The factor on the shortfall's variance. Draws are independent between states, but what a basis
# lacks is not. Position and velocity err together, so a query averages less of that error away than
# the draws suggest.
_SHORTFALL_MARGIN = 5.0
# The factor on the noise's variance. Noise on the states also biases a regression, which its
# variance does not show.
_NOISE_MARGIN = 2.25
# _RATIOS are the ratios that are tried. The smallest is taken whose deviance, which is minus twice
# the log likelihood, lies within _ALLOWED of the best.
_RATIOS, _ALLOWED = np.logspace(0, 6, 25), 6
# Residuals are sensor noise if their correlation at lag one is below _ALTERNATING, which is halfway
# to the -0.5 that such noise gives. Measuring it takes at least _LEAST_PAIRS successive pairs.
_ALTERNATING, _LEAST_PAIRS = -0.25, 20
# A parameter's effect is sought on at most _ROWS rows. It is clear if its mean square is _CLEAR
# times that of its effect on the draws. An effect below the share _ROUNDING of the state is
# rounding.
_ROWS, _CLEAR, _ROUNDING = 512, 6, 1e-12


class Calibration(NamedTuple):
    """The measured size of the model's error in each state.

    Attributes:
        one_step: the root mean square held-out error.
        process: the part of that error which is not sensor noise.
        noise, shortfall: the two variances by which the unit draws are scaled. The first is due to
            noise, and the second to what the basis lacks.
        doubt: the factor that turns the scaled draws' mean square at a row into the extra squared
            error there.
    """

    one_step: Float[np.ndarray, " n"]
    process: Float[np.ndarray, " n"]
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
    """Find the variances that scale the draws to the held-out errors.

    An error that single rows cannot show is left to the cross-validation of θ on whole recordings.
    """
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
    """Return whether each state's residuals look like sensor noise.

    Sensor noise enters two successive residuals with opposite signs, and other errors do not.
    Without runs to show it, noise is taken to be the sensors'.
    """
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
    """Return whether each parameter has an effect on the prediction, by a permutation test.

    A parameter has one if shuffling it among the rows moves some state's prediction clearly more
    than it moves the draws, or by more than the model's one-step `error`.
    """
    rng = np.random.default_rng(0)
    sample = rows.take(rng.permutation(rows.size)[:_ROWS])

    def predictions(params: np.ndarray) -> np.ndarray:
        targets, values = expand(features, sample._replace(params=params), coefficients)
        return np.concatenate([values[..., :1] - targets[..., None], values[..., 1:]], axis=2)

    original = predictions(np.asarray(sample.params))
    rounding = (_ROUNDING * np.abs(sample.next_states).max(0)) ** 2
    effects = []
    for index in range(rows.sizes[2]):
        shuffled = np.array(sample.params)
        shuffled[:, index] = rng.permutation(shuffled[:, index])
        moved = np.mean((predictions(shuffled) - original) ** 2, axis=0)
        effects.append(
            (moved[:, 0] > np.minimum(_CLEAR * moved[:, 1:].mean(1), error**2) + rounding).any()
        )
    return np.array(effects, bool)
