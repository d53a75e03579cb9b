"""These helpers show results and progress to the user.

A result is a list of paragraphs and tables, which prints as plain text, or as HTML in a notebook.
Progress bars go to standard error, so that standard output holds only results.
"""

import html
import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from tqdm import tqdm

# A table is a list of rows, of which the first is the header.
Table = list[list[str]]


def format_table(lines: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]$~|]", lambda match: f"&#{ord(match[0])};", html.escape(text, False))


def _as_html(block: str | Table) -> str:
    if isinstance(block, str):
        return f"<p>{html.escape(block)}</p>"

    def row(cells: list[str], tag: str) -> str:
        tagged = (f'<{tag} style="text-align: left">{html.escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(tagged)}</tr>"

    body = "".join(row(cells, "td") for cells in block[1:])
    return f"<table><thead>{row(block[0], 'th')}</thead><tbody>{body}</tbody></table>"


class Shown:
    """A base for results that print as their `_blocks`.

    The blocks may hold the user's own names, so they are escaped for a notebook.
    """

    _between = "\n\n"  # This separates the blocks in plain text.

    def _blocks(self) -> list[str | Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._as_text(self._blocks())

    def _as_text(self, blocks: list[str | Table]) -> str:
        return self._between.join(
            block if isinstance(block, str) else format_table(block) for block in blocks
        )

    def _repr_html_(self) -> str:
        # The div's classes stop a notebook from taking text between two dollar signs for a formula.
        body = "".join(map(_as_html, self._blocks()))
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def rounded(value: float) -> str:
    """Format a value to two significant digits, as all errors and half-widths are given."""
    return f"{float(f'{value:.2g}'):g}"


def with_interval(value: float, low: float, high: float) -> tuple[str, str]:
    """Format an estimate and its interval, to two digits of the interval's width."""
    decimals = min(max(1 - math.floor(math.log10(high - low)), 0), 15) if high > low else 4
    return f"{value:.{decimals}f}", f"{low:.{decimals}f} to {high:.{decimals}f}"


def counted(count: int, noun: str) -> str:
    """Return a phrase such as "1 run" or "3 runs"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def progress_bar(
    steps: Iterable[Any] | None, label: str, show: bool | None, total: float | None = None
) -> tqdm:
    """Return a progress bar over the steps.

    With `show=None` the bar appears on a terminal only, and only after a second has passed. Without
    `steps`, the caller updates it. If there is no `total` either, it only counts rounds.
    """
    is_endless = steps is None and total is None
    shape = "{desc}: round {n}, {elapsed}" if is_endless else "{l_bar}{bar}| {elapsed}<{remaining}"
    return tqdm(
        steps,
        desc=label,
        total=total,
        disable=None if show is None else not show,
        delay=1.0 if show is None else 0.0,
        mininterval=0.5,
        leave=False,
        bar_format=shape,
    )


class Stages:
    """One line above the bars, with the stage of a fit and what has been found so far."""

    def __init__(self, show: bool | None) -> None:
        self._line = progress_bar(None, "Reading", show)
        self._line.bar_format = "{desc} [{elapsed}]"

    def begin(self, stage: str, describe: Callable[[], str] = str) -> None:
        """Show a new stage. `describe` gives the results so far. It runs only if bars are on."""
        if not self._line.disable:
            so_far = f". So far: {results}" if (results := describe()) else ""
            self._line.set_description_str(f"Stage: {stage.replace('_', '-')}{so_far}")

    def close(self) -> None:
        self._line.close()
