"""The state-space model, as it is learned and as it is refitted without each fold."""

import dataclasses
from contextlib import suppress

import jax
import numpy as np
from jaxtyping import Bool, Int

from dcl_jax.models.state_space import selection
from dcl_jax.models.state_space.batch import Bench, Pass
from dcl_jax.models.state_space.form import StateSpace
from dcl_jax.models.state_space.model import Filtered, typical_squares
from dcl_jax.models.state_space.selection import Evidence
from dcl_jax.models.state_space.structure import Draft, state_space
from dcl_jax.models.state_space.training import aimed
from dcl_jax.validation.known import Known

# The atoms are padded to a multiple of this, so that like models share compiled code.
_ATOM_STEP = 8
# Of a fold's step, tried in turn.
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
    the step is damped until the filter confirms it. Failing that, the best attempt stands trial.
    """
    law, rows = result.draft.law, np.repeat(kept, bench.lengths)
    allowed, best, least = np.sum(result.correction.deviance[rows] + _WORSE), None, np.inf
    for length in _LENGTHS:
        target, rates = aimed(evidence.of_runs(kept), law, length), np.ones(len(law.atoms))
        refitted = selection.select(target, law, rates, len(law.atoms), np.random.default_rng(seed))
        tried = bench.filter(result.draft._replace(law=refitted))
        if (deviance := tried.correction.deviance[rows].sum()) < least:
            best, least = tried.draft, deviance
        if least < allowed:
            break
    return best


def fold_predictors(
    known: Known, pieces: Int[np.ndarray, " runs"], bench: Bench, result: Pass, whole: Filtered
) -> dict[int, Filtered]:
    """By fold, where the refit succeeds. `pieces` says which known ones the bench's runs are."""
    atoms, found = len(result.draft.law.atoms), {}
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        evidence = bench.evidence(result, [])
        usable = atoms and np.isfinite(evidence.grams.sum())
        for fold in np.unique(known.trials[:, 1]).tolist() if usable else ():
            kept = ~known.held_out[fold, pieces]
            if kept.any() and (draft := _refit(bench, result, evidence, kept, known.seed)):
                found[fold] = dataclasses.replace(whole, dynamics=_fitted(draft, bench, atoms))
    return found
