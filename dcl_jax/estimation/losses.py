"""A model's losses on a recording, and grid and gradient search on them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.estimation.sound_channels import with_warnings
from dcl_jax.models.checks import all_failed, query_rows, read_by, require_params, search_box
from dcl_jax.models.model import Model
from dcl_jax.models.one_step.loss import OneStepLoss
from dcl_jax.models.one_step.shooting import rollout_loss
from dcl_jax.runtime.checks import as_named_columns, as_vector, is_traced, require_count
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import on_device
from dcl_jax.search.mesh import GridResult, best_node
from dcl_jax.search.refine import Refinement, checked_optimizer, descend

_one_step_loss = jit(lambda form, rows, params: OneStepLoss(form, rows)(params))


def one_step_loss(model: Model, query: Any, params: Any) -> Float[Array, ""]:
    """The paper's loss, (1/N) Σ_k ‖z_{k+1} - F(z_k, u_k, θ)‖². Works under jit, vmap and grad."""
    rows = query_rows(model, query)
    params = as_vector(params, model.columns.params, "params")
    return _one_step_loss(model._one_step("one_step_loss"), rows, params)


def simulation_loss(
    model: Model, query: Any, params: Any, *, segment: int | None = None
) -> Float[Array, ""]:
    """(1/N) Σ_k ‖z_k - ẑ_k‖² of a rollout from the first measured state; +inf if it diverges.

    With `segment`, the rollout restarts from the measurement at least that often. Works under
    jit, vmap and grad. `identify` fits the starting states as well, and weighs the channels.
    """
    rows = query_rows(model, query)
    if segment is not None:
        require_count(segment, "segment")
    params = as_vector(params, model.columns.params, "params")
    return rollout_loss(model._one_step("simulation_loss"), rows, params, segment or rows.size)


def predictor_losses(model: Model, query: Any) -> dict[str, Callable[[Any], Float[Array, ""]]]:
    """Each member's loss on `query`, as a function of θ that works under jit, vmap and grad.

    The keys are those of an estimate's `votes`, and of the reserves that were not asked. Those
    for which the query is too short are left out. The one-step model's is `one_step_loss`. Any
    other's is a mean squared residual, scaled to be about 1 on the known runs.
    """
    model, query = with_warnings(model, query)
    read, names = read_by(model, query, "auto")[1], require_params(model)

    def checked(member: Any) -> Callable[[Any], Array]:
        return lambda params: member.loss(read)(as_vector(params, names, "params"))

    return {name: checked(each) for name, each in model.members.items() if each.can_read(read)}


def grid_search(model: Model, query: Any, candidates: Any, *, loss: str = "auto") -> GridResult:
    """Minimise the model's loss over the rows of `candidates`, (C, p), which stand for Π.

    Works under jit and vmap, where a `.loss` of +inf stands for the error that no node is finite.

    Args:
        loss: "auto" is the ensemble's, or without one `one_step_loss`. "one_step" is always that.
            A name from `model.report.predictors` picks that member's.
    """
    model, query = with_warnings(model, query, loss)
    (predictor, read), size = read_by(model, query, loss), len(require_params(model))
    nodes = as_named_columns(candidates, model.columns.params, "candidates")
    if nodes.shape[1] != size or not len(nodes):
        raise ValueError(
            f"candidates has shape {nodes.shape}, but must be (C, {size}): at least one row, "
            "with one column per parameter. dcl.mesh builds such an array."
        )
    found = best_node(predictor.loss(read), nodes)
    if is_traced(found):
        return found
    if not np.isfinite(found.loss):
        raise all_failed()
    return GridResult(found.params, float(found.loss), found.losses)


def refine(
    model: Model,
    query: Any,
    start: Any,
    *,
    optimizer: Any = "lm",
    bounds: Any = None,
    max_steps: int | None = None,
    loss: str = "auto",
) -> Refinement:
    """Descend the model's loss from `start`, inside Π. The result is never worse than the start.

    Works under jit and vmap. For a derivative by the recording, use `estimator`.

    Args:
        start: (p,). A start outside Π is first moved to the nearest point inside.
        optimizer: "lm" (Levenberg-Marquardt), "lbfgs", "adam", or any optax optimiser. Optax sees
            each parameter's range as [-π/2, π/2], and the loss relative to its first value.
        bounds: Π as (lower, upper). By default the box of the training parameters.
        max_steps: by default 100 for "lm", 200 for "lbfgs" and 1,000 otherwise.
        loss: as for `grid_search`.
    """
    model, query = with_warnings(model, query, loss)
    (predictor, read), box = read_by(model, query, loss), search_box(model, bounds)
    start = as_vector(start, model.columns.params, "start")
    options = checked_optimizer(optimizer, max_steps)
    found, steps = descend(*on_device((predictor.loss(read), box, start)), *options)
    if is_traced(found):
        return found
    found, steps = jax.device_get((found, steps))
    if not np.isfinite(found.loss):
        raise all_failed()
    iterates = found.path[: steps + 1], found.losses[: steps + 1]
    return Refinement(found.params, float(found.loss), bool(found.converged), *iterates)
