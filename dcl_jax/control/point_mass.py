"""A point-mass filter on θ, which tracks by the windows' residuals.

It keeps a probability for each node of a mesh over Π. Each step lets θ wander a little, or jump
anywhere with a small chance, and then weighs the nodes by their residuals. Neighbouring residuals
share their errors, so each counts for only the share of an independent one that cross-validation
found.
"""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.models.ensemble import Ensemble
from dcl_jax.models.polynomials import terms
from dcl_jax.models.windows.model import Window
from dcl_jax.models.windows.regressors import newest_window, spans_of
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.numbers import SLACK, UNIFORM_VARIANCE
from dcl_jax.search.box import Box
from dcl_jax.search.starts import quasi_random

# Of the mesh: for one parameter, and for each further one.
_NODES = 257, 384
# Jumps that are expected over the length of a known run, and their most chance in one step.
_JUMPS, _MOST_JUMP = 3.0, 0.05
# Of Π over that length, as a standard deviation. It lets the filter follow a ramp.
_WANDER = 0.08
# Degrees of freedom of the Student-t that scores the residuals.
_TAILS = 4.0
# The noise is that of so many recent rows, plus this share of the known runs'. Without the second,
# a machine at rest would pass the model's own error for evidence.
_RECENT, _QUIET = 10.0, 1.0
# The standard deviation about a first guess, in the unit cube.
_GUESS = 0.3


class PointMasses(NamedTuple):
    """
    Attributes:
        signals: the latest outputs, each beside the input that followed it, oldest first.
        measured: the newest outputs, whose input is still to come.
        squares: each window's recent mean squared residual, at the best node.
        age: the steps since the run began.
    """

    chances: Float[AnyArray, " nodes"]
    signals: Float[AnyArray, "rows channels"]
    measured: Float[AnyArray, " n"]
    squares: Float[AnyArray, " windows"]
    age: Int[AnyArray, ""]


class PointMassFilter(eqx.Module):
    """
    Attributes:
        nodes: in the unit cube of the searched Π. `bases` are each window's polynomials there.
        shares, overlaps: each window's weight, and its rows that count as one.
        moves: the chances of a step from each node to each other.
        lag_variance: the variance of θ's steps during the lag of the windows.
    """

    windows: tuple[Window, ...]
    nodes: Float[AnyArray, "nodes p"]
    bases: tuple[Float[AnyArray, "nodes terms"], ...]
    shares: Float[AnyArray, " windows"]
    overlaps: Float[AnyArray, " windows"]
    jump: Float[AnyArray, ""]
    moves: Float[AnyArray, "nodes nodes"]
    lag_variance: Float[AnyArray, " p"]

    def start(self, measured: Float[AnyArray, " n"], m: int, guess: Any) -> PointMasses:
        chances = jax.nn.softmax(-jnp.sum((self.nodes - guess[None]) ** 2, axis=1) / _GUESS**2 / 2)
        signals = jnp.zeros((1 + max(each.layout.span for each in self.windows), len(measured) + m))
        fresh = jnp.ones(len(self.windows)), jnp.zeros((), int)
        return PointMasses(chances, signals, jnp.asarray(measured), *fresh)

    def _squares(self, signals: Array, m: int) -> Float[Array, "windows nodes"]:
        found = []
        for window, basis in zip(self.windows, self.bases, strict=True):
            own, layout = window.regression, window.layout
            spans = spans_of(layout, window.turns, m, own.features.columns)
            row = own.features(newest_window(signals[-1 - layout.span :], spans, window.turns))
            residuals = jnp.einsum("gt,vtn->vgn", basis, jnp.tensordot(row, own.weights, 1))
            found.append(own.shares.mean(1) @ jnp.sum(residuals**2, axis=2))
        return jnp.stack(found)

    def step(
        self, last: PointMasses, control: Float[AnyArray, " m"], measured: Float[AnyArray, " n"]
    ) -> PointMasses:
        """A window may read the input beside the row that it predicts, so it is one step late.
        One that reads a NaN has no say."""
        signals = jnp.vstack([last.signals[1:], jnp.concatenate([last.measured, control])])
        squares, n = self._squares(signals, len(control)), len(measured)
        is_ready = last.age >= np.array([each.layout.span - 1 for each in self.windows])
        is_ready &= jnp.isfinite(squares).all(1)
        chances = (1 - self.jump) * (last.chances @ self.moves) + self.jump / len(self.nodes)
        squares = jnp.where(is_ready[:, None], squares, 0)
        noise = (last.squares + _QUIET)[:, None]
        deviances = (_TAILS + n) * jnp.log1p(n * squares / noise / _TAILS)
        shares = is_ready * self.shares / jnp.sum(is_ready * self.shares + SLACK)
        chances = jax.nn.softmax(jnp.log(chances) - (shares / self.overlaps) @ deviances / (2 * n))
        recent = last.squares + is_ready * (squares @ chances - last.squares) / _RECENT
        return PointMasses(chances, signals, jnp.asarray(measured), recent, last.age + 1)

    def belief(self, now: PointMasses) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """The mean and the variances, in the unit cube."""
        mean = jnp.dot(now.chances, self.nodes)
        rounding = UNIFORM_VARIANCE * _spacing(*self.nodes.shape) ** 2
        return mean, now.chances @ (self.nodes - mean[None]) ** 2 + rounding + self.lag_variance


def _spacing(count: int, p: int) -> float:
    return count ** (-1 / p)


def _moves(nodes: Float[np.ndarray, "nodes p"], drift: AnyArray) -> Float[Array, "nodes nodes"]:
    """A step finer than the mesh becomes a rare one to a neighbour, of the same variance."""
    widths = jnp.maximum(drift, _spacing(*nodes.shape))
    squares = jnp.sum(((nodes[:, None] - nodes[None]) / widths[None, None]) ** 2, axis=2)
    share = jnp.max(drift / widths) ** 2
    return share * jax.nn.softmax(-squares / 2, axis=1) + (1 - share) * jnp.eye(len(nodes))


def make_filter(ensemble: Ensemble, box: Box, drift: Float[AnyArray, " p"]) -> PointMassFilter:
    """`drift` is θ's random step, as a standard deviation."""
    p, windows = (
        len(box.lower),
        cast(tuple[Window, ...], tuple(ensemble.members[at] for at in ensemble.trackers)),
    )
    nodes = np.linspace(0, 1, _NODES[0])[:, None] if p == 1 else quasi_random(p, _NODES[1] * p)
    values = jax.vmap(box.at)(jnp.asarray(nodes))
    own = [each.regression for each in windows]
    bases = tuple(terms(each.axes.position(values), each.exponents) for each in own)
    hops = np.array([each.layout.hop for each in windows])
    overlaps = jnp.stack([each.shares.mean(1) @ each.usual.overlaps for each in own]) * hops
    # A window tells of θ at the middle of the rows that it reads.
    lags = np.array([each.least_rows for each in windows]) / 2
    shares = ensemble.validation.weights[np.array(ensemble.trackers)].mean(1) / lags
    shares /= shares.sum()
    jump = jnp.minimum(_JUMPS / ensemble.baseline.rows, _MOST_JUMP)
    steps = drift / jnp.where(box.span > 0, box.span, 1)
    variances = steps**2 + _WANDER**2 / ensemble.baseline.rows
    moves, lag_variance = _moves(nodes, jnp.sqrt(variances)), variances * (shares @ lags)
    return PointMassFilter(windows, nodes, bases, shares, overlaps, jump, moves, lag_variance)
