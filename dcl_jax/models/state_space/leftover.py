"""What a filter's innovations still hold that could have been predicted, and at what frequency."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.models.state_space.batch import Batch, Pass
from dcl_jax.models.state_space.field import MEMORY
from dcl_jax.models.whiteness import pattern_in_own_past
from dcl_jax.runtime.numbers import TINY

# A mode is sought in overlapping bands, from three periods a run to three rows a period: in
# radians, this many over the run and this many in a row.
_SLOWEST, _FASTEST, _BANDS = 20, 2.0, 40


class Leftover(NamedTuple):
    """For each output's innovations: by how many deviations their pattern exceeds chance, and the
    frequency at which their spectrum stands out most, in radians per row. `share` is the most of
    any output's variance that could have been predicted."""

    colour: Float[np.ndarray, " n"]
    peaks: Float[np.ndarray, " n"]
    share: float


def leftover(batch: Batch, passed: Pass) -> Leftover:
    """The innovations are tested as far back as the model remembers its inputs."""
    found = passed.correction
    whitened = np.asarray(found.innovation * np.sqrt(found.trust / found.variance))
    steps = np.diff(batch.outputs, axis=0)[batch.ages[1:] > 0].std(0)
    steps /= np.sqrt(np.median(found.variance, axis=0))
    patterns = [
        pattern_in_own_past(series, MEMORY, step)
        for series, step in zip(whitened.T, steps, strict=True)
    ]
    power = np.abs(np.fft.rfft(whitened, 2 * len(whitened), axis=0)) ** 2
    power /= np.sum(whitened**2, axis=0) + TINY
    edges = np.geomspace(min(_SLOWEST / np.median(batch.lengths), 0.5), _FASTEST, _BANDS)
    bins = np.searchsorted(np.linspace(0, np.pi, len(power)), edges)
    sums = np.cumsum(power - 1, axis=0)[bins]
    heights = (sums[2:] - sums[:-2]) / np.sqrt(bins[2:] - bins[:-2] + 1)[:, None]
    return Leftover(
        colour=np.array([pattern.deviations for pattern in patterns]),
        peaks=edges[1:-1][heights.argmax(0)],
        share=max(pattern.share for pattern in patterns),
    )
