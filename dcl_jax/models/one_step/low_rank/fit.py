"""The fit of the one-step model: kernel ridge regression on Nyström features.

The regressors X are whitened kernel functions at a bounded number of centres, and the terms of an
affine trend. The targets Y are what the base leaves of the next states, where the base is a first
fit of that trend plus the present state or the user's physics. The weights are

    W = (XᵀX + λI)⁻¹ XᵀY.

The widths, the centres and each state's ridge λ are chosen on a sample of the rows, or transitions,
unless the user fixed them. The model's error is calibrated on that sample too. All other rows enter
only the sums XᵀX and XᵀY, so the time is linear in the rows.

For that calibration, the regression gives draws of its own error under noise of unit variance.
Their mean square at a row is that row's leverage. For each state, the errors on held-out rows are
fitted by maximum likelihood to

    E[error²] = noise · (1 + ratio · leverage).

Pure noise gives a ratio of 1. On exact data, a larger ratio shows the shortfall of a basis that is
too small. The noise and the shortfall then scale the draws, from which the intervals are made.

In the shapes, n counts the measured states and p the parameters. The `columns` of a set of
coefficients are the fit and then its draws. A fold is a set of rows that cross-validation holds out
together.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.recordings import Rows, concatenate_rows
from dcl_jax.data.stream import chunks
from dcl_jax.models.candidates import Candidate, Task, score
from dcl_jax.models.one_step.form import DRAWS, Errors, Form
from dcl_jax.models.one_step.low_rank.accumulate import BLOCKS_PER_CALL, Features, accumulate
from dcl_jax.models.one_step.low_rank.cross_validation import (
    HeldOut,
    at_ridges,
    cross_validate,
    expand,
    identification_errors,
    predict_held_out,
    solve_ridge,
)
from dcl_jax.models.one_step.low_rank.tuning import QUICK_ROWS, Tuned, Tuner, is_exact
from dcl_jax.models.one_step.model import ONE_STEP_NAME, OneStep
from dcl_jax.runtime import processes
from dcl_jax.runtime.display import progress_bar
from dcl_jax.runtime.numbers import TINY
from dcl_jax.runtime.placement import working_devices
from dcl_jax.validation.folds import Folds
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.scores import QUICK_PRIOR, Scores
from dcl_jax.validation.selection import has_a_chance
from dcl_jax.validation.survey import Survey

# The factor on the shortfall's variance. Draws are independent between states, but what a basis
# lacks is not. Position and velocity err together, so a query averages less of that error away than
# the draws suggest.
_SHORTFALL_MARGIN = 5.0
# The factor on the noise's variance. Noise on the states also biases a regression, which its
# variance does not show.
_NOISE_MARGIN = 2.25
# _RATIOS are the ratios that are tried. The smallest is taken whose deviance, which is minus twice
# the log likelihood, lies within _ALLOWED of the best.
_RATIOS, _ALLOWED = np.logspace(0, 6, 25), 6
# Residuals are sensor noise if their correlation at lag one is below _ALTERNATING, which is halfway
# to the -0.5 that such noise gives. Measuring it takes at least _LEAST_PAIRS successive pairs.
_ALTERNATING, _LEAST_PAIRS = -0.25, 20
# A parameter's effect is sought on at most this many rows.
_EFFECT_ROWS = 512
# That effect is clear if its mean square is _CLEAR times that of its effect on the draws. An effect
# below the share _ROUNDING of the state is rounding.
_CLEAR, _ROUNDING = 6, 1e-12
# Quick scores use one-step predictions. A full estimate may simulate the query instead, which cuts
# the errors that noise causes by about this factor.
_BY_SIMULATION = 3.0


class _Calibration(NamedTuple):
    """The measured size of the model's error in each state.

    Attributes:
        one_step: the root mean square held-out error.
        process: the part of that error which is not sensor noise.
        noise, shortfall: the two variances by which the unit draws are scaled. The first is due to
            noise, and the second to what the basis lacks.
        doubt: the factor that turns the scaled draws' mean square at a row into the extra squared
            error there.
    """

    one_step: Float[np.ndarray, " n"]
    process: Float[np.ndarray, " n"]
    noise: Float[np.ndarray, " n"]
    shortfall: Float[np.ndarray, " n"]
    doubt: Float[np.ndarray, " n"]


def _split_variance(squares: np.ndarray, leverage: np.ndarray) -> tuple[float, float]:
    """Fit error² ≈ noise · (1 + ratio · leverage), and return (noise, ratio).

    Pure noise has ratio 1. A basis too small for exact data errs most where leverage is high.
    """
    shapes = 1 + _RATIOS[:, None] * leverage[None, :]
    noises = np.mean(squares / shapes, axis=1) + TINY
    costs = len(squares) * np.log(noises) + np.log(shapes).sum(1)
    least = np.argmax(costs <= costs.min() + _ALLOWED)
    return noises[least], _RATIOS[least]


def _calibrate(held: HeldOut, noise_free: bool) -> _Calibration:
    """Find the variances that scale the draws to the held-out errors.

    `noise_free` says whether the data seems exact. An error that single rows cannot show is left to
    the cross-validation of θ on whole recordings.
    """
    squares, leverage = held.residuals**2, np.mean(held.draws**2, axis=2)
    noise, ratio = np.array(list(map(_split_variance, squares.T, leverage.T))).T
    growth = noise * ratio
    process = mean_square = squares.mean(0)
    if noise_free:
        shortfall = _SHORTFALL_MARGIN * noise * (ratio - 1)
    else:
        # Errors that grow at the edges are then noise too, which more rows average out.
        noise, shortfall = _NOISE_MARGIN * mean_square, np.zeros_like(noise)
        # Of sensor noise, only the share that the fit absorbed is the model's own error. That share
        # is the mean leverage.
        process = np.where(_sensor_noise(held), np.minimum(leverage.mean(0), 1), 1) * mean_square
    doubt = growth / (noise + shortfall + TINY)
    return _Calibration(np.sqrt(mean_square), np.sqrt(process), noise, shortfall, doubt)


def _sensor_noise(held: HeldOut) -> Bool[np.ndarray, " n"]:
    """Return whether each state's residuals look like sensor noise.

    Sensor noise enters two successive residuals with opposite signs, and other errors do not. If
    too few rows are successive to show this, the noise is taken to be the sensors'.
    """
    products = (held.residuals[1:] * held.residuals[:-1])[~held.starts[1:]]
    if len(products) < _LEAST_PAIRS:
        return np.ones(held.residuals.shape[1], bool)
    return products.mean(0) < _ALTERNATING * np.mean(held.residuals**2, axis=0)


def _detect_effects(
    features: Features,
    rows: Rows,
    coefficients: Float[np.ndarray, "features n columns"],
    error: Float[np.ndarray, " n"],
) -> Bool[np.ndarray, " p"]:
    """Return whether each parameter has an effect on the prediction, by a permutation test.

    A parameter has one if shuffling it among the rows moves some state's prediction clearly more
    than it moves the draws, or by more than the model's one-step `error`.
    """
    rng = np.random.default_rng(0)
    sample = rows.take(rng.permutation(rows.size)[:_EFFECT_ROWS])

    def predictions(params: np.ndarray) -> np.ndarray:
        targets, values = expand(features, sample._replace(params=params), coefficients)
        return np.concatenate([values[..., :1] - targets[..., None], values[..., 1:]], axis=2)

    original = predictions(np.asarray(sample.params))
    rounding = (_ROUNDING * np.abs(sample.next_states).max(0)) ** 2
    effects = []
    for index in range(rows.sizes[2]):
        shuffled = np.array(sample.params)
        shuffled[:, index] = rng.permutation(shuffled[:, index])
        moved = np.mean((predictions(shuffled) - original) ** 2, axis=0)
        least_effect = np.minimum(_CLEAR * moved[:, 1:].mean(1), error**2) + rounding
        effects.append((moved[:, 0] > least_effect).any())
    return np.array(effects, bool)


class LowRankFit(NamedTuple):
    """The model that was fitted on all of the data, and the coefficients that each fold gave.

    Attributes:
        whole: the model on all of the data.
        fold_coefficients: the result of `solve_ridge` without each fold's rows, with the draws
            scaled to the model's error.
    """

    whole: Form
    features: Features
    fold_coefficients: Float[np.ndarray, "folds features n columns"]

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

    `survey` holds the sample and the source of all the data, and `tuned` holds the features that
    `tuner` chose. If JAX runs in several processes, each takes part, and all use the features and
    the ridges of the first.
    """
    rows, folds = tuner.rows, tuner.folds
    n, _, p = rows.sizes
    features = jax.device_put(processes.from_first(tuned.features))
    normals = np.random.default_rng(tuner.effort.seed).standard_normal((features.size, n, DRAWS))
    validated = cross_validate(features, rows, folds, tuned.ridges, normals, tuner.block_rows)
    held = predict_held_out(features, rows, folds, validated.fold_coefficients)
    ridges, calibration = processes.from_first((validated.ridge, _calibrate(held, tuned.is_exact)))
    is_sampled = survey.total_rows > rows.size
    gram = _accumulate_all(features, survey, tuner) if is_sampled else validated.gram

    # More rows shrink the draws, as they average noise away. They do not enlarge the basis, so the
    # shortfall is scaled up to undo that shrinking.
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
        has_effect=_detect_effects(features, rows, coefficients, calibration.one_step),
        ridge=ridges,
    )
    base = dataclasses.replace(features.base, trend=trend)
    whole = Form(
        features.basis, weights, base, survey.region, errors, survey.columns, survey.delays
    )
    variance = calibration.noise + calibration.shortfall
    by_fold = _with_draws_scaled(validated.fold_coefficients, variance)
    return LowRankFit(whole, jax.device_get(features), by_fold)


