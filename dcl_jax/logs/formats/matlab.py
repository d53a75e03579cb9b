"""The reader of MATLAB files, including Simulink's logged signals.

SciPy reads most files. mat-io reads version 7.3, and files that hold tables or other objects.

The variables are first turned into a tree of dicts, lists and arrays, in which `tree_channels`
names each signal by its path. A value that may have its own clock enters the tree as a function:
`_scope` or `_timeseries`, with its first argument bound. `tree_channels` calls that function with
the user's request for columns, the path `group` that leads to the value, and the value's `name`.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.io.matlab import matfile_version

from dcl_jax.logs.limits import Unreadable
from dcl_jax.logs.names import Request
from dcl_jax.logs.series import (
    Deferred,
    array_channels,
    channel,
    even_clock,
    joined,
    tree_channels,
    unreadable,
)

# These are the major versions that SciPy reports for MAT versions 5 to 7, and for version 7.3.
_VERSION_5, _HDF5 = 1, 2
# These bytes of the header point to the file's tables and other objects, which SciPy cannot read.
# They are blank if it has none.
_OBJECTS = slice(116, 124)


def _plain(value: Any) -> Any:
    """Turn a MATLAB value into a tree for `tree_channels`.

    Structs and tables become dicts. A struct array or a cell array becomes a list of its elements,
    or columns if each element is one sample. An array with a single element becomes that element.
    """
    if isinstance(value, pd.DataFrame):
        frame = value if value.index.name is None else value.reset_index()
        return {str(name): _table_column(frame[name]) for name in frame}
    if hasattr(value, "classname") and hasattr(value, "properties"):
        return _object(value.classname, value.properties)
    if not isinstance(value, np.ndarray):
        return value
    # MATLAB counts an array's elements down its columns.
    items: list[Any]
    if fields := value.dtype.names:
        items = [{name: _plain(struct[name]) for name in fields} for struct in value.ravel("F")]
    elif value.dtype == object:
        items = [_plain(cell) for cell in value.ravel("F")]
    else:
        return value
    items = [partial(_scope, item) if _is_scope(item) else item for item in items]
    if len(items) == 1:
        return items[0]
    gathered = _gathered(items)
    if isinstance(gathered, np.ndarray):  # A matrix of cells with one number each stays a matrix.
        return gathered.reshape(value.shape, order="F")
    return gathered


def _table_column(column: pd.Series) -> Any:
    """Return a table's column as a plain value. Times with a zone are converted to UTC."""
    is_zoned = isinstance(column.dtype, pd.DatetimeTZDtype)
    return _plain((column.dt.tz_convert(None) if is_zoned else column).to_numpy())


def _is_single(value: Any) -> bool:
    """Return whether a value is one sample, or is empty."""
    return not (isinstance(value, dict | list | tuple) or callable(value)) and np.size(value) <= 1


def _gathered(items: list[Any]) -> Any:
    """Gather items that each hold one sample into a column, or into a dict of columns.

    An empty item becomes NaN. Any other list is returned as it is.
    """
    if all(map(_is_single, items)):
        return np.array([np.ravel(item)[0] if np.size(item) else np.nan for item in items])
    are_alike = all(isinstance(item, dict) and item.keys() == items[0].keys() for item in items)
    if are_alike and all(_is_single(field) for item in items for field in item.values()):
        return {name: _gathered([item[name] for item in items]) for name in items[0]}
    return items


def _text(value: Any) -> str:
    """Return a label or a unit as text, without the angle brackets that Simulink may add."""
    return "".join(map(str, np.ravel(value))).strip("<> ")


def _scope(struct: dict[str, Any], request: Request, group: str, name: str) -> Iterator[pd.Series]:
    """Yield the channels of Simulink's "structure with time", which a Scope block saves.

    A signal is named by its label, or else by its number, as in `signals(2)`.
    """
    path = joined(group, name)
    times, signals = np.ravel(struct["time"]), struct["signals"]
    clock = channel("time", times, path, unit="s") if times.size else None
    for number, signal in enumerate(signals if isinstance(signals, list) else [signals], 1):
        label = _text(signal.get("label", "")) or f"signals({number})"
        yield from array_channels(request, path, label, signal["values"], {}, clock)
    if isinstance(signals, dict):  # A lone signal is also offered as `signals.values`.
        field = joined(path, "signals")
        yield from array_channels(request, field, "values", signals["values"], {}, clock)


