"""JSON and JSON Lines: a list of records, arrays by name, or either within other objects."""

import gzip
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from dcl_jax.data.time_units import is_time_name
from dcl_jax.io.channel_tables import tables_of
from dcl_jax.io.channels import Unreadable, tree_channels
from dcl_jax.io.limits import DEEPEST, MOST_COLUMNS, Allowance, too_deep, too_many, within_count
from dcl_jax.io.table import NoTable, Request, Table

_MOST_BYTES = 2**28
_BLANKS = re.compile(r"\s*")
_ROW_LABEL = re.compile(r"-?\d[\d.:TZ+ -]*$")


def _text(path: Path) -> str:
    with path.open("rb") as file:
        is_packed = file.peek(2).startswith(b"\x1f\x8b")
        is_small = path.stat().st_size <= _MOST_BYTES
        raw = (gzip.GzipFile(fileobj=file) if is_packed else file).read(is_small * _MOST_BYTES + 1)
    if not is_small or len(raw) > _MOST_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {_MOST_BYTES >> 20} MB for JSON. Split it, or "
            "save it as Parquet."
        )
    return raw.decode(json.detect_encoding(raw), "backslashreplace")


def _documents(path: Path) -> tuple[list[Any], str]:
    """Also a remark, if the last line was cut off."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            names = [name for name, _ in pairs]
            twice = next(
                name for name, own in zip(names, [*found, None], strict=False) if name != own
            )
            raise ValueError(f"{path}: an object has the key {twice!r} twice. Rename one.")
        return found

    text, decoder, found = _text(path), json.JSONDecoder(object_pairs_hook=unique), list[Any]()
    end = 0
    while (at := _BLANKS.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        try:
            document, end = decoder.raw_decode(text, at)
        except RecursionError:
            raise too_deep(path) from None
        except json.JSONDecodeError as error:
            if len(found) > 1 and "\n" not in text[at:].rstrip():
                return found, "its last line is cut off or not JSON, and was skipped"
            raise ValueError(
                f"{path}, line {error.lineno}: it is truncated or not JSON ({error.msg}). Correct "
                "that line, or export the file again."
            ) from None
        found.append(document)
    return found, ""


def _vector(items: list[Any]) -> np.ndarray:
    kinds = set(map(type, items))
    if kinds == {int} and min(items) >= -(2**63) and max(items) < 2**63:
        return np.array(items, np.int64)  # Nanoseconds have more digits than a float.
    return np.array(items, float if kinds <= {int, float, bool, type(None)} else object)


class _Tree:
    """Turns lists of samples into columns."""

    def __init__(self, path: Path) -> None:
        self._path, self._allowance, self._columns = path, Allowance(path), 0

    def of(self, value: Any, depth: int = 0) -> Any:
        if depth > DEEPEST:
            raise too_deep(self._path)
        if isinstance(value, dict):
            if (table := self._pandas(value, depth)) is not None:
                return table
            return {name: self.of(each, depth + 1) for name, each in value.items()}
        if not isinstance(value, list):
            return np.array(np.nan if value is None else value)
        if all(isinstance(each, list) for each in value) and value:
            return self._matrix(value, depth)
        if self._are_runs(value):
            return [self.of(each, depth + 1) for each in within_count(self._path, value)]
        return self.columns(value, depth)

    def _pandas(self, value: dict[str, Any], depth: int) -> Any:
        """The layouts of `DataFrame.to_json`, if it is in one."""
        names, rows = value.get("columns"), value.get("data", value.get("values"))
        if (
            isinstance(names, list)
            and isinstance(rows, list)
            and {len(row) if isinstance(row, list) else -1 for row in rows} == {len(names)}
            and len(set(map(str, names))) == len(names)
        ):
            own = dict(zip(map(str, names), map(list, zip(*rows, strict=True)), strict=True))
            rest = {k: v for k, v in value.items() if v is not names and v is not rows}
            return self.of(own | {k: v for k, v in rest.items() if k not in own}, depth)
        if len(value) > 1 and all(map(_ROW_LABEL.match, value)):
            items = list(value.values())
            if not self._are_runs(items) and list not in map(type, items):
                return self.columns(items, depth)
        return None

    def _matrix(self, rows: list[list[Any]], depth: int) -> Any:
        if any(isinstance(cell, list | dict) for row in rows for cell in row[:1]):
            return [self.of(each, depth + 1) for each in within_count(self._path, rows)]
        if len(set(map(len, rows))) > 1:
            return Unreadable("has rows of different lengths. Give every row the same.")
        first = rows[0]
        is_named = all(isinstance(cell, str) for cell in first) and len(set(first)) == len(first)
        if is_named and len(rows) > 1 and not all(isinstance(cell, str) for cell in rows[1]):
            return self._pandas({"columns": first, "data": rows[1:]}, depth)
        return _vector([cell for row in rows for cell in row]).reshape(len(rows), -1)

    def _are_runs(self, items: list[Any]) -> bool:
        """Records that hold whole signals, and not one sample of a few."""

        def holds_signal(record: Any, depth: int) -> bool:
            if depth > DEEPEST:
                raise too_deep(self._path)
            return isinstance(record, dict) and any(
                len(each) > max(len(items), 4) or is_time_name(name) or _has_time(each[:1])
                if isinstance(each, list)
                else holds_signal(each, depth + 1)
                for name, each in record.items()
            )

        return any(holds_signal(each, 0) for each in items[:1])

    def columns(self, items: list[Any], depth: int) -> Any:
        """One item for each sample. What an item lacks is blank."""
        if depth > DEEPEST:
            raise too_deep(self._path)
        kinds = set(map(type, items)) - {type(None)}
        if not kinds & {dict, list}:
            self._allowance.take(len(items))
            return _vector(items)
        if kinds != {dict}:
            return Unreadable("mixes lists, objects and values. Give every sample one form.")
        records: list[dict[str, Any]] = [{} if each is None else each for each in items]
        names = dict.fromkeys(name for record in records for name in record)
        self._count(len(names), len(items))
        found = {}
        for name in names:
            own = [record.get(name) for record in records]
            if set(map(type, own)) - {type(None)} == {list}:
                self._count(longest := max(len(each or ()) for each in own), len(items))
                for at in range(longest):
                    entries = [each[at] if each and at < len(each) else None for each in own]
                    found[f"{name}[{at}]"] = self.columns(entries, depth + 1)
            else:
                found[name] = self.columns(own, depth + 1)
        return found

    def _count(self, columns: int, rows: int) -> None:
        self._columns += columns
        if self._columns > MOST_COLUMNS:
            raise too_many(self._path)
        Allowance(self._path).take(columns * rows)


def _has_time(records: list[Any]) -> bool:
    return any(isinstance(each, dict) and any(map(is_time_name, each)) for each in records)


def read(path: Path, request: Request) -> list[Table]:
    documents, remark = _documents(path)
    if not documents:
        raise NoTable(f"{path} is empty. It needs a record for each sample.")
    tree = _Tree(path).of(documents[0] if len(documents) == 1 else documents)
    channels = within_count(path, tree_channels(tree if isinstance(tree, dict) else {"data": tree}))
    if all(each.size == 1 for each in channels):
        raise NoTable(f"{path} holds no table, only single values. It needs lists of samples.")
    tables = tables_of(str(path), channels, request, bool)
    return [tables[0].with_remark(remark), *tables[1:]] if remark else tables
