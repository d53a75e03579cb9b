"""What each kind of model brings to cross-validation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dcl_jax.models.interface import Predictor, Settings, estimate_each
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.validation.known import Known
from dcl_jax.validation.rivals import Rivals
from dcl_jax.validation.scores import TUNED_PRIOR, Scores
from dcl_jax.validation.selection import Choice


class Task(NamedTuple):
    """What a kind is fitted on. The kinds work side by side.

    Attributes:
        rivals: waits for the cheaper kinds, so ask only when there is something to decide.
        memory: what the screening of these runs has already computed.
        exhaustive: the user wants every candidate tried.
    """

    known: Known
    rivals: Callable[[], Rivals]
    memory: dict[str, Any]
    exhaustive: bool = False


class Candidate(NamedTuple):
    """A model that may join the ensemble. It may have variants, such as ridges, to be averaged.

    Attributes:
        fit: makes the model with the chosen variants: without a fold, or for None on all the data.
        simulates: it also forecasts, and so is kept whatever its weight.
        stopped: the search that was cut short, if any.
        recursion: makes its kind's forecaster, which is kept whatever becomes of the candidate.
        predicts: false for a regression straight to θ.
    """

    name: str
    least_rows: int
    scores: Scores
    fit: Callable[[Choice, Any], Predictor | None]
    simulates: bool = False
    stopped: str = ""
    recursion: Callable[[], Any] | None = None
    predicts: bool = True


def score(known: Known, name: str, without_fold: Callable[[int], Predictor | None]) -> Scores:
    """Identify each fold's runs by a model fitted without them. No answer is off by all of Π."""
    (pieces, folds), truths = known.tests.T, known.units[known.tests[:, 0]]
    errors, variances, ratios = np.ones((3, *truths.shape))
    # One length compiles once.
    longest = max(known.pieces[at].rows.size for at in pieces)
    for fold in progress_bar(
        np.unique(folds).tolist(), f"Cross-validating the {name}", known.progress
    ):
        if (predictor := without_fold(fold)) is None:
            continue
        own = np.flatnonzero(folds == fold)
        queries = [known.pieces[at].padded(longest) for at in pieces[own]]
        estimates = estimate_each(predictor, queries, Settings(known.box))
        for at, found in zip(own, estimates, strict=True):
            if found is not None:
                errors[at] = np.where(known.box.span > 0, found.unit - truths[at], 0)
                variances[at], ratios[at] = found.noise_variance, found.residual_ratio
    return Scores(errors[None], variances[None], ratios[None], name, TUNED_PRIOR)
