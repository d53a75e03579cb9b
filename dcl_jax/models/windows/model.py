"""A fitted window: a NARX model whose weights are polynomials in θ.

The model is nonlinear and autoregressive, with exogenous inputs. It predicts h rows ahead by

    y[k + h] - y[k] ≈ Σ_j b_j(θ) · W_j · features(outputs up to k, inputs up to k + h).

The b_j are polynomial terms, and the left side is called the target. Each y is a mean over one
stride, which is the number of rows that the window's `layout` sets as its time scale. A window that
reads only inputs predicts y[k + h] itself.

The estimate is the θ that predicts a query best. The residual is linear in the polynomial terms, so
one pass over the query gives a small matrix Q for each of a few blocks of time. From those the loss
follows at every θ.

A variant is one choice of the ridge, the degree in θ, and the outputs whose residuals count. In
shapes, there are n outputs and p parameters, and `expanded` counts the features and the targets. In
the unit cube of a box, each parameter's range runs from 0 to 1.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dcl_jax.data.runs import Runs
from dcl_jax.linalg import solve_small, value_and_jacobian
from dcl_jax.models.interface import PointEstimate, Prediction, Predictor, Residuals, Settings
from dcl_jax.models.polynomials import Axes, terms
from dcl_jax.models.windows.features import Features
from dcl_jax.models.windows.layout import BLOCKS, Layout
from dcl_jax.models.windows.loss import WindowLoss, minimise
from dcl_jax.models.windows.random_coefficients import without_departures
from dcl_jax.models.windows.regressors import Regressors, Spans, is_target, regressors_of
from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.compiling import jit, light_jit
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.search.box import Box

# A parameter counts as unseen if a query's sensitivity to it is this many times fainter than in the
# faintest known run. A machine at rest still shows a sensitivity, which is the window's own error.
# That false sensitivity is mostly 7 or more times fainter, and an ordinary query's under 2 times.
_FAINT = 4.0


class Usual(NamedTuple):
    """This records what cross-validation showed of each variant.

    Attributes:
        overlaps: how many neighbouring windows count as one independent row, since they share their
            errors. It multiplies the estimate's variance.
        worst_losses: the greatest loss of a left-out run, at its estimate.
        least_sensitivities: the least that a left-out run's residuals changed, per unit of each
            parameter.
    """

    overlaps: Float[AnyArray, " variants"]
    worst_losses: Float[AnyArray, " variants"]
    least_sensitivities: Float[AnyArray, "variants p"]


class Regression(NamedTuple):
    """A regression holds the arrays of a window's variants.

    Attributes:
        axes, exponents: the definition of the polynomial terms in θ.
        weights: the map from the features and the targets to the whitened residual's coefficient
            for each polynomial term.
        shares: each variant's weight in the estimate of each parameter. They sum to 1.
    """

    features: Features
    axes: Axes
    exponents: Int[AnyArray, "terms p"]
    weights: Float[AnyArray, "expanded variants terms n"]
    shares: Float[AnyArray, "variants p"]
    usual: Usual

    @property
    def leading(self) -> Float[Array, "expanded terms n"]:
        """These are the weights of the variant with the greatest share."""
        return jnp.asarray(self.weights)[:, self.shares.mean(1).argmax()]

    def at(self, params: Float[AnyArray, " p"]) -> Float[Array, "expanded n"]:
        """Return the leading variant's map from features and targets to residuals, at this θ."""
        return terms(self.axes.position(params), self.exponents) @ self.leading


class Window(Predictor):
    """A window has one layout, and a few variants of its weights whose minima are averaged.

    Attributes:
        turns: each output's full turn if it is an angle that wraps, and otherwise 0.
        departures: the directions in which the weights vary from run to run, if any. A run's
            amounts of them are its random coefficients. Only the loss allows for them, so residuals
            and predictions are those of the average machine.
    """

    layout: Layout = eqx.field(static=True)
    turns: tuple[float, ...] = eqx.field(static=True)
    regression: Regression
    departures: Float[AnyArray, "expanded variants components n"]

    @property
    def least_rows(self) -> int:
        return self.layout.least_rows

    def can_read(self, query: Runs) -> bool:
        """Return whether the query has at least one window for each block."""
        return bool(is_target(query, self.layout).sum() >= BLOCKS)

    def _read(self, query: Runs) -> tuple[Regression, Regressors]:
        """Return the regression, and the query's windows in this layout."""
        columns = self.regression.features.columns
        return self.regression, regressors_of(query, self.layout, self.turns, columns)

    def loss(self, query: Runs) -> WindowLoss:
        regression, regressors = self._read(query)
        products = _products(regression, regressors, self.departures)
        shares = regression.shares.mean(1)
        return WindowLoss(products, regression.exponents, regression.axes, shares)

    def estimate(self, query: Runs, settings: Settings) -> PointEstimate:
        regression, regressors = self._read(query)
        products = _products(regression, regressors, self.departures)
        return _estimate(regression, products, regressors.count, settings)

    def residuals(self, query: Runs, box: Box, unit: Float[AnyArray, " p"]) -> Residuals:
        """Return the whitened residuals of the variant with the greatest share."""
        return _residuals(*self._read(query), box, unit)._replace(lead=self.layout.lead)

    def predict(self, query: Runs, params: Any, simulated: bool = False) -> Prediction:
        """Predict the outputs' mean over the stride that ends with each transition."""
        if simulated:
            raise ValueError(f"A {self.layout} cannot simulate. Leave loss at its default.")
        means, errors, is_read = jax.device_get(_errors(*self._read(query), params))
        # `ages` is a row's place in its run. The first rows lack a whole window, and the last
        # sample is not among the signals that the windows read.
        inside = (query.ages >= self.layout.span - 2) & (query.ages < query.lengths - 1)
        used = inside[:, None] & is_read[None, :]
        xp, size = namespace(errors), query.rows.size
        measured = xp.where(used, means[:size], query.outputs)
        return Prediction(measured, measured - xp.where(used, errors[:size], 0), used)


