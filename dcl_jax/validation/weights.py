"""From the candidates' errors on left-out runs to the ensemble's members and their weights."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.groups import NO_GROUP
from dcl_jax.validation.expected_error import disagreements
from dcl_jax.validation.intervals import usual_half_width
from dcl_jax.validation.known import Known
from dcl_jax.validation.record import NEGLIGIBLE, SHARPNESS, VAGUE, CrossValidation, LeftOut
from dcl_jax.validation.scores import (
    DIRECT,
    EXACT,
    FIXED,
    VARYING,
    Scores,
    across_smaller_gaps,
    on_own_scale,
    own_spans,
    with_all_levels,
    within_gaps,
)

# More members cost every query time, and gained no accuracy. Each averages a few variants.
_MOST_MEMBERS, MOST_VARIANTS = 14, 8
# Each reserve can read a query this many times shorter than the one before it.
_SHORTER = 2.0
# Half for the models of the dynamics, and half for direct regression.
_PRIORS = {FIXED: 0.25, VARYING: 0.25, DIRECT: 0.5}


class Choice(NamedTuple):
    """Which of a candidate's variants are averaged, and their weights in the whole ensemble."""

    variants: Int[np.ndarray, " kept"]
    weights: Float[np.ndarray, "kept p"]

    @property
    def shares(self) -> Float[np.ndarray, "kept p"]:
        return self.weights / self.weights.sum(0)

    def mean(self, field: Float[np.ndarray, "variants recordings p"]) -> np.ndarray:
        return np.einsum("vp,vrp->rp", self.shares, field[self.variants])


def variant_weights(
    scores: Scores, left_out: LeftOut, values: int
) -> Float[np.ndarray, "variants p"]:
    """Weights ∝ 1 / (error^values · residual-to-sensitivity ratio), in root mean squares.

    That is the likelihood of errors of unknown size, where runs at one value share theirs. Among
    hundreds of variants some have a small error by luck. The ratio rests on every row, so luck
    cannot make it small, and it is given as much say as one more value.
    """
    errors, variances, ratios, _ = scores
    squares = np.log(left_out.mean(errors**2 + variances) + EXACT)
    logs = -(min(values, 2 * SHARPNESS) * squares + np.log(ratios + EXACT).mean(1)) / 2
    weights = np.exp(logs - logs.max(0)) + EXACT
    return weights / weights.sum(0)


def _log_evidence(
    scores: Scores, weights: Float[np.ndarray, "variants p"], left_out: LeftOut
) -> Float[np.ndarray, " p"]:
    """For a family, from the errors of its weighted mean. Each way of leaving out is evidence of
    its own. A family that chose among variants has chosen their luck too, so its noise counts."""
    squares = np.einsum("vp,vrp->rp", weights, scores.errors) ** 2
    if scores.family != DIRECT:
        squares += np.einsum("vp,vrp->p", weights, scores.variances) / len(squares)
    ways = [own for own in (left_out.between, ~left_out.between) if own.any()]
    logs = np.sum([np.log(squares[own].mean(0) + EXACT) for own in ways], axis=0)
    return np.log(_PRIORS[scores.family]) - SHARPNESS * logs


def candidate_weights(
    scores: Sequence[Scores], known: Known, kept: Any = np.s_[:]
) -> list[Float[np.ndarray, "_ p"]]:
    """Of each candidate's variants. Together they sum to 1. Only the `kept` recordings count.

    Variants compete within their family, and then the families do. In one contest, hundreds of
    windows would outvote a single regression by their number.
    """
    shared = known.labels.groups if "groups" in known.kinds else known.levels
    values, left_out = (
        len(np.unique(shared[known.tests[kept, 0]], axis=0)),
        known.left_out.take(kept),
    )
    errors, variances, ratios = (np.concatenate([e[at] for e in scores]) for at in range(3))
    pooled = with_all_levels(Scores(errors, variances, ratios), known).take(np.s_[:, kept], FIXED)
    counts = [len(each.errors) for each in scores]
    families = np.repeat([each.family for each in scores], counts)
    weights, logs = np.zeros((2, len(families), len(known.spans)))
    for family in np.unique(families).tolist():
        found = pooled.take(own := families == family, family)
        weights[own] = variant_weights(found, left_out, values)
        logs[own] = _log_evidence(found, weights[own], left_out)
    weights = weights * np.exp(logs - logs.max(0)) + EXACT**2
    return np.split(weights / weights.sum(0), np.cumsum(counts)[:-1])


