"""This module builds what every reader returns: a named pandas series for each channel of a log.

The readers are the modules in `dcl_jax.logs.formats`. Each is given a `Request`, which names the
columns that the user wants, so that the other channels may be left unread.

A series is named by its path, such as `imu.x`. Its index is its own time if the format gives it
one, and otherwise numbers its rows. Its `attrs` hold the rest:

    group, alias   the path without its last part, and a shorter name that also finds it
    unit           the unit of the values
    clock          the group, name and unit of its own time
    problem        the reason that it cannot be used, if there is one
    sheet, aside   its sheet in a workbook, and any reason not to take that sheet for a run

These keys are flags, which count by being present:

    is_held        It is a setting, which keeps each value until the next.
    is_clock       It is the time of other series, and has a position of its own.
    is_last        It is no signal, and is listed after the other channels.
    is_reading     It is a channel of a long table, and its index holds the positions of its rows.

A long table has one row for each reading, which gives the channel's name and its value. A series
from text also has `row_word` (what messages call a row), `decimal` (the decimal mark), `breaks`
(where lines were skipped) and `remarks` (notes for the user). A series of one value stands for a
constant. One that was not asked for may be empty.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcl_jax.data.time_units import is_time_name
from dcl_jax.logs import cells, footers
from dcl_jax.logs.limits import MOST_COLUMNS, Allowance, Unreadable, require_few, require_shallow
from dcl_jax.logs.names import Request, find_columns, position_of

# These match the names of a long table's columns, which give each row's channel, value and unit.
CHANNEL_NAME = re.compile(
    r"(?i)_?(?:ch|chan|channel|kanal|topic|signal|sensor|variable|tag|field|key|parameter|metric"
    r"|quantity|series|pid|entity)[ _]?(?:name|id)?"
)
VALUE_NAME = re.compile(r"(?i)_?(?:val|value|reading|measurement|data|(?:mess)?wert)(?: ?[\[(].*)?")
UNIT_NAME = re.compile(r"(?i)units?|einheit")


def joined(group: str, name: str) -> str:
    return f"{group}.{name}" if group else name


def _plain(values: Any) -> Any:
    """Return the values in a type that pandas keeps as it is, with text as plain strings."""
    if isinstance(values, pd.Series | pd.Index):
        is_text = values.dtype.kind in "OSU"
        return np.asarray(values) if is_text else values.array
    values = np.ravel(values)
    if values.dtype.kind == "S":
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind in "mM":  # pandas would drop the 10 of a type such as m8[10ms].
        return values.astype(f"{values.dtype.kind}8[{np.datetime_data(values.dtype)[0]}]")
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def channel(
    name: str,
    values: Any,
    group: str = "",
    time: pd.Series | None = None,
    rows: Any = None,
    **attrs: Any,
) -> pd.Series:
    """Return the series for one channel, with `attrs` added to the defaults.

    `values` is an array, a list or a pandas series. `time` is the series of this channel's own
    times. Without one, `rows` may number its rows, which otherwise count from 1.
    """
    values = _plain(values)
    rows = pd.RangeIndex(1, len(values) + 1) if rows is None else rows
    if time is not None and len(values) == len(time):
        rows = pd.Index(time.array, name=time.name, copy=False)
        attrs["clock"] = time.attrs["group"], time.attrs["alias"], time.attrs["unit"]
    elif time is not None and len(values) != 1:
        why = f"has {len(values)} values for {len(time)} times. Give it one value per sample."
        attrs["problem"] = why
    # Without this type, pandas would scan the strings and copy them.
    dtype = object if values.dtype.kind in "OU" else None
    series = pd.Series(values, rows, dtype, joined(group, name), copy=False)
    series.attrs = {"group": group, "alias": name, "unit": ""} | attrs
    return series


def even_clock(
    start: float, step: float, count: int, unit: str = "s", group: str = ""
) -> pd.Series:
    """Return a channel named `time`, of `count` evenly spaced times."""
    return channel("time", start + step * np.arange(count), group, unit=unit)


def is_needed(request: Request, group: str, name: str) -> bool:
    """Return whether a channel may be among those asked for, or may show how they are laid out."""
    if request.names_only:  # Only the names are asked for.
        return False
    # A request without names wants every channel. A position such as @2 could be any channel, since
    # the channels are numbered later.
    if not request.wanted or any(position_of(asked) is not None for asked in request.names):
        return True
    if any(form.fullmatch(name) for form in (CHANNEL_NAME, VALUE_NAME, UNIT_NAME)):
        return True
    return any(find_columns([joined(group, name)], request.names, {0: name}).values())


def on_demand(
    request: Request,
    name: str,
    load: Callable[[], Any],
    group: str = "",
    time: Callable[[], Any] = lambda: None,
    **attrs: Any,
) -> pd.Series:
    """Return a channel whose values and time are loaded only if the request needs them.

    `load` returns the values, and `time` returns the series of their times, or None.
    """
    if not is_needed(request, group, name):
        return channel(name, [], group)
    try:
        clock = time()  # A fault of the clock would otherwise be blamed on the values.
        return channel(name, load(), group, clock, **attrs)
    except Unreadable as error:
        return channel(name, [], group, problem=str(error))


def unreadable(name: str, why: Any, group: str = "") -> pd.Series:
    """Return an empty channel for something that the file names, but that is no signal.

    It is listed after the signals, so that it does not shift their positions.
    """
    return channel(name, [], group, problem=str(why), is_last=True)


class Deferred(NamedTuple):
    """An array that is read only if it is asked for."""

    shape: tuple[int, ...]
    load: Callable[[], Any]
    unit: str = ""


def _squeezed(value: Any) -> tuple[int, ...]:
    """Return a value's shape without its axes of length 1."""
    return tuple(size for size in getattr(value, "shape", ()) if size != 1)


