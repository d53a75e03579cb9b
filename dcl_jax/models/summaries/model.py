"""The summaries: Gaussian process regression from a run's statistics straight to θ.

They predict no output, but stand behind the same interface as the other models. A long query is cut
into parts as long as a known run, and the parts' estimates are averaged with inverse-variance
weights. A part's variance is the process's leave-one-out error, plus a term that grows where the
part is unlike every known run.

The fit takes each known run's statistics once. A fold, which is a set of runs that cross-validation
leaves out, is then only a mask over the runs, so all folds share their compiled code.

There are p parameters, and a channel is one output or one input. A process estimates a parameter's
position, which is θ or log θ scaled to run from -1 to 1 over the recorded values.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.levels import ranks
from dcl_jax.data.runs import Runs
from dcl_jax.models import polynomials
from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.interface import PointEstimate, Prediction, Predictor, Residuals, Settings
from dcl_jax.models.polynomials import LOWEST, Axes
from dcl_jax.models.summaries.process import Process, fit_process
from dcl_jax.models.summaries.statistics import (
    INTERVALS,
    Statistics,
    novelty,
    statistics_of,
    usual_distances,
)
from dcl_jax.runtime.checks import AnyArray, is_traced, namespace
from dcl_jax.runtime.numbers import ROUNDING
from dcl_jax.search.box import Box
from dcl_jax.search.loss import Loss, Quadratic
from dcl_jax.validation.scores import Scores

NAME = "summaries"
# At most this many parts of a query are read, each about as long as a known run. More would only
# cost time.
_MOST_PARTS = 16
# A novelty is a squared distance to the nearest known run, over the usual one. Past _NOVEL the
# variance grows, and at _UNKNOWN it is that of a blind guess.
_NOVEL, _UNKNOWN = 2.0, 8.0
# A segment of Welch's spectrum is as long as the shortest left-out run, divided by this. Segments
# overlap by half, so about twice as many are averaged.
_SEGMENTS = 4
# These are the fewest and the most rows of such a segment.
_SEGMENT_ROWS = 8, 128
# Every fold must keep this many runs to learn from. A whole run is a single data point here, and
# fewer cannot choose among the families of statistics.
_LEAST_RUNS = 6
# These are the rows of `Statistics.levels`, which holds the signals' moments and quantiles. _SHAPE
# takes the skewness and the kurtosis.
_MEAN, _SPREAD, _SHAPE, _QUANTILES = 0, 1, slice(2, 4), slice(4, None)


class DirectLoss(Loss):
    """This loss is a parabola around the estimate: 1 + Σ_j (θ_j - estimate_j)² / variance_j."""

    params: Float[AnyArray, " p"]
    precisions: Float[AnyArray, " p"]

    def __call__(self, params: Float[AnyArray, " p"]) -> Float[Array, ""]:
        loss = 1 + jnp.sum(self.precisions * (params - self.params) ** 2)
        return jnp.where(jnp.isnan(loss), jnp.inf, loss)

    def quadratic(self, params: Float[AnyArray, " p"]) -> Quadratic:
        gradient = self.precisions * (params - self.params)
        return Quadratic(self(params), gradient, jnp.diag(self.precisions))


class Summaries(Predictor):
    """This member estimates θ from the statistics of a query.

    Attributes:
        rows, segment: the number of rows in a usual known run, and in a segment of its spectrum.
        origin, spread: the mean and the scale of each output and input over the known runs.
        known: the statistics of the known runs.
        usual_distances: the usual squared distances between known runs at different levels. There
            is one for the outputs and one for the inputs, in each family of statistics.
        processes: a stack of one process for each parameter, which gives its position on `axes`.
    """

    predicts: ClassVar[bool] = False

    rows: int = eqx.field(static=True)
    segment: int = eqx.field(static=True)
    origin: Float[AnyArray, " channels"]
    spread: Float[AnyArray, " channels"]
    known: Statistics
    usual_distances: Float[AnyArray, " parts"]
    axes: Axes
    processes: Process

    @property
    def least_rows(self) -> int:
        return _least_rows(self.rows, self.segment)

    def _statistics(self, query: Runs) -> Statistics:
        """Return the statistics of each of the query's runs that is long enough.

        A run that is several times as long as a known one is cut into parts of about that length.
        """
        xp = namespace(self, query)
        # `ages` is a row's place in its run, and `lengths` is that run's number of rows.
        ages, lengths = np.asarray(query.ages), np.asarray(query.lengths)
        parts = []
        for first in np.flatnonzero((ages == 0) & (lengths >= self.least_rows)).tolist():
            count = max(round(lengths[first] / self.rows), 1)
            size = int(lengths[first]) // count
            parts += [slice(first + at * size, first + (at + 1) * size) for at in range(count)]
        signals = xp.hstack([query.outputs, query.rows.controls])
        scaled = (signals - self.origin[None]) / self.spread[None]
        kept = parts[:: -(-len(parts) // _MOST_PARTS)]
        by_part = [statistics_of(scaled[part], self.segment) for part in kept]
        return Statistics(*map(xp.stack, zip(*by_part, strict=True)))

    def _regress(self, asked: Statistics, n: int) -> tuple[Float[Any, " p"], Float[Any, " p"]]:
        """Return θ and its variance, from the statistics of a query's parts. It has `n` outputs."""
        xp = namespace(self, asked)
        processes = map(self.processes.take, range(len(self.axes.centre)))
        positions = xp.stack([process(self.known, asked) for process in processes], axis=1)
        beyond = xp.maximum(novelty(self.known, asked, self.usual_distances, n) - _NOVEL, 0)
        # Positions run from -1 to 1, where a blind guess has a variance of a third.
        added = xp.minimum(beyond / (_UNKNOWN - _NOVEL), 2)[:, None] ** 2 / 3
        # A tiny addition keeps the variance positive.
        noise = self.processes.noise[None] + ROUNDING**2
        shares = 1 / (noise + added) / xp.sum(1 / (noise + added), axis=0, keepdims=True)
        # Positions are held within one range of the recorded values. `gains` is dθ / d(position).
        params, gains = self.axes.params(xp.sum(shares * positions, axis=0).clip(LOWEST, -LOWEST))
        # The noise averages out over the parts, but the error from novelty is common to them.
        return params, xp.sum(shares * (shares * noise + added), axis=0) * gains**2

    def _read(self, query: Runs) -> tuple[Any, Any]:
        """Return θ and its variance for a query. Outside a JAX trace, NumPy does the work."""
        summaries = self if is_traced((self, query)) else jax.device_get(self)
        return summaries._regress(summaries._statistics(query), query.outputs.shape[1])

    def loss(self, query: Runs) -> DirectLoss:
        params, variances = self._read(query)
        return DirectLoss(params, 1 / variances)

    def estimate(self, query: Runs, settings: Settings) -> PointEstimate:
        params, variances = self._read(query)
        box = settings.box
        xp = namespace(params, box)
        spans = xp.where(box.span > 0, box.span, xp.inf)
        unit, variances = xp.clip((params - box.lower) / spans, 0, 1), variances / spans**2
        return PointEstimate(
            unit=unit,
            covariance=xp.diag(variances),
            noise_variance=variances,
            residual_ratio=variances,
            blind=np.zeros(len(unit), bool),
            is_finite=xp.isfinite(params.sum() + variances.sum()),
            converged=True,
            evaluations=1,
        )

    def residuals(self, query: Runs, box: Box, unit: Float[AnyArray, " p"]) -> Residuals:
        """Return residuals that are all padding, since no output is predicted."""
        shape = query.outputs.shape
        return Residuals(np.zeros(shape), np.zeros((*shape, len(unit))), np.full(shape[0], -1))

    def predict(self, query: Runs, params: Any, simulated: bool = False) -> Prediction:
        """Return the measured outputs, with none marked as predicted."""
        return Prediction(query.outputs, query.outputs, np.zeros(query.outputs.shape, bool))


