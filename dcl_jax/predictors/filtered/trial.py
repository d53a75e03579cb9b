"""The state-space model, refitted without each fold and tried on that fold's runs."""

from contextlib import suppress

import jax
import numpy as np
from jaxtyping import Bool, Int

from dcl_jax.predictors.filtered import selection
from dcl_jax.predictors.filtered.bench import Bench, Pass
from dcl_jax.predictors.filtered.draft import Draft, state_space
from dcl_jax.predictors.filtered.form import StateSpace
from dcl_jax.predictors.filtered.predictor import Filtered, typical_squares
from dcl_jax.predictors.filtered.selection import Evidence
from dcl_jax.predictors.filtered.training import aimed
from dcl_jax.predictors.interface import Scores, Settings
from dcl_jax.predictors.known import Known

# The atoms are padded to a multiple of this, so that like models share compiled code.
_ATOM_STEP = 8
_LENGTHS = 1.0, 0.5, 0.2, 0.05
# A fold's model may fit its own runs worse by this share of their samples, in deviance.
_WORSE = 0.005


def _fitted(draft: Draft, bench: Bench, atoms: int) -> StateSpace:
    slots = max(atoms + -atoms % _ATOM_STEP, _ATOM_STEP)
    return jax.device_put(state_space(draft, bench.signals, slots, draft.size))


def _by_run(bench: Bench, rows: np.ndarray) -> list[np.ndarray]:
    return np.split(np.asarray(rows), np.cumsum(bench.lengths)[:-1])


def as_predictor(bench: Bench, result: Pass) -> Filtered:
    draft, found = result.draft, result.correction
    deviances = [each.mean() for each in _by_run(bench, np.asarray(found.deviance))]
    squares = [typical_squares(each) for each in _by_run(bench, np.asarray(found.innovation))]
    return Filtered(
        _fitted(draft, bench, len(draft.law.atoms)),
        np.array([np.median(deviances), max(deviances)]),
        np.max([*squares, draft.noise.sensors / 2], axis=0),
    )


def _refit(
    bench: Bench, result: Pass, evidence: Evidence, kept: Bool[np.ndarray, " runs"], seed: int
) -> Draft | None:
    """The warps, the terms in θ and the weights, from the kept runs' Gram matrices.

    Hidden states can be shifted and scaled at no cost, along curves that a linear step leaves. So
    the step is damped until the filter confirms it.
    """
    law, rows = result.draft.law, np.repeat(kept, bench.lengths)
    allowed = result.correction.deviance[rows] + _WORSE
    for length in _LENGTHS:
        target, rates = aimed(evidence.of_runs(kept), law, length), np.ones(len(law.atoms))
        refitted = selection.select(target, law, rates, len(law.atoms), np.random.default_rng(seed))
        tried = bench.filter(result.draft._replace(law=refitted))
        if tried.correction.deviance[rows].sum() < allowed.sum():
            return tried.draft
    return None


def stand_trial(
    known: Known, pieces: Int[np.ndarray, " runs"], bench: Bench, result: Pass, whole: Filtered
) -> Scores:
    """`pieces` says which of the known ones the bench's runs are."""
    atoms, (judged, folds) = len(result.draft.law.atoms), known.trials.T
    # Where the refit or the filter fails, the error is the whole range.
    errors, variances, blurs = np.ones((3, *known.truths.shape))
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        evidence = bench.evidence(result, [])
        for fold in np.unique(folds) if atoms and np.isfinite(evidence.grams.sum()) else ():
            own, kept = np.flatnonzero(folds == fold), ~known.held_out[fold, pieces]
            if not (kept.any() and (draft := _refit(bench, result, evidence, kept, known.seed))):
                continue
            predictor = Filtered(_fitted(draft, bench, atoms), whole.deviances, whole.worst_squares)
            cast = predictor.ballots([known.pieces[at] for at in judged[own]], Settings(known.box))
            for at, ballot in zip(own, cast, strict=True):
                if ballot is not None:
                    errors[at] = (known.box.at(ballot.unit) - known.truths[at]) / known.spans
                    variances[at], blurs[at] = np.diag(ballot.covariance), ballot.blur
    return Scores(errors[None], variances[None], blurs[None])