def _time_axis(shape: tuple[int, ...], beside: Mapping[str, Any]) -> int:
    """Return the axis of a matrix along which time runs.

    That is the longer one, unless a time vector `beside` the matrix fits the shorter and no vector
    fits the longer. In a square matrix, time runs down the rows.
    """
    longer = int(shape[1] > shape[0])
    vectors = {
        name: sizes[0] for name, array in beside.items() if len(sizes := _squeezed(array)) == 1
    }
    timed = [size for name, size in vectors.items() if is_time_name(name)]
    fits_shorter = shape[1 - longer] in timed and shape[longer] not in vectors.values()
    return 1 - longer if fits_shorter else longer


def array_channels(
    request: Request,
    group: str,
    name: str,
    array: Any,
    beside: Mapping[str, Any],
    time: pd.Series | None = None,
) -> Iterator[pd.Series]:
    """Yield one channel for a vector or a scalar, and `name[0]`, `name[1]`, ... for a matrix.

    `array` is a value that NumPy can convert, or a `Deferred`. `beside` holds the array's
    neighbours in the file by name, which may show along which axis time runs.
    """
    if not isinstance(array, Deferred):
        array = Deferred(np.shape(array), partial(np.asarray, array))
    make = partial(on_demand, request, group=group, time=lambda: time, unit=array.unit)
    if len(shape := _squeezed(array)) > 2:
        why = f"has the shape {array.shape}. Save each run as a matrix of its own."
        yield unreadable(name, why, group)
    elif len(shape) < 2:
        yield make(name, array.load)
    else:
        axis = _time_axis(shape, beside if time is None else {"time": time})
        signals = cache(lambda: np.moveaxis(array.load().reshape(shape), axis, 1))
        for at in range(shape[1 - axis]):
            yield make(f"{name}[{at}]", partial(lambda index: signals()[index], at))


