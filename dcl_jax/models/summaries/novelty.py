"""Novelty detection: how far a run lies from its nearest known one.

The process learns the known runs' inputs along with the machine. Its own variance cannot tell when
they change, since it ignores every statistic that did not follow θ. These distances count them all.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.models.summaries.statistics import Statistics
from dcl_jax.runtime.checks import AnyArray, namespace

# The least deviation of a statistic, since known runs may repeat an input exactly.
_LEAST_SPREAD = 0.02
# A known run is seldom farther than this quantile from those at other levels.
_SELDOM = 0.9
# In variances of the statistics. Nearer than this, no run is new.
_LEAST_DISTANCE = 0.5


def _distances(known: Statistics, asked: Statistics, n: int) -> Float[Any, "parts asked known"]:
    """Mean squares, for the outputs and the inputs in each family."""
    xp, found = namespace(known, asked), []
    for old, new in zip(known, asked, strict=True):
        centre, spread = old.mean(0)[None], xp.sqrt(old.var(0) + _LEAST_SPREAD**2)[None]
        for own in (np.s_[:n], np.s_[n:])[: 1 + (old.shape[2] > n)]:
            a, b = (((e - centre) / spread)[..., own].reshape(len(e), -1) for e in (new, old))
            squares = xp.sum(a**2, axis=1)[:, None] + xp.sum(b**2, axis=1)[None, :] - 2 * a @ b.T
            found.append(squares / a.shape[1])
    return xp.stack(found)


def usual_distances(
    known: Statistics, levels: Int[np.ndarray, " runs"], n: int
) -> Float[np.ndarray, " parts"]:
    nearest = np.where(levels[:, None] == levels, np.inf, _distances(known, known, n)).min(2)
    return np.maximum(np.quantile(nearest, _SELDOM, axis=1), _LEAST_DISTANCE)


def novelty(
    known: Statistics, asked: Statistics, usual: Float[AnyArray, " parts"], n: int
) -> Float[Any, " asked"]:
    """The squared distance over the usual one, in the part where that is greatest."""
    return (_distances(known, asked, n).min(2) / usual[:, None]).max(0)
