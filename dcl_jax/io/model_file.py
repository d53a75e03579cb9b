"""Model files: an NPZ of named arrays and JSON metadata. See docs/reference/model-files.md."""

import dataclasses
import json
import os
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import jax
import numpy as np

import dcl_jax
from dcl_jax.data.channels import Channels, OnKeptChannels, Subset
from dcl_jax.data.columns import Columns
from dcl_jax.data.time_units import AS_LOGGED
from dcl_jax.io.archive import Archive, open_archive
from dcl_jax.io.atomic import replacing, require_replaceable
from dcl_jax.io.ensemble_file import restore_ensemble, store_ensemble
from dcl_jax.io.kernel_file import USERS_OWN, describe_kernel, restore_kernel
from dcl_jax.io.possible import read_possible
from dcl_jax.models.model import Model, as_model
from dcl_jax.models.one_step.errors import Errors
from dcl_jax.models.one_step.form import Base, Basis, Form, Operator, Scaling
from dcl_jax.runtime.checks import require_choice, require_count, require_x64
from dcl_jax.runtime.functions import UserFunction
from dcl_jax.search.box import Box
from dcl_jax.user_kernels import as_kernel
from dcl_jax.validation.region import Region

FORMAT, VERSION = "dcl-jax model", 4
# Far above any fit, and low enough that a hostile file cannot fill the memory.
SIZE_LIMIT = 2**30

# Name in the file: where the array lives in a Model, and its shape. The names are a promise to
# users; the attributes may move. Sizes: n, m, p as everywhere; s stacked states; i = s + m;
# t = 1 + i; r centres; d draws; q powers of the controls.
_ARRAYS = {
    "weights": ("weights", "rn"),
    "state_centres": ("basis.state_centres", "rs"),
    "control_centres": ("basis.control_centres", "rm"),
    "param_centres": ("basis.param_centres", "rp"),
    "control_powers": ("basis.control_powers", "q"),
    "state_shift": ("basis.state_scaling.shift", "s"),
    "state_gain": ("basis.state_scaling.gain", "s"),
    "control_shift": ("basis.control_scaling.shift", "m"),
    "control_gain": ("basis.control_scaling.gain", "m"),
    "param_shift": ("basis.param_scaling.shift", "p"),
    "param_gain": ("basis.param_scaling.gain", "p"),
    "trend": ("base.trend", "tn"),
    "trend_shift": ("base.scaling.shift", "i"),
    "trend_gain": ("base.scaling.gain", "i"),
    "state_lower": ("region.states.lower", "s"),
    "state_upper": ("region.states.upper", "s"),
    "control_lower": ("region.controls.lower", "m"),
    "control_upper": ("region.controls.upper", "m"),
    "param_lower": ("region.params.lower", "p"),
    "param_upper": ("region.params.upper", "p"),
    "typical_change": ("region.change", "n"),
    "one_step_error": ("errors.one_step", "n"),
    "process_error": ("errors.process", "n"),
    "trend_draws": ("errors.trend_draws", "tnd"),
    "doubt": ("errors.doubt", "n"),
    "param_variance": ("errors.param_variance", "p"),
    "has_effect": ("errors.has_effect", "p"),
    "ridge": ("errors.ridge", "n"),
    "rows": ("errors.rows", ""),
    "levels": ("errors.levels", "p"),
}
_DELAYED = {"mixing": ("basis.mixing", "ss")}
_LOW_RANK = {"kernel_draws": ("errors.kernel_draws", "rnd")}
_ALGORITHM_1 = {
    "successors": ("operator.successors", "rn"),
    "param_weights": ("operator.param_weights", "rp"),
    "operator_ridge": ("operator.ridge", ""),
}
_RELATION = "offsets", "mixing", "scatter"
_DTYPES: dict[str, Any] = {"has_effect": np.bool_, "rows": np.int64, "levels": np.int64}
# The share of it that arrays may take, which leaves room for their headers.
_FILLED = 0.99
# Part of the format: where in the trained region a user's function is sampled, with no symmetry to
# hide behind. Another machine may round its values differently, by up to this share.
_SAMPLED_AT, _ALIKE = (0.23, 0.61, 0.87), 1e-7


def _schema(metadata: dict[str, Any]) -> dict[str, tuple[str, str]]:
    by_method = _ALGORITHM_1 if metadata["method"] == "dcldmd" else _LOW_RANK
    return _ARRAYS | by_method | (_DELAYED if metadata["delays"] else {})


