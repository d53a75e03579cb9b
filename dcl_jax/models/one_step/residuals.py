"""The one-step model's account of a recording at the panel's estimate, for the user to inspect."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Rows
from dcl_jax.models.one_step.loss import FoldedQuery
from dcl_jax.models.one_step.model import StepwiseFit, pad_query
from dcl_jax.models.one_step.weighting import Problem, Query, least_scale, trimmed_scale
from dcl_jax.runtime.checks import AnyArray


class Errors(NamedTuple):
    values: Float[np.ndarray, "rows n"]
    noise: Float[np.ndarray, " n"]
    loss_used: str
    segment: int


@jax.jit
def _one_step(
    problem: Problem, query: Query, params: Float[AnyArray, " p"]
) -> tuple[Float[Array, "rows n"], Float[Array, " n"]]:
    values = FoldedQuery(problem.model, query.rows).residuals(params)
    scale = trimmed_scale(values, query.present[:, None], problem.threshold)
    return values, scale.clip(least_scale(problem.model)).clip(problem.noise)


def residuals_at(
    problem: Problem, rows: Rows, unit: Float[np.ndarray, " p"], own: StepwiseFit | None
) -> Errors:
    """`own` is the model's ballot, if it was asked for one."""
    if own is not None and (own.loss_used == "simulation" or (unit == own.unit).all()):
        # The slopes already allow for refitting each segment's first state.
        moved = own.solution.residuals - own.solution.slopes @ (unit - own.unit)
        scale = np.asarray(own.solution.scale)
        return Errors(np.asarray(moved[: rows.size]), scale, own.loss_used, own.segment)
    values, scale = jax.device_get(_one_step(problem, pad_query(rows), problem.box.at(unit)))
    return Errors(values[: rows.size], scale, "one_step", 1)
