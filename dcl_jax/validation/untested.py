"""This module finds the places in Π that no fold of the cross-validation tested.

The cross-validated errors say nothing about such places. They are wide gaps between levels, spans
between two values at which the machine behaves alike, and combinations of the p parameters that
were only changed together. `identify` widens its interval for them, and the report of a fit names
the gaps and the combinations.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.levels import at_levels, span_decades
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.validation.record import CrossValidation

# A gap between levels counts as tested if half of its width is at most this many times the distance
# that `tested_distances` gives.
_REACH = 1.5
# Labels moved together if a combination of their standardised ranks has a variance under
# _LEAST_VARIANCE. For two parameters, that is a rank correlation of 0.95. A parameter takes part if
# its squared coefficients in such combinations sum to more than _PART.
_LEAST_VARIANCE, _PART = 0.05, 0.1
# This is the advice for parameters that moved together.
TOGETHER = (
    "The known runs changed them only together. Add runs in which one changes alone, or label the "
    "runs with one parameter."
)


def tested_distances(
    labels: Float[AnyArray, "runs p"],
    held_out: Bool[AnyArray, "folds runs"],
    tests: Int[AnyArray, "recordings 2"],
) -> Float[np.ndarray, " p"]:
    """Return the farthest that a tested run lay from the nearest level that its fold learned from.

    `held_out` marks the runs that each fold left out, and `tests` are pairs of a run and the fold
    in which it was identified. Distances are in ln θ where the labels span decades.
    """
    levels, in_ratios = at_levels(labels), span_decades(np.asarray(labels))
    levels[:, in_ratios] = np.log(levels[:, in_ratios])
    return np.max([abs(levels[~held_out[fold]] - levels[run]).min(0) for run, fold in tests], 0)


def untested_gaps(record: CrossValidation) -> list[list[tuple[float, float]]]:
    """Return each parameter's pairs of neighbouring levels with untested values between them.

    A value is untested if it lies much farther from every known level than any tested run did.
    """
    levels = np.sort(record.labels, axis=0)
    # `error_scale` takes the logarithm where the labels span decades, as the tested distances do.
    is_wide = np.diff(record.error_scale(levels), axis=0) > 2 * _REACH * record.tested_distances
    return [
        [(column[at], column[at + 1]) for at in np.flatnonzero(is_wide_gap)]
        for column, is_wide_gap in zip(levels.T, is_wide.T, strict=True)
    ]


def untested_truths(
    record: CrossValidation, ends: Float[np.ndarray, "2 p"]
) -> Float[np.ndarray, "2 p"]:
    """Return an interval's ends, extended over any untested gap or look-alike span it touches.

    A true θ in such a gap or span may give any estimate within it, and the estimate is often pulled
    to one of its ends. An interval of no width, as for a fixed parameter, is left alone.
    """
    extended = ends.copy()
    for at, gaps in enumerate(untested_gaps(record)):
        (lower, upper), (first, last) = ends[:, at], record.look_alikes[:, at]
        gaps = [*gaps, (first, last)] if first < last else gaps
        if lower < upper:
            spans = [(lower, upper), *(gap for gap in gaps if lower <= gap[1] and gap[0] <= upper)]
            extended[:, at] = np.min(spans), np.max(spans)
    return extended


def moved_together(labels: Float[AnyArray, "levels p"]) -> Bool[np.ndarray, " p"]:
    """Mark the parameters that were only changed together, whose effects cannot be separated."""
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in labels.T])
    varies = ranks.any(0)
    together = np.zeros(labels.shape[1], bool)
    if varies.sum() > 1:
        variances, combinations = np.linalg.eigh(np.corrcoef(ranks[:, varies].T))
        together[varies] = np.sum(combinations[:, variances < _LEAST_VARIANCE] ** 2, axis=1) > _PART
    return together
