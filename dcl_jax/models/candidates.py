"""Each kind of model is given a Task, and returns Candidates with their cross-validated scores.

`fit` then chooses the ensemble's members among the candidates. A fold is a set of known runs that
cross-validation leaves out together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dcl_jax.models.interface import Predictor, Settings, estimate_each
from dcl_jax.runtime.display import progress_bar
from dcl_jax.runtime.effort import Effort
from dcl_jax.validation.folds import Folds
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.scores import TUNED_PRIOR, Scores
from dcl_jax.validation.selection import Choice
from dcl_jax.validation.survey import Survey


class Task(NamedTuple):
    """A task holds what a kind of model is fitted on.

    Attributes:
        known: a sample of the known runs, cut into pieces, and the folds that leave them out.
        effort: the settings that all kinds share, such as the seed and the limit on memory.
        rivals: the scores of the kinds that were fitted earlier. A costly kind stops early if it
            lies far behind them. With `exhaustive=True` there are none.
        survey, folds: the way to read all of the data, and the folds of the sample's single rows.
            They are None where only `known` is used, as in a refit without a dead sensor.
        choices: the `Choices` that the user made for the one-step model, such as its kernel.
    """

    known: KnownRuns
    effort: Effort
    rivals: tuple[Scores, ...] = ()
    survey: Survey | None = None
    folds: Folds | None = None
    choices: Any = None


class Candidate(NamedTuple):
    """A candidate is a model that may join the ensemble.

    It may have variants, which are the same model with other settings, such as another ridge. The
    estimates of the chosen variants are averaged.

    Attributes:
        least_rows: the fewest rows that a run must have for the model to identify it.
        fit: a function that makes the model from the chosen variants and a fold to leave out. For a
            fold of None it uses all of the data.
        simulates: whether it also forecasts, and so becomes a member whatever its weight.
        stopped: a note for the report if its search was cut short, and otherwise empty.
        recursion: the windows' forecaster, or None. The ensemble keeps it even if this candidate
            does not become a member.
    """

    name: str
    least_rows: int
    scores: Scores
    fit: Callable[[Choice, Any], Predictor | None]
    simulates: bool = False
    stopped: str = ""
    recursion: Any = None


def score(task: Task, name: str, without_fold: Callable[[int], Predictor | None]) -> Scores:
    """Identify each fold's runs by a model that was fitted without them, and return the scores.

    `without_fold` gives that model for a fold's index, or None if it could not be fitted. Errors
    are fractions of each parameter's range in Π. A run that gets no finite estimate is scored as if
    it were off by that whole range.
    """
    known = task.known
    # Each test is a piece of a known run, paired with a fold that leaves it out.
    pieces, folds = known.tests.T
    truths = known.units[known.tests[:, 0]]
    errors, variances, ratios = np.ones((3, *truths.shape))
    # All queries are padded to one length, so that the estimate compiles only once.
    longest = int(known.lengths[pieces].max())
    label = f"Cross-validating the {name}"
    for fold in progress_bar(np.unique(folds).tolist(), label, task.effort.progress):
        if (predictor := without_fold(fold)) is None:
            continue
        tests = np.flatnonzero(folds == fold)
        readable = [at for at in tests if predictor.can_read(known.piece(pieces[at]))]
        queries = [known.piece(at).padded(longest) for at in pieces[readable]]
        estimates = estimate_each(predictor, queries, Settings(known.box))
        for at, estimate in zip(readable, estimates, strict=True):
            if estimate.is_finite:
                errors[at] = np.where(known.box.span > 0, estimate.unit - truths[at], 0)
                variances[at], ratios[at] = estimate.noise_variance, estimate.residual_ratio
    # There is one variant. TUNED_PRIOR lowers the weight of a model that was tuned on all runs.
    return Scores(errors[None], variances[None], ratios[None], name, TUNED_PRIOR)
