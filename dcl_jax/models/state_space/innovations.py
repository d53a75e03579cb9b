"""A whiteness test and a periodogram of the filter's innovations.

The innovations of a right model are white. The test tells the structure search which outputs still
lack a state, and the periodogram's peak tells it at what frequency to try a new mode.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.models.state_space.batch import Batch, Pass
from dcl_jax.models.state_space.field import MEMORY
from dcl_jax.models.whiteness import pattern_in_own_past
from dcl_jax.runtime.numbers import TINY

# A mode is sought in overlapping bands, which have _BANDS edges in all. The lowest edge is _SLOWEST
# radians per run, which is three periods in a run. The highest is _FASTEST radians per row, which
# is a period of three rows.
_SLOWEST, _FASTEST, _BANDS = 20, 2.0, 40


class Leftover(NamedTuple):
    """What the innovations still hold that could have been predicted.

    Attributes:
        colour: for each output, how well its innovations follow from their own past, in standard
            deviations above chance.
        peaks: for each output, the frequency at which its spectrum stands out most, in radians per
            row.
        share: the largest share of any output's innovation variance that was predictable.
    """

    colour: Float[np.ndarray, " n"]
    peaks: Float[np.ndarray, " n"]
    share: float


def leftover(batch: Batch, passed: Pass) -> Leftover:
    """Test the innovations of a pass, at lags up to MEMORY, the model's longest dead time."""
    correction = passed.correction
    # `trust` is 1, or less for an outlier.
    whitened = np.asarray(correction.innovation * np.sqrt(correction.trust / correction.variance))
    # The test ignores innovations that are negligible beside an output's usual change per row.
    steps = np.diff(batch.outputs, axis=0)[batch.ages[1:] > 0].std(0)
    steps /= np.sqrt(np.median(correction.variance, axis=0))
    patterns = [
        pattern_in_own_past(series, MEMORY, step)
        for series, step in zip(whitened.T, steps, strict=True)
    ]
    power = np.abs(np.fft.rfft(whitened, 2 * len(whitened), axis=0)) ** 2
    power /= np.sum(whitened**2, axis=0) + TINY
    edges = np.geomspace(min(_SLOWEST / np.median(batch.lengths), 0.5), _FASTEST, _BANDS)
    bins = np.searchsorted(np.linspace(0, np.pi, len(power)), edges)
    # White innovations have a power of 1. A band's height is its excess power, over the root of its
    # number of bins, so that chance gives all bands like heights.
    sums = np.cumsum(power - 1, axis=0)[bins]
    heights = (sums[2:] - sums[:-2]) / np.sqrt(bins[2:] - bins[:-2] + 1)[:, None]
    return Leftover(
        colour=np.array([pattern.deviations for pattern in patterns]),
        peaks=edges[1:-1][heights.argmax(0)],
        share=max(pattern.share for pattern in patterns),
    )
