"""The one-step model of `fit`: linear in the rows, with every setting chosen from the data."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.data.levels import count_levels
from dcl_jax.data.recordings import Rows
from dcl_jax.data.stream import chunks
from dcl_jax.kernels import Gaussian
from dcl_jax.models.one_step.errors import DRAWS, Errors
from dcl_jax.models.one_step.form import Base, Basis, Form, Scaling
from dcl_jax.models.one_step.low_rank.accumulate import BLOCKS_PER_CALL, Features, accumulate
from dcl_jax.models.one_step.low_rank.calibration import calibrate, detect_effects
from dcl_jax.models.one_step.low_rank.choices import Choices
from dcl_jax.models.one_step.low_rank.held_out import predict_held_out
from dcl_jax.models.one_step.low_rank.ridge import solve_ridge
from dcl_jax.models.one_step.low_rank.ridge_search import Validation, cross_validate
from dcl_jax.models.one_step.low_rank.standardise import difference_matrix, standardise
from dcl_jax.models.one_step.low_rank.tuning import Tuned, Tuner
from dcl_jax.runtime import processes
from dcl_jax.runtime.placement import working_devices
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.validation.folds import Folds
from dcl_jax.validation.known import Known
from dcl_jax.validation.region import Region
from dcl_jax.validation.survey import Survey


class LowRankFit(NamedTuple):
    model: Form
    features: Features
    # As `solve_ridge` gives them, but with the draws scaled to the model's error.
    fold_coefficients: list[Float[np.ndarray, "features n columns"]]

    def without_fold(self, fold: int) -> Form:
        parts = _split(self.features, self.fold_coefficients[fold])
        errors = dataclasses.replace(
            self.model.errors, kernel_draws=parts.kernel_draws, trend_draws=parts.trend_draws
        )
        model = dataclasses.replace(
            self.model, weights=parts.weights, base=parts.base, errors=errors
        )
        return jax.device_put(model)


class _Parts(NamedTuple):
    weights: Float[np.ndarray, "rank n"]
    base: Base
    kernel_draws: Float[np.ndarray, "rank n draws"]
    trend_draws: Float[np.ndarray, "terms n draws"]


def _split(features: Features, coefficients: Float[np.ndarray, "features n columns"]) -> _Parts:
    kernel, trend = np.split(coefficients, [features.basis.rank])
    base = dataclasses.replace(features.base, trend=features.base.trend + trend[..., 0])
    return _Parts(kernel[..., 0], base, kernel[..., 1:], trend[..., 1:])


def _with_draws_scaled(coefficients: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return coefficients * np.where(np.arange(1 + DRAWS) > 0, np.sqrt(variance)[:, None], 1)


def make_tuner(seen: Survey, folds: Folds, delays: int, choices: Choices) -> Tuner:
    rows = seen.take(seen.scattered)
    data = standardise(rows, delays, choices.physics)
    return Tuner(rows, data, folds.take(seen.scattered), choices)


class Validated(NamedTuple):
    """Features, and their fits without each fold. `normals` make the draws of the error."""

    tuned: Tuned
    normals: Float[np.ndarray, "features n draws"]
    validation: Validation


def validate(tuner: Tuner, tuned: Tuned) -> Validated:
    rows, choices, rng = tuner.rows, tuner.choices, np.random.default_rng(tuner.choices.seed)
    normals = rng.standard_normal((tuned.features.size, rows.sizes[0], DRAWS))
    found = cross_validate(
        tuned.features, rows, tuner.folds, tuned.ridges, normals, choices.block_rows
    )
    return Validated(tuned, normals, found)


def fit_low_rank(known: Known, seen: Survey, tuner: Tuner, start: Tuned | Validated) -> LowRankFit:
    """On all of the data, with every process taking part."""
    rows, folds, choices, p = tuner.rows, tuner.folds, tuner.choices, tuner.rows.sizes[2]
    with progress_bar(None, "Choosing the ridge", choices.progress, total=2) as bar:
        if isinstance(start, Tuned) or jax.process_count() > 1:
            own = start if isinstance(start, Tuned) else start.tuned
            shared = jax.device_put(processes.from_first(own.features))
            start = validate(tuner, own._replace(features=shared))
        (features, _, noise_free), normals, validated = start
        bar.update()
        held = predict_held_out(features, rows, folds, validated.fold_coefficients)
    chosen, found = processes.from_first((validated.ridge, calibrate(held, noise_free)))
    gram: Any = validated.gram
    if seen.total_rows > rows.size:
        gram = _accumulate_all(features, known, choices)

    # More rows average noise away, but do not enlarge the basis.
    variance = found.noise + found.shortfall * seen.total_rows / rows.size
    coefficients = _with_draws_scaled(_solve(features, gram, chosen, normals), variance)
    parts = _split(features, coefficients)
    errors = Errors(
        found.one_step,
        found.process,
        parts.kernel_draws,
        parts.trend_draws,
        found.doubt,
        np.zeros(p),
        detect_effects(features, rows, coefficients, found.one_step),
        chosen,
        np.array(seen.total_rows),
        count_levels(rows.params),
        folds.kind,
    )
    model = Form(
        features.basis, parts.weights, parts.base, seen.region, errors, known.columns, known.delays
    )
    variance = found.noise + found.shortfall
    by_fold = [_with_draws_scaled(each, variance) for each in validated.fold_coefficients]
    return LowRankFit(model, features, by_fold)


def left_out(known: Known, region: Region, levels: np.ndarray, hold_out: str) -> Form:
    """What a model holds in place of a one-step model: its data's extent, and no centres in use."""
    (n, m, p), s = known.columns.sizes, len(region.states.lower)

    def ignoring(size: int) -> Scaling:
        return Scaling(np.zeros(size), np.zeros(size))

    mixing = difference_matrix(n, m, known.delays)
    parts: list[Any] = [*map(ignoring, (s, m, p)), *(np.zeros((1, d)) for d in (s, m, p))]
    parts += [np.ones(2), mixing]
    basis = Basis(Gaussian(1.0), *parts)
    base, change = Base(np.zeros((1 + s + m, n)), ignoring(s + m), mixing), region.change
    draws = np.zeros((1, n, 1)), np.zeros((1 + s + m, n, 1))
    counts = np.array(known.total_rows), levels
    unknown = np.ones(n), np.zeros(p), np.ones(p, bool), np.zeros(n)
    errors = Errors(change, change, *draws, *unknown, *counts, hold_out)
    return Form(basis, np.zeros((1, n)), base, region, errors, known.columns, known.delays)


def _accumulate_all(features: Features, known: Known, choices: Choices) -> np.ndarray:
    length = BLOCKS_PER_CALL * len(working_devices()) * choices.block_rows
    with progress_bar(None, "Fitting", choices.progress, total=known.total_rows) as bar:

        def counted() -> Iterator[Rows]:
            assert known.source is not None
            for chunk in chunks(known.source, known.delays, length):
                yield chunk
                bar.update(min(chunk.size * jax.process_count(), known.total_rows - bar.n))

        gram = processes.total(accumulate(features, counted(), choices.block_rows))
    # The trend's first term is 1, so its square counts the rows.
    if gram[features.basis.rank, features.basis.rank] != known.total_rows:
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
