"""National Instruments' TDMS, by npTDMS. Each group that has the columns is a run."""

import logging
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nptdms import TdmsFile

from dcl_jax.io.limits import Unreadable
from dcl_jax.io.names import Request
from dcl_jax.io.series import channel, even_clock, on_demand

# LabVIEW counts from 1904. A start within that year is relative, and has no date.
_DATED = np.datetime64("1905")


def _scaled(stored: Any) -> np.ndarray:
    """Of a scale that it cannot apply, npTDMS only logs a warning, and gives the raw values."""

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
    """The seconds by which each waveform starts after the first. Beside dated starts, a relative
    one says nothing."""
    starts = {each.path: each.properties.get("wf_start_time") for each in stored}
    starts = {path: start for path, start in starts.items() if isinstance(start, np.datetime64)}
    starts = {path: start for path, start in starts.items() if start > _DATED} or starts
    first = min(starts.values(), default=None)
    return {path: (start - first) / np.timedelta64(1, "s") for path, start in starts.items()}


def read(path: Path, request: Request) -> Iterator[pd.Series]:
    file, shared_clock = TdmsFile.read(path), cache(even_clock)
    every = [each for group in file.groups() for each in group.channels() if len(each)]
    delays, names = _delays(every), set[str]()

    def clock_of(stored: Any) -> pd.Series | None:
        about = stored.properties
        if "wf_increment" not in about:
            return None
        start = about.get("wf_start_offset", 0.0) + delays.get(stored.path, 0.0)
        return shared_clock(
            start, about["wf_increment"], len(stored), str(about.get("wf_xunit_string", "s"))
        )

    for group in file.groups():
        for each in filter(len, group.channels()):
            unit = str(each.properties.get("unit_string", ""))
            yield on_demand(
                request,
                each.name,
                partial(_scaled, each),
                group.name,
                partial(clock_of, each),
                unit=unit,
            )
        own = {each.name for each in group.channels()}
        yield from (
            channel(name, value, group.name)
            for name, value in group.properties.items()
            if name not in own
        )
        names |= own | {*group.properties}
    yield from (
        channel(name, value) for name, value in file.properties.items() if name not in names
    )
