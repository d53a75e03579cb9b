"""Standardisation of the training rows, and the least-squares fit of an affine trend to them.

This is the first step of the one-step model's low-rank fit. Each coordinate gets zero mean and unit
variance, so that the kernel's widths are free of the user's units. The trend is fitted to the
change of state, or to what the user's physics misses. The kernel then has to explain only what the
trend leaves. The base is the prediction without the kernel: the trend, plus the present state or
the physics.

A row is one transition, with n measured states z, m controls and p parameters. With delays, a state
is a stacked history of s entries, which holds that many past samples of z and of the controls too.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Rows
from dcl_jax.models.one_step.form import Base, Scaling
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.functions import UserFunction

# Variation below this share of a column's magnitude is rounding.
LEAST_VARIATION = 1e-14
# The cutoff for singular values in the trend's fit, as a share of the largest. Terms that are
# collinear to within it get no trend of their own.
_COLLINEAR = 1e-10


class Standardised(NamedTuple):
    """The base with its fitted trend, and the training rows as the kernel's fit needs them.

    Attributes:
        scaling: the map that standardises the mixed state, the control and θ, side by side. The
            mixed state is the stacked history turned into differences.
        terms: the trend's regressors at each row.
        targets: the part of each next state that the base leaves unexplained.
    """

    base: Base
    scaling: Scaling
    terms: Float[np.ndarray, "rows terms"]
    targets: Float[np.ndarray, "rows n"]


def _difference_matrix(n: int, m: int, delays: int) -> Float[np.ndarray, "s s"] | None:
    """Return the matrix that maps a stacked history to (z, Δz, Δ²z, ...), or None without delays.

    Successive samples are nearly collinear, and their differences are not. The past controls are
    left as they are.
    """
    if not delays:
        return None
    lags = range(delays + 1)
    differences = [[(-1) ** lag * math.comb(order, lag) for order in lags] for lag in lags]
    matrix = np.eye(n * (delays + 1) + m * delays)
    matrix[: n * (delays + 1), : n * (delays + 1)] = np.kron(differences, np.eye(n))
    return matrix


@jit
def _evaluate(base: Base, rows: Rows) -> tuple[AnyArray, AnyArray]:
    """Return the trend's regressors, and the part of the next states that the base leaves."""
    remainder = rows.next_states - base(rows.states, rows.controls, rows.params)
    return base.terms(rows.states, rows.controls), remainder


def _checked_physics(physics: Callable[..., Any], rows: Rows) -> UserFunction:
    n, m, p = rows.sizes
    function = UserFunction(physics, rows.states.shape[1], m, p)
    if math.prod(function.shape) != n:
        raise ValueError(
            f"physics(state, control, params) returned shape {function.shape}. It must return the "
            f"next measured state, of shape ({n},)."
        )
    return function


def standardise(rows: Rows, delays: int, physics: Callable[..., Any] | None) -> Standardised:
    """Scale each coordinate and fit the trend. A constant coordinate gets a gain of zero.

    The gain is the factor of the scaling, which is otherwise one over the standard deviation.
    """
    n, m, p = rows.sizes
    mixing = _difference_matrix(n, m, delays)
    raw = np.hstack([rows.states, rows.controls, rows.params])
    mixed = raw if mixing is None else np.hstack([rows.states @ mixing, rows.controls, rows.params])
    varies = np.ptp(mixed, axis=0) > LEAST_VARIATION * np.abs(raw).max(0)
    scaling = Scaling(mixed.mean(0), varies / np.where(varies, mixed.std(0), 1.0))
    inputs = mixed.shape[1] - p
    trend_scaling = Scaling(scaling.shift[:inputs], scaling.gain[:inputs])
    traced_physics = None if physics is None else _checked_physics(physics, rows)
    base = Base(np.zeros((1 + inputs, n)), trend_scaling, mixing, traced_physics)
    terms, remainder = jax.device_get(_evaluate(base, rows))
    if not np.isfinite(remainder).all():
        row = rows.take(np.isfinite(remainder).all(1).argmin())
        raise ValueError(
            f"physics is not finite at state {row.states}, control {row.controls} and params "
            f"{row.params}. It must be defined on all the training data."
        )
    trend = np.linalg.lstsq(terms, remainder, rcond=_COLLINEAR)[0]
    base = dataclasses.replace(base, trend=trend)
    return Standardised(base, scaling, terms, remainder - terms @ trend)
