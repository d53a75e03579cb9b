"""The known runs in pieces: all to learn from, and some to be left out and identified."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.columns import Columns
from dcl_jax.data.levels import at_levels, count_levels, span_decades
from dcl_jax.data.query import Query, as_query
from dcl_jax.data.recordings import Rows, split_rows
from dcl_jax.data.stream import Source, chunks
from dcl_jax.runtime.lazy import lazy
from dcl_jax.search.box import Box
from dcl_jax.validation.folds import FEW_LEVELS, LEAST_GROUP_ROWS, Folds, within
from dcl_jax.validation.record import LeftOut
from dcl_jax.validation.survey import CHUNK_ROWS, Labels, Survey, cut_stretches

# Cross-validation may cost a whole `identify` for each recording, and more would add little.
_MOST_RECORDINGS, _MOST_TEST_ROWS = 48, 40_000
# Scraps of runs would limit every model to what the shortest allows. The tests are the
# pieces that hold this share of the rows, and any that are nearly as long.
_KEPT_SHARE, _NEARLY = 0.9, 0.7
# Each costs an `identify` too.
_MOST_UNTESTED = 12


@dataclass(frozen=True)
class Known:
    """A bounded sample of the data, its folds, and the way back to all of it.

    Attributes:
        pieces: each lies at one parameter value, and inside or outside each fold as a whole.
        labels: of each piece.
        kinds: what each fold leaves out.
        tests: the piece and the fold of each recording that is left out and identified.
        source: of all the data. None if the pieces are all that is left of it.
        most_floats: the memory budget.
        repeats: the pieces that hold the same samples as earlier ones.
    """

    pieces: list[Query]
    labels: Labels
    kinds: tuple[str, ...]
    held_out: Bool[np.ndarray, "folds pieces"]
    tests: Int[np.ndarray, "recordings 2"]
    box: Box
    columns: Columns
    source: Source | None
    delays: int
    total_rows: int
    most_floats: float
    seed: int
    progress: bool | None
    repeats: tuple[int, ...] = ()

    @property
    def can_validate(self) -> bool:
        return len(self.tests) > 0

    @property
    def is_whole(self) -> bool:
        """The sample holds all of the data."""
        return sum(piece.rows.size for piece in self.pieces) == self.total_rows

    @lazy
    def values(self) -> Float[np.ndarray, "pieces p"]:
        found = [piece.rows.params[0] for piece in self.pieces]
        return np.reshape(found, (len(found), len(self.spans)))

    @lazy
    def levels(self) -> Float[np.ndarray, "pieces p"]:
        return at_levels(self.values)

    @lazy
    def in_ratios(self) -> Bool[np.ndarray, " p"]:
        return span_decades(self.values)

    @lazy
    def left_out(self) -> LeftOut:
        return LeftOut(np.array(self.kinds)[self.tests[:, 1]] == "values")

    @lazy
    def is_sparse(self) -> Bool[np.ndarray, "recordings p"]:
        """Where a test's fold left out the middle one of three levels."""
        counts = np.array([count_levels(self.levels[~own]) for own in self.held_out])
        return (counts[self.tests[:, 1]] < FEW_LEVELS) & (count_levels(self.values) == FEW_LEVELS)

    @property
    def truths(self) -> Float[np.ndarray, "recordings p"]:
        return self.values[self.tests[:, 0]]

    @property
    def spans(self) -> Float[np.ndarray, " p"]:
        """Safe to divide by."""
        return np.where(self.box.span > 0, self.box.span, 1.0)

    @property
    def units(self) -> Float[np.ndarray, "pieces p"]:
        """The values in the unit cube of Π."""
        return (self.values - self.box.lower) / self.spans

    @property
    def shortest_test(self) -> int:
        """In rows of its longest run."""
        return min(self.pieces[at].longest for at in self.tests[:, 0])

    @property
    def long_enough(self) -> Int[np.ndarray, " some"]:
        """The pieces that are as long as the shortest test."""
        sizes = np.array([(each.rows.size, each.longest) for each in self.pieces])
        return np.flatnonzero((sizes >= sizes[self.tests[:, 0]].min(0)).all(1))

    @property
    def untested(self) -> Int[np.ndarray, " some"]:
        """An even sample of those that were never left out, such as the runs at the edges of Π."""
        rest = np.setdiff1d(self.long_enough, [*self.tests[:, 0], *self.repeats])
        return rest[:: max(math.ceil(len(rest) / _MOST_UNTESTED), 1)]

    def all_stretches(self) -> Iterator[Query]:
        """This process's share of all the runs. They are read anew, unless the sample has them."""
        if self.is_whole or self.source is None:
            yield from self.pieces[jax.process_index() :: jax.process_count()]
            return
        for rows in chunks(self.source, self.delays, CHUNK_ROWS):
            labels = cut_stretches(rows.starts)
            for part in split_rows(rows.take(labels >= 0), labels[labels >= 0]):
                yield as_query(part)


def gather_known(
    seen: Survey,
    folds: Folds,
    source: Source,
    columns: Columns,
    delays: int,
    most_floats: float,
    seed: int,
    progress: bool | None,
) -> Known:
    pieces, firsts, box = list[Query](), np.zeros(0, int), seen.region.params
    # Single rows, each at a value of its own, form nothing that could be identified.
    if folds.kind != "rows" and box.span.any():
        pieces, firsts = _cut_pieces(seen, folds)
    labels, held_out = Labels(*(each[firsts] for each in seen.labels)), folds.held_out[:, firsts]
    data = columns, source, delays, seen.total_rows
    levels = at_levels(np.asarray(seen.rows.params[firsts]))
    tested = held_out & ~held_out.all(1, keepdims=True) & ~folds.is_repeat[firsts]
    for own, outside, kind in zip(tested, held_out, folds.kinds, strict=True):
        own &= kind == "values" or within(levels, ~outside)
    tests = _choose_tests(pieces, tested, folds.kinds)
    repeats = tuple(np.flatnonzero(folds.is_repeat[firsts]).tolist())
    return Known(
        pieces,
        labels,
        folds.kinds,
        held_out,
        tests,
        box,
        *data,
        most_floats,
        seed,
        progress,
        repeats,
    )


def _cut_pieces(seen: Survey, folds: Folds) -> tuple[list[Query], Int[np.ndarray, " pieces"]]:
    """The sample's stretches, and the first row of each. Without any, the single rows at each
    value form one recording."""
    has_runs = (seen.stretches >= 0).any()
    used = np.flatnonzero((seen.stretches >= 0) | ~has_runs)
    groups = seen.stretches if has_runs else folds.recordings
    keys = np.column_stack([groups, folds.held_out.T])[used]
    _, first, labels = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(labels.ravel(), kind="stable")
    rows: Rows = seen.take(used[order])
    pieces = [as_query(part) for part in split_rows(rows, labels.ravel()[order])]
    return pieces, used[first]


def _choose_tests(
    pieces: list[Query], tested: Bool[np.ndarray, "folds pieces"], kinds: tuple[str, ...]
) -> Int[np.ndarray, "recordings 2"]:
    """Pairs of a piece and a fold that lacks it, spread evenly over the folds."""
    sizes = np.array([piece.rows.size for piece in pieces], int)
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
