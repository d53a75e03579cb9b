"""Model selection by cross-validation: which candidates join the ensemble, and which are stopped.

A candidate is a model that may join, and its variants differ in settings such as the ridge. A test
is a known run that a fold left out and identified. In shapes, "recordings" counts the tests, and p
the parameters.

The candidates with the most weight become members, along with reserves, which are kept for queries
that are too short for the better members. Errors flatter the weights that were chosen on them, so
the ensemble's own estimates come from nested cross-validation: the other folds choose the members
and weights for each fold.

The same weights stop a costly kind of model early. Such a kind first takes a quick look at the
runs, and goes on only if its scores would get more than a negligible weight beside those of the
cheaper kinds, its rivals.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.groups import NO_GROUP
from dcl_jax.runtime.numbers import TINY
from dcl_jax.validation.intervals import with_verdict
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.record import NEGLIGIBLE, CrossValidation
from dcl_jax.validation.scores import Scores, on_error_scale
from dcl_jax.validation.untested import tested_distances
from dcl_jax.validation.weights import ensemble_weights, on_recording

# At most this many members are chosen for their weight, since more cost every query time and gain
# no accuracy. Several parameters share that number, but each gets at least half.
_MOST_MEMBERS = 14
# Each member averages at most this many variants.
MOST_VARIANTS = 8
# Each reserve needs this many times fewer rows of a query than the reserve or member before it.
_SHORTER = 2.0
# Errors are the work of noise if their root mean square is under this many times the standard
# deviation that the noise explains.
_NOISE_LIMITED = 1.8


class Choice(NamedTuple):
    """Which of a candidate's variants are averaged, and their weights in the whole ensemble."""

    variants: Int[np.ndarray, " kept"]
    weights: Float[np.ndarray, "kept p"]

    @property
    def shares(self) -> Float[np.ndarray, "kept p"]:
        """Return the variants' weights within the member, which sum to 1 for each parameter."""
        return self.weights / self.weights.sum(0)

    def mean(self, field: Float[np.ndarray, "variants recordings p"]) -> np.ndarray:
        """Return the weighted mean of a field of Scores over the chosen variants."""
        return np.einsum("vp,vrp->rp", self.shares, field[self.variants])


def _candidate_weights(
    scores: Sequence[Scores], known: KnownRuns, kept: Any = np.s_[:]
) -> list[Float[np.ndarray, "_ p"]]:
    """Return `ensemble_weights` on the evidence of the `kept` recordings.

    `kept` is a mask or a slice of the tests. The scores must have been converted by
    `on_error_scale`.
    """
    # Runs of one group, or else at one θ, share their error, so only distinct ones count as
    # evidence. The first column of `known.tests` is each test's run, and the second its fold.
    shared = known.labels.groups if "groups" in known.kinds else known.levels
    levels = len(np.unique(shared[known.tests[kept, 0]], axis=0))
    evidence = [candidate.take(np.s_[:, kept]) for candidate in scores]
    return ensemble_weights(evidence, known.left_out.take(kept), levels)


