"""Memory budgets, and maps sharded over this process's devices."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, partial, wraps
from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "rows"
FLOAT_BYTES = 8
# Blocks of this size stay in a CPU's last-level cache between the two passes over them.
_CPU_BLOCK_BYTES = 16 * 2**20
_ITEMS_PER_CALL = 16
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
    """One device needs no copies, and placing a model's arrays anew costs a millisecond."""
    whole = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(
        lambda leaf: (
            leaf if mesh.size == 1 and isinstance(leaf, jax.Array) else jax.device_put(leaf, whole)
        ),
        tree,
    )


@partial(jax.jit, static_argnums=(0, 1))
def map_on_mesh(function: Callable[..., Any], mesh: Mesh, shared: Any, items: Any) -> Any:
    """`function(shared, share of items)` on each device, with no communication."""
    whole, divided = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(whole, divided), out_specs=divided, check_vma=False
    )(shared, items)


# What `map_items` runs its programs with. The command line puts its cache here.
item_runner: ContextVar[Callable[..., Any]] = ContextVar("item_runner", default=map_on_mesh)


def _run_padded(
    run: Callable[..., Any],
    function: Callable[..., Any],
    mesh: Mesh,
    shared: Any,
    items: Any,
    size: int,
) -> Any:
    count = len(jax.tree.leaves(items)[0])
    padded = split(jax.tree.map(lambda leaf: pad_rows(leaf, size), items), mesh)
    results = jax.device_get(run(function, mesh, shared, padded))
    return jax.tree.map(lambda leaf: leaf[:count], results)


def map_sharded(function: Callable[..., Any], shared: Any, items: Any) -> Any:
    """Host side of `map_on_mesh`, for any number of rows. Returns NumPy arrays."""
    count = len(jax.tree.leaves(items)[0])
    mesh = local_mesh(count)
    return _run_padded(
        map_on_mesh, function, mesh, replicate(shared, mesh), items, count + -count % mesh.size
    )


@cache
def _over_items(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def mapped(shared: Any, items: Any) -> Any:
        if len(jax.tree.leaves(items)[0]) > 1:
            return jax.vmap(function, (None, 0))(shared, items)
        result = function(shared, jax.tree.map(lambda leaf: leaf[0], items))
        return jax.tree.map(lambda leaf: leaf[None], result)

    return mapped


def map_items(function: Callable[..., Any], shared: Any, items: list[Any]) -> list[Any]:
    """`function(shared, item)` for each of a list of like-shaped trees, on all devices at once."""
    if not items:
        return []
    mesh = local_mesh(len(items))
    shared = replicate(shared, mesh)
    # One item keeps a CPU busy, and vmap would make every loop as long as the slowest item's.
    each = (
        1 if jax.default_backend() == "cpu" else min(-(-len(items) // mesh.size), _ITEMS_PER_CALL)
    )
    results = []
    for begin in range(0, len(items), each * mesh.size):
        group = items[begin : begin + each * mesh.size]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *group)
        found = _run_padded(
            item_runner.get(), _over_items(function), mesh, shared, stacked, each * mesh.size
        )
        results += [jax.tree.map(itemgetter((index, ...)), found) for index in range(len(group))]
    return results


def map_blocks(function: Callable[[Any], Any], items: Any, floats_per_item: int) -> Any:
    """Apply a function of many rows to bounded blocks in turn, under jit and grad alike."""
    count = len(jax.tree.leaves(items)[0])
    length = block_length(floats_per_item, count)
    if length == count:
        return function(items)
    index = np.minimum(np.arange(count + -count % length), count - 1).reshape(-1, length)
    results = jax.lax.map(jax.checkpoint(function), jax.tree.map(lambda leaf: leaf[index], items))
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], results)


def in_blocks(function: Callable[[Any], Any], items: Any, floats_per_item: int) -> Any:
    """Apply a jitted function to host arrays in blocks of one length, so that it compiles once."""
    count, length = len(jax.tree.leaves(items)[0]), block_length(floats_per_item, 512)

    def block(begin: int) -> Any:
        return jax.tree.map(lambda leaf: pad_rows(leaf[begin : begin + length], length), items)

    results = [jax.device_get(function(block(begin))) for begin in range(0, count, length)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
