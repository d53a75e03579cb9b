"""The known runs, cut into the pieces on which every kind of model is cross-validated.

`fit` draws a bounded sample of the data, in which long runs are cut into stretches. A piece is such
a stretch, or the part of it that the folds treat alike. A fold is a set of pieces that is left out
together, such as those at one level or in one group.

Models learn from all of the pieces. A test is a piece that a fold leaves out, and that a model
fitted without the fold then identifies. In array shapes, "recordings" counts the tests, a row is
one transition, and n, m and p count the outputs, inputs and parameters.
"""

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

# These bound the number of tests, and their rows in all, for each kind of fold. A test may cost a
# whole `identify`, and more tests would add little.
_MOST_RECORDINGS, _MOST_TEST_ROWS = 48, 40_000
# Scraps of runs would limit every model to what the shortest allows. So the tests are the longest
# pieces, which hold _KEPT_SHARE of the rows, and any piece that is at least _NEARLY times as long
# as the shortest of those.
_KEPT_SHARE, _NEARLY = 0.9, 0.7
# The checks of a fit look at no more than this many of the pieces that are no tests, since each
# costs an `identify` too.
_MOST_UNTESTED = 12
# A model keeps at most _MOST_KEPT_VALUES readings of its known runs. Longer pieces are cut for
# that, but not below _SHORTEST_CUT rows.
_MOST_KEPT_VALUES, _SHORTEST_CUT = 2**20, 64
# If the shortest test has fewer rows than this, it shows no motion, and no runs are kept.
_LEAST_KEPT_ROWS = 8
# There are at most _EXAMPLES example runs, of at most _EXAMPLE_ROWS rows, which bounds their cost.
_EXAMPLES, _EXAMPLE_ROWS = 8, 1000


class Examples(NamedTuple):
    """The beginnings of a few known runs, all of one length, with their parameters.

    Forecasters are compared on them, and the design of an input refers to their inputs.
    """

    outputs: Float[np.ndarray, "runs samples n"]
    inputs: Float[np.ndarray, "runs rows m"]
    params: Float[np.ndarray, "runs p"]


class KnownRuns(eqx.Module):
    """A bounded sample of the known runs, and its folds as masks. Its methods use NumPy.

    Attributes:
        runs: the pieces, end to end. Each lies at one parameter value, and inside or outside each
            fold as a whole.
        lengths: the number of rows in each piece.
        labels: the run, the recording and the group that each piece belongs to.
        is_repeat: the pieces that hold the same samples as earlier ones.
        kinds: what each fold leaves out: "values" (levels), "groups" or "runs".
        held_out: the pieces that each fold leaves out.
        tests: the piece and the fold of each recording that is left out and identified.
        box: Π, the range of the known parameters.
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
        """Return the numbers of outputs, inputs and parameters."""
        return self.runs.rows.sizes

    @property
    def firsts(self) -> Int[np.ndarray, " pieces"]:
        """Return the index of each piece's first row in `runs`."""
        return np.cumsum(np.asarray(self.lengths)) - np.asarray(self.lengths)

    def piece(self, at: int | np.integer) -> Runs:
        first = self.firsts[at]
        return self.runs.take(np.s_[first : first + self.lengths[at]])

    @property
    def longest(self) -> Int[np.ndarray, " pieces"]:
        """Return the number of rows in each piece's longest run.

        A piece holds several runs only where it was made of rows that are not consecutive.
        """
        return np.maximum.reduceat(self.runs.lengths, self.firsts)

    def longest_run(self, at: int | np.integer) -> Runs:
        piece = self.piece(at)
        return piece.stretch(int(piece.lengths.argmax()), piece.longest)

    @property
    def values(self) -> Float[np.ndarray, "pieces p"]:
        """Return each piece's exact parameters, in the user's units."""
        return np.asarray(self.runs.rows.params)[self.firsts]

    @property
    def levels(self) -> Float[np.ndarray, "pieces p"]:
        """Return each piece's parameters, rounded to their levels."""
        return at_levels(self.values)

    @property
    def in_ratios(self) -> Bool[np.ndarray, " p"]:
        """Mark the parameters whose labels span decades, so that their errors are ratios."""
        return span_decades(self.values)

    @property
    def left_out(self) -> LeftOut:
        """Return how each test was left out."""
        return LeftOut(np.array(self.kinds)[self.tests[:, 1]] == "values")

    @property
    def is_sparse(self) -> Bool[np.ndarray, "recordings p"]:
        """Mark the tests and parameters for which the fold lacks one of only three levels.

        Such a fold shows only a straight line in that parameter, and cannot test a bend.
        """
        counts = np.array([count_levels(self.levels[~fold]) for fold in self.held_out])
        return (counts[self.tests[:, 1]] < FEW_LEVELS) & (count_levels(self.values) == FEW_LEVELS)

    @property
    def truths(self) -> Float[np.ndarray, "recordings p"]:
        """Return each test's true parameters, in the user's units."""
        return self.values[self.tests[:, 0]]

    @property
    def spans(self) -> Float[np.ndarray, " p"]:
        """Return each parameter's range, or 1 where it has none, so that it can be divided by."""
        return np.where(self.box.span > 0, self.box.span, 1.0)

    @property
    def units(self) -> Float[np.ndarray, "pieces p"]:
        """Return each piece's parameters in the unit cube of Π, where each runs from 0 to 1."""
        return (self.values - self.box.lower) / self.spans

    @property
    def shortest_test(self) -> int:
        """Return the number of unbroken rows that every tested piece can offer."""
        return int(self.longest[self.tests[:, 0]].min())

    @property
    def long_enough(self) -> Int[np.ndarray, " some"]:
        """Return the indices of the pieces that are at least as long as the shortest test."""
        sizes = np.column_stack([self.lengths, self.longest])
        return np.flatnonzero((sizes >= sizes[self.tests[:, 0]].min(0)).all(1))

    @property
    def untested(self) -> Int[np.ndarray, " some"]:
        """Return an even sample of the pieces that are no tests, such as those at Π's edges.

        Repeats, and pieces that are shorter than every test, are not among them.
        """
        rest = np.setdiff1d(self.long_enough, [*self.tests[:, 0], *np.flatnonzero(self.is_repeat)])
        return rest[:: max(math.ceil(len(rest) / _MOST_UNTESTED), 1)]

    def on_channels(self, channels: Channels) -> "KnownRuns":
        """Return the same pieces and folds on some of the outputs and inputs.

        Any past samples that `delays` stacked onto the state are dropped.
        """
        (outputs, inputs), runs = channels, self.runs
        previous, following = outputs.take(runs.previous), outputs.take(runs.outputs)
        rows = Rows(previous, inputs.take(runs.rows.controls), following, *runs.rows[3:])
        return dataclasses.replace(self, runs=as_runs(rows, robust=False))

    def shortened(self) -> "KnownRuns | None":
        """Return the shortened copy that a model keeps, or None if the runs are too short.

        The model uses it to compare forecasters, and to fit again without a dead sensor.
        """
        if self.shortest_test < _LEAST_KEPT_ROWS:
            return None
        limits = np.arange(_SHORTEST_CUT, max(int(self.lengths.max()), _SHORTEST_CUT) + 1)
        totals = np.minimum(self.lengths, limits[:, None]).sum(1) * sum(self.sizes[:2])
        limit = limits[max(int(np.sum(totals <= _MOST_KEPT_VALUES)) - 1, 0)]
        places = np.arange(self.runs.rows.size) - np.repeat(self.firsts, self.lengths)
        runs = self.runs.take(np.flatnonzero(places < limit))
        lengths = self.lengths.clip(0, limit)
        # `Channels()` keeps every channel, so only the stacked past samples are dropped.
        return dataclasses.replace(self, runs=runs, lengths=lengths).on_channels(Channels())

    def examples(self) -> Examples:
        """Return the beginnings of a few runs, spread over the parameter values."""
        known = jax.device_get(self)
        order = known.long_enough[np.lexsort(known.values[known.long_enough].T)]
        kept = np.unique(order[np.linspace(0, len(order) - 1, _EXAMPLES).round().astype(int)])
        rows = min(known.shortest_test, _EXAMPLE_ROWS)
        runs = [known.longest_run(at).stretch(0, rows) for at in kept]
        outputs = np.stack([run.samples[0] for run in runs])
        return Examples(outputs, np.stack([run.rows.controls for run in runs]), known.values[kept])


