"""The paper's loss: the mean squared one-step prediction error over a query's N rows,

    L(θ) = Σ_k ‖z_{k+1} - F(z_k, u_k, θ)‖² / N.

A search evaluates it at many θ for one query. Where the kernel is a product of a factor in (z, u)
and a factor in θ, the first is computed only once, which is called folding the query. Each θ then
costs one row of kernel values and its share of a matrix product.
"""

from functools import partial
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Rows
from dcl_jax.linalg import value_and_jacobian
from dcl_jax.models.one_step.compression import MeshFactors, factor_mesh
from dcl_jax.models.one_step.form import Form, predict
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.runtime.memory import block_length
from dcl_jax.search.loss import Loss, Quadratic, least_squares, mean_square

# A query's kernel factor is kept between evaluations if it fills at most this many blocks of
# memory.
_KEPT_BLOCKS = 16
# The factors in θ are rebuilt for each block of rows. So those blocks are made large, and one may
# fill this many blocks of memory.
_ROW_BLOCKS = 4


class OneStepLoss(Loss):
    """The one-step loss of one query, as a function of θ.

    Attributes:
        shared: the kernel's factor in (z, u) at the query's rows. It is None if the kernel does not
            factor, or if the array would be too large to keep.
        factors: the low-rank form of the kernel's factor in θ, if `for_mesh` has found one.
    """

    model: Form
    rows: Rows
    shared: Float[Array, "rows rank"] | None
    factors: MeshFactors | None

    def __init__(self, model: Form, rows: Rows) -> None:
        self.model, self.rows, self.factors = model, rows, None
        small = block_length(model.basis.rank // _KEPT_BLOCKS, rows.size) == rows.size
        folds = model.basis.factors and small
        self.shared = model.basis.query_part(rows.states, rows.controls) if folds else None

    def residuals(self, params: Float[AnyArray, " p"]) -> Float[Array, "rows n"]:
        """Return the measured next states minus the predicted ones."""
        model, basis = self.model, self.model.basis
        if self.shared is None:
            return map_blocks(lambda rows: _plain(model, rows, params), self.rows, basis.rank)
        scaled = basis.param_part(params[None]).T * model.weights
        return _remainder(model, self.rows, params) - self.shared @ scaled

    def linearise(
        self, params: Float[AnyArray, " p"]
    ) -> tuple[Float[Array, "rows n"], Float[Array, "rows n p"]]:
        """Return the residuals, and the prediction's Jacobian by θ, which is minus their own."""
        if self.shared is None:
            residuals, jacobian = value_and_jacobian(self.residuals, params)
            return residuals, -jacobian
        # One product serves value and derivatives, so the shared factor is read once.
        basis, weights = self.model.basis, self.model.weights
        factor, by_params = value_and_jacobian(lambda at: basis.param_part(at[None])[0], params)
        factors = jnp.vstack([factor, by_params.T])
        scaled = (factors[:, None, :] * weights.T[None, :, :]).reshape(-1, basis.rank)
        products = (scaled @ self.shared.T).reshape(len(factors), -1, self.rows.size).T
        remainder, jacobian = value_and_jacobian(partial(_remainder, self.model, self.rows), params)
        return remainder - products[:, :, 0], products[:, :, 1:] - jacobian

    def __call__(self, params: Float[AnyArray, " p"]) -> Float[Array, ""]:
        return mean_square(self.residuals(params))

    def quadratic(self, params: Float[AnyArray, " p"]) -> Quadratic:
        residuals, jacobian = self.linearise(params)
        return least_squares(residuals, -jacobian)

    def at_nodes(self, nodes: Float[AnyArray, "count p"]) -> Float[Array, " count"]:
        return total_over_rows(self.model, self.rows, nodes, factors=self.factors) / self.rows.size

    def for_mesh(self, nodes: Float[np.ndarray, "count p"]) -> Loss:
        factors = factor_mesh(self.model.basis, nodes)
        return eqx.tree_at(attrgetter("factors"), self, factors, is_leaf=lambda node: node is None)


# This builds the loss in one compiled call.
fold = jit(lambda model, rows: OneStepLoss(model, rows))


def _plain(model: Form, rows: Rows, params: Float[AnyArray, " p"]) -> Float[Array, "rows n"]:
    """Return the residuals by predicting these rows afresh, which works for any kernel."""
    return jnp.subtract(rows.next_states, predict(model, rows.states, rows.controls, params))


def _remainder(model: Form, rows: Rows, params: Float[AnyArray, " p"]) -> Float[Array, "rows n"]:
    """Return the part of the next states that the base leaves for the kernel to explain."""
    repeated = jnp.broadcast_to(params, (rows.size, len(params)))
    return jnp.subtract(rows.next_states, model.base(rows.states, rows.controls, repeated))


def total_over_rows(
    model: Form,
    rows: Rows,
    candidates: Float[AnyArray, "count p"],
    penalty: Any = jnp.square,
    row_weights: Float[AnyArray, " rows"] | None = None,
    factors: MeshFactors | None = None,
) -> Float[Array, " count"]:
    """Return Σ penalty(residual) over rows and states for each candidate θ, or +inf where it fails.

    If the kernel factors, a block of rows is folded into a (centres × rows·n) matrix. A block of
    candidates then costs one kernel assembly and one matrix product.
    """
    basis, n = model.basis, model.weights.shape[1]
    row_weights = jnp.ones(rows.size) if row_weights is None else row_weights
    length = block_length(basis.rank * n // _ROW_BLOCKS, rows.size)
    blocks = -(-rows.size // length)

    def add_block(totals: Array, index: Array) -> tuple[Array, None]:
        block = rows.take(jnp.minimum(index, rows.size - 1))
        counts = jnp.where(index < rows.size, jnp.asarray(row_weights)[index], 0.0)

        def total(residuals: Array) -> Array:
            return jnp.sum(counts[:, None] * penalty(residuals))

        if not basis.factors:
            plain = jax.vmap(lambda params: total(_plain(model, block, params)))
            return totals + map_blocks(plain, candidates, length * basis.rank), None
        shared = basis.query_part(block.states, block.controls)
        folded = (shared[:, None, :] * model.weights.T[None, :, :]).reshape(-1, basis.rank).T
        folded = folded if factors is None else factors.compress(folded)
        param_part = basis.param_part if factors is None else factors.at

        def score(some: Array) -> Array:
            corrections = (param_part(some) @ folded).reshape(len(some), length, n)
            remainders = jax.vmap(lambda params: _remainder(model, block, params))(some)
            return jax.vmap(total)(remainders - corrections)

        return totals + map_blocks(score, candidates, len(folded) + length * n), None

    indices = jnp.arange(blocks * length).reshape(blocks, length)
    totals, _ = jax.lax.scan(add_block, jnp.zeros(len(candidates)), indices)
    return jnp.where(jnp.isnan(totals), jnp.inf, totals)
