"""The training half of the prediction-error method: learn predictors that depend on θ.

No one kind of predictor suits every machine, and the one that predicts best need not identify best.
So `fit` surveys the data, screens the runs, fits every kind of model, and weighs the models by how
well they identify runs that they were fitted without. The survey is one pass that finds the data's
ranges and draws a bounded sample. Screening looks for runs that disagree with their label.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcl_jax.data.channels import Channels, OnChannels
from dcl_jax.data.columns import Columns
from dcl_jax.data.levels import count_levels
from dcl_jax.data.redundancy import find_channels
from dcl_jax.data.spikes import WithoutSpikes
from dcl_jax.data.stream import Source, as_source
from dcl_jax.data.sweeps import InSteadyPieces
from dcl_jax.data.wraps import quaternion_starts
from dcl_jax.diagnostics.screening import screened
from dcl_jax.estimation.assembly import accuracy_so_far, assemble
from dcl_jax.estimation.provenance import provenance_of
from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.interface import Predictor
from dcl_jax.models.kinds import KINDS, ONE_STEP, chosen_kinds
from dcl_jax.models.model import Model
from dcl_jax.models.one_step.low_rank.choices import Choices
from dcl_jax.models.one_step.low_rank.fit import fit_low_rank
from dcl_jax.models.one_step.low_rank.tuning import Tuner
from dcl_jax.runtime.checks import as_positive, require_count, require_x64
from dcl_jax.runtime.devices import on_device
from dcl_jax.runtime.display import Stages
from dcl_jax.runtime.effort import USUAL_WORK, Effort
from dcl_jax.runtime.memory import FLOAT_BYTES
from dcl_jax.validation.folds import Folds, distinct_rows, make_folds
from dcl_jax.validation.known import KnownRuns, gather_known
from dcl_jax.validation.region import Training
from dcl_jax.validation.survey import Survey, survey

# Fewer distinct transitions than this leave nothing to hold out.
_LEAST_ROWS = 10


def fit(
    data: Any,
    delays: int = 0,
    *,
    physics: Callable[..., Any] | None = None,
    kernel: Any = None,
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

    The arguments from `delays` to `control_degree` shape the one-step model, which `rollout` uses.
    Runs also give a state-space model, NARX windows and summaries, and cross-validation weighs them
    all in an ensemble.

    Args:
        data: Transitions, a Trajectory, a list of them, or `LogFiles`. Memory maps are streamed.
        delays: past samples to stack onto the state, when it is only partly measured.
        physics: an approximate JAX model `(state, control, params) -> next measured state`. The
            kernel learns what it misses.
        kernel: a `Kernel`, or a JAX function k(x, y) of two points (state, parameters) in your
            units, as for `fit_dcldmd`. It is used as it is, in place of a Gaussian whose widths are
            learned.
        widths: the kernel's widths in your units, as a dict of some coordinates, or as one width
            per state and parameter.
        ridge: the noise variance relative to the kernel's.
        rank: the most centres (points at which the kernel is placed) to use, 2,048 by default.
            Fewer are taken when they suffice.
        centres: data to pick the centres from, in place of a sample of `data`.
        control_degree: the degree of the polynomial in the controls. 1 is strictly control-affine.
            By default it is 3, with each power weighted by how much it helps.
        predictors: the kinds of model to fit, of "summaries", "windows", "state_space" and
            "one_step". By default all are fitted. The first two are by far the quickest.
        exhaustive: finish every search however long it takes, even that of a model which is too
            far behind to gain weight.
        hold_out: what to leave out when choosing and calibrating: "groups", "values" (whole
            levels), "runs" or "rows" (single transitions). Single rows cannot be identified, so
            with "rows" there is no ensemble.
        screen: name any run that disagrees with its label. It is left out only if the other runs at
            its value contradict it beyond doubt.
        columns: names for reports and warnings. Logs and example plants bring their own.
        memory_gb: the budget for the working arrays, in gigabytes, whatever the number of rows.
        seed: the seed of the random choices. The same seed and data give the same model on one
            machine with one number of cores.
        progress: show progress bars. By default they are shown on a terminal only.
    """
    require_x64()
    source = as_source(data, columns)
    if np.ndim(delays):
        raise TypeError(
            "The second argument of fit is delays, and not y. Give each run its own values, as in "
            "dcl.Trajectory(states, controls, params)."
        )
    require_count(delays, "delays", 0)
    require_count(seed, "seed", 0)
    most_floats = float(as_positive(memory_gb, 1, "memory_gb")[0]) * 1e9 / FLOAT_BYTES
    effort = Effort(seed, progress, most_floats, np.inf if exhaustive else USUAL_WORK)
    choices = Choices(physics, kernel, widths, ridge, rank, centres, control_degree)
    kinds = chosen_kinds(predictors)
    if ONE_STEP not in kinds and (choices.are_given or delays):
        raise ValueError(
            "delays, physics, kernel, widths, ridge, rank, centres and control_degree shape the "
            f"one-step model, which predictors leaves out. Add {ONE_STEP!r} to it, or do not give "
            "them."
        )
    settings = {"delays": delays, **vars(choices), "predictors": kinds, "exhaustive": exhaustive}
    settings |= {"hold_out": hold_out, "screen": screen, "memory_gb": memory_gb, "seed": seed}
    prepare = partial(_prepare, delays=delays, hold_out=hold_out, effort=effort)
    notes: list[str] = []
    with closing(Stages(progress)) as stages:
        prepared = prepare(source, columns)
        provenance = provenance_of(source, settings)
        whole = prepared.survey
        channels = _needed_channels(whole)
        choices.check(whole.columns, channels, delays, effort)
        if not channels.are_all:
            source = OnChannels(source, channels)
            prepared = prepare(source, channels.columns(whole.columns))
            choices = choices.on_channels(channels, whole.columns, delays)
        if screen and prepared.known is not None:
            stages.begin("screening the runs")
            kept, notes = screened(source, Task(prepared.known, effort), whole.columns)
            prepared = prepared if kept is source else prepare(kept, prepared.survey.columns)
        predictor = _fit_kinds(prepared, kinds, choices, effort, stages, notes)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    training = Training(
        columns=prepared.survey.columns,
        region=prepared.survey.region,
        rows=np.array(prepared.survey.total_rows),
        levels=count_levels(prepared.survey.sample.rows.params),
        hold_out=prepared.folds.kind,
        label_counts=whole.label_counts,
    )
    return on_device(Model(predictor, training, whole.columns, int(delays), channels, provenance))


