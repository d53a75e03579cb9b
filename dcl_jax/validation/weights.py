"""From the candidates' errors on left-out runs to a panel: who is seated, and with what weight."""

import dataclasses
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.diagnostics.baseline import take_baseline
from dcl_jax.models import ensemble as vote
from dcl_jax.models.interface import (
    MOST_VARIANTS,
    VAGUE,
    Candidates,
    Choice,
    Predictor,
    Scores,
)
from dcl_jax.runtime import processes
from dcl_jax.validation.known import Known
from dcl_jax.validation.record import NEGLIGIBLE, CrossValidation, Panel

# More seats cost every query time, and gained no accuracy.
_SEATS = 10
# Each reserve can read a query this many times shorter than the one before it.
_SHORTER = 2.0
# Below any squared error, and far enough from zero that its powers stay finite.
_EXACT = 1e-30


class Election(NamedTuple):
    """The variants that vote, with weights that sum to 1 for each parameter."""

    variants: Int[np.ndarray, " kept"]
    weights: Float[np.ndarray, "kept p"]

    def errors(self, scores: Scores) -> Float[np.ndarray, "recordings p"]:
        return np.einsum("vp,vrp->rp", self.weights, scores.errors[self.variants])


def merits(
    scores: Scores, truths: Float[np.ndarray, "recordings p"]
) -> Float[np.ndarray, "variants p"]:
    """Weights ∝ 1 / (error^values · blur), with root mean squares over the recordings.

    That is the likelihood of errors of unknown size, where runs at one value share theirs. Among
    hundreds of variants some are right by luck. The blur cannot be, and counts as one more value.
    """
    values = min(len(np.unique(truths, axis=0)), 2 * vote.SHARPNESS)
    squares = np.log(np.mean(scores.errors**2 + scores.variances, axis=1) + _EXACT)
    logs = -(values * squares + np.log(scores.blurs + _EXACT).mean(1)) / 2
    weights = np.exp(logs - logs.max(0)) + _EXACT
    return weights / weights.sum(0)


def _seat(weights: Float[np.ndarray, "candidates p"], candidates: Candidates) -> list[int]:
    """Those always kept, the best for each parameter, and reserves for ever shorter queries."""
    seated, least_rows = {0, *candidates.kept}, candidates.least_rows
    for column in weights.T:
        order = np.argsort(-column, kind="stable")
        leaders = order[: max(_SEATS // weights.shape[1], _SEATS // 2)]
        seated |= set(leaders[column[leaders] >= NEGLIGIBLE * column.max()].tolist())
        while len(order := order[(least_rows[order] < least_rows[order[0]] / _SHORTER)]):
            seated.add(int(order[0]))
    return sorted(seated)


def elect(
    candidates: Candidates, known: Known, judges: Bool[np.ndarray, " recordings"]
) -> Election:
    weights = merits(Scores(*(each[:, judges] for each in candidates.scores)), known.truths[judges])
    varying = weights[:, np.asarray(known.box.span > 0)]
    totals = np.zeros((len(candidates.names), varying.shape[1]))
    np.add.at(totals, candidates.owners, varying)
    order = np.argsort(-varying.sum(1), kind="stable")
    kept = np.concatenate(
        [
            order[candidates.owners[order] == candidate][:MOST_VARIANTS]
            for candidate in _seat(totals, candidates)
        ]
    )
    return Election(kept, weights[kept] / weights[kept].sum(0))


def _honest_errors(candidates: Candidates, known: Known) -> Float[np.ndarray, "recordings p"]:
    """Errors flatter the weights that they chose, so the other folds choose for each fold."""
    folds = known.tests[:, 1]
    parts = folds if np.ptp(folds) else np.arange(len(folds)) % 2
    errors = np.zeros_like(known.truths)
    for own in parts == np.unique(parts)[:, None]:
        errors[own] = elect(candidates, known, ~own | own.all()).errors(candidates.scores)[own]
    return errors


def judge(candidates: Candidates, known: Known) -> tuple[Election, CrossValidation]:
    scores, spans = candidates.scores, np.asarray(known.box.span)
    election = elect(candidates, known, np.ones(len(known.tests), bool))
    seats = _seats(candidates, election)
    by_seat = np.array([election.weights[own].sum(0) for own in seats])

    def averaged(field: np.ndarray) -> np.ndarray:
        weighted = election.weights[:, None, :] * field[election.variants]
        return np.array([weighted[own].sum(0) for own in seats]) / by_seat[:, None, :]

    honest = _honest_errors(candidates, known)
    trial = CrossValidation(
        by_seat,
        averaged(scores.errors) * spans,
        averaged(scores.variances).mean(1) * spans**2,
        known.truths,
        known.truths + honest * spans,
        np.zeros(len(spans)),
        spans > 0,
        len(np.unique(known.tests[:, 0])),
        len(np.unique(known.truths, axis=0)),
    )
    reach = vote.usual_reach(trial)
    passed = (2 * reach < spans) & (np.mean(honest**2, axis=0) < VAGUE**2)
    return election, dataclasses.replace(trial, reach=reach, passed=passed)


def _seats(candidates: Candidates, election: Election) -> Bool[np.ndarray, "seats kept"]:
    owners = candidates.owners[election.variants]
    return owners == np.unique(owners)[:, None]


def _pooled(entered: Sequence[Candidates]) -> Candidates:
    firsts = np.cumsum([0] + [len(each.names) for each in entered])

    def build(seats: Sequence[Choice]) -> list[Predictor]:
        return [
            predictor
            for each, (first, end) in zip(entered, pairwise(firsts.tolist()), strict=True)
            for predictor in each.build(
                [
                    seat._replace(candidate=seat.candidate - first)
                    for seat in seats
                    if first <= seat.candidate < end
                ]
            )
        ]

    def without_fold(seat: Choice, fold: int) -> Predictor | None:
        at = int(np.searchsorted(firsts, seat.candidate, "right")) - 1
        own = seat._replace(candidate=seat.candidate - int(firsts[at]))
        return entered[at].without_fold(own, fold)

    return Candidates(
        [name for each in entered for name in each.names],
        np.concatenate([each.least_rows for each in entered]),
        np.concatenate([each.owners + first for each, first in zip(entered, firsts, strict=False)]),
        jax.tree.map(lambda *parts: np.concatenate(parts), *(each.scores for each in entered)),
        build,
        without_fold,
        tuple(
            int(first + at)
            for each, first in zip(entered, firsts, strict=False)
            for at in each.kept
        ),
    )


def hold_trial(
    own: Predictor, entered: Sequence[Candidates], known: Known, notes: Sequence[str] = ()
) -> Panel:
    """The first candidate is `own`, the model that will hold the panel, and builds nothing."""
    candidates = _pooled(entered)
    election, trial = processes.from_first(judge(candidates, known))
    seats = []
    for chosen in _seats(candidates, election):
        variants, weights = election.variants[chosen], election.weights[chosen]
        candidate = int(candidates.owners[variants[0]])
        first = np.searchsorted(candidates.owners, candidate)
        seats.append(Choice(candidate, variants - first, weights / weights.sum(0)))
    names = tuple(candidates.names[seat.candidate] for seat in seats)
    others = processes.from_first(tuple(candidates.build(seats)))
    baseline = take_baseline(known, trial, candidates, seats, [own, *others])
    return Panel(names, others, trial, processes.from_first(baseline), tuple(notes))
