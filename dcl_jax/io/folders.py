"""Which files are meant by the names and folders that a user gives."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dcl_jax.io.formats import read_tables
from dcl_jax.io.formats.kinds import SUFFIXES, is_bag
from dcl_jax.io.names import NoTable, Request, Spelling
from dcl_jax.storage.model_file import is_model_file

# In a folder these are always logs, so a missing column is an error. Other kinds must prove it.
_SURE = (".csv", ".tsv", ".npz", ".mat")
_NO_LOGS = re.compile(
    r"(?i)(?:\.|~\$).*|thumbs\.db|.*\.(?:png|jpe?g|svg|pdf|docx?|md|py|m|ipynb|toml|ini|tdms_index)"
)
_ABOUT = re.compile(r"(?i)read_?me|licen[cs]e|notes?\b")
_MOST_NAMED = 8


def _objection(path: Path, states: Sequence[str], spelling: Spelling, has_twin: bool) -> str | None:
    """Why a file in a folder is no log. Empty where that goes without saying."""
    suffix = path.suffix.lower()
    if _NO_LOGS.fullmatch(path.name) or (suffix == ".npz" and is_model_file(path)):
        return ""
    if suffix not in SUFFIXES:
        return "an unknown kind of file"
    if suffix in _SURE:
        return None
    if has_twin and suffix != ".txt":
        return "taken for a copy of the log with the same name"
    try:
        read_tables(path, Request(states[:1], spelling=spelling, glance=True))
    except ValueError as error:
        if _ABOUT.match(path.name):
            return ""
        if isinstance(error, NoTable):
            return "it holds no table"
        return None if suffix == ".txt" else str(error).removeprefix(str(path)).strip(" ,:.")
    return None


def _logs_in(
    folder: Path, states: Sequence[str], spelling: Spelling, besides: Path | None
) -> Iterator[Path]:
    """Subfolders are entered only where a folder holds no logs of its own."""
    entries = [each for each in sorted(folder.iterdir()) if each.resolve() != besides]
    files = [each for each in entries if not each.is_dir()]
    folders = [each for each in entries if each.is_dir() and each.name[0] not in "._"]
    bags = [each for each in folders if is_bag(each)]
    folders = [each for each in folders if each not in bags]
    stems = {each.stem for each in files if each.suffix.lower() in _SURE}
    objections = {
        each: _objection(
            each, states, spelling, each.stem in stems or each.with_suffix("") in files
        )
        for each in files
    }
    logs = [each for each, objection in objections.items() if objection is None] + bags
    skipped = [f"{each.name} ({why})" for each, why in objections.items() if why]
    skipped += [f"{each.name} (a subfolder)" for each in folders if logs]
    if skipped:
        more = f", and {len(skipped) - _MOST_NAMED} more" * (len(skipped) > _MOST_NAMED)
        named = ", ".join(skipped[:_MOST_NAMED])
        warnings.warn(f"{folder}: skipped {named}{more}. Name one to have it read.", stacklevel=4)
    yield from logs
    for each in () if logs else folders:
        if not each.is_symlink():
            yield from _logs_in(each, states, spelling, besides)


def list_logs(
    sources: Any, states: Sequence[str] = (), besides: Any = None, encoding: str | None = None
) -> list[Any]:
    """Files and DataFrames, with each folder replaced by the logs in it."""
    single = isinstance(sources, str | os.PathLike | pd.DataFrame)
    skipped = Path(besides).resolve() if isinstance(besides, str | os.PathLike) else None
    logs: list[Any] = []
    for source in [sources] if single else sources:
        if isinstance(source, pd.DataFrame):
            logs.append(source)
        elif not (path := Path(source)).exists():
            raise FileNotFoundError(f"{path} does not exist. Check the name and the folder.")
        elif path.is_dir() and not is_bag(path):
            logs += _logs_in(path, states, Spelling(encoding=encoding), skipped)
        elif path.resolve() != skipped:
            logs.append(path)
    if not logs:
        raise ValueError(
            f"No logs were found. Name files, or folders that hold {', '.join(SUFFIXES)} files."
        )
    return logs
