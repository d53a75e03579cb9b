"""This module builds the ensemble: it chooses among the candidates, and fits them on all runs.

`fit` calls `assemble` last. A candidate is a cross-validated model that may become a member. A
`Choice` says which of its variants, such as its ridges, are averaged, and with what weights.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dcl_jax.data.columns import Columns
from dcl_jax.data.groups import NO_GROUP
from dcl_jax.diagnostics.baseline import take_baseline
from dcl_jax.diagnostics.look_alikes import look_alikes
from dcl_jax.models.candidates import Candidate
from dcl_jax.models.ensemble import Ensemble, choose_trackers, make_ensemble
from dcl_jax.models.one_step.model import ONE_STEP_NAME
from dcl_jax.runtime import processes
from dcl_jax.runtime.display import progress_bar
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.record import CrossValidation
from dcl_jax.validation.scores import on_error_scale
from dcl_jax.validation.selection import Choice, Selection

# Fewer left-out groups than this get a note, since Student's quantile is then over twice the normal
# one.
_ENOUGH_GROUPS = 4


def select(
    known: KnownRuns, candidates: Sequence[Candidate]
) -> tuple[dict[int, Choice], CrossValidation]:
    """Return the chosen members by their candidates' indices, and their cross-validation.

    The one-step model (ONE_STEP_NAME) and the state-space model, which `simulates`, are kept
    whatever their weight, since they also forecast and track.
    """
    is_kept = [candidate.simulates or candidate.name == ONE_STEP_NAME for candidate in candidates]
    least_rows = np.array([candidate.least_rows for candidate in candidates])
    scores = [on_error_scale(candidate.scores, known) for candidate in candidates]
    predicts = np.array([candidate.scores.predicts for candidate in candidates])
    selection = Selection(known, scores, least_rows, predicts, np.flatnonzero(is_kept).tolist())
    choices = selection.choose(np.ones(len(known.tests), bool))
    return choices, selection.record(choices)


def accuracy_so_far(known: KnownRuns, candidates: Sequence[Candidate], columns: Columns) -> str:
    """Return the intervals' half-widths that these candidates reach, for the progress display."""
    if not candidates:
        return ""
    validation = select(known, candidates)[1]
    widths = [
        f"{width:.1%}" if is_ratio else f"{width:.2g}"
        for width, is_ratio in zip(validation.half_width, validation.in_ratios, strict=True)
    ]
    rows = zip(columns.params, widths, validation.passed, strict=True)
    return ", ".join(f"{name} to ±{width}" for name, width, passed in rows if passed)


def _notes(
    known: KnownRuns, validation: CrossValidation, candidates: Sequence[Candidate]
) -> Iterator[str]:
    """Yield the report's notes on repeated runs, on too few groups, and on stopped searches."""
    if known.is_repeat.any():
        yield (
            f"{known.is_repeat.sum()} of {len(known.lengths)} known runs hold the same samples as "
            "others, as copies or overlapping windows do. Cross-validation kept such runs "
            "together. They add little, so pass each recording once."
        )
    if 0 < validation.groups < _ENOUGH_GROUPS:
        yield (
            f"Only {validation.groups} group(s) could be left out. So few show poorly how a new "
            f"one differs, which widens the interval. Record {_ENOUGH_GROUPS} or more."
        )
    if not validation.groups and (known.labels.groups != NO_GROUP).any():
        yield (
            "No group could be left out and identified from the others. That takes two or more "
            "groups whose parameters overlap, and hold_out at its default."
        )
    if stopped := " ".join(candidate.stopped for candidate in candidates if candidate.stopped):
        yield f"{stopped} exhaustive=True or --exhaustive runs every search to its end."


def assemble(
    known: KnownRuns, candidates: Sequence[Candidate], notes: Sequence[str], progress: bool | None
) -> Ensemble:
    """Choose the members, fit them on all known runs, and return the ensemble with its records.

    `notes` are remarks for the report. In a JAX job on several hosts, the hosts may round
    differently, so all processes take the choices and members of the first.
    """
    choices, validation = select(known, candidates)
    indices, validation = processes.from_first((np.array(list(choices)), validation))
    # A process that did not choose a member itself still needs a Choice to receive it into.
    spare = next(iter(choices.values()))
    chosen = [(candidates[k], processes.from_first(choices.get(k, spare))) for k in indices]
    members: list[Any] = []
    for candidate, choice in progress_bar(chosen, "Fitting the members", progress):
        # None means that no fold is left out.
        member = candidate.fit(choice, None)
        # The one-step model may hold the user's own function, and is the same on every process.
        members.append(member if candidate.name == ONE_STEP_NAME else processes.from_first(member))
    leader = members[np.argmax(validation.weights.sum(1) * [fitted.predicts for fitted in members])]
    # These spans lie between two values of a parameter at which the machine behaves alike.
    spans = processes.from_first(look_alikes(known, validation, leader))
    validation = dataclasses.replace(validation, look_alikes=spans)
    # A recursion is the windows' forecaster, which is kept even if no window is a member.
    recursions = (candidate.recursion for candidate in candidates if candidate.recursion)
    ensemble = make_ensemble(
        tuple(candidate.name for candidate, _ in chosen),
        tuple(members),
        known.box,
        validation,
        baseline=processes.from_first(take_baseline(known, validation, chosen, members)),
        notes=(*notes, *_notes(known, validation, candidates)),
        recursion=processes.from_first(next(recursions, None)),
        known=known.shortened(),
    )
    return dataclasses.replace(ensemble, trackers=choose_trackers(ensemble))
