"""Residual analysis: tests of a model's residuals on a recording.

A fault in a sensor, an input or a clock adds a filtered copy of the signals to the residuals. So
they are regressed on the signals' past. Each pattern is an F ratio, which is about 1 by chance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.models.interface import Residuals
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
# A regressor that the earlier ones give to within this share counts for no freedom.
_DEPENDENT, _JITTER = 1e-4, 1e-10
# Far below its chance value of 1, a ratio would only inflate the known runs' scatter. With fewer
# degrees of freedom than this, so would chance.
_LEAST_RATIO, _LEAST_FREEDOM = 0.3, 3.0


class Statistics(NamedTuple):
    """In the order of STATISTICS: the logarithms, and the variance that chance gives them.

    Attributes:
        swings: how far θ moves if each output may have an offset, and if the halves may differ.
    """

    logs: Float[np.ndarray, " 4"]
    chance: Float[np.ndarray, " 4"]
    roughness: Float[np.ndarray, " n"]
    swings: Float[np.ndarray, "2 p"]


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


def _explained(regressors: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By the first 1, 2, ... regressors: each column's sum of squares, and their rank."""
    gram = regressors @ regressors.T
    gains = 1 / np.sqrt(np.diag(gram) + TINY)
    factor = np.linalg.cholesky(gram * np.outer(gains, gains) + _JITTER * np.eye(len(gram)))
    parts = np.linalg.solve(factor, gains[:, None] * (regressors @ values))
    return np.cumsum(parts**2, axis=0), np.cumsum(np.diag(factor) > _DEPENDENT)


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


def _swings(
    values: Float[np.ndarray, "count n"], jacobian: Float[np.ndarray, "count n p"]
) -> Float[np.ndarray, "2 p"]:
    half = len(values) // 2
    parts = (values, jacobian), (values - values.mean(0), jacobian - jacobian.mean(0))
    halves = (values[:half], jacobian[:half]), (values[half:], jacobian[half:])
    plain, centred, first, second = (gauss_newton(*each)[0] for each in (*parts, *halves))
    return np.array([centred - plain, (second - first) / 2])


def measure(
    rows: Rows, residuals: Residuals, usual_roughness: Float[np.ndarray, " n"] | None = None
) -> Statistics | None:
    """None if the residuals are too few. What extra white noise could cause is left out."""
    count, n, p = residuals.sensitivities.shape
    if count < LEAST_RESIDUALS or not np.isfinite(
        residuals.values.sum() + residuals.sensitivities.sum()
    ):
        return None
    values = tamed(residuals.values)
    sizes = np.mean(values**2, axis=0) + TINY
    white, jacobian = values / np.sqrt(sizes), residuals.sensitivities / np.sqrt(sizes)[:, None]
    swings = _swings(white, jacobian)
    # What another θ would explain is the estimate's business.
    flat = jacobian.reshape(-1, p)
    white -= jacobian @ np.linalg.lstsq(flat.T @ flat, white.ravel() @ flat, rcond=None)[0]
    left = np.mean(white**2, axis=0)
    sizes, live = sizes * left + TINY, max(np.count_nonzero(left), 1)
    white /= np.sqrt(left + TINY)

    roughness = sizes * np.mean(np.diff(white, axis=0) ** 2, axis=0) / 2
    extra = np.zeros(n) if usual_roughness is None else np.maximum(roughness - usual_roughness, 0)
    noise = np.minimum(_NOISE_GAIN * extra / sizes, 1)
    regressors, inputs = _regressors(rows, residuals)
    explained, ranks = _explained(regressors, white)
    freedoms = [count * live, ranks[inputs - 1] * live, ranks[-1] * live, _CHANGE_FREEDOM]
    found = [
        np.sum(sizes * (1 - noise)) / live,
        explained[inputs - 1].sum() / freedoms[1],
        np.maximum(explained[-1] - count * noise, 0).sum() / freedoms[2],
        change_evidence(white, jacobian).max() / _CHANGE_MEAN,
    ]
    logs = np.log(np.maximum(found, [TINY, *[_LEAST_RATIO] * (len(found) - 1)]))
    return Statistics(logs, 2 / np.maximum(freedoms, _LEAST_FREEDOM), roughness, swings)


def input_noise(rows: Rows) -> Float[np.ndarray, " m"]:
    """The deviation of white noise on each input. Steps and ramps leave its calmest rows alone."""
    if rows.size < LEAST_RESIDUALS:
        return np.zeros(rows.sizes[1])
    bends = np.abs(np.diff(rows.controls, 2, axis=0))
    return np.asarray(np.quantile(bends, 0.25, axis=0) / _QUARTILE_OF_BENDS)
