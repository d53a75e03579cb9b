"""Which sensor is worth having: cross-validation without each channel, and with it alone."""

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
from dcl_jax.runtime.display import Shown, Table
from dcl_jax.runtime.progress import progress_bar

# The growth of the half-width without a channel that is needed, and without one that helps. Below
# the second, cross-validation on a few runs shows nothing for sure.
_NEEDED, _HELPS = 2.0, 1.2
# An output tells nothing alone if its interval spans this share of the range.
_BLIND = 0.5


@dataclass(frozen=True, repr=False)
class SensorWorth(Shown):
    """Usual half-widths of the 95% interval, in the user's units, each an array over the
    parameters. They are infinite where a parameter cannot be identified. Printing gives a table.

    Attributes:
        names: of the parameters.
        accuracy: with all channels.
        without: with all but this output or input, by its name.
        alone: with this output and no other. The inputs are kept.
        verdicts: for each channel: "needed" if some half-width doubles without it, "helps" if one
            grows by a fifth, "spare" if it tells only what the others do, or "worthless".
        notes: on channels that the fit had left out.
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
            return [f"±{each:.2g}" if each < math.inf else "fails" for each in widths]

        heads = [f"{name}, {how}" for how in ("without it", "with it alone") for name in self.names]
        rows = [
            [name, *cells(self.without[name]), *cells(self.alone.get(name)), verdict]
            for name, verdict in self.verdicts.items()
        ]
        whole = ", ".join(map("{} {}".format, self.names, cells(self.accuracy)))
        table = [["channel", *heads, "verdict"], *rows]
        return [f"With all channels: {whole}.", table, *(f"Note: {each}" for each in self.notes)]


def _verdict(whole: np.ndarray, without: np.ndarray, is_telling: bool) -> str:
    if (without > _HELPS * whole).any():
        return "needed" if (without > _NEEDED * whole).any() else "helps"
    return "spare" if is_telling else "worthless"


def sensor_worth(model: Model, *, progress: bool | None = None) -> SensorWorth:
    """The accuracy without each output or input, and with each output alone.

    It is cross-validated on the runs that the model keeps, with the folds of its fit. Only the
    windows and summaries are fitted again. The state-space model keeps its equations, and takes a
    lost sensor's state for a hidden one. The one-step model has no part in it.
    """
    require_model(model)
    if model.ensemble is None or model.ensemble.known is None:
        raise ValueError(
            "This model keeps no runs to cross-validate on. It was fitted on single rows, or saved "
            "by an earlier release. Fit it again, on whole runs at several values."
        )
    columns, read = model.columns, model.core.columns
    spans = np.asarray(model.ensemble.box.span)
    blind = np.full(len(spans), np.inf)

    @cache
    def half_widths(*dropped: str) -> Float[np.ndarray, " p"]:
        if {*read.states} <= {*dropped}:
            return blind
        _, known, candidates = cross_validated(model, dropped)
        if not candidates:
            return blind
        found = select(known, candidates)[1]
        return np.where(found.passed, found.half_width * found.sizes(known.box.upper), np.inf)

    without, alone, verdicts, whole = {}, {}, {}, half_widths()
    for name in progress_bar([*columns.states, *columns.controls], "Leaving out", progress):
        originals, has_copy = _copies(model, name)
        is_lost = name in read.names and not has_copy
        without[name] = half_widths(name) if is_lost else whole
        if name in columns.states:
            others = (each for each in read.states if [each] != originals)
            alone[name] = half_widths(*others)
        is_telling = bool(name in alone and (2 * alone[name] < _BLIND * spans).any())
        verdicts[name] = _verdict(whole, without[name], is_telling or has_copy)
    notes = [f"{name} is {what}." for name, what in relations(model.channels, columns)]
    return SensorWorth(tuple(columns.params), whole, without, alone, verdicts, notes)


def _copies(model: Model, name: str) -> tuple[Sequence[str], bool]:
    """The channels that the model reads for this one, and whether it follows from others."""
    is_output = name in model.columns.states
    subset = model.channels[not is_output]
    names = model.columns.states if is_output else model.columns.controls
    if (at := names.index(name)) in subset.dropped:
        return [names[each] for each in subset.sources(at)], bool(subset.sources(at))
    return [name], any(at in subset.sources(each) for each in subset.dropped)
