"""Saving and loading a model, as an NPZ file of named arrays and JSON metadata.

The file holds no pickle and no code. docs/reference/model-files.md describes the format.
`schema.py` turns a model into a tree of plain values, and this module stores that tree.

Only the one-step model, a `Form`, can hold the user's own functions: its kernels, and its physics,
which is an approximate prediction. The file keeps their values at a few points, and `load` checks
the functions that the user passes again against those.
"""

import dataclasses
import json
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

import dcl_jax
from dcl_jax.data.channels import OnKeptChannels
from dcl_jax.logs.archive import Archive, open_archive
from dcl_jax.models.model import Model
from dcl_jax.models.one_step.form import Form
from dcl_jax.runtime.checks import require_count, require_x64
from dcl_jax.runtime.devices import on_device
from dcl_jax.runtime.functions import UserFunction
from dcl_jax.storage.kernels import USERS_OWN, describe_kernel
from dcl_jax.storage.migrations import VERSION, migrated
from dcl_jax.storage.schema import MODEL
from dcl_jax.storage.writing import replacing, require_replaceable
from dcl_jax.user_kernels import as_kernel

# This is the value of the metadata's key "format".
_FORMAT = "dcl-jax model"
# A file may unpack to this many bytes. That is far above any fit, and low enough that a hostile
# file cannot fill the memory.
SIZE_LIMIT = 2**30
# The arrays may take this share of the limit, which leaves room for their headers.
_FILLED = 0.99
# `_SAMPLED_AT` says where a user's function is sampled, in shares of the trained range of each
# coordinate. It is part of the format, and has no symmetry about the range's middle, which could
# make two functions look alike. Another computer may round the function's values differently, so
# they may differ by `_ALIKE` times the largest.
_SAMPLED_AT, _ALIKE = (0.23, 0.61, 0.87), 1e-7
# An array is named by its path in the model. The ends of Π have short names, since other programs
# look them up.
_SHORT_NAMES = {f"training.region.params.{end}": f"param_{end}" for end in ("lower", "upper")}
# The metadata has these keys beside the model's own fields.
_HEADER = "format", "version", "written_by", "user_functions"
# Contents that are not as the schema says can raise any of these.
_DAMAGE = LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError


def _kernels(form: Form) -> dict[str, Any]:
    """Return the one-step model's kernels, by the names of the arguments of `load`."""
    domain = {} if form.operator is None else {"domain_kernel": form.operator.domain_kernel}
    return {"kernel": form.basis.kernel} | domain


def _fingerprints(form: Form | None) -> dict[str, list[float]]:
    """Sample the user's functions at a few points, so that `load` can tell a wrong function."""
    if form is None:
        return {}
    shares = np.array(_SAMPLED_AT)[:, None]
    states, controls, params = (box.lower + shares * box.span for box in form.region[:3])
    points = np.hstack([states, params])
    samples = {
        name: kernel.gram(points, points)
        for name, kernel in _kernels(form).items()
        if describe_kernel(kernel) == USERS_OWN
    }
    if form.base.physics is not None:
        # The base is the physics plus a stored trend. Its change from the present outputs is kept,
        # so that a large offset in them cannot hide a difference.
        outputs = states[:, : form.weights.shape[1]]
        samples["physics"] = form.base(states, controls, params) - outputs
    return {name: np.nan_to_num(np.ravel(values)).tolist() for name, values in samples.items()}


def _set_arrays_aside(plain: Any, path: str, arrays: dict[str, Any]) -> Any:
    """Move each array to `arrays`, under its path, and return the tree with references instead."""
    if isinstance(plain, np.ndarray):
        name = _SHORT_NAMES.get(path, path)
        arrays[name] = plain
        return {"array": name}
    if isinstance(plain, dict):
        return {key: _set_arrays_aside(plain[key], f"{path}.{key}", arrays) for key in plain}
    if isinstance(plain, list):
        return [_set_arrays_aside(child, f"{path}.{k}", arrays) for k, child in enumerate(plain)]
    return plain