class Selection(NamedTuple):
    """The candidates' scores, the shortest run that each can read, and those always kept."""

    known: Known
    scores: Sequence[Scores]
    least_rows: Int[np.ndarray, " candidates"]
    kept: Sequence[int]

    @property
    def _is_direct(self) -> Bool[np.ndarray, " candidates"]:
        return np.array([each.family == DIRECT for each in self.scores])

    def _members(self, weights: Float[np.ndarray, "candidates p"]) -> list[int]:
        """The best for each parameter, and reserves for ever shorter queries. A direct regression
        joins them, and displaces none."""
        members, least, is_direct = set(self.kept), self.least_rows, self._is_direct
        for column in weights.T:
            order = np.argsort(-column, kind="stable")
            order, direct = order[~is_direct[order]], order[is_direct[order]]
            leaders = order[: max(_MOST_MEMBERS // weights.shape[1], _MOST_MEMBERS // 2)]
            members |= set(leaders[column[leaders] >= NEGLIGIBLE * column[order[:1]]].tolist())
            members |= set(direct[column[direct] >= NEGLIGIBLE * column[leaders].sum()].tolist())
            while len(order) and len(order := order[least[order] < least[order[0]] / _SHORTER]):
                members.add(int(order[0]))
        return sorted(members)

    def choose(self, recordings: Bool[np.ndarray, " recordings"]) -> dict[int, Choice]:
        """By candidate, on the evidence of some recordings."""
        weights = candidate_weights(self.scores, self.known, recordings)
        varying = [each[:, np.asarray(self.known.box.span > 0)] for each in weights]
        best = {
            at: np.argsort(-varying[at].sum(1), kind="stable")[:MOST_VARIANTS]
            for at in self._members(np.array([each.sum(0) for each in varying]))
        }
        # Members stand for the like candidates that were dropped, and so take their weight.
        is_direct, chosen = self._is_direct, {at: weights[at][own] for at, own in best.items()}
        for side in set(is_direct[list(best)].tolist()):
            alike = [at for at in best if is_direct[at] == side]
            whole = sum(weights[at].sum(0) for at in np.flatnonzero(is_direct == side))
            gain = whole / sum(chosen[at].sum(0) for at in alike)
            chosen |= {at: chosen[at] * gain for at in alike}
        total = sum(each.sum(0) for each in chosen.values())
        return {at: Choice(own, chosen[at] / total) for at, own in best.items()}

    def _nested_errors(self) -> Float[np.ndarray, "recordings p"]:
        """Errors flatter the weights that they chose, so the other folds choose for each fold. A
        fold that is the only one of its kind is halved for that."""
        known, errors = self.known, np.zeros_like(self.known.truths)
        scores, folds = [on_own_scale(each, known) for each in self.scores], known.tests[:, 1]
        kinds = np.array(known.kinds)[folds]
        is_alone = np.array([np.ptp(folds[kinds == kind]) == 0 for kind in kinds])
        parts = 2 * folds + is_alone * (np.arange(len(folds)) % 2)
        for own in parts == np.unique(parts)[:, None]:
            for at, choice in self.choose(~own | own.all()).items():
                errors[own] += choice.weights.sum(0) * choice.mean(scores[at].errors)[own]
        return errors

    def record(self, choices: dict[int, Choice]) -> CrossValidation:
        known, nested = self.known, self._nested_errors()
        in_ratios, spans = known.in_ratios, own_spans(known)
        chosen = [
            (choice, with_all_levels(self.scores[at], known)) for at, choice in choices.items()
        ]
        errors = np.array([choice.mean(scores.errors) for choice, scores in chosen])
        variances = np.array([choice.mean(scores.variances).mean(0) for choice, scores in chosen])
        found = CrossValidation(
            np.array([choice.weights.sum(0) for choice, _ in chosen]),
            within_gaps(errors * spans, known),
            variances * spans**2,
            known.truths,
            known.truths * np.exp(nested * spans * in_ratios) + nested * spans * ~in_ratios,
            np.zeros(len(spans)),
            np.zeros(len(spans)),
            spans > 0,
            in_ratios,
            known.left_out,
            *_counts(known),
            len(set(known.labels.groups.tolist()) - {NO_GROUP}) == 1,
        )
        # A few groups show their errors so poorly that any disagreement must count in full.
        if not found.groups:
            usual = np.median(disagreements(found.errors, found.weights), axis=0)
            found = dataclasses.replace(found, disagreement=usual)
        half_width = usual_half_width(found)
        squares = known.left_out.mean(across_smaller_gaps(nested[None], 0.0, known) ** 2)[0]
        passed = (2 * half_width < spans) & (squares < VAGUE**2)
        return dataclasses.replace(found, half_width=half_width, passed=passed)


def _counts(known: Known) -> tuple[int, int, int]:
    """Of the distinct runs, levels and groups that were left out."""
    pieces, kinds = known.tests[:, 0], np.array(known.kinds)[known.tests[:, 1]]
    levels = known.levels[pieces[(kinds == "values") | ("values" not in kinds)]]
    groups = known.labels.groups[pieces[kinds == "groups"]]
    return len(np.unique(pieces)), len(np.unique(levels, axis=0)), len(np.unique(groups))
