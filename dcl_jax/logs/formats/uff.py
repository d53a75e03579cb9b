"""The reader of data set 58 of the Universal File Format (UFF), which uses pyuff.

Each such set holds one function, and only functions of time are read. A function is named by its
first ID line. If that is blank or repeated, the response's node and direction are added.
"""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyuff

from dcl_jax.logs.limits import Unreadable, require_few
from dcl_jax.logs.names import NoTable, Request
from dcl_jax.logs.series import channel, unreadable

# These codes are the format's. `_FUNCTION` is the number of the data set. `_GENERAL` is the type
# "general or unknown" of a function or of its abscissa, `_TIME_RESPONSE` is a type of function, and
# `_TIME` is a type of abscissa.
_FUNCTION, _GENERAL, _TIME_RESPONSE, _TIME = 58, 0, 1, 17
_DIRECTIONS = "", "X", "Y", "Z", "RX", "RY", "RZ"
# `_MOST_BYTES` is the largest size of a file. `_LINE_BYTES` is the number of bytes at its end in
# which the closing -1 is sought.
_MOST_BYTES, _LINE_BYTES = 2**29, 200


def _label(text: str) -> str:
    """Return a text field without its padding. The format writes NONE for an empty one."""
    return "" if text.strip().upper() == "NONE" else text.strip()


def _point(function: dict[str, Any]) -> str:
    """Return the response's node and direction, as in `12+Z`."""
    direction = function["rsp_dir"]
    axis = _DIRECTIONS[abs(direction)] if abs(direction) < len(_DIRECTIONS) else ""
    return f"{function['rsp_node']}{axis and '+-'[direction < 0]}{axis}"


def _objection(function: dict[str, Any]) -> Unreadable | None:
    """Return the reason why a function is not a whole time record, or None if it is one."""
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
    uses = Counter(_label(function["id1"]) for function in functions)
    clocks = dict[Any, pd.Series]()
    for function in functions:
        name = _label(function["id1"])
        name = name if name and uses[name] == 1 else f"{name} {_point(function)}".strip()
        if objection := _objection(function):
            yield unreadable(name, objection)
            continue
        # Exporters may fill up the last line with zeros.
        times, values = (function[key][: function["num_pts"]] for key in ("x", "data"))
        unit = _label(function["abscissa_axis_units_lab"]) or "s"
        clock = clocks.setdefault(
            (times.tobytes(), unit), channel("time", times, unit=unit, is_clock=True)
        )
        yield channel(name, values, time=clock, unit=_label(function["ordinate_axis_units_lab"]))
    # The times come last, so that @2 is the second function, as other programs count them.
    yield from clocks.values()
