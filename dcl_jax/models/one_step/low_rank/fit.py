"""The fit of the one-step model: kernel ridge regression on Nyström features.

The regressors X are whitened kernel functions at a bounded number of centres, and the terms of an
affine trend. The targets Y are what the base leaves of the next states. The weights are

    W = (XᵀX + λI)⁻¹ XᵀY.

The widths, the centres and each state's ridge λ are chosen on a sample of the rows, unless the user
fixed them. The model's error is calibrated on that sample too. All other rows enter only the sums
XᵀX and XᵀY, so the time is linear in the rows.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Rows, concatenate_rows
from dcl_jax.data.stream import chunks
from dcl_jax.models.candidates import Candidate, Task, score
from dcl_jax.models.one_step.errors import DRAWS, Errors
from dcl_jax.models.one_step.form import Form
from dcl_jax.models.one_step.low_rank.accumulate import BLOCKS_PER_CALL, Features, accumulate
from dcl_jax.models.one_step.low_rank.calibration import calibrate, detect_effects
from dcl_jax.models.one_step.low_rank.held_out import identification_errors, predict_held_out
from dcl_jax.models.one_step.low_rank.ridge_search import cross_validate, solve_ridge
from dcl_jax.models.one_step.low_rank.tuning import QUICK_ROWS, Tuned, Tuner, is_exact
from dcl_jax.models.one_step.model import NAME, OneStep
from dcl_jax.runtime import processes
from dcl_jax.runtime.placement import working_devices
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.validation.folds import Folds
from dcl_jax.validation.known import Known
from dcl_jax.validation.rivals import has_a_chance
from dcl_jax.validation.scores import QUICK_PRIOR, Scores
from dcl_jax.validation.survey import Survey

# The simulation loss cuts the errors that noise causes by about this factor.
_BY_SIMULATION = 3.0


class LowRankFit(NamedTuple):
    """The model that was fitted on all of the data, and the coefficients that each fold gave.

    Attributes:
        whole: the model on all of the data.
        fold_coefficients: the result of `solve_ridge` without each fold's rows, with the draws
            scaled to the model's error.
    """

    whole: Form
    features: Features
    fold_coefficients: list[Float[np.ndarray, "features n columns"]]

    def without(self, fold: int | None) -> OneStep:
        """Return the model that was fitted without `fold`, or the whole model if that is None."""
        if fold is None:
            return OneStep(self.whole)
        parts = _parts(self.features, self.fold_coefficients[fold])
        return jax.device_put(OneStep(eqx.tree_at(_parts_of, self.whole, parts)))


def _parts_of(form: Form) -> tuple[Any, ...]:
    """Return the fields in which a fold's model differs from the whole model."""
    return form.weights, form.base.trend, form.errors.kernel_draws, form.errors.trend_draws


def _parts(features: Features, coefficients: np.ndarray) -> tuple[Any, ...]:
    """Split the coefficients as a model holds them, in the order of `_parts_of`."""
    kernel, trend = np.split(coefficients, [features.basis.rank])
    return kernel[..., 0], features.base.trend + trend[..., 0], kernel[..., 1:], trend[..., 1:]


