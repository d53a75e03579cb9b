"""The levels of a parameter, which are the values that an experiment was set to.

A load that is weighed anew for every run gives many labels and few levels. Only levels say how a
machine varies with the parameter, so they are what is counted, and what cross-validation leaves
out. They are found by single-linkage clustering of each of the p parameters' labels.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.runtime.checks import AnyArray

# A level is at most _NARROW wide, as a share of the least gap between levels. Unless most clusters
# have several labels, the bound is _TIGHT, since a lone cluster among single labels may be a series
# of close settings.
_NARROW, _TIGHT = 0.25, 0.02
# Labels may be logarithmic only if the largest is at least this many times the smallest. Over a
# narrower ratio, the models' polynomials in θ follow a logarithm well enough.
_WIDE_RATIO = 8.0
# From this ratio of the largest label to the smallest on, one half-width of an interval cannot suit
# both ends of the range.
_DECADES = 30.0


def is_logarithmic(labels: Float[np.ndarray, " runs"]) -> bool:
    """Return whether the labels span a wide ratio, and are more evenly spread in their logarithm.

    Values such as 1, 3, 10, 30 were chosen for an effect that goes with their logarithm.
    """

    def widest_gap(values: np.ndarray) -> float:
        return float(np.diff(values).max() / np.ptp(values))

    values = np.unique(labels)
    is_wide = values[0] > 0 and values[-1] >= _WIDE_RATIO * values[0]
    return bool(is_wide and widest_gap(np.log(values)) < widest_gap(values))


def span_decades(labels: Float[np.ndarray, "runs p"]) -> Bool[np.ndarray, " p"]:
    """Mark the parameters whose labels span decades. Their errors are measured as ratios."""
    is_wide = labels.max(0) >= _DECADES * labels.min(0)
    return is_wide & np.array([is_logarithmic(column) for column in labels.T], bool)


def _clusters(values: Float[np.ndarray, " distinct"]) -> Int[np.ndarray, " distinct"]:
    """Return the cluster of each sorted value, for the fewest clusters that are all narrow.

    The values are cut at every gap of at least some size, and the largest size is tried first. If
    no size gives narrow clusters, each value is a cluster of its own.
    """
    gaps = np.diff(values)
    sizes = np.unique(gaps)[::-1]
    for least in sizes[:-1][sizes[1:] <= _NARROW * sizes[:-1]]:
        clusters = np.cumsum(np.append(False, gaps >= least))
        widths = np.bincount(clusters[1:], gaps * (gaps < least))
        if widths.max() <= least * (_NARROW if np.mean(widths > 0) > 0.5 else _TIGHT):
            return clusters
    return np.arange(len(values))


def at_levels(labels: Float[AnyArray, "runs p"]) -> Float[np.ndarray, "runs p"]:
    """Replace each label by the middle label of its level."""
    levels = np.array(labels, float)
    if not len(levels):
        return levels
    for column in levels.T:
        values, of_run = np.unique(column, return_inverse=True)
        clusters = _clusters(np.log(values) if is_logarithmic(values) else values)
        counts = np.bincount(clusters)
        column[:] = values[np.cumsum(counts) - 1 - counts // 2][clusters[of_run]]
    return levels


def count_levels(labels: Float[AnyArray, "runs p"]) -> Int[np.ndarray, " p"]:
    return np.array([len(np.unique(column)) for column in at_levels(labels).T], int)


def ranks(*columns: Any) -> Int[np.ndarray, " rows"]:
    """Return each row's rank among the distinct rows. `np.unique` along an axis is far slower."""
    labels = np.zeros(len(columns[0]), int)
    for column in np.column_stack(columns).T:
        column_ranks = np.unique(column, return_inverse=True)[1]
        labels = np.unique(labels * len(column_ranks) + column_ranks, return_inverse=True)[1]
        if labels.max() + 1 == len(labels):
            break
    return labels
