"""What every model offers, for the prediction-error method: θ is the value that predicts best.

A model is a pure Equinox module. Its methods work under jit and vmap, except for `profiler`,
`misfit` and `doubts`.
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

# Residuals this many times those of the worst known run belong to no known machine.
_STRANGE = 3.0
# Each point of a profile starts from its neighbour's solution.
_PROFILE_STEPS = 40


class Settings(eqx.Module):
    """The arguments of `identify`. A model takes those that apply to it.

    Attributes:
        differentiable: give the estimate a derivative by the query, which costs further steps.
    """

    box: Box
    loss: str = eqx.field(static=True, default="auto")
    noise: Float[AnyArray, " n"] | None = None
    search: str = eqx.field(static=True, default="multistart")
    robust: bool = eqx.field(static=True, default=True)
    seed: int = eqx.field(static=True, default=0)
    differentiable: bool = eqx.field(static=True, default=False)


class Residuals(NamedTuple):
    """Prediction errors in order of time, whitened to about 1 on the known runs.

    Attributes:
        values: column j is in proportion to output j's unit. It is 0 if that output is ignored.
        sensitivities: the prediction's Jacobian, in the unit cube of the searched Π.
        rows: the transition whose end each residual is about, or -1 for padding.
        lead: rows from the newest output that was read to that end.
    """

    values: Float[Any, "*count n"]
    sensitivities: Float[Any, "*count n p"]
    rows: Int[Any, "*count"]
    lead: Any = 1

    def on_host(self) -> "Residuals":
        """Without the padding."""
        values, sensitivities, rows, lead = jax.device_get(self)
        return Residuals(values[rows >= 0], sensitivities[rows >= 0], rows[rows >= 0], int(lead))


class Prediction(NamedTuple):
    """In the user's units, for each transition. Where nothing is predicted, the two are equal."""

    measured: Float[AnyArray, "rows n"]
    predicted: Float[AnyArray, "rows n"]
    is_predicted: Bool[AnyArray, "rows n"]


class Misfit(NamedTuple):
    """A model's errors on a recording, as an Estimate shows them, in the user's units.

    Attributes:
        residuals: for each transition. They are 0 where the model predicts nothing.
        noise: their standard deviation, for each output.
        spikes, loss_used, segment: as in an Estimate.
    """

    residuals: Float[np.ndarray, "rows n"]
    noise: Float[np.ndarray, " n"]
    spikes: int = 0
    loss_used: str = "one_step"
    segment: int = 1

    @classmethod
    def of(cls, residuals: Float[np.ndarray, "rows n"]) -> "Misfit":
        counts = np.count_nonzero(residuals, axis=0).clip(1)
        return cls(residuals, np.sqrt(np.sum(residuals**2, axis=0) / counts))


class PointEstimate(NamedTuple):
    """One model's estimate from one recording, in the unit cube of the searched Π.

    Attributes:
        covariance: as far as the recording itself shows. Cross-validation adds what it cannot.
        noise_variance: the part of it that the recording is to blame for, and not the model.
        residual_ratio: the squared residuals over the squared sensitivities. It is the squared
            error if all of the residual were to mimic a change in a parameter.
        blind: parameters that show too faintly for the covariance to be trusted.
        excess: the residuals' size over that of the worst known run.
        freedom: the covariance's degrees of freedom, where they are few.
        residuals: at the estimate, if they came for free.
        knows_own_error: the model can tell a real sensitivity from its own error, so it may read a
            long recording where short known runs failed.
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
    """Predicts a recording under each θ.

    Attributes:
        predicts: false for a regression straight to θ. It has no residuals, and must see where a
            query's runs begin.
    """

    predicts: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def least_rows(self) -> int:
        """Of a run that it can read."""

    def can_read(self, query: Runs) -> bool:
        return query.longest >= self.least_rows

    @abc.abstractmethod
    def loss(self, query: Runs) -> Loss: ...

    @abc.abstractmethod
    def estimate(self, query: Runs, settings: Settings) -> PointEstimate:
        """The best θ in the box, by a global search and then refinement."""

    @abc.abstractmethod
    def residuals(self, query: Runs, box: Box, unit: Float[AnyArray, " p"]) -> Residuals: ...

    @abc.abstractmethod
    def predict(
        self, query: Runs, params: Float[AnyArray, " p"], simulated: bool = False
    ) -> Prediction:
        """From the measured past, or if `simulated` from each run's first sample alone."""

    @property
    def dynamics(self) -> Any:
        """The Dynamics with which it tracks and forecasts, if it can."""
        return None

    def sensitivity(
        self, query: Runs, params: Float[AnyArray, " p"], simulated: bool = False
    ) -> Float[Array, "rows n p"]:
        return value_and_jacobian(lambda at: self.predict(query, at, simulated)[1], params)[1]

    def profiler(self, query: Runs, estimate: Any) -> tuple[Callable[..., Any], Any]:
        """A function from a box and a start to the least χ² in that box and where it lies, and a
        first start. The loss is scaled so that its curvature matches the estimate's noise."""
        box, loss = Box(*estimate.bounds), self.loss(query)
        start, noise = box.unit(estimate.params), self.estimate(query, Settings(box)).covariance
        trace = np.sum(_least(loss, 1.0, box, start)[2] * noise)
        scale = np.count_nonzero(box.span) / (trace + TINY)
        return lambda box, start: _least(loss, scale, box, start)[:2], start

    def misfit(self, query: Runs, settings: Settings, unit: Any, own: PointEstimate) -> Misfit:
        """At the ensemble's estimate `unit`. `own` is this model's estimate."""
        measured, predicted, _ = jax.device_get(self.predict(query, settings.box.at(unit)))
        return Misfit.of(measured - predicted)

    def doubts(self, query: Runs, found: PointEstimate, settings: Settings) -> dict[str, str]:
        """Warnings by their code. They are raised if members with half of the weight agree."""
        text = (
            f"No parameter value explains the recording: its residuals are {found.excess:.3g} "
            "times those of any known run. Is this the same machine, in the same units?"
        )
        return {"unexplained": text} if found.excess > _STRANGE else {}


@jit
def _least(loss: Loss, scale: Any, box: Box, start: Any) -> tuple[Any, Any, Any]:
    end = in_unit_cube(partial(loss.in_cube, box), _PROFILE_STEPS).run(start)
    return scale * end.local.loss, end.point, end.local.curvature


def _estimate(shared: tuple[Predictor, Settings], query: Runs) -> PointEstimate:
    return shared[0].estimate(query, shared[1])


def estimate_each(
    predictor: Predictor, queries: Sequence[Runs], settings: Settings
) -> list[PointEstimate]:
    """The estimates from several queries, which are shared out among the devices."""
    # SciPy's evolution runs on the host.
    on_host = settings.search == "evolution" or not predictor.predicts
    if len(queries) < 2 or on_host or is_one_cpu(predictor):
        return jax.device_get([predictor.estimate(query, settings) for query in queries])
    found, padded = dict[int, Any](), [query.in_steps(4, 8) for query in queries]
    for size in {query.rows.size for query in padded}:
        own = [at for at, query in enumerate(padded) if query.rows.size == size]
        floats = size * max(map(np.size, jax.tree.leaves(predictor)))
        results = map_items(_estimate, (predictor, settings), [padded[at] for at in own], floats)
        found.update(zip(own, results, strict=True))
    return [found[at] for at in range(len(queries))]
