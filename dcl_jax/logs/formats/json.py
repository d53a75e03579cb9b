"""The reader of JSON and JSON Lines.

A file may hold a list of records with one sample each, arrays by name, or either of these within
other objects. It is turned into a tree of dicts, lists and columns, whose paths name the channels.
The argument `depth` counts the levels of nesting so far, so that too deep a file is refused.
"""

import gzip
import json
import re
from collections import Counter
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dcl_jax.data.time_units import is_time_name
from dcl_jax.logs.limits import DEEPEST, Unreadable, require_few, require_shallow
from dcl_jax.logs.names import NoTable, Request
from dcl_jax.logs.series import Deferred, nested_columns, tree_channels

# A file may hold this many bytes once it is unpacked.
_MOST_BYTES = 2**28
_NOT_BLANK = re.compile(r"\S")
# A list of up to this many entries in a record is one sample of a vector, such as a quaternion.
_LONGEST_VECTOR = 4
# A key that looks like a number or a timestamp may be the label of a row.
_ROW_LABEL = re.compile(r"-?\d[\d.:TZ+ -]*$")


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object's dict, and refuse a repeated key, which would lose a value."""
    if len(members := dict(pairs)) < len(pairs):
        name, _ = Counter(name for name, _ in pairs).most_common(1)[0]
        raise Unreadable(f"has an object with the key {name!r} twice. Rename one.")
    return members


def _documents(path: Path) -> tuple[list[Any], list[str]]:
    """Return the file's top-level JSON values, and a remark if its last line was skipped.

    The file may be packed by gzip. A broken last line is skipped only after two or more whole
    values.
    """
    with path.open("rb") as file:
        is_packed = file.peek(2).startswith(b"\x1f\x8b")
        raw = (gzip.GzipFile(fileobj=file) if is_packed else file).read(_MOST_BYTES + 1)
    if len(raw) > _MOST_BYTES:
        limit = f"the limit of {_MOST_BYTES >> 20} MB for JSON"
        raise Unreadable(f"is larger than {limit}. Split it, or save it as Parquet.")
    text = raw.decode(json.detect_encoding(raw), "backslashreplace")
    decoder = json.JSONDecoder(object_pairs_hook=_unique)
    documents: list[Any] = []
    end = 0
    while opening := _NOT_BLANK.search(text, end):
        try:
            document, end = decoder.raw_decode(text, opening.start())
        except RecursionError:
            require_shallow(DEEPEST + 1)  # This raises the error for a file nested too deeply.
        except json.JSONDecodeError as error:
            if len(documents) > 1 and "\n" not in text[end:].strip():
                return documents, ["its last line is cut off or not JSON, and was skipped"]
            raise ValueError(
                f"{path}, line {error.lineno}: it is truncated or not JSON ({error.msg}). Correct "
                "that line, or export the file again."
            ) from None
        documents.append(document)
    return documents, []


def _samples(items: list[Any], depth: int) -> Any:
    """Turn a list with one item for each sample into a column, or into a dict of columns.

    A field that an item lacks is blank in that sample.
    """
    return nested_columns("", pd.Series(items), depth).popitem()[1]


def _are_runs(items: list[Any]) -> bool:
    """Return whether the items are records of whole signals, and not records of one sample each.

    The first record decides. A list in it is a signal if it has more than four entries and more
    than there are records, if its key names a time, or if its own first record has such a key.
    """

    def is_signal(name: str, field: Any, depth: int) -> bool:
        require_shallow(depth)
        if isinstance(field, list):
            is_long = len(field) > max(len(items), _LONGEST_VECTOR)
            return is_long or is_time_name(name) or _has_time(field[:1])
        members = field.items() if isinstance(field, dict) else ()
        return any(is_signal(key, member, depth + 1) for key, member in members)

    return any(isinstance(item, dict) and is_signal("", item, 0) for item in items[:1])


def _has_time(records: list[Any]) -> bool:
    """Return whether any of the records has a key that names a time."""
    return any(isinstance(record, dict) and any(map(is_time_name, record)) for record in records)


@lru_cache(maxsize=1)  # The columns of a table all have the same keys.
def _row_labels(keys: tuple[str, ...]) -> pd.Index | None:
    """Return an object's keys as labels of rows, or None if they do not look like such labels."""
    if len(keys) < 2 or not all(map(_ROW_LABEL.match, keys)):
        return None
    labels = pd.Index(keys, object)
    numbers = pd.to_numeric(labels, errors="coerce")
    return labels if numbers.hasnans else numbers


