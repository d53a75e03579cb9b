"""Outlier screening before the fit, for known runs that disagree with their label or the rest.

A few quick windows (NARX regressions) identify each run without having learned from it. A wrong run
spoils the windows that identify the others, so the likeliest suspects are barred, which means that
no window learns from them. Only then are they compared with the rest. A suspect is left out where
the other runs at its own value contradict it beyond doubt. Any other suspect is named and kept, so
no value is ever lost.

The folds leave out runs and not levels, so the runs at the ends of the range get an estimate too. A
piece is a known run or a part of a long one, a variant is a window with one choice of settings, and
p counts the parameters.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.columns import Columns, describe_params
from dcl_jax.data.levels import ranks
from dcl_jax.data.recordings import Recording, Rows, Trajectory
from dcl_jax.data.stream import Source
from dcl_jax.models.candidates import Task
from dcl_jax.models.windows.fit import fit_layouts
from dcl_jax.models.windows.layout import ladder
from dcl_jax.models.windows.layout_fit import make_plan
from dcl_jax.runtime import processes
from dcl_jax.runtime.numbers import ROUNDING, TINY, as_normal
from dcl_jax.validation.known import KnownRuns

# The folds are few, since every fit pays for them.
_FOLDS = 4
# Among fewer runs than this, none can be called the odd one.
_LEAST_RUNS = 6
# At most the share _SUSPECTED of the runs is suspected. The errors of the rest choose the best
# _VARIANTS of the windows' variants.
_SUSPECTED, _VARIANTS = 0.2, 8
# A run is barred if its error or its residuals are this many times the usual ones.
_FAR = 3.0
# A barred run is named beyond this standard normal deviate, which one of 15 correct runs exceeds
# once in 300 fits if the errors are normal.
_OUTLYING = 3.7
# Real errors have heavier tails. So a run is left out only if its error is _FAR_ERROR times, or a
# channel's usual change from row to row _HUGE_MOTION times, that of every unsuspected run. At least
# _WITNESSES unsuspected runs must also share its level.
_FAR_ERROR, _HUGE_MOTION, _WITNESSES = 10.0, 5.0, 2
_LEFT_OUT = "It was left out; screen=False or --no-screen keeps it."
_KEPT = "It was kept; if it is wrong, mend or remove it and fit again."


class _Suspects(NamedTuple):
    """The pieces of the known runs that disagree with the others.

    Attributes:
        pieces: their indices in the known runs.
        estimates: the parameters that each behaves like, in the user's units.
        residuals: the residuals' size over that of the other runs if it stands out, or else 0.
        is_contradicted: whether the runs at its own value leave no doubt.
    """

    pieces: Int[np.ndarray, " suspects"]
    estimates: Float[np.ndarray, "suspects p"]
    residuals: Float[np.ndarray, " suspects"]
    is_contradicted: Bool[np.ndarray, " suspects"]


class _Opinion(NamedTuple):
    """What the windows say of each run, as medians over the best variants.

    Estimates and errors are in the unit cube of Π, where each parameter runs from 0 to 1.

    Attributes:
        squares: the squared errors, with the variance that each variant expects from noise added.
        log_residuals: the logarithm of the residuals' size, over the median run's.
    """

    estimates: Float[np.ndarray, "runs p"]
    errors: Float[np.ndarray, "runs p"]
    squares: Float[np.ndarray, "runs p"]
    log_residuals: Float[np.ndarray, " runs"]


def _dealt(known: KnownRuns, pieces: Int[np.ndarray, " runs"], barred: np.ndarray) -> KnownRuns:
    """Return the known runs in folds that test each piece, and hold out barred runs and repeats.

    `barred` is a mask over `pieces`, and repeats are copies of other runs. Dealt in order of value,
    recordings at one value fall into different folds. A sweep, in which θ changes slowly, is dealt
    piece by piece, since no other recording may be left to identify it.
    """
    places = ranks(known.levels[:, ::-1], known.labels.recordings)
    tested_places = np.unique(places[pieces])
    folds = np.full(places.max() + 1, -1)
    folds[tested_places] = np.arange(len(tested_places)) % _FOLDS
    held_out = folds[places] == np.arange(_FOLDS)[:, None]
    held_out[:, [*pieces[barred], *np.flatnonzero(known.is_repeat)]] = True
    tests = np.column_stack([pieces, folds[places[pieces]]])
    return dataclasses.replace(known, kinds=("runs",) * _FOLDS, held_out=held_out, tests=tests)


def _opinion(task: Task, pieces: Int[np.ndarray, " runs"], barred: np.ndarray) -> _Opinion | None:
    """Identify each piece by windows that were fitted without it, and pool the best variants.

    The result is None if the runs are too short for any window.
    """
    known = task.known
    if not (layouts := ladder(int(known.longest[pieces].min()), *known.sizes[:2])):
        return None
    # The ladder lists every shape of window that the runs allow. The plan is made for all of it, so
    # as to share compiled code with the fit.
    plan = make_plan(known, layouts, task.effort.most_floats)
    if not barred.any():
        # Nothing is barred in the first round, which every fit pays for and which only has to find
        # the likely suspects. So it tries just the windows with the most lags, and of those it
        # skips the ones that predict one stride ahead.
        most_spans = max(len(layout.past) for layout in layouts)
        longest = [layout for layout in layouts if len(layout.past) == most_spans]
        layouts = [layout for layout in longest if layout.ahead != 1] or layouts
    labels = known.units[pieces]
    dealt = task._replace(known=_dealt(known, pieces, barred))
    results = [
        (fitted.scores[0].errors + labels, fitted.scores[0].variances, fitted.losses)
        for fitted in fit_layouts(dealt, plan, layouts)
    ]
    if not results:
        return None
    # Each of these has the variants along its first axis, and the runs along its second.
    estimates, variances, losses = map(np.concatenate, zip(*results, strict=True))

    # No window can place a run beyond the values of the others.
    others = ~np.eye(len(labels), dtype=bool)[:, :, None]
    low, high = np.where(others, labels, np.inf).min(1), np.where(others, labels, -np.inf).max(1)
    errors = np.clip(estimates, low, high) - np.clip(labels, low, high)
    squares = np.nan_to_num(errors**2 + np.minimum(variances, 1), nan=1)
    trusted = np.sort(squares, axis=1)[:, : len(labels) - int(_SUSPECTED * len(labels))]
    best = np.argsort(trusted.mean(1), axis=0)[:_VARIANTS, None, :]
    estimates, errors, squares = (
        np.median(np.take_along_axis(field, best, 0), axis=0)
        for field in (estimates, errors, squares)
    )
    logs = np.log(losses[best.ravel()]) / 2
    logs = np.median(logs - np.median(logs, axis=1, keepdims=True), axis=0)
    return _Opinion(estimates, errors, squares, logs)


def _find_suspects(task: Task) -> _Suspects:
    """Return the pieces that disagree with the others, from two rounds of identification.

    The first round learns from all pieces, and bars the oddest. The second learns without those,
    and tests their errors and residuals against the rest's by Student's t.
    """
    known = task.known
    pieces = known.long_enough[~known.is_repeat[known.long_enough]]
    count = len(pieces)
    no_suspects = _Suspects(pieces[:0], known.units[:0], np.zeros(0), np.zeros(0, bool))
    if count < _LEAST_RUNS or not (first := _opinion(task, pieces, np.zeros(count, bool))):
        return no_suspects
    # An error points to a wrong label only if it reaches halfway to another level.
    # `gaps` has the shape (runs, runs, p), in shares of each parameter's range.
    gaps = abs(known.levels[pieces, None] - known.levels[pieces]) / known.spans
    halfway = np.where(gaps > 0, gaps, np.inf).min(1) / 2

    def slips(opinion: _Opinion) -> Float[np.ndarray, "runs p"]:
        """Return the size of each error that reaches halfway to another level, or else 0."""
        return np.where(abs(opinion.errors) > halfway, abs(opinion.errors), 0)

    oddness = np.max(slips(first) / np.sqrt(np.median(first.squares, axis=0) + TINY), axis=1)
    oddness = np.maximum(oddness, np.exp(first.log_residuals))
    barred = (oddness > _FAR) & (np.argsort(np.argsort(-oddness)) < _SUSPECTED * count)
    if not (barred.any() and (second := _opinion(task, pieces, barred))):
        return no_suspects
    unbarred_count = int(np.sum(~barred))
    ratios = slips(second) / np.sqrt(second.squares[~barred].mean(0) + TINY)
    is_mislabelled = as_normal(ratios.max(1), unbarred_count) > _OUTLYING
    logs = second.log_residuals - second.log_residuals[~barred].mean()
    surprises = as_normal(logs / (logs[~barred].std(ddof=1) + ROUNDING), unbarred_count - 1)
    is_unlike = (surprises > _OUTLYING) & (logs > np.log(_FAR))
    is_suspect = barred & (is_mislabelled | is_unlike)

    # A run in other units would set every scale of the fit. Its changes from row to row are huge,
    # unlike those of a sound run that only wanders far, as an angle does over many turns.
    runs = (known.piece(piece).rows for piece in pieces)
    signals = (np.hstack([run.controls, run.next_states]) for run in runs)
    changes = np.array([np.diff(signal, axis=0).std(0) for signal in signals])
    is_huge = is_unlike & (changes > _HUGE_MOTION * changes[~is_suspect].max(0)).any(1)
    worst = np.sqrt(second.squares[~is_suspect].max(0))
    is_far = is_mislabelled & (slips(second) > _FAR_ERROR * worst).any(1)
    witnesses = np.sum(~gaps.any(2) & ~is_suspect, axis=1)
    estimates = known.box.lower + second.estimates * known.box.span
    is_contradicted = (is_huge | is_far) & (witnesses >= _WITNESSES)
    fields = pieces, estimates, is_unlike * np.exp(logs), is_contradicted
    return _Suspects(*(field[is_suspect] for field in fields))


class _Without(Source):
    """A source without the recordings that have these names."""

    def __init__(self, source: Source, names: set[str]) -> None:
        self._source, self._names, self.columns = source, names, source.columns

    def recordings(self) -> Iterator[Recording]:
        return (recording for _, recording in self.named())

    def named(self) -> Iterator[tuple[str, Recording]]:
        return (pair for pair in self._source.named() if pair[0] not in self._names)


def screened(source: Source, task: Task, columns: Columns) -> tuple[Source, list[str]]:
    """Return the source without the runs that are left out, and a note on each suspect.

    In a JAX job on several hosts, each process looks for the suspects in its own share of the
    source.
    """
    suspects = processes.from_first(_find_suspects(task))
    if not len(suspects.pieces):
        return source, []
    left_out, notes = set[str](), list[str]()
    for name, recording in source.named():
        inside = [_holds(recording, task.known.piece(piece).rows) for piece in suspects.pieces]
        if not any(inside):
            continue
        # Part of a sweep, or of a table of transitions, is no reason to lose the whole.
        if suspects.is_contradicted[inside].any() and np.asarray(recording.params).ndim == 1:
            left_out.add(name)
        complaint = _complaint(name, columns, task.known, suspects, inside.index(True))
        notes.append(f"{complaint} {_LEFT_OUT if name in left_out else _KEPT}")
    texts = processes.gather(np.frombuffer("\n".join(notes).encode(), np.uint8))
    notes = [line for text in texts for line in text.tobytes().decode().splitlines()]
    is_any_left_out = any(processes.gather(np.array(bool(left_out))))
    return _Without(source, left_out) if is_any_left_out else source, notes


def _holds(recording: Recording, rows: Rows) -> bool:
    """Return whether these rows were cut from the recording."""
    states = recording.states[1:] if isinstance(recording, Trajectory) else recording.next_states
    begins = np.flatnonzero((np.asarray(states) == rows.next_states[0]).all(1))
    labelled = (np.atleast_2d(np.asarray(recording.params)) == rows.params[0]).all(1)
    return bool(labelled.any() or len(labelled) > 1) and any(
        np.array_equal(states[begin : begin + rows.size], rows.next_states) for begin in begins
    )


def _complaint(
    name: str, columns: Columns, known: KnownRuns, suspects: _Suspects, index: int
) -> str:
    """Return what is odd about the suspect with this index, which is in the recording `name`."""
    label = describe_params(columns, known.values[suspects.pieces[index]], digits=3)
    if suspects.residuals[index]:
        return (
            f"{name} ({label}) is unlike the other known runs: its residuals are "
            f"{suspects.residuals[index]:.2g} times theirs. Check its sensors, units and label."
        )
    behaviour = describe_params(columns, suspects.estimates[index], digits=3)
    return f"{name} is labelled {label}, but behaves like {behaviour}."
