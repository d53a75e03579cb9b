"""Gradient refinement: a local descent of a loss within a box, from a given start.

By default a least-squares loss is descended by Levenberg-Marquardt, and any other by L-BFGS. The
user may also choose Adam, or give any optax optimiser.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dcl_jax.runtime.checks import AnyArray, require_choice, require_count
from dcl_jax.runtime.compiling import jit
from dcl_jax.search.box import Box
from dcl_jax.search.first_order import optax_descent
from dcl_jax.search.levenberg import in_unit_cube
from dcl_jax.search.loss import Loss

# These are the default limits on the number of steps, which a sound descent stays well within.
# _DEFAULT_STEPS holds them by name, and _FIRST_ORDER_STEPS serves every other optimiser.
_DEFAULT_STEPS, _FIRST_ORDER_STEPS = {"lm": 100, "lbfgs": 200}, 1000
# _ADAM_RATE is Adam's first learning rate, in radians of the angles that stand for θ, so some
# dozens of steps cross Π. _ADAM_MEMORY is the decay of its mean squared gradient (b2), which is low
# so that it soon forgets the first, steep gradients.
_ADAM_RATE, _ADAM_MEMORY = 0.05, 0.99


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

    An `optimizer` of None stands for Levenberg-Marquardt.
    """
    if optimizer is None:
        solver = in_unit_cube(partial(loss.in_cube, box), max_steps)
        end = solver.run(box.unit(start), keep_path=True)
        (units, losses), steps, converged = end.path, end.steps, end.converged
    else:
        units, losses, steps, converged = optax_descent(
            loss, box, box.unit(start), optimizer, max_steps
        )
    taken = jnp.minimum(jnp.arange(max_steps + 1), steps)
    path, losses = jax.vmap(box.at)(units[taken]), losses[taken]
    return Refinement(path[losses.argmin()], losses.min(), converged, path, losses), steps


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
