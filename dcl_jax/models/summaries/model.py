"""The summaries: Gaussian process regression from a run's statistics straight to θ.

They predict no output, but stand behind the same interface as the other models. A long query is cut
into parts as long as a known run, and the parts' estimates are averaged with inverse-variance
weights. A part's variance is the process's leave-one-out error, plus a term that grows where the
part is unlike every known run.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.runs import Runs
from dcl_jax.models.interface import PointEstimate, Prediction, Predictor, Residuals, Settings
from dcl_jax.models.polynomials import LOWEST, Axes
from dcl_jax.models.summaries.novelty import novelty
from dcl_jax.models.summaries.process import Process
from dcl_jax.models.summaries.statistics import INTERVALS, Statistics, statistics_of
from dcl_jax.runtime.checks import AnyArray, is_traced, namespace
from dcl_jax.runtime.numbers import SLACK
from dcl_jax.search.box import Box
from dcl_jax.search.loss import Loss, Quadratic

NAME = "summaries"
# At most this many parts of a query are read, each about as long as a known run. More would only
# cost time.
_MOST_PARTS = 16
# A novelty is a squared distance to the nearest known run, over the usual one. Past _NOVEL the
# variance grows, and at _UNKNOWN it is that of a blind guess.
_NOVEL, _UNKNOWN = 2.0, 8.0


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
        usual_distances: the usual squared distances between known runs at different levels.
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
        return least_rows(self.rows, self.segment)

    def _statistics(self, query: Runs) -> Statistics:
        """Return the statistics of each of the query's runs that is long enough.

        A run that is several times as long as a known one is cut into parts of about that length.
        """
        xp, (ages, lengths) = namespace(self, query), map(np.asarray, (query.ages, query.lengths))
        parts = [
            np.s_[first + at * size : first + (at + 1) * size]
            for first in np.flatnonzero((ages == 0) & (lengths >= self.least_rows)).tolist()
            for count in [max(round(lengths[first] / self.rows), 1)]
            for size in [int(lengths[first]) // count]
            for at in range(count)
        ]
        signals = xp.hstack([query.outputs, query.rows.controls])
        scaled = (signals - self.origin[None]) / self.spread[None]
        kept = parts[:: -(-len(parts) // _MOST_PARTS)]
        by_part = [statistics_of(scaled[part], self.segment) for part in kept]
        return Statistics(*map(xp.stack, zip(*by_part, strict=True)))

    def _regress(self, asked: Statistics, n: int) -> tuple[Float[Any, " p"], Float[Any, " p"]]:
        """Return θ and its variance, from the statistics of a query's parts. It has `n` outputs."""
        xp, size = namespace(self, asked), len(self.axes.centre)
        processes = [
            jax.tree.map(lambda field, at=at: field[at], self.processes) for at in range(size)
        ]
        positions = xp.stack([process(self.known, asked) for process in processes], axis=1)
        beyond = xp.maximum(novelty(self.known, asked, self.usual_distances, n) - _NOVEL, 0)
        # Positions run from -1 to 1, where a blind guess has a variance of a third.
        added = xp.minimum(beyond / (_UNKNOWN - _NOVEL), 2)[:, None] ** 2 / 3
        noise = self.processes.noise[None] + SLACK**2
        shares = 1 / (noise + added) / xp.sum(1 / (noise + added), axis=0, keepdims=True)
        params, gains = self.axes.params(xp.sum(shares * positions, axis=0).clip(LOWEST, -LOWEST))
        return params, xp.sum(shares * (shares * noise + added), axis=0) * gains**2

    def _read(self, query: Runs) -> tuple[Any, Any]:
        """Return θ and its variance for a query. Outside a trace, the model is read on the host."""
        summaries = self if is_traced((self, query)) else jax.device_get(self)
        return summaries._regress(summaries._statistics(query), query.outputs.shape[1])

    def loss(self, query: Runs) -> DirectLoss:
        params, variances = self._read(query)
        return DirectLoss(params, 1 / variances)

    def estimate(self, query: Runs, settings: Settings) -> PointEstimate:
        (params, variances), box = self._read(query), settings.box
        xp = namespace(params, box)
        spans = xp.where(box.span > 0, box.span, xp.inf)
        unit, variances = xp.clip((params - box.lower) / spans, 0, 1), variances / spans**2
        is_finite, blind = xp.isfinite(params.sum() + variances.sum()), np.zeros(len(unit), bool)
        return PointEstimate(
            unit, xp.diag(variances), variances, variances, blind, is_finite, True, 1
        )

    def residuals(self, query: Runs, box: Box, unit: Float[AnyArray, " p"]) -> Residuals:
        """Return residuals that are all padding, since no output is predicted."""
        shape = query.outputs.shape
        return Residuals(np.zeros(shape), np.zeros((*shape, len(unit))), np.full(shape[0], -1))

    def predict(self, query: Runs, params: Any, simulated: bool = False) -> Prediction:
        """Return the measured outputs, with none marked as predicted."""
        return Prediction(query.outputs, query.outputs, np.zeros(query.outputs.shape, bool))


def least_rows(rows: int, segment: int) -> int:
    """Return the fewest rows of a run that the summaries read, if a known run has `rows`.

    The statistics of a much shorter run scatter more, or show only a part of the test.
    """
    return max(rows // 2, segment, INTERVALS)
