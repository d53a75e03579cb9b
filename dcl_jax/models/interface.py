"""The prediction-error method, as the interface that every model offers.

A model predicts a recording's outputs under each θ. The estimate is the θ in Π whose prediction
errors have the least loss.

A model is a pure Equinox module. Its methods work under jit and vmap, except for `profiler`,
`misfit` and `doubts`.

There are n outputs and p parameters, and a row is one transition from a sample to the next. In the
unit cube of Π, each parameter's range is scaled to run from 0 to 1.
"""

import abc
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.data.runs import Runs
from dcl_jax.linalg import value_and_jacobian
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import is_one_cpu, map_items
from dcl_jax.runtime.numbers import TINY
from dcl_jax.search.box import Box
from dcl_jax.search.levenberg import in_unit_cube
from dcl_jax.search.loss import Loss

# Residuals this many times as large as those of the worst known run belong to no known machine.
_STRANGE = 3.0
# A point of a profile likelihood takes at most this many Levenberg-Marquardt steps, since it starts
# from its neighbour's solution.
_PROFILE_STEPS = 40
# The queries of a batch are padded to four lengths in each octave, and to at least 8 rows.
_PADDING = 4, 8


class Settings(eqx.Module):
    """The settings hold the arguments of `identify`. A model takes those that apply to it.

    Attributes:
        box: Π, the range that is searched.
        loss: "auto" for the whole model, or a name that selects one member.
        noise: each sensor's standard deviation, or None if it is to be estimated.
        search, seed: how the one-step model finds its starts, and the seed of "evolution".
        robust: whether spikes and disturbed parts of a recording count for less.
        differentiable: whether the estimate gets a derivative by the query, which costs further
            steps.
    """

    box: Box
    loss: str = eqx.field(static=True, default="auto")
    noise: Float[AnyArray, " n"] | None = None
    search: str = eqx.field(static=True, default="multistart")
    robust: bool = eqx.field(static=True, default=True)
    seed: int = eqx.field(static=True, default=0)
    differentiable: bool = eqx.field(static=True, default=False)


class Residuals(NamedTuple):
    """Residuals are prediction errors in order of time, whitened to about 1 on the known runs.

    Attributes:
        values: the errors. Column j belongs to output j, and is 0 if the model ignores that output.
        sensitivities: the whitened prediction's Jacobian by θ, in the unit cube of the searched Π.
        rows: the index of the transition whose end each residual is about, or -1 for padding.
        lead: the horizon, in rows from the newest output that the prediction used to that end.
    """

    values: Float[Any, "*count n"]
    sensitivities: Float[Any, "*count n p"]
    rows: Int[Any, "*count"]
    lead: Any = 1

    def on_host(self) -> "Residuals":
        """Return the residuals as NumPy arrays, without the padding."""
        values, sensitivities, rows, lead = jax.device_get(self)
        return Residuals(values[rows >= 0], sensitivities[rows >= 0], rows[rows >= 0], int(lead))


class Prediction(NamedTuple):
    """A prediction holds the outputs after each transition, in the user's units.

    Where nothing is predicted, `predicted` equals `measured`.
    """

    measured: Float[AnyArray, "rows n"]
    predicted: Float[AnyArray, "rows n"]
    is_predicted: Bool[AnyArray, "rows n"]


class Misfit(NamedTuple):
    """A misfit holds a model's errors on a recording, in the user's units.

    `identify` copies these fields into the Estimate that it returns.

    Attributes:
        residuals: the errors for each transition. They are 0 where the model predicts nothing.
        noise: their standard deviation, for each output.
        spikes: the number of spikes that were ignored.
        loss_used, segment: "one_step" or "simulation", and the most rows that were simulated in
            one go.
    """

    residuals: Float[np.ndarray, "rows n"]
    noise: Float[np.ndarray, " n"]
    spikes: int = 0
    loss_used: str = "one_step"
    segment: int = 1

    @classmethod
    def of(cls, residuals: Float[np.ndarray, "rows n"]) -> "Misfit":
        """Return the misfit whose noise is the root mean square of the residuals that are not 0."""
        counts = np.count_nonzero(residuals, axis=0).clip(1)
        return cls(residuals, np.sqrt(np.sum(residuals**2, axis=0) / counts))


class PointEstimate(NamedTuple):
    """This is one model's estimate from one recording, in the unit cube of the searched Π.

    Attributes:
        unit: the estimate of θ.
        covariance: its covariance, as far as the recording itself shows it. Cross-validation adds
            what the recording cannot show.
        noise_variance: the part of the variance that is due to the recording, and not the model.
        residual_ratio: the squared residuals over the squared sensitivities. It is the squared
            error if all of the residual were to mimic a change in a parameter. Cross-validation
            gives more weight to a model for which it is small.
        blind: a mask of the parameters that show too faintly for the covariance to be trusted.
        evaluations: how often the loss was evaluated.
        excess: the residuals' size over that of the worst known run.
        freedom: the covariance's degrees of freedom, where they are few.
        residuals: the residuals at the estimate, if the search gave them at no further cost.
        details: whatever else the model's own `misfit` and `doubts` need.
        knows_own_error: whether the model can tell a real sensitivity to θ from an error of its
            own fit. Only such a model is believed about a parameter that cross-validation failed
            to identify, as when a long query shows more than the short known runs did.
    """

    unit: Any
    covariance: Any
    noise_variance: Any
    residual_ratio: Any
    blind: Any
    is_finite: Any
    converged: Any
    evaluations: Any
    excess: Any = 0.0
    freedom: Any = np.inf
    residuals: Residuals | None = None
    details: Any = None
    knows_own_error: Any = False


