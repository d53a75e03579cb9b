"""Fault detection: how strange a recording is beside the known runs, and how much that matters.

`identify` makes this check on every query. The residuals have four statistics: their size, and
three patterns, which are F ratios that are about 1 by chance. The patterns measure how well the
inputs predict the residuals, how well the inputs and past outputs do, and the evidence that θ jumps
during the recording.

The features of the motion are each output's and input's standard deviation, and each input's
inverse kurtosis and abruptness, which is the size of its steps from row to row over its standard
deviation.

The logarithm of each statistic and feature is compared with its scatter over the known runs, by
Student's t. The result is a surprise z: the standard normal deviate that is exceeded as rarely. A
fault that shows in the residuals by z deviations may have moved θ by as many, so the residuals'
largest surprise multiplies θ's variance by

    1 + max(z² - UNEASY², 0),    for z > 0.

Unusual motion is only warned of.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Rows
from dcl_jax.diagnostics.motion import shift_of
from dcl_jax.diagnostics.residual_tests import Statistics
from dcl_jax.runtime.numbers import as_normal
from dcl_jax.validation.intervals import Interval
from dcl_jax.validation.record import STATISTICS, Baseline, CrossValidation, Scatter

# A surprise beyond UNEASY widens the interval, and one beyond ALARMING is warned of. An ordinary
# recording's largest surprise exceeds the first about once in 10, and the second once in 50.
UNEASY, ALARMING = 2.05, 2.65
# Runs that were recorded together are more alike than a query need be, so the logarithms are
# allowed at least these standard deviations. _SIZE_SPREAD is for the residuals' size, and
# _PATTERN_SPREAD is for the part of a pattern that is beyond chance.
_SIZE_SPREAD, _PATTERN_SPREAD = 0.1, 0.4
# A new kind of motion is worth a warning where it could add this many times the variance.
_NOVEL = 5.0
# At least this share of a variance counts as uncertain. That keeps the degrees of freedom finite
# where the variance is the least that is allowed.
_LEAST_SHARE = 1e-3


class Finding(NamedTuple):
    """The result of the check.

    Attributes:
        surprises: the surprise of each statistic of the residuals, by its name. It is empty if the
            residuals were too few.
        motion: each feature of the motion, over its usual value.
        novelties: the surprise of each of those features, in either direction.
        regression_share: for each of the p parameters, the weight of the regressions, which are the
            windows and the summaries.
    """

    surprises: dict[str, float]
    motion: Float[np.ndarray, " features"]
    novelties: Float[np.ndarray, " features"]
    regression_share: Float[np.ndarray, " p"]

    @property
    def surprise(self) -> float:
        return max(self.surprises.values(), default=0.0)

    @property
    def widening(self) -> float:
        """Return the factor by which the check multiplies θ's variances."""
        return _widening(self.surprise)

    @property
    def moves_unusually(self) -> bool:
        """Return whether the motion is so new that it could mislead the regressions.

        A regression is right only on average over the motions that it has learned from. A model of
        the dynamics holds for any motion within its range, and its residuals show if it does not.
        """
        return bool(self.regression_share.max() * (_widening(self.novelties.max()) - 1) > _NOVEL)


def _widening(surprise: float) -> float:
    """Return the factor on a variance for this surprise. It is 1 up to UNEASY."""
    return 1 + max(surprise, UNEASY) ** 2 - UNEASY**2


def _surprises(
    departures: np.ndarray, runs: Any, seen: Any, least: Any, most_freedom: Any = np.inf
) -> np.ndarray:
    """Return the `departures` from the known runs' mean as normal deviates, by Student's t.

    Their variance was `seen` on so many `runs`, and counts as at least `least`. Only the part
    beyond `least` is uncertain, which sets Satterthwaite's degrees of freedom, up to
    `most_freedom`.
    """
    variance = np.maximum(seen, least)
    freedom = max(runs - 1, 1) / np.maximum(1 - least / variance, _LEAST_SHARE) ** 2
    freedom = np.minimum(freedom, most_freedom)
    return np.asarray(as_normal(departures / np.sqrt(variance * (1 + 1 / runs)), freedom))


def residual_surprises(usual: Scatter, measured: Statistics, longer: float) -> dict[str, float]:
    """Return the surprise of each statistic of a recording's residuals, by its name.

    `usual` is their scatter over the known runs. `longer` is the recording's length over a known
    run's.
    """
    is_pattern = np.arange(len(STATISTICS)) > 0
    # A pattern within chance is no fault, however faint those of the known runs were.
    mean = np.where(is_pattern, np.maximum(usual.mean, 0), usual.mean)
    # A pattern's usual F ratio is exp(mean), of which chance gives 1. So the share beyond chance is
    # 1 - 1 / F.
    beyond_chance = 1 - np.exp(-mean * is_pattern)
    spread = np.where(is_pattern, _PATTERN_SPREAD * beyond_chance, _SIZE_SPREAD)
    # `measured.chance` is the variance that chance alone gives each logarithm.
    least = measured.chance + spread**2
    # The residuals' size varies more on a recording that is shorter than the known runs. Noise
    # alone would give a variance that goes as 1 / length, and differences between runs one that
    # ignores the length. The square root lies between the two.
    seen = usual.variance * np.where(is_pattern, 1, max(1 / longer, 1) ** 0.5)
    surprises = _surprises(measured.logs - mean, float(usual.runs), seen, least)
    return dict(zip(STATISTICS, surprises.tolist(), strict=True))


def motion_novelties(
    baseline: Baseline, validation: CrossValidation, rows: Rows, interval: Interval
) -> tuple[Float[np.ndarray, " features"], Float[np.ndarray, " features"]]:
    """Return each feature of the motion over its usual value at this θ, and its surprise."""
    usual = baseline.motion
    # Like the interval's covariance, this is in ln θ for a parameter whose labels span decades.
    params = validation.error_scale(interval.params)
    longer = rows.size / float(baseline.rows)
    departures, seen, least = shift_of(usual, rows, params, np.diag(interval.covariance), longer)
    # `rows.sizes[0]` counts the outputs, whose deviations are the first features. They depend on θ,
    # and only a few values of θ have shown how, which bounds their degrees of freedom.
    # `validation.values` counts the values that were left out. With one parameter the two outermost
    # are not among them, so adding 1 gives the usual count of all values less one.
    freedom = np.where(np.arange(len(seen)) < rows.sizes[0], validation.values + 1, np.inf)
    surprises = _surprises(departures, float(usual.scatter.runs), seen, least, freedom)
    # The largest of k two-sided surprises has a square that is about 2 ln k larger by chance.
    return np.exp(departures), np.sqrt(np.maximum(surprises**2 - 2 * np.log(len(surprises)), 0))
