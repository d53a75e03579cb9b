"""Detection of gross sensor spikes, since least squares would bend the whole model to fit one.

The test is a running median of three samples. A sample is a spike if

    |sample - median| > range of the medians + 8 · the median step between samples,

unless an input had such a peak in the step before, which the output may be answering. Known runs
are split at their spikes, and in a query each spike is replaced by that median.

In the shapes, n counts the outputs, m the inputs, and k either.
"""

import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.recordings import Recording, Trajectory, cut_run
from dcl_jax.data.stream import Source
from dcl_jax.runtime.checks import AnyArray, namespace

# A run of fewer samples than this does not show its outputs' range, and is not searched.
LEAST_SAMPLES = 20
# A spike must clear the range by this many median steps. The running median smooths noise away, so
# the medians' range alone could be narrower than an ordinary noisy sample's distance from them.
_CLEARANCE = 8


def _between_neighbours(series: Float[AnyArray, "samples k"]) -> Float[AnyArray, "samples k"]:
    """Clip each sample to lie between its two neighbours, which gives the median of the three."""
    xp = namespace(series)
    padded = xp.pad(series, ((1, 1), (0, 0)), mode="reflect")
    before, after = padded[:-2], padded[2:]
    return xp.clip(series, xp.minimum(before, after), xp.maximum(before, after))


def _lone_peaks(series: Float[AnyArray, "samples k"]) -> tuple[AnyArray, AnyArray]:
    """Return a mask of the lone peaks, and a mask of the columns that vary apart from them.

    A lone peak stands out from both of its neighbours by more than the range of the rest.
    """
    xp = namespace(series)
    smooth = _between_neighbours(series)
    steps = xp.abs(xp.diff(series, axis=0, prepend=series[1:2]))
    usual = (xp.ptp(smooth[1:-1], axis=0) + _CLEARANCE * xp.median(steps, axis=0))[None]
    return xp.abs(series - smooth) > usual, usual > 0


def _find_spikes(
    outputs: Float[AnyArray, "samples n"], inputs: Float[AnyArray, "steps m"]
) -> Bool[AnyArray, " samples"]:
    """Mark samples that jump out by more than the run's range, with no pulse of input to blame."""
    peaks, has_range = _lone_peaks(outputs)
    pulses = _lone_peaks(inputs)[0].any(1) if inputs.size else np.zeros(len(inputs), bool)
    return (peaks & has_range).any(1) & ~namespace(pulses).pad(pulses, (1, 0))


def mend_spikes(
    outputs: Float[AnyArray, "samples n"], inputs: Float[AnyArray, "steps m"]
) -> Float[AnyArray, "samples n"]:
    """Replace all outputs at each spike by the medians of that sample and its two neighbours.

    This is for a query, which a split might leave too short for the models.
    """
    spikes = _find_spikes(outputs, inputs)
    return namespace(spikes).where(spikes[:, None], _between_neighbours(outputs), outputs)


class WithoutSpikes(Source):
    """A stream of known runs, split at their spikes. It warns of them when it is first read."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._has_warned = False

    def recordings(self) -> Iterator[Recording]:
        count = 0
        for run in self._source.recordings():
            # A memory map is too large to search whole.
            is_searched = len(run.states) >= LEAST_SAMPLES and not isinstance(run.states, np.memmap)
            if not (is_searched and isinstance(run, Trajectory)):
                yield run
                continue
            spikes = np.flatnonzero(_find_spikes(run.states, run.controls))
            count += len(spikes)
            ends = zip([0, *(spikes + 1)], [*(spikes - 1), len(run.controls)], strict=True)
            yield from cut_run(run, (slice(first, end) for first, end in ends if end > first))
        if count and not self._has_warned:
            message = f"{count} sensor spike(s) in the training runs were left out of the fit."
            warnings.warn(message, stacklevel=1)
        self._has_warned = True
