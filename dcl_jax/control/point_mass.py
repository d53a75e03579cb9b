"""A point-mass filter on θ, which tracks by the residuals of the window models (ARX and NARX).

`Tracker` uses it where the windows identify θ far better than any model that a Kalman filter can
run. It is Bayes's filter on a mesh over Π, with a row P of the nodes' probabilities. Each step lets
θ wander a little, or jump anywhere with a small chance ε, and then weighs the nodes by their
residuals:

    P ← (1 - ε) P M + ε / nodes,    P ← P · likelihood, normalised.

M holds the chances of a random walk from node to node. The likelihood is a Student-t's, and it is
tempered. Successive residuals are correlated, so the log likelihood is divided by the number of
rows that are worth one independent row, as cross-validation found it.

There are n outputs, m inputs and p parameters. The mesh lies in the unit cube, where 0 and 1 stand
for the bounds of Π. A window's residual is a polynomial in θ, and is whitened by the known runs'
errors. Each window has a few variants, which are regressions that differ in settings such as the
ridge.
"""

from typing import Any, NamedTuple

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
from dcl_jax.runtime.numbers import ROUNDING, UNIFORM_VARIANCE
from dcl_jax.search.box import Box, quasi_random

# The mesh has _LINE_NODES nodes if there is one parameter, and otherwise _NODES_PER_PARAM for each.
_LINE_NODES, _NODES_PER_PARAM = 257, 384
# _JUMPS jumps are expected in the length of a known run, but the chance of one in a single step is
# at most _MOST_JUMP.
_JUMPS, _MOST_JUMP = 3.0, 0.05
# This is the standard deviation of θ's random walk over that length, as a share of Π. It lets the
# filter follow a ramp.
_WANDER = 0.08
# The Student-t that scores the residuals has this many degrees of freedom.
_TAILS = 4.0
# The noise variance is a running mean square over about _RECENT rows, plus _QUIET times the known
# runs' variance. A machine at rest has small residuals. Without that addition, the filter would
# take the model's own error in them for strong evidence on θ.
_RECENT, _QUIET = 10.0, 1.0
# This is the prior's standard deviation about a first guess of θ, in the unit cube.
_GUESS = 0.3


class PointMasses(NamedTuple):
    """The state of the point-mass filter.

    Attributes:
        chances: the probability of each node.
        signals: the latest outputs, each beside the input that followed it, oldest first.
        measured: the newest outputs, whose input is still to come.
        squares: each window's recent mean squared residual, averaged over the nodes by `chances`.
        age: the steps since the run began.
    """

    chances: Float[AnyArray, " nodes"]
    signals: Float[AnyArray, "rows channels"]
    measured: Float[AnyArray, " n"]
    squares: Float[AnyArray, " windows"]
    age: Int[AnyArray, ""]


