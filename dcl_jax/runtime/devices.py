"""These helpers work in bounded blocks, inside a jitted function or across the host's devices.

They bound the memory that fits and searches take on long data. Their arguments recur:

- `items` is a pytree of arrays, which is divided into blocks along the first axis.
- `shared` is a pytree that every block needs whole, such as a model.
- `floats_per_item` is the working memory that one item needs, as a number of floats.
- `placed_like` is a pytree of arrays. If the user put them on certain devices, the work goes there.

A mesh here is JAX's array of devices, and not a grid of values of θ.
"""

from collections.abc import Callable
from functools import cache, partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from dcl_jax.runtime.checks import is_traced
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.memory import block_length
from dcl_jax.runtime.placement import working_devices

# This names the device mesh's one axis, along which rows are divided.
AXIS = "rows"
# These are the most rows in one call, on a CPU and on an accelerator. Short data is padded to that
# length, which costs a CPU more than further calls do.
_CPU_ROWS, _ACCELERATOR_ROWS = 512, 8192
# An accelerator takes at most this many items of `map_items` in one batch. Each item may be a loop,
# such as a search over θ, and all loops in a batch last as long as the slowest.
_LOOPS_IN_STEP = 16


def on_device(tree: Any) -> Any:
    """Put the arrays on a device, so that NumPy and JAX arguments share compiled code.

    A traced tree is left as it is, because device_put fails on a partial vmap.
    """
    return tree if is_traced(tree) else jax.device_put(tree)


def on_cpu(placed_like: Any = None) -> bool:
    """Return whether work on the arrays `placed_like` goes to a CPU."""
    return working_devices(placed_like)[0].platform == "cpu"


def _count(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])


def pad_rows(array: np.ndarray, rows: int) -> np.ndarray:
    """Pad to `rows` rows by repeating the last. Unlike zeros, a real row is safe to evaluate."""
    return np.concatenate([array, np.repeat(array[-1:], rows - len(array), axis=0)])


def padded_length(size: int, per_octave: int, least: int) -> int:
    """Round `size` up to one of `per_octave` lengths in each doubling, and to at least `least`.

    Recordings of similar length then share compiled code.
    """
    return size + -size % max(least, 2 ** (size.bit_length() - 1) // per_octave)


def local_mesh(most: int | None = None, placed_like: Any = None) -> Mesh:
    """Return a mesh of this process's working devices, or of the first `most` of them."""
    return Mesh(np.array(working_devices(placed_like)[:most]), (AXIS,))


def split(tree: Any, mesh: Mesh) -> Any:
    """Put arrays on the mesh, their first axis divided among its devices."""
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec(AXIS)))


def replicate(tree: Any, mesh: Mesh) -> Any:
    """Put a whole copy of each array on every device of the mesh.

    An array that is already on the mesh's only device is left alone, since placing a model's arrays
    anew costs a millisecond.
    """
    whole = NamedSharding(mesh, PartitionSpec())
    devices = set(mesh.devices.flat)

    def placed(leaf: Any) -> Any:
        is_there = isinstance(leaf, jax.Array) and mesh.size == 1 and leaf.devices() == devices
        return leaf if is_there else jax.device_put(leaf, whole)

    return jax.tree.map(placed, tree)


def map_blocks(function: Callable[[Any], Any], items: Any, floats_per_item: int) -> Any:
    """Apply a function of many rows to bounded blocks in turn, under jit and grad alike."""
    count = _count(items)
    length = block_length(floats_per_item, count)
    if length == count:
        return function(items)
    index = np.minimum(np.arange(count + -count % length), count - 1).reshape(-1, length)
    results = jax.lax.map(jax.checkpoint(function), jax.tree.map(lambda leaf: leaf[index], items))
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], results)


@partial(jit, static_argnums=(0, 1))
def run_on_mesh(function: Callable[..., Any], mesh: Mesh, shared: Any, items: Any) -> Any:
    """Call `function(shared, its part of the items)` on each device, with no communication."""
    whole, divided = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(whole, divided), out_specs=divided, check_vma=False
    )(shared, items)


def rows_per_call(floats_per_row: int) -> int:
    """Return a block length that is the same for any number of rows, so code compiles once."""
    return block_length(floats_per_row, _CPU_ROWS if on_cpu() else _ACCELERATOR_ROWS)


def map_on_devices(
    function: Callable[..., Any], shared: Any, items: Any, length: int | None = None
) -> Any:
    """Call `function(shared, block)` on blocks of the host arrays `items`, and join the results.

    A block has `length` rows, and by default there is one block for each device. Every block is
    sent before any result is fetched, so no device waits for the host.
    """
    count = _count(items)
    length = length or -(-count // len(working_devices(shared)))
    mesh = local_mesh(-(-count // length), shared)
    shared = replicate(shared, mesh)
    rows = length * mesh.size

    def blocks(begin: int) -> Any:
        return split(jax.tree.map(lambda leaf: pad_rows(leaf[begin:][:rows], rows), items), mesh)

    with jax.set_mesh(mesh):  # JAX refuses our mesh while the caller's own is set.
        results = [
            run_on_mesh(function, mesh, shared, blocks(begin)) for begin in range(0, count, rows)
        ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *jax.device_get(results))


@cache
def _for_each(function: Callable[..., Any]) -> Callable[..., Any]:
    """Vectorise a function over its second argument. The cache lets jit recognise the result."""
    return jax.vmap(function, (None, 0))


def is_one_cpu(placed_like: Any = None) -> bool:
    """Return whether the work goes to a single CPU device.

    One item keeps a CPU busy, so batching would only have it wait for the slowest.
    """
    return on_cpu(placed_like) and len(working_devices(placed_like)) == 1


def map_items(
    function: Callable[..., Any], shared: Any, items: list[Any], floats_per_item: int
) -> list[Any]:
    """Return `function(shared, item)` for each of a list of like-shaped trees, on all devices."""
    # On an accelerator, the items that run in step share one block's memory.
    devices = len(working_devices(shared))
    most = 1 if on_cpu(shared) else min(-(-len(items) // devices), _LOOPS_IN_STEP)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *items)
    length = block_length(floats_per_item, most)
    results = map_on_devices(_for_each(function), shared, stacked, length)
    return [jax.tree.map(itemgetter((index, ...)), results) for index in range(len(items))]
