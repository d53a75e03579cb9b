"""MATLAB files: by SciPy, or by mat-io for version 7.3 and for tables and other objects."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.io.matlab import matfile_version

from dcl_jax.io.formats.kinds import is_installed, require
from dcl_jax.io.limits import Unreadable
from dcl_jax.io.names import Request
from dcl_jax.io.series import (
    Deferred,
    array_channels,
    channel,
    even_clock,
    joined,
    tree_channels,
    unreadable,
)

_VERSION_5, _HDF5 = 1, 2
# The header's pointer to where tables and other objects are kept, which SciPy cannot read.
_OBJECTS = slice(116, 124)


def _plain(value: Any) -> Any:
    """Structs and tables as dicts, their arrays as lists, and cell arrays by their contents."""
    if isinstance(value, pd.DataFrame):
        frame = value if value.index.name is None else value.reset_index()
        return {str(name): _table_column(frame[name]) for name in frame}
    if hasattr(value, "classname") and hasattr(value, "properties"):
        return _object(value.classname, value.properties)
    if not isinstance(value, np.ndarray):
        return value
    # MATLAB counts an array's elements down its columns.
    items: list[Any] = list(value.ravel("F")) if value.dtype.hasobject or value.dtype.names else []
    if value.dtype.names:
        items = [{name: _plain(each[name]) for name in value.dtype.names} for each in items]
    elif value.dtype == object:
        items = [_plain(each) for each in items]
    else:
        return value
    items = [partial(_scope, each) if _is_scope(each) else each for each in items]
    return items[0] if len(items) == 1 else _gathered(items)


def _table_column(column: pd.Series) -> Any:
    is_zoned = isinstance(column.dtype, pd.DatetimeTZDtype)
    return _plain((column.dt.tz_convert(None) if is_zoned else column).to_numpy())


def _is_single(value: Any) -> bool:
    return not (isinstance(value, dict | list | tuple) or callable(value)) and np.size(value) <= 1


def _gathered(items: list[Any]) -> Any:
    """Items that each hold one sample become columns."""
    if all(map(_is_single, items)):
        return np.array([np.ravel(each)[0] if np.size(each) else np.nan for each in items])
    if all(isinstance(each, dict) and each.keys() == items[0].keys() for each in items) and all(
        _is_single(field) for each in items for field in each.values()
    ):
        return {name: _gathered([each[name] for each in items]) for name in items[0]}
    return items


def _text(value: Any) -> str:
    return "".join(map(str, np.ravel(value))).strip("<> ")


def _scope(struct: dict[str, Any], request: Request, group: str, name: str) -> Iterator[pd.Series]:
    """Simulink's structure with time. A signal goes by its label, or else as `signals(2)`."""
    path, times, signals = joined(group, name), np.ravel(struct["time"]), struct["signals"]
    clock = channel("time", times, path, unit="s") if times.size else None
    for number, signal in enumerate(signals if isinstance(signals, list) else [signals], 1):
        label = _text(signal.get("label", "")) or f"signals({number})"
        yield from array_channels(request, path, label, signal["values"], {}, clock)
    if isinstance(signals, dict):  # A lone signal also goes by its field.
        yield from array_channels(
            request, f"{path}.signals", "values", signals["values"], {}, clock
        )


def _timeseries(
    fields: dict[str, Any], request: Request, group: str, name: str
) -> Iterator[pd.Series]:
    about, path = fields["TimeInfo"].properties, joined(group, name)
    unit, data = _text(about.get("Units", "s")), fields["Data_"]
    if times := [each for own in (fields, about) if np.size(each := own.get("Time_", ()))]:
        clock = channel("time", times[0], path, unit=unit)
    else:
        start, step, count = (about[key].item() for key in ("Start_", "Increment_", "Length"))
        clock = even_clock(start, step, int(count), unit, path)
    if not np.all(fields.get("IsTimeFirst_", True)):
        data = np.moveaxis(data, -1, 0)
    own = _text(getattr(fields.get("DataInfo"), "properties", {}).get("Units", ""))
    yield from array_channels(
        request, group, name, Deferred(data.shape, lambda: data, own), {}, clock
    )


def _object(kind: str, fields: Any) -> Any:
    """Simulink's outputs and data sets are opened, down to their time series."""
    fields = fields if isinstance(fields, dict) else {}
    if kind == "timeseries" and np.size(fields.get("Data_", ())):
        return partial(_timeseries, fields)
    if kind == "Simulink.SimulationOutput" and "Data" in fields:
        return _plain(fields["Data"])
    if kind.startswith("Simulink.SimulationData.") and "Values" in fields:
        return _plain(fields["Values"])
    if kind == "Simulink.SimulationData.Dataset":
        stored = getattr(fields.get("Storage_"), "properties", {}).get("Elements", ())
        elements = list(np.ravel(stored))
        names = [_text(getattr(each, "properties", {}).get("Name", "")) for each in elements]
        if elements and all(names) and len(set(names)) == len(names):
            return dict(zip(names, map(_plain, elements), strict=True))
        if elements:
            return [_plain(each) for each in elements]
    return Unreadable(f"is an object of the class {kind}. Save its values as arrays.")


def _is_scope(value: Any) -> bool:
    if not (isinstance(value, dict) and {"time", "signals"} <= value.keys()):
        return False
    signals = value["signals"] if isinstance(value["signals"], list) else [value["signals"]]
    return all(isinstance(each, dict) and "values" in each for each in signals)


def read(path: Path, request: Request) -> Iterator[pd.Series | str]:
    with path.open("rb") as file:
        has_objects, version = (
            bool(file.read(128)[_OBJECTS].strip(b"\0 ")),
            matfile_version(file)[0],
        )
    has_objects, variables = has_objects and version == _VERSION_5, None
    if version == _HDF5 or (has_objects and is_installed("matio")):
        require(path, "a MATLAB file of version 7.3", "matio", "logs")
        from matio import load_from_mat

        try:
            variables = load_from_mat(path)
        except Exception as error:
            if version == _HDF5:
                raise
            yield f"its objects cannot be read ({error})"
    elif has_objects:
        yield unreadable("objects, which need the logs extra", "cannot be read without it.")
    variables = loadmat(path) if variables is None else variables
    tree = {name: _plain(each) for name, each in variables.items() if not name.startswith("__")}
    yield from tree_channels(request, tree)
