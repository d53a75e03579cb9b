"""Which rows to hold out together.

Rows of one run share their errors, and rows at one parameter value say nothing about the values
between. Holding out single rows of such data would reward a model that memorises them.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.runtime.checks import require_choice

# Each costs a fit of every model.
_MOST_FOLDS = 4
# With more groups than this, one held-out share of them says enough.
FEW_GROUPS, _HELD_OUT_SHARE = 30, 0.15
# Smaller groups, on average, are single rows that happen to touch.
LEAST_GROUP_ROWS = 4
# Runs are cut into this many parts, unless each value has as many, so that it outlives a loss.
_PARTS = 3


class Folds(NamedTuple):
    # "rows", "runs" or "values".
    kind: str
    held_out: Bool[np.ndarray, "folds rows"]
    # Rows with one label form one recording, which is identified as a whole.
    recordings: Int[np.ndarray, " rows"]

    def take(self, rows: Bool[np.ndarray, " rows"]) -> "Folds":
        return Folds(self.kind, self.held_out[:, rows], self.recordings[rows])


def _labels(*columns: Any) -> Int[np.ndarray, " rows"]:
    """The rank of each row among the distinct ones. `np.unique` along an axis is far slower."""
    labels = np.zeros(len(columns[0]), int)
    for column in np.column_stack(columns).T:
        ranks = np.unique(column, return_inverse=True)[1]
        labels = np.unique(labels * len(ranks) + ranks, return_inverse=True)[1]
        if labels.max() + 1 == len(labels):
            break
    return labels


def distinct_rows(rows: Rows) -> Int[np.ndarray, " distinct"]:
    """Indices of the rows that are no copy of an earlier one."""
    return np.sort(np.unique(_labels(*rows[:4]), return_index=True)[1])


def _at_corner(params: Float[np.ndarray, "rows p"]) -> Bool[np.ndarray, " rows"]:
    return ((params == params.min(0)) | (params == params.max(0))).all(1)


def make_folds(
    rows: Rows, runs: Int[np.ndarray, " rows"], kind: str, rng: np.random.Generator
) -> Folds:
    require_choice(kind, ("auto", "rows", "runs", "values"), "hold_out")
    params = np.asarray(rows.params)
    values = _labels(np.zeros(rows.size), params)
    runs = _labels(runs)
    most_groups = len(distinct_rows(rows)) / LEAST_GROUP_ROWS
    has_runs, has_values = runs.max() < most_groups, values.max() < most_groups
    # Without a corner of Π the model would have to extrapolate, which no query asks of it.
    inner = ~_at_corner(params)
    if kind == "auto":
        kind = "values" if has_values and inner.any() else "runs" if has_runs else "rows"
    if kind == "values" and not inner.any():
        raise ValueError(
            'hold_out="values" needs a parameter value between the extremes. Record at a third '
            'value, or use hold_out="runs".'
        )
    if kind == "values":
        held_out = _whole_levels(params, values) or _deal(values, values, inner, rng)
    elif kind == "runs":
        if runs.max() + 1 < _PARTS * (values.max() + 1):
            runs = _labels(runs, _parts_of(runs))
        held_out = _deal(runs, values, np.ones(rows.size, bool), rng)
    else:
        copies = _labels(*map(np.asarray, rows[:4]))
        held_out = _deal(copies, values, np.ones(rows.size, bool), rng)
    return Folds(kind, np.array(held_out), runs if has_runs else values)


def _whole_levels(
    params: Float[np.ndarray, "rows p"], values: Int[np.ndarray, " rows"]
) -> list[np.ndarray]:
    """On a grid of values, the neighbours of a missing node still show its level of each
    parameter. Only the loss of a whole level tests the gaps."""
    gridded = [
        column
        for column in params.T
        if 2 < len(np.unique(column)) <= min((values.max() + 1) / 2, FEW_GROUPS)
    ]
    folds = []
    for column in gridded:
        inner = np.unique(column)[1:-1]
        count = min(len(inner), max(_MOST_FOLDS // len(gridded), 2))
        folds += [np.isin(column, inner[first::count]) for first in range(count)]
    return folds


def _deal(
    groups: Int[np.ndarray, " rows"],
    values: Int[np.ndarray, " rows"],
    eligible: Bool[np.ndarray, " rows"],
    rng: np.random.Generator,
) -> list[np.ndarray]:
    # Dealing groups out in order of their parameters keeps neighbours in different folds.
    first_rows = np.flatnonzero(eligible)[np.unique(groups[eligible], return_index=True)[1]]
    order = groups[first_rows[np.argsort(values[first_rows], kind="stable")]]
    if len(order) > FEW_GROUPS:
        return [np.isin(groups, rng.permutation(order)[: round(_HELD_OUT_SHARE * len(order))])]
    count = min(len(order), _MOST_FOLDS)
    return [np.isin(groups, order[first::count]) for first in range(count)]


def _parts_of(runs: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    _, first, lengths = np.unique(runs, return_index=True, return_counts=True)
    return _PARTS * (np.arange(len(runs)) - first[runs]) // lengths[runs]
