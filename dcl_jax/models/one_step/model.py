"""The kernel one-step model, behind the `Predictor` interface that all models share.

The model predicts the next outputs from the present state, the input and θ. `form.py` defines that
prediction, and `estimation.py` finds the θ that predicts a query best.

A row is one transition of a recording, n counts the outputs and p the parameters. A `box` is the
range Π, and `unit` is θ in its unit cube, where each parameter runs from 0 to 1 over its range.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.runs import Runs
from dcl_jax.models.interface import (
    Misfit,
    PointEstimate,
    Prediction,
    Predictor,
    Residuals,
    Settings,
)
from dcl_jax.models.one_step import doubts
from dcl_jax.models.one_step.dynamics import OneStepDynamics
from dcl_jax.models.one_step.estimation import estimate
from dcl_jax.models.one_step.form import Form
from dcl_jax.models.one_step.loss import OneStepLoss
from dcl_jax.models.one_step.search import descend_one_step
from dcl_jax.models.one_step.shooting import cut_segments, shoot
from dcl_jax.models.one_step.simulation_fit import Point, descend_simulation
from dcl_jax.models.one_step.weighting import (
    CLEAR_SPIKE,
    PADDING,
    Problem,
    least_scale,
    make_problem,
    model_variance,
    row_scales,
)
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import on_device, pad_rows
from dcl_jax.search.box import Box

ONE_STEP_NAME = "one-step model"

# Building the loss evaluates the kernel on the query's rows, so it is worth compiling.
_folded_loss = jit(lambda form, rows: OneStepLoss(form, rows))


class OneStep(Predictor):
    """A one-step model as a member of the ensemble.

    `loss` is always the paper's mean squared one-step error. Sensor noise biases that loss, so
    `estimate` turns to the simulation loss where the residuals look like such noise. That loss is
    the error of simulating the query in segments, each from a fitted first state.
    """

    form: Form

    @property
    def least_rows(self) -> int:
        return 1

    @property
    def dynamics(self) -> OneStepDynamics:
        return OneStepDynamics(self.form)

    def loss(self, query: Runs) -> OneStepLoss:
        return _folded_loss(*on_device((self.form, query.rows)))

    def estimate(self, query: Runs, settings: Settings) -> PointEstimate:
        point_estimate = estimate(make_problem(self.form, query, settings), settings)
        # The covariance already allows for the model's own error, which other members cannot tell
        # from a real effect of θ.
        return point_estimate._replace(knows_own_error=True)

    def residuals(self, query: Runs, box: Box, unit: Float[AnyArray, " p"]) -> Residuals:
        return _residuals(self.form, query.in_standard_length(*PADDING), box, unit)

    @partial(jit, static_argnames="simulated")
    def predict(self, query: Runs, params: Any, simulated: bool = False) -> Prediction:
        form, rows, measured = self.form, query.rows, query.rows.next_states
        if simulated:
            # Each run is simulated from its first state, whose `measured_size` first entries are
            # the
            # present and past outputs.
            predicted = shoot(
                form, rows, rows.starts, rows.states[:, : form.measured_size], params
            )[1]
        else:
            predicted = -OneStepLoss(form, rows).residuals(params) + measured
        return Prediction(measured, predicted, jnp.ones(measured.shape, bool))

    def doubts(self, query: Runs, estimate: PointEstimate, settings: Settings) -> dict[str, str]:
        return doubts.doubts(jax.device_get(self.form), query.rows, estimate, settings)

    def profiler(self, query: Runs, estimate: Any) -> tuple[Callable[..., Any], Any]:
        """Return a function for the profile likelihood, and the point from which to start it.

        The function takes a box and a start, and returns the least χ² in that box and where it
        lies. `estimate` is the result of `identify`. The function uses the loss that gave that
        result, with weights from its residuals.
        """
        problem = make_problem(self.form, query, Settings(Box(*estimate.bounds)))
        rows, scale = problem.rows, estimate.noise
        simulated = estimate.loss_used == "simulation"
        if not simulated:
            scale = _row_scales(problem, pad_rows(estimate.residuals, rows.size))
        first = Point(problem.box.unit(estimate.params), rows.states[:, : self.form.measured_size])
        return partial(_least_loss, problem, scale, np.array(estimate.segment), simulated), first

    def misfit(self, query: Runs, settings: Settings, unit: Any, estimate: PointEstimate) -> Misfit:
        """Return the residuals of the loss that this model used, at the ensemble's `unit`.

        They are extrapolated linearly from the residuals at this model's own `estimate`.
        """
        chosen = estimate.details.chosen
        best = chosen.solution
        # The sensitivities already allow for refitting each segment's first state.
        residuals = (best.residuals - best.sensitivities @ (unit - best.unit))[: query.rows.size]
        threshold = np.asarray(make_problem(self.form, query, settings).threshold)
        spikes = int((np.abs(residuals) > CLEAR_SPIKE * threshold * best.scale).sum())
        loss_used = "simulation" if chosen.simulated else "one_step"
        return Misfit(residuals, best.scale, spikes, loss_used, int(chosen.segment))


@jit
def _residuals(form: Form, query: Runs, box: Box, unit: Float[AnyArray, " p"]) -> Residuals:
    """Return the one-step residuals and sensitivities, in units of the model's usual error."""
    values, jacobian = OneStepLoss(form, query.rows).linearise(box.at(unit))
    # `least_scale` is a small floor, which keeps an exact model from dividing by zero.
    scale = (form.errors.one_step + least_scale(form))[None, :]
    rows = jnp.where(query.present, jnp.arange(len(values)), -1)
    return Residuals(values / scale, jacobian * box.span[None, None] / scale[:, :, None], rows)


@jit
def _row_scales(problem: Problem, residuals: Float[AnyArray, "rows n"]) -> Array:
    return row_scales(problem, model_variance(problem), residuals)[0]


@partial(jit, static_argnames="simulated")
def _least_loss(
    problem: Problem, scale: AnyArray, segment: AnyArray, simulated: bool, box: Box, start: Point
) -> tuple[Array, Point]:
    """Descend from `start` within `box`, and return the least loss and the point that has it.

    `scale` holds the residuals' standard deviations, and `segment` is the most rows in a simulated
    segment.
    """
    problem = problem._replace(box=box)
    if simulated:
        segments = cut_segments(problem.rows.starts, segment, problem.model.delays)
        end = descend_simulation(problem, segments, scale, start)
        return end.local.loss, end.point
    end = descend_one_step(problem, OneStepLoss(problem.model, problem.rows), scale, start.unit)
    return end.local.loss, start._replace(unit=end.point)
