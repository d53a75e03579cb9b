"""Grouped cross-validation: this module decides which rows are held out together.

`fit` calls `make_folds` on its sample of the data, in which a row is one transition. A fold is a
set of rows that a model is fitted without, and then tested on.

Rows of one run share their errors, and rows at one parameter value say nothing about the values
between. Holding out single rows of such data would reward a model that memorises them.

Leaving out levels tests the gaps between them. Leaving out groups tests a new specimen or day.
Among three levels, leaving out the middle one tests only a straight line, so runs are left out too.
Single rows are held out only on request, or where no other fold can be formed.

Copies and overlapping windows would leak between the folds. A model that has learned from one has
seen the other's noise, so it identifies that run better than it would a new one. Such runs are
therefore left out together.

Here `levels` holds each row's parameters, rounded to their levels, and `values` numbers the
distinct rows of `levels` in sorted order. So a value is a whole vector θ, of p levels. `labels` are
here not θ, but the numbers of each row's run, recording or group. A recording is what the user
passed, and gaps or spikes may cut it into several runs. `ranks` numbers the distinct rows of its
arguments, from 0.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array

from dcl_jax.data.groups import NO_GROUP
from dcl_jax.data.levels import at_levels, count_levels, ranks
from dcl_jax.data.recordings import Rows
from dcl_jax.runtime.checks import require_choice
from dcl_jax.validation.survey import Labels

# Each fold costs a fit of every model. _MOST_FOLDS bounds the folds of one way of leaving out,
# except that each parameter on a grid may have two, so three such parameters can give six.
# _RUN_FOLDS bounds the folds of runs that are left out in addition to levels.
_MOST_FOLDS, _RUN_FOLDS = 4, 2
# Among more than FEW_GROUPS values, runs or rows, one random fold says enough. That fold holds
# about FEW_GROUPS of them, but its share of the whole stays between the two _HELD_OUT_SHARES.
FEW_GROUPS, _HELD_OUT_SHARES = 30, (0.15, 1 / 3)
# Runs or values need this many rows on average. Smaller ones are single rows that happen to touch.
LEAST_GROUP_ROWS = 4
# Where no whole recording can be left out, as with one at each of two levels, each run is cut into
# this many parts.
_PARTS = 3
# Without the middle one of this many levels, a model can only draw a straight line.
FEW_LEVELS = 3
# Runs are compared by sequences of this many steps. A sequence counts only if at least half of its
# steps differ from the step before, since a sensor at rest or on a ramp repeats itself by chance.
_SEQUENCE_ROWS = 16
# Two runs overlap if this share of the sequences of one recur in the other.
_LEAST_SHARE = 0.1


class Folds(NamedTuple):
    """The folds of a cross-validation, as masks over the rows of the sample.

    Attributes:
        kinds: what each fold leaves out: "rows", "runs", "groups" or "values".
        recordings: a number for each row. Held-out rows with one number stand for one query. They
            are a run or a part of one, or all rows at one value if the runs are too short. So this
            differs from `Labels.recordings`, which numbers what the user passed.
        is_repeat: the rows of runs that overlap an earlier run, by a tenth or more of either. They
            are never identified, and each fold leaves them out along with the runs that they
            overlap.
    """

    kinds: tuple[str, ...]
    held_out: Bool[np.ndarray, "folds rows"]
    recordings: Int[np.ndarray, " rows"]
    is_repeat: Bool[np.ndarray, " rows"]

    @property
    def kind(self) -> str:
        """Return the main way of leaving out, which is that of the first fold."""
        return self.kinds[0]

    def take(self, rows: Bool[np.ndarray, " rows"]) -> "Folds":
        return Folds(self.kinds, *(field[..., rows] for field in self[1:]))


def distinct_rows(rows: Rows) -> Int[np.ndarray, " distinct"]:
    """Return the indices of the rows that are no copy of an earlier one."""
    # The first four fields are the states, the controls, the next states and the parameters.
    return np.sort(np.unique(ranks(*rows[:4]), return_index=True)[1])


def within(levels: Float[np.ndarray, "rows p"], kept: Bool[np.ndarray, " rows"]) -> np.ndarray:
    """Mark the rows whose parameters lie within the range of the `kept` rows.

    Only those make a fair test, since no query asks a model to extrapolate.
    """
    low, high = levels[kept].min(0, initial=np.inf), levels[kept].max(0, initial=-np.inf)
    return ((low <= levels) & (levels <= high)).all(1)


def _is_inner(levels: Float[np.ndarray, "rows p"]) -> Bool[np.ndarray, " rows"]:
    """Mark the rows that are at no corner of Π. Without a corner, a model must extrapolate."""
    return ~((levels == levels.min(0)) | (levels == levels.max(0))).all(1)


def make_folds(rows: Rows, labels: Labels, kind: str, rng: np.random.Generator) -> Folds:
    """Return the folds that `kind`, the `hold_out` argument of `fit`, asks for.

    The folds are formed from runs that do not overlap. Each repeated run is then left out wherever
    a run that it overlaps is.
    """
    require_choice(kind, ("auto", "rows", "runs", "groups", "values"), "hold_out")
    runs = ranks(labels.runs)
    overlap = overlaps(rows, runs)
    is_repeat = _repeated_runs(overlap)[runs]
    # With a single run left, no fold could be formed.
    is_repeat &= np.ptp(runs[~is_repeat]) > 0
    kept_labels = Labels(*(label[~is_repeat] for label in labels))
    folds = _folds_of(rows.take(~is_repeat), kept_labels, kind, rng)
    held_out = np.zeros((len(folds.kinds), rows.size), bool)
    # The offset keeps the repeated runs' numbers apart from those that the next line fills in.
    recordings = runs + rows.size
    held_out[:, ~is_repeat], recordings[~is_repeat] = folds.held_out, folds.recordings
    for fold in held_out:
        fold |= is_repeat & (overlap @ np.bincount(runs, fold) > 0)[runs]
    return Folds(folds.kinds, held_out, ranks(recordings), is_repeat)


def overlaps(rows: Rows, runs: Int[np.ndarray, " rows"]) -> csr_array:
    """Return a symmetric matrix over the runs, which is nonzero where two share samples.

    `runs` numbers each row's run, from 0. Runs are compared by short sequences of their outputs'
    steps, which stay the same even if each run was centred on its own mean.
    """
    count = runs.max() + 1
    if rows.size < _SEQUENCE_ROWS:
        return csr_array((count, count))
    # `rows.sizes[0]` counts the outputs, which come before any past samples in a row's state.
    steps = ranks(np.float32(rows.next_states - rows.states[:, : rows.sizes[0]]))
    sequences, owners = (sliding_window_view(series, _SEQUENCE_ROWS) for series in (steps, runs))
    is_varied = 2 * np.count_nonzero(np.diff(sequences), axis=1) >= _SEQUENCE_ROWS
    counted = is_varied & (owners[:, 0] == owners[:, -1])
    if not counted.any():
        return csr_array((count, count))
    # `holds` marks which run holds which sequence, and `shared` counts those that two runs share.
    places = owners[counted, 0], ranks(sequences[counted])
    holds = csr_array((np.ones(counted.sum()), places), (count, len(steps))).sign()
    shared = holds @ holds.T
    is_held = shared.multiply(1 / np.maximum(shared.diagonal(), 1)[:, None]) >= _LEAST_SHARE
    return csr_array(is_held + is_held.T, dtype=float)


def _repeated_runs(overlap: csr_array) -> Bool[np.ndarray, " runs"]:
    """Mark the runs to set aside so that no two of the rest overlap. Earlier runs are kept."""
    is_repeat = np.zeros(overlap.shape[0], bool)
    for run in np.flatnonzero(overlap.sum(1) > 1):
        if not is_repeat[run]:
            partners = overlap[[run]].indices
            is_repeat[partners[partners > run]] = True
    return is_repeat


def _folds_of(rows: Rows, labels: Labels, kind: str, rng: np.random.Generator) -> Folds:
    """Return the folds for runs of which no two overlap.

    "auto" leaves out groups, and inner values (those at no corner of Π), where it can. Without
    folds of groups, it also leaves out runs if a parameter has three levels or θ passes through
    several values within a recording. If that gives no fold, it falls back on whole recordings,
    then on parts of runs, and last on single rows.
    """
    levels = at_levels(np.asarray(rows.params))
    values, runs = ranks(levels), ranks(labels.runs)
    most_labels = len(distinct_rows(rows)) / LEAST_GROUP_ROWS
    has_runs, has_values = runs.max() < most_labels, values.max() < most_labels
    inner = _is_inner(levels)
    by_kind: dict[str, list[np.ndarray]] = {"groups": [], "values": [], "runs": [], "rows": []}
    if kind in ("auto", "groups") and labels.groups.min() != NO_GROUP:
        by_kind["groups"] = _spared(labels.groups, levels, _MOST_FOLDS)
    if kind == "groups" and not by_kind["groups"]:
        raise ValueError(
            'hold_out="groups" needs runs in two or more groups whose parameters overlap. Give '
            "each run its group, or leave hold_out at its default."
        )
    if kind == "values" and not inner.any():
        raise ValueError(
            'hold_out="values" needs a parameter value between the extremes. Record at a third '
            'value, or use hold_out="runs".'
        )
    if kind == "values" or (kind in ("auto", "groups") and has_values and inner.any()):
        by_kind["values"] = _whole_levels(levels, values) or _deal(values, values, inner, rng)
        # A sweep is one recording that passes through several values. A fold of levels still learns
        # from the rest of that recording, so only leaving it out whole tests a new one.
        is_swept = ranks(labels.recordings, values).max() > ranks(labels.recordings).max()
        is_few = bool((count_levels(levels) == FEW_LEVELS).any())
        if kind == "auto" and has_runs and (is_few or is_swept) and not by_kind["groups"]:
            by_kind["runs"] = _spared(labels.recordings, levels, _RUN_FOLDS, keeps_levels=is_few)
    if not any(by_kind.values()) and (kind == "runs" or (kind == "auto" and has_runs)):
        by_kind["runs"] = _spared(labels.recordings, levels, _MOST_FOLDS, rng=rng)
        if not by_kind["runs"]:
            runs = ranks(runs, _parts_of(runs))
            by_kind["runs"] = _deal(runs, values, np.ones(rows.size, bool), rng)
    if not any(by_kind.values()):
        by_kind["rows"] = _deal(ranks(*rows[:4]), values, np.ones(rows.size, bool), rng)
    kinds = tuple(name for name, folds in by_kind.items() for _ in folds)
    held_out = np.array([fold for folds in by_kind.values() for fold in folds])
    return Folds(kinds, held_out, runs if has_runs else values, np.zeros(rows.size, bool))


def _whole_levels(
    levels: Float[np.ndarray, "rows p"], values: Int[np.ndarray, " rows"]
) -> list[np.ndarray]:
    """Return folds that leave out whole inner levels of each parameter that lies on a grid.

    On a grid of values, the neighbours of a missing node still show its level of each parameter.
    Only the loss of a whole level tests the gaps. The list is empty if there is no grid.
    """
    points = levels[np.unique(values, return_index=True)[1]]

    def is_gridded(column: Float[np.ndarray, " points"]) -> bool:
        """Return whether the levels are few, and most points share theirs with another point."""
        counts = np.unique(column, return_counts=True)[1]
        return 2 < len(counts) <= FEW_GROUPS and 2 * int(np.sum(counts == 1)) < len(column)

    gridded = levels.T[list(map(is_gridded, points.T))]
    folds = []
    for column in gridded:
        inner = np.unique(column)[1:-1]
        count = min(len(inner), max(_MOST_FOLDS // len(gridded), 2))
        folds += [np.isin(column, inner[first::count]) for first in range(count)]
    return folds


def _deal(
    labels: Int[np.ndarray, " rows"],
    values: Int[np.ndarray, " rows"],
    eligible: Bool[np.ndarray, " rows"],
    rng: np.random.Generator | None,
    most: int = _MOST_FOLDS,
) -> list[np.ndarray]:
    """Deal the labels of the `eligible` rows into at most `most` folds, and return their masks.

    They are dealt in order of their parameters, which keeps neighbours in different folds. With
    `rng` and more than FEW_GROUPS labels, a single fold is drawn at random instead.
    """
    distinct, first_rows = np.unique(labels[eligible], return_index=True)
    order = distinct[np.lexsort((first_rows, values[eligible][first_rows]))]
    if rng and len(order) > FEW_GROUPS:
        share = np.clip(FEW_GROUPS / len(order), *_HELD_OUT_SHARES)
        return [np.isin(labels, rng.permutation(order)[: round(share * len(order))])]
    count = min(len(order), most)
    return [np.isin(labels, order[first::count]) for first in range(count)]


def _spared(
    labels: Int[Any, " rows"],
    levels: Float[np.ndarray, "rows p"],
    most: int,
    rng: np.random.Generator | None = None,
    keeps_levels: bool = False,
) -> list[np.ndarray]:
    """Return folds of whole groups or recordings that the remaining rows can identify.

    `labels` numbers each row's group or recording, and `most` and `rng` are as in `_deal`. A label
    can be spared, that is left out, if another label shares one of its values. It can also be
    spared if it has a value that is no corner of Π, though its fold may then lose that value.
    `keeps_levels` forbids this second case, for folds that are to test a new run at a level that
    the model knows.
    """
    values = ranks(levels)
    cells = np.unique(ranks(labels, values), return_index=True)[1]
    is_shared = np.bincount(values[cells])[values] > 1
    eligible = np.isin(labels, labels[is_shared if keeps_levels else is_shared | _is_inner(levels)])
    folds = _deal(labels, values, eligible, rng, most)
    return [fold for fold in folds if (within(levels, ~fold) & fold).any()]


def _parts_of(runs: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Return which of the _PARTS equal parts of its run each row lies in."""
    _, first, lengths = np.unique(runs, return_index=True, return_counts=True)
    return _PARTS * (np.arange(len(runs)) - first[runs]) // lengths[runs]
