"""How much memory is free, and how large a temporary block may be."""

import contextlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from dcl_jax.runtime.placement import working_devices

# A float64 takes this many bytes.
FLOAT_BYTES = 8
# Blocks of this size stay in a CPU's last-level cache between the two passes over them.
_CPU_BLOCK_BYTES = 16 * 2**20
# A block takes one part in this many of an accelerator's memory. A step holds several blocks at
# once, and a query may keep many more.
_BLOCKS_IN_DEVICE = 32
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class _Controller(NamedTuple):
    """Where a version of Linux's control groups keeps its figures."""

    name: str
    limit: str
    used: str
    # This names the line of memory.stat with the cached files, which count as used but give way.
    reclaimable: str


# These are version 2 and version 1 of the control groups.
_CONTROLLERS = (
    _Controller("", "memory.max", "memory.current", "inactive_file"),
    _Controller("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _groups(controller: _Controller) -> Iterator[Path]:
    """Yield the folder of the process's own control group, as under Slurm, and those above it.

    The top one is a container's, if the process runs in one.
    """
    yield _CGROUPS / controller.name
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, names, path = line.split(":", 2)
            if controller.name in names.split(","):
                own_group = Path(path.lstrip("/"))
                yield from (
                    _CGROUPS / controller.name / group for group in (own_group, *own_group.parents)
                )


def _left_in_groups() -> Iterator[int]:
    """Yield the bytes that are left under each control group's limit."""
    for controller in _CONTROLLERS:
        for group in _groups(controller):
            with contextlib.suppress(OSError, ValueError):  # There is no such group, or no limit.
                left = int((group / controller.limit).read_text())
                left -= int((group / controller.used).read_text())
                stats = {}
                if (group / "memory.stat").exists():
                    stats = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                yield max(left + int(stats.get(controller.reclaimable, 0)), 0)


def free_on_host() -> int:
    """Return the bytes of the host's memory that this process may still take."""
    import psutil  # Only fits ask, and identification should start quickly.

    return min([psutil.virtual_memory().available, *_left_in_groups()])


def _device_memory(device: Any) -> dict[str, int]:
    return {} if device.platform == "cpu" else device.memory_stats() or {}


def free_on_device() -> int:
    """Return the free bytes on the first working device, or on the host if it reports no limit."""
    stats = _device_memory(working_devices()[0])
    if "bytes_limit" not in stats:
        return free_on_host()
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0)


@cache
def _block_bytes_on(device: Any) -> int:
    return _device_memory(device).get("bytes_limit", 0) // _BLOCKS_IN_DEVICE or _CPU_BLOCK_BYTES


def block_bytes() -> int:
    """Return the bytes of one temporary block, to suit an accelerator's memory or a CPU's cache."""
    return _block_bytes_on(working_devices()[0])


def block_length(floats_per_item: int, count: int) -> int:
    """Return how many of `count` items to take at once, for even blocks that fit the budget."""
    most = max(block_bytes() // (FLOAT_BYTES * max(floats_per_item, 1)), 1)
    return -(-count // -(-count // most))
