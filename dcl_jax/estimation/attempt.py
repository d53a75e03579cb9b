"""One choice of known runs: the sample of them, and the model that they give."""

from concurrent.futures import wait
from functools import cached_property
from typing import Any

import numpy as np

from dcl_jax.data.columns import Columns, name_columns
from dcl_jax.data.spikes import WithoutSpikes
from dcl_jax.data.stream import Source, require_one_step
from dcl_jax.data.sweeps import InSteadyPieces
from dcl_jax.diagnostics.baseline import take_baseline
from dcl_jax.diagnostics.outlier_runs import OutlierRuns
from dcl_jax.diagnostics.outliers import Outliers, confirmed
from dcl_jax.models.candidates import Candidate
from dcl_jax.models.ensemble import Ensemble, make_ensemble
from dcl_jax.models.kinds import KINDS
from dcl_jax.models.model import Model, as_model
from dcl_jax.models.one_step.low_rank.choices import Choices
from dcl_jax.models.one_step.low_rank.cross_validation import one_step_candidate
from dcl_jax.models.one_step.low_rank.fit import fit_low_rank, make_tuner
from dcl_jax.runtime import processes
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.runtime.threads import side_by_side
from dcl_jax.validation.folds import distinct_rows, make_folds
from dcl_jax.validation.known import Known, gather_known
from dcl_jax.validation.survey import Survey, survey
from dcl_jax.validation.weights import Selection, least_errors

# Fewer leave nothing to hold out.
_LEAST_ROWS = 10


class Attempt:
    """The data is surveyed at once, and the model is fitted when it is first asked for."""

    def __init__(
        self, data: Source, delays: int, hold_out: str, columns: Columns | None, choices: Choices
    ) -> None:
        self._data, self._settings = data, (delays, hold_out, columns, choices)
        self._reduced: dict[tuple[int, ...], Attempt | None] = {}
        source, seed, progress = WithoutSpikes(InSteadyPieces(data)), choices.seed, choices.progress
        self._rng, self._seen = np.random.default_rng(seed), survey(source, delays, seed, progress)
        names = _checked_columns(self._seen, columns or data.columns)
        self._choices = choices.laid_out(names, delays)
        self._folds = make_folds(self._seen.take(np.s_[:]), self._seen.runs, hold_out, self._rng)
        self.known = gather_known(
            self._seen, self._folds, source, names, delays, choices.most_floats, seed, progress
        )

    @cached_property
    def model(self) -> Model:
        """Fit and cross-validate every kind of model."""
        known, seen = self.known, self._seen
        tuner = make_tuner(seen, self._folds, known.delays, self._choices)
        if not known.can_validate:
            tuned = tuner.tune(tuner.first_guess(), least_errors([]))
            return as_model(fit_low_rank(known, seen, tuner, tuned, self._rng).model)

        with side_by_side(1 + len(KINDS)) as pool:
            guess = pool.submit(tuner.first_guess)
            found = list(pool.map(lambda kind: kind.candidates(known), KINDS.values()))
            wait([guess])
        others = [each for own in found if not isinstance(own, str) for each in own]
        rival = least_errors([each.scores for each in others])
        fitted = fit_low_rank(known, seen, tuner, tuner.tune(guess.result(), rival), self._rng)
        notes = tuple(each for each in found if isinstance(each, str))
        ensemble = _ensemble(known, [one_step_candidate(fitted, known, rival), *others], notes)
        return as_model(ensemble.members[0].form, ensemble)  # type: ignore[attr-defined]

    def _omitting(self, runs: OutlierRuns, found: Outliers) -> "Attempt":
        """Remembered, since a run that was cleared before the fit may be suspected after it."""
        key = tuple(found.pieces[found.is_harmful].tolist())
        if key not in self._reduced:
            data = runs.without(found)
            self._reduced[key] = None if data is None else Attempt(data, *self._settings)
        return self._reduced[key] or self

    def without(self, suspects: Outliers) -> tuple["Attempt", list[str]]:
        """A model without the suspects identifies them, and any that it clears are taken back."""
        if not len(suspects.pieces):
            return self, []
        runs = OutlierRuns(self._data, self.known, suspects)
        remaining = confirmed(self.known, suspects, self._omitting(runs, suspects).model)
        return self._omitting(runs, remaining), runs.notes(remaining)


def _ensemble(known: Known, candidates: list[Candidate], notes: tuple[str, ...]) -> Ensemble:
    kept = [at for at, each in enumerate(candidates) if not at or each.simulates]
    least_rows = np.array([each.least_rows for each in candidates])
    selection = Selection(known, [each.scores for each in candidates], least_rows, kept)
    choices = selection.choose(np.ones(len(known.tests), bool))
    own, validation = processes.from_first((np.array(list(choices)), selection.record(choices)))
    chosen = [(candidates[at], processes.from_first(choices.get(at, choices[0]))) for at in own]
    steps = progress_bar(chosen, "Fitting the members", known.progress)
    members: Any = [candidate.fit(choice, None) for candidate, choice in steps]
    members[1:] = processes.from_first(members[1:])
    baseline = take_baseline(known, validation.standings(known.box.span > 0), chosen, members)
    record = validation, processes.from_first(baseline), notes
    names = [candidate.name for candidate, _ in chosen]
    return make_ensemble(dict(zip(names, members, strict=True)), known.box, *record)


def _checked_columns(seen: Survey, given: Columns | None) -> Columns:
    if (count := len(distinct_rows(seen.rows))) < _LEAST_ROWS:
        raise ValueError(
            f"The data holds {count} distinct transition(s), and a fit needs at least "
            f"{_LEAST_ROWS}. Record for longer, with the machine moving."
        )
    columns = name_columns(given, seen.rows.sizes)
    require_one_step([float(step) for step in processes.gather(np.array(columns.step or 0.0))])
    return columns