def _by_row_label(value: Any) -> pd.Series | None:
    """Return an object's members as rows, or None if they are not labelled rows.

    pandas writes rows as the members of an object. Members have no order in JSON, so they are
    sorted by their labels: as numbers if all labels are numbers, and otherwise as text.
    """
    if not isinstance(value, dict) or (labels := _row_labels(tuple(value))) is None:
        return None
    items = list(value.values())
    if _are_runs(items) or list in map(type, items):
        return None
    return pd.Series(items, labels).sort_index(kind="stable")


def _with_index(columns: Any, index: pd.Index) -> Any:
    """Add the rows' labels as the column `index`, since they may be times.

    Labels that only count the rows from 0 are left out, and an existing column `index` is kept.
    """
    if not isinstance(columns, dict) or index.equals(pd.RangeIndex(len(index))):
        return columns
    return columns | {"index": columns.get("index", Deferred(index.shape, lambda: index))}


def _with_named_columns(value: dict[str, Any]) -> dict[str, Any]:
    """Replace names in `columns` and rows in `data` or `values` by a list for each column.

    An object of any other form is returned as it is.
    """
    key = "data" if "data" in value else "values"
    names, rows = value.get("columns"), value.get(key)
    if not (isinstance(names, list) and isinstance(rows, list) and rows):
        return value
    if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
        return value
    columns = dict(zip(map(str, names), map(list, zip(*rows, strict=True)), strict=True))
    others = {name: value[name] for name in value if name not in ("columns", key, *columns)}
    return columns | others if len(columns) == len(names) else value


def _of_object(value: dict[str, Any], depth: int) -> Any:
    """Turn a JSON object into a dict of columns or of further trees.

    Three layouts of `DataFrame.to_json` are recognised, in this order: names in `columns` with rows
    in `data` or `values`, rows by their labels, and columns that each hold their rows by label.
    """
    value = _with_named_columns(value)
    if (rows := _by_row_label(value)) is not None:
        return _with_index(_samples(rows.tolist(), depth), rows.index)
    labelled = {name: _by_row_label(member) for name, member in value.items()}
    if value and all(
        column is not None and not isinstance(column.iloc[0], dict) for column in labelled.values()
    ):
        frame = pd.DataFrame(labelled)
        return _with_index({name: frame[name].to_numpy() for name in frame}, frame.index)
    return {name: _tree(member, depth + 1) for name, member in value.items()}


def _tree(value: Any, depth: int = 0) -> Any:
    """Turn a JSON value into a tree for `tree_channels`, in which lists of samples are columns.

    A list of runs stays a list. A list of lists becomes a matrix, or named columns if its first row
    is a header.
    """
    require_shallow(depth)
    if isinstance(value, dict):
        return _of_object(value, depth)
    if not isinstance(value, list):
        return np.array(np.nan if value is None else value)
    is_matrix = bool(value) and all(isinstance(item, list) for item in value)
    is_deeper = is_matrix and any(row and isinstance(row[0], list | dict) for row in value)
    if _are_runs(value) or is_deeper:
        require_few(len(value))
        return [_tree(item, depth + 1) for item in value]
    if not is_matrix:
        return _samples(value, depth)
    if len(set(map(len, value))) > 1:
        return Unreadable("has rows of different lengths. Give every row the same.")
    is_named = all(isinstance(cell, str) for cell in value[0]) and len({*value[0]}) == len(value[0])
    if is_named and len(value) > 1 and not all(isinstance(cell, str) for cell in value[1]):
        return _of_object({"columns": value[0], "data": value[1:]}, depth)
    return pd.Series([cell for row in value for cell in row]).to_numpy().reshape(len(value), -1)


def read(path: Path, request: Request) -> list[pd.Series | str]:
    """Return a series for each channel, and then any remarks for the user as text."""
    documents, remarks = _documents(path)
    if not documents:
        raise NoTable(f"{path} is empty. It needs a record for each sample.")
    tree = _tree(documents[0] if len(documents) == 1 else documents)
    tree = tree if isinstance(tree, dict) else {"data": tree}
    # The whole file is in memory by now, so every channel is given, whatever was requested.
    channels = list(tree_channels(Request(), tree))
    if all(len(series) == 1 for series in channels):
        raise NoTable(f"{path} holds no table, only single values. It needs lists of samples.")
    return [*channels, *remarks]
