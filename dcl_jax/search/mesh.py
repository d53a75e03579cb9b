"""Grid search, as in the DCLDMDPID paper: the estimate is the mesh's node with the least loss.

It needs no derivative and no start, but it is only as fine as the mesh. A node, or candidate, is
one value of θ, which has p entries.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.runtime.checks import AnyArray, as_positive, as_real, is_traced, namespace
from dcl_jax.runtime.devices import map_on_devices
from dcl_jax.runtime.memory import FLOAT_BYTES, free_on_host
from dcl_jax.runtime.numbers import ROUNDING
from dcl_jax.search.loss import Loss


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GridResult:
    """A grid search returns the best candidate and the loss of every candidate.

    Attributes:
        params, loss: the best candidate, and its loss.
        losses: every candidate's loss, which is +inf where the model failed.
    """

    params: Any
    loss: Any
    losses: Any


def mesh(lower: Any, upper: Any, spacing: Any) -> Float[np.ndarray, "count p"]:
    """Return the nodes of a regular mesh from `lower` up to at most `upper`, one in each row.

    `spacing` is one number, or one per parameter.
    """
    low, high = np.atleast_1d(as_real(lower, "lower"), as_real(upper, "upper"))
    if low.ndim != 1 or low.shape != high.shape or (low > high).any():
        raise ValueError(
            f"lower and upper need one value per parameter, with lower <= upper, but got {lower} "
            f"and {upper}."
        )
    steps = as_positive(spacing, len(low), "spacing")
    # The tiny addition keeps rounding error from dropping a node that lies on `upper`.
    counts = np.floor((high - low) / steps + ROUNDING) + 1
    if 2 * counts.prod() * len(low) * FLOAT_BYTES > free_on_host():
        raise MemoryError(
            f"A mesh of {counts.prod():.3g} nodes does not fit in memory. Use a wider spacing "
            "and refine the best node, or use dcl.identify."
        )
    axes = [
        np.minimum(first + step * np.arange(count), last)
        for first, last, step, count in zip(low, high, steps, counts, strict=True)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1).reshape(-1, len(low))


def mesh_losses(loss: Loss, nodes: Float[AnyArray, "count p"]) -> Float[Array, " count"]:
    return loss.at_nodes(nodes)


def best_node(loss: Loss, nodes: Float[AnyArray, "count p"]) -> GridResult:
    """Evaluate the loss at every node, and return the best one.

    The nodes are shared among JAX's devices, unless this runs under the caller's `jit`, `vmap` or
    `grad`.
    """
    if is_traced((loss, nodes)):
        losses = mesh_losses(loss, nodes)
    else:
        losses = map_on_devices(mesh_losses, loss.for_mesh(np.asarray(nodes)), nodes)
    return GridResult(namespace(losses).array(nodes)[losses.argmin()], losses.min(), losses)
