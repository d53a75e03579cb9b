"""These helpers choose the devices that work goes to, and limit the threads of BLAS.

BLAS is the library that does NumPy's and SciPy's matrix arithmetic.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from dcl_jax.runtime.checks import is_traced

_BLAS_LOCK = threading.RLock()


def working_devices(placed_like: Any = None) -> list[Any]:
    """Return the devices to work on.

    They are those that the user put the arrays `placed_like` on, or else the default device if one
    is set, or else all of this process's devices.
    """
    for leaf in jax.tree.leaves(placed_like):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return sorted(leaf.sharding.addressable_devices, key=lambda device: device.id)
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return [default]


@contextmanager
def on_host() -> Iterator[None]:
    """Send work to the host's CPU in place of an accelerator card.

    This is for fits that run a Kalman filter, which is thousands of tiny steps that each wait for
    the one before. A card would pay the cost of a launch for every step, with almost nothing to do
    in parallel.
    """
    device = working_devices()[0]
    if device.platform == "cpu":
        yield
        return
    with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
        device = jax.local_devices(backend="cpu")[0]
    with jax.default_device(device):
        yield


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. On many small matrices its threads take several times as long.

    The limit holds for the whole process, so callers take turns and each restores what it found.
    """
    with _BLAS_LOCK, threadpool_limits(1, "blas"):
        yield
