"""Rollouts of a model, in open or closed loop."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.models.model import Model
from dcl_jax.models.one_step.form import Form, step
from dcl_jax.runtime.checks import AnyArray, as_columns, is_traced, require_count
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.functions import UserFunction, as_feedback
from dcl_jax.validation.region import excursions


class _Augmented(NamedTuple):
    state: Float[AnyArray, " s"]
    params: Float[AnyArray, " p"]


def as_controls(controls: Any, m: int, steps: int | None) -> Float[AnyArray, "steps m"]:
    """Zeros, if none are given."""
    if controls is None:
        require_count(steps, "Without controls, steps")
        controls = np.zeros((steps or 0, m))
    controls = as_columns(controls, "controls")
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
) -> Float[Array, "steps+1 columns"]:
    n = model.weights.shape[1]

    def observe(point: _Augmented) -> AnyArray:
        return jnp.concatenate(point) if augmented else point.state[:n]

    def advance(point: _Augmented, control: Any) -> tuple[_Augmented, AnyArray]:
        if feedback is not None:
            control += feedback(point.state[:n]).reshape(control.shape)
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
    controls = as_controls(controls, m, steps)
    law = None if feedback is None else as_feedback(feedback, n, m)
    path = simulate(model._one_step("rollout"), state, controls, params, law, augmented)
    if not is_traced((path, model)):
        # Under feedback the controls that were given are only a part of those that acted.
        _warn_if_astray(model, *jax.device_get((path, controls[: 0 if law else None], params)))
    return path


def _warn_if_astray(
    model: Form, path: np.ndarray, controls: np.ndarray, params: np.ndarray
) -> None:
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
