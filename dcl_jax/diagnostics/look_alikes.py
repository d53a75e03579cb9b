"""Values that behave alike, as where a parameter's effect is not monotonic.

The loss then has two minima, and chance picks one. No fold shows that for the levels at the ends of
the range. So their runs are identified once more, in the range that lies beyond the next level.
With a monotonic effect the estimate stays at that level. If it finds another minimum that fits
about as well, the model cannot order the values between the two.
"""

import numpy as np
from jaxtyping import Float

from dcl_jax.data.runs import Runs
from dcl_jax.models.interface import Predictor, Settings, estimate_each
from dcl_jax.search.box import Box
from dcl_jax.validation.folds import FEW_LEVELS
from dcl_jax.validation.known import Known
from dcl_jax.validation.record import CrossValidation


def look_alikes(
    known: Known, validation: CrossValidation, leader: Predictor
) -> Float[np.ndarray, "2 p"]:
    """For each parameter, the ends of the span from such levels to the values that they resemble.

    Both ends are 0 where there are none.
    """
    spans, pieces = np.zeros((2, len(known.spans))), known.untested
    # At the length of the tested runs, their compiled code is used again.
    rows = int(known.lengths[[*known.tests[:, 0], *pieces]].max())
    for at in np.flatnonzero(validation.passed).tolist():
        levels, ends = np.unique(known.levels[:, at]), []
        if len(levels) < FEW_LEVELS:
            continue
        for side, (level, next_level) in enumerate([levels[:2], levels[::-1][:2]]):
            beyond = np.array(known.box)
            beyond[side, at] = next_level
            runs = [known.piece(i).padded(rows) for i in pieces[known.levels[pieces, at] == level]]
            rivals = _second_minima(
                leader, runs, known.box, Box(*beyond), validation, at, next_level
            )
            if 2 * len(rivals) > len(runs):
                ends += [level, np.median(rivals)]
        spans[:, at] = min(ends, default=0), max(ends, default=0)
    return spans


def _second_minima(
    leader: Predictor,
    runs: list[Runs],
    box: Box,
    beyond: Box,
    validation: CrossValidation,
    at: int,
    next_level: float,
) -> list[float]:
    """Parameter `at` in each run's second minimum, where that fits no worse than the ends of the
    usual interval around its first one."""
    found, runs = [], list(filter(leader.can_read, runs))
    firsts, seconds = (estimate_each(leader, runs, Settings(each)) for each in (box, beyond))
    for first, second in zip(firsts, seconds, strict=True):
        if not (first.is_finite and second.is_finite):
            continue
        half_width = (validation.half_width * validation.sizes(box.at(first.unit)))[at]
        # This is the loss at the end of the interval, over its least value.
        rise = 1 + (half_width / box.span[at]) ** 2 / first.residual_ratio[at]
        rival = beyond.at(second.unit)[at]
        is_apart = abs(rival - next_level) > half_width
        if is_apart and second.excess**2 < rise * first.excess**2:
            found.append(float(rival))
    return found
