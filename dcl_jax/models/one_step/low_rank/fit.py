"""The fit of the one-step model: linear in the rows, with every setting chosen from the data."""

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
    """
    Attributes:
        whole: the model on all of the data.
        fold_coefficients: as `solve_ridge` gives them, with the draws scaled to the model's error.
    """

    whole: Form
    features: Features
    fold_coefficients: list[Float[np.ndarray, "features n columns"]]

    def without(self, fold: int | None) -> OneStep:
        if fold is None:
            return OneStep(self.whole)
        parts = _parts(self.features, self.fold_coefficients[fold])
        return jax.device_put(OneStep(eqx.tree_at(_parts_of, self.whole, parts)))


def _parts_of(form: Form) -> tuple[Any, ...]:
    return form.weights, form.base.trend, form.errors.kernel_draws, form.errors.trend_draws


def _parts(features: Features, coefficients: np.ndarray) -> tuple[Any, ...]:
    """The coefficients as a model holds them, in the order of `_parts_of`."""
    kernel, trend = np.split(coefficients, [features.basis.rank])
    return kernel[..., 0], features.base.trend + trend[..., 0], kernel[..., 1:], trend[..., 1:]


def _with_draws_scaled(coefficients: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return coefficients * np.where(np.arange(1 + DRAWS) > 0, np.sqrt(variance)[:, None], 1)


def fit_low_rank(survey: Survey, tuner: Tuner, tuned: Tuned) -> LowRankFit:
    """On all of the data. Every process takes part, with the features of the first."""
    rows, folds, (n, _, p) = tuner.rows, tuner.folds, tuner.rows.sizes
    features = jax.device_put(processes.from_first(tuned.features))
    normals = np.random.default_rng(tuner.effort.seed).standard_normal((features.size, n, DRAWS))
    validated = cross_validate(features, rows, folds, tuned.ridges, normals, tuner.block_rows)
    held = predict_held_out(features, rows, folds, validated.fold_coefficients)
    ridges, found = processes.from_first((validated.ridge, calibrate(held, tuned.is_exact)))
    is_sampled = survey.total_rows > rows.size
    gram = _accumulate_all(features, survey, tuner) if is_sampled else validated.gram

    # More rows average noise away, but do not enlarge the basis.
    variance = found.noise + found.shortfall * survey.total_rows / rows.size
    coefficients = _with_draws_scaled(_solve(features, gram, ridges, normals), variance)
    weights, trend, kernel_draws, trend_draws = _parts(jax.device_get(features), coefficients)
    errors = Errors(
        one_step=found.one_step,
        process=found.process,
        kernel_draws=kernel_draws,
        trend_draws=trend_draws,
        doubt=found.doubt,
        param_variance=np.zeros(p),
        has_effect=detect_effects(features, rows, coefficients, found.one_step),
        ridge=ridges,
    )
    base = dataclasses.replace(features.base, trend=trend)
    whole = Form(
        features.basis, weights, base, survey.region, errors, survey.columns, survey.delays
    )
    variance = found.noise + found.shortfall
    by_fold = [_with_draws_scaled(each, variance) for each in validated.fold_coefficients]
    return LowRankFit(whole, jax.device_get(features), by_fold)


def _accumulate_all(features: Features, survey: Survey, tuner: Tuner) -> np.ndarray:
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
    """A quick fit with few centres comes first, and stands if the model has no chance of weight.

    A user who shapes this model wants it whatever its weight. On exact data it gains most from more
    centres, which `rollout` then needs.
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
    stopped = f"The {NAME}'s search was stopped early, since it had no chance of weight."
    if fitted is None or is_hopeful(scores):
        fitted, stopped = fit_low_rank(survey, tuner, tuner.tuned()), ""
        # Identifying the left-out runs compiles and runs much.
        if is_hopeful(scores := _quick_scores(fitted, known)):
            scores = score(task, NAME, fitted.without)
    unseen = np.maximum(np.mean(scores.errors**2 - scores.variances, axis=(0, 1)), 0)
    unseen = processes.from_first(unseen * known.box.span**2)
    whole = eqx.tree_at(lambda form: form.errors.param_variance, fitted.whole, unseen)
    without = fitted._replace(whole=whole).without
    return [Candidate(NAME, 1, scores, lambda _, fold: without(fold), stopped=stopped)]


def _quick_scores(fitted: LowRankFit, known: Known) -> Scores:
    """One Gauss-Newton step from the truth. It stays put where it sees nothing, so the variance
    that it expects is counted as error."""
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
