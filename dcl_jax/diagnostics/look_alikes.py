"""A test of global identifiability, which finds values of a parameter that behave alike.

Where a parameter's effect is not monotonic, the loss has two minima, and chance picks one.
Cross-validation cannot show that for the levels at the ends of the range, since it leaves out inner
ones. So `fit` identifies each end's runs once more, with Π cut off at the neighbouring level, which
excludes their true value. With a monotonic effect the estimate stays at that cut. If it finds
another minimum that fits about as well, the model cannot order the values between the two minima,
and `identify` extends any interval that touches that span across it.
"""

import numpy as np
from jaxtyping import Float

from dcl_jax.models.interface import Predictor, Settings, estimate_each
from dcl_jax.search.box import Box
from dcl_jax.validation.folds import FEW_LEVELS
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.record import CrossValidation


def look_alikes(
    known: KnownRuns, validation: CrossValidation, leader: Predictor
) -> Float[np.ndarray, "2 p"]:
    """Return each parameter's span from its outermost levels to the values that they resemble.

    The result holds the lower ends and then the upper ones, for the p parameters. `leader` is the
    weightiest member that predicts the outputs. Both ends of the span are 0 where neither level
    resembles another value.
    """
    spans = np.zeros((2, len(known.spans)))
    for param in np.flatnonzero(validation.passed).tolist():
        if len(np.unique(known.levels[:, param])) >= FEW_LEVELS:
            ends = _resemblance(known, validation, leader, param, side=0)
            ends += _resemblance(known, validation, leader, param, side=1)
            spans[:, param] = min(ends, default=0), max(ends, default=0)
    return spans


def _resemblance(
    known: KnownRuns, validation: CrossValidation, leader: Predictor, param: int, side: int
) -> list[float]:
    """Return the lowest level (side 0) or the highest (side 1), and the value that it resembles.

    `param` is the parameter's index. The list is empty unless most of that level's runs have a
    second minimum. The best point beyond the next level counts as one if it lies farther from the
    next level than the usual interval's half-width, and fits better than the ends of the usual
    interval around the run's first minimum.
    """
    levels = np.unique(known.levels[:, param])
    level, next_level = levels[::-1][:2] if side else levels[:2]
    bounds = np.array(known.box)
    bounds[side, param] = next_level
    box, beyond = known.box, Box(*bounds)
    # The runs are padded to the length of the tested ones, so that compiled code is used again.
    rows = int(known.lengths[[*known.tests[:, 0], *known.untested]].max())
    # `untested` lists runs that cross-validation did not identify, such as those at Π's ends.
    pieces = known.untested[known.levels[known.untested, param] == level]
    runs = list(filter(leader.can_read, (known.piece(piece).padded(rows) for piece in pieces)))
    firsts = estimate_each(leader, runs, Settings(box))
    seconds = estimate_each(leader, runs, Settings(beyond))
    rivals = []
    for first, second in zip(firsts, seconds, strict=True):
        if not (first.is_finite and second.is_finite):
            continue
        # `unit` runs from 0 to 1 across a box, and `sizes` converts a width in ln θ to one in θ.
        half_width = (validation.half_width * validation.sizes(box.at(first.unit)))[param]
        # This is the loss at the end of the interval over its least value, were the loss a
        # parabola. `residual_ratio` is that least value over the squared sensitivity to θ. Below,
        # `excess` is in proportion to the residuals' size, so its square stands for the loss.
        rise = 1 + (half_width / box.span[param]) ** 2 / first.residual_ratio[param]
        rival = beyond.at(second.unit)[param]
        if abs(rival - next_level) > half_width and second.excess**2 < rise * first.excess**2:
            rivals.append(float(rival))
    return [float(level), float(np.median(rivals))] if 2 * len(rivals) > len(pieces) else []
