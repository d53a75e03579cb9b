"""These functions print the commands' results, and guard the files that they write.

Only --force replaces a file that dcl-jax did not write.
"""

import io
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dcl_jax.storage.model_file import is_model_file
from dcl_jax.storage.writing import (
    is_own_output,
    require_replaceable,
    require_writable,
    write_output,
)

# The name of a plot or a report must have one of these endings.
_ENDINGS = {"plot": (".png", ".pdf", ".svg"), "report": (".html", ".htm")}
# Plots are saved with this many dots per inch.
_DPI = 120


def say(text: str) -> None:
    """Print a message on stderr, so that stdout holds only results."""
    print(text, file=sys.stderr, flush=True)


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=1, allow_nan=False))


def plot_paths(path: str | None, count: int) -> list[Path]:
    """Return a path for each of `count` plots, or none without `path`. Several are numbered."""
    if not path:
        return []
    plot = Path(path)
    return [plot] if count == 1 else [plot.with_stem(f"{plot.stem}-{k + 1}") for k in range(count)]


def check_outputs(outputs: Sequence[tuple[str, Any]], inputs: Sequence[Any], force: bool) -> None:
    """Refuse an output that would cost the user a file, before any long work has begun.

    Each output is a kind ("model", "table", "plot" or "report") and a path, which is None if the
    user did not ask for it. `inputs` are the paths that the command reads. Even with `force`, no
    output replaces one of those, or another output.
    """
    read = [source for source in inputs if source and os.path.exists(source)]
    written = set()
    for kind, path in outputs:
        if not path:
            continue
        if kind in _ENDINGS and Path(path).suffix.lower() not in _ENDINGS[kind]:
            endings = " or ".join(_ENDINGS[kind])
            raise ValueError(f"--{kind} {path}: the name must end in {endings}.")
        target = require_writable(path)
        if target in written or (target.exists() and any(map(target.samefile, read))):
            raise ValueError(f"{path} is also an input, or another output. Choose another name.")
        if not force:
            # A model is known by its metadata, and any other output by a hash kept in its folder.
            is_ours = is_model_file if kind == "model" else is_own_output
            require_replaceable(path, is_ours, f"a {kind} as dcl-jax wrote it", "--force")
        written.add(target)


def save_plot(figure: Any, path: str | Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=_DPI)
    write_output(path, picture.getvalue())
    say(f"Wrote {path}")
