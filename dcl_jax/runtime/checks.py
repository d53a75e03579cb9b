"""Input checks shared by the public entry points.

Each check takes the user's `value`, and most take the `name` by which an error message calls it.
"""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dcl_jax.runtime.labels import by_name, column_labels, entry_labels

# Host and device arrays are interchangeable wherever this name appears in a shape annotation.
AnyArray = Array | np.ndarray
# This is how many entries a vector has, or else their names, by which a pandas Series is ordered.
Entries = int | Sequence[str]


def require_x64() -> None:
    """Refuse to compute in float32, because a kernel model sums large terms that cancel."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "dcl-jax needs 64-bit floats, and JAX has them switched off. Add this line at the "
            'top of your program:\n    import jax; jax.config.update("jax_enable_x64", True)'
        )


def is_traced(value: Any) -> bool:
    """Return whether any leaf of the value is a JAX tracer, as under jit, vmap or grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def namespace(*values: Any) -> Any:
    """Return jax.numpy if a value is traced, or else NumPy, which is quicker on small arrays."""
    return jnp if is_traced(values) else np


def as_real(value: Any, name: str, gaps: bool = False) -> AnyArray:
    """Return a finite float64 copy, so that the caller may refill its own array afterwards.

    Tracers pass through unread, and so do memory maps of files, which may be larger than memory.
    With `gaps`, NaN may stand for a missing sample, and a masked entry becomes one.
    """
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    if isinstance(value, np.memmap) and value.filename is not None:
        return value
    if np.ma.is_masked(value) and not gaps:
        raise ValueError(f"{name} has masked entries. Drop those rows, or split the run there.")
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    if (wrong := np.isinf(array) if gaps else ~np.isfinite(array)).any():
        bad = np.argwhere(np.atleast_1d(wrong))
        raise ValueError(
            f"{name} holds {len(bad)} {'' if gaps else 'NaN or '}infinite value(s), the first at "
            f"index {tuple(bad[0].tolist())}. All values must be finite: "
            + ("mark a missing one as NaN." if gaps else "drop those rows, or split the run there.")
        )
    return array


def as_columns(value: Any, name: str, gaps: bool = False) -> AnyArray:
    """Return a table with one row per sample. A 1-D series becomes one column."""
    array = as_real(value, name, gaps)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} has shape {array.shape}, but must be (rows, columns) or a 1-D series. "
            "Pass several recordings as a list of Trajectory objects."
        )
    return array[:, None] if array.ndim == 1 else array


def as_named_columns(value: Any, names: Sequence[str], name: str) -> AnyArray:
    """Do as `as_columns` does, and put a DataFrame's columns in the order of `names`."""
    return as_columns(by_name(value, column_labels(value), names, name), name)


def as_vector(value: Any, size: Entries, name: str, gaps: bool = False) -> AnyArray:
    """Return a vector of `size` entries. None stands for the empty vector."""
    if isinstance(size, Sequence):
        value, size = by_name(value, entry_labels(value), size, name), len(size)
    array = np.zeros(0) if value is None else as_real(value, name, gaps)
    if array.ndim > 1 or array.size != size:
        given = "None" if value is None else f"shape {array.shape}"
        raise ValueError(f"{name} must have shape ({size},) for this model, but got {given}.")
    return array.reshape(size)


def as_positive(value: Any, size: Entries, name: str) -> np.ndarray:
    """Return `size` positive numbers, given either one for each entry or one for all."""
    given = value
    if entry_labels(value) is None and (scalar := as_real(value, name)).ndim == 0:
        given = np.full(len(size) if isinstance(size, Sequence) else size, scalar)
    array = np.asarray(as_vector(given, size, name))
    if (array <= 0).any():
        raise ValueError(f"{name} must be positive, but got {value}.")
    return array


def require_count(value: Any, name: str, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}.")


def require_choice(value: Any, choices: tuple[str, ...], name: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, but got {value!r}.")


def as_level(value: Any) -> float:
    """Return a confidence level as a float, or raise an error unless it lies between 0 and 1."""
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(
            f"level must be a share between 0 and 1, such as 0.95 for 95%, but got {value!r}."
        )
    return float(value)