def _accumulate_all(features: Features, survey: Survey, tuner: Tuner) -> np.ndarray:
    """Read all of the data again, and return its normal equations, summed over the processes."""
    length = BLOCKS_PER_CALL * len(working_devices()) * tuner.block_rows
    total = survey.total_rows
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
    solutions = {
        ridge: jax.device_get(solve_ridge(gram, ridge, features.whitening, normals))
        for ridge in set(ridges.tolist())
    }
    coefficients = at_ridges(solutions, ridges)
    if not np.isfinite(coefficients).all():
        raise np.linalg.LinAlgError(
            "The normal equations could not be factorised. Raise the ridge, and check that any "
            "physics is finite on every row."
        )
    return coefficients


def one_step_candidates(task: Task) -> list[Candidate]:
    """Fit and score the one-step model, and return it as a candidate for the ensemble.

    Where other kinds of model have been scored, a quick fit with few centres comes first. It is the
    final fit if its scores leave the model no chance of weight beside those rivals. The quick fit
    is skipped if the user gave delays or any other setting of this model, since that user wants it
    whatever its weight. It is also skipped on exact data, where the model gains most from more
    centres, and `rollout`, which simulates with this model, needs that accuracy.
    """
    known, survey = task.known, task.survey
    assert survey is not None and task.folds is not None
    tuner = Tuner(survey, task.folds, task.choices, task.effort)

    def is_hopeful(scores: Scores) -> bool:
        return bool(processes.from_first(has_a_chance(known, task.rivals, scores, _BY_SIMULATION)))

    if task.rivals and not (task.choices.are_given or survey.delays):
        hyper = tuner.by_likelihood(QUICK_ROWS)
        if not processes.from_first(is_exact(hyper)):
            fitted = fit_low_rank(survey, tuner, tuner.features(hyper, QUICK_ROWS, QUICK_ROWS))
            if not is_hopeful(scores := _quick_scores(fitted, known)):
                note = (
                    f"The {ONE_STEP_NAME}'s search was stopped early, because others were more "
                    "accurate."
                )
                return [_candidate(fitted, scores, known)._replace(stopped=note)]
    fitted = fit_low_rank(survey, tuner, tuner.tuned())
    # Identifying the left-out runs in full is slow to compile and to run, so it is done only if the
    # quick scores leave a chance.
    if is_hopeful(scores := _quick_scores(fitted, known)):
        scores = score(task, ONE_STEP_NAME, fitted.without)
    return [_candidate(fitted, scores, known)]


