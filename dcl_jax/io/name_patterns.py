"""This module reads parameter values from file and folder names, such as run_1.5kg_03.csv.

In a pattern such as "run_{mass}kg_*", braces stand for a number and `*` for any text within one
name. A number that could be read in two ways is refused, since a wrong label would spoil the fit.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

# The decimal mark may be a point, a comma or a p, as in 1p5.
_NUMBER = r"\d+(?:[.,p]\d+)?(?:e[-+]?\d+)?"
# These may stand for a minus sign, as in n20degC, m20degC, neg_20degC or a typographic dash.
_SIGN_WORD = re.compile(r"(?i)(?<![^\W\d_])[nm]$|(?:neg(?:ative)?|minus)[_ ]?$|[‐-―]$")
# A point just before the number may be a decimal one, as in run_.5kg.
_LEADING_POINT = re.compile(r"(?<![^\W_])\.$")
# The comma in 1,000 may be a decimal mark or a thousands separator.
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class _Label(NamedTuple):
    """A number that was found in a name.

    Attributes:
        number: its text, with any sign.
        before: the path up to the number, or nothing if the pattern spells out what precedes it.
    """

    number: str
    before: str

    @property
    def value(self) -> float:
        return float(re.sub("[,pP]", ".", self.number))

    @property
    def prefix(self) -> str:
        """The word that runs into the number, in lower case, with any hyphen that follows it."""
        return re.split(r"[^a-z]", self.before.lower().removesuffix("-"))[-1] + "-" * (
            self.before.endswith("-")
        )


def _literal(text: str) -> str:
    """Return a regular expression for a pattern's own text, in which `*` is a wildcard."""
    return re.escape(text).replace(r"\*", "[^/]*?")


def _labels_of(log: Path, pattern: str, parts: list[str]) -> list[_Label]:
    """Return the numbers of the match that ends deepest in the log's absolute path.

    `parts` alternates between the pattern's own text and the names in its braces.
    """
    is_open = [before[-1:] in ("", "*") for before in parts[:-1:2]]
    form = ""
    for before, follows_anything in zip(parts[:-1:2], is_open, strict=True):
        # After a wildcard, a hyphen that follows a letter or a digit only separates.
        sign = r"(?:(?<![^\W_])[-+])?" if follows_anything else r"[-+]?"
        form += _literal(before) + rf"(?<!\d)(?<!\d[.,p])({sign}{_NUMBER})(?!\d|[.,p]\d)"
    path = log.absolute().as_posix().replace("−", "-")
    by_depth, ends = dict[int, dict[tuple[float, ...], list[_Label]]](), set()
    for match in re.finditer(f"(?i)(?={form}{_literal(parts[-1])})", path):
        # Only the first match that ends here counts, so -20 is not also read as 20.
        if (end := match.end(len(is_open))) not in ends:
            ends.add(end)
            labels = [
                _Label(match[at], path[: match.start(at)] if follows_anything else "")
                for at, follows_anything in enumerate(is_open, 1)
            ]
            readings = by_depth.setdefault(path.count("/", 0, end), {})
            readings[tuple(label.value for label in labels)] = labels
    if not by_depth:
        raise ValueError(f"{log} does not fit the pattern {pattern!r}. Rename it, or leave it out.")
    if len(readings := by_depth[max(by_depth)]) > 1:
        raise ValueError(
            f"{log} fits the pattern {pattern!r} in several ways: {sorted(readings)}. Add the text "
            "that stands around the value."
        )
    return next(iter(readings.values()))


def _other_reading(label: _Label, name: str, prefixes: set[str]) -> str | None:
    """Return what else the number may mean, or None if it is unambiguous.

    `prefixes` holds the prefixes of this parameter's number in all the logs.
    """
    stem, mark = label.prefix[:-1], label.prefix[-1:]
    # In a campaign of m1kg and m2kg, the m names the mass.
    is_initial = prefixes == {name[:1].lower()}
    # Beside T20 or Tp20, the names Tn20 and T-20 are signed.
    has_twin = mark in ("n", "m", "-") and bool(prefixes & {stem, stem + "p"})
    if has_twin or (_SIGN_WORD.search(label.before) and not is_initial):
        return f"-{label.number}"
    if _LEADING_POINT.search(label.before):
        return f"0.{label.number}"
    return label.number.replace(",", "") if _THOUSANDS.fullmatch(label.number) else None


def labels_in_names(
    logs: Sequence[Path], pattern: str, names: Sequence[str]
) -> list[dict[str, float]]:
    """Return, for each log, the parameters that the pattern holds. An ambiguous one is refused."""
    parts = re.split(r"\{([^{}]*)\}", pattern.replace("\\", "/"))
    fields = parts[1::2]
    if not fields or not set(fields) <= set(names) or len(set(fields)) < len(fields):
        raise ValueError(
            f"The pattern {pattern!r} must hold some of the parameters {list(names)} in braces, "
            f"each once, as in 'run_{{{names[0]}}}kg_*'."
        )
    rows = [_labels_of(log, pattern, parts) for log in logs]
    for name, labels in zip(fields, zip(*rows, strict=True), strict=True):
        prefixes = {label.prefix for label in labels}
        for log, label in zip(logs, labels, strict=True):
            if other := _other_reading(label, name, prefixes):
                raise ValueError(
                    f"{log} is ambiguous: by the pattern {pattern!r}, {name} may be "
                    f"{label.value:g} or {other}. Give the values in a table (--param-table), or "
                    "write plain numbers such as -20 and 0.5 in the names. If the text before the "
                    "number is no part of it, add that text to the pattern."
                )
    return [{name: label.value for name, label in zip(fields, row, strict=True)} for row in rows]
