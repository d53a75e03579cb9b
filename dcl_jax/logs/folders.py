"""This module turns the file and folder names that a user gives into a list of logs.

`read_logs` and the command line use it. A folder may also hold notes, pictures, saved models and
copies of its logs, and those files are skipped.
"""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dcl_jax.logs.formats import read_tables
from dcl_jax.logs.formats.kinds import SUFFIXES, is_bag
from dcl_jax.logs.names import NoTable, Request, Spelling, is_pattern
from dcl_jax.storage.model_file import is_model_file

# In a folder, a file with one of these suffixes is taken for a log without a trial reading, so a
# missing column is later an error. A file of another kind must first show that it is a log.
_SURE = (".csv", ".tsv", ".npz", ".mat")
# Hidden files, lock files, pictures, documents and programs are skipped without a warning.
_NO_LOGS = re.compile(
    r"(?i)(?:\.|~\$).*|thumbs\.db|.*\.(?:png|jpe?g|svg|pdf|docx?|md|py|m|ipynb|toml|ini|tdms_index)"
)
# A file whose name begins like this is skipped without a warning if its trial reading fails.
_ABOUT = re.compile(r"(?i)read_?me|licen[cs]e|notes?\b")
# A warning names at most this many skipped files.
_MOST_NAMED = 8


def _objection(path: Path, states: Sequence[str], spelling: Spelling, has_twin: bool) -> str | None:
    """Return why a file in a folder is not a log, or None if it is one.

    The reason is an empty string if the file is to be skipped without a warning. `spelling` holds
    the user's text encoding. `has_twin` says that the file may be a copy of another in the folder,
    as run.xlsx beside run.csv or run.csv.gz beside run.csv may be.
    """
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
        named = [name for name in states if not is_pattern(name)]
        # With `names_only`, the reader only looks for the column, and may leave the rows unread.
        read_tables(path, Request(named[:1], spelling=spelling, names_only=True))
    except ValueError as error:
        if _ABOUT.match(path.name):
            return ""
        if isinstance(error, NoTable):
            return "it holds no table"
        # A .txt file with a table counts as a log, so its error is raised when it is read in full.
        return None if suffix == ".txt" else str(error).removeprefix(str(path)).strip(" ,:.")
    return None


def _logs_in(
    folder: Path, states: Sequence[str], spelling: Spelling, besides: Path | None
) -> Iterator[Path]:
    """Yield a folder's logs, except for the file `besides`, and warn of what is skipped.

    Subfolders are entered only where a folder holds no logs of its own. A ROS bag that is a folder
    counts as one log.
    """
    entries = [entry for entry in sorted(folder.iterdir()) if entry.resolve() != besides]
    files = [entry for entry in entries if not entry.is_dir()]
    folders = [entry for entry in entries if entry.is_dir() and entry.name[0] not in "._"]
    bags = [subfolder for subfolder in folders if is_bag(subfolder)]
    folders = [subfolder for subfolder in folders if subfolder not in bags]
    stems = {file.stem for file in files if file.suffix.lower() in _SURE}
    objections = {
        file: _objection(
            file, states, spelling, file.stem in stems or file.with_suffix("") in files
        )
        for file in files
    }
    logs = [file for file, objection in objections.items() if objection is None] + bags
    skipped = [f"{file.name} ({why})" for file, why in objections.items() if why]
    skipped += [
        f"{subfolder.name} (a subfolder)" for subfolder in folders if logs or subfolder.is_symlink()
    ]
    if skipped:
        more = f", and {len(skipped) - _MOST_NAMED} more" * (len(skipped) > _MOST_NAMED)
        named = ", ".join(skipped[:_MOST_NAMED])
        warnings.warn(f"{folder}: skipped {named}{more}. Name one to have it read.", stacklevel=4)
    yield from logs
    for subfolder in () if logs else folders:
        if not subfolder.is_symlink():
            yield from _logs_in(subfolder, states, spelling, besides)


def list_logs(
    sources: Any, states: Sequence[str] = (), besides: Any = None, encoding: str | None = None
) -> list[Any]:
    """Return the given files and DataFrames, with each folder replaced by the logs in it.

    `sources` is a path, a DataFrame, or several of them. `states` names the output columns, and a
    doubtful file shows that it is a log by having the first of them that has no wildcard. If
    `besides` is a path, such as that of the table of parameter values, that file is left out.
    """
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
