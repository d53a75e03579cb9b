"""The known runs in pieces: all to learn from, and some to be left out and identified."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.channels import Channels
from dcl_jax.data.levels import at_levels, count_levels, ranks, span_decades
from dcl_jax.data.recordings import Rows
from dcl_jax.data.runs import Runs, as_runs
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.search.box import Box
from dcl_jax.validation.folds import FEW_LEVELS, LEAST_GROUP_ROWS, Folds, within
from dcl_jax.validation.record import LeftOut
from dcl_jax.validation.survey import Labels, Sample

# Cross-validation may cost a whole `identify` for each recording, and more would add little.
_MOST_RECORDINGS, _MOST_TEST_ROWS = 48, 40_000
# Scraps of runs would limit every model to what the shortest allows. The tests are the
# pieces that hold this share of the rows, and any that are nearly as long.
_KEPT_SHARE, _NEARLY = 0.9, 0.7
# Each costs an `identify` too.
_MOST_UNTESTED = 12
# A model keeps at most this many values of its known runs. Longer runs are cut for that, but not
# below so many rows. Runs with fewer rows than the last number show no motion, and are not kept.
_MOST_KEPT_VALUES, _SHORTEST_CUT, _LEAST_KEPT_ROWS = 2**20, 64, 8
# These bound the time that is spent on examples.
_EXAMPLES, _EXAMPLE_ROWS = 8, 1000


class Examples(NamedTuple):
    outputs: Float[np.ndarray, "runs samples n"]
    inputs: Float[np.ndarray, "runs rows m"]
    params: Float[np.ndarray, "runs p"]


class Known(eqx.Module):
    """A bounded sample of the known runs, and its folds as masks. The methods work on the host.

    Attributes:
        runs: the pieces, end to end. Each lies at one parameter value, and inside or outside each
            fold as a whole.
        lengths, labels: of each piece.
        is_repeat: marks the pieces that hold the same samples as earlier ones.
        kinds: what each fold leaves out.
        tests: the piece and the fold of each recording that is left out and identified.
    """

    runs: Runs
    lengths: Int[AnyArray, " pieces"]
    labels: Labels
    is_repeat: Bool[AnyArray, " pieces"]
    kinds: tuple[str, ...] = eqx.field(static=True)
    held_out: Bool[AnyArray, "folds pieces"]
    tests: Int[AnyArray, "recordings 2"]
    box: Box

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of outputs, inputs and parameters."""
        return self.runs.rows.sizes

    @property
    def firsts(self) -> Int[np.ndarray, " pieces"]:
        return np.cumsum(np.asarray(self.lengths)) - np.asarray(self.lengths)

    def piece(self, at: int | np.integer) -> Runs:
        first = self.firsts[at]
        return self.runs.take(np.s_[first : first + self.lengths[at]])

    @property
    def longest(self) -> Int[np.ndarray, " pieces"]:
        """The rows of each piece's longest run."""
        return np.maximum.reduceat(self.runs.lengths, self.firsts)

    def longest_run(self, at: int | np.integer) -> Runs:
        piece = self.piece(at)
        return piece.stretch(int(piece.lengths.argmax()), piece.longest)

    @property
    def values(self) -> Float[np.ndarray, "pieces p"]:
        return np.asarray(self.runs.rows.params)[self.firsts]

    @property
    def levels(self) -> Float[np.ndarray, "pieces p"]:
        return at_levels(self.values)

    @property
    def in_ratios(self) -> Bool[np.ndarray, " p"]:
        return span_decades(self.values)

    @property
    def left_out(self) -> LeftOut:
        return LeftOut(np.array(self.kinds)[self.tests[:, 1]] == "values")

    @property
    def is_sparse(self) -> Bool[np.ndarray, "recordings p"]:
        """Where a test's fold left out the middle one of three levels."""
        counts = np.array([count_levels(self.levels[~own]) for own in self.held_out])
        return (counts[self.tests[:, 1]] < FEW_LEVELS) & (count_levels(self.values) == FEW_LEVELS)

    @property
    def truths(self) -> Float[np.ndarray, "recordings p"]:
        return self.values[self.tests[:, 0]]

    @property
    def spans(self) -> Float[np.ndarray, " p"]:
        """The range of each parameter, or 1 where it has none, so that it is safe to divide by."""
        return np.where(self.box.span > 0, self.box.span, 1.0)

    @property
    def units(self) -> Float[np.ndarray, "pieces p"]:
        """The values in the unit cube of Π."""
        return (self.values - self.box.lower) / self.spans

    @property
    def shortest_test(self) -> int:
        """The rows of the longest run in the shortest piece that is tested."""
        return int(self.longest[self.tests[:, 0]].min())

    @property
    def long_enough(self) -> Int[np.ndarray, " some"]:
        """The pieces that are as long as the shortest test."""
        sizes = np.column_stack([self.lengths, self.longest])
        return np.flatnonzero((sizes >= sizes[self.tests[:, 0]].min(0)).all(1))

    @property
    def untested(self) -> Int[np.ndarray, " some"]:
        """An even sample of those that were never left out, such as the runs at the edges of Π."""
        rest = np.setdiff1d(self.long_enough, [*self.tests[:, 0], *np.flatnonzero(self.is_repeat)])
        return rest[:: max(math.ceil(len(rest) / _MOST_UNTESTED), 1)]

    def on_channels(self, channels: Channels) -> "Known":
        """The same pieces and folds on some of the channels, and without delays."""
        (outputs, inputs), runs = channels, self.runs
        previous, following = outputs.take(runs.previous), outputs.take(runs.outputs)
        rows = Rows(previous, inputs.take(runs.rows.controls), following, *runs.rows[3:])
        return dataclasses.replace(self, runs=as_runs(rows, robust=False))

    def shortened(self) -> "Known | None":
        """What a model keeps, to compare forecasters on and to fit again without a dead sensor."""
        if self.shortest_test < _LEAST_KEPT_ROWS:
            return None
        limits = np.arange(_SHORTEST_CUT, max(int(self.lengths.max()), _SHORTEST_CUT) + 1)
        totals = np.minimum(self.lengths, limits[:, None]).sum(1) * sum(self.sizes[:2])
        limit = limits[max(int(np.sum(totals <= _MOST_KEPT_VALUES)) - 1, 0)]
        places = np.arange(self.runs.rows.size) - np.repeat(self.firsts, self.lengths)
        runs, lengths = self.runs.take(np.flatnonzero(places < limit)), self.lengths.clip(0, limit)
        return dataclasses.replace(self, runs=runs, lengths=lengths).on_channels(Channels())

    def examples(self) -> Examples:
        """The beginnings of a few runs, spread over the values."""
        known = jax.device_get(self)
        order = known.long_enough[np.lexsort(known.values[known.long_enough].T)]
        kept = np.unique(order[np.linspace(0, len(order) - 1, _EXAMPLES).round().astype(int)])
        rows = min(known.shortest_test, _EXAMPLE_ROWS)
        runs = [known.longest_run(at).stretch(0, rows) for at in kept]
        outputs = np.stack([run.samples[0] for run in runs])
        return Examples(outputs, np.stack([run.rows.controls for run in runs]), known.values[kept])


