"""Known runs whose parameter changes slowly, such as one long warm-up.

Such a sweep is taken to be quasi-static: it is cut into pieces within which θ hardly moves, and
each piece counts as a run at its mean θ. `fit` and `score` do this, since they need one value of
the p parameters for each run.
"""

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
# If a parameter's standard deviation within the pieces exceeds this share of its range, the run has
# no one value anywhere, and is refused.
_MOST_SCATTER = 0.1
# A parameter's change between two rows is a step change if it is over this many times the median
# change, and over _STEADY of the range. A piece ends exactly at a step change.
_STEP = 20.0


def _sweeps(recording: Recording) -> TypeGuard[Trajectory]:
    """Return whether the recording is a run with a row of params for each step."""
    return isinstance(recording, Trajectory) and getattr(recording.params, "ndim", 0) == 2


def _edges(shares: Float[np.ndarray, "steps p"]) -> list[int]:
    """Return the row at which each piece begins, and then the end of the last.

    `shares` are the parameters, divided by the widths of their ranges. A piece has at least two
    blocks of rows, unless step changes or the run's ends leave it fewer.
    """
    moves = np.abs(np.diff(shares, axis=0))
    is_step = moves > np.maximum(_STEADY, _STEP * np.median(moves, axis=0))
    steps = 1 + np.flatnonzero(is_step.any(1))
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
    """A stream of known runs whose sweeps are cut into pieces, each labelled with its mean θ."""

    def __init__(self, source: Source) -> None:
        self._source = source

    @cached_property
    def _ranges(self) -> Float[np.ndarray, " p"]:
        """The width of each parameter's range over all of the data, or 1 if it is constant."""
        ends = []
        for recording in self._source.recordings():
            if recording.params is not None:
                table = np.atleast_2d(recording.params)
                ends += [table.min(0), table.max(0)]
        # A run with another number of parameters is refused later, with a message of its own.
        widths = np.ptp([end for end in ends if len(end) == len(ends[0])], axis=0)
        return np.where(widths > 0, widths, 1.0)

    def recordings(self) -> Iterator[Recording]:
        for run in self._source.recordings():
            yield from steady_pieces(run, self._ranges) if _sweeps(run) else [run]


def steady_pieces(run: Recording, ranges: Float[np.ndarray, " p"]) -> list[Recording]:
    """Cut a sweep into pieces, each labelled with its mean parameters. Other runs stay whole.

    `ranges` are the widths of the parameters' ranges over all of the data.
    """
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
