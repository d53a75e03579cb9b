"""The low-rank model in cross-validation."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import concatenate_rows
from dcl_jax.models.candidates import Candidate, score
from dcl_jax.models.one_step.low_rank.fit import LowRankFit
from dcl_jax.models.one_step.low_rank.held_out import (
    identification_errors,
    outclassed,
    predict_held_out,
)
from dcl_jax.models.one_step.model import NAME, OneStep
from dcl_jax.runtime import processes
from dcl_jax.validation.folds import Folds
from dcl_jax.validation.known import Known
from dcl_jax.validation.weights import Choice, Scores


def one_step_candidate(
    fitted: LowRankFit, known: Known, rival: Float[np.ndarray, " _"]
) -> Candidate:
    """Identifying the left-out runs compiles and runs much, so a quick score first asks if the
    model has a chance against the `rival` error."""
    scores = _quick_scores(fitted, known)
    if not outclassed(scores.errors[0], rival):
        scores = score(known, NAME, lambda fold: OneStep(fitted.without_fold(fold)))
    unseen = np.maximum(np.mean(scores.errors**2 - scores.variances, axis=(0, 1)), 0)
    unseen = processes.from_first(unseen * known.box.span**2)
    whole = eqx.tree_at(lambda form: form.errors.param_variance, fitted.model, unseen)

    def fit(_: Choice, fold: int | None) -> OneStep:
        return OneStep(whole if fold is None else fitted.without_fold(fold))

    return Candidate(NAME, 1, scores, fit)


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
    ratios = expected * held.residuals.shape[1] * sizes[:, None]
    return Scores(errors[None], np.zeros_like(errors)[None], ratios[None])
