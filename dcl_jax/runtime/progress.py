"""Progress bars, on standard error."""

from collections.abc import Callable, Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(
    steps: Iterable[Any] | None, label: str, show: bool | None, total: float | None = None
) -> tqdm:
    """Return a progress bar over the steps.

    With `show=None` the bar appears on a terminal only, and only after a second has passed.
    """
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


class Stages:
    """One line above the bars, with the stage of a fit and what has been found so far."""

    def __init__(self, show: bool | None) -> None:
        self._line = progress_bar(None, "Reading", show)
        self._line.bar_format = "{desc} [{elapsed}]"

    def begin(self, stage: str, found: Callable[[], str] = str) -> None:
        """Show a new stage. `found` describes the results so far, and is called only if shown."""
        if not self._line.disable:
            so_far = found()
            self._line.set_description_str(
                f"Stage: {stage.replace('_', '-')}" + f". So far: {so_far}" * bool(so_far)
            )

    def close(self) -> None:
        self._line.close()
