"""Sensor ablation: cross-validation without each channel, and with each output alone.

A channel is one output or input. Its worth is the factor by which the usual interval, that of a
recording like the known runs, widens without it. Each output is also tried alone, which shows
whether an output that is not missed only repeats the others, or tells nothing at all.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Float

from dcl_jax.data.redundancy import relations
from dcl_jax.estimation.assembly import select
from dcl_jax.estimation.fewer_channels import cross_validated
from dcl_jax.models.checks import require_model
from dcl_jax.models.model import Model
from dcl_jax.runtime.display import Shown, Table, progress_bar

# A channel is needed if some half-width grows by the factor _NEEDED without it, and helps if one
# grows by _HELPS. Below that, cross-validation on a few runs shows nothing for sure.
_NEEDED, _HELPS = 2.0, 1.2
# An output tells nothing alone if its interval spans this share of the range.
_BLIND = 0.5


@dataclass(frozen=True, repr=False)
class SensorWorth(Shown):
    """The accuracy with and without each channel. Printing gives a table.

    Each accuracy is an array over the parameters, which holds the usual half-widths of the 95%
    interval in your units. Where labels span decades, they are those at the top of the range. They
    are infinite where a parameter cannot be identified.

    Attributes:
        names: the parameters' names.
        accuracy: the half-widths with all channels.
        without: the half-widths with all but one output or input, by its name.
        alone: the half-widths with one output and no other, by its name. The inputs are kept.
        verdicts: a word for each channel. It is "needed" if some half-width doubles without it,
            "helps" if one grows by a fifth, "spare" if it tells only what the others do, and
            otherwise "worthless".
        notes: sentences on the channels that the fit had left out, such as constants and copies.
    """

    names: tuple[str, ...]
    accuracy: Float[np.ndarray, " p"]
    without: dict[str, Float[np.ndarray, " p"]]
    alone: dict[str, Float[np.ndarray, " p"]]
    verdicts: dict[str, str]
    notes: list[str]

    def _blocks(self) -> list[str | Table]:
        def cells(widths: np.ndarray | None) -> list[str]:
            if widths is None:
                return [""] * len(self.names)
            return [f"±{width:.2g}" if width < math.inf else "fails" for width in widths]

        heads = [f"{name}, {how}" for how in ("without it", "with it alone") for name in self.names]
        rows = [
            [name, *cells(self.without[name]), *cells(self.alone.get(name)), verdict]
            for name, verdict in self.verdicts.items()
        ]
        whole = ", ".join(map("{} {}".format, self.names, cells(self.accuracy)))
        table = [["channel", *heads, "verdict"], *rows]
        return [f"With all channels: {whole}.", table, *(f"Note: {note}" for note in self.notes)]


def _verdict(whole: np.ndarray, without: np.ndarray, is_telling: bool) -> str:
    """Return a channel's verdict, from the half-widths with all channels and without this one.

    `is_telling` says whether it identifies some parameter alone, or is related to another channel.
    """
    if (without > _HELPS * whole).any():
        return "needed" if (without > _NEEDED * whole).any() else "helps"
    return "spare" if is_telling else "worthless"


def sensor_worth(model: Model, *, progress: bool | None = None) -> SensorWorth:
    """Return the accuracy without each output or input, and with each output alone.

    It is cross-validated on the runs that the model keeps, with the folds of its fit. Only the
    windows and summaries are fitted again. The state-space model keeps its equations, and takes a
    lost sensor's state for a hidden one. It is left out where an input is dropped, and the one-step
    model is always left out.
    """
    require_model(model)
    if model.ensemble is None or model.ensemble.known is None:
        raise ValueError(
            "This model keeps no runs to cross-validate on. It was fitted on single rows, or saved "
            "by an earlier release. Fit it again, on whole runs at several values."
        )
    # `kept` names only the channels that the fit kept, which are those that the members read.
    columns, kept = model.columns, model.core.columns
    spans = np.asarray(model.ensemble.box.span)
    blind = np.full(len(spans), np.inf)

    @cache
    def half_widths(*dropped: str) -> Float[np.ndarray, " p"]:
        if {*kept.states} <= {*dropped}:
            return blind
        _, known, candidates = cross_validated(model, dropped)
        if not candidates:
            return blind
        validation = select(known, candidates)[1]
        widths = validation.half_width * validation.sizes(known.box.upper)
        return np.where(validation.passed, widths, np.inf)

    whole = half_widths()
    without, alone, verdicts = {}, {}, {}
    for name in progress_bar([*columns.states, *columns.controls], "Leaving out", progress):
        originals, has_copy = _copies(model, name)
        without[name] = half_widths(name) if name in kept.names and not has_copy else whole
        if name in columns.states:
            other_outputs = (output for output in kept.states if [output] != originals)
            alone[name] = half_widths(*other_outputs)
        is_telling = bool(name in alone and (2 * alone[name] < _BLIND * spans).any())
        verdicts[name] = _verdict(whole, without[name], is_telling or has_copy)
    notes = [f"{name} is {what}." for name, what in relations(model.channels, columns)]
    return SensorWorth(tuple(columns.params), whole, without, alone, verdicts, notes)


def _copies(model: Model, name: str) -> tuple[Sequence[str], bool]:
    """Return the channels that the model reads for `name`, and whether `name` has a copy.

    The fit leaves out a channel that is an affine function of others, its sources. So `name` has a
    copy if it was left out and has sources, or if it is itself a source.
    """
    is_output = name in model.columns.states
    subset = model.channels.outputs if is_output else model.channels.inputs
    names = model.columns.states if is_output else model.columns.controls
    if (channel := names.index(name)) in subset.dropped:
        originals = [names[source] for source in subset.sources(channel)]
        return originals, bool(originals)
    return [name], any(channel in subset.sources(dropped) for dropped in subset.dropped)
