"""What a window is regressed on: itself, and Gaussian bumps over its leading components."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.models.windows.layout import Layout
from dcl_jax.models.windows.regressors import Regressors
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit

# Bumps can fill only a few dimensions, and the solves cost their cube. With 60, measured machines
# are identified about 6% worse.
COMPONENTS, CENTRES = 6, 100
# A bump that the others explain to within this variance would only add rounding error.
_LEAST_PIVOT = 1e-7
# Variation below this share of a column's size is the rounding of the running sums.
_ROUNDING = 1e-11
# Half whitened: the small components count, but their noise does not take over.
_WHITENING = 0.25


class Features(NamedTuple):
    """Maps a row of the regressor matrix to (1, linear terms, bumps, scaled targets)."""

    shift: Float[AnyArray, " read"]
    mixing: Float[AnyArray, "columns columns"]
    projection: Float[AnyArray, "columns components"]
    centres: Float[AnyArray, "centres components"]
    target_gain: Float[AnyArray, " n"]

    @property
    def columns(self) -> int:
        return len(self.mixing)

    @property
    def size(self) -> int:
        """Regressors, without the targets."""
        return 1 + self.columns + len(self.centres)

    def __call__(self, rows: Float[AnyArray, "*rows read"], whitening: Any = None) -> Array:
        centred = jnp.reshape(rows, (-1, len(self.shift))) - self.shift[None, :]
        windows, targets = centred[:, : self.columns], centred[:, self.columns :]
        points = windows @ self.projection
        # Points lie a few widths from the origin, so expanding the square cancels nothing.
        halves = jnp.sum(points**2, axis=1)[:, None] + jnp.sum(self.centres**2, axis=1)[None, :]
        bumps = jnp.exp(points @ self.centres.T - halves / 2)
        bumps = bumps if whitening is None else bumps @ whitening
        parts = (
            jnp.ones((len(bumps), 1)),
            windows @ self.mixing,
            bumps,
            targets * self.target_gain[None],
        )
        return jnp.hstack(parts).reshape(*rows.shape[:-1], -1)


@jit
def block_grams(
    windows: Regressors, features: Features, whitening: Float[AnyArray, "centres centres"]
) -> Float[Array, "blocks expanded expanded"]:
    """Each block's mean of z zᵀ, where z holds whitened regressors and targets."""

    def moments(tile: Array, roots: Array) -> Array:
        weighted = features(tile, whitening) * roots[:, :, None]
        return jnp.einsum("kra,krb->kab", weighted, weighted)

    return windows.block_means(moments)


def _inverse_spread(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    spread = values.std(0)
    return 1 / np.where(spread > _ROUNDING * sizes, spread, np.inf)


def _choose_centres(
    points: Float[np.ndarray, "rows components"], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Randomly pivoted Cholesky: the centres, and the matrix that whitens their bumps."""
    factor, rest = np.zeros((CENTRES, len(points))), np.ones(len(points))
    halves, pivots = np.sum(points**2, axis=1) / 2, list[int]()
    while len(pivots) < CENTRES and rest.any():
        odds = np.cumsum(rest)
        pivot = int(np.searchsorted(odds, rng.random() * odds[-1], side="right"))
        column = np.exp(points @ points[pivot] - halves - halves[pivot])
        column -= factor[: len(pivots), pivot] @ factor[: len(pivots)]
        factor[len(pivots)] = column / np.sqrt(rest[pivot])
        rest -= factor[len(pivots)] ** 2
        rest[rest < _LEAST_PIVOT] = 0
        pivots.append(pivot)
    count = len(pivots)
    whitening = np.zeros((CENTRES, CENTRES))
    whitening[:count, :count] = np.linalg.inv(np.triu(factor[:count, pivots]))
    return points[np.resize(pivots, CENTRES)], whitening


def choose_features(
    sample: Float[np.ndarray, "rows read"],
    layout: Layout,
    turns: Sequence[float],
    m: int,
    rng: np.random.Generator,
) -> tuple[Features, Float[np.ndarray, "centres centres"]]:
    """Features scaled to a sample of the regressor matrix, and the whitening of their bumps."""
    n, shift = len(turns), sample.mean(0)
    (windows, targets), sizes = np.split(sample - shift, [-n], axis=1), np.abs(sample).max(0)
    outputs, inputs = n * (len(layout.output_edges) - 1), m * (len(layout.input_edges) - 1)

    # The spans of one channel share a scale, so that the components keep its shape over time.
    gains = _inverse_spread(windows, sizes[:-n])
    for spans in (gains[:outputs].reshape(-1, n), gains[outputs:][:inputs].reshape(-1, m or 1)):
        spans[:] = np.where(spans > 0, np.where(spans > 0, spans, np.inf).min(0, initial=np.inf), 0)

    # Neighbouring spans are nearly equal, and a ridge would crush the difference that matters.
    mixing = np.diag(gains)
    mixing[:outputs, :outputs] = np.eye(outputs) - np.eye(outputs, k=n)
    mixing[:, :outputs] *= _inverse_spread(windows @ mixing[:, :outputs], sizes[:outputs])

    scaled = windows * gains
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    leading = np.flatnonzero(variances > _ROUNDING)[::-1][:COMPONENTS]
    projection = np.zeros((len(gains), COMPONENTS))
    projection[:, : len(leading)] = (
        gains[:, None] * axes[:, leading] / variances[leading] ** _WHITENING
    )
    projection /= layout.width * np.sqrt(np.sqrt(variances[leading]).sum() or 1.0)
    centres, whitening = _choose_centres(windows @ projection, rng)
    levels = sizes[:n] if layout.ahead else 0
    target_gain = _inverse_spread(targets, sizes[-n:] + levels)
    return Features(shift, mixing, projection, centres, target_gain), whitening
