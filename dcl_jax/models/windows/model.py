"""A fitted window: a NARX model whose weights are polynomials in θ.

y[k + h] - y[k] ≈ Σ_b terms_b(θ) · W_b · features(outputs up to k, inputs up to k + h)
"""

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
from dcl_jax.models.windows.regressors import Regressors, is_target, regressors_of
from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.compiling import jit, light_jit
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.search.box import Box

# A machine at rest still shows a sensitivity to θ, which is the window's own error. Measured, that
# is mostly 7 or more times fainter than in the faintest known run, and in ordinary queries under 2.
_FAINT = 4.0


class Usual(NamedTuple):
    """What cross-validation showed of each variant."""

    # How many neighbouring windows count as one independent row.
    overlaps: Float[AnyArray, " variants"]
    worst_losses: Float[AnyArray, " variants"]
    # The least that a run's residuals changed with each parameter.
    least_sensitivities: Float[AnyArray, "variants p"]


class Regression(NamedTuple):
    """`weights` go from features and targets to the coefficients of the whitened residual."""

    features: Features
    axes: Axes
    exponents: Int[AnyArray, "terms p"]
    weights: Float[AnyArray, "expanded variants terms n"]
    shares: Float[AnyArray, "variants p"]
    usual: Usual

    @property
    def leading(self) -> Float[Array, "expanded terms n"]:
        """The weights of the weightiest variant."""
        return jnp.asarray(self.weights)[:, self.shares.mean(1).argmax()]

    def at(self, params: Float[AnyArray, " p"]) -> Float[Array, "expanded n"]:
        return terms(self.axes.position(params), self.exponents) @ self.leading


class Window(Predictor):
    """One layout, and a few variants of its weights whose minima are averaged.

    Attributes:
        turns: each output's full turn if it is an angle that wraps, and otherwise 0.
        departures: of the weights from run to run, if any. Only the loss allows for them, so
            residuals and predictions are those of the average machine.
    """

    layout: Layout = eqx.field(static=True)
    turns: tuple[float, ...] = eqx.field(static=True)
    regression: Regression
    departures: Float[AnyArray, "expanded variants components n"]

    @property
    def least_rows(self) -> int:
        return self.layout.least_rows

    def can_read(self, query: Runs) -> bool:
        return bool(is_target(query, self.layout).sum() >= BLOCKS)

    def _read(self, query: Runs) -> tuple[Regression, Regressors]:
        columns = self.regression.features.columns
        return self.regression, regressors_of(query, self.layout, self.turns, columns)

    def loss(self, query: Runs) -> WindowLoss:
        own, products = self.regression, _products(*self._read(query), self.departures)
        return WindowLoss(products, own.exponents, own.axes, own.shares.mean(1))

    def estimate(self, query: Runs, settings: Settings) -> PointEstimate:
        own, regressors = self._read(query)
        products = _products(own, regressors, self.departures)
        return _estimate(own, products, regressors.count, settings)

    def residuals(self, query: Runs, box: Box, unit: Float[AnyArray, " p"]) -> Residuals:
        """Of the weightiest variant."""
        return _residuals(*self._read(query), box, unit)._replace(lead=self.layout.lead)

    def predict(self, query: Runs, params: Any, simulated: bool = False) -> Prediction:
        """Of the outputs' mean over the stride that ends with each transition."""
        if simulated:
            raise ValueError(f"A {self.layout} cannot simulate. Leave loss at its default.")
        means, errors, is_read = jax.device_get(_errors(*self._read(query), params))
        inside = (query.ages >= self.layout.span - 2) & (query.ages < query.lengths - 1)
        used, size, xp = inside[:, None] & is_read[None, :], query.rows.size, namespace(errors)
        measured = xp.where(used, means[:size], query.outputs)
        return Prediction(measured, measured - xp.where(used, errors[:size], 0), used)


@jit
def _products(
    own: Regression, windows: Regressors, departures: AnyArray
) -> Float[Array, "variants blocks terms terms"]:
    """Each block's Q."""
    weights = jnp.concatenate([own.weights, departures], axis=2)

    def moments(tile: Array, roots: Array) -> Array:
        parts = jnp.tensordot(own.features(tile) * roots[:, :, None], weights, 1)
        return jnp.einsum("krvan,krvbn->vkab", parts, parts)

    products = windows.block_means(moments)
    if not departures.size:
        return products
    return jax.vmap(lambda each: without_departures(each, len(own.exponents)))(products)


@light_jit
def _estimate(own: Regression, products: Array, count: Any, settings: Settings) -> PointEstimate:
    if not settings.robust:  # With every block made alike, the loss is plain least squares.
        products = jnp.repeat(products.mean(1, keepdims=True), BLOCKS, axis=1)
    shared = own.exponents, own.axes, settings.box, settings.differentiable
    found = jax.vmap(lambda each: minimise(each, *shared))(products)
    shares, (overlaps, worst, faintest) = own.shares, own.usual
    roots, overall, units = jnp.sqrt(shares), shares.mean(1), found.unit
    ratios = found.residual_ratio * roots[:, :, None] * roots[:, None, :]
    covariance = jnp.einsum("v,vpq->pq", overlaps / count, ratios)
    # The squared ratio of the faintest known run's sensitivity to this one's.
    fainter = jax.vmap(jnp.diag)(found.residual_ratio) * (faintest * settings.box.span[None]) ** 2
    return PointEstimate(
        units[0] + jnp.sum(shares * (units - units[:1]), axis=0),
        covariance,
        jnp.diag(covariance),
        jnp.diag(ratios.sum(0)),
        jnp.prod((fainter / found.loss[:, None]) ** shares, axis=0) > _FAINT**2,
        jnp.isfinite(found.loss.sum() + ratios.sum()),
        overall @ found.converged >= 0.5,
        jnp.sum(found.evaluations * (overall > 0)),
        jnp.prod((found.loss / worst) ** (overall / 2)),
    )


def _apply(own: Regression, windows: Regressors, rows: AnyArray, weights: Array) -> Array:
    def of_block(some: Array) -> Array:
        return jnp.tensordot(own.features(windows.read(some)), weights, 1)

    return map_blocks(of_block, rows, 4 * len(weights))


@jit
def _residuals(own: Regression, windows: Regressors, box: Box, unit: AnyArray) -> Residuals:
    weights, jacobian = value_and_jacobian(lambda at: own.at(box.lower + box.span * at), unit)
    found = _apply(own, windows, windows.targets, jnp.dstack([weights, -jacobian]))
    rows = jnp.where(jnp.arange(len(found)) < windows.count, windows.targets - 1, -1)
    return Residuals(found[..., 0], found[..., 1:], rows)


@jit
def _errors(own: Regression, windows: Regressors, params: AnyArray) -> tuple[Array, Array, Array]:
    """The outputs' means after each transition, their errors, and the outputs that are read.

    Where a variant reads one output alone, its error is that given the others.
    """
    rows, n = 1 + jnp.arange(len(windows.targets)), len(own.features.target_gain)
    whitening = own.features.target_gain[:, None] * own.leading[-n:, 0]
    is_read = jnp.diag(whitening) != 0
    colouring = solve_small(jnp.where(is_read[None, :], whitening, jnp.eye(n)), jnp.eye(n))[0]
    levels = windows.spans._replace(references=jnp.full_like(windows.spans.references, -1))
    targets = eqx.tree_at(lambda each: each.spans, windows, jax.tree.map(lambda x: x[-n:], levels))
    return targets.read(rows), _apply(own, windows, rows, own.at(params) @ colouring), is_read
