"""The whiteness test: what a filter's innovations still hold that could have been predicted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.models.state_space.batch import Batch, Pass
from dcl_jax.models.state_space.field import MEMORY
from dcl_jax.runtime.numbers import TINY

# Innovations are white if their correlations exceed chance by less than this many deviations.
WHITE = 4.0
# As far back as the model remembers its inputs.
_LAGS = MEMORY + 1
# A mode is sought in overlapping bands, from three periods a run to three rows a period: in
# radians, this many over the run and this many in a row.
_SLOWEST, _FASTEST, _BANDS = 20, 2.0, 40


class Leftover(NamedTuple):
    """For each output's innovations: by how many deviations their correlations exceed chance, and
    the frequency at which their spectrum stands out most, in radians per row. `share` is the
    most of any output's variance that those correlations explain beyond chance."""

    colour: Float[np.ndarray, " n"]
    peaks: Float[np.ndarray, " n"]
    share: float


def leftover(batch: Batch, passed: Pass) -> Leftover:
    found = passed.correction
    whitened = np.asarray(found.innovation * np.sqrt(found.trust / found.variance))
    power = np.abs(np.fft.rfft(whitened, 2 * len(whitened), axis=0)) ** 2
    power /= np.sum(whitened**2, axis=0) + TINY
    correlations = np.fft.irfft(power, axis=0)[1 : min(_LAGS, len(whitened))]
    excess = np.cumsum(len(whitened) * correlations**2 - 1, axis=0)
    chance = np.sqrt(2 + 2 * np.arange(len(excess)))[:, None]
    share = float(np.clip(np.max(excess - WHITE * chance) / len(whitened), 0, 1))
    edges = np.geomspace(min(_SLOWEST / np.median(batch.lengths), 0.5), _FASTEST, _BANDS)
    bins = np.searchsorted(np.linspace(0, np.pi, len(power)), edges)
    sums = np.cumsum(power - 1, axis=0)[bins]
    heights = (sums[2:] - sums[:-2]) / np.sqrt(bins[2:] - bins[:-2] + 1)[:, None]
    return Leftover((excess / chance).max(0), edges[1:-1][heights.argmax(0)], share)
