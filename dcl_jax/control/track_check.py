"""Reasons to doubt a track, from `identify`'s check on stretches of its recording, and its band.

A track is the series of estimates that `track` returns, and its band is their intervals. A doubt is
a warning's text with its short code, and a reading is what `identify` finds on one stretch.

A stretch is an excerpt of the recording, about as long as a known run. It is strange if its
residuals are unlike those of the known runs. A jump of θ, which is no fault here, makes a stretch
strange as a whole, but leaves most of its parts ordinary. So where the parts of a strange stretch
disagree on θ, only the doubts that most of the parts share are reported.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Recording, Rows
from dcl_jax.diagnostics.doubts import Doubt, on_bounds
from dcl_jax.diagnostics.reading import Identifier, Reading, stretch_of
from dcl_jax.estimation.identify import doubts_of
from dcl_jax.models.checks import query_rows
from dcl_jax.models.interface import Settings
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.search.box import Box

# At most _MOST_STRETCHES stretches are checked, evenly spread. A stretch has _USUAL_ROWS rows if
# the model does not know the length of its known runs.
_MOST_STRETCHES, _USUAL_ROWS = 8, 500
# A strange stretch is cut into _PARTS parts, and a doubt must hold in _AGREEING of them.
_PARTS, _AGREEING = 4, 3
# The parts agree on θ if their intervals at this level overlap.
_AGREEMENT_LEVEL = 0.999
# These warnings of `identify` hold for a track too. The others concern a single estimate.
_CODES = (
    "unexplained",
    "unusual_motion",
    "outside_training",
    "two_values",
    "untested_gap",
    "second_minimum",
    "one_group",
)
# A track is on a bound if it stays there for this share of its rows.
_ON_BOUND = 0.1


def recording_doubts(model: Model, recordings: list[Recording], box: Box) -> list[Doubt]:
    """Return `identify`'s doubts about stretches of the recordings, at most one for each code.

    `recordings` have all of the model's columns, and `box` is the searched Π.
    """
    # `core` is the model without the channels that the fit left out, and `rows` lack them too.
    identifier = Identifier(model.core, Settings(box), may_drift=True)
    rows = query_rows(model, recordings, stacked=False)
    usual = _USUAL_ROWS if identifier.baseline is None else int(identifier.baseline.rows)
    count = int(np.clip(rows.size // usual, 1, _MOST_STRETCHES))
    size = rows.size if rows.size < 2 * usual else usual
    by_code: dict[str, Doubt] = {}
    for stretch in _cut(rows, count, size):
        whole = _read(identifier, stretch)
        doubts = _doubts(identifier, whole)
        if whole and whole.is_strange:
            parts = [_read(identifier, part) for part in _cut(stretch, _PARTS, size // _PARTS)]
            if not _agree(parts):
                votes = Counter(doubt.code for part in parts for doubt in _doubts(identifier, part))
                doubts = [doubt for doubt in doubts if votes[doubt.code] >= _AGREEING]
        by_code = {doubt.code: doubt for doubt in doubts} | by_code
    return list(by_code.values())


def _cut(rows: Rows, count: int, size: int) -> list[Rows]:
    """Return `count` evenly spread stretches of `size` rows."""
    firsts = np.linspace(0, rows.size - size, count).astype(int)
    return [stretch_of(rows, np.s_[first : first + size]) for first in firsts]


def _read(identifier: Identifier, rows: Rows) -> Reading | None:
    """Identify a stretch, or return None if it gives no estimate.

    An unbroken part of it must be longer than the `delays`, the past samples in the model's state.
    """
    longest = np.diff(np.flatnonzero(rows.starts), append=rows.size).max(initial=0)
    return identifier.read_rows(rows) if longest > identifier.model.delays else None


def _agree(parts: list[Reading | None]) -> bool:
    """Return whether every part was read, and some θ lies in all of their intervals."""
    ends = np.array([part.interval.ends(_AGREEMENT_LEVEL) for part in parts if part])
    return len(ends) == len(parts) and bool((ends[:, 0].max(0) <= ends[:, 1].min(0)).all())


def _doubts(identifier: Identifier, reading: Reading | None) -> list[Doubt]:
    """Return the reading's doubts that apply to a track, one for each code."""
    doubts = doubts_of(identifier, reading) if reading else []
    return list({doubt.code: doubt for doubt in doubts if doubt.code in _CODES}.values())


def band_doubts(
    model: Model, box: Box, params: Float[AnyArray, "rows p"], widths: Float[AnyArray, "rows p"]
) -> Iterator[Doubt]:
    """Yield doubts for parameters that the track tells nothing about, or that stay on a bound.

    `params` are the track's estimates of the p parameters, and `widths` those of their intervals.
    The track tells nothing if the median width is as large as the range in `box`, or if
    cross-validation could not identify the parameter.
    """
    is_vague = np.median(widths, axis=0) >= box.span
    if model.ensemble is not None:
        is_vague |= ~np.asarray(model.ensemble.validation.passed)
    is_vague &= box.span > 0
    if is_vague.any():
        names = ", ".join(np.array(model.columns.params)[is_vague])
        yield Doubt(
            "not_identifiable",
            f"The track tells nothing about {names}: it is no better than a guess within the "
            "range. Drive the machine as in the known runs, and see the fit's report.",
        )
    # `on_bounds` warns of a value at 0 or 1, which stand for the bounds. It gets the quantile that
    # is nearer to its bound, or the middle for a parameter that has been warned of above.
    low, high = map(box.unit, np.quantile(params, [_ON_BOUND, 1 - _ON_BOUND], axis=0))
    nearest = np.where(low < 1 - high, low, high)
    yield from on_bounds(model.training, box, np.where(is_vague, 0.5, nearest))