class Selection(NamedTuple):
    """The candidates for the ensemble.

    Attributes:
        scores: each candidate's scores, in the user's units or in ln θ, from `on_error_scale`.
        least_rows: the rows of the shortest run that each candidate can identify.
        predicts: whether each predicts the outputs. A regression straight to θ does not.
        kept: the candidates that are members whatever their weight.
    """

    known: KnownRuns
    scores: Sequence[Scores]
    least_rows: Int[np.ndarray, " candidates"]
    predicts: Bool[np.ndarray, " candidates"]
    kept: Sequence[int]

    def _members(self, weights: Float[np.ndarray, "candidates p"]) -> list[int]:
        """Return the indices of the candidates that become members.

        They are the best for each parameter, and reserves for ever shorter queries. A regression
        straight to θ joins them if it has enough weight, and displaces none.
        """
        members = set(self.kept)
        least = self.least_rows
        for column in weights.T:
            order = np.argsort(-column, kind="stable")
            order, direct = order[self.predicts[order]], order[~self.predicts[order]]
            leaders = order[: max(_MOST_MEMBERS // weights.shape[1], _MOST_MEMBERS // 2)]
            members |= set(leaders[column[leaders] >= NEGLIGIBLE * column[order[:1]]].tolist())
            members |= set(direct[column[direct] >= NEGLIGIBLE * column[leaders].sum()].tolist())
            while len(order) and len(order := order[least[order] < least[order[0]] / _SHORTER]):
                members.add(int(order[0]))
        return sorted(members)

    def choose(self, recordings: Bool[np.ndarray, " recordings"]) -> dict[int, Choice]:
        """Return the members, by their candidates' indices, on the evidence of `recordings`."""
        weights = _candidate_weights(self.scores, self.known, recordings)
        varies = np.asarray(self.known.box.span > 0)
        of_varying = [variant_weights[:, varies] for variant_weights in weights]
        members = self._members(np.array([variants.sum(0) for variants in of_varying]))
        best = {
            at: np.argsort(-of_varying[at].sum(1), kind="stable")[:MOST_VARIANTS] for at in members
        }
        # Members take over the weight of the dropped candidates, in proportion to their own. Those
        # that predict the outputs and those that do not are treated apart.
        chosen = {at: weights[at][variants] for at, variants in best.items()}
        for predicts in set(self.predicts[members].tolist()):
            alike = [at for at in members if self.predicts[at] == predicts]
            whole = sum(weights[at].sum(0) for at in np.flatnonzero(self.predicts == predicts))
            gain = whole / sum(chosen[at].sum(0) for at in alike)
            chosen |= {at: chosen[at] * gain for at in alike}
        total = sum(variant_weights.sum(0) for variant_weights in chosen.values())
        return {at: Choice(variants, chosen[at] / total) for at, variants in best.items()}

    def _of_members(self, choices: dict[int, Choice]) -> tuple[np.ndarray, ...]:
        """Return the members' weights, and their errors and noise variances on each test."""
        weights = [choice.weights.sum(0) for choice in choices.values()]
        errors = [choice.mean(self.scores[at].errors) for at, choice in choices.items()]
        noise = [choice.mean(self.scores[at].variances) for at, choice in choices.items()]
        return np.array(weights), np.array(errors), np.array(noise)

    def _nested_errors(self) -> Float[np.ndarray, "recordings p"]:
        """Return the ensemble's error on each test, by nested cross-validation.

        Errors flatter the weights that they chose, so the other folds choose for each fold. A fold
        that is the only one of its kind, such as the only one of levels, is split into two halves,
        and each half is then treated as a fold.
        """
        errors = np.zeros_like(self.known.truths)
        folds = self.known.tests[:, 1]
        kinds = np.array(self.known.kinds)[folds]
        is_alone = np.array([np.ptp(folds[kinds == kind]) == 0 for kind in kinds])
        parts = 2 * folds + is_alone * (np.arange(len(folds)) % 2)
        for part in parts == np.unique(parts)[:, None]:
            rest = part if part.all() else ~part
            weights, member_errors, noise = self._of_members(self.choose(rest))
            usual_noise = noise[:, rest].mean(1)
            squares = np.mean(member_errors[:, rest] ** 2, axis=1) + usual_noise + TINY
            # As on a query, a member loses weight on a test that is noisier for it than usual.
            shares = on_recording(weights, squares, noise[:, part].swapaxes(0, 1) - usual_noise)
            errors[part] = np.einsum("rsp,srp->rp", shares, member_errors[:, part]) / shares.sum(1)
        return errors

    def record(self, choices: dict[int, Choice]) -> CrossValidation:
        """Return the record of cross-validation for the chosen members.

        Its look-alikes, the settings of a parameter at which the machine behaves alike, are left
        empty. They can be found only once the members are fitted.
        """
        known = self.known
        nested = self._nested_errors()
        weights, errors, noise = self._of_members(choices)
        pieces, kinds = known.tests[:, 0], np.array(known.kinds)[known.tests[:, 1]]
        levels = known.levels[pieces[kinds == "values"] if "values" in kinds else pieces]
        validation = CrossValidation(
            weights=weights,
            errors=errors,
            variances=noise.mean(1),
            truths=known.truths,
            estimates=known.truths * np.exp(nested * known.in_ratios) + nested * ~known.in_ratios,
            labels=np.unique(known.levels, axis=0),
            tested_distances=tested_distances(known.values, known.held_out, known.tests),
            look_alikes=np.zeros((2, len(known.spans))),
            in_ratios=known.in_ratios,
            left_out=known.left_out,
            runs=len(np.unique(pieces)),
            values=len(np.unique(levels, axis=0)),
            groups=len(np.unique(known.labels.groups[pieces[kinds == "groups"]])),
            has_one_group=len(set(known.labels.groups.tolist()) - {NO_GROUP}) == 1,
        )
        return with_verdict(validation, known.box)


def has_a_chance(
    known: KnownRuns, rivals: Sequence[Scores], scores: Scores, gain: float = 1.0
) -> bool:
    """Return whether a kind with these `scores` could earn more than a negligible weight.

    All scores are in the unit cube of Π, where each parameter runs from 0 to 1. A kind without
    rivals always has a chance.

    Where the rivals' errors are the work of noise, a model that filters that noise better may come
    from far behind. So its errors are first divided by `gain`, the factor by which it can hope to
    shrink them. Otherwise the runs differ in ways that no model of their dynamics knows of, and
    further work would gain little.
    """
    if not rivals:
        return True
    rivals = [on_error_scale(rival, known) for rival in rivals]
    if _are_noise_limited(known, rivals):
        scores = scores._replace(errors=scores.errors / gain)
    *rival_weights, weights = _candidate_weights([*rivals, on_error_scale(scores, known)], known)
    standings = weights.sum(0) / np.concatenate(rival_weights).sum(0)
    return bool(standings[known.box.span > 0].max() >= NEGLIGIBLE)


def _are_noise_limited(known: KnownRuns, scores: Sequence[Scores]) -> bool:
    """Return whether noise explains these candidates' weighted errors in some parameter.

    Only a model that predicts the outputs can measure their noise. Where a regression straight to θ
    holds most of the weight, the runs differ by more than their dynamics, and the answer is no.
    """
    weights = np.concatenate(_candidate_weights(scores, known))
    predicts = np.concatenate([np.full(len(rival.errors), rival.predicts) for rival in scores])
    errors = known.left_out.mean(np.concatenate([rival.errors for rival in scores]) ** 2)
    noise = np.concatenate([rival.variances.mean(1) for rival in scores])
    ratios = (weights * errors)[predicts].sum(0) / ((weights * noise)[predicts].sum(0) + TINY)
    predictors_lead = weights[predicts].sum(0) > weights.sum(0) / 2
    return bool((predictors_lead & (ratios < _NOISE_LIMITED**2))[known.box.span > 0].any())
