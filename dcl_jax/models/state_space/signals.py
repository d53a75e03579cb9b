"""What the known runs show before any model: scales, noise, bandwidth, and which outputs wrap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.runs import Runs
from dcl_jax.data.wraps import Wraps, find_wraps

# No sensor is taken to be finer than this share of its signal, which keeps the filter sound.
_FINEST = 1e-6
# Over fewer radians a cubic stands in for a sine. Over more, the output is hardly an angle.
_ANGLE_RANGE = 2.0, 2000.0
# The bandwidth ends where the spectrum no longer stands this far out of the noise.
_CLEAR = 3.0
# In radians per row. Runge-Kutta's rule fails not far beyond.
_WIDEST_BAND = 1.5
# A spectrum is averaged over this many parts of a run, with rows within these limits.
_PARTS, _PART_ROWS = 4, (4, 512)
# Readings lie on a grid if there are more gaps than this, and most are within this ratio of the
# least.
_FEW_GAPS, _SAME_GAP = 4, 1.01
# Differences of this order hold little of a smooth motion.
_ORDER = 4


class Signals(NamedTuple):
    """In the user's units.

    Attributes:
        noise, least_noise: a first guess of each sensor's variance, and its floor.
        bandwidths: of each output, in radians per row.
        angles, rates: outputs whose sine is worth a try, and the radians in their unit.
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
        """False for an output that never changes, and so has no dynamics to learn."""
        return self.bandwidths > _FINEST


def _origin_and_spread(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equations are simplest about the user's own zero, so it is kept unless it lies far away."""
    # A constant's mean and deviation hold rounding, which a filter would take for motion.
    ranges = np.ptp(samples, axis=0)
    mean = np.where(ranges > 0, samples.mean(0), samples[0])
    return (np.abs(mean) > ranges) * mean, np.where(ranges > 0, samples.std(0), 1.0)


def _roughness(outputs: Sequence[np.ndarray], order: int) -> np.ndarray:
    """The variance of white noise that has such differences."""
    differences = np.vstack([np.diff(each, order, axis=0) for each in outputs])
    return np.mean(differences**2, axis=0) / np.sum(np.poly(np.ones(order)) ** 2)


def _bandwidths(outputs: Sequence[np.ndarray], noise: np.ndarray) -> np.ndarray:
    rows = int(np.clip(np.median(list(map(len, outputs))) // _PARTS, *_PART_ROWS))
    parts = np.vstack(
        [
            np.lib.stride_tricks.sliding_window_view(y, rows, 0)[:: rows // 2]
            for y in outputs
            if len(y) >= rows
        ]
    )
    window = np.hanning(rows + 2)[1:-1]
    spectra = np.fft.rfft((parts - parts.mean(2, keepdims=True)) * window)
    clear = np.mean(np.abs(spectra) ** 2, axis=0) / np.sum(window**2) > _CLEAR * noise[:, None]
    return np.minimum(2 * np.pi * np.maximum(clear.sum(1), 1) / rows, _WIDEST_BAND)


def _quantum(column: np.ndarray) -> float:
    """The step of a sensor whose readings lie on a grid, and otherwise 0."""
    gaps = np.diff(np.unique(column))
    return (
        float(gaps.min())
        if len(gaps) > _FEW_GAPS and np.median(gaps) < _SAME_GAP * gaps.min()
        else 0.0
    )


def read_signals(runs: Sequence[Runs]) -> Signals:
    samples = [run.samples[0] for run in runs]
    wraps, logged = find_wraps(samples), np.vstack(samples)
    outputs, turns = list(map(wraps.continuous, samples)), np.array(wraps.turns)
    origin, spread = _origin_and_spread(logged)
    least = (_FINEST * spread) ** 2 + np.array(list(map(_quantum, logged.T))) ** 2 / 12
    noise = np.maximum(np.minimum(_roughness(outputs, _ORDER), _roughness(outputs, 1)), least)
    ranges = np.ptp(logged, axis=0)
    bandwidths = np.where(ranges > 0, _bandwidths(outputs, noise), _FINEST)
    angles = np.flatnonzero((turns > 0) | ((_ANGLE_RANGE[0] < ranges) & (ranges < _ANGLE_RANGE[1])))
    rates = 2 * np.pi / np.where(turns > 0, turns, 2 * np.pi)[angles]
    inputs = _origin_and_spread(np.vstack([run.rows.controls for run in runs]))
    return Signals(
        wraps, origin, spread, *inputs, noise, least, bandwidths, tuple(angles.tolist()), rates
    )
