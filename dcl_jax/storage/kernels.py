"""Built-in kernels and their combinations are turned into a model file's JSON values, and back."""

import dataclasses
from typing import Any

import numpy as np

from dcl_jax import kernels
from dcl_jax.kernels import Kernel

# The names are part of the file format. So are the names of each kernel's fields, which are stored
# beside its "kind".
_KINDS: dict[str, type[Kernel]] = {
    "gaussian": kernels.Gaussian,
    "exponential_dot": kernels.ExponentialDot,
    "matern": kernels.Matern,
    "polynomial": kernels.Polynomial,
    "constant": kernels.Constant,
    "sum": kernels.Sum,
    "product": kernels.Product,
    "separable": kernels.Separable,
}
# This stands in the file for a kernel that holds the user's own code.
USERS_OWN = {"kind": "user"}


def describe_kernel(kernel: Kernel) -> dict[str, Any]:
    """Return a kernel's kind and fields as a JSON value.

    The result is `USERS_OWN` if any part of the kernel is the user's code, which a file cannot
    hold.
    """
    kind = next((name for name, built_in in _KINDS.items() if type(kernel) is built_in), None)
    if kind is None:
        return USERS_OWN
    fields = {field.name: getattr(kernel, field.name) for field in dataclasses.fields(kernel)}
    described = {
        name: describe_kernel(value) if isinstance(value, Kernel) else np.asarray(value).tolist()
        for name, value in fields.items()
    }
    return USERS_OWN if USERS_OWN in described.values() else {"kind": kind} | described


def restore_kernel(described: dict[str, Any]) -> Kernel:
    """Rebuild a kernel from what `describe_kernel` gave.

    A Gaussian holds the place of the user's own kernel, until `load` puts in the function that the
    user passes again.
    """
    if described == USERS_OWN:
        return kernels.Gaussian(1.0)
    fields = {
        name: restore_kernel(value) if isinstance(value, dict) else value
        for name, value in described.items()
        if name != "kind"
    }
    return _KINDS[described["kind"]](**fields)
