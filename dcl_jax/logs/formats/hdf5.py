"""The reader of HDF5 and NetCDF-4, which uses h5py.

It reads datasets, the attributes of groups as constants, and the frames that pandas stores. Nothing
is unpickled, and no other file is opened. pandas' own reader unpickles a file's attributes, so its
two layouts, "fixed" and "table", are decoded here.

The file is first turned into nested dicts, from which `tree_channels` makes a series for each
signal. A dataset appears there as a `Deferred`, which holds its shape and a function that loads it,
or else as an `Unreadable`, which says why it cannot be used.
"""

import math
import pickletools
import re
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from dcl_jax.logs.limits import Allowance, Unreadable, require_few, require_shallow
from dcl_jax.logs.names import Request
from dcl_jax.logs.series import Deferred, tree_channels

# The limit on a file's values counts this many bytes as one value.
_VALUE_BYTES = 8
_ELSEWHERE = Unreadable("is kept in another file. Read that file, or copy the data into this one.")
_PICKLED = Unreadable("holds pickled objects, which are never loaded. Save it as numbers.")
# PyTables and NetCDF keep these attributes for themselves, so they are not offered as constants.
_INTERNAL = re.compile(r"_.*|CLASS|TITLE|VERSION|FLAVOR|FILTERS|PYTABLES_FORMAT_VERSION")
# These attributes of the Climate and Forecast (CF) conventions scale a dataset's counts, and the
# next mark the counts that are no reading.
_SCALING = "scale_factor", "add_offset"
_MARKS = "_FillValue", "missing_value"


def _text(name: Any) -> str:
    """Return a name as text. h5py gives bytes for a name that is not UTF-8."""
    return name.decode("latin_1") if isinstance(name, bytes) else str(name)


def _attribute(node: Any, name: Any) -> Any:
    """Return an attribute's value if it is a single number or text, and otherwise None."""
    try:
        value = np.asarray(node.attrs.get(name)).squeeze()[()]
    except (OSError, TypeError):  # The attribute has a type that NumPy lacks.
        return None
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return value if isinstance(value, str | np.number | np.bool_) else None


def _physical(dataset: h5py.Dataset, raw: np.ndarray) -> np.ndarray:
    """Convert stored counts to physical values by the CF conventions.

    The value is count · scale_factor + add_offset. Fill values, missing values and values outside
    the valid range become NaN. NetCDF and many loggers follow these conventions.
    """
    attrs = dataset.attrs
    coding = {key: np.squeeze(attrs[key])[()] for key in _MARKS if key in attrs}
    coding |= {key: np.float64(np.squeeze(attrs[key])) for key in _SCALING if key in attrs}
    if "_Unsigned" in attrs:
        coding["_Unsigned"] = _text(attrs["_Unsigned"]).lower()
    values = raw
    if coding:
        import xarray

        axes = [f"axis {axis}" for axis in range(raw.ndim)]
        with warnings.catch_warnings(action="ignore", category=xarray.SerializationWarning):
            values = xarray.decode_cf(xarray.Dataset({"x": (axes, raw, coding)}))["x"].to_numpy()
    # xarray leaves two conventions to its callers: NetCDF's default fill, and the valid range.
    is_blank = np.zeros(raw.shape, bool)
    if "_NCProperties" in dataset.file.attrs and raw.itemsize > 1 and dataset.fillvalue:
        is_blank |= raw == dataset.fillvalue
    ends = np.append(attrs.get("valid_min", np.nan), attrs.get("valid_max", np.nan))
    limits = np.ravel(attrs.get("valid_range", ends))
    if limits.dtype.kind in "fiu" and not np.isnan(limits).all():
        # Limits are in the counts' own type, unless they are those of the physical values.
        judged = raw
        if "valid_range" in attrs and limits.dtype.kind == "f" and raw.dtype.kind != "f":
            judged = values
        elif coding.get("_Unsigned") == "true":
            judged = raw.astype(f"u{raw.itemsize}")
            limits = limits % 2.0 ** (8 * raw.itemsize)
        is_blank |= (judged < limits[0]) | (judged > limits[1])
    return np.where(is_blank, np.nan, values) if is_blank.any() else values


def _deferred(shape: tuple[int, ...], dtype: np.dtype, load: Callable, unit: str = "") -> Any:
    """Wrap an array that is loaded on demand. A record array becomes a dict of its fields."""
    if not dtype.names:
        return Deferred(shape, load, unit)
    whole = cache(load)

    def field(name: str) -> Any:
        return _deferred(shape + dtype[name].shape, dtype[name].base, lambda: whole()[name])

    return {name: field(name) for name in dtype.names}


def _block(names: list[str], block: Any, kind: Any, categories: Any = None) -> dict[str, Any]:
    """Return the columns in one block of a pandas frame, by name, to be loaded on demand.

    A block is a matrix that holds the columns `names`, which have one type. pandas stores times as
    whole numbers, whose type is `kind`, and categories as codes, which index `categories`. Both are
    decoded.
    """
    if not isinstance(block, Deferred):
        return dict.fromkeys(names, block if block is _ELSEWHERE else _PICKLED)
    whole = cache(block.load)
    timed = re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", str(kind))

    def column(index: int) -> Any:
        values = whole().reshape(-1, len(names))[:, index]
        if categories is not None:
            return pd.Series(categories.load()).reindex(values).to_numpy()
        return values.astype(np.int64).view(f"{timed[1]}[{timed[2] or 'ns'}]") if timed else values

    rows = block.shape[:1]
    return {name: Deferred(rows, partial(column, index)) for index, name in enumerate(names)}


