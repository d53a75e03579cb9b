"""Which devices the work goes to."""

from typing import Any

import jax

from dcl_jax.runtime.checks import is_traced


def working_devices(beside: Any = None) -> list[Any]:
    """Those that the user put these arrays on, or else the default device if one is set, or else
    all of this process's."""
    for leaf in jax.tree.leaves(beside):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return sorted(leaf.sharding.addressable_devices, key=lambda device: device.id)
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return [default]
