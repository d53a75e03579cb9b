"""This module fits a model again on some of its channels, from the known runs that it keeps.

A channel is one output or input. The smaller model serves a recording with a dead sensor, and
`sensor_worth`. The windows and the summaries are fitted anew. The state-space model keeps its
equations, so no structure search is needed. The one-step model is left out.
"""

import dataclasses
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import jax
import numpy as np

from dcl_jax.data.channels import Channels, Subset
from dcl_jax.estimation.assembly import assemble
from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.kinds import KINDS, ONE_STEP
from dcl_jax.models.model import Model
from dcl_jax.models.state_space.fewer_sensors import on_channels
from dcl_jax.models.state_space.model import StateSpaceModel
from dcl_jax.runtime.devices import on_device
from dcl_jax.runtime.effort import Effort
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.region import region_of

# This cache holds each model's smaller models, by the sorted names of the dropped channels.
_fitted: WeakKeyDictionary[Model, dict[tuple[str, ...], Model | None]] = WeakKeyDictionary()


def _without(values: np.ndarray, names: Sequence[str], dropped: Sequence[str]) -> Subset:
    """Return the subset of the channels `names` that lacks the `dropped` ones.

    A Subset also maps its channels back to all of them. That map gives a dropped channel its mean
    in the known runs' `values`, with its standard deviation there as the error.
    """
    is_kept = np.array([name not in dropped for name in names], bool)
    if is_kept.all():
        return Subset()
    mixing = np.eye(len(names))[is_kept]
    kept = tuple(np.flatnonzero(is_kept).tolist())
    return Subset(kept, values.mean(0) * ~is_kept, mixing, values.std(0) * ~is_kept)


def cross_validated(
    model: Model, dropped: Sequence[str]
) -> tuple[Channels, KnownRuns, list[Candidate]]:
    """Return the channels that remain, the known runs on them, and the candidates' scores there.

    `dropped` names the channels to do without. The folds are those of the model's own fit. The
    result's channels are numbered among those that this fit kept, as in `model.core`.
    """
    assert model.ensemble is not None
    known = jax.device_get(model._known)
    columns = model.training.columns
    channels = Channels(
        _without(known.runs.outputs, columns.states, dropped),
        _without(known.runs.rows.controls, columns.controls, dropped),
    )
    task = Task(known.on_channels(channels), Effort())
    candidates: list[Candidate] = []
    for name, fit_kind in KINDS.items():
        # A kind that cannot be fitted returns a note in place of its candidates.
        if name not in ("state_space", ONE_STEP) and not isinstance(of_kind := fit_kind(task), str):
            candidates += of_kind
    for index, member in enumerate(model.ensemble.members):
        if isinstance(member, StateSpaceModel):
            candidates += on_channels(member, model.ensemble.bias([index]), task, channels)
    return channels, task.known, candidates


def _fit_without(model: Model, dropped: Sequence[str]) -> Model | None:
    channels, known, candidates = cross_validated(model, dropped)
    if not candidates:
        return None
    training = dataclasses.replace(
        model.training,
        columns=channels.columns(model.training.columns),
        region=region_of(known.runs.rows)._replace(params=known.box),
    )
    # The user still passes every column, so the remaining channels are renumbered among all.
    nested = (inner.within(outer) for inner, outer in zip(channels, model.channels, strict=True))
    ensemble = assemble(known, candidates, (), progress=False)
    return on_device(Model(ensemble, training, model.columns, channels=Channels(*nested)))


def without_channels(model: Model, dropped: Sequence[str]) -> Model | None:
    """Return the model without the `dropped` channels, or None if it cannot be fitted.

    It is fitted when it is first asked for, and then remembered.
    """
    has_output = not {*model.training.columns.states} <= {*dropped}
    # In a job of several processes, a fit waits for all of them.
    if not (model._known and has_output) or jax.process_count() > 1:
        return None
    remembered = _fitted.setdefault(model, {})
    if (key := tuple(sorted(dropped))) not in remembered:
        remembered[key] = _fit_without(model, dropped)
    return remembered[key]
