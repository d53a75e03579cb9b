"""A recording's sound channels, and the model that can read them."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcl_jax.data.channels import Subset
from dcl_jax.data.recordings import Recording, Trajectory, changed
from dcl_jax.data.redundancy import relations
from dcl_jax.diagnostics.dead_sensors import BLANK, find_dead
from dcl_jax.diagnostics.doubts import Doubt
from dcl_jax.estimation.fewer_channels import without_channels
from dcl_jax.models.checks import in_model_order
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import is_traced

DEAD, _CURE = "dead_sensor", "Check the wiring"


class Sound(NamedTuple):
    """`recordings` have all the columns. `model` does without the dead ones, where it can."""

    model: Model
    recordings: list[Recording]
    doubts: list[Doubt]


def moved_channels(model: Model, outputs: Any, inputs: Any) -> Iterator[Doubt]:
    """Those that the fit left out, and that now differ from what they were."""
    columns, was = model.columns, dict(relations(model.channels, model.columns))
    roles = zip(model.channels, (columns.states, columns.controls), (outputs, inputs), strict=True)
    for subset, names, values in roles:
        for at in np.flatnonzero(subset.has_moved(values)).tolist() if len(values) else ():
            text = (
                f"{names[at]} was {was[names[at]]} in the known runs, and here it is not. The "
                "model does not read it. If it matters, add known runs in which it differs."
            )
            yield Doubt("idle_channel_moved", text)


def _can_search(model: Model, recordings: Sequence[Recording]) -> bool:
    is_mapped = any(isinstance(each.states, np.memmap) for each in recordings)
    return not (is_mapped or is_traced((model, recordings)))


def dead_channels(model: Model, recordings: Sequence[Recording]) -> dict[str, str]:
    """What is wrong with each, by its name."""
    runs = [run for run in map(model.channels.take, recordings) if isinstance(run, Trajectory)]
    if len(runs) < len(recordings) or not _can_search(model, runs):
        return {}
    names = model.training.columns.names
    return {names[at]: text for at, text in find_dead(runs, model._known).items()}


def describe_dead(dead: dict[str, str]) -> str:
    return "; ".join(f"{name} {text}" for name, text in dead.items())


def _from_copy(subset: Subset, table: np.ndarray, at: int, copy: int) -> np.ndarray:
    """The table with one channel worked out from another that follows from it."""
    others = np.isin(np.arange(table.shape[1]), list({*subset.sources(copy)} - {at}))
    rest = subset.expand(subset.take(np.where(others, table, 0)))[:, copy]
    factor = np.asarray(subset.mixing)[(subset.kept or ()).index(at), copy]
    return np.where(
        np.arange(table.shape[1]) == at, ((table[:, copy] - rest) / factor)[:, None], table
    )


def with_copies(model: Model, recordings: list[Recording]) -> Sound:
    """With what the channels that were left out can tell: a dead one's values, or that they have
    moved."""
    if model.channels.are_all or not _can_search(model, recordings):
        return Sound(model, recordings, [])
    dead, doubts = dead_channels(model, recordings), list[Doubt]()
    for subset, role in zip(model.channels, ("states", "controls"), strict=True):
        names = getattr(model.columns, role)
        for at, copy in [(own, each) for each in subset.dropped for own in subset.sources(each)]:
            if names[at] not in dead:
                continue
            tables = (_from_copy(subset, getattr(each, role), at, copy) for each in recordings)
            mended = [changed(e, **{role: own}) for e, own in zip(recordings, tables, strict=True)]
            if len(left := dead_channels(model, mended)) < len(dead):
                text = f"{names[at]} {dead[names[at]]}, so it was worked out from {names[copy]}."
                recordings, dead, doubts = mended, left, [*doubts, Doubt(DEAD, f"{text} {_CURE}.")]
    outputs, inputs = (
        np.vstack([getattr(each, role) for each in recordings]) for role in ("states", "controls")
    )
    # A copy of a dead channel has nothing to be compared with.
    outputs[:, [name in dead for name in model.columns.states]] = np.nan
    return Sound(model, recordings, [*doubts, *moved_channels(model, outputs, inputs)])


def sound_channels(model: Model, query: Any, may_refit: bool = True) -> Sound:
    _, recordings, doubts = sound = with_copies(model, in_model_order(model, query))
    if not (dead := dead_channels(model, recordings)):
        return sound
    faults, cure = describe_dead(dead), f"{_CURE}, or fit a model on the other channels."
    if fewer := may_refit and without_channels(model, list(dead)):
        rest = ", ".join(fewer.training.columns.states)
        text = f"{faults}. The result rests on {rest}, with an interval to match. {_CURE}."
        return Sound(fewer, recordings, [Doubt(DEAD, text), *doubts])
    if BLANK in dead.values() and not _has_transitions(model, recordings):
        raise ValueError(f"In the recording, {faults}, and the model cannot do without it. {cure}")
    text = f"{faults}, and the model cannot do without it, so the result is in doubt. {cure}"
    return Sound(model, recordings, [Doubt(DEAD, text), *doubts])


def _has_transitions(model: Model, runs: Sequence[Recording]) -> bool:
    kept = map(model.channels.take, runs)
    sums = ((each.states.sum(1), each.controls.sum(1)) for each in kept)
    return any(np.isfinite(y[1:] + y[:-1] + u).any() for y, u in sums)


def with_warnings(model: Model, query: Any, loss: str = "auto") -> tuple[Model, list[Recording]]:
    """For results that have no place for warnings of their own."""
    found = sound_channels(model, query, loss == "auto")
    for doubt in found.doubts:
        warnings.warn(doubt.text, stacklevel=3)
    return found.model, found.recordings
