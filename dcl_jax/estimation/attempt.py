"""One choice of known runs: the sample of them, and the model and panel that they give."""

import dataclasses
from concurrent.futures import wait
from functools import cached_property

import numpy as np

from dcl_jax.data.columns import Columns, name_columns
from dcl_jax.data.spikes import WithoutSpikes
from dcl_jax.data.stream import Source, require_one_step
from dcl_jax.data.sweeps import InSteadyPieces
from dcl_jax.diagnostics.outlier_runs import OutlierRuns
from dcl_jax.diagnostics.outliers import Outliers, confirmed
from dcl_jax.models.interface import Candidates, least_errors
from dcl_jax.models.kinds import KINDS
from dcl_jax.models.one_step.form import Model
from dcl_jax.models.one_step.low_rank.choices import Choices
from dcl_jax.models.one_step.low_rank.cross_validation import one_step_candidate
from dcl_jax.models.one_step.low_rank.fit import fit_low_rank, make_tuner
from dcl_jax.models.one_step.model import Stepwise
from dcl_jax.runtime import processes
from dcl_jax.runtime.threads import side_by_side
from dcl_jax.validation.folds import distinct_rows, make_folds
from dcl_jax.validation.known import gather_known
from dcl_jax.validation.survey import Survey, survey
from dcl_jax.validation.weights import hold_trial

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
        """Fit every kind of predictor, and put them on trial."""
        known, seen = self.known, self._seen
        tuner = make_tuner(seen, self._folds, known.delays, self._choices)
        if not known.can_validate:
            tuned = tuner.tune(tuner.first_guess(), least_errors([]))
            return fit_low_rank(known, seen, tuner, tuned, self._rng).model

        with side_by_side(1 + len(KINDS)) as pool:
            guess = pool.submit(tuner.first_guess)
            found = list(pool.map(lambda kind: kind.enter(known), KINDS.values()))
            wait([guess])
        entered = [each for each in found if isinstance(each, Candidates)]
        rival = least_errors(entered)
        fitted = fit_low_rank(known, seen, tuner, tuner.tune(guess.result(), rival), self._rng)
        model, own = one_step_candidate(fitted, known, rival)
        notes = [each for each in found if isinstance(each, str)]
        panel = hold_trial(Stepwise(model), [own, *entered], known, notes)
        return dataclasses.replace(model, panel=panel)

    def _omitting(self, runs: OutlierRuns, found: Outliers) -> "Attempt":
        """Remembered, since a run that was cleared before the trial may be suspected after it."""
        key = tuple(found.pieces[found.is_harmful].tolist())
        if key not in self._reduced:
            data = runs.without(found)
            self._reduced[key] = None if data is None else Attempt(data, *self._settings)
        return self._reduced[key] or self

    def without(self, suspects: Outliers) -> tuple["Attempt", list[str]]:
        """A model without the suspects judges them, and any that it clears are taken back."""
        if not len(suspects.pieces):
            return self, []
        runs = OutlierRuns(self._data, self.known, suspects)
        guilty = confirmed(self.known, suspects, self._omitting(runs, suspects).model)
        return self._omitting(runs, guilty), runs.notes(guilty)


def _checked_columns(seen: Survey, given: Columns | None) -> Columns:
    if (count := len(distinct_rows(seen.rows))) < _LEAST_ROWS:
        raise ValueError(
            f"The data holds {count} distinct transition(s), and a fit needs at least "
            f"{_LEAST_ROWS}. Record for longer, with the machine moving."
        )
    columns = name_columns(given, seen.rows.sizes)
    require_one_step([float(step) for step in processes.gather(np.array(columns.step or 0.0))])
    return columns
