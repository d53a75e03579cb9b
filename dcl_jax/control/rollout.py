"""Rollouts of the one-step model, in open or closed loop.

A rollout feeds the model F its own predictions of the state z, under the controls u:

    z[k+1] = F(z[k], u[k] + μ(z[k]), θ),

where μ is a feedback law, if one is given. If the model has delays, its state is a stacked history:
the n present outputs, then earlier outputs, then earlier inputs, s entries in all. There are m
inputs and p parameters.

A fit leaves out any output or input that is constant or follows from the others, and the rest are
the kept channels. The model runs on those alone, but the user gives and gets all channels.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.channels import Channels
from dcl_jax.estimation.sound_channels import moved_channels
from dcl_jax.models.model import Model
from dcl_jax.models.one_step.form import Form, step
from dcl_jax.runtime.checks import AnyArray, as_named_columns, is_traced, require_count
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.functions import UserFunction, as_feedback
from dcl_jax.validation.region import excursions


def as_controls(
    controls: Any, names: Sequence[str], steps: int | None
) -> Float[AnyArray, "steps m"]:
    """Return the checked controls in the order of `names`. None becomes `steps` rows of zeros."""
    m = len(names)
    if controls is None:
        require_count(steps, "Without controls, steps")
        controls = np.zeros((steps or 0, m))
    controls = as_named_columns(controls, names, "controls")
    if controls.shape[1] != m or steps not in (None, len(controls)):
        raise ValueError(f"controls must have shape ({steps or 'T'}, {m}), not {controls.shape}.")
    return controls


@partial(jit, static_argnames="augmented")
def _simulate(
    form: Form,
    channels: Channels,
    start: tuple[Float[AnyArray, " s"], Float[AnyArray, " p"]],
    controls: Float[AnyArray, "steps m"],
    feedback: UserFunction | None,
    augmented: bool,
) -> Float[Array, "steps+1 columns"]:
    """Return the path from `start`, which is the state and θ. `form` is the one-step model.

    A row holds the outputs, or if `augmented` the whole state and θ. All arrays have only the kept
    channels, though `feedback` takes and gives them all.
    """
    n = len(form.columns.states)

    def observe(point: Any) -> AnyArray:
        return jnp.concatenate(point) if augmented else point[0][:n]

    def advance(point: Any, control: Any) -> tuple[Any, AnyArray]:
        state, params = point
        if feedback is not None:
            control += channels.inputs.take(feedback(channels.outputs.expand(state[:n])).ravel())
        following = step(form, state, control, params)
        # Only a model from `fit_dcldmd` has an operator, which holds the weights that predict θ.
        if augmented and form.operator is not None:
            features = form.basis(state[None], control[None], params[None])[0]
            params = features @ form.operator.param_weights
        return (following, params), observe((following, params))

    return jnp.vstack([observe(start), jax.lax.scan(jax.checkpoint(advance), start, controls)[1]])


def rollout(
    model: Model,
    state: Any,
    controls: Any = None,
    params: Any = None,
    *,
    steps: int | None = None,
    feedback: Callable[..., Any] | None = None,
    augmented: bool = False,
) -> Float[Array, "samples columns"]:
    """Predict the measured states, (T+1, n), from `state` under T controls.

    Args:
        state: the first state. If the model has delays, it includes the past samples, and
            `model.history` builds it.
        steps: T, when there are no controls to count.
        feedback: a law μ(z) of the present measured state, added to any `controls`.
        augmented: return the whole state, with any history, and then θ in each row. A model from
            `fit_dcldmd` predicts θ as it does the state, so θ drifts by the errors of that
            prediction. With any other model, or without `augmented`, θ stays as it was given.
    """
    n, m, _ = model.columns.sizes
    state, _, params = model._checked(state, np.zeros(m), params)
    if controls is None and m and feedback is None:
        raise ValueError(f"The model has {m} control(s). Pass controls, or a feedback law.")
    controls = as_controls(controls, model.columns.controls, steps)
    law = None if feedback is None else as_feedback(feedback, n, m)
    outputs, inputs = model.channels
    form = model._one_step("rollout")
    first = model._kept_state(state)
    path = _simulate(form, model.channels, (first, params), inputs.take(controls), law, augmented)
    if not is_traced((path, model)):
        # Under feedback the controls that were given are only a part of those that acted.
        given = np.asarray(controls[: 0 if law else None])
        _warn_if_astray(form, np.asarray(path), inputs.take(given), np.asarray(params))
        # Warn of a left-out input that is no longer constant, or no longer follows from the kept
        # ones, since the model ignores it. There are no measured outputs to check.
        for doubt in moved_channels(model, np.zeros((0, n)), given):
            warnings.warn(doubt.text, RuntimeWarning, stacklevel=2)
    if model.channels.are_all:
        return path
    # The left-out channels are worked out from the kept ones.
    if not augmented:
        return outputs.expand(path, state[:n])
    history = partial(model.channels.expand_history, whole=model.columns, delays=model.delays)
    return jnp.hstack([jax.vmap(history)(path[:, : len(first)]), path[:, len(first) :]])


def _warn_if_astray(form: Form, path: np.ndarray, controls: np.ndarray, params: np.ndarray) -> None:
    """Warn if the rollout diverged, or left the ranges that the training data covered."""
    if not (finite := np.isfinite(path).all(1)).all():
        text = f"The rollout diverged at step {finite.argmin()}."
    elif outside := list(excursions(form, path[:, : len(form.columns.states)], controls, params)):
        text = f"The rollout leaves the training region: {'; '.join(outside)}."
    else:
        return
    cure = "Keep the state, controls and parameters inside the region that the model was trained on"
    warnings.warn(f"{text} {cure}.", RuntimeWarning, stacklevel=3)
