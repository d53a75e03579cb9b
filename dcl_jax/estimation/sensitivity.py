"""How the prediction and the loss change with each parameter."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Rows
from dcl_jax.estimation.estimate import Estimate
from dcl_jax.models.checks import query_rows, require_params
from dcl_jax.models.interface import Settings
from dcl_jax.models.one_step.derivatives import linearise
from dcl_jax.models.one_step.form import Box, Model
from dcl_jax.models.one_step.loss import FoldedQuery
from dcl_jax.models.one_step.model import make_problem, pad_query
from dcl_jax.models.one_step.search import descend_one_step
from dcl_jax.models.one_step.shooting import (
    cut_segments,
    free_size,
    propagate,
    shoot,
)
from dcl_jax.models.one_step.simulation_descent import Point, descend_simulation
from dcl_jax.models.one_step.weighting import Problem, Query, model_variance, row_scales
from dcl_jax.runtime.checks import AnyArray, as_vector, require_count
from dcl_jax.runtime.devices import pad_rows


@partial(jax.jit, static_argnames="simulated")
def _sensitivity(
    model: Model, rows: Rows, params: Float[AnyArray, " p"], simulated: bool
) -> Float[Array, "rows n p"]:
    if not simulated:
        return FoldedQuery(model, rows).linearise(params)[1]
    free = free_size(model)
    states, _ = shoot(model, rows, rows.starts, rows.states[:, :free], params)
    _, by_state, by_params = linearise(model, states, rows.controls, params)
    return propagate(by_state[:, :, :free], by_params, rows.starts)[:, :, free:]


def sensitivity(
    model: Model, query: Any, params: Any, *, simulated: bool = False
) -> Float[Array, "rows n p"]:
    """∂(predicted state)/∂θ after each transition: one step ahead, or along a whole rollout."""
    rows = query_rows(model, query)
    return _sensitivity(model, rows, as_vector(params, require_params(model), "params"), simulated)


@dataclass(frozen=True)
class Profile:
    """Row j: values of parameter j, and the least loss with it held at each.

    The losses are weighted as in the estimate and counted from their minimum. Were noise the only
    error, the 95% interval would end where they reach 3.84.
    """

    values: Float[np.ndarray, "p points"]
    losses: Float[np.ndarray, "p points"]


@partial(jax.jit, static_argnames="simulated")
def _least_loss(
    problem: Problem,
    query: Query,
    scale: AnyArray,
    start: Point,
    segment: AnyArray,
    simulated: bool,
) -> tuple[Array, Point]:
    if simulated:
        segments = cut_segments(query.rows.starts, segment, problem.model.delays)
        end = descend_simulation(problem, query, segments, scale, start)
        return end.local.loss, end.point
    end = descend_one_step(
        problem, query, FoldedQuery(problem.model, query.rows), scale, start.unit
    )
    return end.local.loss, Point(end.point, jnp.asarray(start.nodes))


@jax.jit
def _row_scales(problem: Problem, query: Query, residuals: Float[AnyArray, "rows n"]) -> Array:
    return row_scales(problem, query, model_variance(problem, query), residuals)[0]


def profile(
    model: Model, query: Any, estimate: Estimate, *, points: int = 21, reach: float = 2.0
) -> Profile:
    """The one-step model's profile losses over `reach` times each interval of `estimate`, which
    came from `query`. Where other predictors decided the vote, see `predictor_losses`."""
    require_count(points, "points", 3)
    rows = query_rows(model, query)
    if rows.size != len(estimate.residuals):
        raise ValueError("The estimate came from another query. Pass the one given to identify.")
    problem, padded = make_problem(model, Settings(Box(*estimate.bounds))), pad_query(rows)
    box, centre = problem.box, estimate.params
    ends = np.clip(centre + reach * (np.array([estimate.lower, estimate.upper]) - centre), *box)
    values = np.linspace(ends[0], ends[1], points).T
    losses = np.zeros_like(values)
    simulated, segment = estimate.loss_used == "simulation", np.array(estimate.segment)
    scale: AnyArray = estimate.noise
    if not simulated:
        scale = _row_scales(problem, padded, pad_rows(estimate.residuals, padded.rows.size))
    first = Point(box.unit(centre), padded.rows.states[:, : free_size(model)])
    least, best = _least_loss(problem, padded, scale, first, segment, simulated)
    for index, row in enumerate(values):
        held = np.arange(len(centre)) == index
        below, above = np.flatnonzero(row < centre[index]), np.flatnonzero(row >= centre[index])
        # Walking outward lets each point start from its neighbour's solution.
        for side in (below[::-1], above):
            start = best
            for at in side:
                pinned = problem._replace(box=Box(*(np.where(held, row[at], end) for end in box)))
                losses[index, at], start = _least_loss(
                    pinned, padded, scale, start, segment, simulated
                )
    return Profile(values, losses - min(losses.min(), float(least)))
