"""A model on some of its channels, from the runs that it keeps. It costs no structure search."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import jax
import numpy as np

from dcl_jax.data.channels import Channels, Subset
from dcl_jax.estimation.assembly import assemble
from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.kinds import KINDS
from dcl_jax.models.model import Model, as_model
from dcl_jax.models.one_step.low_rank.fit import left_out
from dcl_jax.runtime.threads import in_threads
from dcl_jax.validation.known import Known
from dcl_jax.validation.region import region_of
from dcl_jax.validation.rivals import Rivals

_fitted: WeakKeyDictionary[Model, dict[tuple[str, ...], Model | None]] = WeakKeyDictionary()


def _without(values: np.ndarray, names: Sequence[str], dropped: Sequence[str]) -> Subset:
    """Of a dropped channel, only its mean and its spread in the known runs are left."""
    is_kept = np.array([name not in dropped for name in names], bool)
    if is_kept.all():
        return Subset()
    mixing = np.eye(len(names))[is_kept]
    kept = tuple(np.flatnonzero(is_kept).tolist())
    return Subset(kept, values.mean(0) * ~is_kept, mixing, values.std(0) * ~is_kept)


def cross_validated(
    model: Model, dropped: Sequence[str]
) -> tuple[Channels, Known, list[Candidate]]:
    """On the folds of the model's own fit. The channels are among those of `model.core`."""
    ensemble, columns = model.ensemble, model.core.columns
    assert ensemble is not None and ensemble.runs is not None
    channels = Channels(
        _without(np.asarray(ensemble.runs.outputs), columns.states, dropped),
        _without(np.asarray(ensemble.runs.inputs), columns.controls, dropped),
    )
    known = ensemble.runs.known(columns, ensemble.box, channels)
    task = Task(known, lambda: Rivals(known), {})

    def candidates(name: str) -> list[Candidate]:
        kind = KINDS[name]
        if kind.on_channels is None:
            return [] if isinstance(found := kind.candidates(task), str) else found
        own = [at for at, each in enumerate(ensemble.members) if isinstance(each, kind.form)]
        return [
            candidate
            for at in own
            for candidate in kind.on_channels(
                ensemble.members[at], ensemble.bias([at]), known, channels
            )
        ]

    return channels, known, [each for own in in_threads(candidates, KINDS) for each in own]


def _fit_without(model: Model, dropped: Sequence[str]) -> Model | None:
    channels, known, candidates = cross_validated(model, dropped)
    if not candidates:
        return None
    ensemble = assemble(known, candidates, ())
    assert ensemble.runs is not None
    region = region_of(ensemble.runs.rows(Channels()))._replace(params=known.box)
    form = left_out(known, region, np.asarray(model.errors.levels), model.errors.hold_out)
    nested = (own.within(outer) for own, outer in zip(channels, model.channels, strict=True))
    return as_model(form, ensemble, Channels(*nested), model.columns)


def without_channels(model: Model, dropped: Sequence[str]) -> Model | None:
    """Fitted when it is first asked for, and remembered. None where that cannot be done."""
    has_output = not {*model.core.columns.states} <= {*dropped}
    # In a job of several processes, a fit waits for all of them.
    if not (model.ensemble and model.ensemble.runs and has_output) or jax.process_count() > 1:
        return None
    remembered = _fitted.setdefault(model, {})
    if (key := tuple(sorted(dropped))) not in remembered:
        remembered[key] = _fit_without(model, dropped)
    return remembered[key]
