"""Novelty detection by the nearest neighbour: how far a run lies from its nearest known one.

Distances are mean squared differences of standardised statistics. They are taken in several parts,
one for the outputs and one for the inputs in each family of statistics. Then

    novelty = max over the parts of (distance to the nearest known run / usual distance).

The Gaussian process learns the known runs' inputs along with the machine. Its own variance cannot
tell when they change, since it ignores every statistic that did not follow θ. These distances count
all statistics.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.models.summaries.statistics import Statistics
from dcl_jax.runtime.checks import AnyArray, namespace

# A statistic's standard deviation counts as at least this, since known runs may repeat an input
# exactly. The statistics have no unit.
_LEAST_SPREAD = 0.02
# The usual distance is this quantile, over the known runs, of the distance to the nearest run at
# another level.
_SELDOM = 0.9
# The usual distance is at least this, in variances of the statistics. No nearer run is new.
_LEAST_DISTANCE = 0.5


def _distances(known: Statistics, asked: Statistics, n: int) -> Float[Any, "parts asked known"]:
    """Return the distance from each asked run to each known one, in each part.

    The first `n` channels are the outputs.
    """
    xp, by_part = namespace(known, asked), []
    for known_family, asked_family in zip(known, asked, strict=True):
        centre, spread = (
            known_family.mean(0)[None],
            xp.sqrt(known_family.var(0) + _LEAST_SPREAD**2)[None],
        )
        for channels in (np.s_[:n], np.s_[n:])[: 1 + (known_family.shape[2] > n)]:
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
    """Return for each part how far a known run may usually lie from those at other levels."""
    nearest = np.where(levels[:, None] == levels, np.inf, _distances(known, known, n)).min(2)
    return np.maximum(np.quantile(nearest, _SELDOM, axis=1), _LEAST_DISTANCE)


def novelty(
    known: Statistics, asked: Statistics, usual: Float[AnyArray, " parts"], n: int
) -> Float[Any, " asked"]:
    """Return each asked run's distance over the usual one, in the part where that is greatest."""
    return (_distances(known, asked, n).min(2) / usual[:, None]).max(0)
