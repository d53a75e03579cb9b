"""Fault models: the usual ways in which a log is wrong, and how to undo each.

    offset:      reading(k) = truth(k) + value
    gain:        reading(k) = value · truth(k)
    time shift:  reading(k) = truth(k - value)

Here k is the row. `identify` fits these faults where the user asks for a gain or an offset, and
tries them as causes of a recording that is unlike the known runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Rows
from dcl_jax.diagnostics.residual_tests import run_bounds
from dcl_jax.models.model import Model

OFFSET, GAIN, SHIFT = "offset", "gain", "time_shift"


class Fault(NamedTuple):
    """An offset, a gain or a time shift that some channels share. A size of 0 is no fault.

    Attributes:
        channels: indices that count the outputs, and then the inputs.
        size: the unknown that is fitted. For an offset, it is what is taken off a reading, in units
            of `scale`. For a gain, a reading is corrected by the factor 1 + size. For a shift, it
            is the rows by which the channels are logged late.
        scale: for an offset, the channel's range in the known runs. It is otherwise 1.
    """

    kind: str
    channels: tuple[int, ...]
    size: float = 0.0
    scale: float = 1.0

    @property
    def value(self) -> float:
        """Return the fault as a user would state it. A gain is the reading over the truth."""
        return 1 / (1 + self.size) if self.kind == GAIN else self.size * self.scale


def _undone(values: np.ndarray, rows: Rows, fault: Fault) -> np.ndarray:
    """Return the values without the fault. A shift holds each run's first and last values."""
    if fault.kind == OFFSET:
        return values - fault.value
    if fault.kind == GAIN:
        return values * (1 + fault.size)
    return values[np.clip(np.arange(rows.size) + round(fault.size), *run_bounds(rows))]


def undo(rows: Rows, faults: Sequence[Fault]) -> Rows:
    """Return the transitions with the faults undone in order.

    The states in `rows` must be the outputs alone, with no past samples (delays) stacked onto them.
    """
    n = rows.sizes[0]
    before, after = np.hstack([rows.states, rows.controls]), np.array(rows.next_states)
    for fault in faults:
        channels = list(fault.channels)
        outputs = [channel for channel in channels if channel < n]
        before[:, channels] = _undone(before[:, channels], rows, fault)
        after[:, outputs] = _undone(after[:, outputs], rows, fault)
    return rows._replace(states=before[:, :n], controls=before[:, n:], next_states=after)


def channel_spans(model: Model) -> list[float]:
    """Return the range of each output and input in the known runs, or 1 if it had none."""
    states, controls = (np.ptp(box, axis=0) for box in model.training.region[:2])
    spans = np.append(states[: len(model.columns.states)], controls)
    return np.where(spans > 0, spans, 1.0).tolist()


def suspects(model: Model) -> list[Fault]:
    """Return the faults, each of size 0, to try on a recording that is unlike the known runs.

    Each channel may have an offset, a gain or a shift. All outputs may also share a gain, and all
    inputs a gain or a shift. A lone output gets no shift, since the opposite shift of the inputs
    has the same effect.
    """
    n, m, _ = model.columns.sizes
    outputs, inputs = tuple(range(n)), tuple(range(n, n + m))
    singles = [(channel,) for channel in range(n + m)]
    shifted = singles if n > 1 else singles[1:]
    faults = [Fault(OFFSET, (k,), scale=span) for k, span in enumerate(channel_spans(model))]
    faults += [Fault(GAIN, channels) for channels in [*singles, outputs, inputs] if channels]
    faults += [Fault(SHIFT, channels) for channels in [inputs, *shifted] if channels]
    return list(dict.fromkeys(faults))


def describe(columns: Columns, fault: Fault) -> str:
    """Return the fault in words, such as "x reads about 5% high"."""
    value = fault.value
    subject = ", ".join(columns.names[channel] for channel in fault.channels)
    reads, be = ("read", "are") if len(fault.channels) > 1 else ("reads", "is")
    if fault.kind == OFFSET:
        return f"{subject} {reads} about {abs(value):.2g} too {'high' if value > 0 else 'low'}"
    if fault.kind == SHIFT:
        rows = round(abs(value))
        side = "late" if value > 0 else "early"
        return f"{subject} {be} logged about {rows} {'rows' if rows > 1 else 'row'} {side}"
    if 0.5 < value < 1.5:
        side = "high" if value > 1 else "low"
        return f"{subject} {reads} about {100 * abs(value - 1):.2g}% {side}"
    return f"{subject} {reads} about {value:.3g} times the truth"