def _fixed_frame(group: h5py.Group, members: dict[str, Any]) -> dict[str, Any]:
    """Return the columns of a frame in pandas' "fixed" layout, in their order, then its index.

    `members` holds the group's datasets by name. Among them, axis0 has the columns' names and axis1
    has the index.
    """
    columns: dict[str, Any] = {}
    for number in range(int(group.attrs["nblocks"])):
        names = list(map(str, members[f"block{number}_items"].load()))
        key = f"block{number}_values"
        columns |= _block(names, members[key], _attribute(group[key], "value_type"))
    name, kind = (_attribute(group["axis1"], key) for key in ("name", "kind"))
    # "N." is the pickle of None, which pandas writes for an index without a name.
    index = _block(["index" if name in (None, "N.") else name], members["axis1"], kind)
    ordered = {label: columns[label] for label in map(str, members["axis0"].load())}
    return ordered | {name: column for name, column in index.items() if name not in ordered}


def _table_frame(table: h5py.Dataset, members: dict[str, Any]) -> dict[str, Any]:
    """Return the index and the columns of a frame in pandas' "table" layout.

    `table` is a record array with a field for the index and one for each block. `members` holds the
    contents of its group by name.
    """
    columns: dict[str, Any] = {}
    for field, block in reversed(members["table"].items()):
        if field == "index":
            names = [field]
            kind = _attribute(table, "index_kind")
        else:  # The names are a pickled list, which is only scanned and never loaded.
            steps = pickletools.genops(bytes(table.attrs[f"{field}_kind"]))
            names = [str(arg) for op, arg, _ in steps if re.search("UNICODE|INT", op.name)]
            kind = _attribute(table, f"{field}_dtype")
        is_coded = _attribute(table, f"{field}_meta") == "category"
        categories = members["meta"][field]["meta"]["table"]["values"] if is_coded else None
        columns = _block(names, block, kind, categories) | columns
    return columns


class _Tree:
    """A walk through one file, which counts its nodes and loaded values against the limits."""

    def __init__(self) -> None:
        self._allowance = Allowance()
        self._nodes = 0

    def _load(self, dataset: h5py.Dataset) -> np.ndarray:
        """Load a dataset as text or as physical values.

        It counts against the limit with its own size, or with that of one chunk if that is larger,
        since HDF5 unpacks whole chunks.
        """
        stored = max(dataset.size, math.prod(dataset.chunks or ()))
        self._allowance.take(stored * math.ceil(dataset.dtype.itemsize / _VALUE_BYTES))
        if h5py.check_string_dtype(dataset.dtype):  # pandas writes UTF-8, but declares ASCII.
            return np.asarray(dataset.asstr("utf-8", "replace")[()], object)
        try:
            raw = np.asarray(dataset[()])
        except OSError:  # h5py has no conversion for PyTables' booleans, which need none.
            if dataset.dtype.hasobject:
                raise
            raw = np.empty(dataset.shape, dataset.dtype)
            dataset.id.read(h5py.h5s.ALL, h5py.h5s.ALL, raw, dataset.id.get_type())
        return _physical(dataset, raw) if raw.dtype.kind in "fiu" else raw

    def _dataset(self, dataset: h5py.Dataset) -> Any:
        """Return a dataset to be loaded on demand, or the reason why it cannot be read."""
        if dataset.is_virtual or dataset.external:
            return _ELSEWHERE
        plan = dataset.id.get_create_plist()
        for code, _, _, name in map(plan.get_filter, range(plan.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                how = name.decode(errors="replace") or f"filter {code}"
                return Unreadable(f"is compressed by {how}, which h5py lacks. Save it with gzip.")
        is_text = h5py.check_string_dtype(dataset.dtype)
        if dataset.shape is None or (dataset.dtype.kind == "O" and not is_text):
            return Unreadable("holds no plain array. Save it as one.")
        units = (_attribute(dataset, key) for key in ("units", "unit", "Units", "Unit"))
        unit = str(next(filter(None, units), "")).partition(" since ")[0]
        return _deferred(dataset.shape, dataset.dtype, partial(self._load, dataset), unit)

    def members(self, group: h5py.Group, above: tuple[Any, ...] = ()) -> dict[str, Any]:
        """Return a group's members and constants by name, or its columns if it is a pandas frame.

        `above` holds the groups that enclose it, so that a cycle of hard links is not followed.
        """
        require_shallow(len(above))
        members: dict[str, Any] = {}
        for key in group:
            self._nodes += 1
            require_few(self._nodes)
            name = _text(key)
            key = key if isinstance(key, bytes) else key.encode()
            link = group.id.links.get_info(key).type
            if link == h5py.h5l.TYPE_EXTERNAL:
                members[name] = _ELSEWHERE
            elif link == h5py.h5l.TYPE_SOFT:  # Its path may lead through another file.
                target = _text(group.id.links.get_val(key))
                members[name] = Unreadable(f"is a link to {target!r}. Name that instead.")
            elif isinstance(node := group[key], h5py.Dataset):
                members[name] = self._dataset(node)
            elif isinstance(node, h5py.Group) and node not in (*above, group):
                members[name] = self.members(node, (*above, group))
        kind = _attribute(group, "pandas_type")
        if kind == "frame" and {"axis0", "axis1"} <= members.keys():
            return _fixed_frame(group, members)
        if kind == "frame_table" and isinstance(members.get("table"), dict):
            return _table_frame(group["table"], members)
        for key in group.attrs:
            if (
                not _INTERNAL.fullmatch(_text(key))
                and (value := _attribute(group, key)) is not None
            ):
                members.setdefault(_text(key), value)
        return members


def read(path: Path, request: Request) -> Iterator[pd.Series]:
    with h5py.File(path, "r", locking=False) as file:
        yield from tree_channels(request, _Tree().members(file))
