"""These functions print the commands' results, and guard the files that they write.

Only --force replaces a file that dcl-jax did not write.
"""

import io
import json
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dcl_jax.storage.model_file import is_model_file
from dcl_jax.storage.writing import (
    is_own_output,
    require_replaceable,
    require_writable,
    write_output,
)


def say(text: str) -> None:
    """Print a message on stderr, so that stdout holds only results."""
    print(text, file=sys.stderr, flush=True)


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=1, allow_nan=False))


class Output(NamedTuple):
    """A command is about to write this file.

    Attributes:
        path: the file's name, or None if the user did not ask for it.
        kind: the words that describe such a file in an error message.
        is_ours: a test of whether a file that is already there is of this kind.
    """

    path: str | Path | None
    kind: str
    is_ours: Callable[[Path], bool]


def model_output(path: str) -> Output:
    return Output(path, "a dcl-jax model", is_model_file)


def plot_output(path: str | Path | None) -> Output:
    if path and Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {path}: the name must end in .png, .pdf or .svg.")
    return Output(path, "a plot as dcl-jax wrote it", is_own_output)


def plot_paths(path: str | None, count: int) -> list[Path]:
    """Return a path for each of `count` plots, or none without `path`. Several are numbered."""
    if path is None or count == 1:
        return [Path(path)] if path else []
    return [Path(path).with_stem(f"{Path(path).stem}-{at + 1}") for at in range(count)]


def table_output(path: str | Path | None) -> Output:
    return Output(path, "a table as dcl-jax wrote it", is_own_output)


def report_output(path: str | None) -> Output:
    if path and Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--report {path}: the name must end in .html.")
    return Output(path, "a report as dcl-jax wrote it", is_own_output)


def check_outputs(outputs: Sequence[Output], inputs: Sequence[Any], force: bool) -> None:
    """Refuse an output that would cost the user a file, before any long work has begun.

    Even with `force`, no output replaces a file that the same command reads or writes.
    """
    read, written = [source for source in inputs if source and os.path.exists(source)], set()
    for path, kind, is_ours in outputs:
        if not path:
            continue
        target = require_writable(path)
        if target in written or (target.exists() and any(map(target.samefile, read))):
            raise ValueError(f"{path} is also an input, or another output. Choose another name.")
        if not force:
            require_replaceable(path, is_ours, kind, "--force")
        written.add(target)


def save_plot(figure: Any, path: str | Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=120)
    write_output(path, picture.getvalue())
    say(f"Wrote {path}")
