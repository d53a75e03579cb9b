"""From the candidates' errors on left-out runs to the ensemble's members and their weights."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.validation.intervals import usual_half_width
from dcl_jax.validation.known import Known
from dcl_jax.validation.record import NEGLIGIBLE, SHARPNESS, VAGUE, CrossValidation

# More members cost every query time, and gained no accuracy. Each averages a few variants.
_MOST_MEMBERS, MOST_VARIANTS = 10, 8
# Each reserve can read a query this many times shorter than the one before it.
_SHORTER = 2.0
# Below any squared error, and far enough from zero that its powers stay finite.
_EXACT = 1e-30


class Scores(NamedTuple):
    """Of a candidate's variants on the left-out recordings, in the unit cube of Π."""

    errors: Float[np.ndarray, "variants recordings p"]
    variances: Float[np.ndarray, "variants recordings p"]
    residual_ratios: Float[np.ndarray, "variants recordings p"]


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
    scores: Scores, truths: Float[np.ndarray, "recordings p"]
) -> Float[np.ndarray, "variants p"]:
    """Weights ∝ 1 / (error^values · residual-to-sensitivity ratio), in root mean squares.

    That is the likelihood of errors of unknown size, where runs at one value share theirs. Among
    hundreds of variants some have a small error by luck. The ratio rests on every row, so luck
    cannot make it small, and it is given as much say as one more value.
    """
    values = min(len(np.unique(truths, axis=0)), 2 * SHARPNESS)
    squares = np.log(np.mean(scores.errors**2 + scores.variances, axis=1) + _EXACT)
    logs = -(values * squares + np.log(scores.residual_ratios + _EXACT).mean(1)) / 2
    weights = np.exp(logs - logs.max(0)) + _EXACT
    return weights / weights.sum(0)


def candidate_weights(
    scores: Sequence[Scores], truths: Float[np.ndarray, "recordings p"]
) -> list[Float[np.ndarray, "_ p"]]:
    """Of each candidate's variants. Together they sum to 1."""
    pooled = jax.tree.map(lambda *parts: np.concatenate(parts), *scores)
    ends = np.cumsum([len(each.errors) for each in scores])[:-1]
    return np.split(variant_weights(pooled, truths), ends)


class Selection(NamedTuple):
    """The candidates' scores, the shortest run that each can read, and those always kept."""

    known: Known
    scores: Sequence[Scores]
    least_rows: Int[np.ndarray, " candidates"]
    kept: Sequence[int]

    def _members(self, weights: Float[np.ndarray, "candidates p"]) -> list[int]:
        """The best for each parameter, and reserves for ever shorter queries."""
        members, least = set(self.kept), self.least_rows
        for column in weights.T:
            order = np.argsort(-column, kind="stable")
            leaders = order[: max(_MOST_MEMBERS // weights.shape[1], _MOST_MEMBERS // 2)]
            members |= set(leaders[column[leaders] >= NEGLIGIBLE * column.max()].tolist())
            while len(order := order[least[order] < least[order[0]] / _SHORTER]):
                members.add(int(order[0]))
        return sorted(members)

    def choose(self, recordings: Bool[np.ndarray, " recordings"]) -> dict[int, Choice]:
        """By candidate, on the evidence of some recordings."""
        scores = jax.tree.map(lambda field: field[:, recordings], list(self.scores))
        weights = candidate_weights(scores, self.known.truths[recordings])
        varying = [each[:, np.asarray(self.known.box.span > 0)] for each in weights]
        best = {
            at: np.argsort(-varying[at].sum(1), kind="stable")[:MOST_VARIANTS]
            for at in self._members(np.array([each.sum(0) for each in varying]))
        }
        total = sum(weights[at][own].sum(0) for at, own in best.items())
        return {at: Choice(own, weights[at][own] / total) for at, own in best.items()}

    def _nested_errors(self) -> Float[np.ndarray, "recordings p"]:
        """Errors flatter the weights that they chose, so the other folds choose for each fold."""
        folds, errors = self.known.tests[:, 1], np.zeros_like(self.known.truths)
        parts = folds if np.ptp(folds) else np.arange(len(folds)) % 2
        for own in parts == np.unique(parts)[:, None]:
            for at, choice in self.choose(~own | own.all()).items():
                errors[own] += choice.weights.sum(0) * choice.mean(self.scores[at].errors)[own]
        return errors

    def record(self, choices: dict[int, Choice]) -> CrossValidation:
        known, spans, nested = self.known, np.asarray(self.known.box.span), self._nested_errors()
        chosen = [(choice, self.scores[at]) for at, choice in choices.items()]
        found = CrossValidation(
            np.array([choice.weights.sum(0) for choice, _ in chosen]),
            np.array([choice.mean(scores.errors) for choice, scores in chosen]) * spans,
            np.array([choice.mean(scores.variances).mean(0) for choice, scores in chosen])
            * spans**2,
            known.truths,
            known.truths + nested * spans,
            np.zeros(len(spans)),
            spans > 0,
            len(np.unique(known.tests[:, 0])),
            len(np.unique(known.truths, axis=0)),
        )
        half_width = usual_half_width(found)
        passed = (2 * half_width < spans) & (np.mean(nested**2, axis=0) < VAGUE**2)
        return dataclasses.replace(found, half_width=half_width, passed=passed)
