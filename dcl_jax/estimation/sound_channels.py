"""This module finds a recording's sound channels, and a model that can read them.

A channel is one output or input. It is dead if it is blank, stuck or shows only noise, and
otherwise it is sound. `identify`, `track`, `forecast` and the searches on a loss screen their query
here.

A fit leaves out channels that tell nothing new, such as constants, or copies that are affine
functions of other channels. A dead channel is worked out from such a copy where there is one.
Otherwise the model is fitted again without it. If neither can be done, the result is warned of, or
the recording is refused if its blanks leave no transition.
"""

import warnings
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from dcl_jax.data.channels import Subset
from dcl_jax.data.recordings import Recording, Trajectory, with_fields
from dcl_jax.data.redundancy import relations
from dcl_jax.diagnostics.dead_sensors import BLANK, find_dead
from dcl_jax.diagnostics.doubts import Doubt
from dcl_jax.estimation.fewer_channels import without_channels
from dcl_jax.models.checks import in_model_order
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import is_traced

# DEAD is the code of a dead sensor's warning, and _CURE is the advice in it.
DEAD, _CURE = "dead_sensor", "Check the wiring"


class Sound(NamedTuple):
    """A query's recordings, the model that is to read them, and the warnings on their channels.

    `recordings` have all the columns. `model` does without the dead ones, where it can.
    """

    model: Model
    recordings: list[Recording]
    doubts: list[Doubt]


def moved_channels(model: Model, outputs: Any, inputs: Any) -> Iterator[Doubt]:
    """Yield a warning for each channel that the fit left out, and that now behaves otherwise.

    Such a channel has moved: it no longer keeps its constant value, or its relation to the others.
    `outputs` and `inputs` are tables with every column, and one without rows is skipped.
    """
    columns = model.columns
    was = dict(relations(model.channels, columns))
    roles = zip(model.channels, (columns.states, columns.controls), (outputs, inputs), strict=True)
    for subset, names, values in roles:
        if not len(values):
            continue
        for name in compress(names, subset.has_moved(values)):
            yield Doubt(
                "idle_channel_moved",
                f"{name} was {was[name]} in the known runs, and here it is not. The model does not "
                "read it. If it matters, add known runs in which it differs.",
            )


def _can_search(model: Model, recordings: Sequence[Recording]) -> bool:
    """Return whether dead channels can be sought, which memory maps and JAX traces rule out."""
    is_mapped = any(isinstance(recording.states, np.memmap) for recording in recordings)
    return not (is_mapped or is_traced((model, recordings)))


def dead_channels(model: Model, recordings: Sequence[Recording]) -> dict[str, str]:
    """Return what is wrong with each dead channel that the model reads, by its name.

    Only Trajectories are searched, so the result is empty if any recording is not one.
    """
    runs = [run for run in map(model.channels.take, recordings) if isinstance(run, Trajectory)]
    if len(runs) < len(recordings) or not _can_search(model, runs):
        return {}
    names = model.training.columns.names
    return {names[channel]: text for channel, text in find_dead(runs, model._known).items()}


def describe_dead(dead: dict[str, str]) -> str:
    return "; ".join(f"{name} {text}" for name, text in dead.items())


def _from_copy(recording: Recording, role: str, subset: Subset, lost: int, copy: int) -> Recording:
    """Return the recording with the channel `lost` worked out from `copy`, which follows from it.

    `role` is "states" or "controls", and `lost` and `copy` index its columns. `subset` holds the
    affine map from the kept channels to all, which is solved here for `lost`.
    """
    table = np.array(getattr(recording, role))
    is_other_source = np.isin(np.arange(table.shape[1]), list({*subset.sources(copy)} - {lost}))
    rest = subset.expand(subset.take(np.where(is_other_source, table, 0)))[:, copy]
    factor = np.asarray(subset.mixing)[(subset.kept or ()).index(lost), copy]
    table[:, lost] = (table[:, copy] - rest) / factor
    return with_fields(recording, **{role: table})


def with_copies(model: Model, query: Any) -> Sound:
    """Return the query's recordings, with what the channels that the fit left out can tell.

    Such a channel may give the values of a dead one. It is warned of if it no longer behaves as in
    the known runs.
    """
    recordings = in_model_order(model, query)
    if model.channels.are_all or not _can_search(model, recordings):
        return Sound(model, recordings, [])
    dead = dead_channels(model, recordings)
    doubts = []
    for subset, role in zip(model.channels, ("states", "controls"), strict=True):
        names = getattr(model.columns, role)
        pairs = [(source, copy) for copy in subset.dropped for source in subset.sources(copy)]
        for source, copy in pairs:
            if (name := names[source]) not in dead:
                continue
            mended = [_from_copy(recording, role, subset, source, copy) for recording in recordings]
            if len(still_dead := dead_channels(model, mended)) < len(dead):
                text = f"{name} {dead[name]}, so it was worked out from {names[copy]}. {_CURE}."
                doubts.append(Doubt(DEAD, text))
                recordings, dead = mended, still_dead
    outputs = np.vstack([recording.states for recording in recordings])
    inputs = np.vstack([recording.controls for recording in recordings])
    # A copy of a dead channel has nothing to be compared with.
    outputs[:, [name in dead for name in model.columns.states]] = np.nan
    return Sound(model, recordings, [*doubts, *moved_channels(model, outputs, inputs)])


def sound_channels(model: Model, query: Any, may_refit: bool = True) -> Sound:
    """Return the query's recordings, with a model that does without their dead channels.

    That model is fitted only if `may_refit`. Where there is none, the given model is returned with
    a warning.
    """
    _, recordings, doubts = sound = with_copies(model, query)
    if not (dead := dead_channels(model, recordings)):
        return sound
    faults = describe_dead(dead)
    if fewer := may_refit and without_channels(model, list(dead)):
        rest = ", ".join(fewer.training.columns.states)
        text = f"{faults}. The result rests on {rest}, with an interval to match. {_CURE}."
        return Sound(fewer, recordings, [Doubt(DEAD, text), *doubts])
    cure = f"{_CURE}, or fit a model on the other channels."
    if BLANK in dead.values() and not _has_transitions(model, recordings):
        raise ValueError(f"In the recording, {faults}, and the model cannot do without it. {cure}")
    text = f"{faults}, and the model cannot do without it, so the result is in doubt. {cure}"
    return Sound(model, recordings, [Doubt(DEAD, text), *doubts])


def _has_transitions(model: Model, runs: Sequence[Recording]) -> bool:
    """Return whether any transition is free of blanks in the channels that the model reads."""
    kept = map(model.channels.take, runs)
    sums = ((run.states.sum(1), run.controls.sum(1)) for run in kept)
    return any(np.isfinite(y[1:] + y[:-1] + u).any() for y, u in sums)


def with_warnings(model: Model, query: Any, loss: str = "auto") -> tuple[Model, list[Recording]]:
    """Return the model and recordings of `sound_channels`, and issue its doubts as warnings.

    This serves results that have no place for warnings of their own.
    """
    sound = sound_channels(model, query, loss == "auto")
    for doubt in sound.doubts:
        warnings.warn(doubt.text, stacklevel=3)
    return sound.model, sound.recordings
