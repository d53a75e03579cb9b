"""This module offers the estimate as a pure JAX function.

Its derivative by the recording comes from the implicit function theorem, as in `search.implicit`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Trajectory
from dcl_jax.estimation.losses import LossChoice, users_loss
from dcl_jax.models.checks import read_by, require_model, search_box
from dcl_jax.models.interface import Settings
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import as_real, require_x64
from dcl_jax.runtime.labels import by_name, column_labels
from dcl_jax.search.implicit import global_minimum


def estimator(
    model: Model, *, loss: LossChoice = "auto", bounds: Any = None
) -> Callable[..., Float[Array, " p"]]:
    """Return a pure function `estimate(outputs, inputs) -> θ`, where θ is a vector.

    It is the core of `identify`, without the checks, the interval and the warnings. It works under
    `jit`, `vmap`, `grad` and `jax.export`, and never calls the host. The arrays are one unbroken
    run, shaped as a Trajectory takes them; leave `inputs` out if there are none. Under a trace no
    value can raise an error, so θ is NaN if a sample is not finite or every member diverges.

    Args:
        loss: "auto" for the ensemble, a member's name, or "one_step" or "simulation" as in
            `identify`. A function of your own is as in `grid_search`, and gets the arrays as a
            Trajectory.
        bounds: Π as (lower, upper). By default it is the box of the training parameters.
    """
    require_model(model)
    box = search_box(model, bounds)
    if not callable(loss):
        # This raises an error for an unknown name now, and not at the first call.
        model.predictor(loss)

    @jax.jit
    def core(outputs: Array, inputs: Array | None) -> Float[Array, " p"]:
        run = Trajectory(outputs, inputs)
        if callable(loss):
            params = global_minimum(users_loss(model, run, loss), box)
        else:
            predictor, query = read_by(model, run, loss)
            one_step_loss = loss if loss in ("one_step", "simulation") else "auto"
            point = predictor.estimate(query, Settings(box, one_step_loss, differentiable=True))
            # `point.unit` runs from 0 to 1 across the box.
            params = jnp.where(point.is_finite, box.at(point.unit), jnp.nan)
        # A channel that the fit left out, such as a constant one, may hold anything.
        kept = model.channels.take(run)
        return jnp.where(jnp.isfinite(kept.states.sum() + kept.controls.sum()), params, jnp.nan)

    def estimate(outputs: Any, inputs: Any = None) -> Float[Array, " p"]:
        require_x64()
        outputs = by_name(outputs, column_labels(outputs), model.columns.states, "outputs")
        inputs = by_name(inputs, column_labels(inputs), model.columns.controls, "inputs")
        inputs = None if inputs is None else as_real(inputs, "inputs")
        return core(as_real(outputs, "outputs"), inputs)

    return estimate
