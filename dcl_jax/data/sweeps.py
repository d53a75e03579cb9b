"""Known runs whose parameter changes slowly, such as one long warm-up."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import TypeGuard

import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Recording, Trajectory, cut_run
from dcl_jax.data.stream import Source

# A piece ends once a parameter has moved by this share of its range over all the data.
_STEADY = 1 / 16
# Parameters are averaged over blocks of this many rows, since they may be measured with noise.
_BLOCK_ROWS = 16
# With more scatter than this share of the range within its pieces, a run has no one value anywhere.
_MOST_SCATTER = 0.1
# A change of this many usual ones is a step, where a piece ends exactly.
_STEP = 20.0


def _sweeps(recording: Recording) -> TypeGuard[Trajectory]:
    return isinstance(recording, Trajectory) and getattr(recording.params, "ndim", 0) == 2


def _edges(shares: Float[np.ndarray, "steps p"]) -> list[int]:
    moves = np.abs(np.diff(shares, axis=0))
    steps = 1 + np.flatnonzero(
        (moves > np.maximum(_STEADY, _STEP * np.median(moves, axis=0))).any(1)
    )
    edges = []
    for first, end in pairwise([0, *steps.tolist(), len(shares)]):
        edges.append(first)
        low, high = np.inf, -np.inf
        for at in range(first, end - 2 * _BLOCK_ROWS + 1, _BLOCK_ROWS):
            mean = shares[at : at + _BLOCK_ROWS].mean(0)
            low, high = np.minimum(low, mean), np.maximum(high, mean)
            if np.max(high - low) > _STEADY and at - edges[-1] >= 2 * _BLOCK_ROWS:
                edges.append(at)
                low = high = mean
    return [*edges, len(shares)]


class InSteadyPieces(Source):
    """Cuts each such run into pieces, and takes each piece to lie at its mean parameters."""

    def __init__(self, source: Source) -> None:
        self._source = source

    @cached_property
    def _ranges(self) -> Float[np.ndarray, " p"]:
        known = [
            np.atleast_2d(each.params)
            for each in self._source.recordings()
            if each.params is not None
        ]
        ends = [
            end
            for each in known
            for end in (each.min(0), each.max(0))
            if len(end) == known[0].shape[1]
        ]
        return np.where(np.ptp(ends, axis=0) > 0, np.ptp(ends, axis=0), 1.0)

    def recordings(self) -> Iterator[Recording]:
        for run in self._source.recordings():
            yield from steady_pieces(run, self._ranges) if _sweeps(run) else [run]


def steady_pieces(run: Recording, ranges: Float[np.ndarray, " p"]) -> list[Recording]:
    """Each is labelled with its mean parameters. `ranges` are theirs over all of the data."""
    if not _sweeps(run):
        return [run]
    params = np.asarray(run.params)
    if params.shape[1] != len(ranges):
        raise ValueError("The recordings disagree in their number of params. Give each the same.")
    spans = list(pairwise(_edges(params / ranges) if len(params) > 1 else [0, 1]))
    # About its first row, the mean of a constant is exact.
    means = [params[a] + np.mean(params[a:b] - params[a], axis=0) for a, b in spans]
    held = np.repeat(means, [b - a for a, b in spans], axis=0)
    if (np.std(params - held, axis=0) > _MOST_SCATTER * ranges).any():
        raise ValueError(
            f"A run's params change too fast to count as steady over {2 * _BLOCK_ROWS} rows. "
            "Change them more slowly, smooth them if they are noisy, or pass the rows as "
            "Transitions, each with its own params."
        )
    return [*cut_run(run, (slice(*span) for span in spans), means)]
