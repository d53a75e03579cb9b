"""`fit`: survey the data, fit every kind of predictor, and put them on trial."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any

import jax
import numpy as np

from dcl_jax.data.columns import Columns, name_columns
from dcl_jax.data.spikes import WithoutSpikes
from dcl_jax.data.stream import as_source, require_one_step
from dcl_jax.data.sweeps import InSteadyPieces
from dcl_jax.estimation.trial import hold_trial
from dcl_jax.model.form import Model
from dcl_jax.predictors.folds import distinct_rows, make_folds
from dcl_jax.predictors.interface import Entrants, least_errors
from dcl_jax.predictors.kinds import KINDS
from dcl_jax.predictors.known import gather_known
from dcl_jax.predictors.low_rank.choices import Choices
from dcl_jax.predictors.low_rank.fit import fit_low_rank, make_tuner
from dcl_jax.predictors.low_rank.trial import enter_low_rank
from dcl_jax.predictors.survey import Survey, survey
from dcl_jax.runtime import processes
from dcl_jax.runtime.checks import require_count, require_x64
from dcl_jax.runtime.threads import side_by_side

_LEAST_ROWS = 10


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
    hold_out: str = "auto",
    columns: Columns | None = None,
    memory_gb: float = 2.0,
    seed: int = 0,
    progress: bool | None = None,
) -> Model:
    """Learn to identify the parameters, and to predict the next state. It needs only `data`.

    `delays` to `control_degree` shape the one-step model, which `rollout` uses. Runs also give
    a state-space model and windows over the past, and all are weighed by their errors on trial.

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
        hold_out: what to leave out when choosing and calibrating: "values", "runs" or "rows".
            Single rows cannot be identified, so with "rows" there is no trial and no window.
        columns: names for reports and warnings. Logs and example plants bring their own.
        memory_gb: budget for the working arrays, whatever the number of rows.
        seed: the same seed and data give the same model.
        progress: show progress bars. By default, on a terminal only.
    """
    require_x64()
    require_count(delays, "delays", 0)
    choices = Choices.checked(
        physics, widths, ridge, rank, centres, control_degree, memory_gb, seed, progress
    )
    given = as_source(data)
    source = WithoutSpikes(InSteadyPieces(given))
    seen = survey(source, delays, seed, progress)
    columns = _checked_columns(seen, columns or given.columns)
    choices = choices.laid_out(columns, delays)
    rng = np.random.default_rng(seed)
    folds = make_folds(seen.take(np.s_[:]), seen.runs, hold_out, rng)
    known = gather_known(seen, folds, source, columns, delays, choices.most_floats, seed, progress)

    tuner = make_tuner(seen, folds, delays, choices)
    if not known.can_judge:
        tuned = tuner.tune(tuner.first_guess(), least_errors([]))
        return jax.device_put(fit_low_rank(known, seen, tuner, tuned, rng).model)

    with side_by_side(1 + len(KINDS)) as pool:
        guess = pool.submit(tuner.first_guess)
        found = list(pool.map(lambda kind: kind.enter(known), KINDS.values()))
        wait([guess])
    entered = [each for each in found if isinstance(each, Entrants)]
    rival = least_errors(entered)
    fitted = fit_low_rank(known, seen, tuner, tuner.tune(guess.result(), rival), rng)
    model, own = enter_low_rank(fitted, known, rival)
    panel = hold_trial([own, *entered], known, [each for each in found if isinstance(each, str)])
    return jax.device_put(dataclasses.replace(model, panel=panel))


def _checked_columns(seen: Survey, given: Columns | None) -> Columns:
    if (count := len(distinct_rows(seen.rows))) < _LEAST_ROWS:
        raise ValueError(
            f"The data holds {count} distinct transition(s), and a fit needs at least "
            f"{_LEAST_ROWS}. Record for longer, with the machine moving."
        )
    columns = name_columns(given, seen.rows.sizes)
    require_one_step([float(step) for step in processes.gather(np.array(columns.step or 0.0))])
    return columns
