"""Adding noise to recordings, and scoring estimates against their truths."""

from typing import Any

import numpy as np

import dcl_jax as dcl
from common import harness


def add_noise(runs: list[dcl.Trajectory], level: float, seed: int) -> list[dcl.Trajectory]:
    rng = np.random.default_rng(seed)
    return [
        dcl.Trajectory(
            run.states + rng.normal(0, level, run.states.shape),
            run.controls,
            run.params,
            columns=run.columns,
        )
        for run in runs
    ]


def error_summary(
    estimates: Any, queries: list[dcl.Trajectory], ranges: Any = 1.0
) -> dict[str, float]:
    """A query's error is the largest over its parameters, in units of `ranges`."""
    errors = (np.abs(np.array(estimates) - [query.params for query in queries]) / ranges).max(
        axis=1
    )
    return {"median_error": float(np.median(errors)), "p90_error": float(np.quantile(errors, 0.9))}


def score(
    model: dcl.Model, queries: list[dcl.Trajectory], ranges: Any = 1.0, **options: Any
) -> dict[str, float]:
    """Errors, intervals, warnings and warm time of `identify`."""
    found, seconds = zip(
        *(harness.timed(dcl.identify, model, query, **options) for query in queries), strict=True
    )
    lower, upper = np.array([[each.lower, each.upper] for each in found]).swapaxes(0, 1)
    truths = np.array([query.params for query in queries])
    summary = error_summary([each.params for each in found], queries, ranges)
    return summary | {
        "coverage": float(np.mean((lower <= truths) & (truths <= upper))),
        "half_width_over_error": float(
            np.median(((upper - lower) / 2 / ranges).max(axis=1)) / summary["median_error"]
        ),
        "warned": float(np.mean([bool(each.warnings) for each in found])),
        "most_evaluations": max(each.evaluations for each in found),
        "query_ms": 1e3 * float(np.median(seconds)),
    }
