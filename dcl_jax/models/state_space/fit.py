"""Learn the state-space model on a bounded sample, and refit it without each fold."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import jax
import numpy as np
from jaxtyping import Bool, Int

from dcl_jax.data.query import Query
from dcl_jax.models import polynomials
from dcl_jax.models.candidates import Candidate, score
from dcl_jax.models.state_space import selection
from dcl_jax.models.state_space.batch import CPU_RUNS, MOST_STATES, Batch, Pass
from dcl_jax.models.state_space.form import Dependence, StateSpace
from dcl_jax.models.state_space.model import NAME, StateSpaceModel, typical_squares
from dcl_jax.models.state_space.signals import read_signals
from dcl_jax.models.state_space.structure import Structure, state_space
from dcl_jax.models.state_space.structure_search import search_structure
from dcl_jax.models.state_space.training import Training, step_below
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.runtime.threads import side_by_side, usual_workers
from dcl_jax.search.loss import Quadratic
from dcl_jax.validation.known import Known

# Samples on which the states are sought, and on which the result is then polished.
_SEARCH_SAMPLES, _POLISH_SAMPLES = 8192, 40_000
# The least runs that those come from. The first number is for each parameter.
_SEARCH_RUNS, _POLISH_RUNS = 8, 24
# However many outputs there are, it takes this many rows to see them move.
_LEAST_ROWS = 2048
# Polishing starts near its end, so this is seldom met.
_POLISH_ROUNDS = 15
# A shorter run only shows its first state, and more runs would each be cut too short.
_SHORTEST_RUN, _MOST_RUNS = 8, 64
# Of a weight in θ. Each coefficient multiplies the size of the regression that selects the terms.
_MOST_DEGREE, _MOST_COEFFICIENTS = 3, 10
# Floats held for each row and pair of states, over all structures that are being compared.
_HELD = 40
# The memory is planned for at least so many states.
_USUAL_STATES = 8
# Terms and rows are padded to multiples of these, so that like models share compiled code.
_TERM_STEP, _ROW_STEP = 8, 64
# A fold's model may fit its own runs worse by this share of their samples, after so many tries.
_WORSE, _FOLD_TRIES = 0.005, 4


def state_space_candidates(known: Known) -> list[Candidate] | str:
    """A note for the report if the model cannot be fitted."""
    runs = [piece.stretch(int(piece.lengths.argmax()), piece.longest) for piece in known.pieces]
    usable = np.flatnonzero([run.longest >= _SHORTEST_RUN for run in runs])
    if not len(usable) or known.held_out[:, usable].all(1).any():
        return []
    if (n := len(known.columns.states)) > MOST_STATES:
        return f"The {NAME} takes at most {MOST_STATES} outputs, and was left out."
    signals, rng = read_signals([runs[at] for at in usable]), np.random.default_rng(known.seed)

    def sample(samples: int, least_runs: int, size: int) -> dict[int, int]:
        rows = min(max(samples // n, _LEAST_ROWS), int(known.most_floats // (_HELD * size**2)))
        return _sample(runs, usable, known, rows, least_runs)

    lengths = sample(_SEARCH_SAMPLES, _SEARCH_RUNS * len(known.spans), max(2 * n, _USUAL_STATES))
    # Longer runs are cut to this, so that all of training compiles for one length.
    rows = int(min(max(lengths.values()), 2 * np.median(list(lengths.values()))))
    rows += -rows % _ROW_STEP

    def batch_of(lengths: dict[int, int], each: Callable) -> tuple[np.ndarray, Batch]:
        edges = {
            at: np.linspace(0, k, 1 + math.ceil(k / rows), dtype=int).tolist()
            for at, k in lengths.items()
        }
        parts = [(at, runs[at].stretch(a, b - a)) for at in edges for a, b in pairwise(edges[at])]
        return np.array([at for at, _ in parts]), Batch([p for _, p in parts], signals, rows, each)

    bar = progress_bar(None, "Searching structures", known.progress)
    with bar, side_by_side(usual_workers()) as pool, np.errstate(all="ignore"):
        pieces, batch = batch_of(lengths, map)
        if not (found := search_structure(batch, _dependence(known), rng, pool.map, bar.update)):
            return f"The {NAME} diverged while it was being learned, and was left out."
        result = found.current
        more, wider = batch_of(
            sample(_POLISH_SAMPLES, _POLISH_RUNS, result.structure.size), pool.map
        )
        if polished := _polish(wider, result.structure, rng, bar.update):
            pieces, batch, result = more, wider, polished
        models = _by_fold(known, pieces, batch, result)
    scores, whole = score(known, NAME, models.get), models[None]
    return [Candidate(NAME, whole.least_rows, scores, lambda _, fold: models.get(fold), True)]


def _dependence(known: Known) -> Dependence:
    varies, degrees = np.asarray(known.box.span > 0), range(1, _MOST_DEGREE + 1)
    fitting = [d for d in degrees if math.comb(varies.sum() + d, d) <= _MOST_COEFFICIENTS]
    exponents = polynomials.exponents_up_to(max(fitting, default=1), varies)
    return Dependence(polynomials.choose_axes(known.values), np.zeros(len(varies)), exponents)


def _sample(
    runs: list[Query], usable: np.ndarray, known: Known, rows: int, least_runs: int
) -> dict[int, int]:
    """The rows to take from the beginnings of some runs, which are spread over the values."""
    lengths = np.array([run.longest for run in runs])
    count = np.clip(
        rows / np.median(lengths[usable]) // CPU_RUNS * CPU_RUNS, least_runs, _MOST_RUNS
    )
    order = usable[np.lexsort(known.values[usable].T)]
    kept = order[np.linspace(0, len(order) - 1, min(int(count), len(order))).round().astype(int)]
    limits = np.arange(_SHORTEST_RUN, lengths.max() + 1)
    totals = np.minimum(lengths[kept], limits[:, None]).sum(1)
    limit = limits[max(int(np.searchsorted(totals, rows, "right")) - 1, 0)]
    return {at: int(min(lengths[at], limit)) for at in kept.tolist()}


def _polish(
    batch: Batch, start: Structure, rng: np.random.Generator, tick: Callable
) -> Pass | None:
    training = Training(batch, start, rng)
    while len(training.costs) <= _POLISH_ROUNDS and not training.is_over:
        training.advance()
        tick()
        if training.costs[-3:][0] - training.cost < training.slight:
            break
    return training.current if np.isfinite(training.cost) else None


def _refit(
    batch: Batch,
    result: Pass,
    evidence: selection.Evidence,
    kept: Bool[np.ndarray, " runs"],
    seed: int,
) -> Structure | None:
    """The warps, the coefficients in θ and the weights, from the kept runs' Gram matrices.

    Hidden states can be shifted and scaled at no cost, along curves that a linear step leaves. So
    the step is damped until the filter confirms it. Failing that, the best attempt is used.
    """
    old, rows = result.structure.equations, np.repeat(kept, batch.lengths)
    attempts, most = [Quadratic(np.inf)], len(old.terms)

    def evaluate(length: float) -> Quadratic:
        target, rng = evidence.of_runs(kept).after_step(old, length), np.random.default_rng(seed)
        new = selection.select(target, old, np.ones(most), most, rng)
        tried = batch.filter(result.structure._replace(equations=new))
        attempts.append(Quadratic(tried.correction.deviance[rows].sum(), details=tried.structure))
        return attempts[-1]

    step_below(np.sum(result.correction.deviance[rows] + _WORSE), evaluate, _FOLD_TRIES)
    return min(attempts, key=lambda each: each.loss).details


def _by_fold(
    known: Known, pieces: Int[np.ndarray, " runs"], batch: Batch, result: Pass
) -> dict[int | None, StateSpaceModel]:
    """The whole model under None, and one for each fold where the refit succeeds."""
    terms, found = len(result.structure.equations.terms), result.correction

    def system(structure: Structure) -> StateSpace:
        slots = max(terms + -terms % _TERM_STEP, _TERM_STEP)
        return jax.device_put(state_space(structure, batch.signals, slots, structure.size))

    runs = pieces[:, None] == np.unique(pieces)
    rows = np.repeat(runs, batch.lengths, axis=0).T
    deviances = [found.deviance[own].mean() for own in rows]
    squares = [typical_squares(found.innovation, own) for own in rows]
    whole = StateSpaceModel(
        system(result.structure),
        np.array([np.median(deviances), max(deviances)]),
        np.max([*squares, result.structure.noise.sensors / 2], axis=0),
    )
    models: dict[int | None, StateSpaceModel] = {None: whole}
    with suppress(np.linalg.LinAlgError):
        evidence = batch.evidence(result, [])
        for fold in np.unique(known.tests[:, 1]).tolist():
            kept = ~known.held_out[fold, pieces]
            is_usable = terms and kept.any() and np.isfinite(evidence.grams.sum())
            if is_usable and (refitted := _refit(batch, result, evidence, kept, known.seed)):
                models[fold] = dataclasses.replace(whole, system=system(refitted))
    return models
