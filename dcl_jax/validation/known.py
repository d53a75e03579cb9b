"""The known runs as predictors meet them: pieces to learn from, and some to be judged on."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Rows, split_rows
from dcl_jax.data.stream import Source, chunks
from dcl_jax.models.interface import Predictor, Recorded, Scores, Settings
from dcl_jax.models.one_step.form import Box
from dcl_jax.validation.folds import LEAST_GROUP_ROWS, Folds
from dcl_jax.validation.survey import CHUNK_ROWS, Survey, cut_stretches

# A trial may cost a whole `identify` for each recording, and more of them would add little.
_MOST_RECORDINGS, _MOST_TRIAL_ROWS = 48, 40_000
# Scraps of runs would limit every predictor to what the shortest allows. The trial keeps the
# pieces that hold this share of the rows, and any that are nearly as long.
_KEPT_SHARE, _NEARLY = 0.9, 0.7
# Each costs an `identify` too.
_MOST_UNJUDGED = 12


@dataclass(frozen=True)
class Known:
    """A bounded sample of the data, its folds, and the way back to all of it.

    Attributes:
        pieces: each lies at one parameter value, and inside or outside each fold as a whole.
        tests: the piece and the fold of each recording that is judged.
        most_floats: the memory budget.
    """

    pieces: list[Recorded]
    held_out: Bool[np.ndarray, "folds pieces"]
    tests: Int[np.ndarray, "recordings 2"]
    box: Box
    columns: Columns
    source: Source
    delays: int
    total_rows: int
    most_floats: float
    seed: int
    progress: bool | None

    @property
    def can_validate(self) -> bool:
        return len(self.tests) > 0

    @property
    def values(self) -> Float[np.ndarray, "pieces p"]:
        found = [piece.rows.params[0] for piece in self.pieces]
        return np.reshape(found, (len(found), len(self.spans)))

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
    def long_enough(self) -> Int[np.ndarray, " some"]:
        """The pieces that any predictor can read which read all the judged ones."""
        sizes = np.array(
            [(each.rows.size, max(len(run.inputs) for run in each.runs)) for each in self.pieces]
        )
        return np.flatnonzero((sizes >= sizes[self.tests[:, 0]].min(0)).all(1))

    @property
    def untested(self) -> Int[np.ndarray, " some"]:
        """An even sample of those that stood no trial, such as the runs at the edges of Π."""
        rest = np.setdiff1d(self.long_enough, self.tests[:, 0])
        return rest[:: max(math.ceil(len(rest) / _MOST_UNJUDGED), 1)]

    def scores(self, without_fold: Callable[[int], Predictor | None]) -> Scores:
        """Of one predictor. Where it has no answer, the error is the whole range."""
        (judged, folds), truths = self.tests.T, self.truths
        errors, variances, blurs = np.ones((3, *truths.shape))
        for fold in np.unique(folds).tolist():
            if (predictor := without_fold(fold)) is None:
                continue
            own = np.flatnonzero(folds == fold)
            cast = predictor.ballots([self.pieces[at] for at in judged[own]], Settings(self.box))
            for at, ballot in zip(own, cast, strict=True):
                if ballot is not None:
                    errors[at] = (self.box.at(ballot.unit) - truths[at]) / self.spans
                    variances[at], blurs[at] = ballot.excused, ballot.blur
        return Scores(errors[None], variances[None], blurs[None])

    def all_stretches(self) -> Iterator[Recorded]:
        """This process's share of all the runs. They are read anew, unless the sample has them."""
        if sum(piece.rows.size for piece in self.pieces) == self.total_rows:
            yield from self.pieces[jax.process_index() :: jax.process_count()]
            return
        for rows in chunks(self.source, self.delays, CHUNK_ROWS):
            labels = cut_stretches(rows.starts)
            for part in split_rows(rows.take(labels >= 0), labels[labels >= 0]):
                yield Recorded(part)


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
    pieces: list[Recorded] = []
    box, held_out = seen.region.params, folds.held_out[:, :0]
    # Single rows, each at a value of its own, form nothing that could be identified.
    if folds.kind != "rows" and box.span.any():
        pieces, held_out = _cut_pieces(seen, folds)
    data = columns, source, delays, seen.total_rows
    trials = _choose_trials(pieces, held_out)
    return Known(pieces, held_out, trials, box, *data, most_floats, seed, progress)


def _cut_pieces(seen: Survey, folds: Folds) -> tuple[list[Recorded], Bool[np.ndarray, "folds _"]]:
    """The sample's stretches. Without any, the single rows at each value form one recording."""
    has_runs = (seen.stretches >= 0).any()
    used = np.flatnonzero((seen.stretches >= 0) | ~has_runs)
    groups = seen.stretches if has_runs else folds.recordings
    keys = np.column_stack([groups, folds.held_out.T])[used]
    _, first, labels = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(labels.ravel(), kind="stable")
    rows: Rows = seen.take(used[order])
    pieces = [Recorded(part) for part in split_rows(rows, labels.ravel()[order])]
    return pieces, folds.held_out[:, used[first]]


def _choose_trials(
    pieces: list[Recorded], held_out: Bool[np.ndarray, "folds pieces"]
) -> Int[np.ndarray, "recordings 2"]:
    """Pairs of a piece and a fold that lacks it, spread evenly over the folds."""
    sizes = np.array([piece.rows.size for piece in pieces], int)
    folds, indices = np.nonzero(
        held_out & ~held_out.all(1, keepdims=True) & (sizes >= LEAST_GROUP_ROWS)
    )
    sizes = sizes[indices]
    if not len(sizes):
        return np.zeros((0, 2), int)
    longest = np.sort(sizes)[::-1]
    usual = longest[np.searchsorted(np.cumsum(longest), _KEPT_SHARE * sizes.sum())]
    kept = np.flatnonzero(sizes >= _NEARLY * usual)
    count = min(len(kept), _MOST_RECORDINGS, -(-_MOST_TRIAL_ROWS // int(sizes[kept].mean())))
    return np.column_stack([indices, folds])[kept[np.linspace(0, len(kept) - 1, count).astype(int)]]
