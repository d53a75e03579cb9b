"""The lag structure of a NARX model: which rows a window reads, and which layouts are tried.

In place of single lags, a window holds means over spans of rows that widen with age. That averages
noise, and keeps hidden states and dead time in view. A row is one sample of a recording, and a
channel is one output or one input. Each span of each channel is one column of the window.

Cross-validation tries a ladder of layouts: a long and a short window at every time scale and
horizon that the runs allow. The time scale is the stride, which is the narrowest span's width.
"""

from dataclasses import dataclass

import numpy as np

# A recording is cut in time into this many blocks, so that the loss can give a disturbed one less
# weight.
BLOCKS = 8
# These are the edges of a long and a short window's spans, in strides before the newest sample.
_LONG_PAST = 0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 23, 32
_SHORT_PAST = 0, 1, 2, 4
# Each stride is this many times the one before. The spans of neighbouring scales then overlap well.
_SCALE_RATIO = 3
# With many channels the spans are fewer, so that a window keeps about _USUAL_COLUMNS columns. A
# channel gets fewer than _FEW_SPANS spans only to keep the window near _MOST_COLUMNS.
_USUAL_COLUMNS, _MOST_COLUMNS, _FEW_SPANS = 48, 130, 4
# These are the horizons, in strides. 0 reads no outputs at all, 1 predicts the next stride, and 4
# lies far enough ahead for a slow effect to show.
_HORIZONS = 0, 1, 4


@dataclass(frozen=True)
class Layout:
    """A layout says which rows a window reads, and which it predicts.

    It predicts the outputs' mean over one stride, `ahead` strides after the newest output read.

    Attributes:
        stride: the number of rows in the narrowest span.
        past: the edges of the spans, in strides before the newest output that is read.
        ahead: the horizon in strides. At 0 no outputs are read at all, as suits a force that its
            inputs alone explain.
        same_row: whether the input logged beside the predicted row is read too, since it may act
            within that row.
    """

    stride: int
    past: tuple[int, ...]
    ahead: int
    same_row: bool

    @property
    def lead(self) -> int:
        """The last row that is predicted lies this many rows after the newest output read."""
        return self.stride * max(self.ahead, 1)

    @property
    def span(self) -> int:
        """A window covers this many rows, from the oldest that is read to the last predicted."""
        return self.lead + self.stride * self.past[-1]

    @property
    def hop(self) -> int:
        """Successive windows lie this many rows apart. Closer ones would repeat each other."""
        return -(-self.stride // 2)

    @property
    def least_rows(self) -> int:
        """A run of this many rows has at least one window for each block."""
        return self.span + BLOCKS * self.hop

    @property
    def output_edges(self) -> np.ndarray:
        """These are the edges of the outputs' spans, in rows before the last predicted one."""
        return self.lead + self.stride * np.array(self.past if self.ahead else self.past[:1])

    @property
    def input_edges(self) -> np.ndarray:
        """These are the edges of the inputs' spans, in rows before the last predicted one.

        They lie one row before the outputs' edges, since an input first shows in the next row. They
        also cover the rows between the newest output that is read and the prediction.
        """
        coming = np.arange(0, self.lead, self.stride)
        earlier = self.lead + self.stride * np.array(self.past[:-1])
        return 1 + np.concatenate([np.full(int(self.same_row), -1), coming, earlier])

    def __str__(self) -> str:
        back = f"{self.stride * self.past[-1]} back"
        return f"window {back}, {self.lead} ahead" if self.ahead else f"inputs {back}"


def _thinned(past: tuple[int, ...], spans: int) -> tuple[int, ...]:
    """Return the edges of at most this many spans. Thinned edges are spaced geometrically."""
    if spans >= len(past) - 1:
        return past
    return 0, *np.unique(np.geomspace(1, past[-1], spans).round().astype(int)).tolist()


def ladder(rows: int, n: int, m: int) -> list[Layout]:
    """Return the layouts that leave at least half of a run of this many rows to predict.

    The machine has `n` outputs and `m` inputs.
    """
    spans = max(_USUAL_COLUMNS // (n + m), min(_MOST_COLUMNS // (n + m), _FEW_SPANS), 1)
    # These are more strides than can fit, and the longest are dropped below.
    strides = [_SCALE_RATIO**power for power in range(rows.bit_length())]
    layouts = [
        # Under feedback, a row's input is computed from that row's output and gives it away. So the
        # long window that predicts the next stride does without that input.
        Layout(stride, _thinned(past, spans), ahead, (ahead, past) != (1, _LONG_PAST))
        for stride in strides
        for past in (_LONG_PAST, _SHORT_PAST)
        for ahead in _HORIZONS
        # At horizon 0 and with no inputs, a window is empty and predicts only the outputs' mean
        # from θ. One such layout is enough.
        if ahead or m or (stride, past) == (1, _SHORT_PAST)
    ]
    usable = [layout for layout in layouts if max(2 * layout.span, layout.least_rows) <= rows]
    return list(dict.fromkeys(usable))
