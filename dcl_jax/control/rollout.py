"""Rollouts of the one-step model, in open or closed loop.

A rollout feeds the model its own predictions: z[k+1] = F(z[k], u[k] + μ(z[k]), θ), where μ is a
feedback law, if one is given.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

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


class _Augmented(NamedTuple):
    """The state with θ beside it, as the rollout carries them from step to step."""

    state: Float[AnyArray, " s"]
    params: Float[AnyArray, " p"]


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
def simulate(
    model: Form,
    state: Float[AnyArray, " s"],
    controls: Float[AnyArray, "steps m"],
    params: Float[AnyArray, " p"],
    feedback: UserFunction | None = None,
    augmented: bool = False,
    channels: Channels = Channels(),  # noqa: B008
) -> Float[Array, "steps+1 columns"]:
    """Return the path from `state` on, without the checks and warnings of `rollout`.

    It works on the kept channels, though `feedback` takes and gives them all.
    """
    n = model.weights.shape[1]

    def observe(point: _Augmented) -> AnyArray:
        return jnp.concatenate(point) if augmented else point.state[:n]

    def advance(point: _Augmented, control: Any) -> tuple[_Augmented, AnyArray]:
        if feedback is not None:
            control += channels.inputs.take(
                feedback(channels.outputs.expand(point.state[:n])).ravel()
            )
        following = point._replace(state=step(model, point.state, control, point.params))
        if augmented and model.operator is not None:
            features = model.basis(point.state[None], control[None], point.params[None])[0]
            following = following._replace(params=features @ model.operator.param_weights)
        return following, observe(following)

    first = _Augmented(state, params)
    return jnp.vstack([observe(first), jax.lax.scan(jax.checkpoint(advance), first, controls)[1]])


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
        steps: T, when there are no controls to count.
        feedback: a law μ(z) of the measured state, added to any `controls`.
        augmented: return (z, θ), with θ propagated as a state. Algorithm 1 lets it drift.
    """
    n, m, _ = model.columns.sizes
    state, _, params = model._checked(state, np.zeros(m), params)
    if controls is None and m and feedback is None:
        raise ValueError(f"The model has {m} control(s). Pass controls, or a feedback law.")
    controls, (outputs, inputs) = (
        as_controls(controls, model.columns.controls, steps),
        model.channels,
    )
    law = None if feedback is None else as_feedback(feedback, n, m)
    form, first = model._one_step("rollout"), model._kept_state(state)
    path = simulate(form, first, inputs.take(controls), params, law, augmented, model.channels)
    if not is_traced((path, model)):
        # Under feedback the controls that were given are only a part of those that acted.
        given = np.asarray(controls[: 0 if law else None])
        _warn_if_astray(form, np.asarray(path), inputs.take(given), np.asarray(params))
        for doubt in moved_channels(model, np.zeros((0, n)), given):
            warnings.warn(doubt.text, RuntimeWarning, stacklevel=2)
    if model.channels.are_all:
        return path
    if not augmented:
        return outputs.expand(path, state[:n])
    history = partial(model.channels.expand_history, whole=model.columns, delays=model.delays)
    return jnp.hstack([jax.vmap(history)(path[:, : len(first)]), path[:, len(first) :]])


def _warn_if_astray(
    model: Form, path: np.ndarray, controls: np.ndarray, params: np.ndarray
) -> None:
    """Warn if the rollout diverged, or left the training region."""
    text, states = "", path[:, : len(model.columns.states)]
    if not (finite := np.isfinite(path).all(1)).all():
        text = f"The rollout diverged at step {finite.argmin()}."
    elif outside := list(excursions(model, states, controls, params)):
        text = f"The rollout leaves the training region: {'; '.join(outside)}."
    if text:
        warnings.warn(
            f"{text} Keep the state, controls and parameters inside the region that the model was "
            "trained on.",
            RuntimeWarning,
            stacklevel=3,
        )
