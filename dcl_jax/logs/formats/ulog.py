"""The reader of PX4's ULog, which uses pyulog.

A field is named `topic.field`, and each topic has its own `timestamp`, in microseconds.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from pyulog import ULog

from dcl_jax.logs.names import Request
from dcl_jax.logs.series import channel, is_needed


def _setting(log: ULog, name: str) -> pd.Series:
    """Return a setting of the vehicle, as a constant or as values that hold until they change."""
    changes = [(stamp, value) for stamp, key, value in log.changed_parameters if key == name]
    if not changes:
        return channel(name, log.initial_parameters[name])
    # A change bears the stamp of the last sample before it, so it takes effect 1 µs later. The
    # initial value then holds from time 0.
    first = -1, log.initial_parameters.get(name, np.nan)
    stamps, values = zip(first, *sorted(changes, key=lambda change: change[0]), strict=True)
    # `rows` is the series' index, which for a held setting is the time at which each value begins.
    return channel(name, values, rows=np.array(stamps, np.int64) + 1, is_held=True)


def read(path: Path, request: Request) -> Iterator[pd.Series | str]:
    """Yield a series for each field and each requested setting, and then any remarks as text.

    A field that the request does not need is yielded empty, so that only its name is known.
    `request.wanted` lists the columns that must be present. `request.names` adds optional ones,
    such as the column that names a run's group.
    """
    log = ULog(str(path))
    for topic in log.data_list:
        # `multi_id` counts a topic's instances from 0, as when there are several gyroscopes.
        name = f"{topic.name}_{topic.multi_id}" if topic.multi_id else topic.name
        clock = channel("timestamp", topic.data.pop("timestamp").astype(np.int64), name, unit="us")
        for field, values in topic.data.items():
            is_asked = is_needed(request, name, field)
            yield channel(field, values, name, clock) if is_asked else channel(field, [], name)
    # There are over a thousand settings, so they are offered only by name.
    changed = dict.fromkeys(name for _, name, _ in log.changed_parameters)
    for name in request.names:
        if name in changed or name in log.initial_parameters:
            yield _setting(log, name)
    if log.file_corruption:
        yield "damaged messages skipped"
    # A request that wants no column is for an overview of the log, as `dcl-jax info` prints it. The
    # settings are not among its columns, so a remark names those that change.
    if changed and not request.wanted:
        yield f"settings that change: {', '.join(changed)}"
