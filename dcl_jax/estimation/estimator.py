"""The estimate as a pure JAX function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Trajectory
from dcl_jax.models.checks import read_by, require_model, search_box
from dcl_jax.models.interface import Settings
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import as_real, require_x64
from dcl_jax.runtime.labels import by_name, column_labels


def estimator(
    model: Model, *, loss: str = "auto", bounds: Any = None
) -> Callable[..., Float[Array, " p"]]:
    """A pure function `estimate(outputs, inputs) -> θ`, of shape (p,).

    It is the core of `identify`, without the checks, the interval and the warnings. It works under
    `jit`, `vmap`, `grad` and `jax.export`, and never calls the host. The arrays are one unbroken
    run, shaped as a Trajectory takes them; leave `inputs` out if there are none. Under a trace no
    value can raise an error, so θ is NaN if a sample is not finite or every member diverges.

    Args:
        loss: "auto" for the ensemble, "one_step" for the one-step loss, or a member's name.
        bounds: Π as (lower, upper). By default the box of the training parameters.
    """
    require_model(model)
    model.predictor(loss)
    box = search_box(model, bounds)
    settings = Settings(box, "one_step" if loss == "one_step" else "auto", differentiable=True)

    @jax.jit
    def core(outputs: Array, inputs: Array | None) -> Float[Array, " p"]:
        run = Trajectory(outputs, inputs)
        predictor, query = read_by(model, run, loss)
        found = predictor.estimate(query, settings)
        kept = model.channels.take(run)
        is_sound = found.is_finite & jnp.isfinite(kept.states.sum() + kept.controls.sum())
        return jnp.where(is_sound, box.at(found.unit), jnp.nan)

    def estimate(outputs: Any, inputs: Any = None) -> Float[Array, " p"]:
        require_x64()
        outputs = by_name(outputs, column_labels(outputs), model.columns.states, "outputs")
        inputs = by_name(inputs, column_labels(inputs), model.columns.controls, "inputs")
        inputs = None if inputs is None else as_real(inputs, "inputs")
        return core(as_real(outputs, "outputs"), inputs)

    return estimate
