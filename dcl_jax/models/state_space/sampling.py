"""Training batches for the state-space model, of a size that bounds a fit's time and memory.

A batch holds the beginnings of known runs, spread over the values of θ. The structure search uses a
small one, and the polish, which trains the best structure further, uses a larger one.

A piece is a part of the known runs that has one θ, and that cross-validation leaves out as a whole.
Only its longest unbroken run is used. Sizes are counted in samples, each of which is one output in
one row. The class `Sample`, however, is a whole batch.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from dcl_jax.models.state_space.batch import CPU_RUNS, Batch
from dcl_jax.models.state_space.signals import read_signals
from dcl_jax.runtime.effort import Effort
from dcl_jax.validation.known import KnownRuns

# The states are sought on about _SEARCH_SAMPLES samples, and the result is polished on about
# _POLISH_SAMPLES.
_SEARCH_SAMPLES, _POLISH_SAMPLES = 8192, 40_000
# This share of the budget of work is kept for polishing.
_POLISH_WORK = 0.25
# The search draws on at least _SEARCH_RUNS runs for each parameter, and the polish on at least
# _POLISH_RUNS in all, if there are so many.
_SEARCH_RUNS, _POLISH_RUNS = 8, 24
# However many outputs there are, it takes this many rows to see them move.
_LEAST_ROWS = 2048
# A run of fewer than _SHORTEST_RUN rows shows only its initial state. With more than _MOST_RUNS
# runs, each would be cut too short.
_SHORTEST_RUN, _MOST_RUNS = 8, 64
# This many floats are held for each row and pair of states, over all of the structures that are
# being compared.
_HELD = 40
# The memory is planned for at least so many states.
_USUAL_STATES = 8
# Rows are padded to a multiple of this, so that like fits share compiled code.
_ROW_STEP = 64


class Sample(NamedTuple):
    """A training batch. `pieces` holds the known piece that each of its runs was cut from."""

    pieces: Int[np.ndarray, " runs"]
    batch: Batch


def usable_pieces(known: KnownRuns) -> Int[np.ndarray, " usable"]:
    """Return the known pieces that hold a run long enough to train on."""
    return np.flatnonzero(known.longest >= _SHORTEST_RUN)


def _padded_rows(lengths: dict[int, int]) -> int:
    """Return the number of rows that a batch's runs are padded to.

    `lengths` holds the rows taken from each piece. The result is about twice their median at most,
    so that a few far longer runs do not set it. Those are split into parts.
    """
    rows = int(min(max(lengths.values()), 2 * np.median(list(lengths.values()))))
    return rows + -rows % _ROW_STEP


class Sampler:
    """Draws the batches for the search, for the polish, and for deciding to stop early."""

    def __init__(self, known: KnownRuns, effort: Effort) -> None:
        self._known, self._effort = known, effort
        self._usable = usable_pieces(known)
        self._runs = list(map(known.longest_run, range(len(known.lengths))))
        self._signals = read_signals([self._runs[at] for at in self._usable])
        size = max(2 * len(self._signals.noise), _USUAL_STATES)
        self._searched = self._lengths(_SEARCH_SAMPLES, _SEARCH_RUNS * len(known.spans), size)
        self._rows = _padded_rows(self._searched)

    def for_search(self) -> Sample:
        return self._sample(self._searched, self._rows, 1 - _POLISH_WORK)

    def for_polish(self, states: int) -> Sample:
        """Return the larger batch on which a structure of so many `states` is polished.

        Longer runs than the search's compile anew, but only they show the slow states.
        """
        lengths = self._lengths(_POLISH_SAMPLES, _POLISH_RUNS, states)
        return self._sample(lengths, max(_padded_rows(lengths), self._rows))

    def for_scores(self, states: int) -> Sample:
        """Return the beginnings of the runs that cross-validation tests, and of some others.

        The others are not tested, such as the runs at Π's edges. The batch keeps the search's
        padded length, so that the two share compiled code.
        """
        wanted = np.union1d(self._known.tests[:, 0], self._known.untested)
        kept = np.intersect1d(wanted, self._usable).tolist() or list(self._searched)
        limit = int(np.clip(self._affordable(states) // len(kept), _SHORTEST_RUN, self._rows))
        lengths = {at: min(self._runs[at].longest, limit) for at in kept}
        return self._sample(lengths, self._rows)

    def _affordable(self, states: int) -> int:
        """Return how many rows fit into memory with so many states."""
        return int(self._effort.most_floats // (_HELD * states**2))

    def _lengths(self, samples: int, least_runs: int, states: int) -> dict[int, int]:
        """Choose pieces that are spread over the values, and return the rows to take from each."""
        rows = min(max(samples // len(self._signals.noise), _LEAST_ROWS), self._affordable(states))
        usable, lengths = self._usable, np.array([run.longest for run in self._runs])
        # The filter takes CPU_RUNS runs at a time, so a multiple of that wastes no work.
        count = rows / np.median(lengths[usable]) // CPU_RUNS * CPU_RUNS
        count = min(int(np.clip(count, least_runs, _MOST_RUNS)), len(usable))
        order = usable[np.lexsort(self._known.values[usable].T)]
        kept = order[np.linspace(0, len(order) - 1, count).round().astype(int)]
        # All pieces are cut at one limit, the largest at which their total stays within `rows`.
        limits = np.arange(_SHORTEST_RUN, lengths.max() + 1)
        totals = np.minimum(lengths[kept], limits[:, None]).sum(1)
        limit = limits[max(int(np.searchsorted(totals, rows, "right")) - 1, 0)]
        return {at: int(min(lengths[at], limit)) for at in kept.tolist()}

    def _sample(self, lengths: dict[int, int], rows: int, work: float = _POLISH_WORK) -> Sample:
        """Make a batch of the pieces' beginnings, split into parts of at most `rows`.

        The batch may spend the share `work` of the budget.
        """
        pieces, parts = [], []
        for at, length in lengths.items():
            edges = np.linspace(0, length, 1 + math.ceil(length / rows), dtype=int).tolist()
            parts += [self._runs[at].stretch(a, b - a) for a, b in pairwise(edges)]
            pieces += [at] * (len(edges) - 1)
        return Sample(np.array(pieces), Batch(parts, self._signals, rows, self._effort.share(work)))
