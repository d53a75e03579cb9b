"""PX4's ULog, by pyulog. A field goes by `topic.field`, and each topic has its own `timestamp`."""

from pathlib import Path

import numpy as np
from pyulog import ULog

from dcl_jax.io.channel_tables import tables_of
from dcl_jax.io.channels import Channel
from dcl_jax.io.table import Request, Table


def _setting(log: ULog, name: str) -> Channel:
    changes = sorted(
        ((stamp, value) for stamp, own, value in log.changed_parameters if own == name),
        key=lambda change: change[0],
    )
    if not changes:
        return Channel("", name, np.array(log.initial_parameters[name]))
    stamps, values = zip((-1, log.initial_parameters.get(name, np.nan)), *changes, strict=True)
    # A change bears the stamp of the last sample before it.
    clock = Channel("", "timestamp", np.array(stamps, np.int64) + 1, "us")
    return Channel("", name, np.array(values), clock=clock, is_held=True)


def read(path: Path, request: Request) -> list[Table]:
    log, channels = ULog(str(path)), []
    for topic in log.data_list:
        name = f"{topic.name}_{topic.multi_id}" if topic.multi_id else topic.name
        clock = Channel(name, "timestamp", topic.data["timestamp"].astype(np.int64), "us")
        fields = {field: values for field, values in topic.data.items() if field != clock.name}
        channels += [Channel(name, field, values, clock=clock) for field, values in fields.items()]
    # There are over a thousand settings, so they are offered only by name.
    changed = dict.fromkeys(name for _, name, _ in log.changed_parameters)
    named = [name for name in request.names if name in changed or name in log.initial_parameters]
    tables = tables_of(str(path), channels + [_setting(log, name) for name in named], request)
    if log.file_corruption and tables:
        tables[0] = tables[0].with_remark("damaged messages skipped")
    if changed and tables and not request.wanted:
        tables[0] = tables[0].with_remark(f"settings that change: {', '.join(changed)}")
    return tables
