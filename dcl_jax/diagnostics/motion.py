"""Covariate shift: how far a recording's motion lies from that of known runs at its θ.

An approximate model is right only on average over the motions that it learned. The known runs'
errors come of their small differences in motion, so a recording that differs by z times as much may
be off by z times their error. That is so even far inside the trained ranges.

`fit` describes the known runs by `usual_motion`, and the check in `identify` compares a query with
them by `shift_of`. In shapes, p counts the parameters and k the features of `_features`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import Columns
from dcl_jax.data.recordings import Rows
from dcl_jax.runtime.numbers import ROUNDING, TINY
from dcl_jax.validation.record import ROUGH_SPREAD, Motion, Scatter

# However closely the known runs repeat, each logarithm is allowed this standard deviation.
_LEAST_SPREAD = 0.015
# Slopes in θ are fitted only if there are more than this many runs for each parameter.
_RUNS_PER_SLOPE = 3
# These words describe a channel's spread, its abruptness, and one over its kurtosis.
_MANNERS = "as much", "as abruptly", "as steadily"


def _features(rows: Rows) -> Float[np.ndarray, " features"]:
    """Return the logarithms of the features that describe a recording's motion.

    They are each output's and each input's standard deviation, then each input's abruptness, which
    is the size of its steps over that deviation, and then one over each input's kurtosis. The last
    is greatest where an input only switches between two limits.

    The outputs' shapes are left out, since white noise would change them.
    """
    signals = np.hstack([rows.next_states, rows.controls])
    floors = ROUNDING * np.abs(signals).max(0) + TINY**0.5
    spreads = signals.std(0) + floors
    n = rows.sizes[0]
    steps = np.sqrt(np.sum(np.diff(rows.controls, axis=0) ** 2, axis=0) / rows.size) + floors[n:]
    peaks = np.mean(((rows.controls - rows.controls.mean(0)) / spreads[n:]) ** 4, axis=0)
    return np.log(np.concatenate([spreads, steps / spreads[n:], 1 / np.maximum(peaks, 1)]))


def usual_motion(runs: list[Rows], params: Float[np.ndarray, "runs p"]) -> Motion:
    """Fit a line in θ to each feature of the known runs, by least squares.

    `params` holds each run's θ, or ln θ for a parameter whose labels span decades.
    """
    features = np.array(list(map(_features, runs)))
    mean, centre = features.mean(0), params.mean(0)
    scales = np.ptp(params, axis=0) + TINY
    design = (params - centre) / scales * (len(runs) > _RUNS_PER_SLOPE * len(centre))
    slopes, _, rank, _ = np.linalg.lstsq(design, features - mean, rcond=ROUNDING)
    squares = np.sum((features - mean - design @ slopes) ** 2, axis=0)
    freedom = max(len(runs) - rank - 1, 1)
    scatter = Scatter(mean, squares / freedom, np.array(float(len(runs) - rank)))
    least = np.full(len(mean), _LEAST_SPREAD)
    return Motion(scatter, centre, slopes * (scales > TINY)[:, None] / scales[:, None], least)


class Shift(NamedTuple):
    """How far each feature of a recording's motion lies from the known runs' line.

    Attributes:
        departures: the feature's logarithm, less the one that is expected at the estimated θ.
        seen: the variance of such departures, as the known runs showed it.
        least: the least variance that is allowed.
    """

    departures: Float[np.ndarray, " k"]
    seen: Float[np.ndarray, " k"]
    least: Float[np.ndarray, " k"]


def shift_of(
    usual: Motion,
    rows: Rows,
    params: Float[np.ndarray, " p"],
    variances: Float[np.ndarray, " p"],
    longer: float,
) -> Shift:
    """Return the shift of a recording whose θ was estimated as `params`, with these `variances`.

    They are in ln θ for a parameter whose labels span decades. `longer` is the recording's length
    over a known run's. A recording of another length covers another part of a fixed input sequence,
    and a shorter one averages less of a random input. Each is therefore allowed more variance.
    """
    expected = usual.scatter.mean + (params - usual.centre) @ usual.slopes
    shorter = max(1 / longer, 1) ** 0.5
    unlike = min(np.log2(longer) ** 2, 1)
    least = np.maximum(usual.least**2, unlike * ROUGH_SPREAD**2) * shorter
    # An uncertain θ makes the expected features uncertain too.
    from_params = variances @ usual.slopes**2
    departures = _features(rows)[: len(expected)] - expected
    return Shift(departures, usual.scatter.variance * shorter + from_params, least + from_params)


def describe(columns: Columns, feature: int, ratio: float) -> str:
    """Return in words that the feature with this index is `ratio` times its usual value."""
    named = [(name, _MANNERS[0]) for name in columns.states]
    name, how = [*named, *((name, how) for how in _MANNERS for name in columns.controls)][feature]
    return f"{name} moves {ratio:.2g} times {how} as in the known runs"
