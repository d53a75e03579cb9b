"""A low-rank factorisation of the kernel's factor in θ on a mesh, which is exact to rounding.

On a mesh each coordinate d of θ takes few values. A kernel that factors over those coordinates is
therefore a product of small tables, with a row for each value and a column for each centre c_i,

    k_θ(θ, c_i) = Π_d T_d[θ_d, i],    T_d = U_d R_d.

The orthogonal U_d rotates a table to its singular vectors, and for a smooth kernel the rows of R_d
then shrink geometrically. Multiplied out, k_θ has one term for each choice of a row from every R_d.
Most of those terms fall below rounding, so the paper's 2,197 nodes need only a few hundred.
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

# The most values that a coordinate may take. With more, the nodes are scattered, or the table is
# too slow to rotate.
_MOST_LEVELS = 256
# A term is dropped as rounding if its size, relative to the kernel's, is below this.
_NEGLIGIBLE = 4e-15
# The limit on the ratio of a centre's largest kernel value on the mesh to its smallest. Rotation
# spreads the largest value's rounding error over all nodes.
_MOST_CONTRAST = 1e3
# With fewer kernel values than this (nodes × centres), assembling them all is quicker than
# factoring.
_LEAST_WORK = 5e6
# _PROBES is the number of points across the centres' range from which a rotation is found.
# _MOST_KEPT is the most terms that still save work, as a share of the nodes or of the centres,
# whichever are fewer.
_PROBES, _MOST_KEPT = 64, 0.7


class MeshFactors(NamedTuple):
    """The kernel's factor in θ at the nodes of a mesh, as a short sum of products.

    k_θ(node, c_i) = Σ_t Π_d left[d][node's level, terms[t, d]] · right[d][terms[t, d], i].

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
        """Sum `folded` over the centres for each term, ready to be multiplied by `at`."""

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
    if size == 1:
        return [kernel]
    parts = kernel.split(1)
    later_factors = parts and _by_coordinate(parts[1], size - 1)
    return [parts[0], *later_factors] if parts and later_factors else None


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
        earlier, row = np.nonzero(products[:, None] * sizes > _NEGLIGIBLE)
        terms, products = np.column_stack([terms[earlier], row]), products[earlier] * sizes[row]
        if not contrast < _MOST_CONTRAST or len(terms) > _MOST_KEPT * min(len(nodes), basis.rank):
            return None
        lefts.append(left)
        rights.append(right)
    return MeshFactors(levels, lefts, rights, terms)
