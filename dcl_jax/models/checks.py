"""These functions check that a query and a search box suit a model, and convert them for it.

`identify`, `track` and the other public functions call them on the user's arguments. An argument
`query` is a recording or a list of them, as the user gave it. An argument `loss` is the user's
choice of what identifies: "auto" for the whole model, or a name that selects one member.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax

from dcl_jax.data.columns import same_step
from dcl_jax.data.recordings import (
    TRANSPOSE,
    Recording,
    Rows,
    as_recordings,
    checked_recordings,
    in_order_of,
    to_rows,
    with_fields,
)
from dcl_jax.data.runs import Runs, as_runs
from dcl_jax.data.time_units import AS_LOGGED, TIME_UNITS
from dcl_jax.models.interface import Predictor
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import as_vector, is_traced, require_x64
from dcl_jax.search.box import Box


def require_model(model: Any) -> None:
    """Raise an error unless this is a Model and JAX computes in float64."""
    require_x64()
    if not isinstance(model, Model):
        raise TypeError(
            f"The first argument must be a model from fit, fit_dcldmd or load, but got "
            f"{type(model).__name__}."
        )


def too_short_for(predictor: Predictor, query: Runs, loss: str) -> ValueError:
    """Return the error for a query whose runs are all too short for the predictor."""
    cure = "fit with the one-step model" if loss == "auto" else "leave loss at its default"
    return ValueError(
        f"{'The model' if loss == 'auto' else loss} needs a run of {predictor.least_rows} "
        f"transitions, and the query's longest has {query.longest}. Record for longer, or {cure}."
    )


def in_model_order(model: Model, query: Any) -> list[Recording]:
    """Return the query's recordings with all of the model's columns, in the model's order.

    Any parameter values that the query carries are dropped unread.
    """
    require_model(model)
    unlabelled = [with_fields(recording, params=None) for recording in checked_recordings(query)]
    recordings = [in_order_of(model.columns, recording) for recording in unlabelled]
    for recording in recordings:
        _require_same_columns(model, recording)
    return recordings


def kept_recordings(model: Model, query: Any) -> list[Recording]:
    """Return the query's recordings as `model.core` reads them.

    They lack the outputs and inputs that the fit left out, such as constant or redundant ones, and
    are split at their missing samples.
    """
    return as_recordings(list(map(model.channels.take, in_model_order(model, query))))


def query_rows(model: Model, query: Any, stacked: bool = True) -> Rows:
    """Return the query's transitions, each of which is one step from a sample to the next.

    If `stacked`, each state also holds the `model.delays` earlier samples of outputs and inputs.
    """
    return to_rows(kept_recordings(model, query), model.delays if stacked else 0)


def read_by(model: Model, query: Any, loss: str) -> tuple[Predictor, Runs]:
    """Return the model or member that `loss` names, and the query as that one reads it."""
    rows = query_rows(model, query)
    predictor = model.predictor(loss)
    if is_traced(rows.starts) and (predictor is model.ensemble or predictor.least_rows > 1):
        raise TypeError(
            "Under jit or vmap, Transitions do not show where their runs begin. Pass each run as "
            'a Trajectory, or use loss="one_step".'
        )
    if not predictor.can_read(runs := as_runs(rows)):
        raise too_short_for(predictor, runs, loss)
    return predictor, runs


def all_failed() -> ValueError:
    """Return the error for a search that found no finite loss."""
    return ValueError(
        "The loss is not finite for any parameter value tried, so there is no estimate. The query "
        "or the candidates lie far outside the training data: check their units and column order."
    )


def _require_same_columns(model: Model, recording: Recording) -> None:
    """Raise an error if the columns' number or order, or the time step, is not the model's."""
    fitted, given = model.columns, recording.columns
    n, m, _ = fitted.sizes
    widths = recording.states.shape[1], recording.controls.shape[1]
    names = [*fitted.states, *fitted.controls]
    if widths != (n, m):
        is_transposed = len(recording.states) == n != widths[0]
        hint = f" It looks transposed. {TRANSPOSE}" if is_transposed else ""
        raise ValueError(
            f"The query has {widths[0]} state and {widths[1]} control column(s), but the model was "
            f"fitted on {n} and {m}. Give it the columns {names}.{hint}"
        )
    if given is None:
        return
    given_names = [*given.states, *given.controls]
    if given_names != names and set(given_names) == set(names):
        raise ValueError(
            f"The query's columns are in the order {given_names}, and the model's in {names}. "
            "Read the log with model.columns."
        )
    if fitted.step is None or given.step is None:
        return
    # An old model file gives its step in the logs' own unknown unit, so any unit may match.
    ticks = TIME_UNITS.values() if fitted.time_unit == AS_LOGGED else [1.0]
    if not any(same_step(fitted.step * tick, given.step) for tick in ticks):
        raise ValueError(
            f"The query has a time step of {given.step:g} s, and the model of {fitted.step:g} s. "
            "Read the log with model.columns, which brings it to the model's rate."
        )


def require_params(model: Model) -> Sequence[str]:
    """Return the names of the model's parameters, or raise an error if it has none."""
    if not model.columns.params:
        raise ValueError(
            "The model was fitted without parameters, so there is nothing to identify. Give the "
            "training data its params."
        )
    return model.columns.params


def has_given_bounds(model: Model, bounds: Any) -> tuple[bool, ...]:
    """Mark the parameters whose bounds the user gave. Only such bounds cut an interval."""
    if isinstance(bounds, Mapping):
        return tuple(name in bounds for name in model.columns.params)
    return (bounds is not None,) * len(model.columns.params)


def search_box(model: Model, bounds: Any) -> Box:
    """Return Π, which is the user's `bounds` or else the box of the training parameters.

    `bounds` is a pair (lower, upper), or a mapping from some parameters' names to such pairs.
    """
    names = require_params(model)
    if isinstance(bounds, Mapping):
        if unknown := sorted(set(bounds) - set(names)):
            raise ValueError(f"bounds names {unknown}, but the parameters are {list(names)}.")
        trained = dict(zip(names, zip(*model.bounds, strict=True), strict=True))
        bounds = tuple(zip(*(trained | dict(bounds)).values(), strict=True))
    return jax.device_get(model.bounds) if bounds is None else as_box(bounds, names, "bounds")


def as_box(sides: Any, names: Sequence[str], name: str) -> Box:
    """Check a pair (lower, upper) and return it as a Box.

    `names` are those of the box's coordinates, and `name` is what error messages call the pair.
    """
    if not hasattr(sides, "__len__") or len(sides) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), each with {len(names)} value(s).")
    sides = [sides.iloc[0], sides.iloc[1]] if hasattr(sides, "iloc") else sides
    lower, upper = (as_vector(side, names, f"Each side of {name}") for side in sides)
    if not is_traced((lower, upper)) and (lower > upper).any():
        raise ValueError(f"{name} must be (lower, upper), but {lower} exceeds {upper} somewhere.")
    return Box(lower, upper)
