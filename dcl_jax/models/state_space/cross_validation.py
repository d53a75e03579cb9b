"""The state-space model, as it is learned and as it is refitted without each fold."""

import dataclasses
from contextlib import suppress

import jax
import numpy as np
from jaxtyping import Bool, Int

from dcl_jax.models.state_space import selection
from dcl_jax.models.state_space.batch import Batch, Pass
from dcl_jax.models.state_space.form import StateSpace
from dcl_jax.models.state_space.model import StateSpaceModel, typical_squares
from dcl_jax.models.state_space.selection import Evidence
from dcl_jax.models.state_space.structure import Structure, state_space
from dcl_jax.models.state_space.training import aimed
from dcl_jax.validation.known import Known

# The terms are padded to a multiple of this, so that like models share compiled code.
_TERM_STEP = 8
# Of a fold's step, tried in turn.
_LENGTHS = 1.0, 0.5, 0.2, 0.05
# A fold's model may fit its own runs worse by this share of their samples, in deviance.
_WORSE = 0.005


def _fitted(structure: Structure, batch: Batch, terms: int) -> StateSpace:
    slots = max(terms + -terms % _TERM_STEP, _TERM_STEP)
    return jax.device_put(state_space(structure, batch.signals, slots, structure.size))


def _by_run(batch: Batch, rows: np.ndarray) -> list[np.ndarray]:
    return np.split(np.asarray(rows), np.cumsum(batch.lengths)[:-1])


def as_predictor(batch: Batch, result: Pass) -> StateSpaceModel:
    structure, found = result.structure, result.correction
    deviances = [each.mean() for each in _by_run(batch, np.asarray(found.deviance))]
    squares = [typical_squares(each) for each in _by_run(batch, np.asarray(found.innovation))]
    return StateSpaceModel(
        _fitted(structure, batch, len(structure.equations.terms)),
        np.array([np.median(deviances), max(deviances)]),
        np.max([*squares, structure.noise.sensors / 2], axis=0),
    )


def _refit(
    batch: Batch, result: Pass, evidence: Evidence, kept: Bool[np.ndarray, " runs"], seed: int
) -> Structure | None:
    """The warps, the coefficients in θ and the weights, from the kept runs' Gram matrices.

    Hidden states can be shifted and scaled at no cost, along curves that a linear step leaves. So
    the step is damped until the filter confirms it. Failing that, the best attempt stands trial.
    """
    equations, rows = result.structure.equations, np.repeat(kept, batch.lengths)
    allowed, best, least = np.sum(result.correction.deviance[rows] + _WORSE), None, np.inf
    for length in _LENGTHS:
        target, rates = (
            aimed(evidence.of_runs(kept), equations, length),
            np.ones(len(equations.terms)),
        )
        refitted = selection.select(
            target, equations, rates, len(equations.terms), np.random.default_rng(seed)
        )
        tried = batch.filter(result.structure._replace(equations=refitted))
        if (deviance := tried.correction.deviance[rows].sum()) < least:
            best, least = tried.structure, deviance
        if least < allowed:
            break
    return best


def fold_predictors(
    known: Known,
    pieces: Int[np.ndarray, " runs"],
    batch: Batch,
    result: Pass,
    whole: StateSpaceModel,
) -> dict[int, StateSpaceModel]:
    """By fold, where the refit succeeds. `pieces` says which known ones the batch's runs are."""
    terms, found = len(result.structure.equations.terms), {}
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        evidence = batch.evidence(result, [])
        usable = terms and np.isfinite(evidence.grams.sum())
        for fold in np.unique(known.tests[:, 1]).tolist() if usable else ():
            kept = ~known.held_out[fold, pieces]
            if kept.any() and (structure := _refit(batch, result, evidence, kept, known.seed)):
                found[fold] = dataclasses.replace(whole, dynamics=_fitted(structure, batch, terms))
    return found
