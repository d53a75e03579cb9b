"""Which rows a window reads, and the ladder of windows that are cross-validated.

A window holds means over spans that widen with age. That averages noise, and keeps hidden states
and dead time in view. A long and a short window are tried at every time scale and horizon that the
runs allow.
"""

import itertools
from dataclasses import dataclass

import numpy as np

# A recording is scored in this many blocks, so that a disturbed part of it counts for less.
BLOCKS = 8
# Edges of the spans, in strides before the newest sample.
_LONG_PAST = 0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 23, 32
_SHORT_PAST = 0, 1, 2, 4
# Between one stride and the next. The spans of neighbouring scales then overlap well.
_SCALE_RATIO = 3
# With many channels the spans are fewer, to keep about the usual number of columns. They fall below
# a few only to keep the most.
_USUAL_COLUMNS, _MOST_COLUMNS, _FEW_SPANS = 48, 130, 4
# In strides: no outputs at all, the next one, and one far enough for a slow effect to show.
_HORIZONS = 0, 1, 4


@dataclass(frozen=True)
class Layout:
    """Predict the outputs' mean over one stride, `ahead` strides after the newest output read.

    Attributes:
        stride: rows in the narrowest span.
        ahead: 0 reads no outputs at all, as suits a force that its inputs alone explain.
        same_row: also read the input logged beside the predicted row, which may act within it.
    """

    stride: int
    past: tuple[int, ...]
    ahead: int
    same_row: bool

    @property
    def scale(self) -> tuple[int, int]:
        return self.stride, self.ahead

    @property
    def lead(self) -> int:
        """Rows from the newest output that is read to the last that is predicted."""
        return self.stride * max(self.ahead, 1)

    @property
    def span(self) -> int:
        """Rows from the oldest that is read to the last that is predicted."""
        return self.lead + self.stride * self.past[-1]

    @property
    def hop(self) -> int:
        """Rows between windows. Closer ones would repeat each other."""
        return -(-self.stride // 2)

    @property
    def least_rows(self) -> int:
        return self.span + BLOCKS * self.hop

    @property
    def output_edges(self) -> np.ndarray:
        """In rows before the predicted one, as are the input edges."""
        return self.lead + self.stride * np.array(self.past if self.ahead else self.past[:1])

    @property
    def input_edges(self) -> np.ndarray:
        coming = np.arange(0, self.lead, self.stride)
        earlier = self.lead + self.stride * np.array(self.past[:-1])
        return 1 + np.concatenate([np.full(int(self.same_row), -1), coming, earlier])

    def __str__(self) -> str:
        back = f"{self.stride * self.past[-1]} back"
        return f"window {back}, {self.lead} ahead" if self.ahead else f"inputs {back}"


def _thinned(past: tuple[int, ...], spans: int) -> tuple[int, ...]:
    if spans >= len(past) - 1:
        return past
    return 0, *np.unique(np.geomspace(1, past[-1], spans).round().astype(int)).tolist()


def ladder(rows: int, n: int, m: int) -> list[Layout]:
    """The layouts that leave at least half of a run of this many rows to predict."""
    spans = max(_USUAL_COLUMNS // (n + m), min(_MOST_COLUMNS // (n + m), _FEW_SPANS), 1)
    strides = itertools.takewhile(lambda s: s < rows, (_SCALE_RATIO**k for k in itertools.count()))
    layouts = [
        # Under feedback the same row's input gives the output away, so one shape does without it.
        Layout(stride, _thinned(past, spans), ahead, (ahead, past) != (1, _LONG_PAST))
        for stride in strides
        for past in (_LONG_PAST, _SHORT_PAST)
        for ahead in _HORIZONS
        # With no inputs either, only the outputs' level is left to read, and once is enough.
        if ahead or m or (stride, past) == (1, _SHORT_PAST)
    ]
    usable = [each for each in layouts if max(2 * each.span, each.least_rows) <= rows]
    return list(dict.fromkeys(usable))
