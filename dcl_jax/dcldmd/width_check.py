"""A test of whether a kernel's width suits the size of the data, which depends on the user's units.

`fit_dcldmd` runs it after a fit, and warns if it fails. A sample is a state with its θ appended,
and has d coordinates. The ridge is the number that the fit adds to the diagonals of its Gram
matrices.

The test holds for any kernel, since it reads only the correlation k(x, y) / √(k(x, x) k(y, y)). A
kernel is too narrow if a sample hardly correlates with its nearest neighbour: the model then
memorises the samples. It is too wide along a coordinate if moving along it hardly lowers the
correlation: the ridge then drowns that coordinate's effect.
"""

from collections.abc import Sequence
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.dcldmd.grams import Samples
from dcl_jax.kernels import Kernel
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit

# The correlations are taken at this many samples.
_PROBES = 64
# A kernel is too narrow if the median sample correlates less than this with its nearest neighbour.
_LEAST_CORRELATION = 0.8
# A kernel is flat along a coordinate if a move of one standard deviation lowers the correlation by
# less than this.
_FLAT = 1e-4
# A flat kernel does harm if the ridge shrinks the coordinate's linear effect by more than this
# share.
_MOST_SHRINKAGE = 1e-3


@jit
def _correlations(
    kernel: Kernel, points: Float[AnyArray, "size d"]
) -> tuple[Float[Array, ""], Float[Array, " d"], Float[Array, ""]]:
    """Return the three measures by which a width is judged.

    The first is a sample's median correlation with its nearest neighbour. The second is the mean
    fall in correlation over one standard deviation of each coordinate. The third is the trace of
    the kernel's Gram matrix.
    """
    index = np.linspace(0, len(points) - 1, min(len(points), _PROBES)).astype(int)
    pairwise, probes = jax.vmap(kernel), points[index]
    diagonal = pairwise(points, points)
    with_others = kernel.gram(probes, points) / jnp.sqrt(diagonal[index, None] * diagonal[None, :])
    nearest = with_others.at[np.arange(len(index)), index].set(0).max(axis=1)

    def fall(step: Array) -> Array:
        moved = probes + step[None, :]
        norms = jnp.sqrt(diagonal[index] * pairwise(moved, moved))
        return jnp.mean(1 - pairwise(probes, moved) / norms)

    return jnp.median(nearest), jax.vmap(fall)(jnp.diag(points.std(0))), diagonal.sum()


def unsuitable_width(samples: Samples, ridge: float, names: Sequence[str]) -> str | None:
    """Return a warning if either of the fit's two kernels is too narrow or too wide, or else None.

    `names` are the names of the points' coordinates: the states, and then the parameters.
    """
    cure = "Choose the widths with dcl.tune_kernel(data, kernel), or rescale the data."
    varies = np.ptp(np.asarray(samples.points), axis=0) > 0
    for kernel in dict.fromkeys([samples.kernel, samples.domain_kernel]):
        nearest, falls, trace = jax.device_get(_correlations(kernel, samples.points))
        if nearest < _LEAST_CORRELATION:
            return (
                "The kernel's width is too narrow for the size of the data: a sample's correlation "
                f"with its nearest neighbour is only {nearest:.2g}, so the model cannot "
                f"interpolate. {cure}"
            )
        # In the Gram matrix, a coordinate's linear effect has an eigenvalue of the order of
        # fall · trace. The ridge shrinks that effect by about ridge / eigenvalue.
        is_drowned = ridge > _MOST_SHRINKAGE * falls * trace
        if flat := list(compress(names, varies & (falls < _FLAT) & is_drowned)):
            return (
                "The kernel's width is too wide for the size of the data: it hardly changes along "
                f"{', '.join(flat)}, so the ridge biases the model. {cure}"
            )
    return None
