"""Summary statistics of a run: moments and quantiles, Welch's spectrum, and the course in time.

The summaries estimate θ from them by a Gaussian process. They form four families, and treat each
channel alike, whether it is an input or an output. All are dimensionless: logarithms, fractions, or
multiples of a spread, which is a standard deviation.

The statistics also show how novel a run is, by its distance to the nearest known one. Distances are
mean squared differences of standardised statistics. They are taken in several parts, one for the
outputs and one for the inputs in each family. Then

    novelty = max over the parts of (distance to the nearest known run / usual distance).

The Gaussian process holds only for inputs like those of the known runs. Its own variance cannot
tell that a query's inputs differ, since the process ignores every statistic that did not follow θ.
These distances count all statistics.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.runtime.checks import AnyArray, namespace

# These quantiles of each channel are among its statistics.
_QUANTILES = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
# A run's course is its mean over this many equal intervals.
INTERVALS = 16
# This share of a channel's spread over all known runs keeps the logarithms of a silent one finite.
_SILENCE = 1e-6
# This does the same for a silent channel's kurtosis. That of any other channel is at least 1.
_LEAST_KURTOSIS = 1e-3
# A statistic's standard deviation counts as at least this, since known runs may repeat an input
# exactly. The statistics have no unit.
_LEAST_SPREAD = 0.02
# The usual distance is this quantile, over the known runs, of the distance to the nearest run at
# another level.
_SELDOM = 0.9
# The usual distance is at least this, in variances of the statistics, so that a query is not novel
# just because the known runs are nearly identical.
_LEAST_DISTANCE = 0.5


class Statistics(NamedTuple):
    """These are the four families of statistics, with a column for each channel.

    Attributes:
        levels: the mean, the log spread, the skewness, the log kurtosis and some quantiles. They
            describe the signal's values, and have nothing to do with a parameter's levels.
        spectrum: the logarithm of Welch's power spectrum.
        cumulative: the share of the power below each frequency, which follows a moving peak.
        course: the standardised run's mean over equal intervals, which helps where every run
            repeats the same experiment.
    """

    levels: Float[AnyArray, "*runs _ channels"]
    spectrum: Float[AnyArray, "*runs _ channels"]
    cumulative: Float[AnyArray, "*runs _ channels"]
    course: Float[AnyArray, "*runs _ channels"]


def sizes(segment: int) -> tuple[int, ...]:
    """Return how many statistics each family has for one channel."""
    return 4 + len(_QUANTILES), segment // 2 + 1, segment // 2, INTERVALS


def _power(signals: Any, segment: int) -> Float[Any, "frequencies channels"]:
    """Return Welch's power spectrum, from Hann-tapered segments that overlap by half."""
    xp = namespace(signals)
    starts = np.arange(0, len(signals) - segment + 1, segment // 2)
    parts = signals[starts[:, None] + np.arange(segment)]
    tapered = (parts - parts.mean(1, keepdims=True)) * np.hanning(segment + 2)[None, 1:-1, None]
    spectra = xp.fft.rfft(tapered, axis=1)
    return xp.mean(spectra.real**2 + spectra.imag**2, axis=0) / segment + _SILENCE**2


def statistics_of(signals: Float[AnyArray, "rows channels"], segment: int) -> Statistics:
    """Return the statistics of one run.

    `signals` are scaled to a spread of 1 over all known runs. `segment` is the number of rows in a
    segment of Welch's spectrum.
    """
    xp, mean = namespace(signals), signals.mean(0, keepdims=True)
    spread = xp.sqrt(signals.var(0, keepdims=True) + _SILENCE**2)
    standard = (signals - mean) / spread
    power = _power(signals, segment)
    shape = xp.mean(standard**3, axis=0), xp.log(xp.mean(standard**4, axis=0) + _LEAST_KURTOSIS)
    inside = np.arange(len(signals)) * INTERVALS // len(signals) == np.arange(INTERVALS)[:, None]
    return Statistics(
        xp.vstack([mean, xp.log(spread), *shape, xp.quantile(signals, _QUANTILES, axis=0)]),
        xp.log(power),
        xp.cumsum(power, axis=0)[:-1] / power.sum(0, keepdims=True),
        inside / inside.sum(1, keepdims=True) @ standard,
    )


def _distances(known: Statistics, asked: Statistics, n: int) -> Float[Any, "parts asked known"]:
    """Return the distance from each asked run to each known one, in each part.

    The first `n` channels are the outputs.
    """
    xp, by_part = namespace(known, asked), []
    for known_family, asked_family in zip(known, asked, strict=True):
        centre = known_family.mean(0)[None]
        spread = xp.sqrt(known_family.var(0) + _LEAST_SPREAD**2)[None]
        has_inputs = known_family.shape[2] > n
        for channels in [np.s_[:n], np.s_[n:]] if has_inputs else [np.s_[:n]]:
            a, b = (
                ((family - centre) / spread)[..., channels].reshape(len(family), -1)
                for family in (asked_family, known_family)
            )
            squares = xp.sum(a**2, axis=1)[:, None] + xp.sum(b**2, axis=1)[None, :] - 2 * a @ b.T
            by_part.append(squares / a.shape[1])
    return xp.stack(by_part)


def usual_distances(
    known: Statistics, levels: Int[np.ndarray, " runs"], n: int
) -> Float[np.ndarray, " parts"]:
    """Return for each part how far a known run may usually lie from those at other levels.

    `levels` numbers each run's value of θ, and the first `n` channels are the outputs. Runs at the
    same level are not compared, since a query may lie between the levels.
    """
    nearest = np.where(levels[:, None] == levels, np.inf, _distances(known, known, n)).min(2)
    return np.maximum(np.quantile(nearest, _SELDOM, axis=1), _LEAST_DISTANCE)


def novelty(
    known: Statistics, asked: Statistics, usual: Float[AnyArray, " parts"], n: int
) -> Float[Any, " asked"]:
    """Return each asked run's distance over the usual one, in the part where that is greatest."""
    return (_distances(known, asked, n).min(2) / usual[:, None]).max(0)
