"""HDF5, by h5py: datasets, attributes as constants, and the frames that pandas stores.

Nothing is unpickled, and no other file is opened.
"""

import math
import pickletools
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dcl_jax.io.channel_tables import tables_of
from dcl_jax.io.channels import Deferred, Unreadable, deferred, tree_channels
from dcl_jax.io.limits import DEEPEST, MOST_COLUMNS, Allowance, too_deep, too_many, within_count
from dcl_jax.io.table import Request, Table

_VALUE_BYTES = 8
_ELSEWHERE = Unreadable("is kept in another file. Read that file, or copy the data into this one.")
_PICKLED = Unreadable("holds pickled objects, which are never loaded. Save it as numbers.")
# What PyTables and NetCDF keep for themselves.
_INTERNAL = re.compile(r"_.*|CLASS|TITLE|VERSION|FLAVOR|FILTERS|PYTABLES_FORMAT_VERSION")


def _attribute(node: Any, name: str) -> Any:
    """A single number or text, or else None."""
    try:
        value = np.asarray(node.attrs.get(name)).squeeze()[()]
    except (OSError, TypeError):  # Of a type that NumPy lacks.
        return None
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return value if isinstance(value, str | np.number | np.bool_) else None


def _texts(raw: np.ndarray) -> list[str]:
    return [each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in raw]


def _as_times(load: Callable[[], np.ndarray], kind: Any) -> np.ndarray:
    """pandas stores times as whole numbers, and their type beside them."""
    found = re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", str(kind))
    return load().astype(np.int64).view(f"{found[1]}[{found[2] or 'ns'}]") if found else load()


class _Tree:
    def __init__(self, path: Path) -> None:
        self._path, self._allowance, self._nodes = path, Allowance(path), 0

    def _load(self, dataset: h5py.Dataset) -> np.ndarray:
        stored = max(dataset.size, math.prod(dataset.chunks or ()))
        self._allowance.take(stored * math.ceil(dataset.dtype.itemsize / _VALUE_BYTES))
        if h5py.check_string_dtype(dataset.dtype):
            return np.asarray(dataset.asstr(errors="replace")[()], object)
        return np.asarray(dataset[()])

    def _physical(self, dataset: h5py.Dataset) -> np.ndarray:
        """By the CF conventions, which NetCDF and many loggers follow."""
        values = raw = self._load(dataset)
        if raw.dtype.kind not in "fiu":
            return raw
        keys = "scale_factor", "add_offset", "_FillValue", "missing_value"
        scale, offset, *blanks = (_attribute(dataset, key) for key in keys)
        if scale is not None or offset is not None:
            values = raw * np.float64(1 if scale is None else scale) + np.float64(offset or 0)
        for blank in blanks:
            if isinstance(blank, np.number) and (raw == blank).any():
                values = np.where(raw == blank, np.nan, values)
        return values

    def _dataset(self, dataset: h5py.Dataset) -> Any:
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
        return deferred(dataset.shape, dataset.dtype, partial(self._physical, dataset), unit)

    def _block(self, names: list[str], block: Any, kind: Any) -> dict[str, Any]:
        if not isinstance(block, Deferred):
            return dict.fromkeys(names, block if block is _ELSEWHERE else _PICKLED)
        whole = cache(partial(_as_times, block.load, kind))

        def column(at: int) -> np.ndarray:
            return whole().reshape(-1, len(names))[:, at]

        return {n: Deferred(block.shape[:1], partial(column, at)) for at, n in enumerate(names)}

    def _fixed_frame(self, group: h5py.Group, members: dict[str, Any]) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for number in range(int(group.attrs["nblocks"])):
            values = f"block{number}_values"
            names, kind = _texts(members[f"block{number}_items"].load()), group[values]
            columns |= self._block(names, members[values], _attribute(kind, "value_type"))
        name, kind = (_attribute(group["axis1"], key) for key in ("name", "kind"))
        index = self._block(["index" if name in (None, "N.") else name], members["axis1"], kind)
        ordered = {each: columns[each] for each in _texts(members["axis0"].load())}
        return ordered | {name: own for name, own in index.items() if name not in ordered}

    def _table_frame(self, table: h5py.Dataset, fields: dict[str, Any]) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for field, block in reversed(fields.items()):
            names, kind = [field], _attribute(table, f"{field}_dtype")
            if field == "index":
                kind = _attribute(table, "index_kind")
            else:  # A pickled list of names, which is only scanned.
                steps = pickletools.genops(bytes(table.attrs[f"{field}_kind"]))
                names = [str(arg) for op, arg, _ in steps if re.search("UNICODE|INT", op.name)]
            columns = self._block(names, block, kind) | columns
        return columns

    def of(self, group: h5py.Group, above: tuple[Any, ...] = ()) -> dict[str, Any]:
        if len(above) > DEEPEST:
            raise too_deep(self._path)
        members: dict[str, Any] = {}
        for name in group:
            self._nodes += 1
            if self._nodes > MOST_COLUMNS:
                raise too_many(self._path)
            link = group.get(name, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                members[name] = _ELSEWHERE
            elif isinstance(link, h5py.SoftLink):  # Its way may lead through another file.
                members[name] = Unreadable(f"is a link to {link.path!r}. Name that instead.")
            elif isinstance(node := group[name], h5py.Dataset):
                members[name] = self._dataset(node)
            elif isinstance(node, h5py.Group) and node not in (*above, group):
                members[name] = self.of(node, (*above, group))
        kind = _attribute(group, "pandas_type")
        if kind == "frame" and {"axis0", "axis1"} <= members.keys():
            return self._fixed_frame(group, members)
        if kind == "frame_table" and isinstance(members.get("table"), dict):
            return self._table_frame(group["table"], members["table"])
        names = [name for name in group.attrs if not _INTERNAL.fullmatch(name)]
        constants = {name: _attribute(group, name) for name in names if name not in members}
        return members | {name: own for name, own in constants.items() if own is not None}


def read(path: Path, request: Request) -> list[Table]:
    with h5py.File(path, "r", locking=False) as file:
        channels = within_count(path, tree_channels(_Tree(path).of(file)))
        return tables_of(str(path), channels, request, bool, "group {!r}")
