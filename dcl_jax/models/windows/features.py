"""The features of a NARX model: linear terms, and Gaussian radial basis functions (bumps).

A window w holds means of past outputs and inputs, each over a span of rows. With w centred, its
features are

    (1, M w, exp(-|P w - c_1|² / 2), exp(-|P w - c_2|² / 2), ...).

M scales the linear terms. P projects onto the window's leading principal components, since bumps
can fill only a few dimensions. The centres c_i are sampled windows that a randomly pivoted Cholesky
factorisation chooses, as in Nyström's method.

In shapes, a window has `columns` entries. With the n targets that it predicts, it has `read`
entries. Its features and those targets together have `expanded` entries.
"""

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

# The bumps lie in COMPONENTS principal components, and there are at most CENTRES of them. The
# solves cost the cube of their number, but with half as many, the windows' errors on simulated rigs
# are a quarter larger.
COMPONENTS, CENTRES = 6, 100
# A bump that the others explain to within this variance would only add rounding error.
_LEAST_PIVOT = 1e-7
# Variation below this share of a column's size is the rounding of the running sums.
_ROUNDING = 1e-11
# Each component is divided by its variance to this power, which whitens it by half. The small
# components then count, but their noise does not take over.
_WHITENING = 0.25


def _bumps(points: AnyArray, centres: AnyArray) -> Array:
    """Return exp(-|point - centre|² / 2) for each point and each centre.

    Points lie only a few widths from the origin, so expanding the square loses no digits.
    """
    squares = jnp.sum(points**2, axis=1)[:, None] + jnp.sum(centres**2, axis=1)[None, :]
    return jnp.exp(points @ centres.T - squares / 2)


class Features(NamedTuple):
    """The features map a row of the regressor matrix to (1, linear terms, bumps, scaled targets).

    Such a row holds the window's columns, and then the n targets that are to be predicted.

    Attributes:
        shift: the row's mean, which is subtracted first.
        mixing: the matrix from the window to its linear terms.
        projection: the matrix from the window to its principal components, in widths of a bump.
        target_gain: one over each target's standard deviation, or 0 for a constant target.
    """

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
        """There are this many regressors, not counting the targets."""
        return 1 + self.columns + len(self.centres)

    def __call__(self, rows: Float[AnyArray, "*rows read"], whitening: Any = None) -> Array:
        """Return the features of these rows, followed by their scaled targets.

        `whitening` is the matrix from `choose_features` that decorrelates the bumps. A fitted model
        passes none, since its weights already include that matrix.
        """
        centred = jnp.reshape(rows, (-1, len(self.shift))) - self.shift[None, :]
        windows, targets = centred[:, : self.columns], centred[:, self.columns :]
        bumps = _bumps(windows @ self.projection, self.centres)
        bumps = bumps if whitening is None else bumps @ whitening
        linear, scaled = windows @ self.mixing, targets * self.target_gain[None]
        features = jnp.hstack([jnp.ones((len(bumps), 1)), linear, bumps, scaled])
        return features.reshape(*rows.shape[:-1], -1)


@jit
def block_grams(
    windows: Regressors,
    counts: Int[AnyArray, " runs"],
    features: Features,
    whitening: Float[AnyArray, "centres centres"],
) -> Float[Array, "runs blocks expanded expanded"]:
    """Return the mean of z zᵀ over each block of each run, with z the regressors and the targets.

    Each run's windows are divided in time into BLOCKS equal blocks, so that the fit can give a
    disturbed block less weight. `counts` are the numbers of windows in the runs, which follow one
    another.
    """
    size = features.size + len(features.target_gain)

    def of_run(run: tuple[Array, Array]) -> Array:
        def add(index: Array, total: Array) -> Array:
            # A tile holds TILE windows of each block. `roots` are the square roots of their weights
            # in the block's mean.
            tile, roots = windows.tile(*run, index * TILE)
            weighted = features(tile, whitening) * roots[:, :, None]
            return total + jnp.einsum("kra,krb->kab", weighted, weighted)

        tiles = -(-run[1] // (BLOCKS * TILE))
        return jax.lax.fori_loop(0, tiles, add, jnp.zeros((BLOCKS, size, size)))

    return jax.lax.map(of_run, (jnp.cumsum(counts) - counts, counts))


def _inverse_spread(centred: AnyArray, sizes: AnyArray) -> Array:
    """Return one over each column's standard deviation, or 0 for a column that is constant.

    `sizes` are the columns' magnitudes before centring, against which rounding is judged.
    """
    spread = jnp.sqrt(jnp.mean(centred**2, axis=0))
    return 1 / jnp.where(spread > _ROUNDING * sizes, spread, jnp.inf)


@partial(light_jit, static_argnames="n")
def choose_features(
    sample: Float[AnyArray, "rows read"],
    spans: Spans,
    odds: Float[AnyArray, "centres rows"],
    n: int,
) -> tuple[Features, Float[Array, "centres centres"]]:
    """Return features scaled to a sample of the regressor matrix, and their bumps' whitening.

    `spans` says which output or input each column averages, and `n` is the number of outputs.
    `odds` are random multipliers, with which `pivoted_cholesky` draws each centre among the sampled
    windows in proportion to the variance that the earlier centres leave unexplained.
    """
    shift, sizes = sample.mean(0), jnp.abs(sample).max(0)
    # A column from which a reference column was subtracted carries the rounding of both.
    sizes += jnp.where(spans.references < 0, 0, sizes[spans.references])
    centred = sample - shift[None]
    windows, gains = centred[:, :-n], _inverse_spread(centred, sizes)
    window_gains = gains[:-n]
    # Like the padding, the sine and cosine of an angle, whose rate is not 0, get the channel -1.
    channels = jnp.where(spans.rates > 0, -1, spans.channels)[:-n]

    # The spans of one channel share a scale, so that the components keep the signal's shape.
    is_moving = (channels >= 0) & (window_gains > 0)
    are_alike = (channels[:, None] == channels[None]) & is_moving[None]
    shared = jnp.minimum(window_gains, jnp.where(are_alike, window_gains[None], jnp.inf).min(1))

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