class PointMassFilter(eqx.Module):
    """What the point-mass filter holds fixed, with the methods that start and advance its state.

    Attributes:
        nodes: the mesh, in the unit cube of the searched Π.
        bases: each window's polynomials in θ, at the nodes.
        shares: each window's weight.
        overlaps: for each window, the number of rows that count as one independent row.
        jump: the chance of a jump in one step.
        moves: the chances of a step from each node to each other.
        lag_variance: the variance of θ's walk from the middle of the windows' rows until now.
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
        """Start from a Gaussian about `guess` in the unit cube, for a machine with `m` inputs."""
        chances = jax.nn.softmax(-jnp.sum((self.nodes - guess[None]) ** 2, axis=1) / _GUESS**2 / 2)
        rows = 1 + max(window.layout.span for window in self.windows)
        signals = jnp.zeros((rows, len(measured) + m))
        squares = jnp.ones(len(self.windows))
        return PointMasses(chances, signals, jnp.asarray(measured), squares, age=jnp.zeros((), int))

    def _squares(self, signals: Array, m: int) -> Float[Array, "windows nodes"]:
        """Return each window's squared whitened residual on the newest row, at every node."""
        squares = []
        for window, basis in zip(self.windows, self.bases, strict=True):
            regression, layout = window.regression, window.layout
            spans = spans_of(layout, window.turns, m, regression.features.columns)
            newest = newest_window(signals[-1 - layout.span :], spans, window.turns)
            row = regression.features(newest)
            # The indices are the nodes g, the polynomial terms t, the variants v and the outputs n.
            # The variants are then averaged by their shares in the window's estimate.
            residuals = jnp.einsum("gt,vtn->vgn", basis, jnp.tensordot(row, regression.weights, 1))
            squares.append(regression.shares.mean(1) @ jnp.sum(residuals**2, axis=2))
        return jnp.stack(squares)

    def step(self, last: PointMasses, control: AnyArray, measured: Array) -> PointMasses:
        """Take in the control that was applied, and the measurement that followed it.

        A window may read the input that was logged with the outputs that it predicts. That input
        arrives only with the next measurement, so the filter is one step late.
        A window that reads a NaN, or that still lacks some of its rows, has no say.
        """
        signals = jnp.vstack([last.signals[1:], jnp.concatenate([last.measured, control])])
        squares = self._squares(signals, len(control))
        is_ready = last.age >= np.array([window.layout.span - 1 for window in self.windows])
        is_ready &= jnp.isfinite(squares).all(1)
        chances = (1 - self.jump) * (last.chances @ self.moves) + self.jump / len(self.nodes)
        squares = jnp.where(is_ready[:, None], squares, 0)
        noise = (last.squares + _QUIET)[:, None]
        n = len(measured)
        deviances = (_TAILS + n) * jnp.log1p(n * squares / noise / _TAILS)
        # Adding ROUNDING avoids 0 / 0 while no window is ready.
        shares = is_ready * self.shares / jnp.sum(is_ready * self.shares + ROUNDING)
        chances = jax.nn.softmax(jnp.log(chances) - (shares / self.overlaps) @ deviances / (2 * n))
        recent = last.squares + is_ready * (squares @ chances - last.squares) / _RECENT
        return PointMasses(chances, signals, measured, recent, last.age + 1)

    def belief(self, now: PointMasses) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """Return θ's mean and variances in the unit cube, allowing for the mesh and for the lag."""
        mean = jnp.dot(now.chances, self.nodes)
        rounding = UNIFORM_VARIANCE * _spacing(*self.nodes.shape) ** 2
        return mean, now.chances @ (self.nodes - mean[None]) ** 2 + rounding + self.lag_variance


def _spacing(count: int, p: int) -> float:
    """Return the usual distance between `count` nodes that fill a unit cube of `p` dimensions."""
    return count ** (-1 / p)


def _moves(nodes: Float[np.ndarray, "nodes p"], drift: AnyArray) -> Float[Array, "nodes nodes"]:
    """Return the transition matrix of a random walk whose step has the standard deviation `drift`.

    A step finer than the mesh becomes a rare one to a neighbour, of the same variance.
    """
    widths = jnp.maximum(drift, _spacing(*nodes.shape))
    squares = jnp.sum(((nodes[:, None] - nodes[None]) / widths[None, None]) ** 2, axis=2)
    share = jnp.max(drift / widths) ** 2
    return share * jax.nn.softmax(-squares / 2, axis=1) + (1 - share) * jnp.eye(len(nodes))


def make_filter(ensemble: Ensemble, box: Box, drift: Float[AnyArray, " p"]) -> PointMassFilter:
    """Build the filter from the ensemble's tracking windows, on a mesh over `box`.

    `drift` is the standard deviation of θ's random step, in the unit cube.
    """
    p = len(box.lower)
    line = np.linspace(0, 1, _LINE_NODES)[:, None]
    nodes = line if p == 1 else quasi_random(p, _NODES_PER_PARAM * p)
    values = jax.vmap(box.at)(jnp.asarray(nodes))
    windows: tuple[Any, ...] = tuple(ensemble.members[member] for member in ensemble.trackers)
    regressions = [window.regression for window in windows]
    bases = tuple(terms(fit.axes.position(values), fit.exponents) for fit in regressions)
    # Cross-validation counted the overlaps in windows, which lie `hop` rows apart.
    hops = np.array([window.layout.hop for window in windows])
    overlaps = jnp.stack([fit.shares.mean(1) @ fit.usual.overlaps for fit in regressions]) * hops
    # A window tells of θ at the middle of the rows that it reads. One that lags more gets less
    # weight.
    lags = np.array([window.least_rows for window in windows]) / 2
    shares = ensemble.validation.weights[np.array(ensemble.trackers)].mean(1) / lags
    shares /= shares.sum()
    # `baseline.rows` is the usual length of a known run.
    jump = jnp.minimum(_JUMPS / ensemble.baseline.rows, _MOST_JUMP)
    variances = jnp.square(drift) + _WANDER**2 / ensemble.baseline.rows
    moves = _moves(nodes, jnp.sqrt(variances))
    lag_variance = variances * (shares @ lags)
    return PointMassFilter(windows, nodes, bases, shares, overlaps, jump, moves, lag_variance)
