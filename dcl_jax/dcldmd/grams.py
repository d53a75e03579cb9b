"""The three Gram matrices of Algorithm 1 in the paper.

An augmented sample x_i = (z_i, θ_i) is a state with its parameters appended. With the samples'
controls u_i, their successors y_i one step later, and two kernels k and k_d, the matrices are

    G_d[i, j] = k_d(x_i, x_j)
    G_β[i, j] = k(x_i, x_j) (1 + u_i·u_j)
    I[i, j]   = k_d(x_i, y_j)

With M = 20,000 samples each would fill 3.2 GB. So a `Gram` holds only the samples, and assembles a
block of its matrix when that block is needed.

In the shapes, `size` is M, d counts the entries of x, and m counts the controls.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Rows, alike, checked_recordings, to_rows
from dcl_jax.kernels import Gaussian, Kernel, control_gram
from dcl_jax.linalg import LARGEST_TILE
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import AnyArray, namespace, require_x64
from dcl_jax.runtime.devices import map_blocks
from dcl_jax.runtime.memory import FLOAT_BYTES, free_on_device
from dcl_jax.user_kernels import as_kernel

# An eigendecomposition or SVD holds about this many full matrices at once.
DENSE_COPIES = 8.0
# A Cholesky factor takes this share of a full matrix. It is stored as the square tiles on and below
# the diagonal.
FACTOR_COPIES = 0.55
# This many columns of tiles are allowed for as working space, beside each M × M matrix.
_SCRATCH_COLUMNS = 4
# The paper's kernel is the Gaussian exp(-‖x - y‖² / width) with this width.
PAPERS_WIDTH = 20.0


class Gram(eqx.Module):
    """The matrix k(xs[i], ys[j]) (1 + us[i]·vs[j]). Without controls the second factor is 1."""

    kernel: Kernel
    xs: Float[AnyArray, "a d"]
    ys: Float[AnyArray, "b d"]
    us: Float[AnyArray, "a m"]
    vs: Float[AnyArray, "b m"]

    def __call__(self, rows: Any, columns: Any) -> Float[Array, "rows columns"]:
        """Return the block of the matrix at these row and column indices."""
        # The two ones are the coefficients of the polynomial 1 + u·v.
        controls = control_gram(self.us[rows], self.vs[columns], jnp.ones(2))
        return self.kernel.gram(self.xs[rows], self.ys[columns]) * controls

    @property
    def T(self) -> "Gram":
        return Gram(self.kernel, self.ys, self.xs, self.vs, self.us)

    @jax.jit
    def dense(self) -> Float[Array, "a b"]:
        return self(slice(None), slice(None))

    @jax.jit
    def __matmul__(self, vectors: Float[AnyArray, "b k"]) -> Float[Array, "a k"]:
        every_row = jnp.arange(len(self.xs))
        return map_blocks(lambda rows: self(rows, slice(None)) @ vectors, every_row, len(self.ys))


class Samples(NamedTuple):
    """The training data as Algorithm 1 takes it, and the kernels of G_β and of G_d.

    The properties `domain`, `range` and `interaction` are the matrices G_d, G_β and I.

    Attributes:
        points, successors: the augmented samples x_i = (z_i, θ_i), and y_i one step later.
        kernel, domain_kernel: k and k_d.
    """

    points: Float[AnyArray, "size d"]
    controls: Float[AnyArray, "size m"]
    successors: Float[AnyArray, "size d"]
    kernel: Kernel
    domain_kernel: Kernel

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def domain(self) -> Gram:
        none = self.controls[:, :0]
        return Gram(self.domain_kernel, self.points, self.points, none, none)

    @property
    def range(self) -> Gram:
        return Gram(self.kernel, self.points, self.points, self.controls, self.controls)

    @property
    def interaction(self) -> Gram:
        none = self.controls[:, :0]
        return Gram(self.domain_kernel, self.points, self.successors, none, none)


def augmented_samples(rows: Rows, kernel: Any, domain_kernel: Any) -> Samples:
    """Return the samples with θ appended to the state, as coordinates that never change.

    The kernels are given as the user gave them. `kernel` defaults to the paper's Gaussian, and
    `domain_kernel` defaults to `kernel`.
    """
    n = rows.sizes[0]
    points = namespace(rows).hstack([rows.states, rows.params])
    successors = namespace(rows).hstack([rows.next_states, rows.params])
    kernel = as_kernel(Gaussian(PAPERS_WIDTH) if kernel is None else kernel, points, n)
    domain_kernel = kernel if domain_kernel is None else as_kernel(domain_kernel, points, n)
    return Samples(points, rows.controls, successors, kernel, domain_kernel)


def samples_of(model: Model, task: str) -> Samples:
    """Return the samples that a model of Algorithm 1 was fitted on.

    They are the centres of its kernels. Only such a model has an `operator`, which holds their
    successors. For any other, this raises an error that begins with `task`, such as "Modes".
    """
    if model.one_step is None or (operator := model.one_step.operator) is None:
        raise ValueError(f"{task} belong to Algorithm 1. Fit the model with dcl.fit_dcldmd.")
    basis = model.one_step.basis
    points = jnp.hstack([basis.state_centres, basis.param_centres])
    successors = jnp.hstack([operator.successors, basis.param_centres])
    return Samples(points, basis.control_centres, successors, basis.kernel, operator.domain_kernel)


class GramMatrices(NamedTuple):
    """The paper's matrices, without the ridge. Each has a row and a column for every transition.

    Attributes:
        domain: G_d, with the entries k_d(x_i, x_j).
        range: G_β, with the entries k(x_i, x_j) (1 + u_i·u_j).
        interaction: I, with the entries k_d(x_i, y_j).
    """

    domain: Float[Array, "*batch size size"]
    range: Float[Array, "*batch size size"]
    interaction: Float[Array, "*batch size size"]


def gram_matrices(data: Any, kernel: Any = None, domain_kernel: Any = None) -> GramMatrices:
    """Return the paper's G_d, G_β and I as whole arrays. It works under `jit`, `vmap` and `grad`.

    The arguments are those of `fit_dcldmd`.
    """
    require_x64()
    rows = to_rows(alike(checked_recordings(data), None))
    samples = augmented_samples(rows, kernel, domain_kernel)
    require_memory(samples.size, 3, "Assembling the Gram matrices", "Use fewer rows.")
    return GramMatrices(samples.domain.dense(), samples.range.dense(), samples.interaction.dense())


def require_memory(size: int, copies: float, task: str, cure: str) -> None:
    """Raise a MemoryError if `copies` of an M × M matrix do not fit in the free memory.

    The message names the `task`, and ends with the advice in `cure`.
    """
    needed = copies * FLOAT_BYTES * size * (size + min(size, _SCRATCH_COLUMNS * LARGEST_TILE))
    free = free_on_device()
    if needed > free:
        raise MemoryError(
            f"{task} on {size:,} samples needs about {needed / 1e9:,.1f} GB of memory, and "
            f"{free / 1e9:,.1f} GB is free. {cure}"
        )
