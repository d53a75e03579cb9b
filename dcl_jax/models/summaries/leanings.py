"""Attribution by gradient times input: which statistics the summaries' estimate leans on.

Over the known runs, the estimate's departure from its mean is about a sum over the statistics s_i,

    estimate - mean(estimate) ≈ Σ_i (∂estimate/∂s_i) (s_i - mean(s_i)).

A statistic's share is the part of the estimate's variance that its term accounts for, which is the
covariance of the two. The report puts the shares into words.
"""

from collections.abc import Sequence

import jax
import numpy as np

from dcl_jax.models.summaries.model import Summaries
from dcl_jax.models.summaries.statistics import Statistics
from dcl_jax.runtime.checks import AnyArray

# These are the rows of `Statistics.levels`. _SHAPE takes the skewness and the kurtosis.
_MEAN, _SPREAD, _SHAPE, _QUANTILES = 0, 1, slice(2, 4), slice(4, None)


def leanings(summaries: Summaries, channels: Sequence[str], parameter: int) -> dict[str, float]:
    """Return the shares for one parameter, by phrases such as "the mean of x", the largest first.

    A negative share counts as 0, and the rest sum to 1.
    """
    known, process = (
        summaries.known,
        jax.tree.map(lambda field: field[parameter], summaries.processes),
    )
    estimates, slopes = process(known, known), process.slopes(known)
    departures = Statistics(*(family - family.mean(0) for family in known))

    def part(terms: AnyArray) -> np.ndarray:
        """Return each channel's covariance of these terms with the estimate, up to a factor."""
        return np.einsum("r,rsc->c", estimates - estimates.mean(), terms)

    terms = Statistics(*map(np.multiply, slopes, departures))
    # The quantiles move with the mean, and only the rest of their change is one of spread.
    with_mean = slopes.levels[:, _QUANTILES] * departures.levels[:, [_MEAN]]
    parts = {
        "the mean": part(terms.levels[:, [_MEAN]]) + part(with_mean),
        "the spread": part(terms.levels[:, [_SPREAD]])
        + part(terms.levels[:, _QUANTILES] - with_mean),
        "the skewness and kurtosis": part(terms.levels[:, _SHAPE]),
        "the spectrum": part(terms.spectrum) + part(terms.cumulative),
        "the course over time": part(terms.course),
    }
    sizes = {
        f"{what} of {channel}": max(float(size), 0.0)
        for what, by_channel in parts.items()
        for channel, size in zip(channels, by_channel, strict=True)
    }
    total = sum(sizes.values()) or 1.0
    return {phrase: sizes[phrase] / total for phrase in sorted(sizes, key=lambda key: -sizes[key])}