def _candidate(fitted: LowRankFit, scores: Scores, known: KnownRuns) -> Candidate:
    """Return the candidate, whose intervals include the error in θ that noise does not explain."""
    unseen = np.maximum(np.mean(scores.errors**2 - scores.variances, axis=(0, 1)), 0)
    unseen = processes.from_first(unseen * known.box.span**2)
    whole = eqx.tree_at(lambda form: form.errors.param_variance, fitted.whole, unseen)
    without = fitted._replace(whole=whole).without
    # The model needs runs of only 1 row. It has no variants to choose among, so its maker ignores
    # the first argument.
    return Candidate(ONE_STEP_NAME, 1, scores, lambda _, fold: without(fold))


def _quick_scores(fitted: LowRankFit, known: KnownRuns) -> Scores:
    """Score the left-out runs cheaply, by one Gauss-Newton step from each run's true θ.

    Such a step stays at the truth where the run shows nothing of θ. So the variance that it expects
    is counted as error too.
    """
    # Each test pairs a piece of a known run with the fold that leaves it out.
    pieces, left_out_by = known.tests.T
    sizes = known.lengths[pieces]
    rows = concatenate_rows([known.piece(index).rows for index in pieces])
    labels = np.repeat(np.arange(len(pieces)), sizes)
    held_out = left_out_by[labels] == np.arange(len(known.held_out))[:, None]
    folds = Folds(known.kinds, held_out, labels, np.zeros(len(labels), bool))
    spans = np.asarray(known.box.span)
    held = predict_held_out(fitted.features, rows, folds, fitted.fold_coefficients, spans)
    errors, expected = identification_errors(held)
    errors = np.copysign(np.minimum(np.sqrt(errors**2 + expected), 1), errors)
    # These are the squared residuals over the squared sensitivities. Each residual was scaled to
    # about 1, so their squares sum to their number.
    ratios = expected * held.residuals.shape[1] * sizes[:, None]
    # QUICK_PRIOR lowers the model's weight, since these scores flatter it.
    return Scores(
        errors[None], np.zeros_like(errors)[None], ratios[None], ONE_STEP_NAME, QUICK_PRIOR
    )
