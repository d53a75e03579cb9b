"""What the known runs show before any model: scales, noise, bandwidth, and which outputs wrap.

The state-space model's training takes its starting values and its floors on the sensor noise from
these. In shapes, n counts the outputs and m the inputs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from dcl_jax.data.runs import Runs
from dcl_jax.data.wraps import Wraps, find_wraps

# No sensor is taken to be finer than this share of its signal's standard deviation, which keeps the
# filter's covariances well conditioned.
_FINEST = 1e-6
# An output that does not wrap may be an angle if its range, read as radians, lies between these.
# Below that, a cubic stands in for a sine. Above it, the output is hardly an angle.
_ANGLE_RANGE = 2.0, 2000.0
# A frequency counts towards the bandwidth if its power is over this many times that of the noise.
_CLEAR = 3.0
# This is the largest bandwidth, in radians per row. A bandwidth sets how fast the states first
# move, and the model's one Runge-Kutta step for each row fails not far beyond this speed.
_WIDEST_BAND = 1.5
# A spectrum is averaged over windows of 1 / _PARTS of the median run. Their number of rows is kept
# within _PART_ROWS.
_PARTS, _PART_ROWS = 4, (4, 512)
# Readings lie on a grid if there are more than _FEW_GAPS gaps between their distinct values, and
# the median gap is under _SAME_GAP times the least.
_FEW_GAPS, _SAME_GAP = 4, 1.01
# Differences of this order hold little of a smooth motion, and so show the noise.
_ORDER = 4


class Signals(NamedTuple):
    """The statistics of the outputs and the inputs, in the user's units.

    Attributes:
        origin, spread: the value that each output is measured from, and its standard deviation.
        input_origin, input_spread: the same for each input.
        noise, least_noise: a first guess of each sensor's variance, and its floor.
        bandwidths: each output's bandwidth, in radians per row. A constant's is `_FINEST` and not
            0, since its states are scaled by it.
        angles, rates: the outputs whose sine is worth a try, and the factors that turn them into
            radians.
    """

    wraps: Wraps
    origin: Float[np.ndarray, " n"]
    spread: Float[np.ndarray, " n"]
    input_origin: Float[np.ndarray, " m"]
    input_spread: Float[np.ndarray, " m"]
    noise: Float[np.ndarray, " n"]
    least_noise: Float[np.ndarray, " n"]
    bandwidths: Float[np.ndarray, " n"]
    angles: tuple[int, ...]
    rates: Float[np.ndarray, " angles"]

    @property
    def moves(self) -> Bool[np.ndarray, " n"]:
        """Whether each output ever changes. One that does not has no dynamics to learn."""
        return self.bandwidths > _FINEST


def _origin_and_spread(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's origin, and its standard deviation or 1 if it is constant.

    Equations are simplest about the user's own zero. So the origin is 0, unless the mean lies
    farther from 0 than the column's range. Then it is the mean.
    """
    # A constant's mean and deviation hold rounding, which a filter would take for motion.
    ranges = np.ptp(samples, axis=0)
    mean = np.where(ranges > 0, samples.mean(0), samples[0])
    return (np.abs(mean) > ranges) * mean, np.where(ranges > 0, samples.std(0), 1.0)


def _roughness(outputs: Sequence[np.ndarray], order: int) -> np.ndarray:
    """Return the variance of the white noise whose differences of this order would be as large."""
    differences = np.vstack([np.diff(run, order, axis=0) for run in outputs])
    return np.mean(differences**2, axis=0) / math.comb(2 * order, order)


def _bandwidths(outputs: Sequence[np.ndarray], noise: np.ndarray) -> np.ndarray:
    """Return the width of the band in which each output's Welch spectrum clears the noise."""
    rows = int(np.clip(np.median(list(map(len, outputs))) // _PARTS, *_PART_ROWS))
    long_enough = [run for run in outputs if len(run) >= rows]
    parts = np.vstack([sliding_window_view(run, rows, 0)[:: rows // 2] for run in long_enough])
    window = np.hanning(rows + 2)[1:-1]
    spectra = np.fft.rfft((parts - parts.mean(2, keepdims=True)) * window)
    clear = np.mean(np.abs(spectra) ** 2, axis=0) / np.sum(window**2) > _CLEAR * noise[:, None]
    return np.minimum(2 * np.pi * np.maximum(clear.sum(1), 1) / rows, _WIDEST_BAND)


def _quantum(column: np.ndarray) -> float:
    """Return the step of a sensor whose readings lie on a grid, and otherwise 0."""
    gaps = np.diff(np.unique(column))
    is_grid = len(gaps) > _FEW_GAPS and np.median(gaps) < _SAME_GAP * gaps.min()
    return float(gaps.min()) if is_grid else 0.0


def read_signals(runs: Sequence[Runs]) -> Signals:
    """Measure the statistics of these runs, each of which is one unbroken run."""
    # `samples` lists the outputs of each run in a `Runs`, and here that is only one.
    samples = [run.samples[0] for run in runs]
    wraps, logged = find_wraps(samples), np.vstack(samples)
    # `turns` holds 2π or 360 for an output that wraps, and otherwise 0.
    outputs, turns = list(map(wraps.continuous, samples)), np.array(wraps.turns)
    # An unwrapped angle may grow without end, so the scale is that of the logged values.
    origin, spread = _origin_and_spread(logged)
    # Rounding to a grid adds a twelfth of the squared step to the variance.
    least = (_FINEST * spread) ** 2 + np.array(list(map(_quantum, logged.T))) ** 2 / 12
    # Motion adds to the differences of any order, so the smaller estimate is the better one.
    noise = np.maximum(np.minimum(_roughness(outputs, _ORDER), _roughness(outputs, 1)), least)
    ranges = np.ptp(logged, axis=0)
    bandwidths = np.where(ranges > 0, _bandwidths(outputs, noise), _FINEST)
    angles = np.flatnonzero((turns > 0) | ((_ANGLE_RANGE[0] < ranges) & (ranges < _ANGLE_RANGE[1])))
    rates = 2 * np.pi / np.where(turns > 0, turns, 2 * np.pi)[angles]
    input_origin, input_spread = _origin_and_spread(np.vstack([run.rows.controls for run in runs]))
    return Signals(
        wraps=wraps,
        origin=origin,
        spread=spread,
        input_origin=input_origin,
        input_spread=input_spread,
        noise=noise,
        least_noise=least,
        bandwidths=bandwidths,
        angles=tuple(angles.tolist()),
        rates=rates,
    )
