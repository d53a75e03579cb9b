"""Progress bars, on standard error."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(
    steps: Iterable[Any] | None, label: str, show: bool | None, total: float | None = None
) -> tqdm:
    """With `show=None` the bar appears on a terminal only, once a step has taken a second."""
    return tqdm(
        steps,
        desc=label,
        total=total,
        disable=None if show is None else not show,
        delay=1.0 if show is None else 0.0,
        mininterval=0.5,
        leave=False,
        bar_format="{desc}: round {n}, {elapsed}"
        if steps is None and total is None
        else "{l_bar}{bar}| {elapsed}<{remaining}",
    )