class _Prepared(NamedTuple):
    """The survey of a source, the folds of its sample, and that sample cut into runs.

    `known` is None if no run can be left out and identified.
    """

    survey: Survey
    folds: Folds
    known: KnownRuns | None


def _prepare(
    source: Source, columns: Columns | None, delays: int, hold_out: str, effort: Effort
) -> _Prepared:
    """Survey the source without its spikes, and form the folds of cross-validation.

    A run in which θ changes slowly is first cut into pieces, each of which counts as a run at its
    mean θ.
    """
    surveyed = survey(WithoutSpikes(InSteadyPieces(source)), delays, effort)
    # Log files know their time step only once they have been read.
    surveyed = surveyed.named(columns or source.columns)
    rows = surveyed.sample.take(np.s_[:])
    if (count := len(distinct_rows(rows))) < _LEAST_ROWS:
        raise ValueError(
            f"The data holds {count} distinct transition(s), and a fit needs at least "
            f"{_LEAST_ROWS}. Record for longer, with the machine moving."
        )
    folds = make_folds(rows, surveyed.sample.labels, hold_out, np.random.default_rng(effort.seed))
    return _Prepared(surveyed, folds, gather_known(surveyed.sample, folds, surveyed.region.params))


def _needed_channels(surveyed: Survey) -> Channels:
    """Return the outputs and inputs to keep: all but those that tell nothing new, as copies do."""
    rows, region = surveyed.sample.take(np.s_[:]), surveyed.region
    # This says of each output whether it begins a quaternion, whose four channels stay together.
    starts = quaternion_starts(rows.next_states)
    ranges = np.maximum(region.states.span[: rows.sizes[0]], region.change), region.controls.span
    return find_channels(rows, ranges, [start for start in starts if starts[start]])


def _fit_kinds(
    prepared: _Prepared,
    kinds: list[str],
    choices: Choices,
    effort: Effort,
    stages: Stages,
    notes: list[str],
) -> Predictor:
    """Fit these kinds of model one after another, and return their ensemble.

    Where no run can be left out and identified, the result is the one-step model alone.
    """
    surveyed, folds, known = prepared
    if known is None:
        if ONE_STEP not in kinds:
            raise _none_fitted(kinds, [])
        tuner = Tuner(surveyed, folds, choices, effort)
        # `without(None)` is the model that leaves out no fold.
        return fit_low_rank(surveyed, tuner, tuner.tuned()).without(None)
    candidates: list[Candidate] = []
    failures = []
    accuracy = partial(accuracy_so_far, known, candidates, surveyed.columns)
    for kind in kinds:
        stages.begin(kind, accuracy)
        rivals = tuple(candidate.scores for candidate in candidates)
        # A kind is stopped early if it falls far behind the `rivals` that it is given. It gets none
        # in an exhaustive fit, whose work is unbounded. Nor does it until some rival predicts the
        # outputs, since one member must, however good a regression straight to θ is.
        may_stop = effort.work_left < np.inf and any(rival.predicts for rival in rivals)
        outcome = KINDS[kind](
            Task(known, effort, rivals if may_stop else (), surveyed, folds, choices)
        )
        if isinstance(outcome, str):
            failures.append(outcome)
        else:
            candidates += outcome
    if not candidates:
        raise _none_fitted(kinds, failures)
    stages.begin("ensemble", accuracy)
    return assemble(known, candidates, [*notes, *failures], effort.progress)


def _none_fitted(kinds: list[str], failures: list[str]) -> ValueError:
    cause = " ".join(failures) or (
        "They learn from unbroken runs at two or more parameter values, and these are too short, "
        "too few, or left out row by row."
    )
    return ValueError(
        f"None of the predictors {kinds} could be fitted. {cause} Add {ONE_STEP!r} to predictors, "
        "or leave that argument out."
    )
