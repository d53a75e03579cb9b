"""One choice of known runs: the sample of them, and the model that they give."""

from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcl_jax.data.channels import Channels, OnChannels
from dcl_jax.data.columns import Columns, name_columns
from dcl_jax.data.levels import count_levels
from dcl_jax.data.redundancy import find_channels
from dcl_jax.data.spikes import WithoutSpikes
from dcl_jax.data.stream import Source, require_one_step
from dcl_jax.data.sweeps import InSteadyPieces
from dcl_jax.data.wraps import quaternion_starts
from dcl_jax.diagnostics.screening import screened
from dcl_jax.estimation.assembly import accuracy_so_far, assemble
from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.kinds import KINDS, ONE_STEP
from dcl_jax.models.model import Model, as_model
from dcl_jax.models.one_step.low_rank.choices import Choices
from dcl_jax.models.one_step.low_rank.cross_validation import first_look, one_step_candidate
from dcl_jax.models.one_step.low_rank.fit import fit_low_rank, left_out, make_tuner
from dcl_jax.runtime import processes
from dcl_jax.runtime.progress import Stages
from dcl_jax.runtime.threads import side_by_side, usual_workers
from dcl_jax.validation.folds import distinct_rows, make_folds
from dcl_jax.validation.known import gather_known
from dcl_jax.validation.rivals import Rivals
from dcl_jax.validation.scores import on_own_scale
from dcl_jax.validation.survey import Survey, survey

# Fewer leave nothing to hold out.
_LEAST_ROWS = 10


class Recipe(NamedTuple):
    """The arguments of `fit`, checked, and the line that shows its progress."""

    delays: int
    hold_out: str
    columns: Columns | None
    choices: Choices
    kinds: set[str]
    exhaustive: bool
    stages: Stages


class Attempt:
    """The data is surveyed at once, and the model is fitted when it is asked for.

    `memory` holds the Gram matrices that the screening has already formed for these runs.
    """

    def __init__(self, data: Source, recipe: Recipe, memory: dict[str, Any] | None = None) -> None:
        self._data, self._recipe, self._memory = data, recipe, memory or {}
        (delays, hold_out, columns, choices), source = (
            recipe[:4],
            WithoutSpikes(InSteadyPieces(data)),
        )
        seed, progress = choices.seed, choices.progress
        self._seen = seen = survey(source, delays, seed, progress)
        self.label_counts = seen.label_counts
        names = _checked_columns(seen, columns or data.columns)
        self._choices = choices.laid_out(names, delays)
        self._folds = make_folds(
            seen.take(np.s_[:]), seen.labels, hold_out, np.random.default_rng(seed)
        )
        self.known = gather_known(
            seen, self._folds, source, names, delays, choices.most_floats, seed, progress
        )

    def model(self) -> Model:
        known, seen, recipe = self.known, self._seen, self._recipe
        tuner = ONE_STEP in recipe.kinds and make_tuner(
            seen, self._folds, known.delays, self._choices
        )
        if tuner and not known.can_validate:
            return as_model(
                fit_low_rank(known, seen, tuner, tuner.tuned(tuner.first_guess())).model
            )
        kinds = [
            kind for kind in KINDS.values() if kind.name in recipe.kinds and known.can_validate
        ]
        jobs: list[Future] = []
        with side_by_side(usual_workers()) as pool:
            for kind in kinds:
                task = Task(
                    known, partial(self._rivals, jobs.copy()), self._memory, recipe.exhaustive
                )
                jobs.append(pool.submit(kind.candidates, task))
            may_stop = bool(kinds) and not recipe.exhaustive
            look = tuner and pool.submit(first_look, known, tuner, may_stop)
            for at, kind in enumerate(kinds):
                self._announce(kind.name, jobs[:at])
                jobs[at].result()
            self._announce(ONE_STEP if look else "ensemble", jobs)
            first = look and look.result()
        candidates = _candidates(jobs)
        if tuner and first:
            candidates.insert(0, one_step_candidate(known, seen, tuner, first, self._rivals(jobs)))
        notes = [job.result() for job in jobs if isinstance(job.result(), str)]
        if not candidates:
            raise _nothing_fitted(recipe.kinds, notes)
        ensemble = assemble(known, candidates, notes)
        if tuner:
            return as_model(ensemble.members[0].form, ensemble)  # type: ignore[attr-defined]
        levels = count_levels(seen.rows.params)
        return as_model(left_out(known, seen.region, levels, self._folds.kind), ensemble)

    def on_needed_channels(self) -> tuple["Attempt", Channels]:
        """Without those that tell nothing new."""
        rows, region, n = self._seen.take(np.s_[:]), self._seen.region, self.known.columns.sizes[0]
        starts = quaternion_starts(rows.next_states)
        ranges = np.maximum(region.states.span[:n], region.change), region.controls.span
        channels = find_channels(rows, ranges, [at for at in starts if starts[at]])
        if channels.are_all:
            return self, channels
        columns, recipe = self.known.columns, self._recipe
        choices = recipe.choices.on_channels(channels, columns, recipe.delays)
        recipe = recipe._replace(columns=channels.columns(columns), choices=choices)
        return Attempt(OnChannels(self._data, channels), recipe), channels

    def _rivals(self, jobs: Sequence[Future]) -> Rivals:
        heeded = [] if self._recipe.exhaustive else _candidates(jobs)
        scores = [on_own_scale(each.scores, self.known) for each in heeded if each.predicts]
        return Rivals(self.known, scores)

    def _announce(self, stage: str, done: Sequence[Future]) -> None:
        self._recipe.stages.begin(stage, lambda: accuracy_so_far(self.known, _candidates(done)))

    def screened(self) -> tuple["Attempt", list[str]]:
        """Without the runs that their siblings contradict, and with a note on each suspect."""
        data, notes = screened(self._data, self.known, self._memory)
        return self if data is self._data else Attempt(data, self._recipe, self._memory), notes


def _candidates(jobs: Sequence[Future]) -> list[Candidate]:
    found = [job.result() for job in jobs]
    return [each for own in found if not isinstance(own, str) for each in own]


def _nothing_fitted(kinds: set[str], notes: list[str]) -> ValueError:
    cause = " ".join(notes) or (
        "They learn from unbroken runs at two or more parameter values, and these are too short, "
        "too few, or left out row by row."
    )
    return ValueError(
        f"None of the predictors {sorted(kinds)} could be fitted. {cause} Add {ONE_STEP!r} to "
        "predictors, or leave that argument out."
    )


def _checked_columns(seen: Survey, given: Columns | None) -> Columns:
    if (count := len(distinct_rows(seen.rows))) < _LEAST_ROWS:
        raise ValueError(
            f"The data holds {count} distinct transition(s), and a fit needs at least "
            f"{_LEAST_ROWS}. Record for longer, with the machine moving."
        )
    columns = name_columns(given, seen.rows.sizes)
    require_one_step([float(step) for step in processes.gather(np.array(columns.step or 0.0))])
    return columns
