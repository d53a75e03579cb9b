"""The channels of a file that holds separate arrays, and the order in which they are numbered."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcl_jax.data.time_units import is_time_name


class Deferred(NamedTuple):
    """An array that is read only if it is asked for. `load` may raise a ValueError."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    unit: str = ""


class Unreadable(NamedTuple):
    """Something that the file names, but that is no signal. `why` also gives the cure."""

    why: str


@dataclass(eq=False)
class Channel:
    """It goes by `group.name`, or by its name alone. A single value stands for a constant.

    Attributes:
        is_held: a setting, which keeps each value until its clock gives the next.
    """

    group: str
    name: str
    data: np.ndarray | Deferred | Unreadable
    unit: str = ""
    clock: "Channel | None" = None
    is_held: bool = False

    @property
    def path(self) -> str:
        return joined(self.group, self.name)

    @property
    def size(self) -> int:
        return 0 if isinstance(self.data, Unreadable) else math.prod(self.data.shape)

    def values(self, source: str) -> np.ndarray:
        if isinstance(self.data, Unreadable):
            raise ValueError(f"{source}: {self.path!r} {self.data.why}")
        if isinstance(self.data, Deferred):
            self.data = np.ravel(self.data.load())
        return self.data

    def series(self, source: str, rows: int | None = None) -> pd.Series:
        """A constant is repeated on all `rows`."""
        values = self.values(source)
        if values.dtype.kind == "S":
            values = np.char.decode(values, errors="replace")
        native = values.astype(values.dtype.newbyteorder("="), copy=False)
        return pd.Series(np.broadcast_to(native, values.size if rows is None else rows))


def joined(group: str, name: str) -> str:
    return f"{group}.{name}" if group else name


def even_clock(start: float, step: float, count: int, unit: str = "s", group: str = "") -> Channel:
    return Channel(group, "time", Deferred((count,), lambda: start + step * np.arange(count)), unit)


def deferred(
    shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], np.ndarray], unit: str = ""
) -> Any:
    """A record array becomes a dict of its fields."""
    if not dtype.names:
        return Deferred(shape, load, unit)
    whole = cache(load)

    def field(name: str) -> np.ndarray:
        return whole()[name]

    return {
        name: deferred(shape + dtype[name].shape, dtype[name].base, partial(field, name))
        for name in dtype.names
    }


def _squeezed(value: Any) -> tuple[int, ...]:
    return tuple(size for size in getattr(value, "shape", ()) if size != 1)


def _time_axis(shape: tuple[int, ...], beside: Mapping[str, Any]) -> int:
    """The longer side, unless a time vector beside the matrix fits only the shorter."""
    longer = int(shape[1] > shape[0])
    vectors = {name: own[0] for name, each in beside.items() if len(own := _squeezed(each)) == 1}
    timed = [size for name, size in vectors.items() if is_time_name(name)]
    fits_shorter = shape[1 - longer] in timed and shape[longer] not in vectors.values()
    return 1 - longer if fits_shorter else longer


def array_channels(
    group: str,
    name: str,
    value: Any,
    beside: Mapping[str, Any] | None = None,
    clock: Channel | None = None,
) -> Iterator[Channel]:
    """One for a vector or a single value, and `name[0]`, `name[1]`, ... for a matrix."""
    if isinstance(value, np.ndarray | np.generic | str | int | float):
        value = Deferred(np.shape(value), partial(np.asarray, value))
    if isinstance(value, Deferred) and len(_squeezed(value)) > 2:
        value = Unreadable(f"has the shape {value.shape}. Save each run as a matrix of its own.")
    if isinstance(value, Unreadable):
        yield Channel(group, name, value)
    elif isinstance(value, Deferred) and len(shape := _squeezed(value)) < 2:
        yield Channel(group, name, value, value.unit, clock)
    elif isinstance(value, Deferred):
        axis = _time_axis(shape, {"time": clock.data} if clock else beside or {})
        whole = cache(value.load)

        def signal(index: int) -> np.ndarray:
            return np.moveaxis(whole().reshape(shape), axis, 0)[:, index]

        for index in range(shape[1 - axis]):
            own = Deferred((shape[axis],), partial(signal, index))
            yield Channel(group, f"{name}[{index}]", own, value.unit, clock)


def tree_channels(
    tree: Mapping[str, Any], group: str = "", clock: Channel | None = None
) -> Iterator[Channel]:
    """Fields of a dict go by `dict.field`, and the elements of a list by `list(1)`. A function
    gives its own channels, from its group and its name."""
    for name, value in tree.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, Mapping):
            yield from tree_channels(value, joined(group, name), clock)
        elif isinstance(value, list):
            elements = {f"{name}({number})": item for number, item in enumerate(value, 1)}
            yield from tree_channels(elements, group, clock)
        elif callable(value):
            yield from value(group, name)
        else:
            yield from array_channels(group, name, value, tree, clock)


def listing(channels: Sequence[Channel]) -> list[Channel]:
    """The order of `@1`, `@2`, ...: the file's own, with a clock that has no place in it before
    its first channel, and with what cannot be read last."""
    placed, listed = set(channels), list[Channel]()
    for each in channels:
        if each.clock and each.clock not in placed and not each.is_held:
            placed.add(each.clock)
            listed.append(each.clock)
        listed.append(each)
    return sorted(listed, key=lambda each: isinstance(each.data, Unreadable))