def _properties(value: Any) -> Any:
    """Return an object's properties by name. Anything but an object has none."""
    return getattr(value, "properties", {})


def _timeseries(fields: dict, request: Request, group: str, name: str) -> Iterator[pd.Series]:
    """Return the channels of a `timeseries` object, on its own clock.

    The object holds either its times, or the start, the step and the length of an even clock.
    """
    path = joined(group, name)
    timing = fields["TimeInfo"].properties
    time_unit = _text(timing.get("Units", "s"))
    times = fields["Time_"] if np.size(fields.get("Time_", ())) else timing.get("Time_", ())
    if np.size(times):
        clock = channel("time", times, path, unit=time_unit)
    else:
        start, step, count = (timing[key].item() for key in ("Start_", "Increment_", "Length"))
        clock = even_clock(start, step, int(count), time_unit, path)
    data = fields["Data_"]
    if not np.all(fields.get("IsTimeFirst_", True)):
        data = np.moveaxis(data, -1, 0)
    unit = _text(_properties(fields.get("DataInfo")).get("Units", ""))
    return array_channels(request, group, name, Deferred(data.shape, lambda: data, unit), {}, clock)


def _object(kind: str, fields: Any) -> Any:
    """Open a time series, or one of Simulink's outputs or data sets down to its time series.

    `kind` is the object's MATLAB class, and `fields` are its properties. An object of any other
    class gives the reason why it cannot be read.
    """
    fields = fields if isinstance(fields, dict) else {}
    if kind == "timeseries" and np.size(fields.get("Data_", ())):
        return partial(_timeseries, fields)
    if kind == "Simulink.SimulationOutput" and "Data" in fields:
        return _plain(fields["Data"])
    if kind.startswith("Simulink.SimulationData.") and "Values" in fields:
        return _plain(fields["Values"])
    if kind == "Simulink.SimulationData.Dataset":
        elements = list(np.ravel(_properties(fields.get("Storage_")).get("Elements", ())))
        names = [_text(_properties(element).get("Name", "")) for element in elements]
        if elements and all(names) and len(set(names)) == len(names):
            return dict(zip(names, map(_plain, elements), strict=True))
        if elements:
            return [_plain(element) for element in elements]
    return Unreadable(f"is an object of the class {kind}. Save its values as arrays.")


def _is_scope(value: Any) -> bool:
    """Return whether a struct has the fields of Simulink's "structure with time"."""
    if not (isinstance(value, dict) and {"time", "signals"} <= value.keys()):
        return False
    signals = value["signals"] if isinstance(value["signals"], list) else [value["signals"]]
    return all(isinstance(signal, dict) and "values" in signal for signal in signals)


def read(path: Path, request: Request) -> Iterator[pd.Series | str]:
    """Yield a series for each signal, and any remarks for the user as text.

    If mat-io fails on a file older than version 7.3, SciPy still reads its plain variables.
    """
    with path.open("rb") as file:
        has_objects = bool(file.read(_OBJECTS.stop)[_OBJECTS].strip(b"\0 "))
        version, _ = matfile_version(file)
    variables = None
    if version == _HDF5 or (version == _VERSION_5 and has_objects):
        try:
            from matio import load_from_mat

            variables = load_from_mat(path)
        except Exception as error:
            if version == _HDF5:
                raise
            if isinstance(error, ImportError):
                yield unreadable("objects, which need the logs extra", "cannot be read without it.")
            else:
                yield f"its objects cannot be read ({error})"
    variables = loadmat(path) if variables is None else variables
    tree = {name: _plain(value) for name, value in variables.items() if not name.startswith("__")}
    yield from tree_channels(request, tree)
