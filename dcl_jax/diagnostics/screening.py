"""Outlier screening before the fit, for known runs that disagree with their label or the rest.

A few quick windows identify each run without having learned from it. A wrong run spoils the windows
that identify the others, so the likeliest suspects are barred from them, and are only then compared
with the rest. A suspect is left out where the other runs at its own value contradict it beyond
doubt. Any other suspect is named and kept, so no value is ever lost.

A quick cross-validation that identifies every known run by a few NARX windows.

The folds leave out runs and not levels, so the runs at the ends of the range get an estimate too.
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
from dcl_jax.runtime.numbers import SLACK, TINY, as_normal

# The folds are few, since every fit pays for them.
_FOLDS = 4

# Among fewer runs than this, none can be called the odd one.
_LEAST_RUNS = 6
# At most the share _SUSPECTED of the runs is suspected. The errors of the rest choose the best
# _VARIANTS of the windows' variants.
_SUSPECTED, _VARIANTS = 0.2, 8
# A run is barred if its error or its residuals are this many times the usual ones.
_FAR = 3.0
# A barred run is named beyond this standard normal deviate, which one of 15 sound runs exceeds
# once in 300 fits if the errors are normal.
_OUTLYING = 3.7
# Real errors have heavier tails. So a run is left out only if its error is _FAR_ERROR times, or a
# channel's standard deviation _HUGE_MOTION times, that of every unsuspected run. At least
# _WITNESSES unsuspected runs must also share its level.
_FAR_ERROR, _HUGE_MOTION, _WITNESSES = 10.0, 5.0, 2


class Screened(NamedTuple):
    """This holds each variant's result on each run, with θ in the unit cube of Π."""

    estimates: Float[np.ndarray, "variants runs p"]
    variances: Float[np.ndarray, "variants runs p"]
    losses: Float[np.ndarray, "variants runs"]


def screen(
    task: Task, pieces: Int[np.ndarray, " runs"], barred: Bool[np.ndarray, " runs"]
) -> Screened | None:
    """Identify each of these pieces of the known runs, by windows that were fitted without it.

    No window learns from the `barred` runs, or from repeats. The result is None if the runs are too
    short for any window.
    """
    known = task.known
    if not (layouts := ladder(int(known.longest[pieces].min()), *known.sizes[:2])):
        return None
    # Dealt in order of value, recordings at one value fall into different folds. A sweep is dealt
    # piece by piece, since no other recording may be left to identify it.
    places = ranks(known.levels[:, ::-1], known.labels.recordings)
    dealt_to = np.full(places.max() + 1, -1)
    dealt_to[np.unique(places[pieces])] = np.arange(len(np.unique(places[pieces]))) % _FOLDS
    folds, held_out = dealt_to[places[pieces]], dealt_to[places] == np.arange(_FOLDS)[:, None]
    held_out[:, [*pieces[barred], *np.flatnonzero(known.is_repeat)]] = True
    tests = np.column_stack([pieces, folds])
    dealt = dataclasses.replace(known, kinds=("runs",) * _FOLDS, held_out=held_out, tests=tests)
    # The whole ladder's plan shares compiled code with the fit.
    plan, spans = (
        make_plan(known, layouts, task.effort.most_floats),
        max(len(layout.past) for layout in layouts),
    )
    chosen = [
        layout for layout in layouts if len(layout.past) == spans and layout.ahead != 1
    ] or layouts
    results = [
        (fitted.scores[0].errors + known.units[pieces], fitted.scores[0].variances, fitted.losses)
        for fitted in fit_layouts(task._replace(known=dealt), plan, chosen)
    ]
    return Screened(*map(np.concatenate, zip(*results, strict=True))) if results else None


class Suspects(NamedTuple):
    """The pieces of the known runs that disagree with the others.

    Attributes:
        estimates: the parameters that each behaves like, in the user's units.
        residuals: the residuals' size over that of the other runs if it stands out, or else 0.
        is_contradicted: whether the runs at its own value leave no doubt.
    """

    pieces: Int[np.ndarray, " suspects"]
    estimates: Float[np.ndarray, "suspects p"]
    residuals: Float[np.ndarray, " suspects"]
    is_contradicted: Bool[np.ndarray, " suspects"]


class _Opinion(NamedTuple):
    """What the windows say of each run, as medians over the best variants, in Π's unit cube.

    Attributes:
        squares: the squared errors, with the variance that each variant expects added.
        log_residuals: the logarithm of the residuals' size, over the median run's.
    """

    estimates: Float[np.ndarray, "runs p"]
    errors: Float[np.ndarray, "runs p"]
    squares: Float[np.ndarray, "runs p"]
    log_residuals: Float[np.ndarray, " runs"]


