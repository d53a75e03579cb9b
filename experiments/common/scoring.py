"""This module adds noise to recordings, and scores estimates against their truths."""

from collections.abc import Sequence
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


def stacked(estimates: Sequence[Any]) -> np.ndarray:
    """Return the values, lower ends and upper ends of estimates or tracks, as three arrays."""
    return np.swapaxes([(one.params, one.lower, one.upper) for one in estimates], 0, 1)


def coverage(estimates: Sequence[Any], truths: Any) -> float:
    """Return the share of all intervals that hold the truth."""
    _, lower, upper = stacked(estimates)
    return float(np.mean((lower <= truths) & (truths <= upper)))


def share_warned(estimates: Sequence[Any]) -> float:
    return float(np.mean([bool(estimate.warnings) for estimate in estimates]))


def means(rows: Sequence[dict[str, Any]]) -> dict[str, float]:
    """Return the mean of each key over the rows."""
    return {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}


def error_summary(
    estimates: Any, queries: list[dcl.Trajectory], ranges: Any = 1.0
) -> dict[str, float]:
    """A query's error is the largest over its parameters, in units of `ranges`."""
    truths = [query.params for query in queries]
    errors = (np.abs(np.array(estimates) - truths) / ranges).max(axis=1)
    return {"median_error": float(np.median(errors)), "p90_error": float(np.quantile(errors, 0.9))}


def score(
    model: dcl.Model, queries: list[dcl.Trajectory], ranges: Any = 1.0, **options: Any
) -> dict[str, float]:
    """Return the errors, intervals, warnings and warm time of `identify` on the queries."""
    estimates, seconds = zip(
        *(harness.timed(dcl.identify, model, query, **options) for query in queries), strict=True
    )
    params, lower, upper = stacked(estimates)
    summary = error_summary(params, queries, ranges)
    half_width = np.median(((upper - lower) / 2 / ranges).max(axis=1))
    return summary | {
        "coverage": coverage(estimates, np.array([query.params for query in queries])),
        "half_width_over_error": float(half_width / summary["median_error"]),
        "warned": share_warned(estimates),
        "most_evaluations": max(estimate.evaluations for estimate in estimates),
        "query_ms": 1e3 * float(np.median(seconds)),
    }
