"""Fault models: the usual ways in which a log is wrong, and how to undo each.

offset:      reading(k) = truth(k) + value
gain:        reading(k) = value · truth(k)
time shift:  reading(k) = truth(k - value)
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Rows
from dcl_jax.diagnostics.residual_tests import run_bounds
from dcl_jax.models.model import Model

OFFSET, GAIN, SHIFT = "offset", "gain", "time_shift"


class Fault(NamedTuple):
    """An offset, a gain or a time shift that some channels share. A size of 0 is no fault.

    Attributes:
        channels: indices that count the outputs, and then the inputs.
        size: for an offset, what is taken off a reading, in units of `scale`. For a gain, a reading
            is corrected by the factor 1 + size. For a shift, it is the rows by which the channels
            are logged late.
    """

    kind: str
    channels: tuple[int, ...]
    size: float = 0.0
    scale: float = 1.0

    @property
    def value(self) -> float:
        """Return the fault as a user would state it. A gain is the reading over the truth."""
        return 1 / (1 + self.size) if self.kind == GAIN else self.size * self.scale


def _moved(values: np.ndarray, rows: Rows, by: int) -> np.ndarray:
    """Return the values from `by` rows later. Each run's first and last values are held."""
    return values[np.clip(np.arange(rows.size) + by, *run_bounds(rows))]


def _undone(values: np.ndarray, rows: Rows, fault: Fault) -> np.ndarray:
    if fault.kind == OFFSET:
        return values - fault.value
    if fault.kind == GAIN:
        return values * (1 + fault.size)
    return _moved(values, rows, round(fault.size))


def undo(rows: Rows, faults: Sequence[Fault]) -> Rows:
    """Return the rows with the faults undone in order. `rows` must have no delays stacked."""
    n = rows.sizes[0]
    before, after = np.hstack([rows.states, rows.controls]), np.array(rows.next_states)
    for fault in faults:
        channels, outputs = list(fault.channels), [at for at in fault.channels if at < n]
        before[:, channels] = _undone(before[:, channels], rows, fault)
        after[:, outputs] = _undone(after[:, outputs], rows, fault)
    return rows._replace(states=before[:, :n], controls=before[:, n:], next_states=after)


def output_gains(faults: Sequence[Fault], n: int) -> Float[np.ndarray, " n"]:
    """Return the size of each output's gain under these faults, which is 1 if it has none."""
    gains = np.ones(n)
    for fault in faults:
        if fault.kind == GAIN:
            gains[[at for at in fault.channels if at < n]] *= abs(fault.value)
    return gains


def channel_spans(model: Model) -> list[float]:
    """Return the range of each output and input in the known runs, or 1 if it had none."""
    states, controls = (np.ptp(box, axis=0) for box in model.training.region[:2])
    return [
        span or 1.0 for span in np.append(states[: len(model.columns.states)], controls).tolist()
    ]


def suspects(model: Model) -> list[Fault]:
    """Return the faults to try on a strange recording, each of size 0.

    Each channel may have an offset, a gain or a shift. All outputs may also share a gain, and all
    inputs a gain or a shift. A lone output gets no shift, since that of the inputs stands for it.
    """
    n, spans = len(model.columns.states), channel_spans(model)
    outputs, inputs = tuple(range(n)), tuple(range(n, len(spans)))
    singles = [(at,) for at in outputs + inputs]
    faults = [Fault(OFFSET, channels, scale=spans[channels[0]]) for channels in singles]
    faults += [Fault(GAIN, channels) for channels in [*singles, outputs, inputs] if channels]
    faults += [
        Fault(SHIFT, channels) for channels in [inputs, *singles[0 if n > 1 else 1 :]] if channels
    ]
    return list(dict.fromkeys(faults))


def names_of(columns: Columns, fault: Fault) -> list[str]:
    return [[*columns.states, *columns.controls][at] for at in fault.channels]


def describe(columns: Columns, fault: Fault) -> str:
    """Return the fault in words, such as "x reads about 5% high"."""
    names, value = names_of(columns, fault), fault.value
    subject, many = ", ".join(names), len(names) > 1
    reads, be = (f"{subject} read", "are") if many else (f"{subject} reads", "is")
    if fault.kind == OFFSET:
        return f"{reads} about {abs(value):.2g} too {'high' if value > 0 else 'low'}"
    if fault.kind == SHIFT:
        rows = round(abs(value))
        side = "late" if value > 0 else "early"
        return f"{subject} {be} logged about {rows} row{'s' * (rows > 1)} {side}"
    if 0.5 < value < 1.5:
        return f"{reads} about {100 * abs(value - 1):.2g}% {'high' if value > 1 else 'low'}"
    return f"{reads} about {value:.3g} times the truth"
