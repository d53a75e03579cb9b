"""Learn the state-space model on a bounded sample, and put it on trial."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from dcl_jax.data.recordings import Run
from dcl_jax.models import polynomials
from dcl_jax.models.interface import Candidates
from dcl_jax.models.state_space.batch import MOST_STATES, Batch, Pass
from dcl_jax.models.state_space.cross_validation import as_predictor, fold_predictors
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.model import NAME, least_rows
from dcl_jax.models.state_space.signals import read_signals
from dcl_jax.models.state_space.structure import Structure
from dcl_jax.models.state_space.structure_search import grow
from dcl_jax.models.state_space.training import Training
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.runtime.threads import side_by_side, usual_workers
from dcl_jax.validation.known import Known

# Samples on which the states are sought, and on which the result is then polished.
_SEARCH_SAMPLES, _POLISH_SAMPLES = 8192, 40_000
# The least runs that those come from. The first number is for each parameter.
_SEARCH_RUNS, _POLISH_RUNS = 8, 24
# However many outputs there are, it takes this many rows to see them move.
_LEAST_ROWS = 2048
# Polishing starts near its end, so this is seldom reached.
_POLISH_ROUNDS = 15
# A shorter run only shows its first state, and more runs would each be cut too short.
_SHORTEST_RUN, _MOST_RUNS = 8, 64
# Of a weight in θ. Each term multiplies the size of the regression that selects the terms.
_MOST_DEGREE, _MOST_COEFFICIENTS = 3, 10
# Floats held for each row and pair of states, over all structures in a race.
_HELD = 40
# Runs are filtered in batches of this many, and the memory is planned for at least so many states.
_BATCH, _USUAL_STATES = 8, 8


def state_space_candidates(known: Known) -> Candidates | str | None:
    """A note for the report if the model cannot stand trial, and None if there are no runs."""
    runs = [max(piece.runs, key=lambda run: len(run.inputs)) for piece in known.pieces]
    usable = np.flatnonzero([len(run.inputs) >= _SHORTEST_RUN for run in runs])
    if not len(usable) or known.held_out[:, usable].all(1).any():
        return None
    if (n := len(known.columns.states)) > MOST_STATES:
        return f"The {NAME} takes at most {MOST_STATES} outputs, and was left out."
    signals, rng = read_signals([runs[at] for at in usable]), np.random.default_rng(known.seed)
    bar = progress_bar(None, "Learning the states", known.progress)
    with bar, side_by_side(usual_workers()) as pool:

        def batch_of(
            samples: int, least_runs: int, size: int, each: Callable
        ) -> tuple[np.ndarray, Batch]:
            rows = min(max(samples // n, _LEAST_ROWS), int(known.most_floats // (_HELD * size**2)))
            pieces, cut = _sample(runs, usable, known, rows, least_runs)
            return pieces, Batch(cut, known.values[pieces], signals, each)

        pieces, batch = batch_of(
            _SEARCH_SAMPLES, _SEARCH_RUNS * len(known.spans), max(2 * n, _USUAL_STATES), map
        )
        if (grown := grow(batch, _dependence(known), rng, pool.map, bar.update)) is None:
            return f"The {NAME} diverged while it was being learned, and was left out."
        result = grown.current
        more, wider = batch_of(_POLISH_SAMPLES, _POLISH_RUNS, result.structure.size, pool.map)
        if polished := _polish(wider, result.structure, rng, bar.update):
            pieces, batch, result = more, wider, polished
        predictor = as_predictor(batch, result)
        by_fold = fold_predictors(known, pieces, batch, result, predictor)
    return Candidates(
        [NAME],
        np.array([least_rows(predictor.dynamics)]),
        np.zeros(1, int),
        known.scores(by_fold.get),
        lambda seats: [predictor] * len(seats),
        lambda _, fold: by_fold.get(fold),
        kept=(0,),
    )


def _dependence(known: Known) -> Dependence:
    varies = np.asarray(known.box.span > 0)
    degree = max(
        d
        for d in range(1, _MOST_DEGREE + 1)
        if d == 1 or math.comb(varies.sum() + d, d) <= _MOST_COEFFICIENTS
    )
    exponents = polynomials.exponents_up_to(degree, varies)
    return Dependence(polynomials.choose_axes(known.values), np.zeros(len(varies)), exponents)


def _sample(
    runs: list[Run], usable: np.ndarray, known: Known, rows: int, least_runs: int
) -> tuple[Int[np.ndarray, " kept"], list[Run]]:
    """The beginnings of some runs, spread evenly over the values, with about this many rows."""
    lengths = np.array([len(run.inputs) for run in runs])
    count = int(
        np.clip(rows / np.median(lengths[usable]) // _BATCH * _BATCH, least_runs, _MOST_RUNS)
    )
    order = usable[np.lexsort(known.values[usable].T)]
    kept = order[np.linspace(0, len(order) - 1, min(count, len(order))).round().astype(int)]
    limits = np.arange(_SHORTEST_RUN, lengths.max() + 1)
    totals = np.minimum(lengths[kept], limits[:, None]).sum(1)
    limit = limits[max(int(np.searchsorted(totals, rows, "right")) - 1, 0)]
    return kept, [Run(runs[at].outputs[: limit + 1], runs[at].inputs[:limit]) for at in kept]


def _polish(
    batch: Batch, structure: Structure, rng: np.random.Generator, tick: Callable
) -> Pass | None:
    training = Training(batch, structure, rng)
    while len(training.costs) <= _POLISH_ROUNDS and not training.is_over:
        training.advance()
        tick()
        if training.costs[-3:][0] - training.cost < training.slight:
            break
    return training.current if np.isfinite(training.cost) else None
