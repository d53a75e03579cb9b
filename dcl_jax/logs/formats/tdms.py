"""The reader of National Instruments' TDMS, which uses npTDMS.

A TDMS file holds groups of channels, and each group that has the requested columns is a run. The
properties of a group or of the file are offered as constants. A waveform is a channel with a time
step, `wf_increment`, and its clock follows from that step and its start.

Below, `stored` is a channel as npTDMS holds it, or a list of such channels.
"""

import logging
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nptdms import TdmsFile

from dcl_jax.logs.limits import Unreadable
from dcl_jax.logs.names import Request
from dcl_jax.logs.series import channel, even_clock, on_demand

# LabVIEW counts from 1904. A start within that year is relative, and has no date.
_DATED = np.datetime64("1905")


def _scaled(stored: Any) -> np.ndarray:
    """Return a channel's scaled values, or refuse the channel if its scale cannot be applied.

    npTDMS would only log a warning of such a scale, and give the raw values.
    """

    def refuse(record: logging.LogRecord) -> bool:
        why = f"has a scale that cannot be applied ({record.getMessage()}). Save the scaled values."
        raise Unreadable(why)

    logger = logging.getLogger("nptdms.scaling")
    logger.addFilter(refuse)
    try:
        return np.asarray(stored[:])
    finally:
        logger.removeFilter(refuse)


def _delays(stored: list[Any]) -> dict[str, float]:
    """Return the seconds by which each waveform starts after the earliest, by the channel's path.

    If any start has a date, the relative starts cannot be compared with it, and are left out.
    """
    starts = {waveform.path: waveform.properties.get("wf_start_time") for waveform in stored}
    starts = {path: start for path, start in starts.items() if isinstance(start, np.datetime64)}
    starts = {path: start for path, start in starts.items() if start > _DATED} or starts
    first = min(starts.values(), default=None)
    return {path: (start - first) / np.timedelta64(1, "s") for path, start in starts.items()}


def read(path: Path, request: Request) -> Iterator[pd.Series]:
    """Yield a series for each channel that has samples, and one of one value for each property."""
    file = TdmsFile.read(path)
    filled = [stored for group in file.groups() for stored in group.channels() if len(stored)]
    delays = _delays(filled)
    shared_clock = cache(even_clock)

    def clock_of(stored: Any) -> pd.Series | None:
        about = stored.properties
        if "wf_increment" not in about:
            return None
        start = about.get("wf_start_offset", 0.0) + delays.get(stored.path, 0.0)
        unit = str(about.get("wf_xunit_string", "s"))
        return shared_clock(start, about["wf_increment"], len(stored), unit)

    for group in file.groups():
        for stored in filter(len, group.channels()):
            load, clock = partial(_scaled, stored), partial(clock_of, stored)
            unit = str(stored.properties.get("unit_string", ""))
            yield on_demand(request, stored.name, load, group.name, clock, unit=unit)
        # A property is left out if a channel, or a property nearer to the channels, has its name.
        for name, value in group.properties.items():
            if name not in group:
                yield channel(name, value, group.name)
    for name, value in file.properties.items():
        if not any(name in group or name in group.properties for group in file.groups()):
            yield channel(name, value)
