"""One vector of statistics for a run, in four families. Inputs and outputs are treated alike.

All are dimensionless: logarithms, shares, or multiples of a spread. Occupation times, ARX weights
and band powers were tried too, and added nothing to these.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.runtime.checks import AnyArray, namespace

_QUANTILES = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
# Of a run's course.
INTERVALS = 16
# Of a channel's spread over all known runs: keeps the logarithm of a silent one finite.
_SILENCE = 1e-6
# The same for the kurtosis, which is otherwise at least 1.
_LEAST_KURTOSIS = 1e-3


class Statistics(NamedTuple):
    """
    Attributes:
        levels: the mean, the log spread, the skewness, the log kurtosis and some quantiles.
        spectrum: Welch's, as logarithms.
        cumulative: the share of the power below each frequency, which follows a moving peak.
        course: the standardised run's mean over equal intervals, for a test that is repeated.
    """

    levels: Float[AnyArray, "*runs _ channels"]
    spectrum: Float[AnyArray, "*runs _ channels"]
    cumulative: Float[AnyArray, "*runs _ channels"]
    course: Float[AnyArray, "*runs _ channels"]


def sizes(segment: int) -> tuple[int, ...]:
    return 4 + len(_QUANTILES), segment // 2 + 1, segment // 2, INTERVALS


def _power(signals: Any, segment: int) -> Float[Any, "frequencies channels"]:
    xp, starts = namespace(signals), np.arange(0, len(signals) - segment + 1, segment // 2)
    parts = signals[starts[:, None] + np.arange(segment)]
    tapered = (parts - parts.mean(1, keepdims=True)) * np.hanning(segment + 2)[None, 1:-1, None]
    spectra = xp.fft.rfft(tapered, axis=1)
    return xp.mean(spectra.real**2 + spectra.imag**2, axis=0) / segment + _SILENCE**2


def statistics_of(signals: Float[AnyArray, "rows channels"], segment: int) -> Statistics:
    """`signals` are scaled to a spread of 1 over all known runs. `segment` is Welch's, in rows."""
    xp, mean = namespace(signals), signals.mean(0, keepdims=True)
    spread = xp.sqrt(signals.var(0, keepdims=True) + _SILENCE**2)
    standard, power = (signals - mean) / spread, _power(signals, segment)
    shape = xp.mean(standard**3, axis=0), xp.log(xp.mean(standard**4, axis=0) + _LEAST_KURTOSIS)
    inside = np.arange(len(signals)) * INTERVALS // len(signals) == np.arange(INTERVALS)[:, None]
    return Statistics(
        xp.vstack([mean, xp.log(spread), *shape, xp.quantile(signals, _QUANTILES, axis=0)]),
        xp.log(power),
        xp.cumsum(power, axis=0)[:-1] / power.sum(0, keepdims=True),
        inside / inside.sum(1, keepdims=True) @ standard,
    )
