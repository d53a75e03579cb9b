"""The paper's loss: the mean squared one-step prediction error over a query's N rows,

    L(θ) = Σ_k ‖z_{k+1} - F(z_k, u_k, θ)‖² / N.

A row is one transition, from the state z_k under the control u_k. The model F is a base, such as an
affine trend, plus a weighted sum of kernel functions at `rank` centres c_i. In the shapes, n counts
the outputs and p the parameters.

A search evaluates the loss at many θ for one query. Where the kernel is a product of a factor in
(z, u) and a factor in θ, the first is computed only once, which is called folding the query. Each θ
then costs only its own kernel values at the centres, and their product with that first factor.

A mesh of θ saves more, since each coordinate d of θ takes few values at the mesh's nodes. A kernel
that factors over those coordinates is a product of small tables, with a row for each value and a
column for each centre c_i,

    k_θ(θ, c_i) = T_1[θ_1, i] ··· T_p[θ_p, i],    T_d = U_d R_d.

The orthogonal U_d rotates a table to its singular vectors, and for a smooth kernel the rows of R_d
then shrink geometrically. Multiplied out, k_θ has one term for each choice of a row from every R_d.
Most of those terms fall below rounding, so the paper's mesh of 2,197 nodes needs only a few hundred
terms.
"""

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.data.recordings import Rows
from dcl_jax.kernels import Kernel
from dcl_jax.linalg import value_and_jacobian
from dcl_jax.models.one_step.form import Basis, Form, predict
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import map_blocks, on_device
from dcl_jax.runtime.memory import block_length
from dcl_jax.search.loss import Loss, Quadratic, least_squares, mean_square

# A query's kernel factor is kept between evaluations if it fills at most this many blocks of
# memory. A block is the size of temporary array that suits the device.
_KEPT_BLOCKS = 16
# The factors in θ are rebuilt for each block of rows. So those blocks are made large, and one may
# fill this many blocks of memory.
_ROW_BLOCKS = 4
# With fewer kernel values on a mesh than this (nodes × centres), assembling them all is quicker
# than factoring.
_LEAST_WORK = 5e6
# The most values that a mesh's coordinate may take. With more, the nodes are scattered, or the
# table is too slow to rotate.
_MOST_LEVELS = 256
# A table's rotation is found from this many points across the centres' range.
_PROBES = 64
# A term is dropped as rounding if its size, relative to the kernel's, is below this.
_NEGLIGIBLE = 4e-15
# The most terms that still save work, as a share of the nodes or the centres, whichever are fewer.
_MOST_KEPT = 0.7
# The limit on the ratio of a centre's largest kernel value on the mesh to its smallest. Rotation
# spreads the largest value's rounding error over all nodes.
_MOST_CONTRAST = 1e3


class MeshFactors(NamedTuple):
    """The kernel's factor in θ at the nodes of a mesh, as a short sum of products.

    k_θ(node, c_i) is the sum over the terms t of the product over the coordinates d of

        left[d][node's level, terms[t, d]] · right[d][terms[t, d], i].

    Attributes:
        levels: the sorted values that each coordinate takes on the mesh.
        left, right: the factors U_d and R_d of each coordinate's table.
        terms: for each term that is kept, the row that it takes from each R_d.
    """

    levels: Sequence[Float[AnyArray, " _"]]
    left: list[Float[AnyArray, "_ _"]]
    right: list[Float[AnyArray, "_ rank"]]
    terms: Int[AnyArray, "terms p"]

    def compress(self, folded: Float[Array, "rank columns"]) -> Float[Array, "terms columns"]:
        """Sum the folded query over the centres, weighted by each term's right factor.

        `self.at(nodes)` times the result gives the kernel's part of the predictions at those nodes.
        """

        def project(terms: Array) -> Array:
            rows = [right[index] for right, index in zip(self.right, terms.T, strict=True)]
            return reduce(operator.mul, rows) @ folded

        return map_blocks(project, self.terms, len(folded))

    def at(self, nodes: Float[Array, "count p"]) -> Float[Array, "count terms"]:
        """Return each term's left factor at these nodes, which must lie on the mesh."""
        coordinates = zip(self.levels, self.left, self.terms.T, nodes.T, strict=True)
        columns = [
            jnp.asarray(left)[:, index][jnp.searchsorted(levels, values, method="compare_all")]
            for levels, left, index, values in coordinates
        ]
        return reduce(operator.mul, columns)


@jit
def _rotated_table(
    kernel: Kernel, scaled: Float[AnyArray, " levels"], centres: Float[AnyArray, " rank"]
) -> tuple[Array, ...]:
    """Factor one coordinate's table, given its scaled values on the mesh and at the centres.

    Return U, R, the relative size of each row of R, and the table's contrast. The contrast is the
    greatest ratio between two entries of one column.
    """
    table = kernel.gram(scaled[:, None], centres[:, None])
    # Any rotation is exact, so a good one may be found on a few points across the centres' range.
    angles = jnp.linspace(0, jnp.pi, _PROBES)
    probes = centres.min() + jnp.ptp(centres) * (1 + jnp.cos(angles)) / 2
    left = jnp.linalg.svd(jnp.nan_to_num(kernel.gram(scaled[:, None], probes[:, None])))[0]
    right = left.T @ table
    sizes = (jnp.abs(right) / jnp.linalg.norm(table, axis=0, keepdims=True)).max(axis=1)
    return left, right, sizes, (abs(table).max(axis=0) / abs(table).min(axis=0)).max()


