"""A result as paragraphs and tables, shown as text or in a notebook."""

import html
import math
import re

# The first row is the header.
Table = list[list[str]]


def format_table(lines: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]$~|]", lambda found: f"&#{ord(found[0])};", html.escape(text, False))


def _as_html(block: str | Table) -> str:
    if isinstance(block, str):
        return f"<p>{html.escape(block)}</p>"

    def row(cells: list[str], tag: str) -> str:
        own = (f'<{tag} style="text-align: left">{html.escape(each)}</{tag}>' for each in cells)
        return f"<tr>{''.join(own)}</tr>"

    body = "".join(row(cells, "td") for cells in block[1:])
    return f"<table><thead>{row(block[0], 'th')}</thead><tbody>{body}</tbody></table>"


class Shown:
    """Prints as its `_blocks`, which may hold the user's own names."""

    _between = "\n\n"

    def _blocks(self) -> list[str | Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._as_text(self._blocks())

    def _as_text(self, blocks: list[str | Table]) -> str:
        return self._between.join(
            each if isinstance(each, str) else format_table(each) for each in blocks
        )

    def _repr_html_(self) -> str:
        # Otherwise a notebook would take the text between two dollar signs for a formula.
        body = "".join(map(_as_html, self._blocks()))
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def rounded(value: float) -> str:
    """Errors and half-widths are all given to two significant digits."""
    return f"{float(f'{value:.2g}'):g}"


def with_interval(value: float, low: float, high: float) -> tuple[str, str]:
    """An estimate and its interval, to two digits of the interval's width."""
    decimals = min(max(1 - math.floor(math.log10(high - low)), 0), 15) if high > low else 4
    return f"{value:.{decimals}f}", f"{low:.{decimals}f} to {high:.{decimals}f}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
