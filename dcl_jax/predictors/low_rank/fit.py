"""The default fit: linear in the number of rows, with every setting chosen from the data."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from dcl_jax.data.columns import Columns, coordinate_names, name_columns
from dcl_jax.data.recordings import Rows, require_same_sizes, to_rows
from dcl_jax.data.spikes import WithoutSpikes
from dcl_jax.data.stream import Source, as_source, chunks, require_one_step
from dcl_jax.model.form import Model
from dcl_jax.model.report import Errors
from dcl_jax.predictors.low_rank.accumulate import BLOCKS_PER_CALL, Features, accumulate
from dcl_jax.predictors.low_rank.calibration import DRAWS, calibrate, count_levels, detect_effects
from dcl_jax.predictors.low_rank.folds import distinct_rows, make_folds
from dcl_jax.predictors.low_rank.held_out import predict_held_out
from dcl_jax.predictors.low_rank.ridge import solve_ridge
from dcl_jax.predictors.low_rank.standardise import standardise
from dcl_jax.predictors.low_rank.survey import Survey, survey
from dcl_jax.predictors.low_rank.tuning import POOL_ROWS, Choices, Tuner, fixed_widths
from dcl_jax.predictors.low_rank.validation import cross_validate
from dcl_jax.runtime import processes
from dcl_jax.runtime.checks import as_positive, require_count, require_x64
from dcl_jax.runtime.devices import FLOAT_BYTES, block_bytes
from dcl_jax.runtime.progress import progress_bar

_DEFAULT_RANK = 2048
_LEAST_ROWS = 10
# Matrices of rank² entries alive at once: one per fold, and the factorisations' copies.
_SQUARE_COPIES = 16


def fit(
    data: Any,
    delays: int = 0,
    *,
    physics: Callable[..., Any] | None = None,
    widths: Any = None,
    ridge: float | None = None,
    rank: int | None = None,
    centres: Any = None,
    control_degree: int | None = None,
    hold_out: str = "auto",
    columns: Columns | None = None,
    memory_gb: float = 2.0,
    seed: int = 0,
    progress: bool | None = None,
) -> Model:
    """Learn the next state as a function of state, control and parameters.

    Args:
        data: Transitions, a Trajectory, a list of them, or `LogFiles`. Memory maps are streamed.
        delays: past samples to stack onto the state, when it is only partly measured.
        physics: an approximate JAX model `(state, control, params) -> next measured state`. The
            kernel learns what it misses.
        widths: in your units: a dict of some coordinates, or one width per state and parameter.
        ridge: the noise variance relative to the kernel's.
        rank: the most centres to use, 2,048 by default. Fewer are taken when they suffice.
        centres: data to pick the centres from, in place of a sample of `data`.
        control_degree: of the polynomial in the controls. 1 is strictly control-affine. By default
            3, with each power weighted by how much it helps.
        hold_out: what to leave out when choosing and calibrating: "values", "runs" or "rows".
        columns: names for reports and warnings. Logs and example plants bring their own.
        memory_gb: budget for the working arrays, whatever the number of rows.
        seed: the same seed and data give the same model.
        progress: show progress bars. By default, on a terminal only.
    """
    require_x64()
    require_count(delays, "delays", 0)
    require_count(seed, "seed", 0)
    if control_degree is not None:
        require_count(control_degree, "control_degree")
    most_rank, block_rows = budget(memory_gb, rank)
    ridge = None if ridge is None else float(as_positive(ridge, 1, "ridge")[0])
    given_source = as_source(data)
    source = WithoutSpikes(given_source)
    seen = survey(source, delays, seed, progress)
    rows, (n, m, _) = seen.rows, seen.rows.sizes
    if len(distinct_rows(rows)) < _LEAST_ROWS:
        raise ValueError(
            f"The data holds {len(distinct_rows(rows))} distinct transition(s), and a fit needs at "
            f"least {_LEAST_ROWS}. Record for longer, with the machine moving."
        )
    columns = name_columns(columns or given_source.columns, rows.sizes)
    require_one_step([float(step) for step in processes.gather(np.array(columns.step or 0.0))])
    pool = None if centres is None else to_rows(centres, delays)
    require_same_sizes(rows.sizes, (pool or rows).sizes)
    first = rows.states.shape[1]
    given = fixed_widths(widths, coordinate_names(columns, delays), (first, first + m))
    choices = Choices(given, ridge, control_degree, pool, most_rank, block_rows, seed, progress)

    rng = np.random.default_rng(seed)
    folds = make_folds(rows, seen.runs, hold_out, rng)
    features, ridges, noise_free = Tuner(
        rows, standardise(rows, delays, physics), folds, choices
    ).tune()
    features = jax.device_put(processes.from_first(features))
    normals = rng.standard_normal((features.size, n, DRAWS))
    with progress_bar(None, "Choosing the ridge", progress, total=2) as bar:
        validated = cross_validate(features, rows, folds, ridges, normals, block_rows)
        bar.update()
        held = predict_held_out(features, rows, folds, validated.fold_coefficients)
        calibration = calibrate(held, np.ptp(rows.params, axis=0), noise_free, folds.few_values)
    chosen, calibration = processes.from_first((validated.ridge, calibration))
    gram: Any = validated.gram
    if seen.total_rows > rows.size:
        gram = _accumulate_all(features, source, seen, delays, choices)

    coefficients = _solve(features, gram, chosen, normals)
    # More rows average noise away, but do not enlarge the basis.
    variance = calibration.noise + calibration.shortfall * seen.total_rows / rows.size
    coefficients[..., 1:] *= np.sqrt(variance)[:, None]
    kernel_part, trend_part = np.split(coefficients, [features.basis.rank])
    errors = Errors(
        calibration.one_step,
        calibration.process,
        kernel_part[..., 1:],
        trend_part[..., 1:],
        calibration.doubt,
        calibration.param_variance,
        detect_effects(features, rows, coefficients, calibration.one_step),
        chosen,
        np.array(seen.total_rows),
        count_levels(rows),
        folds.kind,
    )
    base = dataclasses.replace(features.base, trend=features.base.trend + trend_part[..., 0])
    return jax.device_put(
        Model(features.basis, kernel_part[..., 0], base, seen.region, errors, columns, delays)
    )


def budget(memory_gb: float, rank: int | None) -> tuple[int, int]:
    """The largest rank, and the rows in one block, that the budget allows."""
    floats = float(as_positive(memory_gb, 1, "memory_gb")[0]) * 1e9 / FLOAT_BYTES
    affordable = int(min(math.sqrt(floats / _SQUARE_COPIES), floats / (2 * POOL_ROWS)))
    if rank is not None:
        require_count(rank, "rank")
    if affordable < (rank or 64):
        raise ValueError(
            f"memory_gb={memory_gb:g} allows a rank of only {affordable}. Raise memory_gb, "
            "or lower rank."
        )
    most_rank = rank or min(affordable, _DEFAULT_RANK)
    block_floats = min(floats / 16, block_bytes() / FLOAT_BYTES)
    return most_rank, int(np.clip(block_floats // max(most_rank, _DEFAULT_RANK), 64, 8192))


def _accumulate_all(
    features: Features, source: Source, seen: Survey, delays: int, choices: Choices
) -> np.ndarray:
    length = BLOCKS_PER_CALL * jax.local_device_count() * choices.block_rows
    with progress_bar(None, "Fitting", choices.progress, total=seen.total_rows) as bar:

        def counted() -> Iterator[Rows]:
            for chunk in chunks(source, delays, length):
                yield chunk
                bar.update(min(chunk.size * jax.process_count(), seen.total_rows - bar.n))

        gram = processes.total(accumulate(features, counted(), choices.block_rows))
    # The trend's first term is 1, so its square counts the rows.
    if gram[features.basis.rank, features.basis.rank] != seen.total_rows:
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
