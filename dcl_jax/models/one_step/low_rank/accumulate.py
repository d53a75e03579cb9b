"""The normal equations of the ridge regression, summed over blocks of rows and over devices.

The low-rank fit of the one-step model solves them. A row of the data is one transition. Its
regressors are the kernel functions at `rank` centres and the terms of an affine trend. Its targets
are what the base, the model's prediction without the kernel, leaves of the next state.

With the regressors X and the targets Y side by side as Z = [X, Y], the matrix ZᵀZ holds both XᵀX
and XᵀY. It is a sum over rows, so its memory does not grow with the data. Only its lower triangle
is needed, and that is kept as horizontal strips which end at the diagonal.
"""

from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Rows
from dcl_jax.models.one_step.form import Base, Basis
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import AXIS, local_mesh, replicate, split

# The height of a strip, in rows of the matrix. The whitening matrix and the needed part of ZᵀZ are
# both triangular, and strips this high skip most of the rest.
_STRIP = 256
# The number of blocks that are sent to a device at once. XLA allocates its scratch space anew for
# each call.
BLOCKS_PER_CALL = 16


class Features(NamedTuple):
    """The regressors of the low-rank fit: whitened kernel functions, then the trend's terms.

    `whitening` is L⁻¹, where L Lᵀ is the Cholesky factorisation of the kernel among the centres.
    """

    basis: Basis
    whitening: Float[AnyArray, "rank rank"]
    base: Base

    @property
    def size(self) -> int:
        return self.basis.rank + len(self.base.trend)


def _strip_edges(features: Features) -> list[int]:
    """Return the strips' edges in ZᵀZ. The last strip holds the trend and the targets."""
    rank = features.basis.rank
    return [*range(0, rank, _STRIP), rank, features.size + features.base.trend.shape[1]]


def _block_strips(features: Features, rows: Rows, present: Float[Array, " rows"]) -> list[Array]:
    """Return the strips of ZᵀZ for one block of rows. `present` is 0 on padding, or else 1."""
    basis, whitening, base = features
    edges = _strip_edges(features)
    kernel = basis(rows.states, rows.controls, rows.params).T * present[None, :]
    targets = rows.next_states - base(rows.states, rows.controls, rows.params)
    # Whitening comes first: the raw kernel's normal equations would square its conditioning.
    parts = [whitening[a:b, :b] @ kernel[:b] for a, b in pairwise(edges[:-1])]
    parts.append(jnp.hstack([base.terms(rows.states, rows.controls), targets]).T * present[None, :])
    stacked = jnp.vstack(parts)
    return [part @ stacked[:end].T for part, end in zip(parts, edges[1:], strict=True)]


@partial(jit, static_argnums=0, donate_argnums=1)
def add_blocks(
    mesh: Mesh,
    sums: list[Array],
    features: Features,
    blocks: Rows,
    present: Float[Array, "devices blocks rows"],
) -> list[Array]:
    """Return `sums` with the blocks added. Each device adds its own, and nothing is exchanged."""

    def add_share(
        sums: list[Array], features: Features, blocks: Rows, present: Array
    ) -> list[Array]:
        def add(index: Array, sums: list[Array]) -> list[Array]:
            strips = _block_strips(features, blocks.take((0, index)), present[0, index])
            return [total + strip[None] for total, strip in zip(sums, strips, strict=True)]

        # Blocks that hold only padding come last, and are skipped.
        return jax.lax.fori_loop(0, (present[0, :, 0] > 0).sum(), add, sums)

    divided = PartitionSpec(AXIS)
    specs = divided, PartitionSpec(), divided, divided
    mapped = jax.shard_map(add_share, mesh=mesh, in_specs=specs, out_specs=divided, check_vma=False)
    return mapped(sums, features, blocks, present)


def accumulate(
    features: Features, chunks: Iterable[Rows], block_rows: int
) -> Float[np.ndarray, "size size"]:
    """Return ZᵀZ over this process's rows, where Z = [features, targets].

    Only the lower triangle is complete.
    """
    mesh = local_mesh()
    shared = replicate(features, mesh)
    edges = _strip_edges(features)
    sums = split([np.zeros((mesh.size, b - a, b)) for a, b in pairwise(edges)], mesh)
    capacity = BLOCKS_PER_CALL * mesh.size * block_rows
    # The rows of one call are dealt out evenly, as (device, block, row).
    dealt = np.arange(capacity).reshape(BLOCKS_PER_CALL, mesh.size, block_rows).swapaxes(0, 1)
    for chunk in chunks:
        for begin in range(0, chunk.size, capacity):
            # Padding repeats the last row, which unlike zeros is safe to evaluate.
            rows = chunk.take(np.minimum(begin + dealt, chunk.size - 1))
            blocks = split((rows, (begin + dealt < chunk.size).astype(float)), mesh)
            # Waiting here lets the host prepare one call ahead, and no more.
            with jax.set_mesh(mesh):  # JAX refuses our mesh while the caller's own is set.
                sums = add_blocks(mesh, jax.block_until_ready(sums), shared, *blocks)
    gram = np.zeros((edges[-1], edges[-1]))
    for (a, b), strip in zip(pairwise(edges), jax.device_get(sums), strict=True):
        strip.sum(axis=0, out=gram[a:b, :b])
    return gram
