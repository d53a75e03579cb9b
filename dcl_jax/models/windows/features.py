"""What a window is regressed on: itself, and Gaussian bumps over its leading components."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dcl_jax.models.ridge import pivoted_cholesky, whitened
from dcl_jax.models.windows.layout import BLOCKS
from dcl_jax.models.windows.regressors import TILE, Regressors, Spans
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit, light_jit

# Bumps can fill only a few dimensions, and the solves cost the cube of their number. With half
# as many, the windows' errors on simulated rigs are a quarter larger.
COMPONENTS, CENTRES = 6, 100
# A bump that the others explain to within this variance would only add rounding error.
_LEAST_PIVOT = 1e-7
# Variation below this share of a column's size is the rounding of the running sums.
_ROUNDING = 1e-11
# The components are half whitened. The small ones then count, but their noise does not take over.
_WHITENING = 0.25


def _bumps(points: AnyArray, centres: AnyArray) -> Array:
    """Points lie a few widths from the origin, so expanding the square cancels nothing."""
    squares = jnp.sum(points**2, axis=1)[:, None] + jnp.sum(centres**2, axis=1)[None, :]
    return jnp.exp(points @ centres.T - squares / 2)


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
        bumps = _bumps(windows @ self.projection, self.centres)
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
    windows: Regressors,
    counts: Int[AnyArray, " runs"],
    features: Features,
    whitening: Float[AnyArray, "centres centres"],
) -> Float[Array, "runs blocks expanded expanded"]:
    """The mean of z zᵀ over each block of each run, where z holds the regressors and the targets.

    `counts` are the numbers of windows in the runs, one after another.
    """
    size = features.size + len(features.target_gain)

    def of_run(run: tuple[Array, Array]) -> Array:
        def add(index: Array, total: Array) -> Array:
            tile, roots = windows.tile(*run, index * TILE)
            weighted = features(tile, whitening) * roots[:, :, None]
            return total + jnp.einsum("kra,krb->kab", weighted, weighted)

        tiles = -(-run[1] // (BLOCKS * TILE))
        return jax.lax.fori_loop(0, tiles, add, jnp.zeros((BLOCKS, size, size)))

    return jax.lax.map(of_run, (jnp.cumsum(counts) - counts, counts))


def _inverse_spread(centred: AnyArray, sizes: AnyArray) -> Array:
    spread = jnp.sqrt(jnp.mean(centred**2, axis=0))
    return 1 / jnp.where(spread > _ROUNDING * sizes, spread, jnp.inf)


@partial(light_jit, static_argnames="n")
def choose_features(
    sample: Float[AnyArray, "rows read"],
    spans: Spans,
    odds: Float[AnyArray, "centres rows"],
    n: int,
) -> tuple[Features, Float[Array, "centres centres"]]:
    """Features scaled to a sample of the regressor matrix, and the whitening of their bumps.

    `odds` are the random numbers of `pivoted_cholesky`, and `n` is the number of outputs.
    """
    shift, sizes = sample.mean(0), jnp.abs(sample).max(0)
    sizes += jnp.where(spans.references < 0, 0, sizes[spans.references])
    centred = sample - shift[None]
    windows, gains = centred[:, :-n], _inverse_spread(centred, sizes)
    own_gains, channels = gains[:-n], jnp.where(spans.rates > 0, -1, spans.channels)[:-n]

    # The spans of one channel share a scale, so that the components keep its shape over time.
    are_alike = (
        (channels[:, None] == channels[None]) & (channels >= 0)[None] & (own_gains > 0)[None]
    )
    shared = jnp.minimum(own_gains, jnp.where(are_alike, own_gains[None], jnp.inf).min(1))

    # An output's neighbouring spans are nearly equal, and a ridge would crush the difference that
    # matters. So each but the newest enters as its difference from the next newer one.
    is_output = (channels >= 0) & (channels < n)
    differences = jnp.eye(len(channels)) - jnp.eye(len(channels), k=n) * is_output[None]
    scales = jnp.where(is_output, _inverse_spread(windows @ differences, sizes[:-n]), shared)

    scaled = windows * shared[None]
    variances, axes = jnp.linalg.eigh(scaled.T @ scaled / len(scaled))
    variances, axes = variances[-COMPONENTS:], axes[:, -COMPONENTS:]
    # A bump is about as wide as the windows' spread.
    is_real = variances > _ROUNDING
    spread = jnp.sqrt(jnp.maximum(jnp.sum(jnp.sqrt(is_real * variances)), _ROUNDING))
    lengths = jnp.where(is_real, variances, jnp.inf) ** _WHITENING * spread
    projection = shared[:, None] * axes / lengths[None]

    points = windows @ projection
    pivots, factor = pivoted_cholesky(
        lambda at: _bumps(points, points[at][None])[:, 0], jnp.ones(len(points)), _LEAST_PIVOT, odds
    )
    features = Features(shift, differences * scales[None], projection, points[pivots], gains[-n:])
    return features, whitened(factor[:, pivots], jnp.eye(len(pivots))).T