def _opinion(identified: Screened, labels: Float[np.ndarray, "runs p"]) -> _Opinion:
    """Pool the variants that identify most of the runs best. `labels` are in the unit cube of Π."""
    # No window can place a run beyond the values of the others.
    others = ~np.eye(len(labels), dtype=bool)[:, :, None]
    low, high = np.where(others, labels, np.inf).min(1), np.where(others, labels, -np.inf).max(1)
    errors = np.clip(identified.estimates, low, high) - np.clip(labels, low, high)
    squares = np.nan_to_num(errors**2 + np.minimum(identified.variances, 1), nan=1)
    trusted = np.sort(squares, axis=1)[:, : len(labels) - int(_SUSPECTED * len(labels))]
    best = np.argsort(trusted.mean(1), axis=0)[:_VARIANTS, None, :]
    estimates, errors, squares = (
        np.median(np.take_along_axis(field, best, 0), axis=0)
        for field in (identified.estimates, errors, squares)
    )
    logs = np.log(identified.losses[best.ravel()]) / 2
    logs = np.median(logs - np.median(logs, axis=1, keepdims=True), axis=0)
    return _Opinion(estimates, errors, squares, logs)


def find_suspects(task: Task) -> Suspects:
    """Return the pieces that disagree with the others, from two rounds of identification.

    The first round learns from all pieces, and bars the oddest. The second learns without those,
    and tests their errors and residuals against the rest's by Student's t.
    """
    known = task.known
    pieces = known.long_enough[~known.is_repeat[known.long_enough]]
    labels, levels, count = known.units[pieces], known.levels[pieces], len(pieces)
    no_suspects = Suspects(pieces[:0], labels[:0], np.zeros(0), np.zeros(0, bool))
    if count < _LEAST_RUNS or not (identified := screen(task, pieces, np.zeros(count, bool))):
        return no_suspects
    # An error points to a wrong label only if it reaches halfway to another level.
    gaps = abs(levels[:, None] - levels) / known.spans
    halfway = np.where(gaps > 0, gaps, np.inf).min(1) / 2

    def slips(opinion: _Opinion) -> Float[np.ndarray, "runs p"]:
        """Return the size of each error that reaches halfway to another level, or else 0."""
        return np.where(abs(opinion.errors) > halfway, abs(opinion.errors), 0)

    first = _opinion(identified, labels)
    oddness = np.max(slips(first) / np.sqrt(np.median(first.squares, axis=0) + TINY), axis=1)
    oddness = np.maximum(oddness, np.exp(first.log_residuals))
    barred = (oddness > _FAR) & (np.argsort(np.argsort(-oddness)) < _SUSPECTED * count)
    if not (barred.any() and (identified := screen(task, pieces, barred))):
        return no_suspects
    second, unbarred_count = _opinion(identified, labels), int(np.sum(~barred))
    ratios = slips(second) / np.sqrt(second.squares[~barred].mean(0) + TINY)
    is_mislabelled = as_normal(ratios.max(1), unbarred_count) > _OUTLYING
    logs = second.log_residuals - second.log_residuals[~barred].mean()
    is_unlike = (
        as_normal(logs / (logs[~barred].std(ddof=1) + SLACK), unbarred_count - 1) > _OUTLYING
    )
    is_unlike &= logs > np.log(_FAR)
    is_suspect = barred & (is_mislabelled | is_unlike)

    # A run in other units would set every scale of the fit.
    spreads = np.array([np.hstack(known.piece(at).rows[1:3]).std(0) for at in pieces])
    is_huge = is_unlike & (spreads > _HUGE_MOTION * spreads[~is_suspect].max(0)).any(1)
    worst = np.sqrt(second.squares[~is_suspect].max(0))
    is_far = is_mislabelled & (slips(second) > _FAR_ERROR * worst).any(1)
    witnesses = np.sum(~gaps.any(2) & ~is_suspect, axis=1)
    estimates = known.box.lower + second.estimates * known.box.span
    is_contradicted = (is_huge | is_far) & (witnesses >= _WITNESSES)
    fields = pieces, estimates, is_unlike * np.exp(logs), is_contradicted
    return Suspects(*(field[is_suspect] for field in fields))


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

    Each process looks for the suspects in its own share of the source.
    """
    known, suspects = task.known, processes.from_first(find_suspects(task))
    left_out, notes = set[str](), list[str]()
    for name, recording in source.named() if len(suspects.pieces) else ():
        inside = [_holds(recording, known.piece(piece).rows) for piece in suspects.pieces]
        if any(inside):
            # Part of a sweep, or of a table of transitions, is no reason to lose the whole.
            if suspects.is_contradicted[inside].any() and np.asarray(recording.params).ndim == 1:
                left_out.add(name)
            at = inside.index(True)
            label = known.values[suspects.pieces[at]]
            notes.append(_note(columns, label, suspects, at, name, name in left_out))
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
        np.array_equal(states[at : at + rows.size], rows.next_states) for at in begins
    )


def _note(
    columns: Columns, values: np.ndarray, suspects: Suspects, at: int, name: str, is_left_out: bool
) -> str:
    """Return the note on suspect `at`, which has the label `values` in the recording `name`."""
    label = describe_params(columns, values, digits=3)
    if suspects.residuals[at]:
        text = (
            f"{name} ({label}) is unlike the other known runs: its residuals are "
            f"{suspects.residuals[at]:.2g} times theirs. Check its sensors, units and label."
        )
    else:
        behaviour = describe_params(columns, suspects.estimates[at], digits=3)
        text = f"{name} is labelled {label}, but behaves like {behaviour}."
    if is_left_out:
        return f"{text} It was left out; screen=False or --no-screen keeps it."
    return f"{text} It was kept; if it is wrong, mend or remove it and fit again."
