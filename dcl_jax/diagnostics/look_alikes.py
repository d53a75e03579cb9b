"""A test of global identifiability, which finds values of a parameter that behave alike.

Where a parameter's effect is not monotonic, the loss has two minima, and chance picks one. No fold
shows that for the levels at the ends of the range. So their runs are identified once more, in the
range that lies beyond the next level. With a monotonic effect the estimate stays at that level. If
it finds another minimum that fits about as well, the model cannot order the values between the two.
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
    """Return each parameter's span from its outermost levels to the values that they resemble.

    A level counts if most of its runs have a second minimum under `leader`, the weightiest member
    that predicts. Both ends of the span are 0 where no level counts.
    """
    spans, pieces = np.zeros((2, len(known.spans))), known.untested
    # The runs are padded to the length of the tested ones, so that compiled code is used again.
    rows = int(known.lengths[[*known.tests[:, 0], *pieces]].max())
    for at in np.flatnonzero(validation.passed).tolist():
        levels, ends = np.unique(known.levels[:, at]), []
        if len(levels) < FEW_LEVELS:
            continue
        for side, (level, next_level) in enumerate([levels[:2], levels[::-1][:2]]):
            beyond = np.array(known.box)
            beyond[side, at] = next_level
            runs = [
                known.piece(index).padded(rows)
                for index in pieces[known.levels[pieces, at] == level]
            ]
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
    """Return parameter `at` in each run's second minimum, for the runs that have one.

    The best point in the box `beyond` counts if it lies over a usual half-width from `next_level`,
    and fits better than the ends of the usual interval around the run's first minimum.
    """
    minima, runs = [], list(filter(leader.can_read, runs))
    firsts, seconds = (
        estimate_each(leader, runs, Settings(searched)) for searched in (box, beyond)
    )
    for first, second in zip(firsts, seconds, strict=True):
        if not (first.is_finite and second.is_finite):
            continue
        half_width = (validation.half_width * validation.sizes(box.at(first.unit)))[at]
        # This is the loss at the end of the interval, over its least value.
        rise = 1 + (half_width / box.span[at]) ** 2 / first.residual_ratio[at]
        rival = beyond.at(second.unit)[at]
        is_apart = abs(rival - next_level) > half_width
        if is_apart and second.excess**2 < rise * first.excess**2:
            minima.append(float(rival))
    return minima
