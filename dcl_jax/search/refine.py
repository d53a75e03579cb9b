"""Gradient refinement: a local descent of a loss within a box, from a given start.

By default a least-squares loss is descended by Levenberg-Marquardt, and any other by L-BFGS. The
user of `dcl.refine` may also choose Adam, or give any optax optimiser. The descents work in the
box's unit cube, where each of the p parameters runs from 0 at its lower bound to 1 at its upper
one.

The optimisers of optax know no bounds. So they move unbounded angles φ, which give the point

    θ = lower + (upper - lower) (1 + sin φ) / 2.

The sine keeps any optimiser inside the box, whereas clipping would corrupt the curvature that
L-BFGS estimates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.linalg import value_and_jacobian
from dcl_jax.runtime.checks import AnyArray, require_choice, require_count
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.numbers import TINY
from dcl_jax.search.box import Box
from dcl_jax.search.levenberg import STEP_TOLERANCE, Descent, Path, bounded_step, in_unit_cube
from dcl_jax.search.loss import Loss

# The sine is flat on the faces of the box. So a start on a face is moved _OFF_FACE inside, and an
# end within _ON_FACE of a face counts as on it. Both are shares of a parameter's range.
_OFF_FACE, _ON_FACE = 5e-4, 1e-6
# A descent has converged if a Gauss-Newton step would be shorter than _SHORT_STEP in the unit cube,
# or would lower the loss by less than the share _SLIGHT_GAIN.
_SHORT_STEP, _SLIGHT_GAIN = 1e-5, 1e-6
# This damping, relative to the curvature's diagonal, only keeps that step finite.
_DAMPING = 1e-9
# These are the default limits on the number of steps, which a descent that converges seldom
# reaches. _DEFAULT_STEPS holds them by name, and _FIRST_ORDER_STEPS serves every other optimiser.
_DEFAULT_STEPS, _FIRST_ORDER_STEPS = {"lm": 100, "lbfgs": 200}, 1000
# _ADAM_RATE is Adam's first learning rate, in radians of the angles that stand for θ, so some
# dozens of steps cross Π. _ADAM_MEMORY is the decay of its mean squared gradient (b2), which is low
# so that it soon forgets the first, steep gradients.
_ADAM_RATE, _ADAM_MEMORY = 0.05, 0.99


class _Progress(NamedTuple):
    """The state of an optax descent. `params` are the angles φ, and `memory` is optax's state."""

    params: Any
    memory: Any
    path: Path
    steps: Any = 0
    converged: Any = False


def _to_unit(angles: Array) -> Array:
    """Return the point of the unit cube that these angles stand for."""
    return (1 + jnp.sin(angles)) / 2


