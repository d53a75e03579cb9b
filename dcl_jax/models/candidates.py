"""What each kind of model brings to cross-validation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dcl_jax.models.interface import Predictor, Settings, estimate_each
from dcl_jax.runtime.effort import Effort
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.validation.folds import Folds
from dcl_jax.validation.known import Known
from dcl_jax.validation.scores import TUNED_PRIOR, Scores
from dcl_jax.validation.selection import Choice
from dcl_jax.validation.survey import Survey


class Task(NamedTuple):
    """What a kind is fitted on.

    Attributes:
        rivals: the scores of the kinds before it. There are none in an exhaustive fit.
        survey, folds: all of the data, and the folds of its sample's rows. They are None where a
            model is fitted again on the runs that it has kept.
        choices: those that the user made for the one-step model.
    """

    known: Known
    effort: Effort
    rivals: tuple[Scores, ...] = ()
    survey: Survey | None = None
    folds: Folds | None = None
    choices: Any = None


class Candidate(NamedTuple):
    """A model that may join the ensemble. It may have variants, such as ridges, to be averaged.

    Attributes:
        fit: makes the model with the chosen variants: without a fold, or for None on all the data.
        simulates: it also forecasts, and so is kept whatever its weight.
        stopped: the search that was cut short, if any.
        recursion: its kind's forecaster, which is kept whatever becomes of the candidate.
        predicts: false for a regression straight to θ.
    """

    name: str
    least_rows: int
    scores: Scores
    fit: Callable[[Choice, Any], Predictor | None]
    simulates: bool = False
    stopped: str = ""
    recursion: Any = None
    predicts: bool = True


def score(task: Task, name: str, without_fold: Callable[[int], Predictor | None]) -> Scores:
    """Identify each fold's runs by a model fitted without them. No answer is off by all of Π."""
    known, label = task.known, f"Cross-validating the {name}"
    (pieces, folds), truths = known.tests.T, known.units[known.tests[:, 0]]
    errors, variances, ratios = np.ones((3, *truths.shape))
    # One length compiles once.
    longest = int(known.lengths[pieces].max())
    for fold in progress_bar(np.unique(folds).tolist(), label, task.effort.progress):
        if (predictor := without_fold(fold)) is None:
            continue
        own = [
            at
            for at in np.flatnonzero(folds == fold)
            if predictor.can_read(known.piece(pieces[at]))
        ]
        queries = [known.piece(at).padded(longest) for at in pieces[own]]
        estimates = estimate_each(predictor, queries, Settings(known.box))
        for at, found in zip(own, estimates, strict=True):
            if found.is_finite:
                errors[at] = np.where(known.box.span > 0, found.unit - truths[at], 0)
                variances[at], ratios[at] = found.noise_variance, found.residual_ratio
    return Scores(errors[None], variances[None], ratios[None], name, TUNED_PRIOR)