def _by_coordinate(kernel: Kernel, size: int) -> list[Kernel] | None:
    """Return the kernel's factor on each coordinate, or None if it is not such a product."""
    kernels = [kernel]
    while len(kernels) < size:
        if (parts := kernels.pop().split(1)) is None:
            return None
        kernels += parts
    return kernels


def factor_mesh(basis: Basis, nodes: Float[np.ndarray, "count p"]) -> MeshFactors | None:
    """Factor the kernel at `nodes`, or return None if that would save no work or lose accuracy.

    The result is also None if the nodes form no mesh, or the kernel does not factor by coordinate.
    """
    if not basis.factors or len(nodes) * basis.rank < _LEAST_WORK:
        return None
    kernels = _by_coordinate(basis.factors[1], nodes.shape[1])
    levels = [np.unique(values) for values in nodes.T]
    if kernels is None or max(map(len, levels)) > _MOST_LEVELS:
        return None
    lefts, rights, contrast = [], [], 1.0
    terms, products = np.zeros((1, 0), int), np.ones(1)
    (shifts, gains), centres = jax.device_get((basis.param_scaling, basis.param_centres))
    for axis, (kernel, values) in enumerate(zip(kernels, levels, strict=True)):
        table = on_device(((values - shifts[axis]) * gains[axis], centres[:, axis]))
        left, right, *measures = _rotated_table(kernel, *table)
        sizes, ratio = jax.device_get(measures)
        contrast *= ratio
        # Each term so far is extended by each row of this R, unless the product is negligible.
        earlier, row = np.nonzero(products[:, None] * sizes > _NEGLIGIBLE)
        terms, products = np.column_stack([terms[earlier], row]), products[earlier] * sizes[row]
        if not contrast < _MOST_CONTRAST or len(terms) > _MOST_KEPT * min(len(nodes), basis.rank):
            return None
        lefts.append(left)
        rights.append(right)
    return MeshFactors(levels, lefts, rights, terms)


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
        fits_memory = block_length(model.basis.rank // _KEPT_BLOCKS, rows.size) == rows.size
        folds = model.basis.factors and fits_memory
        self.shared = model.basis.query_part(rows.states, rows.controls) if folds else None

    def residuals(self, params: Float[AnyArray, " p"]) -> Float[Array, "rows n"]:
        """Return the measured next states minus the predicted ones."""
        model, basis = self.model, self.model.basis
        if self.shared is None:
            return map_blocks(lambda rows: _errors(model, rows, params), self.rows, basis.rank)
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
        factor, by_params = value_and_jacobian(lambda p: basis.param_part(p[None])[0], params)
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
        return eqx.tree_at(lambda loss: loss.factors, self, factors, is_leaf=lambda x: x is None)


def _errors(model: Form, rows: Rows, params: Float[AnyArray, " p"]) -> Float[Array, "rows n"]:
    """Return the residuals by predicting these rows afresh, which works for any kernel."""
    return jnp.subtract(rows.next_states, predict(model, rows.states, rows.controls, params))


def _remainder(model: Form, rows: Rows, params: Float[AnyArray, " p"]) -> Float[Array, "rows n"]:
    """Return the part of the next states that the base leaves for the kernel to explain."""
    return jnp.subtract(rows.next_states, model.base(rows.states, rows.controls, params[None]))


def total_over_rows(
    model: Form,
    rows: Rows,
    candidates: Float[AnyArray, "count p"],
    penalty: Any = jnp.square,
    row_weights: Float[AnyArray, " rows"] | None = None,
    factors: MeshFactors | None = None,
) -> Float[Array, " count"]:
    """Return Σ penalty(residual) over rows and states for each candidate θ, or +inf where it fails.

    Each row counts by its entry in `row_weights`. `factors` may be given if the candidates lie on a
    mesh.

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
            plain = jax.vmap(lambda params: total(_errors(model, block, params)))
            return totals + map_blocks(plain, candidates, length * basis.rank), None
        shared = basis.query_part(block.states, block.controls)
        folded = (shared[:, None, :] * model.weights.T[None, :, :]).reshape(-1, basis.rank).T
        folded = folded if factors is None else factors.compress(folded)
        param_part = basis.param_part if factors is None else factors.at

        def score(nodes: Array) -> Array:
            corrections = (param_part(nodes) @ folded).reshape(len(nodes), length, n)
            remainders = jax.vmap(partial(_remainder, model, block))(nodes)
            return jax.vmap(total)(remainders - corrections)

        return totals + map_blocks(score, candidates, len(folded) + length * n), None

    indices = jnp.arange(blocks * length).reshape(blocks, length)
    totals, _ = jax.lax.scan(add_block, jnp.zeros(len(candidates)), indices)
    return jnp.where(jnp.isnan(totals), jnp.inf, totals)