def _fingerprints(model: Model) -> dict[str, list[float]]:
    """Values of the user's functions at a few points, so that load can tell a wrong one."""
    shares = np.array(_SAMPLED_AT)[:, None]
    states, controls, params = (
        box.lower[None] + shares * box.span[None] for box in model.region[:3]
    )
    points = np.hstack([states, params])
    found = {}
    kernels = {
        "kernel": model.basis.kernel,
        "domain_kernel": getattr(model.operator, "domain_kernel", None),
    }
    for name, kernel in kernels.items():
        if kernel is not None and describe_kernel(kernel) == USERS_OWN:
            found[name] = kernel.gram(points, points)
    if model.base.physics is not None:
        found["physics"] = (
            model.base(states, controls, params) - states[:, : model.weights.shape[1]]
        )
    return {name: np.nan_to_num(np.ravel(values)).tolist() for name, values in found.items()}


def save(model: Model, path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Write a model to exactly this path, atomically. Of several processes, only one writes.

    An earlier model at that path is replaced. Any other file is replaced only with `overwrite`.
    """
    if not isinstance(model, Model):
        raise TypeError(f"save(model, path) needs a model first, but got {type(model).__name__}.")
    if jax.process_index():
        return
    if not overwrite:
        require_replaceable(path, is_model_file, "a dcl-jax model", "overwrite=True")
    metadata = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": dcl_jax.__version__,
        "method": "low_rank" if model.operator is None else "dcldmd",
        "columns": dataclasses.asdict(model.columns),
        "delays": int(model.delays),
        "hold_out": model.errors.hold_out,
        "kernel": describe_kernel(model.basis.kernel),
        "user_functions": _fingerprints(model),
    }
    if model.operator is not None:
        metadata["domain_kernel"] = describe_kernel(model.operator.domain_kernel)
        metadata["pseudoinverse"] = bool(model.operator.pseudoinverse)
    arrays: dict[str, Any] = {
        name: np.asarray(attrgetter(attribute)(model), _DTYPES.get(name, np.float64))
        for name, (attribute, _) in _schema(metadata).items()
    }
    for role, subset in model.channels._asdict().items():
        if subset.kept is not None:
            metadata[f"kept_{role}"] = subset.kept
            arrays |= {f"{role}_{key}": np.asarray(getattr(subset, key)) for key in _RELATION}
    if model.label_counts is not None:
        arrays["label_counts"] = np.asarray(model.label_counts)
    if model.ensemble is not None:
        metadata["panel"], more = store_ensemble(model.ensemble)
        arrays |= more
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
            # Version 1 took every time for seconds, so its step is in the unit of its logs.
            is_raw = metadata["version"] == 1 and metadata["columns"].get("time") is not None
            whole = Columns(**metadata["columns"] | ({"time_unit": AS_LOGGED} if is_raw else {}))
            _check_metadata(metadata, whole)
            roles = zip(Channels._fields, whole.sizes, strict=False)
            channels = Channels(*(_read_subset(archive, metadata, *role) for role in roles))
            columns = channels.columns(whole)
            arrays = _read_arrays(archive, metadata, columns)
            label_counts = None
            if "label_counts" in archive.names:
                label_counts = archive.read_checked("label_counts", (None, len(whole.params) + 1))
            # Version 1 is version 2 without an ensemble.
            described = metadata.get("panel")
            around = None if described is None else restore_ensemble(archive, described, columns)
            stored = {
                name: np.array(values, float) for name, values in metadata["user_functions"].items()
            }
            built_in = {
                name: restore_kernel(metadata[name])
                for name in ("kernel", "domain_kernel")[: 1 + (metadata["method"] == "dcldmd")]
                if name not in stored
            }
            centres = np.hstack([arrays["state_centres"], arrays["param_centres"]])
            for each in built_in.values():  # This fails unless the widths match the coordinates.
                jax.eval_shape(each.gram, centres, centres)
        except (
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            OverflowError,
            RecursionError,
        ) as error:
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
    if physics is not None and not channels.are_all:
        given["physics"] = OnKeptChannels(physics, channels, whole, metadata["delays"])
    form = _assemble(arrays, metadata, columns, given | built_in)
    model = as_model(form, around and around(form), channels, whole, label_counts)
    for name, values in _fingerprints(model).items():
        expected = stored[name]
        if (
            np.shape(values) != expected.shape
            or np.abs(values - expected).max() > _ALIKE * np.abs(expected).max()
        ):
            raise ValueError(
                f"This {name} is not the one that {path} was fitted with. Pass that one."
            )
    return model


def is_model_file(path: str | os.PathLike) -> bool:
    try:
        with open_archive(path, "", "") as archive:
            return bool(_read_metadata(archive, path))
    except (OSError, ValueError):
        return False


def _read_metadata(archive: Archive, path: str | os.PathLike) -> dict[str, Any]:
    if archive.unpacked_bytes > SIZE_LIMIT:
        raise ValueError(
            f"{path} unpacks to {archive.unpacked_bytes / 2**30:.1f} GiB, and a model file may "
            "hold at most 1 GiB. Check that it is the right file."
        )
    try:
        metadata = json.loads(archive.read("metadata").tobytes())
        ours, version = metadata["format"] == FORMAT, int(metadata["version"])
    except (KeyError, TypeError, ValueError, RecursionError, OverflowError):
        ours, version = False, 0
    if not ours or version < 1:
        raise ValueError(f"{path} is not a dcl-jax model. Make one with dcl-jax fit or dcl.save.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release's {VERSION}. "
            "Upgrade dcl-jax."
        )
    return metadata


def _check_metadata(metadata: dict[str, Any], columns: Columns) -> None:
    require_count(metadata["version"], "version")
    require_count(metadata["delays"], "delays", 0)
    require_choice(metadata["method"], ("low_rank", "dcldmd"), "method")
    require_choice(metadata["hold_out"], ("values", "groups", "runs", "rows", "none"), "hold_out")
    if not all(isinstance(name, str) for name in columns.names):
        raise ValueError("a column's name is no text")
    if not {type(columns.average), type(columns.input_within_row)} <= {bool, int}:
        raise ValueError("average and input_within_row must be true or false")
    if not metadata["user_functions"].keys() <= {"kernel", "domain_kernel", "physics"}:
        raise ValueError("a user's function is unknown")


def _read_subset(archive: Archive, metadata: dict[str, Any], role: str, size: int) -> Subset:
    if (kept := metadata.get(f"kept_{role}")) is None:
        return Subset()
    if kept != [at for at in range(size) if at in kept]:
        raise ValueError(f"the kept {role} are not among the columns")
    shapes = zip(_RELATION, [(size,), (len(kept), size), (size,)], strict=True)
    arrays = (read_possible(archive, f"{role}_{key}", shape) for key, shape in shapes)
    return Subset(tuple(map(int, kept)), *arrays)


def _read_arrays(
    archive: Archive, metadata: dict[str, Any], columns: Columns
) -> dict[str, np.ndarray]:
    n, m, p = columns.sizes
    stacked = n + (n + m) * metadata["delays"]
    sizes = {"n": n, "m": m, "p": p, "s": stacked, "i": stacked + m, "t": 1 + stacked + m}
    arrays = {}
    for name, (_, letters) in _schema(metadata).items():
        shape = tuple(map(sizes.get, letters))
        arrays[name] = read_possible(archive, name, shape, _DTYPES.get(name, np.float64))
        sizes.update(zip(letters, arrays[name].shape, strict=True))
    if not (sizes["r"] and sizes["q"] and sizes["d"]):
        raise ValueError("the model is empty")
    for role in "state", "control", "param":
        if (arrays[f"{role}_lower"] > arrays[f"{role}_upper"]).any():
            raise ValueError(f"{role}_lower exceeds {role}_upper")
    return arrays


def _assemble(
    arrays: dict[str, np.ndarray],
    metadata: dict[str, Any],
    columns: Columns,
    functions: dict[str, Any],
) -> Form:
    def each(*names: str) -> list[Any]:
        return [arrays.get(name) for name in names]

    roles = "state", "control", "param"
    state, control, param, trend = (
        Scaling(*each(f"{role}_shift", f"{role}_gain")) for role in (*roles, "trend")
    )
    states, controls, params = (Box(*each(f"{role}_lower", f"{role}_upper")) for role in roles)
    points = np.hstack(each("state_centres", "param_centres"))
    basis = Basis(
        as_kernel(functions["kernel"], points, len(state.shift)),
        state,
        control,
        param,
        *each("state_centres", "control_centres", "param_centres", "control_powers", "mixing"),
    )
    operator = None
    if metadata["method"] == "dcldmd":
        successors, param_weights, ridge = each(*_ALGORITHM_1)
        domain_kernel = as_kernel(functions["domain_kernel"], points, len(state.shift))
        operator = Operator(
            domain_kernel, successors, param_weights, ridge, bool(metadata.get("pseudoinverse"))
        )
    sizes = [len(each.shift) for each in (state, control, param)]
    physics = None if functions["physics"] is None else UserFunction(functions["physics"], *sizes)
    base = Base(
        arrays["trend"], trend, arrays.get("mixing"), physics, carries_state=operator is None
    )
    fields = {
        path.removeprefix("errors."): name
        for name, (path, _) in (_ARRAYS | _LOW_RANK).items()
        if path.startswith("errors.")
    }
    errors = Errors(
        **dict(zip(fields, each(*fields.values()), strict=True)), hold_out=metadata["hold_out"]
    )
    region = Region(states, controls, params, arrays["typical_change"])
    return Form(
        basis, arrays["weights"], base, region, errors, columns, metadata["delays"], operator
    )
