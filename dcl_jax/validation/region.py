"""The training region is the box that the training data covered.

Outside it a model must extrapolate. So this module also finds where a recording or a prediction
leaves it, for their warnings. A prediction is a forecast, which continues a measured past, or a
rollout, which iterates the one-step model from a given state. In shapes, n, m and p count the
measured states, the controls and the parameters, and a row is one transition.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Rows
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.numbers import ROUNDING
from dcl_jax.search.box import Box

# A coordinate may leave its trained range by this share of that range.
MARGIN = 0.05
# A lone sample outside the region, or up to this share of the samples, is taken for a sensor's
# spike and not for real motion, so it is not reported.
_SPIKES = 0.005


class Region(NamedTuple):
    """The ranges of the states, controls and parameters in the data. `params` is the default Π."""

    states: Box
    controls: Box
    params: Box
    # This is the root mean square of one step's change in each measured state. It is the error of
    # predicting no change, and so the scale against which a model's one-step errors are judged.
    change: Float[AnyArray, " n"]


class Training(eqx.Module):
    """What a model was fitted on. `columns` and `region` are of the channels that it keeps.

    A fit keeps all outputs and inputs but those that tell nothing new, such as constants or copies.

    Attributes:
        rows: the number of transitions in all of the data.
        levels: the number of levels of each parameter.
        hold_out: what cross-validation left out: "groups", "values", "runs", "rows" or "none". If
            its folds were of several kinds, this is the earliest of them in that list.
        label_counts: a row for each distinct label that the fit read. Its p + 1 columns hold that
            θ, and then the number of recordings that had it. It is None if the labels were too many
            to list.
    """

    columns: Columns = eqx.field(static=True)
    region: Region
    rows: Int[AnyArray, ""]
    levels: Int[AnyArray, " p"]
    hold_out: str = eqx.field(static=True)
    label_counts: Float[AnyArray, "labels columns"] | None = None

    @property
    def bounds(self) -> Box:
        """Return the default Π, which is the box of the training parameters."""
        return self.region.params


def region_of(rows: Rows) -> Region:
    states, controls, params = (
        Box(values.min(0), values.max(0)) for values in (rows.states, rows.controls, rows.params)
    )
    # The measured states come first, before any past samples that are stacked onto them.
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
    """Yield a phrase for each state, control or parameter that leaves the training region.

    `model` is anything with `columns` and a `region`. States and controls may leave their range by
    the share `margin` of it, and parameters by MARGIN. `slack` is a further allowance for each
    state, in its own unit.
    """
    columns, region = model.columns, model.region
    groups = [
        (columns.states, states, region.states, margin, np.broadcast_to(slack, states.shape[1:])),
        (columns.controls, controls, region.controls, margin, np.zeros(controls.shape[1])),
        (columns.params, params[None], region.params, MARGIN, np.zeros(len(params))),
    ]
    for names, values, box, share, extras in groups:
        sides = map(np.asarray, box)
        # The states' box may also cover stacked past samples. Those come last and have no names, so
        # the zip stops before them.
        for name, column, low, high, extra in zip(names, values.T, *sides, extras, strict=False):
            allowed = share * (high - low) + extra + ROUNDING * max(abs(low), abs(high))
            beyond = np.maximum(low - column, column - high)
            # Not every sample can be a spike, or a single point such as θ would never be reported.
            most_spikes = min(max(1, _SPIKES * len(column)), max(len(column) - 1, 0))
            if np.sum(beyond > allowed) > most_spikes:
                yield (
                    f"{name} reaches {column[beyond.argmax()]:.4g}, and training covered "
                    f"{low:.4g} to {high:.4g}"
                )
