"""JSON and JSON Lines: a list of records, arrays by name, or either within other objects."""

import gzip
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcl_jax.data.time_units import is_time_name
from dcl_jax.io.limits import DEEPEST, Unreadable, require_few, require_shallow
from dcl_jax.io.names import NoTable, Request
from dcl_jax.io.series import Deferred, nested_columns, tree_channels

_MOST_BYTES = 2**28
_BLANKS = re.compile(r"\s*")
_ROW_LABEL = re.compile(r"-?\d[\d.:TZ+ -]*$")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        names = pd.Index([name for name, _ in pairs])
        raise Unreadable(
            f"has an object with the key {names[names.duplicated()][0]!r} twice. Rename one."
        )
    return found


def _documents(path: Path) -> tuple[list[Any], list[str]]:
    """Also a remark, if the last line was cut off."""
    with path.open("rb") as file:
        is_packed = file.peek(2).startswith(b"\x1f\x8b")
        raw = (gzip.GzipFile(fileobj=file) if is_packed else file).read(_MOST_BYTES + 1)
    if len(raw) > _MOST_BYTES:
        raise Unreadable(
            f"is larger than the limit of {_MOST_BYTES >> 20} MB for JSON. Split it, or save it as "
            "Parquet."
        )
    text, decoder = (
        raw.decode(json.detect_encoding(raw), "backslashreplace"),
        json.JSONDecoder(object_pairs_hook=_unique),
    )
    found, end = list[Any](), 0
    while (at := _BLANKS.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        try:
            document, end = decoder.raw_decode(text, at)
        except RecursionError:
            require_shallow(DEEPEST + 1)
        except json.JSONDecodeError as error:
            if len(found) > 1 and "\n" not in text[at:].rstrip():
                return found, ["its last line is cut off or not JSON, and was skipped"]
            raise ValueError(
                f"{path}, line {error.lineno}: it is truncated or not JSON ({error.msg}). Correct "
                "that line, or export the file again."
            ) from None
        found.append(document)
    return found, []


def _samples(items: list[Any], depth: int) -> Any:
    """One item for each sample. What an item lacks is blank."""
    return nested_columns("", pd.Series(items), depth).popitem()[1]


def _are_runs(items: list[Any]) -> bool:
    """Records that hold whole signals, and not one sample of a few."""

    def holds_signal(record: Any, depth: int) -> bool:
        require_shallow(depth)
        return isinstance(record, dict) and any(
            len(each) > max(len(items), 4) or is_time_name(name) or _has_time(each[:1])
            if isinstance(each, list)
            else holds_signal(each, depth + 1)
            for name, each in record.items()
        )

    return any(holds_signal(each, 0) for each in items[:1])


def _has_time(records: list[Any]) -> bool:
    return any(isinstance(each, dict) and any(map(is_time_name, each)) for each in records)


def _by_row_label(value: Any) -> pd.Series | None:
    """pandas writes rows as the members of an object. Those have no order, so they are sorted."""
    if not (isinstance(value, dict) and len(value) > 1 and all(map(_ROW_LABEL.match, value))):
        return None
    items, labels = list(value.values()), pd.Index(list(value), object)
    if _are_runs(items) or list in map(type, items):
        return None
    numbers = pd.to_numeric(labels, errors="coerce")
    return pd.Series(items, labels if numbers.hasnans else numbers).sort_index(kind="stable")


def _with_index(columns: Any, index: pd.Index) -> Any:
    """Labels that do not count the rows may be their times."""
    if not isinstance(columns, dict) or index.equals(pd.RangeIndex(len(index))):
        return columns
    return columns | {"index": columns.get("index", Deferred(index.shape, lambda: index))}


def _of_object(value: dict[str, Any], depth: int) -> Any:
    """It may be in one of the layouts of `DataFrame.to_json`."""
    names, rows = value.get("columns"), value.get("data", value.get("values"))
    if (
        isinstance(names, list)
        and isinstance(rows, list)
        and {len(row) if isinstance(row, list) else -1 for row in rows} == {len(names)}
        and len(set(map(str, names))) == len(names)
    ):
        own = dict(zip(map(str, names), map(list, zip(*rows, strict=True)), strict=True))
        value = own | {
            k: v for k, v in value.items() if v is not names and v is not rows and k not in own
        }
    if (rows := _by_row_label(value)) is not None:
        return _with_index(_samples(rows.tolist(), depth), rows.index)
    labelled = {name: _by_row_label(each) for name, each in value.items()}
    if value and all(
        each is not None and not isinstance(each.iloc[0], dict) for each in labelled.values()
    ):
        frame = pd.DataFrame(labelled)
        return _with_index({name: frame[name].to_numpy() for name in frame}, frame.index)
    return {name: _tree(each, depth + 1) for name, each in value.items()}


def _tree(value: Any, depth: int = 0) -> Any:
    """Lists of samples become columns."""
    require_shallow(depth)
    if isinstance(value, dict):
        return _of_object(value, depth)
    if not isinstance(value, list):
        return np.array(np.nan if value is None else value)
    is_matrix = bool(value) and all(isinstance(each, list) for each in value)
    if _are_runs(value) or (
        is_matrix and any(isinstance(cell, list | dict) for row in value for cell in row[:1])
    ):
        require_few(len(value))
        return [_tree(each, depth + 1) for each in value]
    if not is_matrix:
        return _samples(value, depth)
    if len(set(map(len, value))) > 1:
        return Unreadable("has rows of different lengths. Give every row the same.")
    is_named = all(isinstance(cell, str) for cell in value[0]) and len({*value[0]}) == len(value[0])
    if is_named and len(value) > 1 and not all(isinstance(cell, str) for cell in value[1]):
        return _of_object({"columns": value[0], "data": value[1:]}, depth)
    return pd.Series([cell for row in value for cell in row]).to_numpy().reshape(len(value), -1)


def read(path: Path, request: Request) -> Iterator[pd.Series | str]:
    documents, remarks = _documents(path)
    if not documents:
        raise NoTable(f"{path} is empty. It needs a record for each sample.")
    tree = _tree(documents[0] if len(documents) == 1 else documents)
    tree = tree if isinstance(tree, dict) else {"data": tree}
    # It is all in memory by now, so every channel is given.
    channels = list(tree_channels(Request(), tree))
    if all(len(each) == 1 for each in channels):
        raise NoTable(f"{path} holds no table, only single values. It needs lists of samples.")
    return iter([*channels, *remarks])
