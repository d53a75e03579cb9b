"""Memory budgets, and maps sharded over this process's devices."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "rows"
FLOAT_BYTES = 8
# Blocks of this size stay in a CPU's last-level cache between the two passes over them.
_CPU_BLOCK_BYTES = 16 * 2**20
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def _device_memory() -> dict[str, int]:
    device = jax.local_devices()[0]
    return {} if device.platform == "cpu" else device.memory_stats() or {}


def free_bytes() -> int:
    """Memory that a computation on the default device can still take."""
    stats = _device_memory()
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    import psutil  # Only fits ask, and identification should start quickly.

    free = psutil.virtual_memory().available
    limit = _CONTAINER_LIMIT.read_text().strip() if _CONTAINER_LIMIT.exists() else ""
    return min(free, int(limit)) if limit.isdigit() else free


@cache
def block_bytes() -> int:
    """The size of one temporary block: a share of an accelerator's memory, or of a CPU's cache."""
    return _device_memory().get("bytes_limit", 0) // 32 or _CPU_BLOCK_BYTES


def block_length(floats_per_item: int, count: int) -> int:
    """How many of `count` items to take at once, so that blocks are even and fit the budget."""
    most = max(block_bytes() // (FLOAT_BYTES * max(floats_per_item, 1)), 1)
    return -(-count // -(-count // most))


def pad_rows(array: np.ndarray, rows: int) -> np.ndarray:
    """Repeat the last row: unlike zeros, a real row is safe to evaluate."""
    return np.concatenate([array, np.repeat(array[-1:], rows - len(array), axis=0)])


def local_mesh(most: int | None = None) -> Mesh:
    return Mesh(np.array(jax.local_devices()[:most]), (AXIS,))


def split(tree: Any, mesh: Mesh) -> Any:
    """Put arrays on the mesh, their first axis divided among its devices."""
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec(AXIS)))


def replicate(tree: Any, mesh: Mesh) -> Any:
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec()))


@partial(jax.jit, static_argnums=(0, 1))
def map_on_mesh(function: Callable[..., Any], mesh: Mesh, shared: Any, items: Any) -> Any:
    """`function(shared, share of items)` on each device, with no communication."""
    whole, divided = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(whole, divided), out_specs=divided, check_vma=False
    )(shared, items)


def map_sharded(function: Callable[..., Any], shared: Any, items: Any) -> Any:
    """Host side of `map_on_mesh`, for any number of items. Returns NumPy arrays."""
    count = len(jax.tree.leaves(items)[0])
    mesh = local_mesh(count)
    padded = jax.tree.map(lambda leaf: pad_rows(leaf, count + -count % mesh.size), items)
    results = map_on_mesh(function, mesh, replicate(shared, mesh), split(padded, mesh))
    return jax.tree.map(lambda leaf: leaf[:count], jax.device_get(results))


def map_blocks(function: Callable[[Any], Any], items: Any, floats_per_item: int) -> Any:
    """Apply a function of many rows to bounded blocks in turn, under jit and grad alike."""
    count = len(jax.tree.leaves(items)[0])
    length = block_length(floats_per_item, count)
    if length == count:
        return function(items)
    index = np.minimum(np.arange(count + -count % length), count - 1).reshape(-1, length)
    results = jax.lax.map(jax.checkpoint(function), jax.tree.map(lambda leaf: leaf[index], items))
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], results)
