"""The low-rank model in cross-validation."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from dcl_jax.data.recordings import concatenate_rows
from dcl_jax.models.candidates import Candidate, score
from dcl_jax.models.one_step.low_rank.accumulate import Features
from dcl_jax.models.one_step.low_rank.fit import Validated, fit_low_rank, validate
from dcl_jax.models.one_step.low_rank.held_out import identification_errors, predict_held_out
from dcl_jax.models.one_step.low_rank.tuning import Guess, Tuner
from dcl_jax.models.one_step.model import NAME, OneStep
from dcl_jax.runtime import processes
from dcl_jax.validation.folds import Folds
from dcl_jax.validation.known import Known
from dcl_jax.validation.record import NEGLIGIBLE
from dcl_jax.validation.rivals import Rivals
from dcl_jax.validation.scores import QUICK_PRIOR, Scores
from dcl_jax.validation.selection import Choice
from dcl_jax.validation.survey import Survey

# The simulation loss cuts the errors that noise causes by about this factor.
_BY_SIMULATION = 3.0


class FirstLook(NamedTuple):
    """`quick` is a fit with few centres and its scores, if the search may end there."""

    guess: Guess
    quick: tuple[Validated, Scores] | None


def first_look(known: Known, tuner: Tuner, may_stop: bool) -> FirstLook:
    """A user who shapes this model wants it whatever its weight. On exact data it gains most from
    more centres."""
    guess = tuner.first_guess()
    if not may_stop or guess.noise_free or tuner.choices.are_given or known.delays:
        return FirstLook(guess, None)
    found = validate(tuner, tuner.untuned(guess))
    scores = _quick_scores(found.tuned.features, found.validation.fold_coefficients, known)
    return FirstLook(guess, (found, scores))


def one_step_candidate(
    known: Known, seen: Survey, tuner: Tuner, first: FirstLook, rivals: Rivals
) -> Candidate:
    """Identifying the left-out runs compiles and runs much, so quick scores first ask if the
    model has a chance."""

    def is_hopeless(scores: Scores) -> bool:
        standing = rivals.standing(scores, _BY_SIMULATION if rivals.are_noise_limited else 1)
        return bool(processes.from_first(standing < NEGLIGIBLE))

    if first.quick and is_hopeless(first.quick[1]):
        fitted, scores = fit_low_rank(known, seen, tuner, first.quick[0]), first.quick[1]
        stopped = f"the {NAME}'s search for widths and centres"
    else:
        fitted, stopped = fit_low_rank(known, seen, tuner, tuner.tuned(first.guess)), ""
        scores = _quick_scores(fitted.features, fitted.fold_coefficients, known)
        if not is_hopeless(scores):
            scores = score(known, NAME, lambda fold: OneStep(fitted.without_fold(fold)))
    unseen = np.maximum(np.mean(scores.errors**2 - scores.variances, axis=(0, 1)), 0)
    unseen = processes.from_first(unseen * known.box.span**2)
    whole = eqx.tree_at(lambda form: form.errors.param_variance, fitted.model, unseen)

    def fit(_: Choice, fold: int | None) -> OneStep:
        return OneStep(whole if fold is None else fitted.without_fold(fold))

    return Candidate(NAME, 1, scores, fit, stopped=stopped)


def _quick_scores(features: Features, by_fold: list[np.ndarray], known: Known) -> Scores:
    """One Gauss-Newton step from the truth. It stays put where it sees nothing, so the variance
    that it expects is counted as error."""
    parts = [known.pieces[index].rows for index in known.tests[:, 0]]
    sizes = np.array([part.size for part in parts])
    labels = np.repeat(np.arange(len(parts)), sizes)
    held_out = known.tests[labels, 1] == np.arange(len(known.held_out))[:, None]
    held = predict_held_out(
        features,
        concatenate_rows(parts),
        Folds(known.kinds, held_out, labels, np.zeros(len(labels), bool)),
        [each[..., :1] for each in by_fold],
        np.asarray(known.box.span),
    )
    errors, expected = identification_errors(held)
    errors = np.copysign(np.minimum(np.sqrt(errors**2 + expected), 1), errors)
    ratios = expected * held.residuals.shape[1] * sizes[:, None]
    return Scores(errors[None], np.zeros_like(errors)[None], ratios[None], NAME, QUICK_PRIOR)
