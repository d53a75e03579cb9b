"""The reader of ASAM MDF 3 and 4, which uses asammdf. Each channel group has its own clock.

A channel's conversion turns its raw counts into physical values, and may be a formula in text.
asammdf would hand that text to SymPy, which runs it as Python, or skip it where SymPy is missing.
In a ratio of polynomials, asammdf squares integer counts in their own type, which overflows. So
before any sample is read, both kinds of conversion are replaced by plain arithmetic on floats.

Throughout, `file` is asammdf's open file. An `allowance` counts the values that are read from it,
and refuses more than the limit. A group's `cycles_nr` is its number of samples, and its master
channel is the time, angle or distance at which they were taken.
"""

import ast
import copy
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from asammdf import MDF
from asammdf.blocks import v4_blocks
from asammdf.blocks.v2_v3_constants import CONVERSION_TYPE_FORMULA
from asammdf.blocks.v4_constants import CONVERSION_TYPE_ALG
from jaxtyping import Float, Real

from dcl_jax.logs.limits import Allowance, Unreadable
from dcl_jax.logs.names import Request, find_columns
from dcl_jax.logs.series import channel, on_demand, unreadable

# A formula may use these constants, operators and functions.
_CONSTANTS = {"pi": np.pi, "inf": np.inf, "nan": np.nan}
# `^` is absent, since some tools mean a power by it and others an exclusive or.
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_NUMPY_NAMES = (
    "abs sqrt exp log log10 pow floor ceil sin cos tan sinh cosh tanh asin acos atan "
    "arcsin arccos arctan"
)
_FUNCTIONS: dict[str, np.ufunc] = {name: getattr(np, name) for name in _NUMPY_NAMES.split()}
_FUNCTIONS |= {"ln": np.log, "min": np.minimum, "max": np.maximum}
# These codes are MDF 4's. They are the flag of a group that logs a bus, the sync type of a master
# channel that is a time, and the flag of a channel that has no valid sample.
_BUS_EVENTS = 2
_SYNCED_TO_TIME = 1
_ALL_INVALID = 1
# A value-to-text table may give one of these texts to a number that is no reading.
_NO_READING = re.compile(
    rb"(?i)(?<![a-z])(?<!no[ _])(?:sna|n/a|invalid|error|fault|(?:not[ _]?|un)available)(?![a-z])"
)
# asammdf copies a group's records for each channel. That is quicker in fragments of this many
# bytes, which fit the processor's cache.
_FRAGMENT_BYTES = 2**21
_FRAMES = (
    "holds raw frames of a CAN or another bus, and no signals. Decode them with their DBC file "
    "first, as asammdf's extract_bus_logging does."
)

# asammdf's logger would drop its warnings, which are to reach the user as remarks.
logging.getLogger("asammdf").setLevel(logging.WARNING)


def _evaluate(node: ast.expr, counts: Float[np.ndarray, "..."]) -> Any:
    """Return the value of a formula at x = `counts`.

    Anything but numbers, arithmetic and the listed constants and functions raises a LookupError.
    """
    match node:
        case ast.Constant(int() | float() as number):
            return np.float64(number)
        case ast.Name(name):
            return counts if name == "x" else _CONSTANTS[name]
        case ast.UnaryOp(operator, operand):
            return _OPERATORS[type(operator)](_evaluate(operand, counts))
        case ast.BinOp(left, operator, right):
            return _OPERATORS[type(operator)](_evaluate(left, counts), _evaluate(right, counts))
        case ast.Call(ast.Name(name), arguments, []) if len(arguments) == _FUNCTIONS[name].nin:
            return _FUNCTIONS[name](*(_evaluate(argument, counts) for argument in arguments))
    raise LookupError


@dataclass(frozen=True)
class _FloatConversion:
    """A stand-in for asammdf's `conversion` of a channel, which works on the counts as floats.

    It evaluates a formula itself, and passes any other conversion on to asammdf.
    """

    conversion: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(self.conversion, name)

    def convert(self, values: Real[np.ndarray, "..."], **_: Any) -> Float[np.ndarray, "..."]:
        counts = np.asarray(values, float)
        if not _is_formula(self.conversion):
            return np.asarray(self.conversion.convert(counts))
        # asammdf spells every x as X or X1, even the one in exp.
        formula = self.conversion.formula.lower().replace("x1", "x").strip(" \t\r\n\0")
        try:
            return _evaluate(ast.parse(formula, mode="eval").body, counts) + np.zeros_like(counts)
        except (LookupError, SyntaxError, ValueError, OverflowError, RecursionError):
            raise Unreadable(
                f"is converted by the formula {formula!r:.100}, "
                "which is not plain arithmetic, so it was not evaluated. Export the channel's "
                "physical values, or write the formula with + - * / and functions such as pow."
            ) from None


def _is_formula(conversion: Any) -> bool:
    """Return whether a conversion is a formula in text. MDF 3 and 4 have different codes for it."""
    is_version_4 = isinstance(conversion, v4_blocks.ChannelConversion)
    kind = CONVERSION_TYPE_ALG if is_version_4 else CONVERSION_TYPE_FORMULA
    return bool(conversion.conversion_type == kind)


