"""The summaries without each fold. Each run's statistics are taken once."""

from functools import cache

import jax
import numpy as np

from dcl_jax.data.levels import ranks
from dcl_jax.models import polynomials
from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.summaries.model import NAME, Summaries, least_rows
from dcl_jax.models.summaries.novelty import usual_distances
from dcl_jax.models.summaries.process import fit_process
from dcl_jax.models.summaries.statistics import Statistics, statistics_of
from dcl_jax.validation.scores import Scores

# A spectrum is averaged over about twice this many segments, with rows within these limits.
_PARTS, _SEGMENT_ROWS = 4, (8, 128)
# In every fold. Here a run is a single sample, and fewer cannot choose among the families.
_LEAST_RUNS = 6


def summary_candidates(task: Task) -> list[Candidate]:
    known, n = task.known, len(task.known.columns.states)
    rows = int(np.median([known.pieces[at].longest for at in known.tests[:, 0]]))
    segment = int(np.clip(known.shortest_test // _PARTS, *_SEGMENT_ROWS))
    least = least_rows(rows, segment)
    used = np.flatnonzero([piece.longest >= least for piece in known.pieces])
    kept = ~known.held_out[:, used]
    if kept.sum(1).min() < _LEAST_RUNS:
        return []
    levels = ranks(known.levels[used])
    if min(np.ptp(levels[own]) for own in kept) == 0:
        return []
    runs = [np.hstack([known.pieces[at].outputs, known.pieces[at].rows.controls]) for at in used]
    origin, spread = np.vstack(runs).mean(0), np.vstack(runs).std(0)
    spread = np.where(np.ptp(np.vstack(runs), axis=0) > 0, spread, np.maximum(abs(origin), 1))
    found = [statistics_of((run - origin) / spread, segment) for run in runs]
    statistics = Statistics(*map(np.stack, zip(*found, strict=True)))
    axes = polynomials.choose_axes(known.values)

    def of_runs(own: np.ndarray) -> Statistics:
        return Statistics(*(family[own] for family in statistics))

    @cache
    def without(fold: int | None) -> Summaries:
        own = np.ones(len(used), bool) if fold is None else kept[fold]
        seen, positions = of_runs(own), axes.position(known.values[used[own]])
        each = [fit_process(seen, column) for column in positions.T]
        processes = jax.tree.map(lambda *fields: np.stack(fields), *each)
        usual = usual_distances(seen, levels[own], n)
        return Summaries(rows, segment, origin, spread, seen, usual, axes, processes)

    errors = np.ones(known.truths.shape)
    for at, (piece, fold) in enumerate(known.tests.tolist()):
        if piece in used:
            params, _ = without(fold).regress(of_runs(used == piece), n)
            errors[at] = (np.clip(params, *known.box) - known.truths[at]) / known.spans
    # A fold's processes have less to learn from, so the whole ones say what a query will show.
    gains = axes.params(axes.position(known.truths))[1] * (known.box.span > 0) / known.spans
    variances = without(None).processes.noise * gains**2
    scores = Scores(errors[None], variances[None], variances[None], NAME)
    return [Candidate(NAME, least, scores, lambda _, fold: without(fold), predicts=False)]