def tree_channels(
    request: Request, tree: Mapping[str, Any], group: str = ""
) -> Iterator[pd.Series]:
    """Yield the channels of nested dicts, lists and arrays.

    The fields of a dict are named `dict.field`, and the elements of a list `list(1)`, `list(2)`,
    ... A function in the tree gives its own channels, from the request, its group and its name.
    """
    for name, value in tree.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, Mapping):
            yield from tree_channels(request, value, joined(group, name))
        elif isinstance(value, list):
            elements = {f"{name}({number})": item for number, item in enumerate(value, 1)}
            yield from tree_channels(request, elements, group)
        elif isinstance(value, Unreadable):
            yield unreadable(name, value, group)
        elif callable(value):
            yield from value(request, group, name)
        elif isinstance(value, Deferred | np.ndarray | np.generic | str | int | float):
            yield from array_channels(request, group, name, value, tree)


def nested_columns(name: str, column: pd.Series, depth: int = 0) -> dict[str, Any]:
    """Return a column as a tree for `tree_channels`.

    A column of records becomes a dict of columns, and one of lists becomes `name[0]`, `name[1]`,
    ...
    """
    require_shallow(depth)
    given = column.dropna() if column.dtype.kind == "O" else column[:0]
    kinds = set(map(type, given))
    if not kinds & {dict, list, tuple, np.ndarray}:
        return {name: Deferred(column.shape, lambda: column)}
    if kinds == {dict}:
        keys = list(dict.fromkeys(key for record in given for key in record))
    elif kinds <= {list, tuple, np.ndarray}:
        keys = list(range(max(map(len, given))))
    else:
        return {name: Unreadable("mixes lists, records and values. Give every sample one form.")}
    require_few(len(keys))
    # This refuses a column whose entries would pass the limit on the number of values.
    Allowance().take(len(keys) * len(column))
    entries = given.tolist()
    if kinds == {np.ndarray} and {entry.shape for entry in entries} == {(len(keys),)}:
        entries = np.stack(entries)
    elif np.ndarray in kinds:
        entries = list(map(list, entries))
    parts = pd.DataFrame(entries, given.index, keys).reindex(column.index)
    fields: dict[str, Any] = {}
    for key in keys:
        fields |= nested_columns(
            str(key) if dict in kinds else f"{name}[{key}]", parts[key], depth + 1
        )
    return {name: fields} if dict in kinds else fields


def frame_channels(
    request: Request, frame: pd.DataFrame, index_name: str = "index"
) -> Iterator[pd.Series | str]:
    """Yield a DataFrame's columns, then its index, then the entries of its lists and records.

    An index that has a name comes first. One without a name goes by `index_name`, and is left out
    if it only counts the rows. A labelled footer is dropped, and a remark says so.
    """
    last = frame.iloc[-footers.TAIL_ROWS :]
    rows = last.reset_index(allow_duplicates=True) if last.index.dtype.kind == "O" else last
    has_words = any(dtype.kind == "O" for dtype in rows.dtypes)
    if has_words and (
        footer := footers.labelled_rows(list(map(cells.spelled, rows.to_numpy(object))))
    ):
        frame = frame.iloc[:-footer].infer_objects()
        yield footers.remark(footer, "row", len(frame))
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    # Columns may have several levels of names, as stacked header rows do.
    levels = [
        [str(level) for level in (name if isinstance(name, tuple) else [name])] for name in frame
    ]
    columns = [(list(filter(None, names)), frame.iloc[:, at]) for at, names in enumerate(levels)]
    is_counted = frame.index.dtype.kind in "iu" and index_name == "index"
    is_counted = is_counted or isinstance(frame.index, pd.RangeIndex)
    if frame.index.names == [None] and [index_name] not in levels and not is_counted:
        columns.append(([index_name], frame.index.to_series()))
    numbers = pd.RangeIndex(len(frame))
    for names, column in columns:
        yield channel(" ".join(names), column, rows=numbers, alias="".join(names[-1:]))
    for names, column in columns:
        head = column.iloc[: cells.HEAD_ROWS] if column.dtype.kind == "O" else ()
        if any(
            isinstance(cell, dict) or 0 < np.ndim(cell) * np.size(cell) <= MOST_COLUMNS
            for cell in head
        ):
            yield from tree_channels(
                request, nested_columns(" ".join(names), column.set_axis(numbers))
            )
