"""Matching of a pandas DataFrame's columns, or a Series's entries, to the model's names.

A user may then pass them in any order. Plain arrays, and tables with other names, go by position.
A label here is pandas's name of a column or entry, and not a run's known θ.
"""

import warnings
from collections.abc import Sequence
from typing import Any

Labels = tuple[str, ...] | None


def _if_named(labels: Any) -> Labels:
    """Return the labels as a tuple if they are all strings, and otherwise None."""
    # Timestamps and row numbers name nothing, and may be many.
    is_named = len(labels) and all(isinstance(label, str) for label in labels)
    return tuple(labels) if is_named else None


def column_labels(table: Any) -> Labels:
    """Return a table's column names, or None if it has none. A Series counts as one column."""
    if hasattr(table, "columns") and hasattr(table, "shape"):
        return _if_named(table.columns)
    return _if_named([table.name]) if hasattr(table, "iloc") else None


def entry_labels(vector: Any) -> Labels:
    """Return the names of a Series's entries, or None for anything that has no such names."""
    return _if_named(vector.index) if hasattr(vector, "iloc") and vector.ndim == 1 else None


def _folded(name: str) -> str:
    """Return a name in lower case, trimmed, and with one space between its words."""
    return " ".join(name.casefold().split())


def positions_of(
    labels: Labels, names: Sequence[str], what: str, others: Sequence[str] = ()
) -> list[int] | None:
    """Return the position of each of the model's `names` among a table's labels.

    Names are matched exactly, or else without regard to case and extra spaces. The result is None
    if the columns are to go by position, since the labels are not the model's. A partial match is
    an error, unless the counts agree and each matching label is already in its place, which gives a
    warning and None.

    `what` names the table in messages. `others` are the model's names for other roles, so that a
    control's name in the place of a missing state is an error too.
    """
    if labels is None:
        return None
    folded_labels, folded_names = list(map(_folded, labels)), list(map(_folded, names))
    for given, wanted in (list(labels), list(names)), (folded_labels, folded_names):
        # Names that differ only in case, such as t and T, can be matched only exactly.
        if set(wanted) <= set(given) and len(set(wanted)) == len(wanted):
            if twice := [name for name in wanted if given.count(name) > 1]:
                raise ValueError(f"{what} has several columns named {twice[0]!r}. Keep one.")
            return list(map(given.index, wanted))
    familiar = {*folded_names, *map(_folded, others)}
    matching = [(index, label) for index, label in enumerate(folded_labels) if label in familiar]
    if not matching:
        return None
    problem = f"{what} has the columns {list(labels)}, and the model needs {list(names)}"
    if len(labels) != len(names) or any(folded_names[index] != label for index, label in matching):
        raise ValueError(f"{problem}. Name them so, in any order, or pass a plain array.")
    warnings.warn(f"{problem}, so they are taken in that order.", stacklevel=2)
    return None


def by_name(value: Any, labels: Labels, names: Sequence[str], what: str) -> Any:
    """Return a DataFrame's columns or a Series's entries in the order of `names`, if they match."""
    positions = positions_of(labels, names, what)
    if labels is None or positions is None or positions == list(range(len(labels))):
        return value
    return value[[labels[index] for index in positions]]
