"""The parameter factor of the kernel on a mesh, in low rank and exact to rounding.

On a mesh each coordinate takes few values, and a kernel that factors is a product of one small
table per coordinate. Rotated to its singular vectors, a table's rows shrink geometrically, so
most products of rows fall below rounding: the paper's 2,197 nodes need a few hundred.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.models.one_step.form import Basis
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import map_blocks

# A coordinate with more values is scattered, or has a table that is too slow to rotate.
_MOST_LEVELS = 256
# A product of rows below this is rounding.
_NEGLIGIBLE = 4e-15
# Rotation spreads the largest entry's rounding error over all nodes.
_MOST_CONTRAST = 1e3
# Below this many kernel values, assembling them all is quicker than planning.
_LEAST_WORK = 5e6
# Points across the centres' range, and the share of the terms above which nothing is saved.
_PROBES, _MOST_KEPT = 64, 0.7


class MeshFactors(NamedTuple):
    """k_θ(node, c_i) = Σ_t Π_d left[d][node's level, terms[t, d]] · right[d][terms[t, d], i]."""

    levels: Sequence[Float[AnyArray, " _"]]
    left: list[Float[AnyArray, "_ _"]]
    right: list[Float[AnyArray, "_ rank"]]
    terms: Int[AnyArray, "terms p"]

    def compress(self, folded: Float[Array, "rank columns"]) -> Float[Array, "terms columns"]:
        def project(terms: Array) -> Array:
            rows = [right[index] for right, index in zip(self.right, terms.T, strict=True)]
            return reduce(operator.mul, rows) @ folded

        return map_blocks(project, self.terms, len(folded))

    def at(self, nodes: Float[Array, "count p"]) -> Float[Array, "count terms"]:
        coordinates = zip(self.levels, self.left, self.terms.T, nodes.T, strict=True)
        columns = [
            jnp.asarray(left)[:, index][jnp.searchsorted(levels, values, method="compare_all")]
            for levels, left, index, values in coordinates
        ]
        return reduce(operator.mul, columns)


@jit
def _rotated_table(
    basis: Basis, levels: Float[AnyArray, " levels"], axis: int | Int[Array, ""]
) -> tuple[Array, ...]:
    centres = basis.param_centres[:, axis]
    scaled = (levels - basis.param_scaling.shift[axis]) * basis.param_scaling.gain[axis]
    table = basis.kernel.gram(scaled[:, None], centres[:, None])
    # Any rotation is exact, so a good one may be found on a few points across the centres' range.
    angles = jnp.linspace(0, jnp.pi, _PROBES)
    probes = centres.min() + jnp.ptp(centres) * (1 + jnp.cos(angles)) / 2
    left = jnp.linalg.svd(jnp.nan_to_num(basis.kernel.gram(scaled[:, None], probes[:, None])))[0]
    right = left.T @ table
    sizes = (jnp.abs(right) / jnp.linalg.norm(table, axis=0, keepdims=True)).max(axis=1)
    return left, right, sizes, (table.max(axis=0) / table.min(axis=0)).max()


def factor_mesh(basis: Basis, nodes: Float[np.ndarray, "count p"]) -> MeshFactors | None:
    """None where the candidates are no mesh, or nothing would be saved."""
    if not basis.kernel.factors or len(nodes) * basis.rank < _LEAST_WORK:
        return None
    levels = [np.unique(values) for values in nodes.T]
    if max(map(len, levels)) > _MOST_LEVELS:
        return None
    lefts, rights, contrast = [], [], 1.0
    terms, products = np.zeros((1, 0), int), np.ones(1)
    for axis, values in enumerate(levels):
        left, right, *measures = _rotated_table(basis, values, axis)
        sizes, ratio = jax.device_get(measures)
        contrast *= ratio
        earlier, row = np.nonzero(products[:, None] * sizes > _NEGLIGIBLE)
        terms, products = np.column_stack([terms[earlier], row]), products[earlier] * sizes[row]
        if not contrast < _MOST_CONTRAST or len(terms) > _MOST_KEPT * min(len(nodes), basis.rank):
            return None
        lefts.append(left)
        rights.append(right)
    return MeshFactors(levels, lefts, rights, terms)
