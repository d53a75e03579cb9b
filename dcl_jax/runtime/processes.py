"""Exchanges between the processes of a `jax.distributed` job. With one process, they do nothing.

In a distributed fit, each process reads its own part of the logs, and these functions combine what
the processes found. Every process must make the same calls in the same order.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

# These are timeouts in seconds. The first is for silence from a running process, and the second is
# for all processes to start, which a scheduler may stagger.
_SILENCE, _START_UP = 60, 300
# A coordinator whose address begins like this shows that all processes are on one host.
_LOOPBACK = "localhost", "127.", "[::1]"
# With either of these variables, the user has already chosen the cards, which are the GPUs.
_CARD_SETTINGS = "CUDA_VISIBLE_DEVICES", "JAX_LOCAL_DEVICE_IDS"


def connect(
    coordinator: str | None,
    count: int,
    index: int,
    timeout: int | None = None,
    cards: Sequence[int] | None = None,
) -> None:
    """Join a job of `count` processes, as the one with this `index`.

    `coordinator` is the HOST:PORT of process 0, which listens on that address only and not on every
    interface. `timeout` replaces both default timeouts, and `cards` lists this process's GPUs.
    """
    host, _, port = (coordinator or "").rpartition(":")
    if not (host and port.isdigit() and 0 <= index < count and (timeout is None or timeout > 0)):
        raise ValueError(
            "Several processes need --coordinator HOST:PORT, --processes N, a --process-id from 0 "
            "to N-1, and a positive --timeout."
        )
    # Left to JAX, each process would claim most of every card on its host.
    share_a_host = count > 1 and host.startswith(_LOOPBACK)
    if cards is None and share_a_host and not any(name in os.environ for name in _CARD_SETTINGS):
        cards = [index]
    # The preemption service would catch SIGTERM, and only note it for a program that polls.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        count,
        index,
        local_device_ids=cards,
        coordinator_bind_address=coordinator,
        cluster_detection_method="deactivate",
        initialization_timeout=timeout or _START_UP,
        heartbeat_timeout_seconds=timeout or _SILENCE,
    )
    # CPUs connect at their first exchange, and then wait only 30 s for each other. Later exchanges
    # wait for a process that has more logs to read.
    gather(np.zeros(1))


@contextmanager
def _without_source_locations() -> Iterator[None]:
    """Leave the call stack out of the programs that are compiled within this context.

    With jax 0.12 on CPUs, an all-reduce waits for ever unless all processes compiled it from the
    same call stack. Hosts may differ in their scripts and in where they are installed.
    """
    setting = "jax_traceback_in_locations_limit"
    frames = jax.config.values[setting]
    jax.config.update(setting, 0)
    try:
        yield
    finally:
        jax.config.update(setting, frames)


def gather(tree: Any) -> list[Any]:
    """Return every process's tree of host arrays. The arrays may differ in shape, not in rank."""
    if jax.process_count() == 1:
        return [tree]
    leaves, structure = jax.tree.flatten(tree)
    gathered = [_gather_array(np.asarray(leaf)) for leaf in leaves]
    return [jax.tree.unflatten(structure, share) for share in zip(*gathered, strict=True)]


def _gather_array(array: np.ndarray) -> list[np.ndarray]:
    shapes = multihost_utils.process_allgather(np.array([array.size, *array.shape]))
    padded = np.pad(array.ravel(), (0, max(shapes[:, 0].max(), 1) - array.size))
    flat = multihost_utils.process_allgather(padded)
    return [row[:size].reshape(shape) for row, (size, *shape) in zip(flat, shapes, strict=True)]


def from_first(tree: Any) -> Any:
    """Return process 0's tree on every process.

    Hosts may round differently, so their own choices could disagree.
    """
    if jax.process_count() == 1:
        return tree

    def broadcast(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        _, *shape = multihost_utils.broadcast_one_to_all(np.array([0, *leaf.shape]))
        sent = leaf if jax.process_index() == 0 else np.zeros(shape, leaf.dtype)
        received = multihost_utils.broadcast_one_to_all(sent) if sent.size else sent
        return np.asarray(received, leaf.dtype)

    with _without_source_locations():
        return jax.tree.map(broadcast, tree)


def total(array: np.ndarray) -> np.ndarray:
    """Return the sum of the array over all processes, by one all-reduce."""
    if jax.process_count() == 1:
        return array
    leaders = [jax.local_devices(process_index=index)[0] for index in range(jax.process_count())]
    mesh = jax.sharding.Mesh(np.array(leaders), ("processes",))
    divided = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("processes"))
    whole = jax.NamedSharding(mesh, jax.sharding.PartitionSpec())
    stacked = jax.make_array_from_process_local_data(divided, array[None])
    with _without_source_locations():
        return np.asarray(jax.jit(lambda parts: parts.sum(0), out_shardings=whole)(stacked))
