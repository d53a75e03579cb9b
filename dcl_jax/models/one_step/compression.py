"""The parameter factor of the kernel on a mesh, in low rank and exact to rounding.

On a mesh each coordinate takes few values, and a kernel that factors over θ's coordinates is a
product of one small table for each. Rotated to its singular vectors, a smooth kernel's table has
rows that shrink geometrically. So most products of rows fall below rounding, and the paper's 2,197
nodes need a few hundred.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.kernels import Kernel
from dcl_jax.models.one_step.form import Basis
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.devices import map_blocks, on_device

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
    kernel: Kernel, scaled: Float[AnyArray, " levels"], centres: Float[AnyArray, " rank"]
) -> tuple[Array, ...]:
    """For one coordinate of θ: its kernel, and its scaled values on the mesh and at the centres."""
    table = kernel.gram(scaled[:, None], centres[:, None])
    # Any rotation is exact, so a good one may be found on a few points across the centres' range.
    angles = jnp.linspace(0, jnp.pi, _PROBES)
    probes = centres.min() + jnp.ptp(centres) * (1 + jnp.cos(angles)) / 2
    left = jnp.linalg.svd(jnp.nan_to_num(kernel.gram(scaled[:, None], probes[:, None])))[0]
    right = left.T @ table
    sizes = (jnp.abs(right) / jnp.linalg.norm(table, axis=0, keepdims=True)).max(axis=1)
    return left, right, sizes, (abs(table).max(axis=0) / abs(table).min(axis=0)).max()


def _by_coordinate(kernel: Kernel, size: int) -> list[Kernel] | None:
    """The kernel's factor on each of its coordinates, if it is a product of such."""
    if size == 1:
        return [kernel]
    parts = kernel.split(1)
    others = parts and _by_coordinate(parts[1], size - 1)
    return [parts[0], *others] if parts and others else None


def factor_mesh(basis: Basis, nodes: Float[np.ndarray, "count p"]) -> MeshFactors | None:
    """None where the candidates are no mesh, or nothing would be saved."""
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
        earlier, row = np.nonzero(products[:, None] * sizes > _NEGLIGIBLE)
        terms, products = np.column_stack([terms[earlier], row]), products[earlier] * sizes[row]
        if not contrast < _MOST_CONTRAST or len(terms) > _MOST_KEPT * min(len(nodes), basis.rank):
            return None
        lefts.append(left)
        rights.append(right)
    return MeshFactors(levels, lefts, rights, terms)
