"""The choice of the kernel's centres, by a randomly pivoted Cholesky factorisation in blocks.

The low-rank fit of the one-step model is a regression on kernel functions at these centres. The
candidates are training rows, which are given as the centres of a basis, the `pool`.

The kernel matrix K of the pool is approximated as K ≈ FᵀF, with one row of F for each pivot. The
pivots become the centres, and the diagonal of K - FᵀF is the variance that they leave unexplained
at each candidate.

Thousands of centres may be needed. So each block draws some candidates in proportion to their
unexplained variance and pivots greedily among those, and most of the work is in matrix products.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.models.one_step.form import Basis
from dcl_jax.models.ridge import pivoted_cholesky, whitened
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import light_jit

# _BLOCK is the number of pivots in a block, and _PROPOSALS is the number of candidates drawn for
# them. The second is larger because many candidates that are drawn together are alike.
_BLOCK, _PROPOSALS = 128, 384
# A pivot smaller than this share of its diagonal entry is rounding error.
_LEAST_PIVOT = 1e-14

_whitened = light_jit(whitened)


@light_jit
def _diagonal(pool: Basis) -> Float[Array, " pool"]:
    """Return the kernel of each candidate with itself."""
    return jax.vmap(lambda i: pool.between_centres(i, i)[0, 0])(jnp.arange(pool.rank)[:, None])


@partial(light_jit, donate_argnums=1)
def _add_pivots(
    pool: Basis,
    factor: Float[AnyArray, "most pool"],
    first: Any,
    proposed: Int[AnyArray, " proposals"],
    floors: Float[AnyArray, " proposals"],
) -> tuple[Float[Array, "most pool"], Int[Array, " block"], Float[Array, " pool"]]:
    """Choose a block of pivots among the `proposed` candidates, and add their rows from `first` on.

    `factor` is F so far, and `floors` holds the unexplained variance below which each proposal is
    not worth a pivot.

    Return the factor F, the new pivots, and the variance that they explain at each candidate. A
    pivot is -1 where no proposal was left with an unexplained variance above its floor.
    """
    at_proposed = factor[:, proposed]
    gram = pool.between_centres(proposed, proposed) - at_proposed.T @ at_proposed
    # With equal odds for all proposals, each pivot is the one with the most unexplained variance.
    greedy = jnp.ones((_BLOCK, len(proposed)))
    chosen, among = pivoted_cholesky(lambda i: gram[i], jnp.diag(gram), floors, greedy)
    pivots, at_pivots = jnp.asarray(proposed)[chosen], among[:, chosen]
    rest = pool.between_centres(pivots, np.s_[:]) - at_proposed[:, chosen].T @ factor
    rows, is_used = whitened(at_pivots, rest), jnp.diag(at_pivots) > 0
    # The smallest pivots are near rounding, so their own entries are not computed a second time.
    rows = rows.at[:, jnp.where(is_used, pivots, pool.rank)].set(jnp.triu(at_pivots), mode="drop")
    factor = jax.lax.dynamic_update_slice(factor, rows, (first, 0))
    return factor, jnp.where(is_used, pivots, -1), jnp.sum(rows**2, axis=0)


def choose_centres(
    pool: Basis, tolerance: float, most: int, seed: int, multiple: int = 1
) -> tuple[Basis, Float[Array, "rank rank"]]:
    """Return a basis on some of the pool's centres, and the lower triangle that whitens it.

    That triangle is L⁻¹, where L Lᵀ is the kernel matrix among the chosen centres.

    The choice stops at `most` centres, or once no unexplained variance exceeds `tolerance`. The
    rank is rounded up to a `multiple` with centres that the whitening ignores, so that nearby ranks
    share compiled code.
    """
    rng = np.random.default_rng(seed)
    unexplained = np.array(_diagonal(pool))
    floors = np.maximum(tolerance, _LEAST_PIVOT * unexplained)
    most = min(most, pool.rank)
    pivots = np.full(most + -most % _BLOCK, -1)
    factor = jax.device_put(np.zeros((len(pivots), pool.rank)))
    for first in range(0, most, _BLOCK):
        if not (is_left := unexplained > floors).any():
            break
        # Sorting by variance over an exponential random number samples without replacement, in
        # proportion to the variance.
        proposed = np.argsort(-(is_left * unexplained) / rng.standard_exponential(pool.rank))
        proposed = proposed[:_PROPOSALS]
        limits = np.where(is_left, floors, np.inf)[proposed]
        factor, *block = _add_pivots(pool, factor, first, proposed, limits)
        new, explained = jax.device_get(block)
        pivots[first : first + _BLOCK] = new
        unexplained -= explained
        unexplained[new[new >= 0]] = 0
    used = np.flatnonzero(pivots >= 0)[:most]
    spare = -len(used) % multiple if len(used) else multiple
    at_pivots = np.pad(np.asarray(factor)[np.ix_(used, pivots[used])], (0, spare))
    whitening = _whitened(at_pivots, np.eye(len(at_pivots)))
    return pool.with_centres(np.pad(pivots[used], (0, spare))), whitening
