"""Runs in the one form that every model reads, whether they are known runs or a query.

A transition is one step from a sample of the n outputs to the next. The runs are laid end to end,
so that compiled code sees plain arrays however many runs there are.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.data.spikes import LEAST_SAMPLES, mend_spikes
from dcl_jax.data.wraps import quaternion_starts, unflip
from dcl_jax.runtime.checks import AnyArray, is_traced, namespace
from dcl_jax.runtime.devices import pad_rows, padded_length


class Runs(NamedTuple):
    """One or more runs end to end, with a row for each transition, and then any padding.

    A batch of such arrays has one more axis in front.

    Attributes:
        rows: the transitions as they were logged. `rows.starts` marks the first of each run.
        previous, outputs: the outputs before and after each transition, as `as_runs` cleans them.
        ages: the number of rows that come before this one in its run.
        lengths: the number of rows in this row's run, or 0 for padding.
    """

    rows: Rows
    previous: Float[AnyArray, "*rows n"]
    outputs: Float[AnyArray, "*rows n"]
    ages: Int[AnyArray, "*rows"]
    lengths: Int[AnyArray, "*rows"]

    @property
    def present(self) -> Bool[AnyArray, "*rows"]:
        """True for each row that is not padding."""
        return self.lengths > 0

    @property
    def longest(self) -> int:
        """The number of rows in the longest run."""
        return int(self.lengths.max())

    @property
    def samples(self) -> list[Float[np.ndarray, "_ n"]]:
        """Each run's outputs, from its first sample on."""
        firsts = np.flatnonzero(self.ages == 0)
        runs = np.split(self.outputs, firsts[1:])
        return [np.vstack([self.previous[at], run]) for at, run in zip(firsts, runs, strict=True)]

    def take(self, index: slice | Int[np.ndarray, " kept"]) -> "Runs":
        return Runs(self.rows.take(index), *(field[index] for field in self[1:]))

    def stretch(self, first: int, rows: int) -> "Runs":
        """Return `rows` rows of one run, from the row `first` on, as a run of their own."""
        part = self.take(np.s_[first : first + rows])
        return part._replace(ages=np.arange(rows), lengths=np.full(rows, rows))

    def padded(self, size: int) -> "Runs":
        """Pad to `size` rows, so that similar recordings share compiled code.

        Runs that the caller is tracing need no padding, and are returned as they are.
        """
        if size == self.rows.size or is_traced(self):
            return self
        spare = np.arange(size) >= self.rows.size
        runs = jax.tree.map(lambda field: pad_rows(np.asarray(field), size), self)
        rows = runs.rows._replace(starts=runs.rows.starts | spare)
        return runs._replace(rows=rows, ages=runs.ages * ~spare, lengths=runs.lengths * ~spare)

    def in_standard_length(self, per_octave: int, least: int) -> "Runs":
        """Pad to a standard length: one of `per_octave` in each doubling, and `least` or more."""
        return self.padded(padded_length(self.rows.size, per_octave, least))


def as_runs(rows: Rows, robust: bool = True) -> Runs:
    """Find the runs in the rows, and undo quaternions' flips of sign. If `robust`, mend spikes too.

    Four outputs that form a unit quaternion q may jump to -q, which is the same attitude. A spike
    is a lone sample far outside its run's range, and is replaced by a median of three samples.
    Under a JAX trace, Transitions do not show where runs begin, so each row is then its own run.
    """
    size, n, xp = rows.size, rows.sizes[0], namespace(rows)
    firsts = np.arange(size) if is_traced(rows.starts) else np.flatnonzero(rows.starts)
    lengths = np.diff(firsts, append=size)
    # A state may have past samples stacked behind it, but its first n entries are the newest.
    previous, outputs = rows.states[:, :n], rows.next_states
    if lengths.max() > 1:
        edges = pairwise([*firsts, size])
        runs = [(xp.vstack([previous[a], outputs[a:b]]), rows.controls[a:b]) for a, b in edges]
        quaternions = quaternion_starts(xp.vstack([samples for samples, _ in runs]))
        mended = []
        for samples, inputs in runs:
            samples = unflip(samples, quaternions)
            has_range = len(samples) >= LEAST_SAMPLES
            mended.append(mend_spikes(samples, inputs) if robust and has_range else samples)
        previous, outputs = (xp.vstack([y[side] for y in mended]) for side in np.s_[:-1, 1:])
    ages = np.arange(size) - np.repeat(firsts, lengths)
    return Runs(rows, previous, outputs, ages, np.repeat(lengths, lengths))
