"""ROS 1 and 2 bags and MCAP, by rosbags. A field goes by `/topic.field`, and each topic has its own
`time`, when the bag received it."""

import dataclasses
import re
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader, AnyReaderError
from rosbags.typesys import Stores, get_typestore

from dcl_jax.io.channel_tables import tables_of
from dcl_jax.io.channels import Channel, Deferred, Unreadable, joined
from dcl_jax.io.limits import DEEPEST, Allowance, too_deep, within_count
from dcl_jax.io.table import NoTable, Request, Table

# A longer array is a picture, a scan or a cloud of points.
_LONGEST_ARRAY = 256
_TOO_LONG = Unreadable(
    f"has more entries than the limit of {_LONGEST_ARRAY}. Publish a few of them."
)
# These say whose values a message holds.
_IDENTITY = re.compile(r"(?:.*\.)?(?:(?:joint_)?names?\[\d+\]|child_frame_id)")


class _Nanoseconds(int):
    """A stamp or a duration."""


def _fields(path: Path, value: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    if depth > DEEPEST:
        raise too_deep(path)
    if isinstance(value, np.ndarray | list):
        if len(value) > _LONGEST_ARRAY:
            yield name, _TOO_LONG
        elif isinstance(value, np.ndarray):
            yield from ((f"{name}[{at}]", each) for at, each in enumerate(value.tolist()))
        else:
            for at, each in enumerate(value):
                yield from _fields(path, each, f"{name}[{at}]", depth + 1)
    elif not dataclasses.is_dataclass(value):
        yield name, value
    elif getattr(value, "__msgtype__", "").startswith("builtin_interfaces/"):
        yield name or "data", _Nanoseconds(value.sec * 10**9 + value.nanosec)  # type: ignore
    else:
        for field, each in vars(value).items():
            if not field.startswith("__") and not field.isupper():  # Those are constants.
                yield from _fields(path, each, joined(name, field), depth + 1)


def _columns(
    path: Path, messages: Iterator[tuple[int, Any]], first: dict[str, Any], topic: str
) -> dict[str, np.ndarray]:
    """Of the fields that the first message has. The stamps go by the empty name."""
    columns: dict[str, list[Any]] = {name: [] for name in first if first[name] is not _TOO_LONG}
    stamps = []
    for stamp, message in messages:
        stamps.append(stamp)
        found = dict(_fields(path, message))
        for name, column in columns.items():
            column.append(found.get(name, np.nan))
    for name in filter(_IDENTITY.fullmatch, columns):
        if len(names := list(dict.fromkeys(columns[name]))) > 1:
            raise ValueError(
                f"{path}: the messages of {topic} take turns between {names[:5]} in {name}, so "
                "their values would be mixed. Publish each on a topic of its own."
            )
    kinds = {name: object if isinstance(first[name], str) else None for name in columns}
    return {name: np.array(own, kinds[name]) for name, own in columns.items()} | {
        "": np.array(stamps)
    }


def _channels(path: Path, reader: AnyReader, topic: str, allowance: Allowance) -> Iterator[Channel]:
    about = reader.topics[topic]

    def messages() -> Iterator[tuple[int, Any]]:
        for connection, stamp, raw in reader.messages(about.connections):
            yield stamp, reader.deserialize(raw, connection.msgtype)

    if about.msgtype not in reader.typestore.fielddefs:
        why = (
            f"has the type {about.msgtype or 'of several messages'}, which the bag does not define."
        )
        yield Channel("", topic, Unreadable(f"{why} Record it as MCAP, with one type."))
        return
    first = dict(_fields(path, next(messages())[1]))

    @cache
    def columns() -> dict[str, np.ndarray]:
        allowance.take(about.msgcount * (1 + len(first)))
        return _columns(path, messages(), first, topic)

    def column(name: str) -> Deferred:
        return Deferred((about.msgcount,), partial(lambda own: columns()[own], name))

    clock = Channel(topic, "time", column(""), "ns")
    for name, value in first.items():
        unit = "ns" if isinstance(value, _Nanoseconds) else ""
        yield Channel(topic, name, value if value is _TOO_LONG else column(name), unit, clock)


def read(path: Path, request: Request) -> list[Table]:
    allowance = Allowance(path)
    try:
        with AnyReader([path], default_typestore=get_typestore(Stores.LATEST)) as reader:
            topics = [name for name, about in reader.topics.items() if about.msgcount]
            found = (each for name in topics for each in _channels(path, reader, name, allowance))
            if not (channels := within_count(path, found)):
                raise NoTable(f"{path} is a ROS bag with no messages. Record it again.")
            return tables_of(str(path), channels, request)
    except AnyReaderError as error:
        if not re.search(r"(?i)profile|encoding|serialization format", str(error)):
            raise
        raise ValueError(
            f"{path} is an MCAP file or a bag whose messages are not ROS 2's ({error}) Export "
            "them as CSV."
        ) from None
