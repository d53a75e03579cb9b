"""Residual analysis: four tests of a model's residuals on a recording.

    size:    their mean square, less what extra white noise explains
    input:   how well a constant and the inputs' past predict them
    past:    how well the outputs' past, together with those, predicts them
    change:  the largest score statistic for θ having another value after some row

A fault in a sensor, an input or a clock adds a filtered copy of the signals to the residuals. So
the whiteness test takes the signals' past as its regressors. The last three statistics are
patterns, each scaled as an F ratio, which is about 1 by chance.

`fit` measures them on the known runs, and `identify` compares a query's with those. In shapes,
"count" is the number of residuals, n, m and p count the outputs, inputs and parameters, and k
counts regressors or unknowns.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.models.interface import Residuals
from dcl_jax.models.whiteness import find_pattern
from dcl_jax.runtime.numbers import TINY

# A residual counts for at most this many times the root mean square of its output's residuals.
_SPIKE = 4.0
# Each signal's past is averaged over at most _MOST_SPANS spans, which reach back at most
# _LONGEST_PAST rows. Each regressor needs _ROWS_PER_REGRESSOR residuals, which leaves most of the
# degrees of freedom to the residuals.
_MOST_SPANS, _LONGEST_PAST, _ROWS_PER_REGRESSOR = 7, 128, 6
# White noise adds at most this many times as much to the residuals' square as to their roughness.
_NOISE_GAIN = 3.0
# A change of θ is sought only at rows that have at least this share of the recording's Fisher
# information on either side.
_EDGE = 0.1
# By chance, the largest χ² over those rows has about the mean _CHANGE_MEAN, and the relative spread
# of a χ² with _CHANGE_FREEDOM degrees of freedom.
_CHANGE_MEAN, _CHANGE_FREEDOM = 3.5, 5.0
# Fewer residuals than this show no pattern.
LEAST_RESIDUALS = 12
# This is the lower quartile of the size of white noise's second differences, in standard deviations
# of that noise.
_QUARTILE_OF_BENDS = 0.3186 * 6**0.5
# The past covers at most one part in this many of the recording.
_PAST_PARTS = 10
# Adding this share of its diagonal keeps a curvature positive definite.
_JITTER = 1e-10
# A ratio counts as at least _LEAST_RATIO, since one far below its chance value of 1 would only
# inflate the known runs' scatter. Its degrees of freedom count as at least _LEAST_FREEDOM, since
# fewer would inflate the variance that is allowed for chance.
_LEAST_RATIO, _LEAST_FREEDOM = 0.3, 3.0


class Statistics(NamedTuple):
    """The tests' results on one recording, in the order size, input, past and change.

    Attributes:
        logs: the logarithm of each statistic.
        chance: the variance that chance alone gives each logarithm.
        roughness: for each output, half the mean square of the residuals' steps from row to row.
            For white residuals that is their variance, and a smooth error hardly adds to it.
    """

    logs: Float[np.ndarray, " 4"]
    chance: Float[np.ndarray, " 4"]
    roughness: Float[np.ndarray, " n"]


def run_bounds(rows: Rows) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """Return for each row the first and the last row of its run."""
    firsts, runs = np.flatnonzero(rows.starts), np.cumsum(rows.starts) - 1
    return firsts[runs], np.append(firsts[1:], rows.size)[runs] - 1


def tamed(values: Float[np.ndarray, "count n"]) -> Float[np.ndarray, "count n"]:
    """Return the residuals with their spikes clipped.

    They are clipped twice, since a spike inflates the root mean square that sets the first limit.
    """
    for _ in range(2):
        limit = _SPIKE * np.sqrt(np.mean(values**2, axis=0))
        values = np.clip(values, -limit, limit)
    return values


def _regressors(rows: Rows, residuals: Residuals) -> tuple[Float[np.ndarray, "k count"], int]:
    """Return the whiteness test's regressors, and how many come before those of the outputs.

    The first is a constant. The rest are means of each input's past, and then of each output's,
    over spans that widen with age.
    """
    n, m, _ = rows.sizes
    spans = min(max(len(residuals.rows) // (_ROWS_PER_REGRESSOR * (n + m)), 1), _MOST_SPANS)
    longest = min(max(rows.size // _PAST_PARTS, 1), _LONGEST_PAST)
    edges = np.union1d([0], [round(longest ** (k / max(spans - 1, 1))) for k in range(spans)])
    firsts = run_bounds(rows)[0][residuals.rows]
    blocks = [np.ones((1, len(residuals.rows)))]
    # `residuals.rows` is the row that each residual is about. The outputs' spans end at the newest
    # output that the model read, which lies `lead` rows before the predicted one.
    for signals, age in (rows.controls, 0), (rows.states[:, :n], residuals.lead - 1):
        sums = np.zeros((signals.shape[1], rows.size + 1))
        sums[:, 1:] = np.cumsum(signals - signals.mean(0), axis=0).T
        ends = residuals.rows + 1 - age - edges[:, None]
        late, early = np.maximum(ends[:-1], firsts + 1), np.maximum(ends[1:], firsts)
        means = (sums.take(late, axis=1) - sums.take(early, axis=1)) / (late - early)
        blocks.append(means.reshape(-1, len(residuals.rows)))
    return np.vstack(blocks), 1 + len(blocks[1])


def change_evidence(
    values: Float[np.ndarray, "count n"], jacobian: Float[np.ndarray, "count n p"]
) -> Float[np.ndarray, "count p"]:
    """Return the score test's χ² for each parameter having another value after each row.

    The residuals `values` must have variance 1, and `jacobian` is the prediction's by θ, on the
    same scale. The result is 0 near the ends of the recording.
    """
    scores = np.cumsum(np.einsum("kn,knp->kp", values, jacobian), axis=0)
    information = np.cumsum(np.einsum("knp,knp->kp", jacobian, jacobian), axis=0)
    whole = information[-1] + TINY
    shares = information / whole
    inside = (shares > _EDGE) & (shares < 1 - _EDGE)
    return inside * (scores - shares * scores[-1]) ** 2 / (whole * shares * (1 - shares) + TINY)


def gauss_newton(
    values: Float[np.ndarray, "count n"], jacobian: Float[np.ndarray, "count n k"]
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k k"]]:
    """Return the Gauss-Newton step and the curvature, for residuals of variance 1.

    Each unknown has a prior variance of 1, which keeps the step finite where one unknown cannot be
    told from another.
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
    """Return the four statistics of the residuals, or None if they are too few or not finite.

    A noisier sensor is no fault. So roughness beyond `usual_roughness`, that of the known runs, is
    taken for extra white noise, and what that could cause is left out. If θ `may_drift`, its change
    is no fault either.

    A recording that is `longer` than a known run, by that factor, is judged as if it were not. More
    rows would only show the model's own small error more clearly.
    """
    count = len(residuals.rows)
    is_finite = np.isfinite(residuals.values.sum() + residuals.sensitivities.sum())
    if count < LEAST_RESIDUALS or not is_finite:
        return None
    values = tamed(residuals.values)
    sizes = np.mean(values**2, axis=0) + TINY
    white, jacobian = values / np.sqrt(sizes), residuals.sensitivities / np.sqrt(sizes)[:, None]
    # What another θ would explain is no fault, so it is projected out. Where θ may drift, so is
    # what a quadratic drift in time would explain.
    times = np.linspace(-1, 1, count)[:, None, None]
    trends = np.dstack([jacobian * times**power for power in range(3 if may_drift else 1)])
    flat = trends.reshape(white.size, -1)
    white -= trends @ np.linalg.lstsq(flat.T @ flat, white.ravel() @ flat, rcond=None)[0]
    left = np.mean(white**2, axis=0)
    sizes = sizes * left + TINY
    # An output that the model ignores has residuals of 0, and is left out of the statistics.
    live = (left > 0) | ~left.any()
    white /= np.sqrt(left + TINY)

    roughness = sizes * np.mean(np.diff(white, axis=0) ** 2, axis=0) / 2
    # This is the share of each output's mean square that extra white noise could explain.
    noise = np.minimum(_NOISE_GAIN * np.maximum(roughness - usual_roughness, 0) / sizes, 1)[live]
    regressors, inputs = _regressors(rows, residuals)
    pattern = find_pattern(regressors @ regressors.T, regressors @ white[:, live], count)
    pattern = pattern.as_if(count / longer)
    change = change_evidence(white, jacobian).max() / _CHANGE_MEAN
    statistics = [
        np.mean(sizes[live] * (1 - noise)),
        pattern.ratios[inputs - 1],
        # Noise on the outputs is in the residuals and in their past alike.
        pattern.ratios[-1] - pattern.rows * noise.mean() / pattern.freedom[-1],
        0.0 if may_drift else 1 + (change - 1) * pattern.rows / count,
    ]
    logs = np.log(np.maximum(statistics, [TINY, *[_LEAST_RATIO] * (len(statistics) - 1)]))
    freedoms = live.sum() * np.array([pattern.rows, *pattern.freedom[[inputs - 1, -1]]])
    chance = 2 / np.maximum([*freedoms, _CHANGE_FREEDOM], _LEAST_FREEDOM)
    return Statistics(logs, chance, roughness)


def input_noise(rows: Rows) -> Float[np.ndarray, " m"]:
    """Return the standard deviation of the white noise on each input.

    It comes from the lower quartile of the second differences, which steps and ramps leave alone.
    """
    if rows.size < LEAST_RESIDUALS:
        return np.zeros(rows.sizes[1])
    bends = np.abs(np.diff(rows.controls, 2, axis=0))
    return np.asarray(np.quantile(bends, 0.25, axis=0) / _QUARTILE_OF_BENDS)
