"""The paper's identification: the best node of a mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Rows
from dcl_jax.models.checks import query_rows, require_params
from dcl_jax.models.one_step.compression import MeshFactors, factor_mesh
from dcl_jax.models.one_step.form import Model
from dcl_jax.models.one_step.loss import total_over_rows
from dcl_jax.runtime.checks import AnyArray, as_columns, as_positive, as_real
from dcl_jax.runtime.devices import map_on_devices
from dcl_jax.runtime.memory import FLOAT_BYTES, free_on_host
from dcl_jax.runtime.numbers import SLACK


@dataclass(frozen=True)
class GridResult:
    """The best candidate, its loss, and every candidate's loss (+inf where the model failed)."""

    params: Float[np.ndarray, " p"]
    loss: float
    losses: Float[np.ndarray, " count"]


def mesh(lower: Any, upper: Any, spacing: Any) -> Float[np.ndarray, "count p"]:
    """Nodes from `lower` up to at most `upper`. `spacing` is one number, or one per parameter."""
    low, high = np.atleast_1d(as_real(lower, "lower"), as_real(upper, "upper"))
    if low.ndim != 1 or low.shape != high.shape or (low > high).any():
        raise ValueError(
            f"lower and upper need one value per parameter, with lower <= upper, but got {lower} "
            f"and {upper}."
        )
    steps = as_positive(spacing, len(low), "spacing")
    counts = np.floor((high - low) / steps + SLACK) + 1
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


def mesh_losses(
    shared: tuple[Model, Rows, MeshFactors | None], candidates: Float[AnyArray, "count p"]
) -> Float[Array, " count"]:
    model, rows, factors = shared
    return total_over_rows(model, rows, candidates, factors=factors) / rows.size


def all_failed() -> ValueError:
    return ValueError(
        "The loss is not finite for any parameter value tried, so there is no estimate. The query "
        "or the candidates lie far outside the training data: check their units and column order."
    )


def grid_search(model: Model, query: Any, candidates: Any) -> GridResult:
    """Minimise `one_step_loss` over the rows of `candidates`, (C, p), which stand for Π."""
    rows = query_rows(model, query)
    size = require_params(model)
    nodes = np.asarray(as_columns(candidates, "candidates"))
    if nodes.shape[1] != size or not len(nodes):
        raise ValueError(
            f"candidates has shape {nodes.shape}, but must be (C, {size}): at least one row, "
            "with one column per parameter. dcl.mesh builds such an array."
        )
    losses = map_on_devices(mesh_losses, (model, rows, factor_mesh(model.basis, nodes)), nodes)
    best = int(np.argmin(losses))
    if not np.isfinite(losses[best]):
        raise all_failed()
    return GridResult(nodes[best].copy(), float(losses[best]), losses)
