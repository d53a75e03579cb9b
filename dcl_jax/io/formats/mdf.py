"""ASAM MDF 3 and 4, by asammdf. Each channel group has its own clock."""

import logging
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from asammdf import MDF

from dcl_jax.io.channel_tables import tables_of
from dcl_jax.io.channels import Channel, Deferred, Unreadable
from dcl_jax.io.formats.mdf_conversions import FloatConversion, on_floats
from dcl_jax.io.limits import Allowance, within_count
from dcl_jax.io.table import Request, Table

_BUS_EVENTS, _SYNCED_TO_TIME = 2, 1
# asammdf copies a group's records for each channel, which is quicker in parts that fit the cache.
_FRAGMENT_BYTES = 2**21
_FRAMES = Unreadable(
    "holds raw frames of a CAN or another bus, and no signals. Decode them with their DBC file "
    "first, as asammdf's extract_bus_logging does."
)
logging.getLogger("asammdf").setLevel(logging.WARNING)


def _samples(path: Path, file: Any, allowance: Allowance, group: int, index: int) -> np.ndarray:
    """In physical units, and blank where the file marks them as invalid."""
    allowance.take(file.groups[group].channel_group.cycles_nr)
    signal = file.get(group=group, index=index, ignore_invalidation_bits=True)
    values, invalid = signal.samples, signal.invalidation_bits
    if values.ndim > 1 or values.dtype.names:
        raise ValueError(
            f"{path}: {signal.name!r} holds an array or a structure in each sample. Name its "
            "parts, or save them as channels."
        )
    if invalid is None or not np.any(invalid):
        return np.asarray(values)
    return np.where(invalid, np.nan if values.dtype.kind in "fiub" else b"", values)


def _times(file: Any, allowance: Allowance, group: int) -> np.ndarray:
    allowance.take(file.groups[group].channel_group.cycles_nr)
    times = np.asarray(file.get_master(group))
    conversion = file.groups[group].channels[file.masters_db[group]].conversion
    # Before version 4, asammdf applies only a linear conversion to the clock.
    if file.version < "4" and isinstance(conversion, FloatConversion):
        return conversion.convert(times)
    return times


def _channels(path: Path, file: Any) -> Iterator[Channel]:
    allowance = Allowance(path)
    filled = {at: each for at, each in enumerate(file.groups) if each.channel_group.cycles_nr}
    for at, group in filled.items():
        about, master = group.channel_group, file.masters_db.get(at)
        name = getattr(about, "acq_name", "") or f"group{at + 1}"
        if getattr(about, "flags", 0) & _BUS_EVENTS and "Frame" in group.channels[-1].name:
            yield Channel("", name, _FRAMES)
            continue
        name, shape, clock = name * (len(filled) > 1), (about.cycles_nr,), None

        # A group may also be sampled by angle or by distance.
        own = None if master is None else group.channels[master]
        if own and getattr(own, "sync_type", _SYNCED_TO_TIME) == _SYNCED_TO_TIME:
            times = cache(partial(_times, file, allowance, at))
            clock = Channel(name, own.name, Deferred(shape, times), "s")
        for index, channel in enumerate(group.channels):
            if index != master or clock is None:
                load = partial(_samples, path, file, allowance, at, index)
                unit = file.get_channel_unit(group=at, index=index)
                yield Channel(name, channel.name, Deferred(shape, load), unit, clock)


def read(path: Path, request: Request) -> list[Table]:
    with MDF(path, process_bus_logging=False) as file:  # type: ignore[call-arg]
        file.configure(read_fragment_size=_FRAGMENT_BYTES)
        for group in file.groups:
            for channel in group.channels:
                channel.conversion = on_floats(channel.conversion, path, channel.name)
        channels = within_count(path, _channels(path, file))
        if channels and all(each.data is _FRAMES for each in channels):
            raise ValueError(f"{path} is an ASAM MDF file that {_FRAMES.why}")
        return tables_of(str(path), channels, request)
