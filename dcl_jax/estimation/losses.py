"""This module offers a model's prediction-error losses, and grid and gradient search on them.

`with_warnings` sets a query's dead sensors aside where it can, and issues a Python warning for
them. In shapes, p counts the parameters.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from dcl_jax.estimation.sound_channels import with_warnings
from dcl_jax.models.checks import (
    all_failed,
    query_rows,
    read_by,
    require_model,
    require_params,
    search_box,
)
from dcl_jax.models.model import Model
from dcl_jax.models.one_step.loss import OneStepLoss
from dcl_jax.models.one_step.shooting import rollout_residuals
from dcl_jax.runtime.checks import as_named_columns, as_vector, is_traced, require_count
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import on_device
from dcl_jax.runtime.functions import UserFunction
from dcl_jax.search.loss import FunctionLoss, Loss, mean_square
from dcl_jax.search.mesh import GridResult, best_node
from dcl_jax.search.refine import Refinement, checked_optimizer, descend

_one_step_loss = jit(lambda form, rows, params: OneStepLoss(form, rows)(params))
_simulation_loss = jit(lambda *arguments: mean_square(rollout_residuals(*arguments)))
# A loss is chosen by its name, or is a function (model, query, params) that gives one number or an
# array of residuals.
LossChoice = str | Callable[..., Any]


def one_step_loss(model: Model, query: Any, params: Any) -> Float[Array, ""]:
    """Return the paper's loss, (1/N) Σ_k ‖z_{k+1} - F(z_k, u_k, θ)‖².

    F is the one-step model, z the state, u the control, and N the number of transitions. It works
    under jit, vmap and grad.
    """
    rows = query_rows(model, query)
    params = as_vector(params, model.columns.params, "params")
    return _one_step_loss(model._one_step("one_step_loss"), rows, params)


def simulation_loss(
    model: Model, query: Any, params: Any, *, segment: int | None = None
) -> Float[Array, ""]:
    """Return (1/N) Σ_k ‖z_k - ẑ_k‖², where ẑ is a rollout from the first measured state.

    The loss is +inf if the rollout diverges. With `segment`, the rollout restarts from the
    measurement at least once in that many steps. The function works under jit, vmap and grad.
    `identify` fits the starting states as well, and weighs the channels.
    """
    rows = query_rows(model, query)
    if segment is not None:
        require_count(segment, "segment")
    params = as_vector(params, model.columns.params, "params")
    return _simulation_loss(model._one_step("simulation_loss"), rows, segment or rows.size, params)


def predictor_losses(model: Model, query: Any) -> dict[str, Callable[[Any], Float[Array, ""]]]:
    """Return each member's loss on `query`, as a function of θ for jit, vmap and grad.

    The keys are those of an estimate's `votes`, and the names of the members that had too little
    weight to be asked, such as those kept for shorter queries. Members for which the query is too
    short are left out. The one-step model's loss is `one_step_loss`. Any other's is a mean squared
    residual, scaled to be about 1 on the known runs.
    """
    model, query = with_warnings(model, query)
    _, runs = read_by(model, query, "auto")
    names = require_params(model)

    def loss_of(member: Any) -> Callable[[Any], Array]:
        return lambda params: member.loss(runs)(as_vector(params, names, "params"))

    members = model.members.items()
    return {name: loss_of(member) for name, member in members if member.can_read(runs)}


def users_loss(model: Model, query: Any, function: Callable[..., Any]) -> FunctionLoss:
    """Return the user's `function` as a Loss of θ.

    The function gets the model and the query just as the user gave them.
    """
    size = len(require_params(model))
    try:
        traced = UserFunction(lambda params: function(model, query, params), size, wraps=function)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "The loss must be a JAX function of params. Use jax.numpy in place of NumPy, and "
            "jnp.where in place of an if."
        ) from error
    if not math.prod(traced.shape):
        raise ValueError("The loss returned an empty array. Return one number, or the residuals.")
    return FunctionLoss(traced, has_residuals=traced.shape != ())


def chosen_loss(model: Model, query: Any, loss: LossChoice) -> Loss:
    """Return the loss that a `loss` argument asks for, as a function of θ on this query."""
    if callable(loss):
        require_model(model)
        return users_loss(model, query, loss)
    model, query = with_warnings(model, query, loss)
    if loss == "simulation":
        form = model._one_step('loss="simulation"')
        rows = query_rows(model, query)
        return FunctionLoss(Partial(rollout_residuals, form, rows, np.array(rows.size)), True)
    predictor, runs = read_by(model, query, loss)
    return predictor.loss(runs)


def grid_search(
    model: Model, query: Any, candidates: Any, *, loss: LossChoice = "auto"
) -> GridResult:
    """Minimise the model's loss over `candidates`, whose rows are the values of θ to try.

    It works under jit and vmap. If no candidate's loss is finite, it then returns a `.loss` of
    +inf in place of raising an error.

    Args:
        loss: "auto" is the ensemble's loss, or `one_step_loss` if there is no ensemble. "one_step"
            is `one_step_loss`, and "simulation" is `simulation_loss`. A name from
            `model.report.predictors` picks that member's loss. A JAX function
            `(model, query, params)` of your own may give one number, or residuals, whose squares
            are averaged over the first axis and summed over the others.
    """
    require_model(model)
    size = len(require_params(model))
    nodes = as_named_columns(candidates, model.columns.params, "candidates")
    if nodes.shape[1] != size or not len(nodes):
        raise ValueError(
            f"candidates has shape {nodes.shape}, but must be (C, {size}): at least one row, "
            "with one column per parameter. dcl.mesh builds such an array."
        )
    best = best_node(chosen_loss(model, query, loss), nodes)
    if is_traced(best):
        return best
    if not np.isfinite(best.loss):
        raise all_failed()
    return GridResult(best.params, float(best.loss), best.losses)


def refine(
    model: Model,
    query: Any,
    start: Any,
    *,
    optimizer: Any = "auto",
    bounds: Any = None,
    max_steps: int | None = None,
    loss: LossChoice = "auto",
) -> Refinement:
    """Descend the model's loss from `start`, inside Π. The result is never worse than the start.

    It works under jit and vmap. For a derivative by the recording, use `estimator`.

    Args:
        start: θ, of shape (p,). A start outside Π is first moved to the nearest point inside.
        optimizer: "lm" (Levenberg-Marquardt), "lbfgs", "adam", or any optax optimiser. "auto" is
            "lm", or "lbfgs" for a loss of yours that gives one number. On such a loss "lm" takes
            damped Newton steps. Optax sees each parameter's range as [-π/2, π/2], and the loss
            relative to its first value.
        bounds: Π as (lower, upper). By default it is the box of the training parameters.
        max_steps: the most steps, by default 100 for "lm", 200 for "lbfgs" and 1,000 otherwise.
        loss: the loss to descend, as for `grid_search`.
    """
    require_model(model)
    box = search_box(model, bounds)
    start = as_vector(start, model.columns.params, "start")
    function = chosen_loss(model, query, loss)
    options = checked_optimizer(function, optimizer, max_steps)
    result, steps = descend(*on_device((function, box, start)), *options)
    if is_traced(result):
        return result
    result, steps = jax.device_get((result, steps))
    if not np.isfinite(result.loss):
        raise all_failed()
    iterates = result.path[: steps + 1], result.losses[: steps + 1]
    return Refinement(result.params, float(result.loss), bool(result.converged), *iterates)
