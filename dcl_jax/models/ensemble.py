"""The panel's vote on a recording: one estimate and its interval from several ballots."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.linalg import map_eigenvalues
from dcl_jax.models.interface import Fit, Predictor, Recorded, Settings
from dcl_jax.runtime.numbers import TINY
from dcl_jax.validation.intervals import expected_error
from dcl_jax.validation.record import NEGLIGIBLE, CrossValidation

# Weights go with the variance to this negative power. At 1 they would suit independent errors;
# predictors share most of theirs, and then the better one deserves more.
SHARPNESS = 2


class Combined(NamedTuple):
    """In the unit cube of the searched Π."""

    unit: Float[np.ndarray, " p"]
    covariance: Float[np.ndarray, "p p"]
    reach: Float[np.ndarray, " p"]
    # A parameter is called not identifiable where this exceeds VAGUE².
    vagueness: Float[np.ndarray, "p p"]
    # By seat, of those that voted.
    weights: dict[int, Float[np.ndarray, " p"]]
    # The share of each variance that is the models' error, and not the recording's noise.
    bias: Float[np.ndarray, " p"]
    # The predictors' disagreement, in standard deviations of the usual one or of the error.
    discord: float = 0.0

    def widened(self, factors: Any = 1.0, more: Any = 0.0) -> "Combined":
        """With its variances multiplied, and a further covariance added."""
        roots = np.sqrt(factors) * np.ones(len(self.unit))
        covariance = _within_box(self.covariance * np.outer(roots, roots) + more)
        growth = np.maximum(np.diag(covariance) / (np.diag(self.covariance) + TINY), 1)
        return self._replace(covariance=covariance, reach=self.reach * np.sqrt(growth))


def _within_box(covariance: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "p p"]:
    """Nothing is less known than Π itself."""
    return map_eigenvalues(lambda values: np.clip(values, 0, 1), covariance)


def _beyond(covariance: Float[np.ndarray, "p p"], usual: Any) -> Float[np.ndarray, "p p"]:
    """The part of a covariance that exceeds the usual variances, with its correlations kept."""
    shares = np.sqrt(1 - np.minimum(usual, np.diag(covariance)) / (np.diag(covariance) + TINY))
    return covariance * np.outer(shares, shares)


def _excess(trial: CrossValidation, seat: int, ballot: Fit, spans: np.ndarray) -> np.ndarray:
    """The covariance that a recording adds by being shorter, quieter or noisier than usual."""
    return _beyond(ballot.covariance * np.outer(spans, spans), trial.variances[seat])


def _weight(trial: CrossValidation, seat: int, ballot: Fit, spans: np.ndarray) -> np.ndarray:
    usual = np.mean(trial.errors[seat] ** 2, axis=0) + trial.variances[seat] + TINY
    kept = usual / (usual + np.diag(_excess(trial, seat, ballot, spans)))
    return np.asarray(trial.weights[seat] * kept**SHARPNESS + TINY)


def standings(trial: CrossValidation, free: Bool[np.ndarray, " p"]) -> Float[np.ndarray, " seats"]:
    """Each seat's weight over the leader's, for the parameter where it does best."""
    return np.asarray((trial.weights / trial.weights.max(0))[:, free].max(1))


def collect_ballots(
    predictors: Sequence[Predictor],
    trial: CrossValidation,
    queries: Sequence[Recorded],
    settings: Settings,
) -> list[dict[int, Fit]]:
    """For each query, ballots by seat. Reserves are asked only where the leaders fall short."""
    spans = np.asarray(settings.box.span)
    free = spans > 0 if spans.any() else np.ones(len(spans), bool)
    ballots: list[dict[int, Fit]] = [{} for _ in queries]
    leading = np.zeros((len(queries), len(spans)))

    def ask(seats: list[int], wanted: list[int]) -> None:
        asked = [queries[at] for at in wanted]
        # All are asked before any is read, so that the host and the device work side by side.
        # The call goes through the class, since Equinox is slow to bind a method.
        voters = [predictors[seat] for seat in seats]
        started = [type(voter).ballots(voter, asked, settings) for voter in voters]
        for seat, cast in zip(seats, started, strict=True):
            for at, ballot in zip(wanted, cast, strict=True):
                if ballot is not None:
                    ballots[at][seat] = ballot
                    leading[at] = np.maximum(leading[at], _weight(trial, seat, ballot, spans))

    standing = standings(trial, free)
    order = np.argsort(-standing, kind="stable").tolist()
    ask([seat for seat in order if standing[seat] >= NEGLIGIBLE], list(range(len(queries))))
    for seat in order:
        needed = (trial.weights[seat] >= NEGLIGIBLE * leading)[:, free].any(1)
        if standing[seat] < NEGLIGIBLE and needed.any():
            ask([seat], np.flatnonzero(needed).tolist())
    return ballots


def _disagreements(errors: Any, weights: np.ndarray) -> Float[np.ndarray, "recordings p"]:
    apart = errors - np.einsum("sp,srp->rp", weights, errors)
    return np.einsum("sp,srp->rp", weights, apart**2)


def usual_reach(trial: CrossValidation) -> Float[np.ndarray, " p"]:
    weights = np.asarray(trial.weights)
    disagreement = np.median(_disagreements(np.asarray(trial.errors), weights), axis=0)
    covariance, quantiles = expected_error(trial, list(range(len(weights))), weights)
    return quantiles * np.sqrt(np.maximum(np.diag(covariance), disagreement))


def _blind(trial: CrossValidation, ballots: Mapping[int, Fit], spans: np.ndarray) -> np.ndarray:
    """Where most predictors find a parameter too faint, unless several read it alike even so.

    This goes by the trial's own weights, since the worst predictors are the last to notice.
    """
    weights = trial.weights[list(ballots)] / trial.weights[list(ballots)].sum(0)
    units = np.array([ballot.unit for ballot in ballots.values()])
    spread = np.sum(weights * (units - np.sum(weights * units, axis=0)) ** 2, axis=0)
    agreed = (len(ballots) > 1) & (spread * spans**2 < trial.reach**2)
    return (np.sum(weights * [ballot.blind for ballot in ballots.values()], axis=0) > 0.5) & ~agreed


def count(
    trial: CrossValidation, ballots: Mapping[int, Fit], spans: Float[np.ndarray, " p"]
) -> Combined:
    """The weighted mean, which is never surer than the predictors' disagreement allows."""
    seats, cast = list(ballots), list(ballots.values())
    weights = np.array([_weight(trial, seat, ballots[seat], spans) for seat in seats])
    weights /= weights.sum(0)
    units, roots = np.array([ballot.unit for ballot in cast]), np.sqrt(weights)
    unit = np.clip(np.sum(weights * units, axis=0), units.min(0), units.max(0))
    apart = roots * (units - unit) * spans
    own = np.einsum("sp,spq,sq->pq", roots * spans, [b.covariance for b in cast], roots * spans)
    covariance, quantiles = expected_error(trial, seats, weights, own)
    variances = np.diag(covariance) + TINY
    bias = np.clip(1 - np.diag(own) / variances, 1 / (trial.runs + 1), 1)
    usual = np.maximum(_disagreements(trial.errors[seats], weights).mean(0), variances)
    discord = float(np.sqrt(np.max(np.sum(apart**2, axis=0) / usual)))
    covariance += _beyond(apart.T @ apart, np.diag(covariance))
    gains = 1 / np.where(spans > 0, spans, np.inf)
    # The one-step model can tell a real slope from its own error, so it may read a long recording
    # where short known runs failed. The others would take any slope for real.
    failed = ~trial.passed & (weights[np.array(seats) > 0].sum(0) > 0.5)
    unknown = (_blind(trial, ballots, spans) | failed) & (spans > 0)
    covariance = _within_box(covariance * np.outer(gains, gains) + np.diag(unknown))
    reach = quantiles * np.sqrt(np.diag(covariance))
    vagueness = covariance * np.outer(quantiles / 2, quantiles / 2)
    return Combined(
        unit, covariance, reach, vagueness, dict(zip(seats, weights, strict=True)), bias, discord
    )


class Majority(NamedTuple):
    """What predictors with at least half of the weight agree on."""

    median: Float[np.ndarray, " p"]
    converged: bool
    doubts: dict[str, str]


def majority(ballots: Mapping[int, Fit], combined: Combined) -> Majority:
    seats = sorted(ballots, key=lambda seat: combined.weights[seat].sum())
    weights, cast = np.array([combined.weights[at] for at in seats]), [ballots[at] for at in seats]

    def carried(ayes: list[bool]) -> bool:
        return bool(weights[ayes].sum() >= weights.sum() / 2)

    # Later ballots weigh more, so each doubt is put in the words of its weightiest voter.
    raised = {kind: text for ballot in cast for kind, text in ballot.doubts.items()}
    units = np.array([ballot.unit for ballot in cast])
    return Majority(
        np.quantile(units, 0.5, axis=0, weights=weights, method="inverted_cdf"),
        carried([ballot.converged for ballot in cast]),
        {kind: text for kind, text in raised.items() if carried([kind in b.doubts for b in cast])},
    )
