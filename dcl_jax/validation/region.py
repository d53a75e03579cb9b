"""What the training data covered, and where a recording or a rollout leaves that."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Rows
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.numbers import SLACK
from dcl_jax.search.box import Box

# A share of a coordinate's trained range.
MARGIN = 0.05
# A lone sample outside, or this share of them, is a spike, which the loss ignores.
_SPIKES = 0.005


class Region(NamedTuple):
    """`params` is the default Π."""

    states: Box
    controls: Box
    params: Box
    # Root mean square of one step's change in each measured state.
    change: Float[AnyArray, " n"]


class Training(eqx.Module):
    """What a model was fitted on. `columns` and `region` are of the channels that it keeps.

    Attributes:
        levels: how many each parameter had.
        hold_out: what was left out: "groups", "values", "runs", "rows" or "none".
        label_counts: each label that the fit read, followed by the number of runs that had it.
    """

    columns: Columns = eqx.field(static=True)
    region: Region
    rows: Int[AnyArray, ""]
    levels: Int[AnyArray, " p"]
    hold_out: str = eqx.field(static=True)
    label_counts: Float[AnyArray, "labels columns"] | None = None

    @property
    def bounds(self) -> Box:
        return self.region.params


def region_of(rows: Rows) -> Region:
    states, controls, params = (
        Box(values.min(0), values.max(0)) for values in (rows.states, rows.controls, rows.params)
    )
    change = rows.next_states - rows.states[:, : rows.sizes[0]]
    return Region(states, controls, params, (change**2).mean(0) ** 0.5)


def excursions(
    model: Any,
    states: Float[np.ndarray, "samples n"],
    controls: Float[np.ndarray, "steps m"],
    params: Float[np.ndarray, " p"],
    slack: Any = 0.0,
    margin: float = MARGIN,
) -> Iterator[str]:
    """`slack` is a further allowance for each state, and `margin` is for states and controls."""
    columns, region = model.columns, model.region
    groups = [
        (columns.states, states, region.states, margin, np.broadcast_to(slack, states.shape[1:])),
        (columns.controls, controls, region.controls, margin, np.zeros(controls.shape[1])),
        (columns.params, params[None], region.params, MARGIN, np.zeros(len(params))),
    ]
    for names, values, box, share, extras in groups:
        sides = map(np.asarray, box)
        for name, column, low, high, extra in zip(names, values.T, *sides, extras, strict=False):
            allowed = share * (high - low) + extra + SLACK * max(abs(low), abs(high))
            beyond = np.maximum(low - column, column - high)
            if np.sum(beyond > allowed) > min(
                max(1, _SPIKES * len(column)), max(len(column) - 1, 0)
            ):
                yield (
                    f"{name} reaches {column[beyond.argmax()]:.4g}, and training covered "
                    f"{low:.4g} to {high:.4g}"
                )
