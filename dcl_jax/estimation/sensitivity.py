"""Sensitivity analysis and profile likelihood: how prediction and loss change with θ.

The sensitivity is the Jacobian ∂ŷ/∂θ of the n predicted outputs by the p parameters. The profile of
parameter j at a value v is the least loss with θ_j held at v and the other parameters free. Unlike
a covariance, it shows a loss that is no parabola.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from dcl_jax.estimation.estimate import Estimate
from dcl_jax.estimation.losses import LossChoice, chosen_loss
from dcl_jax.estimation.sound_channels import sound_channels, with_warnings
from dcl_jax.models.checks import kept_recordings, read_by, require_params
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import as_vector, require_count
from dcl_jax.search import refine
from dcl_jax.search.box import Box


def sensitivity(
    model: Model, query: Any, params: Any, *, simulated: bool = False, loss: str = "auto"
) -> Float[Array, "rows n p"]:
    """Return ∂(predicted state)/∂θ after each transition.

    The prediction is from the measured past, or along a rollout if `simulated`. With an ensemble it
    is that of the weightiest member that predicts the outputs, or if `simulated` that of the member
    that forecasts. `loss` picks another member, as in `grid_search`. The result is 0 where a member
    predicts nothing.
    """
    model, query = with_warnings(model, query, loss)
    predictor, runs = read_by(model, query, loss)
    params = as_vector(params, require_params(model), "params")
    kept = predictor.sensitivity(runs, params, simulated or loss == "simulation")
    # The members predict only the outputs that the fit kept, and the others follow from those.
    return model.channels.outputs.changes(kept.swapaxes(1, 2)).swapaxes(1, 2)


@dataclass(frozen=True)
class Profile:
    """Profile losses. Row j holds values of parameter j, and the least loss with it held at each.

    The losses are weighted as in the estimate and counted from their minimum. Were noise the only
    error, the 95% interval would end where they rise to 3.84, the 95% quantile of χ² with one
    degree of freedom. A loss of your own, and "simulation", keep their own scale.
    """

    values: Float[np.ndarray, "p points"]
    losses: Float[np.ndarray, "p points"]


def as_identified(model: Model, query: Any, estimate: Estimate) -> tuple[Model, Any, Estimate]:
    """Return the model that gave the estimate, the query and the estimate, on the channels read.

    `identify` does without dead sensors and the channels that the fit left out. Profiles and plots
    must do the same to describe its estimate.
    """
    sound = sound_channels(model, query, not estimate._is_one_step_alone)
    fields = "noise", "predicted", "residuals"
    if estimate.residuals.shape[1] != len(model.columns.states):
        raise ValueError("The estimate came from another model. Pass the one given to identify.")
    kept = {name: sound.model.channels.outputs.take(getattr(estimate, name)) for name in fields}
    runs = kept_recordings(sound.model, sound.recordings)
    return sound.model.core, runs, dataclasses.replace(estimate, **kept)


def read_for(model: Model, query: Any, estimate: Estimate, loss: str) -> tuple[Any, Any]:
    """Return the predictor that `loss` asks for, and the query as that predictor reads it.

    It raises an error if `estimate` plainly came from another model or query. If one member alone
    gave the estimate, "auto" means that member.
    """
    alone = loss == "auto" and len(estimate.votes) == 1
    if not set(estimate.votes) <= set(model.members):
        raise ValueError("The estimate came from another model. Pass the one given to identify.")
    if read_by(model, query, "auto")[1].rows.size != len(estimate.residuals):
        raise ValueError("The estimate came from another query. Pass the one given to identify.")
    return read_by(model, query, next(iter(estimate.votes)) if alone else loss)


def _profiler(
    model: Model, query: Any, estimate: Estimate, loss: LossChoice
) -> tuple[Callable[..., Any], Any]:
    """Return a minimiser and its first start.

    The minimiser takes a box and a start, and returns the least loss in that box and its place.
    """
    if isinstance(loss, str) and loss != "simulation":
        model, query, estimate = as_identified(model, query, estimate)
        predictor, runs = read_for(model, query, estimate, loss)
        return predictor.profiler(runs, estimate)
    function = chosen_loss(model, query, loss)

    def least(box: Box, start: Any) -> tuple[Any, Any]:
        minimum = refine.least_within(function, box, start)
        return minimum.loss, minimum.params

    return least, estimate.params


def profile(
    model: Model,
    query: Any,
    estimate: Estimate,
    *,
    points: int = 21,
    reach: float = 2.0,
    loss: LossChoice = "auto",
) -> Profile:
    """Return each parameter's profile loss, over `reach` times its interval in `estimate`.

    The estimate must have come from `query`. The losses are those of the model that gave it, unless
    `loss` picks another, as in `grid_search`.
    """
    require_count(points, "points", 3)
    least_within, first = _profiler(model, query, estimate, loss)
    box, centre = Box(*estimate.bounds), estimate.params
    ends = np.clip(centre + reach * (np.array([estimate.lower, estimate.upper]) - centre), *box)
    values = np.linspace(ends[0], ends[1], points).T
    losses = np.zeros_like(values)
    least, best = least_within(box, first)
    for index, row in enumerate(values):
        held = np.arange(len(centre)) == index
        below, above = np.flatnonzero(row < centre[index]), np.flatnonzero(row >= centre[index])
        # Walking outward lets each point start from its neighbour's solution.
        for side in (below[::-1], above):
            start = best
            for point in side:
                pinned = Box(*(np.where(held, row[point], end) for end in box))
                losses[index, point], start = least_within(pinned, start)
    return Profile(values, losses - min(losses.min(), float(least)))