def _with_draws_scaled(coefficients: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Scale each state's draws to its `variance`. Column 0 is the fit, and stays as it is."""
    return coefficients * np.where(np.arange(1 + DRAWS) > 0, np.sqrt(variance)[:, None], 1)


def fit_low_rank(survey: Survey, tuner: Tuner, tuned: Tuned) -> LowRankFit:
    """Choose the ridges and calibrate the error on the sample, and then fit all of the data.

    Every process takes part, and all use the features and the ridges of the first.
    """
    rows, folds, (n, _, p) = tuner.rows, tuner.folds, tuner.rows.sizes
    features = jax.device_put(processes.from_first(tuned.features))
    normals = np.random.default_rng(tuner.effort.seed).standard_normal((features.size, n, DRAWS))
    validated = cross_validate(features, rows, folds, tuned.ridges, normals, tuner.block_rows)
    held = predict_held_out(features, rows, folds, validated.fold_coefficients)
    ridges, calibration = processes.from_first((validated.ridge, calibrate(held, tuned.is_exact)))
    is_sampled = survey.total_rows > rows.size
    gram = _accumulate_all(features, survey, tuner) if is_sampled else validated.gram

    # More rows average noise away, but do not enlarge the basis.
    variance = calibration.noise + calibration.shortfall * survey.total_rows / rows.size
    coefficients = _with_draws_scaled(_solve(features, gram, ridges, normals), variance)
    weights, trend, kernel_draws, trend_draws = _parts(jax.device_get(features), coefficients)
    errors = Errors(
        one_step=calibration.one_step,
        process=calibration.process,
        kernel_draws=kernel_draws,
        trend_draws=trend_draws,
        doubt=calibration.doubt,
        param_variance=np.zeros(p),
        has_effect=detect_effects(features, rows, coefficients, calibration.one_step),
        ridge=ridges,
    )
    base = dataclasses.replace(features.base, trend=trend)
    whole = Form(
        features.basis, weights, base, survey.region, errors, survey.columns, survey.delays
    )
    variance = calibration.noise + calibration.shortfall
    by_fold = [_with_draws_scaled(of_fold, variance) for of_fold in validated.fold_coefficients]
    return LowRankFit(whole, jax.device_get(features), by_fold)


def _accumulate_all(features: Features, survey: Survey, tuner: Tuner) -> np.ndarray:
    """Read all of the data again, and return its normal equations, summed over the processes."""
    length, total = BLOCKS_PER_CALL * len(working_devices()) * tuner.block_rows, survey.total_rows
    with progress_bar(None, "Fitting", tuner.effort.progress, total=total) as bar:

        def counted() -> Iterator[Rows]:
            for chunk in chunks(survey.source, survey.delays, length):
                yield chunk
                bar.update(min(chunk.size * jax.process_count(), total - bar.n))

        gram = processes.total(accumulate(features, counted(), tuner.block_rows))
    # The trend's first term is 1, so its square counts the rows.
    if gram[features.basis.rank, features.basis.rank] != total:
        raise ValueError("The data changed while it was being fitted. Fit a copy that holds still.")
    return gram


def _solve(features: Features, gram: Any, ridges: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return the coefficients and their draws, with each state solved at its own ridge."""
    solved = {
        ridge: jax.device_get(solve_ridge(gram, ridge, features.whitening, normals))
        for ridge in set(ridges.tolist())
    }
    coefficients = np.stack([solved[ridge][:, state] for state, ridge in enumerate(ridges)], axis=1)
    if not np.isfinite(coefficients).all():
        raise np.linalg.LinAlgError(
            "The normal equations could not be factorised. Raise the ridge, and check that any "
            "physics is finite on every row."
        )
    return coefficients


def one_step_candidates(task: Task) -> list[Candidate]:
    """Fit and score the one-step model, and return it as a candidate for the ensemble.

    Where other kinds of model have been scored, a quick fit with few centres comes first. It stands
    if the model has no chance of weight beside them. The quick fit is skipped if the user gave
    delays or shaped this model, since that user wants it whatever its weight. It is also skipped on
    exact data, where the model gains most from more centres, which `rollout` then needs.
    """
    known, survey = task.known, task.survey
    assert survey is not None and task.folds is not None
    tuner, fitted = Tuner(survey, task.folds, task.choices, task.effort), None

    def is_hopeful(scores: Scores) -> bool:
        return bool(processes.from_first(has_a_chance(known, task.rivals, scores, _BY_SIMULATION)))

    if task.rivals and not (task.choices.are_given or survey.delays):
        hyper = tuner.by_likelihood(QUICK_ROWS)
        if not processes.from_first(is_exact(hyper)):
            fitted = fit_low_rank(survey, tuner, tuner.features(hyper, QUICK_ROWS, QUICK_ROWS))
            scores = _quick_scores(fitted, known)
    stopped = f"The {NAME}'s search was stopped early, because others were more accurate."
    if fitted is None or is_hopeful(scores):
        fitted, stopped = fit_low_rank(survey, tuner, tuner.tuned()), ""
        # Identifying the left-out runs in full is slow to compile and to run, so it is done only if
        # the quick scores leave a chance.
        if is_hopeful(scores := _quick_scores(fitted, known)):
            scores = score(task, NAME, fitted.without)
    # The squared error in θ that noise does not explain is added to the model's intervals.
    unseen = np.maximum(np.mean(scores.errors**2 - scores.variances, axis=(0, 1)), 0)
    unseen = processes.from_first(unseen * known.box.span**2)
    whole = eqx.tree_at(lambda form: form.errors.param_variance, fitted.whole, unseen)
    without = fitted._replace(whole=whole).without
    return [Candidate(NAME, 1, scores, lambda _, fold: without(fold), stopped=stopped)]


def _quick_scores(fitted: LowRankFit, known: Known) -> Scores:
    """Score the left-out runs cheaply, by one Gauss-Newton step from each run's true θ.

    Such a step stays at the truth where the run shows nothing of θ. So the variance that it expects
    is counted as error too.
    """
    (pieces, folds), sizes = known.tests.T, known.lengths[known.tests[:, 0]]
    labels = np.repeat(np.arange(len(pieces)), sizes)
    held_out = folds[labels] == np.arange(len(known.held_out))[:, None]
    held = predict_held_out(
        fitted.features,
        concatenate_rows([known.piece(at).rows for at in pieces]),
        Folds(known.kinds, held_out, labels, np.zeros(len(labels), bool)),
        fitted.fold_coefficients,
        np.asarray(known.box.span),
    )
    errors, expected = identification_errors(held)
    errors = np.copysign(np.minimum(np.sqrt(errors**2 + expected), 1), errors)
    ratios = expected * held.residuals.shape[1] * sizes[:, None]
    return Scores(errors[None], np.zeros_like(errors)[None], ratios[None], NAME, QUICK_PRIOR)