def _on_floats(conversion: Any) -> Any:
    """Return a copy of a channel's conversion that leaves no formula to asammdf.

    Formulas and ratios of polynomials, at any depth, are wrapped in `_FloatConversion`.
    """
    if not hasattr(conversion, "convert"):  # There is none, or this is a table's text.
        return conversion
    is_rational = hasattr(conversion, "P6")  # A ratio of polynomials has six coefficients.
    if is_rational or _is_formula(conversion):
        return _FloatConversion(conversion)
    # A table may refer to a further conversion for each of its ranges. Channels share tables, so
    # the table is copied before it is changed.
    table = copy.copy(conversion)
    blocks = getattr(conversion, "referenced_blocks", None) or {}
    table.referenced_blocks = {key: _on_floats(block) for key, block in blocks.items()}
    return table


def _samples(file: Any, allowance: Allowance, group: int, index: int, is_label: bool) -> np.ndarray:
    """Return a channel's samples in physical units, blank where the file marks them as invalid.

    The channel is number `index` of its `group`. Numbers that a conversion table turns into texts
    stay numbers, unless `is_label` says that the channel names each sample's run or specimen.
    """
    if file.version >= "4" and file.groups[group].channels[index].flags & _ALL_INVALID:
        raise Unreadable("is marked as invalid throughout. Record it again, or leave it out.")
    allowance.take(file.groups[group].channel_group.cycles_nr)
    get = partial(file.get, group=group, index=index, ignore_invalidation_bits=True)
    signal = get()
    values, invalid = signal.samples, signal.invalidation_bits
    if values.ndim > 1 or values.dtype.names:
        cure = "Name its parts, or save them as channels."
        raise Unreadable(f"holds an array or a structure in each sample. {cure}")
    is_text = values.dtype.kind == "S"
    if is_text and not is_label and (raw := get(raw=True).samples).dtype.kind in "fiu":
        blanks = list(filter(_NO_READING.search, np.unique(values).tolist()))
        values = np.where(np.isin(values, blanks), np.nan, raw)
    if invalid is None or not np.any(invalid):
        return np.asarray(values)
    return np.where(invalid, np.nan if values.dtype.kind in "fiub" else b"", values)


def _clock(file: Any, allowance: Allowance, group: int, name: str) -> pd.Series:
    """Return the master channel of a group, in seconds. `name` is the group's name."""
    allowance.take(file.groups[group].channel_group.cycles_nr)
    master = file.groups[group].channels[file.masters_db[group]]
    try:
        times = np.asarray(file.get_master(group))
        # Before version 4, asammdf applies only a linear conversion to the clock.
        if file.version < "4" and isinstance(master.conversion, _FloatConversion):
            times = master.conversion.convert(times)
    except Unreadable as error:
        raise Unreadable(f"has no time: {master.name!r} {error}") from None
    return channel(master.name, times, name, unit="s")


def _channels(file: Any, request: Request) -> Iterator[pd.Series]:
    """Yield the channels of every group that has samples. Only those that are needed are loaded."""
    allowance = Allowance()
    filled = [number for number, group in enumerate(file.groups) if group.channel_group.cycles_nr]
    for number in filled:
        group = file.groups[number]
        name = getattr(group.channel_group, "acq_name", "") or f"group{number + 1}"
        is_bus = getattr(group.channel_group, "flags", 0) & _BUS_EVENTS
        if is_bus and "Frame" in group.channels[-1].name:
            yield unreadable(name, _FRAMES)
            continue
        if len(filled) == 1:
            name = ""
        master = file.masters_db.get(number)
        # A group may also be sampled by angle or by distance. Before version 4, it is always time.
        sync_type = None if master is None else getattr(group.channels[master], "sync_type", 1)
        is_timed = sync_type == _SYNCED_TO_TIME
        clock = cache(partial(_clock, file, allowance, number, name)) if is_timed else lambda: None
        for index, stored in enumerate(group.channels):
            if index != master or not is_timed:
                # The request's `text_columns` names are the columns that name runs or specimens.
                is_label = any(find_columns([stored.name], request.text_columns).values())
                load = partial(_samples, file, allowance, number, index, is_label)
                unit = file.get_channel_unit(group=number, index=index)
                yield on_demand(request, stored.name, load, name, clock, unit=unit)


def read(path: Path, request: Request) -> list[pd.Series]:
    """Return a series for each channel. A file that has only raw bus frames is refused."""
    with MDF(path, process_bus_logging=False) as file:  # type: ignore[call-arg]
        file.configure(read_fragment_size=_FRAGMENT_BYTES)
        for group in file.groups:
            for stored in group.channels:
                stored.conversion = _on_floats(stored.conversion)
        channels = list(_channels(file, request))
    if channels and all(series.attrs.get("problem") == _FRAMES for series in channels):
        raise Unreadable(f"is an ASAM MDF file that {_FRAMES}")
    return channels
