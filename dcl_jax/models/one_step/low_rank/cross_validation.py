"""The low-rank model on trial."""

import dataclasses

import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import concatenate_rows
from dcl_jax.models.interface import Candidates, Scores
from dcl_jax.models.one_step.form import Model
from dcl_jax.models.one_step.low_rank.fit import LowRankFit
from dcl_jax.models.one_step.low_rank.held_out import (
    identification_errors,
    outclassed,
    predict_held_out,
)
from dcl_jax.models.one_step.model import NAME, Stepwise
from dcl_jax.runtime import processes
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.validation.folds import Folds
from dcl_jax.validation.known import Known


def one_step_candidate(
    fitted: LowRankFit, known: Known, rival: Float[np.ndarray, " _"]
) -> tuple[Model, Candidates]:
    """The model, told what its trial showed, and its entry.

    A full trial compiles and runs all of `identify`, so a quick one first asks if it has a chance.
    """
    scores = _quick_scores(fitted, known)
    if not outclassed(scores.errors[0], rival):
        scores = _full_scores(fitted, known)
    unseen = np.maximum(np.mean(scores.errors**2 - scores.variances, axis=(0, 1)), 0)
    errors = dataclasses.replace(
        fitted.model.errors, param_variance=processes.from_first(unseen * known.box.span**2)
    )
    own = Candidates(
        [NAME],
        np.ones(1, int),
        np.zeros(1, int),
        scores,
        lambda _: [],
        lambda _, fold: _without_fold(fitted, known, fold),
    )
    return dataclasses.replace(fitted.model, errors=errors), own


def _without_fold(fitted: LowRankFit, known: Known, fold: int) -> Stepwise:
    # Padding all to one length compiles once.
    longest = max(known.pieces[index].rows.size for index in known.tests[:, 0])
    return Stepwise(fitted.without_fold(fold), least_length=longest)


def _quick_scores(fitted: LowRankFit, known: Known) -> Scores:
    """One Gauss-Newton step from the truth. It stays put where it sees nothing, so the variance
    that it expects is counted as error."""
    parts = [known.pieces[index].rows for index in known.tests[:, 0]]
    sizes = np.array([part.size for part in parts])
    labels = np.repeat(np.arange(len(parts)), sizes)
    held_out = known.tests[labels, 1] == np.arange(len(known.held_out))[:, None]
    held = predict_held_out(
        fitted.features,
        concatenate_rows(parts),
        Folds("runs", held_out, labels),
        [each[..., :1] for each in fitted.fold_coefficients],
        np.asarray(known.box.span),
    )
    errors, expected = identification_errors(held)
    errors = np.copysign(np.minimum(np.sqrt(errors**2 + expected), 1), errors)
    blurs = expected * held.residuals.shape[1] * sizes[:, None]
    return Scores(errors[None], np.zeros_like(errors)[None], blurs[None])


def _full_scores(fitted: LowRankFit, known: Known) -> Scores:
    with progress_bar(None, "Trying the one-step model", known.progress) as bar:

        def without_fold(fold: int) -> Stepwise:
            bar.update()
            return _without_fold(fitted, known, fold)

        return known.scores(without_fold)
