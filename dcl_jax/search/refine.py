"""Gradient refinement of the paper's loss."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Rows
from dcl_jax.models.checks import query_rows, search_box
from dcl_jax.models.one_step.form import Box, Model
from dcl_jax.models.one_step.loss import FoldedQuery
from dcl_jax.runtime.checks import AnyArray, as_vector, require_choice, require_count
from dcl_jax.search.first_order import Trace, optax_trace
from dcl_jax.search.levenberg import descend
from dcl_jax.search.mesh import all_failed

# Limits that a sound descent stays well within.
_DEFAULT_STEPS, _FIRST_ORDER_STEPS = {"lm": 100, "lbfgs": 200}, 1000
# Adam's first steps cross Π in some dozens, and its memory of the first, steep gradients is short.
_ADAM_RATE, _ADAM_MEMORY = 0.05, 0.99


@dataclass(frozen=True)
class Refinement:
    """The best point reached. `path` and `losses` hold every iterate, from the start on."""

    params: Float[np.ndarray, " p"]
    loss: float
    converged: bool
    path: Float[np.ndarray, "iterates p"]
    losses: Float[np.ndarray, " iterates"]


@partial(jax.jit, static_argnames=("optimizer", "max_steps"))
def refine_trace(
    model: Model, rows: Rows, box: Box, start: Float[AnyArray, " p"], optimizer: Any, max_steps: int
) -> Trace:
    """Levenberg-Marquardt when `optimizer` is None, and otherwise that optax optimiser."""
    query = FoldedQuery(model, rows)
    if optimizer is not None:
        return optax_trace(query, box, box.unit(start), optimizer, max_steps)
    end = descend(
        partial(query.quadratic, box),
        box.unit(start),
        max_steps,
        record=lambda unit, local: (box.at(unit), local.loss),
    )
    return Trace(
        end.path[0],
        jnp.where(jnp.isfinite(end.local.loss), end.path[1], jnp.inf),
        end.steps,
        end.converged,
    )


@cache
def _named_optimizer(name: str, max_steps: int) -> Any:
    require_choice(name, ("lm", "lbfgs", "adam"), "optimizer")
    if name == "lm":
        return None
    import optax  # Slow to import, and the default optimiser does without it.

    if name == "lbfgs":
        return optax.lbfgs()
    return optax.adam(optax.cosine_decay_schedule(_ADAM_RATE, max_steps), b2=_ADAM_MEMORY)


def refine(
    model: Model,
    query: Any,
    start: Any,
    *,
    optimizer: Any = "lm",
    bounds: Any = None,
    max_steps: int | None = None,
) -> Refinement:
    """Descend `one_step_loss` from `start`, inside Π. The result is never worse than the start.

    Args:
        start: (p,). A start outside Π is first moved to the nearest point inside.
        optimizer: "lm" (Levenberg-Marquardt), "lbfgs", "adam", or any optax optimiser. Optax sees
            each parameter's range as [-π/2, π/2], and the loss relative to its first value.
        bounds: Π as (lower, upper). By default the box of the training parameters.
        max_steps: by default 100 for "lm", 200 for "lbfgs" and 1,000 otherwise.
    """
    rows, box = query_rows(model, query), search_box(model, bounds)
    start = as_vector(start, len(box.lower), "start")
    named = isinstance(optimizer, str)
    if max_steps is None:
        max_steps = _DEFAULT_STEPS.get(optimizer if named else "", _FIRST_ORDER_STEPS)
    require_count(max_steps, "max_steps")
    if named:
        optimizer = _named_optimizer(optimizer, max_steps)
    elif not hasattr(optimizer, "update"):
        raise TypeError(
            f"optimizer must be a name, or an optax optimiser such as optax.adam(0.01), "
            f"but got {optimizer!r}."
        )
    inputs = jax.device_put((model, rows, box, start))
    trace = jax.device_get(refine_trace(*inputs, optimizer, max_steps))
    path, losses = trace.path[: trace.steps + 1], trace.losses[: trace.steps + 1]
    best = int(np.argmin(losses))
    if not np.isfinite(losses[best]):
        raise all_failed()
    return Refinement(path[best], float(losses[best]), bool(trace.converged), path, losses)