def _least_rows(rows: int, segment: int) -> int:
    """Return the fewest rows of a run that the summaries read, if a known run has `rows`.

    The statistics of a much shorter run scatter more, or show only a part of the test.
    """
    return max(rows // 2, segment, INTERVALS)


def leanings(summaries: Summaries, channels: Sequence[str], parameter: int) -> dict[str, float]:
    """Return how much each kind of statistic adds to one parameter's estimate, for the report.

    The keys are phrases such as "the mean of x", with the largest share first. `channels` names the
    outputs and the inputs, and `parameter` is an index.

    This is attribution by gradient times input. Over the known runs, with s_i the statistics,

        estimate - mean(estimate) ≈ Σ_i (∂estimate/∂s_i) (s_i - mean(s_i)).

    A statistic's share is the part of the estimate's variance that its term accounts for, which is
    the covariance of the two. A negative share counts as 0, and the rest sum to 1.
    """
    known, process = summaries.known, summaries.processes.take(parameter)
    estimates, slopes = process(known, known), jax.device_get(process.slopes(known))
    departures = Statistics(*(family - family.mean(0) for family in known))

    def part(terms: AnyArray) -> np.ndarray:
        """Return each channel's covariance of these terms with the estimate, up to a factor."""
        return np.einsum("r,rsc->c", estimates - estimates.mean(), terms)

    terms = Statistics(*map(np.multiply, slopes, departures))
    # The quantiles move with the mean, and only the rest of their change is one of spread.
    with_mean = slopes.levels[:, _QUANTILES] * departures.levels[:, [_MEAN]]
    with_spread = terms.levels[:, _QUANTILES] - with_mean
    parts = {
        "the mean": part(terms.levels[:, [_MEAN]]) + part(with_mean),
        "the spread": part(terms.levels[:, [_SPREAD]]) + part(with_spread),
        "the skewness and kurtosis": part(terms.levels[:, _SHAPE]),
        "the spectrum": part(terms.spectrum) + part(terms.cumulative),
        "the course over time": part(terms.course),
    }
    sizes = {
        f"{what} of {channel}": max(float(size), 0.0)
        for what, by_channel in parts.items()
        for channel, size in zip(channels, by_channel, strict=True)
    }
    total = sum(sizes.values()) or 1.0
    return {phrase: sizes[phrase] / total for phrase in sorted(sizes, key=lambda key: -sizes[key])}


def summary_candidates(task: Task) -> list[Candidate]:
    """Return the summaries as one cross-validated candidate.

    The list is empty if some fold keeps too few runs, or runs at only one level.
    """
    known = task.known
    # Each test is a piece of a known run, paired with a fold that leaves it out.
    pieces, folds = task.known.tests.T
    rows = int(np.median(known.longest[pieces]))
    segment = int(np.clip(known.shortest_test // _SEGMENTS, *_SEGMENT_ROWS))
    used = np.flatnonzero(known.longest >= _least_rows(rows, segment))
    kept = ~np.asarray(known.held_out)[:, used]
    if kept.sum(1).min() < _LEAST_RUNS:
        return []
    levels = ranks(known.levels[used])
    if min(np.ptp(levels[in_fold]) for in_fold in kept) == 0:
        return []
    runs = [np.hstack([piece.outputs, piece.rows.controls]) for piece in map(known.piece, used)]
    pooled = np.vstack(runs)
    origin = pooled.mean(0)
    spread = np.where(np.ptp(pooled, axis=0) > 0, pooled.std(0), np.maximum(abs(origin), 1))
    by_run = [statistics_of((run - origin) / spread, segment) for run in runs]
    statistics = Statistics(*map(np.stack, zip(*by_run, strict=True)))
    axes = polynomials.choose_axes(known.values)

    def fit_on(is_kept: np.ndarray) -> tuple[Process, np.ndarray]:
        """Return the processes and their estimates, stacked with one for each parameter."""
        positions = axes.position(known.values[used])
        fits = [fit_process(statistics, column, is_kept) for column in positions.T]
        return jax.tree.map(lambda *fields: np.stack(fields), *fits)

    estimates = np.full((len(kept), *known.values.shape), np.nan)
    for fold in np.unique(folds).tolist():
        estimates[fold, used] = axes.params(fit_on(kept[fold])[1].T.clip(LOWEST, -LOWEST))[0]
    errors = (np.clip(estimates[folds, pieces], *known.box) - known.truths) / known.spans
    processes, _ = fit_on(np.ones(len(used), bool))
    usual = usual_distances(statistics, levels, known.sizes[0])
    whole = Summaries(rows, segment, origin, spread, statistics, usual, axes, processes)
    # The expected variances come from the processes that were fitted on all runs, since a query
    # will use those. Like the errors, they are scaled to a range of 1 for each parameter.
    gains = axes.params(axes.position(known.truths))[1] * (known.box.span > 0) / known.spans
    variances = processes.noise * gains**2
    # A run that is too short for an estimate counts as off by the whole range.
    errors = np.nan_to_num(errors, nan=1.0)
    scores = Scores(errors[None], variances[None], variances[None], NAME, predicts=False)
    return [Candidate(NAME, whole.least_rows, scores, lambda *_: whole)]