def gather_known(sample: Sample, folds: Folds, box: Box) -> KnownRuns | None:
    """Cut the sample into pieces, and choose the tests among them.

    The pieces are the sample's stretches. If its runs are all too short for stretches, the rows
    with one number in `folds.recordings` form a piece. The result is None where no recording can be
    left out and identified, as with scattered single rows.
    """
    if folds.kind == "rows" or not box.span.any():
        return None
    # A row that lies in no stretch has the number -1.
    has_runs = (sample.stretches >= 0).any()
    used = np.flatnonzero((sample.stretches >= 0) | ~has_runs)
    owners = sample.stretches if has_runs else folds.recordings
    pieces = ranks(owners[used], folds.held_out.T[used])
    order, lengths = used[np.argsort(pieces, kind="stable")], np.bincount(pieces)
    rows = sample.take(order)
    firsts = np.cumsum(lengths) - lengths
    rows.starts[firsts] = True

    held_out, is_repeat = folds.held_out[:, order[firsts]], folds.is_repeat[order[firsts]]
    levels = at_levels(np.asarray(rows.params[firsts]))
    tested = held_out & ~held_out.all(1, keepdims=True) & ~is_repeat
    for fold_tests, outside, kind in zip(tested, held_out, folds.kinds, strict=True):
        if kind != "values":
            fold_tests &= within(levels, ~outside)
    if not len(tests := _choose_tests(lengths, tested, folds.kinds)):
        return None
    labels = Labels(*(label[order[firsts]] for label in sample.labels))
    return KnownRuns(as_runs(rows), lengths, labels, is_repeat, folds.kinds, held_out, tests, box)


def _choose_tests(
    sizes: Int[np.ndarray, " pieces"],
    tested: Bool[np.ndarray, "folds pieces"],
    kinds: tuple[str, ...],
) -> Int[np.ndarray, "recordings 2"]:
    """Return pairs of a piece and a fold that lacks it, spread evenly over the folds.

    `sizes` holds each piece's number of rows, and `tested` marks the pairs that may be chosen.
    """
    folds, indices = np.nonzero(tested & (sizes >= LEAST_GROUP_ROWS))
    sizes = sizes[indices]
    if not len(sizes):
        return np.zeros((0, 2), int)
    longest = np.sort(sizes)[::-1]
    usual_size = longest[np.searchsorted(np.cumsum(longest), _KEPT_SHARE * sizes.sum())]
    is_long = sizes >= _NEARLY * usual_size
    most_tests = min(_MOST_RECORDINGS, math.ceil(_MOST_TEST_ROWS / int(sizes[is_long].mean())))
    chosen = []
    for kind in dict.fromkeys(kinds):
        kept = np.flatnonzero(is_long & (np.array(kinds)[folds] == kind))
        chosen.append(kept[np.linspace(0, len(kept) - 1, min(len(kept), most_tests)).astype(int)])
    return np.column_stack([indices, folds])[np.concatenate(chosen)]
