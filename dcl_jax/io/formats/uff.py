"""The Universal File Format's data set 58, by pyuff. A function goes by its first ID line."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyuff

from dcl_jax.io.limits import Unreadable, require_few
from dcl_jax.io.names import NoTable, Request
from dcl_jax.io.series import channel, unreadable

_FUNCTION, _GENERAL, _TIME_RESPONSE, _TIME = 58, 0, 1, 17
_DIRECTIONS = "", "X", "Y", "Z", "RX", "RY", "RZ"
_MOST_BYTES, _LINE_BYTES = 2**29, 200


def _label(text: str) -> str:
    return "" if text.strip().upper() == "NONE" else text.strip()


def _point(function: dict[str, Any]) -> str:
    """The response's node and direction, as `12+Z`."""
    direction = function["rsp_dir"]
    axis = _DIRECTIONS[abs(direction)] if abs(direction) < len(_DIRECTIONS) else ""
    return f"{function['rsp_node']}{axis and '+-'[direction < 0]}{axis}"


def _objection(function: dict[str, Any]) -> Unreadable | None:
    kind, along = function["func_type"], function["abscissa_spec_data_type"]
    if kind != _TIME_RESPONSE and (kind != _GENERAL or along not in (_GENERAL, _TIME)):
        return Unreadable(
            f"is a spectrum or another function (type {kind}), and no time record. Export the "
            "time responses."
        )
    if len(function["data"]) < function["num_pts"]:
        return Unreadable(
            f"is truncated or damaged: it has {len(function['data'])} of {function['num_pts']} "
            "samples. Copy the file again."
        )
    return None


def read(path: Path, request: Request) -> Iterator[pd.Series]:
    if (size := path.stat().st_size) > _MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of {_MOST_BYTES >> 20} MB. Split it.")
    with path.open("rb") as raw:
        raw.seek(max(size - _LINE_BYTES, 0))
        if not raw.read().rstrip(b"\0\x1a \r\n").endswith(b" -1"):  # pyuff would skip that set.
            raise ValueError(f"{path} is truncated, or not a UFF file: it does not end with -1.")
    file = pyuff.UFF(str(path))
    kinds = file.get_set_types()
    require_few(len(numbers := np.flatnonzero(kinds == _FUNCTION).tolist()))
    if not (functions := [file.read_sets(number) for number in numbers]):
        raise NoTable(
            f"{path} is a UFF file with no data set 58, only {np.unique(kinds).tolist()}. Export "
            "the time responses."
        )
    uses = Counter(_label(each["id1"]) for each in functions)
    clocks = dict[Any, pd.Series]()
    for each in functions:
        name = _label(each["id1"])
        name = name if name and uses[name] == 1 else f"{name} {_point(each)}".strip()
        if objection := _objection(each):
            yield unreadable(name, objection)
            continue
        # Exporters may fill up the last line with zeros.
        times, values = (each[key][: each["num_pts"]] for key in ("x", "data"))
        unit = _label(each["abscissa_axis_units_lab"]) or "s"
        clock = clocks.setdefault(
            (times.tobytes(), unit), channel("time", times, unit=unit, is_clock=True)
        )
        yield channel(name, values, time=clock, unit=_label(each["ordinate_axis_units_lab"]))
    # The times come last, so that @2 is the second function, as other programs count them.
    yield from clocks.values()