class Predictor(eqx.Module):
    """A predictor is a model that predicts a recording under each θ.

    Attributes:
        predicts: whether it really predicts the outputs. A regression straight to θ does not. It
            has no residuals, and must see where a query's runs begin.
    """

    predicts: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def least_rows(self) -> int:
        """A run needs at least this many rows for the model to identify it."""

    def can_read(self, query: Runs) -> bool:
        return query.longest >= self.least_rows

    @abc.abstractmethod
    def loss(self, query: Runs) -> Loss:
        """Return the loss on this query, as a function of θ."""

    @abc.abstractmethod
    def estimate(self, query: Runs, settings: Settings) -> PointEstimate:
        """Return the best θ in `settings.box`, by a global search and then refinement."""

    @abc.abstractmethod
    def residuals(self, query: Runs, box: Box, unit: Float[AnyArray, " p"]) -> Residuals:
        """Return the whitened prediction errors at `unit`, a point in the unit cube of `box`."""

    @abc.abstractmethod
    def predict(
        self, query: Runs, params: Float[AnyArray, " p"], simulated: bool = False
    ) -> Prediction:
        """Predict the outputs from the measured past.

        If `simulated`, the only output that is read is each run's first sample.
        """

    @property
    def dynamics(self) -> Any:
        """This is the Dynamics with which the model tracks and forecasts, or None if it cannot."""
        return None

    def sensitivity(
        self, query: Runs, params: Float[AnyArray, " p"], simulated: bool = False
    ) -> Float[Array, "rows n p"]:
        """Return the Jacobian of the predicted outputs by θ, in the user's units."""
        return value_and_jacobian(lambda at: self.predict(query, at, simulated)[1], params)[1]

    def profiler(self, query: Runs, estimate: Any) -> tuple[Callable[..., Any], Any]:
        """Return the function that a profile likelihood needs, and a first start for it.

        `estimate` is the Estimate that `identify` gave. The function takes a box and a start in
        that box's unit cube. It returns the least χ² in the box, and the point where that lies. χ²
        is the loss, scaled so that it rises by about 1 at one standard deviation from the estimate.
        """
        box = Box(*estimate.bounds)
        loss = self.loss(query)
        start = box.unit(estimate.params)
        noise = self.estimate(query, Settings(box)).covariance
        trace = np.sum(_least(loss, 1.0, box, start)[2] * noise)
        scale = np.count_nonzero(box.span) / (trace + TINY)
        return lambda box, start: _least(loss, scale, box, start)[:2], start

    def misfit(self, query: Runs, settings: Settings, unit: Any, estimate: PointEstimate) -> Misfit:
        """Return the errors at the ensemble's estimate `unit`, given this model's `estimate`."""
        measured, predicted, _ = jax.device_get(self.predict(query, settings.box.at(unit)))
        return Misfit.of(measured - predicted)

    def doubts(self, query: Runs, estimate: PointEstimate, settings: Settings) -> dict[str, str]:
        """Return this model's warnings about its estimate, by their codes.

        A warning reaches the user if members that hold half of the ensemble's weight raise it.
        """
        text = (
            f"No parameter value explains the recording: its residuals are {estimate.excess:.3g} "
            "times those of any known run. Is this the same machine, in the same units?"
        )
        return {"unexplained": text} if estimate.excess > _STRANGE else {}


@jit
def _least(loss: Loss, scale: Any, box: Box, start: Any) -> tuple[Any, Any, Any]:
    """Return the scaled least loss in the box, and its point and curvature in the unit cube."""
    end = in_unit_cube(partial(loss.in_cube, box), _PROFILE_STEPS).run(start)
    return scale * end.local.loss, end.point, end.local.curvature


def _estimate(shared: tuple[Predictor, Settings], query: Runs) -> PointEstimate:
    return shared[0].estimate(query, shared[1])


def estimate_each(
    predictor: Predictor, queries: Sequence[Runs], settings: Settings
) -> list[PointEstimate]:
    """Return the estimates from several queries, which are shared out among the devices."""
    # SciPy's differential evolution runs on the host, and so does a regression straight to θ.
    on_host = settings.search == "evolution" or not predictor.predicts
    if len(queries) < 2 or on_host or is_one_cpu(predictor):
        return jax.device_get([predictor.estimate(query, settings) for query in queries])
    padded = [query.in_standard_length(*_PADDING) for query in queries]
    estimates: dict[int, PointEstimate] = {}
    for size in {query.rows.size for query in padded}:
        same_size = [at for at, query in enumerate(padded) if query.rows.size == size]
        # This is a generous bound on the numbers that one query holds in memory.
        floats = size * max(map(np.size, jax.tree.leaves(predictor)))
        batch = [padded[at] for at in same_size]
        results = map_items(_estimate, (predictor, settings), batch, floats)
        estimates.update(zip(same_size, results, strict=True))
    return [estimates[at] for at in range(len(queries))]