def _in_forward_mode(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Return the same function, with a gradient that is computed in forward mode.

    θ has few entries, and reverse mode would store and replay every time step of a loss that
    runs a Kalman filter.
    """
    differentiable = jax.custom_jvp(function)

    @differentiable.defjvp
    def _(points: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = value_and_jacobian(function, *points)
        return value, gradient @ tangents[0]

    return differentiable


def _is_minimum(loss: Loss, box: Box, unit: Float[Array, " p"]) -> Bool[Array, ""]:
    """Return whether a Gauss-Newton step from this point would move or gain next to nothing."""
    local = loss.in_cube(box, unit)
    on_faces = jnp.where(jnp.minimum(unit, 1 - unit) < _ON_FACE, jnp.round(unit), unit)
    moved, decrease = bounded_step(on_faces, local, _DAMPING)
    is_slight = decrease < _SLIGHT_GAIN * jnp.abs(local.loss)
    return (jnp.abs(moved - unit).max() < _SHORT_STEP) | is_slight


def _as_params(optimizer: Any, angles: Array) -> Any:
    """Return the angles in the form that the optimiser takes.

    `optax.lookahead` needs a slow and a fast copy, and takes its gradients at the fast one. Every
    other optimiser takes the plain array.
    """
    import optax

    def is_lookahead(state: Any) -> bool:
        return isinstance(state, optax.LookaheadState)

    pair = optax.LookaheadParams.init_synced(angles)
    states = jax.tree.leaves(jax.eval_shape(optimizer.init, pair), is_leaf=is_lookahead)
    return pair if any(map(is_lookahead, states)) else angles


def _optax_descent(
    loss: Loss, box: Box, start: Float[Array, " p"], optimizer: Any, max_steps: int
) -> _Progress:
    """Descend from `start`, a point in the unit cube, and return the last state.

    The optimiser sees the loss divided by its size at the start, so that its settings do not depend
    on the data's units. The descent ends when the optimiser pauses at a minimum, when the loss is
    not finite, or after `max_steps`.
    """
    import optax  # It is slow to import, and the default optimiser does without it.

    optimizer = optax.with_extra_args_support(optimizer)
    first_loss = loss(box.at(start))
    scale = jnp.where(jnp.abs(first_loss) > TINY, jnp.abs(first_loss), 1.0)
    relative_loss = _in_forward_mode(lambda angles: loss(box.at(_to_unit(angles))) / scale)

    def advance(now: _Progress) -> _Progress:
        angles = getattr(now.params, "fast", now.params)
        unit = _to_unit(angles)
        value, grad = jax.value_and_grad(relative_loss)(angles)
        change, memory = optimizer.update(
            grad, now.memory, now.params, value=value, grad=grad, value_fn=relative_loss
        )
        # Many optimisers pause: to warm up, to gather gradients, or when a gradient changes sign.
        # So a pause alone does not show convergence.
        has_paused = jnp.abs(getattr(change, "fast", change)).max() <= STEP_TOLERANCE
        converged = jax.lax.cond(has_paused, lambda: _is_minimum(loss, box, unit), lambda: False)
        path = now.path.with_step(now.steps + 1, unit, value * scale)
        params = optax.apply_updates(now.params, change)
        return _Progress(params, memory, path, now.steps + 1, converged)

    def goes_on(now: _Progress) -> Array:
        return ~now.converged & jnp.isfinite(now.path.losses[now.steps]) & (now.steps < max_steps)

    params = _as_params(optimizer, jnp.arcsin(2 * jnp.clip(start, _OFF_FACE, 1 - _OFF_FACE) - 1))
    path = Path.blank(start, max_steps).with_step(0, start, first_loss)
    end = jax.lax.while_loop(goes_on, advance, _Progress(params, optimizer.init(params), path))
    best = end.path.points[end.path.losses.argmin()]
    return end._replace(converged=end.converged | _is_minimum(loss, box, best))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Refinement:
    """A refinement holds the best point that a descent found, and the way there.

    `path` and `losses` hold every iterate, from the start on. Under `jit` or `vmap` they have
    max_steps + 1 rows, and the last iterate fills the rest.
    """

    params: Any
    loss: Any
    converged: Any
    path: Any
    losses: Any


@partial(jit, static_argnames=("optimizer", "max_steps"))
def descend(
    loss: Loss, box: Box, start: Float[AnyArray, " p"], optimizer: Any, max_steps: int
) -> tuple[Refinement, Int[Array, ""]]:
    """Descend from `start`, and return the result and its number of steps.

    `start` is in the parameters' own units. `optimizer` is one of optax's, or None for
    Levenberg-Marquardt.
    """
    end: Descent | _Progress
    if optimizer is None:
        solver = in_unit_cube(partial(loss.in_cube, box), max_steps)
        end = solver.run(box.unit(start), keep_path=True)
    else:
        end = _optax_descent(loss, box, box.unit(start), optimizer, max_steps)
    taken = jnp.minimum(jnp.arange(max_steps + 1), end.steps)
    path, losses = jax.vmap(box.at)(end.path.points[taken]), end.path.losses[taken]
    return Refinement(path[losses.argmin()], losses.min(), end.converged, path, losses), end.steps


@cache
def _named_optimizer(name: str, max_steps: int) -> Any:
    """Return the optax optimiser of this name, or None for Levenberg-Marquardt."""
    require_choice(name, ("auto", "lm", "lbfgs", "adam"), "optimizer")
    if name == "lm":
        return None
    import optax  # It is slow to import, and the default optimiser does without it.

    if name == "lbfgs":
        return optax.lbfgs()
    return optax.adam(optax.cosine_decay_schedule(_ADAM_RATE, max_steps), b2=_ADAM_MEMORY)


def checked_optimizer(loss: Loss, optimizer: Any, max_steps: int | None) -> tuple[Any, int]:
    """Check the user's optimiser and step limit, and return them as `descend` takes them."""
    named = isinstance(optimizer, str)
    if named and optimizer == "auto":
        optimizer = "lm" if loss.is_least_squares else "lbfgs"
    if max_steps is None:
        max_steps = _DEFAULT_STEPS.get(optimizer if named else "", _FIRST_ORDER_STEPS)
    require_count(max_steps, "max_steps")
    if not (named or hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be a name, or an optax optimiser such as optax.adam(0.01), "
            f"but got {optimizer!r}."
        )
    return _named_optimizer(optimizer, max_steps) if named else optimizer, int(max_steps)


def least_within(loss: Loss, box: Box, start: Float[AnyArray, " p"]) -> Refinement:
    """Descend from `start` to a local minimum in the box, by the optimiser that suits the loss."""
    return descend(loss, box, start, *checked_optimizer(loss, "auto", None))[0]
