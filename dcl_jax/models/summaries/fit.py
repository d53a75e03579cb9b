"""The fit and the cross-validation of the summaries, which regress θ on a run's statistics.

Each run's statistics are taken once. A fold is then only a mask over the runs, so all folds share
their compiled code.
"""

import jax
import numpy as np

from dcl_jax.data.levels import ranks
from dcl_jax.models import polynomials
from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.polynomials import LOWEST
from dcl_jax.models.summaries.model import NAME, Summaries, least_rows
from dcl_jax.models.summaries.novelty import usual_distances
from dcl_jax.models.summaries.process import Process, fit_process
from dcl_jax.models.summaries.statistics import Statistics, statistics_of
from dcl_jax.validation.scores import Scores

# A segment of Welch's spectrum is the shortest tested run divided into _PARTS. Segments overlap by
# half, so about twice as many are averaged. _SEGMENT_ROWS are the fewest and the most rows of one.
_PARTS, _SEGMENT_ROWS = 4, (8, 128)
# Every fold must keep this many runs to learn from. Here a run is a single sample, and fewer cannot
# choose among the families of statistics.
_LEAST_RUNS = 6


def summary_candidates(task: Task) -> list[Candidate]:
    """Return the summaries as one cross-validated candidate.

    The list is empty if some fold keeps too few runs, or runs at only one level.
    """
    known, (pieces, folds) = task.known, task.known.tests.T
    rows = int(np.median(known.longest[pieces]))
    segment = int(np.clip(known.shortest_test // _PARTS, *_SEGMENT_ROWS))
    used = np.flatnonzero(known.longest >= least_rows(rows, segment))
    kept = ~np.asarray(known.held_out)[:, used]
    if kept.sum(1).min() < _LEAST_RUNS:
        return []
    levels = ranks(known.levels[used])
    if min(np.ptp(levels[in_fold]) for in_fold in kept) == 0:
        return []
    runs = [np.hstack([piece.outputs, piece.rows.controls]) for piece in map(known.piece, used)]
    origin, spread = np.vstack(runs).mean(0), np.vstack(runs).std(0)
    spread = np.where(np.ptp(np.vstack(runs), axis=0) > 0, spread, np.maximum(abs(origin), 1))
    by_run = [statistics_of((run - origin) / spread, segment) for run in runs]
    statistics = Statistics(*map(np.stack, zip(*by_run, strict=True)))
    axes = polynomials.choose_axes(known.values)

    def fit_on(is_kept: np.ndarray) -> tuple[Process, np.ndarray]:
        """Return the processes and their estimates, stacked with one for each parameter."""
        fits = [
            fit_process(statistics, positions, is_kept)
            for positions in axes.position(known.values[used]).T
        ]
        return jax.tree.map(lambda *fields: np.stack(fields), *fits)

    estimates = np.full((len(kept), *known.values.shape), np.nan)
    for fold in np.unique(folds).tolist():
        estimates[fold, used] = axes.params(fit_on(kept[fold])[1].T.clip(LOWEST, -LOWEST))[0]
    errors = (np.clip(estimates[folds, pieces], *known.box) - known.truths) / known.spans
    processes, _ = fit_on(np.ones(len(used), bool))
    usual = usual_distances(statistics, levels, known.sizes[0])
    whole = Summaries(rows, segment, origin, spread, statistics, usual, axes, processes)
    # A fold's processes have less to learn from, so the whole ones say what a query will show.
    gains = axes.params(axes.position(known.truths))[1] * (known.box.span > 0) / known.spans
    variances = processes.noise * gains**2
    errors = np.nan_to_num(errors, nan=1.0)
    scores = Scores(errors[None], variances[None], variances[None], NAME, predicts=False)
    return [Candidate(NAME, whole.least_rows, scores, lambda *_: whole)]
