"""The reader of data set 58 of the Universal File Format (UFF), which uses pyuff.

Each such set holds one "function", which is the format's word for a measured curve, such as a time
record or a spectrum. Only functions of time are read. A function is named by its first ID line. If
that is blank or repeated, the node and direction at which the response was measured are added.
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

# These codes are the format's.
_FUNCTION = 58  # This is the data set that holds a function.
_GENERAL = 0  # This is the type "general or unknown", of a function or of its abscissa.
_TIME_RESPONSE = 1  # This is a type of function.
_TIME = 17  # This is a type of abscissa.
# A response's direction is one of these numbers, with a sign.
_AXES = dict(enumerate(["X", "Y", "Z", "RX", "RY", "RZ"], 1))
# A file may have this many bytes.
_MOST_BYTES = 2**29
# Every data set ends with a line -1. The last one is sought in this many bytes at the file's end.
_LINE_BYTES = 200
_CURE = "Export the time responses."


def _label(text: str) -> str:
    """Return a text field without its padding. The format writes NONE for an empty one."""
    return "" if text.strip().upper() == "NONE" else text.strip()


def _point(function: dict[str, Any]) -> str:
    """Return the response's node and direction, as in `12+Z`."""
    direction = function["rsp_dir"]
    sign = "-" if direction < 0 else "+"
    axis = sign + _AXES[abs(direction)] if abs(direction) in _AXES else ""
    return f"{function['rsp_node']}{axis}"


def _objection(function: dict[str, Any]) -> str | None:
    """Return the reason why a function is not a whole time record, or None if it is one."""
    kind, along = function["func_type"], function["abscissa_spec_data_type"]
    if kind != _TIME_RESPONSE and (kind != _GENERAL or along not in (_GENERAL, _TIME)):
        return f"is a spectrum or another function (type {kind}), and no time record. {_CURE}"
    count, stated = len(function["data"]), function["num_pts"]
    if count < stated:
        return f"is truncated or damaged: it has {count} of {stated} samples. Copy the file again."
    return None


def read(path: Path, request: Request) -> Iterator[pd.Series]:
    """Yield a series for each function, whatever was requested, and then each distinct clock."""
    if (size := path.stat().st_size) > _MOST_BYTES:
        raise Unreadable(f"is larger than the limit of {_MOST_BYTES >> 20} MB. Split it.")
    with path.open("rb") as raw:
        raw.seek(max(size - _LINE_BYTES, 0))
        if not raw.read().rstrip(b"\0\x1a \r\n").endswith(b" -1"):  # pyuff would skip a cut set.
            raise Unreadable("is truncated, or not a UFF file: it does not end with -1.")
    file = pyuff.UFF(str(path))
    kinds = file.get_set_types()
    numbers = np.flatnonzero(kinds == _FUNCTION).tolist()
    if not numbers:
        others = np.unique(kinds).tolist()
        raise NoTable(f"{path} is a UFF file with no data set 58, only {others}. {_CURE}")
    require_few(len(numbers))
    functions = [file.read_sets(number) for number in numbers]
    uses = Counter(_label(function["id1"]) for function in functions)
    clocks: dict[tuple[bytes, str], pd.Series] = {}
    for function in functions:
        name = _label(function["id1"])
        name = name if name and uses[name] == 1 else f"{name} {_point(function)}".strip()
        if objection := _objection(function):
            yield unreadable(name, objection)
            continue
        # Exporters may fill up the last line with zeros.
        times, values = (function[key][: function["num_pts"]] for key in ("x", "data"))
        unit = _label(function["abscissa_axis_units_lab"]) or "s"
        clock = channel("time", times, unit=unit, is_clock=True)
        clock = clocks.setdefault((times.tobytes(), unit), clock)
        yield channel(name, values, time=clock, unit=_label(function["ordinate_axis_units_lab"]))
    # Users may pick a column by position, as @2. The times come last, so that @2 is the second
    # function, as other programs count them.
    yield from clocks.values()