def save(model: Model, path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Write a model to exactly this path, atomically.

    An earlier model at that path is replaced. Any other file is replaced only with `overwrite`. If
    JAX runs in several processes, only the first one writes.
    """
    if not isinstance(model, Model):
        raise TypeError(f"save(model, path) needs a model first, but got {type(model).__name__}.")
    if jax.process_index():
        return
    if not overwrite:
        require_replaceable(path, is_model_file, "a dcl-jax model", "overwrite=True")
    arrays: dict[str, Any] = {}
    metadata = {
        "format": _FORMAT,
        "version": VERSION,
        "written_by": dcl_jax.__version__,
        "user_functions": _fingerprints(model.one_step),
    }
    for name, part in MODEL.write(model).items():
        metadata[name] = _set_arrays_aside(part, name, arrays)
    if sum(array.nbytes for array in arrays.values()) > _FILLED * SIZE_LIMIT:
        raise ValueError("The model exceeds the 1 GiB that load accepts. Fit it with a lower rank.")
    with replacing(path) as file:
        np.savez(file, metadata=np.frombuffer(json.dumps(metadata).encode(), np.uint8), **arrays)


def load(
    path: str | os.PathLike,
    *,
    kernel: Callable[..., Any] | None = None,
    domain_kernel: Callable[..., Any] | None = None,
    physics: Callable[..., Any] | None = None,
) -> Model:
    """Read a model. Files hold no code, so pass again any function that you gave the fit."""
    require_x64()
    cure = "Copy it again, or save the model anew."
    with open_archive(path, "a dcl-jax model", cure) as archive:
        metadata = _read_metadata(archive, path)
        try:
            contents = _contents(archive, metadata)
            model = MODEL.read(contents, {})
            samples = contents["user_functions"].items()
            stored = {name: np.array(values, float) for name, values in samples}
            _check_functions(model.one_step, set(stored))
        except _DAMAGE as error:
            raise ValueError(f"{path} is a damaged dcl-jax model ({error!r}). {cure}") from None
    if "domain_kernel" in stored and domain_kernel is None:
        domain_kernel = kernel
    given = {"kernel": kernel, "domain_kernel": domain_kernel, "physics": physics}
    for name, function in given.items():
        if function is None and name in stored:
            raise ValueError(
                f"{path} was fitted with your own {name}, which a file cannot hold. Pass it again, "
                f"in Python: dcl.load(path, {name}=...)."
            )
        if function is not None and name not in stored:
            raise ValueError(f"{path} was fitted without a {name} of your own. Do not pass one.")
    model = on_device(_with_functions(model, **given) if stored else model)
    for name, values in _fingerprints(model.one_step).items():
        expected = stored[name]
        has_shape = np.shape(values) == expected.shape
        if not has_shape or np.abs(values - expected).max() > _ALIKE * np.abs(expected).max():
            raise ValueError(
                f"This {name} is not the one that {path} was fitted with. Pass that one."
            )
    return model


def _contents(archive: Archive, metadata: dict[str, Any]) -> dict[str, Any]:
    """Return the file's contents in the present format, with the arrays in their places.

    A file of the present version must refer to each array exactly once, and have no unknown key.
    An edit under a wrong name would otherwise be ignored in silence.
    """
    require_count(metadata["version"], "version")
    arrays = {name: archive.read(name) for name in archive.names}
    text = arrays.pop("metadata").tobytes()
    if metadata["version"] < VERSION:
        return migrated(metadata, arrays)
    contents = json.loads(
        text, object_hook=lambda node: arrays.pop(node["array"]) if "array" in node else node
    )
    if unknown := sorted({*arrays, *contents} - {*_HEADER, *MODEL.fields}):
        raise ValueError(f"{unknown[0]} is no part of this format")
    return contents


def _check_functions(form: Form | None, users_own: set[str]) -> None:
    """Check the names of the user's functions, and that each kernel fits the model's centres."""
    allowed = set() if form is None else {*_kernels(form), "physics"}
    if not users_own <= allowed:
        raise ValueError("a user's function is unknown")
    if form is not None:  # This fails unless the widths match the coordinates.
        centres = np.hstack([form.basis.state_centres, form.basis.param_centres])
        for kernel in _kernels(form).values():
            jax.eval_shape(kernel.gram, centres, centres)


def _with_functions(model: Model, kernel: Any, domain_kernel: Any, physics: Any) -> Model:
    """Return the model with those of the user's functions attached that are not None."""
    form = model._one_step("A function of your own")
    basis, base, operator = form.basis, form.base, form.operator
    points = np.hstack([basis.state_centres, basis.param_centres])
    s = basis.state_centres.shape[1]
    if kernel is not None:
        basis = dataclasses.replace(basis, kernel=as_kernel(kernel, points, s))
    if domain_kernel is not None and operator is not None:
        operator = dataclasses.replace(operator, domain_kernel=as_kernel(domain_kernel, points, s))
    if physics is not None:
        # The fit left out redundant outputs or inputs, but the user's function expects them all.
        if not model.channels.are_all:
            physics = OnKeptChannels(physics, model.channels, model.columns, model.delays)
        base = dataclasses.replace(base, physics=UserFunction(physics, s, *form.columns.sizes[1:]))
    attached = dataclasses.replace(form, basis=basis, base=base, operator=operator)
    return eqx.tree_at(lambda tree: tree.one_step, model, attached)


def is_model_file(path: str | os.PathLike) -> bool:
    """Return whether the file's metadata is that of a model which this release can load."""
    try:
        with open_archive(path, "", "") as archive:
            return bool(_read_metadata(archive, path))
    except (OSError, ValueError):
        return False


def _read_metadata(archive: Archive, path: str | os.PathLike) -> dict[str, Any]:
    """Return the JSON metadata, and refuse a file that is too large, foreign or too new."""
    if archive.unpacked_bytes > SIZE_LIMIT:
        raise ValueError(
            f"{path} unpacks to {archive.unpacked_bytes / 2**30:.1f} GiB, and a model file may "
            "hold at most 1 GiB. Check that it is the right file."
        )
    try:
        metadata = json.loads(archive.read("metadata").tobytes())
        version = int(metadata["version"]) if metadata["format"] == _FORMAT else 0
    except (KeyError, TypeError, ValueError, RecursionError, OverflowError):
        version = 0
    if version < 1:
        raise ValueError(f"{path} is not a dcl-jax model. Make one with dcl-jax fit or dcl.save.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release's {VERSION}. "
            "Upgrade dcl-jax."
        )
    return metadata
