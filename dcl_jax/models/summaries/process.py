"""A Gaussian process for each parameter, with a linear and a Gaussian kernel on each family.

Within a family, each statistic is scaled by how well it follows the parameter alone. The kernels'
amplitudes and the noise maximise the marginal likelihood, which so chooses among the families.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from dcl_jax.models.hyperparameters import most_likely
from dcl_jax.models.summaries.statistics import Statistics
from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.compiling import light_jit
from dcl_jax.runtime.numbers import SLACK, TINY

# In units of a family's total variance. A narrower kernel learns the levels, and not the gaps.
_SQUARED_WIDTH = 8.0
# Of a statistic's variance, that is taken for unexplained: no single one may take all the weight.
_LEFT = 0.05
# Shares of the parameter's variance: the noise that is expected, and the least.
_USUAL_NOISE, _LEAST_NOISE = 0.05, 1e-3
# The prior on the amplitudes' logarithms: its precision, and its limits.
_PRECISION, _LIMITS = 0.1, (-14, 6)
_MOST_EVALUATIONS = 30


class Process(NamedTuple):
    """
    Attributes:
        gains: for each statistic's departure from the known runs' mean.
        amplitudes: of each family's linear and Gaussian kernel.
        weights: of the known runs.
        noise: the mean squared error of leaving out one run at a time.
    """

    gains: Statistics
    amplitudes: Float[AnyArray, "*p kernels"]
    weights: Float[AnyArray, "*p runs"]
    offset: Float[AnyArray, "*p"]
    noise: Float[AnyArray, "*p"]

    def __call__(self, known: Statistics, asked: Statistics) -> Float[Any, " asked"]:
        centres = Statistics(*(family.mean(0) for family in known))
        kernels = _kernels(self.gains, centres, known, asked)
        return self.offset + self.amplitudes @ (kernels @ self.weights)

    def slopes(self, known: Statistics) -> Statistics:
        """The estimate's derivative by each statistic, at each known run."""
        centres, found = Statistics(*(family.mean(0) for family in known)), []
        gaussians = _kernels(self.gains, centres, known, known)[1::2] * self.weights[None]
        pairs = self.amplitudes.reshape(-1, 2)
        for gain, centre, family, (linear, curved), terms in zip(
            self.gains, centres, known, pairs, gaussians, strict=True
        ):
            scaled = ((family - centre) * gain).reshape(len(family), -1)
            pulls = (terms @ scaled - terms.sum(1)[:, None] * scaled) / _SQUARED_WIDTH
            found.append(
                (linear * self.weights @ scaled + curved * pulls).reshape(family.shape) * gain
            )
        return Statistics(*found)


def _kernels(gains: Statistics, centres: Statistics, known: Statistics, asked: Statistics) -> Any:
    xp, found = namespace(gains, known, asked), []
    for gain, centre, old, new in zip(gains, centres, known, asked, strict=True):
        a, b = (((each - centre[None]) * gain[None]).reshape(len(each), -1) for each in (new, old))
        products = a @ b.T
        squares = xp.sum(a**2, axis=1)[:, None] + xp.sum(b**2, axis=1)[None, :] - 2 * products
        found += [products, _SQUARED_WIDTH * xp.exp(-squares / (2 * _SQUARED_WIDTH))]
    return xp.stack(found)


@light_jit
def gains_and_kernels(
    known: Statistics, targets: Float[AnyArray, " runs"], is_kept: Bool[AnyArray, " runs"]
) -> tuple[Statistics, Float[Array, "kernels runs runs"]]:
    """The gains that the kept runs give, and the kernels between all runs.

    A family's squared gains go with its statistics' signal-to-noise ratios, and sum to 1.
    """
    shares, gains, centres = is_kept / is_kept.sum(), [], []
    for family in known:
        centres.append(jnp.tensordot(shares, family, 1))
        centred = family - centres[-1][None]
        spread = jnp.sqrt(jnp.tensordot(shares, centred**2, 1))
        inverse = 1 / jnp.where(spread > SLACK, spread, jnp.inf)
        explained = (jnp.tensordot(shares * targets, centred, 1) * inverse) ** 2
        ratios = jnp.sqrt(explained / (1 - explained + _LEFT))
        gains.append(jnp.sqrt(ratios / (ratios.sum() + TINY)) * inverse)
    return Statistics(*gains), _kernels(Statistics(*gains), Statistics(*centres), known, known)


def _usual_logs(kernels: int) -> np.ndarray:
    return np.log([*[1 / kernels] * kernels, _USUAL_NOISE])


@light_jit
@partial(jax.value_and_grad, has_aux=True)
def cost_and_gradient(
    logs: Float[AnyArray, " amplitudes"],
    kernels: Float[AnyArray, "kernels runs runs"],
    targets: Float[AnyArray, " runs"],
    is_kept: Bool[AnyArray, " runs"],
) -> tuple[Float[Array, ""], Float[Array, "runs runs"]]:
    """The negative log posterior of the kernels' amplitudes and the noise, on the kept runs.

    The inverse of their covariance comes with it. The other runs stand alone in that matrix.
    """
    variances, identity = jnp.exp(logs), jnp.eye(len(targets))
    # The constant kernel lets the offset be learned.
    covariance = jnp.tensordot(variances[:-1], kernels, 1) + 1
    covariance += (variances[-1] + _LEAST_NOISE) * identity
    are_both_kept = is_kept[:, None] & is_kept[None, :]
    factor = jnp.linalg.cholesky(jnp.where(are_both_kept, covariance, identity))
    deviance = targets @ cho_solve((factor, True), targets) + 2 * jnp.log(jnp.diag(factor)).sum()
    prior = _PRECISION * jnp.sum((logs - _usual_logs(len(kernels))) ** 2)
    return (deviance + prior) / 2, cho_solve((factor, True), identity)


def fit_process(
    known: Statistics, values: Float[np.ndarray, " runs"], is_kept: Bool[np.ndarray, " runs"]
) -> tuple[Process, Float[np.ndarray, " runs"]]:
    """The process that the kept runs give, and its estimate for every run."""
    mean, size = values[is_kept].mean(), values[is_kept].std()
    targets = is_kept * (values - mean) / (size + TINY)
    gains, kernels = gains_and_kernels(known, targets, is_kept)

    def objective(logs: np.ndarray) -> tuple[Array, Array]:
        (cost, _), gradient = cost_and_gradient(logs, kernels, targets, is_kept)
        return cost, gradient

    limits = np.tile(_LIMITS, (len(kernels) + 1, 1)).astype(float)
    logs = most_likely(objective, _usual_logs(len(kernels)), limits, _MOST_EVALUATIONS)
    inverse = np.asarray(cost_and_gradient(logs, kernels, targets, is_kept)[0][1])
    amplitudes, weights = np.exp(logs[:-1]), size * inverse @ targets
    offset, noise = mean + weights.sum(), np.mean((weights / np.diag(inverse))[is_kept] ** 2)
    process = Process(gains, amplitudes, weights, np.asarray(offset), np.asarray(noise))
    return jax.device_get(process), offset + amplitudes @ (np.asarray(kernels) @ weights)
