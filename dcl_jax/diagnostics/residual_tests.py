"""Residual analysis: tests of a model's residuals on a recording.

A fault in a sensor, an input or a clock adds a filtered copy of the signals to the residuals. So
the whiteness test takes the signals' past as its regressors. Each pattern is an F ratio, which is
about 1 by chance.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.models.interface import Residuals
from dcl_jax.models.whiteness import find_pattern
from dcl_jax.runtime.numbers import TINY

# A residual counts for at most this many times the usual size of those around it.
_SPIKE = 4.0
# The past is this many spans for each signal, over at most this many rows, and leaves most of the
# freedom to the residuals.
_MOST_SPANS, _LONGEST_PAST, _ROWS_PER_REGRESSOR = 7, 128, 6
# White noise adds at most this many times as much to the residuals' square as to their roughness.
_NOISE_GAIN = 3.0
# A change of θ is sought between these shares of the recording's information.
_EDGE = 0.1
# The largest χ² over those splits has about this mean, and the spread of this many degrees.
_CHANGE_MEAN, _CHANGE_FREEDOM = 3.5, 5.0
# Fewer show no pattern.
LEAST_RESIDUALS = 12
# The lower quartile of the size of white noise's second differences, in its deviations.
_QUARTILE_OF_BENDS = 0.3186 * 6**0.5
# The past covers at most one part in this many of the recording.
_PAST_PARTS = 10
# This share of its diagonal keeps a curvature positive definite.
_JITTER = 1e-10
# Far below its chance value of 1, a ratio would only inflate the known runs' scatter. With fewer
# degrees of freedom than this, so would chance.
_LEAST_RATIO, _LEAST_FREEDOM = 0.3, 3.0


class Statistics(NamedTuple):
    """In the order of STATISTICS: the logarithms, and the variance that chance gives them."""

    logs: Float[np.ndarray, " 4"]
    chance: Float[np.ndarray, " 4"]
    roughness: Float[np.ndarray, " n"]


def run_bounds(rows: Rows) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """For each row, the first and the last row of its run."""
    firsts, runs = np.flatnonzero(rows.starts), np.cumsum(rows.starts) - 1
    return firsts[runs], np.append(firsts[1:], rows.size)[runs] - 1


def tamed(values: Float[np.ndarray, "count n"]) -> Float[np.ndarray, "count n"]:
    for _ in range(2):
        limit = _SPIKE * np.sqrt(np.mean(values**2, axis=0))
        values = np.clip(values, -limit, limit)
    return values


def _regressors(rows: Rows, residuals: Residuals) -> tuple[Float[np.ndarray, "k count"], int]:
    """Means over spans that widen with age, and how many of them are 1 or an input's."""
    n, m, _ = rows.sizes
    spans = min(max(len(residuals.rows) // (_ROWS_PER_REGRESSOR * (n + m)), 1), _MOST_SPANS)
    longest = min(max(rows.size // _PAST_PARTS, 1), _LONGEST_PAST)
    edges = np.array(
        [0, *sorted({round(longest ** (k / max(spans - 1, 1))) for k in range(spans)})]
    )
    firsts = run_bounds(rows)[0][residuals.rows]
    found = [np.ones((1, len(residuals.rows)))]
    for signals, age in (rows.controls, 0), (rows.states[:, :n], residuals.lead - 1):
        sums = np.zeros((signals.shape[1], rows.size + 1))
        sums[:, 1:] = np.cumsum(signals - signals.mean(0), axis=0).T
        ends = residuals.rows + 1 - age - edges[:, None]
        late, early = np.maximum(ends[:-1], firsts + 1), np.maximum(ends[1:], firsts)
        means = (sums.take(late, axis=1) - sums.take(early, axis=1)) / (late - early)
        found.append(means.reshape(-1, len(residuals.rows)))
    return np.vstack(found), 1 + len(found[1])


def change_evidence(
    values: Float[np.ndarray, "count n"], jacobian: Float[np.ndarray, "count n p"]
) -> Float[np.ndarray, "count p"]:
    """χ² for each parameter having another value after each row. `values` have variance 1."""
    scores = np.cumsum(np.einsum("kn,knp->kp", values, jacobian), axis=0)
    information = np.cumsum(np.einsum("knp,knp->kp", jacobian, jacobian), axis=0)
    whole = information[-1] + TINY
    shares = information / whole
    inside = (shares > _EDGE) & (shares < 1 - _EDGE)
    return inside * (scores - shares * scores[-1]) ** 2 / (whole * shares * (1 - shares) + TINY)


def gauss_newton(
    values: Float[np.ndarray, "count n"], jacobian: Float[np.ndarray, "count n k"]
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k k"]]:
    """The step and the curvature, for residuals of variance 1.

    Each unknown is taken to be of order 1, which keeps one that cannot be told from another finite.
    """
    flat = jacobian.reshape(-1, jacobian.shape[2])
    curvature = flat.T @ flat
    curvature += np.diag(1 + _JITTER * np.diag(curvature))
    return np.linalg.solve(curvature, values.ravel() @ flat), curvature


def measure(
    rows: Rows,
    residuals: Residuals,
    usual_roughness: Any = np.inf,
    longer: float = 1.0,
    may_drift: bool = False,
) -> Statistics | None:
    """None if the residuals are too few. What extra white noise could cause is left out.

    A recording that is `longer` than a known run, by that factor, is judged as if it were not. More
    rows would only show the model's own small error more clearly.
    """
    count, jacobian = len(residuals.rows), residuals.sensitivities
    if count < LEAST_RESIDUALS or not np.isfinite(residuals.values.sum() + jacobian.sum()):
        return None
    values = tamed(residuals.values)
    sizes = np.mean(values**2, axis=0) + TINY
    white, jacobian = values / np.sqrt(sizes), jacobian / np.sqrt(sizes)[:, None]
    # What another θ would explain is the estimate's business, and its drift is the tracker's.
    times = np.linspace(-1, 1, count)[:, None, None]
    trends = np.dstack([jacobian * times**power for power in range(1 + 2 * may_drift)])
    flat = trends.reshape(white.size, -1)
    white -= trends @ np.linalg.lstsq(flat.T @ flat, white.ravel() @ flat, rcond=None)[0]
    left = np.mean(white**2, axis=0)
    sizes, live = sizes * left + TINY, (left > 0) | ~left.any()
    white /= np.sqrt(left + TINY)

    roughness = sizes * np.mean(np.diff(white, axis=0) ** 2, axis=0) / 2
    noise = np.minimum(_NOISE_GAIN * np.maximum(roughness - usual_roughness, 0) / sizes, 1)[live]
    regressors, inputs = _regressors(rows, residuals)
    pattern = find_pattern(regressors @ regressors.T, regressors @ white[:, live], count)
    pattern = pattern.as_if(count / longer)
    change = change_evidence(white, jacobian).max() / _CHANGE_MEAN
    found = [
        np.mean(sizes[live] * (1 - noise)),
        pattern.ratios[inputs - 1],
        # Noise on the outputs is in the residuals and in their past alike.
        pattern.ratios[-1] - pattern.rows * noise.mean() / pattern.freedom[-1],
        0.0 if may_drift else 1 + (change - 1) * pattern.rows / count,
    ]
    logs = np.log(np.maximum(found, [TINY, *[_LEAST_RATIO] * (len(found) - 1)]))
    freedoms = live.sum() * np.array([pattern.rows, *pattern.freedom[[inputs - 1, -1]]])
    chance = 2 / np.maximum([*freedoms, _CHANGE_FREEDOM], _LEAST_FREEDOM)
    return Statistics(logs, chance, roughness)


def input_noise(rows: Rows) -> Float[np.ndarray, " m"]:
    """The deviation of white noise on each input. Steps and ramps leave its calmest rows alone."""
    if rows.size < LEAST_RESIDUALS:
        return np.zeros(rows.sizes[1])
    bends = np.abs(np.diff(rows.controls, 2, axis=0))
    return np.asarray(np.quantile(bends, 0.25, axis=0) / _QUARTILE_OF_BENDS)
