"""How much memory is free, and how large a temporary block may be.

The paper's fit and a mesh of θ are checked against the free memory before they are built. Long
computations take their rows a block at a time. On Linux, a container or a job scheduler may limit a
process's memory through a *control group*, so those limits count as well as the host's own.
"""

import contextlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from dcl_jax.runtime.placement import working_devices

# A float64 takes this many bytes.
FLOAT_BYTES = 8
# A block of this size stays in a CPU's last-level cache between being written and being read.
_CPU_BLOCK_BYTES = 16 * 2**20
# A block takes one part in this many of an accelerator's memory. A step holds several blocks at
# once, and a query may keep many more.
_BLOCKS_IN_DEVICE = 32
# Linux keeps its control groups in the first place, and lists this process's in the second.
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# The keys name the memory controller in versions 2 and 1 of the control groups. Each value names
# the file with the limit, the file with the bytes in use, and the line of memory.stat with the
# bytes of cached files. Those count as used, but Linux frees them on demand.
_CONTROLLERS = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def _groups(controller: str) -> list[Path]:
    """Return the folder of the process's own control group, as under Slurm, and those above it.

    The top one is a container's, if the process runs in one.
    """
    group = Path()
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                group = Path(path.lstrip("/"))
    return [_CGROUPS / controller / folder for folder in (group, *group.parents)]


def _left_in_groups() -> Iterator[int]:
    """Yield the bytes that are left under each control group's limit."""
    for controller, (limit, used, cached) in _CONTROLLERS.items():
        for group in _groups(controller):
            with contextlib.suppress(OSError, ValueError):  # There is no such group, or no limit.
                left = int((group / limit).read_text()) - int((group / used).read_text())
                if (stats := group / "memory.stat").exists():
                    left += int(dict(map(str.split, stats.read_text().splitlines())).get(cached, 0))
                yield max(left, 0)


def free_on_host() -> int:
    """Return the bytes of the host's memory that this process may still take."""
    import psutil  # Few calls need it, and identification should start quickly.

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