def gather_known(sample: Sample, folds: Folds, box: Box) -> Known | None:
    """None where no recording can be left out and identified, as with single rows.

    The pieces are the sample's stretches. Without any, the single rows at each value form one.
    """
    if folds.kind == "rows" or not box.span.any():
        return None
    has_runs = (sample.stretches >= 0).any()
    used = np.flatnonzero((sample.stretches >= 0) | ~has_runs)
    owners = sample.stretches if has_runs else folds.recordings
    pieces = ranks(owners[used], folds.held_out.T[used])
    order, lengths = used[np.argsort(pieces, kind="stable")], np.bincount(pieces)
    rows, firsts = sample.take(order), np.cumsum(lengths) - lengths
    rows.starts[firsts] = True

    held_out, is_repeat = folds.held_out[:, order[firsts]], folds.is_repeat[order[firsts]]
    levels = at_levels(np.asarray(rows.params[firsts]))
    tested = held_out & ~held_out.all(1, keepdims=True) & ~is_repeat
    for own, outside, kind in zip(tested, held_out, folds.kinds, strict=True):
        own &= kind == "values" or within(levels, ~outside)
    if not len(tests := _choose_tests(lengths, tested, folds.kinds)):
        return None
    labels = Labels(*(each[order[firsts]] for each in sample.labels))
    return Known(as_runs(rows), lengths, labels, is_repeat, folds.kinds, held_out, tests, box)


def _choose_tests(
    sizes: Int[np.ndarray, " pieces"],
    tested: Bool[np.ndarray, "folds pieces"],
    kinds: tuple[str, ...],
) -> Int[np.ndarray, "recordings 2"]:
    """Pairs of a piece and a fold that lacks it, spread evenly over the folds."""
    folds, indices = np.nonzero(tested & (sizes >= LEAST_GROUP_ROWS))
    sizes = sizes[indices]
    if not len(sizes):
        return np.zeros((0, 2), int)
    longest = np.sort(sizes)[::-1]
    usual = longest[np.searchsorted(np.cumsum(longest), _KEPT_SHARE * sizes.sum())]
    is_long, chosen = sizes >= _NEARLY * usual, []
    most = min(_MOST_RECORDINGS, -(-_MOST_TEST_ROWS // int(sizes[is_long].mean())))
    for kind in dict.fromkeys(kinds):
        kept = np.flatnonzero(is_long & (np.array(kinds)[folds] == kind))
        chosen.append(kept[np.linspace(0, len(kept) - 1, min(len(kept), most)).astype(int)])
    return np.column_stack([indices, folds])[np.concatenate(chosen)]
