"""National Instruments' TDMS, by npTDMS. Each group that has the columns is a run."""

import logging
from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from nptdms import TdmsFile

from dcl_jax.io.channel_tables import tables_of
from dcl_jax.io.channels import Channel, Deferred, even_clock
from dcl_jax.io.table import Request, Table


def _constants(group: str, properties: Mapping[str, Any], channels: Any = ()) -> Iterator[Channel]:
    for name, value in properties.items():
        if name not in channels:
            yield Channel(group, name, np.array(value))


def _start(channel: Any) -> np.datetime64 | None:
    """LabVIEW writes its epoch, 1904, for a waveform that has no date."""
    start = channel.properties.get("wf_start_time")
    return start if isinstance(start, np.datetime64) and start > np.datetime64("1905") else None


def _scaled(path: Path, channel: Any) -> np.ndarray:
    """Of a scale that it cannot apply, npTDMS only logs a warning, and gives the raw values."""

    def refuse(record: logging.LogRecord) -> bool:
        raise ValueError(
            f"{path}: {channel.name!r} has a scale that cannot be applied "
            f"({record.getMessage()}). Save the scaled values."
        )

    logger = logging.getLogger("nptdms.scaling")
    logger.addFilter(refuse)
    try:
        return np.asarray(channel[:])
    finally:
        logger.removeFilter(refuse)


def read(path: Path, request: Request) -> list[Table]:
    file, shared_clock = TdmsFile.read(path), cache(even_clock)
    starts = [_start(each) for group in file.groups() for each in group.channels()]
    first = min((each for each in starts if each is not None), default=None)

    def channel_of(group: str, channel: Any) -> Channel:
        clock, properties = None, channel.properties
        if "wf_increment" in properties:
            offset = properties.get("wf_start_offset", 0.0)
            if first is not None and (start := _start(channel)) is not None:
                offset += (start - first) / np.timedelta64(1, "s")
            unit = str(properties.get("wf_xunit_string", "s"))
            clock = shared_clock(offset, properties["wf_increment"], len(channel), unit)
        values = Deferred((len(channel),), partial(_scaled, path, channel))
        return Channel(group, channel.name, values, str(properties.get("unit_string", "")), clock)

    channels: list[Channel] = []
    for group in file.groups():
        channels += [channel_of(group.name, each) for each in group.channels() if len(each)]
        channels += _constants(group.name, group.properties, [c.name for c in group.channels()])
    channels += _constants("", file.properties, [each.name for each in channels])
    groups = {group.name for group in file.groups()}
    return tables_of(str(path), channels, request, groups.__contains__, "group {!r}")
