"""`fit`: survey the data, fit every kind of model, and weigh them by cross-validation."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from dcl_jax.data.columns import Columns
from dcl_jax.data.stream import as_source
from dcl_jax.estimation.attempt import Attempt, Recipe
from dcl_jax.models.kinds import ONE_STEP, chosen_kinds
from dcl_jax.models.model import Model, as_model
from dcl_jax.models.one_step.low_rank.choices import Choices
from dcl_jax.runtime.checks import require_count, require_x64
from dcl_jax.runtime.progress import Stages


def fit(
    data: Any,
    delays: int = 0,
    *,
    physics: Callable[..., Any] | None = None,
    widths: Any = None,
    ridge: float | None = None,
    rank: int | None = None,
    centres: Any = None,
    control_degree: int | None = None,
    predictors: Sequence[str] | None = None,
    exhaustive: bool = False,
    hold_out: str = "auto",
    screen: bool = True,
    columns: Columns | None = None,
    memory_gb: float = 2.0,
    seed: int = 0,
    progress: bool | None = None,
) -> Model:
    """Learn to identify the parameters, and to predict the next state. It needs only `data`.

    `delays` to `control_degree` shape the one-step model, which `rollout` uses. Runs also give
    a state-space model, NARX windows and summaries, and cross-validation weighs all in an ensemble.

    Args:
        data: Transitions, a Trajectory, a list of them, or `LogFiles`. Memory maps are streamed.
        delays: past samples to stack onto the state, when it is only partly measured.
        physics: an approximate JAX model `(state, control, params) -> next measured state`. The
            kernel learns what it misses.
        widths: in your units: a dict of some coordinates, or one width per state and parameter.
        ridge: the noise variance relative to the kernel's.
        rank: the most centres to use, 2,048 by default. Fewer are taken when they suffice.
        centres: data to pick the centres from, in place of a sample of `data`.
        control_degree: of the polynomial in the controls. 1 is strictly control-affine. By default
            3, with each power weighted by how much it helps.
        predictors: the kinds of model to fit, of "summaries", "windows", "state_space" and
            "one_step". By default all. The first two are by far the quickest.
        exhaustive: try every window, and finish every search, even of a model that is too far
            behind to gain weight.
        hold_out: what to leave out when choosing and calibrating: "groups", "values", "runs" or
            "rows". Single rows cannot be identified, so with "rows" there is no ensemble.
        screen: name any run that disagrees with its label. It is left out only if the other runs at
            its value contradict it beyond doubt.
        columns: names for reports and warnings. Logs and example plants bring their own.
        memory_gb: budget for the working arrays, whatever the number of rows.
        seed: the same seed and data give the same model on one machine with one number of cores.
        progress: show progress bars. By default, on a terminal only.
    """
    require_x64()
    source = as_source(data, columns)
    if np.ndim(delays):
        raise TypeError(
            "The second argument of fit is delays, and not y. Give each run its own values, as in "
            "dcl.Trajectory(states, controls, params)."
        )
    require_count(delays, "delays", 0)
    choices = Choices.checked(
        physics, widths, ridge, rank, centres, control_degree, memory_gb, seed, progress
    )
    kinds, notes = chosen_kinds(predictors), list[str]()
    if ONE_STEP not in kinds and (choices.are_given or delays):
        raise ValueError(
            "delays, physics, widths, ridge, rank, centres and control_degree shape the one-step "
            f"model, which predictors leaves out. Add {ONE_STEP!r} to it, or do not give them."
        )
    with closing(Stages(progress)) as stages:
        recipe = Recipe(delays, hold_out, columns, choices, kinds, bool(exhaustive), stages)
        whole = Attempt(source, recipe)
        attempt, channels = whole.on_needed_channels()
        if screen and attempt.known.can_validate:
            stages.begin("screening the runs")
            attempt, notes = attempt.screened()
        model = attempt.model()
    for note in notes:
        warnings.warn(note, stacklevel=2)
    ensemble = model.ensemble and dataclasses.replace(
        model.ensemble, notes=(*notes, *model.ensemble.notes)
    )
    return as_model(model.form, ensemble, channels, whole.known.columns, whole.label_counts)
