"""A fitted window as a predictor.

y[k + h] - y[k] ≈ Σ_b terms_b(θ) · W_b · features(outputs up to k, inputs up to k + h)
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.models.interface import Fit, Predictor, Recorded, Residuals, Settings, unexplained
from dcl_jax.models.one_step.form import Box
from dcl_jax.models.polynomials import Axes, terms
from dcl_jax.models.windows.features import Features
from dcl_jax.models.windows.layout import BLOCKS, Layout
from dcl_jax.models.windows.loss import Minimum, add_products, loss_at, minimise_each
from dcl_jax.models.windows.regressors import Regressors
from dcl_jax.runtime.checks import AnyArray

# A machine at rest still shows a slope in θ, which is the window's own error. Measured, that is
# mostly 7 or more times fainter than in the faintest trial run, and in ordinary queries under 2.
_FAINT = 4.0
# The step of a difference quotient, in the unit cube.
_NUDGE = 1e-6
# A bound of zero lies infinitely far down a logarithmic axis. One range below the data will do.
_LOWEST = -3
# An estimate is rounded to these, so that one on a face of Π lies exactly there.
_DIGITS = 12


def in_unit_cube(found: Minimum, axes: Axes, box: Box) -> Minimum:
    """Minima on the polynomials' axes, as shares of the searched Π."""
    params, slopes = axes.params(np.asarray(found.position))
    spans = np.where(box.span > 0, box.span, np.inf)
    slopes, unit = slopes / spans, np.clip((params - box.lower) / spans, 0, 1)
    return found._replace(
        position=unit,
        blur=found.blur * slopes[..., :, None] * slopes[..., None, :],
        scatter=found.scatter * slopes**2,
    )


def on_axes(box: Box, axes: Axes) -> Box:
    lower, upper = axes.position(box.lower), axes.position(box.upper)
    return Box(
        np.where(axes.logarithmic, np.clip(lower, np.minimum(_LOWEST, upper), None), lower), upper
    )


class Usual(NamedTuple):
    """What the trial showed of each variant."""

    # How many neighbouring windows count as one independent row.
    overlaps: Float[AnyArray, " variants"]
    worst_losses: Float[AnyArray, " variants"]
    # The least that a run's residuals changed with each parameter.
    least_slopes: Float[AnyArray, "variants p"]


class Window(Predictor):
    """One layout, and a few variants of its weights whose minima are averaged.

    Attributes:
        turns: each output's full turn if it is an angle that wraps, and otherwise 0.
        weights: from a row's features and targets to the coefficients of its whitened residual.
    """

    layout: Layout = eqx.field(static=True)
    turns: tuple[float, ...] = eqx.field(static=True)
    features: Features
    axes: Axes
    exponents: Int[AnyArray, "terms p"]
    weights: Float[AnyArray, "expanded variants terms n"]
    shares: Float[AnyArray, "variants p"]
    usual: Usual

    def ballots(self, queries: Sequence[Recorded], settings: Settings) -> Iterator[Fit | None]:
        axes = Axes(*map(np.asarray, self.axes))
        box, started = on_axes(settings.box, axes), []
        for query in queries:
            products, rows = _products(self, query)
            started.append((minimise_each(products, self.exponents, box) if rows else None, rows))
        return (found and _ballot(self, found, rows, axes, settings.box) for found, rows in started)

    def loss(self, query: Recorded) -> Callable[..., Float[Array, ""]] | None:
        """The variants' losses, as their weighted geometric mean."""
        products, rows = _products(self, query)
        return (
            partial(_mean_loss, products, self.exponents, self.axes, self.shares) if rows else None
        )

    def misfit(self, query: Recorded, box: Box, unit: Float[np.ndarray, " p"]) -> Residuals | None:
        """Of the weightiest variant."""
        tape = Regressors(query.runs, self.layout, self.turns)
        if len(tape.targets) < BLOCKS:
            return None
        axes, points = Axes(*map(np.asarray, self.axes)), np.eye(1 + len(unit), len(unit), -1)
        positions = axes.position(box.at(unit) + _NUDGE * points * box.span)
        values = terms(positions, np.asarray(self.exponents))
        values[1:] = (values[0] - values[1:]) / _NUDGE
        variant = np.asarray(self.shares).mean(1).argmax()
        weights = np.einsum("etn,kt->enk", np.asarray(self.weights)[:, variant], values)
        tiles = [
            (_residuals(self.features, weights, tile), shares > 0)
            for tile, shares in tape.tiles(self.features.columns)
        ]
        found, present = (np.concatenate(each, axis=1) for each in zip(*tiles, strict=True))
        rows = query.rows_in_runs_of(self.layout.reach)[tape.targets] - 1
        return Residuals(found[present][..., 0], found[present][..., 1:], rows, self.layout.lead)


@jax.jit
def _residuals(
    features: Features,
    weights: Float[AnyArray, "expanded n k"],
    tile: Float[AnyArray, "blocks rows read"],
) -> Float[Array, "blocks rows n k"]:
    expanded = features(tile.reshape(-1, tile.shape[2]))
    return jnp.tensordot(expanded.reshape(*tile.shape[:2], -1), weights, 1)


def _products(window: Window, query: Recorded) -> tuple[Any, int]:
    """Each variant's Q for each block, and the number of windows: 0 if they are too few."""
    tape = Regressors(query.runs, window.layout, window.turns)
    if len(tape.targets) < BLOCKS:
        return None, 0
    _, variants, count, _ = window.weights.shape
    products: Any = np.zeros((variants, BLOCKS, count, count))
    for tile, shares in tape.tiles(window.features.columns):
        products = add_products(products, window.features, window.weights, tile, shares)
    if not query.robust:  # With every block made alike, the loss is plain least squares.
        products = jnp.repeat(products.mean(1, keepdims=True), BLOCKS, axis=1)
    return products, len(tape.targets)


def _ballot(window: Window, found: Minimum, rows: int, axes: Axes, box: Box) -> Fit | None:
    found = in_unit_cube(Minimum(*map(np.asarray, found)), axes, box)
    if not np.isfinite(found.loss.sum() + found.blur.sum()):
        return None
    shares, overlaps, worst, faintest = map(np.asarray, (window.shares, *window.usual))
    roots, overall = np.sqrt(shares), shares.mean(1)
    blurs = np.asarray(found.blur) * roots[:, :, None] * roots[:, None, :]
    # The squared ratio of the faintest trial run's slope to this one's.
    fainter = np.einsum("vpp->vp", found.blur) * (faintest * box.span) ** 2
    fainter /= np.asarray(found.loss)[:, None]
    return Fit(
        np.sum(shares * found.position, axis=0).round(_DIGITS),
        np.einsum("v,vpq->pq", overlaps / rows, blurs),
        np.diag(blurs.sum(0)),
        bool(overall @ found.converged >= 0.5),
        int(found.evaluations[overall > 0].sum()),
        unexplained(float(np.prod((found.loss / worst) ** (overall / 2)))),
        np.prod(fainter**shares, axis=0) > _FAINT**2,
    )


@jax.jit
def _mean_loss(
    products: Array, exponents: AnyArray, axes: Axes, shares: AnyArray, params: AnyArray
) -> Float[Array, ""]:
    losses = jax.vmap(loss_at, (0, None, None))(products, exponents, axes.position(params, jnp))
    return jnp.exp(shares.mean(1) @ jnp.log(losses))