@jit
def _products(
    regression: Regression, windows: Regressors, departures: AnyArray
) -> Float[Array, "variants blocks terms terms"]:
    """Return each variant's matrix Q for each block. Its mean squared residual is b(θ)ᵀ Q b(θ).

    Here b(θ) are the polynomial terms. Any random coefficients are set to their best values.
    """
    weights = jnp.concatenate([regression.weights, departures], axis=2)

    def moments(tile: Array, roots: Array) -> Array:
        # A tile holds some windows of each block, and `roots` the roots of their weights in it.
        parts = jnp.tensordot(regression.features(tile) * roots[:, :, None], weights, 1)
        return jnp.einsum("krvan,krvbn->vkab", parts, parts)

    products = windows.block_means(moments)
    if not departures.size:
        return products
    return jax.vmap(lambda forms: without_departures(forms, len(regression.exponents)))(products)


@light_jit
def _estimate(
    regression: Regression, products: Array, count: Any, settings: Settings
) -> PointEstimate:
    """Return the weighted mean of the variants' minima, for a query with `count` windows."""
    if not settings.robust:  # With every block made alike, the loss is plain least squares.
        products = jnp.repeat(products.mean(1, keepdims=True), BLOCKS, axis=1)
    shared = regression.exponents, regression.axes, settings.box, settings.differentiable
    minima = jax.vmap(lambda variant: minimise(variant, *shared))(products)
    shares = regression.shares
    overlaps, worst, faintest = regression.usual
    roots, overall, units = jnp.sqrt(shares), shares.mean(1), minima.unit
    ratios = minima.residual_ratio * roots[:, :, None] * roots[:, None, :]
    covariance = jnp.einsum("v,vpq->pq", overlaps / count, ratios)
    # `residual_ratio` is the loss over its curvature. So `fainter`, once divided by the loss, is
    # the squared ratio of the faintest known run's sensitivity to the query's.
    fainter = jax.vmap(jnp.diag)(minima.residual_ratio) * (faintest * settings.box.span[None]) ** 2
    return PointEstimate(
        unit=units[0] + jnp.sum(shares * (units - units[:1]), axis=0),
        covariance=covariance,
        noise_variance=jnp.diag(covariance),
        residual_ratio=jnp.diag(ratios.sum(0)),
        blind=jnp.prod((fainter / minima.loss[:, None]) ** shares, axis=0) > _FAINT**2,
        is_finite=jnp.isfinite(minima.loss.sum() + ratios.sum()),
        converged=overall @ minima.converged >= 0.5,
        evaluations=jnp.sum(minima.evaluations * (overall > 0)),
        excess=jnp.prod((minima.loss / worst) ** (overall / 2)),
    )


def _apply(regression: Regression, windows: Regressors, rows: AnyArray, weights: Array) -> Array:
    """Return the features of the windows that predict `rows`, times `weights`."""

    def of_block(some: Array) -> Array:
        return jnp.tensordot(regression.features(windows.read(some)), weights, 1)

    return map_blocks(of_block, rows, 4 * len(weights))


@jit
def _residuals(regression: Regression, windows: Regressors, box: Box, unit: AnyArray) -> Residuals:
    """Return the leading variant's residuals, and its sensitivities in the unit cube of `box`."""
    weights, jacobian = value_and_jacobian(
        lambda at: regression.at(box.lower + box.span * at), unit
    )
    applied = _apply(regression, windows, windows.targets, jnp.dstack([weights, -jacobian]))
    # `targets` indexes the predicted samples, and the transition to each lies one row before.
    rows = jnp.where(jnp.arange(len(applied)) < windows.count, windows.targets - 1, -1)
    return Residuals(applied[..., 0], applied[..., 1:], rows)


@jit
def _errors(
    regression: Regression, windows: Regressors, params: AnyArray
) -> tuple[AnyArray, Array, Array]:
    """Return the outputs' means after each transition, their errors, and which outputs count.

    The errors are in the user's units, so the whitening is undone. Where only one output's residual
    counts, it cannot be undone fully, and that error stays corrected by those of the other outputs.
    """
    rows = 1 + jnp.arange(len(windows.targets))
    n = len(regression.features.target_gain)
    whitening = regression.features.target_gain[:, None] * regression.leading[-n:, 0]
    is_read = jnp.diag(whitening) != 0
    colouring = solve_small(jnp.where(is_read[None, :], whitening, jnp.eye(n)), jnp.eye(n))[0]
    # A target is a mean less its reference y[k]. Without the references, the means are the outputs.
    targets = Spans(*(field[-n:] for field in windows.spans))._replace(references=jnp.full(n, -1))
    means = dataclasses.replace(windows, spans=targets).read(rows)
    return means, _apply(regression, windows, rows, regression.at(params) @ colouring), is_read
