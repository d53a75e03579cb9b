"""Bounded samples of the known runs, as training batches."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from dcl_jax.models.state_space.batch import CPU_RUNS, Batch
from dcl_jax.models.state_space.signals import read_signals
from dcl_jax.runtime.effort import Effort
from dcl_jax.validation.known import Known

# Samples on which the states are sought, and on which the result is then polished.
_SEARCH_SAMPLES, _POLISH_SAMPLES = 8192, 40_000
# The share of the budget of work that is kept for polishing.
_POLISH_WORK = 0.25
# The least runs that those come from. The first number is for each parameter.
_SEARCH_RUNS, _POLISH_RUNS = 8, 24
# However many outputs there are, it takes this many rows to see them move.
_LEAST_ROWS = 2048
# A shorter run only shows its first state, and more runs would each be cut too short.
_SHORTEST_RUN, _MOST_RUNS = 8, 64
# Floats held for each row and pair of states, over all structures that are being compared.
_HELD = 40
# The memory is planned for at least so many states.
_USUAL_STATES = 8
# Rows are padded to a multiple of this, so that like fits share compiled code.
_ROW_STEP = 64


class Sample(NamedTuple):
    """`pieces` are the known ones that the batch's runs were cut from."""

    pieces: Int[np.ndarray, " runs"]
    batch: Batch


def usable_pieces(known: Known) -> Int[np.ndarray, " usable"]:
    return np.flatnonzero(known.longest >= _SHORTEST_RUN)


def _padded_rows(lengths: dict[int, int]) -> int:
    """A few far longer runs are cut to this, since all are padded to it."""
    rows = int(min(max(lengths.values()), 2 * np.median(list(lengths.values()))))
    return rows + -rows % _ROW_STEP


class Sampler:
    def __init__(self, known: Known, effort: Effort) -> None:
        self._known, self._usable, self._effort = known, usable_pieces(known), effort
        self._runs = list(map(known.longest_run, range(len(known.lengths))))
        self.signals = read_signals([self._runs[at] for at in self._usable])
        size = max(2 * len(self.signals.noise), _USUAL_STATES)
        self._searched = self._lengths(_SEARCH_SAMPLES, _SEARCH_RUNS * len(known.spans), size)
        self._rows = _padded_rows(self._searched)

    def for_search(self) -> Sample:
        return self._sample(self._searched, self._rows, 1 - _POLISH_WORK)

    def for_polish(self, states: int) -> Sample:
        """Longer runs than the search's compile anew, but only they show the slow states."""
        lengths = self._lengths(_POLISH_SAMPLES, _POLISH_RUNS, states)
        return self._sample(lengths, max(_padded_rows(lengths), self._rows))

    def for_scores(self, states: int) -> Sample:
        """The beginnings of the runs that cross-validation tests, and of those at Π's edges."""
        wanted = np.union1d(self._known.tests[:, 0], self._known.untested)
        kept = np.intersect1d(wanted, self._usable).tolist() or list(self._searched)
        limit = int(np.clip(self._affordable(states) // len(kept), _SHORTEST_RUN, self._rows))
        lengths = {at: min(self._runs[at].longest, limit) for at in kept}
        return self._sample(lengths, self._rows)

    def _affordable(self, states: int) -> int:
        return int(self._effort.most_floats // (_HELD * states**2))

    def _lengths(self, samples: int, least_runs: int, states: int) -> dict[int, int]:
        """The rows to take from the beginnings of some runs, which are spread over the values."""
        rows = min(max(samples // len(self.signals.noise), _LEAST_ROWS), self._affordable(states))
        usable, lengths = self._usable, np.array([run.longest for run in self._runs])
        count = rows / np.median(lengths[usable]) // CPU_RUNS * CPU_RUNS
        count = min(int(np.clip(count, least_runs, _MOST_RUNS)), len(usable))
        order = usable[np.lexsort(self._known.values[usable].T)]
        kept = order[np.linspace(0, len(order) - 1, count).round().astype(int)]
        limits = np.arange(_SHORTEST_RUN, lengths.max() + 1)
        totals = np.minimum(lengths[kept], limits[:, None]).sum(1)
        limit = limits[max(int(np.searchsorted(totals, rows, "right")) - 1, 0)]
        return {at: int(min(lengths[at], limit)) for at in kept.tolist()}

    def _sample(self, lengths: dict[int, int], rows: int, work: float = _POLISH_WORK) -> Sample:
        pieces, parts = [], []
        for at, length in lengths.items():
            edges = np.linspace(0, length, 1 + math.ceil(length / rows), dtype=int).tolist()
            parts += [self._runs[at].stretch(a, b - a) for a, b in pairwise(edges)]
            pieces += [at] * (len(edges) - 1)
        return Sample(np.array(pieces), Batch(parts, self.signals, rows, self._effort.share(work)))
