"""Gross sensor spikes in training runs. Least squares would bend the whole model to reach one."""

import warnings
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.recordings import Recording, Trajectory
from dcl_jax.data.stream import Source

_LEAST_SAMPLES = 20


def _lone_peaks(series: Float[np.ndarray, "samples k"]) -> tuple[np.ndarray, np.ndarray]:
    """How far each sample stands out from both neighbours, and the range of the rest."""
    padded = np.pad(series, ((1, 1), (0, 0)), mode="reflect")
    before, after = padded[:-2], padded[2:]
    smooth = np.clip(series, np.minimum(before, after), np.maximum(before, after))
    usual = np.ptp(smooth[1:-1], axis=0) + 8 * np.median(np.abs(series - before), axis=0)
    return np.abs(series - smooth), usual


def find_spikes(run: Trajectory) -> Bool[np.ndarray, " samples"]:
    """Samples that jump out by more than the whole run's range, with no pulse of input to blame."""
    heights, usual = _lone_peaks(np.asarray(run.states))
    spikes: np.ndarray = np.sum((heights > usual) & (usual > 0), axis=1) > 0
    if spikes.any() and run.controls.size:
        heights, usual = _lone_peaks(np.asarray(run.controls))
        spikes[1:] &= ~(heights > usual).any(axis=1)
    return spikes


class WithoutSpikes(Source):
    """Splits runs at their spikes, and says so on the first pass."""

    def __init__(self, source: Source) -> None:
        self._source, self._reported = source, False

    def recordings(self) -> Iterator[Recording]:
        count = 0
        for run in self._source.recordings():
            # A memory map is too large to search whole, and a short run shows no range.
            if (
                not isinstance(run, Trajectory)
                or isinstance(run.states, np.memmap)
                or len(run.states) < _LEAST_SAMPLES
            ):
                yield run
                continue
            spikes = np.flatnonzero(find_spikes(run))
            count += len(spikes)
            for first, end in zip([0, *(spikes + 1)], [*spikes, len(run.states)], strict=True):
                if end - first >= 2:
                    yield Trajectory(
                        run.states[first:end], run.controls[first : end - 1], run.params
                    )
        if count and not self._reported:
            warnings.warn(
                f"{count} sensor spike(s) in the training runs were left out of the fit.",
                stacklevel=1,
            )
        self._reported = True
