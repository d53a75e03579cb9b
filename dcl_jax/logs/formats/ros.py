"""The reader of ROS 1 bags, ROS 2 bags and MCAP, which uses rosbags.

A field is named `/topic.field`. Each topic has its own `time`, which is when the bag received each
message.
"""

import dataclasses
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rosbags.highlevel import AnyReader, AnyReaderError
from rosbags.typesys import Stores, get_typestore

from dcl_jax.logs.limits import Allowance, Unreadable, require_shallow
from dcl_jax.logs.names import Request
from dcl_jax.logs.series import channel, is_needed, joined, unreadable

# An array in a message may have this many entries. A longer one is a picture, a scan or a cloud of
# points.
_LONGEST_ARRAY = 256
_TOO_LONG = f"has more entries than the limit of {_LONGEST_ARRAY}. Publish a few of them."
# Fields with these names say which joint or sensor a message's values belong to.
_IDENTITY = re.compile(r"(?:.*\.)?(?:(?:joint_)?names?\[\d+\]|(?:child_)?frame_id)")
# rosbags chooses its reader by a file's suffix. This gives the suffix for a file's first four
# bytes.
_SUFFIXES = {b"#ROS": ".bag", b"\x89MCA": ".mcap", b"SQLi": ".db3"}


class _Nanoseconds(int):
    """A stamp or a duration, in nanoseconds."""


def _fields(value: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Flatten a message into pairs of a path, such as `pose.x` or `effort[0]`, and a value."""
    require_shallow(depth)
    if isinstance(value, np.ndarray | list):
        if len(value) > _LONGEST_ARRAY:
            yield name, _TOO_LONG
        elif isinstance(value, np.ndarray):
            yield from ((f"{name}[{index}]", entry) for index, entry in enumerate(value.tolist()))
        else:
            for index, member in enumerate(value):
                yield from _fields(member, f"{name}[{index}]", depth + 1)
    elif not dataclasses.is_dataclass(value):
        yield name, value
    elif getattr(value, "__msgtype__", "").startswith("builtin_interfaces/"):
        yield name or "data", _Nanoseconds(value.sec * 10**9 + value.nanosec)  # type: ignore
    else:
        for field, member in vars(value).items():
            if not field.startswith("__") and not field.isupper():  # Capitals mark constants.
                yield from _fields(member, joined(name, field), depth + 1)


def _sources(frame: pd.DataFrame, topic: str) -> dict[str, pd.DataFrame]:
    """Split a topic's messages by the sensor that sent them.

    `frame` has a row for each message. Sensors that share a topic are each named after it, as in
    `/imu[left]`. A topic with one sensor keeps its name.
    """
    keys = []
    for name in filter(_IDENTITY.fullmatch, frame):
        turns = np.count_nonzero(np.diff(pd.factorize(frame[name])[0]))
        # A header's frame_id tells sensors apart only if it returns to an earlier value. Otherwise
        # the coordinate frame was only renamed, or its name counts the messages.
        if turns and (not name.endswith("header.frame_id") or turns >= frame[name].nunique()):
            keys.append(name)
    if not keys:
        return {topic: frame}
    groups = frame.groupby(keys, sort=False, dropna=False)
    return {f"{topic}[{' '.join(map(str, key))}]": messages for key, messages in groups}


def _channels(
    reader: AnyReader, topic: str, request: Request, allowance: Allowance
) -> Iterator[pd.Series]:
    """Yield the channels of one topic. Its first message decides which fields it has.

    The other messages are decoded only if the request needs one of those fields. `allowance` counts
    the values that are read from the bag, and refuses more than the limit.
    """
    about = reader.topics[topic]
    if about.msgtype not in reader.typestore.fielddefs:
        kind = about.msgtype or "of several messages"
        raise Unreadable(
            f"has the type {kind}, which the bag does not define. Record it as MCAP, with one type."
        )
    messages = (
        (stamp, dict(_fields(reader.deserialize(raw, connection.msgtype))))
        for connection, stamp, raw in reader.messages(about.connections)
    )
    stamp, first = next(messages)
    names = [name for name in first if first[name] is not _TOO_LONG]
    yield from (unreadable(name, _TOO_LONG, topic) for name in first if name not in names)
    # The user may have named one of the topic's sensors, as in `/imu[left].x`.
    is_asked = any(name.lstrip("/").startswith(f"{topic.lstrip('/')}[") for name in request.names)
    if not (is_asked or any(is_needed(request, topic, name) for name in names)):
        yield from (channel(name, [], topic) for name in names)
        return
    allowance.take(about.msgcount * (1 + len(first)))
    stamps, records = zip((stamp, first), *messages, strict=True)
    sources = _sources(pd.DataFrame(records, np.array(stamps), names), topic)
    for group, frame in sources.items():
        clock = channel("time", frame.index, group, unit="ns")
        for name in names:
            unit = "ns" if isinstance(first[name], _Nanoseconds) else ""
            yield channel(name, frame[name], group, clock, unit=unit)
    if topic not in sources:
        cure = f"Name one, among {list(sources)[:5]}."
        why = f"would mix messages that take turns between sources. {cure}"
        yield from (unreadable(name, why, topic) for name in names)


def _topics(path: Path, request: Request) -> Iterator[pd.Series]:
    """Yield the channels of every topic. One that cannot be decoded does not stop the others."""
    # Only bags from ROS 2 Humble or earlier lack their messages' definitions, so Humble's are used.
    with AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as reader:
        allowance = Allowance()
        for topic in (name for name, about in reader.topics.items() if about.msgcount):
            try:
                yield from list(_channels(reader, topic, request, allowance))
            except (Unreadable, AnyReaderError) as error:
                why = error if isinstance(error, Unreadable) else f"cannot be decoded ({error})."
                fields = [name for name in request.names if name.startswith(f"{topic}.")]
                yield from (unreadable(name, why) for name in fields or [topic])


def read(path: Path, request: Request) -> Iterator[pd.Series]:
    """Yield a bag's channels. A bag with a misleading suffix is opened through a temporary link."""
    # A folder is a ROS 2 bag, which rosbags would take for a ROS 1 file if it ended in .bag.
    suffix = "" if path.suffix == ".bag" else path.suffix
    if path.is_file():
        with path.open("rb") as file:
            suffix = _SUFFIXES.get(file.read(4), path.suffix)
    with tempfile.TemporaryDirectory() as folder:
        opened = path
        if suffix != path.suffix:
            opened = Path(folder, f"log{suffix}")
            opened.symlink_to(path.resolve())
        try:
            yield from _topics(opened, request)
        except AnyReaderError as error:
            if not re.search(r"(?i)profile|encoding|serialization format", str(error)):
                raise
            why = f"is an MCAP file or a bag whose messages are not ROS 2's ({error})"
            raise Unreadable(f"{why} Export them as CSV.") from None
