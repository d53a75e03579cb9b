"""Gaussian process regression from a run's statistics to one parameter.

The summaries fit one such process for each parameter. Each family f of statistics, such as the
spectrum, has a linear and a Gaussian kernel. With a_f and b_f the centred and scaled statistics of
two runs, and w the squared width,

    k(a, b) = 1 + Σ_f α_f a_f·b_f + β_f w exp(-|a_f - b_f|² / 2w).

Within a family, each statistic is scaled by how well it alone follows the parameter. The amplitudes
α_f and β_f and the noise maximise the marginal likelihood under a weak prior, and that chooses
among the families.

`known` holds the statistics of the known runs, and `asked` those of the runs to be estimated.
`is_kept` marks the known runs that a fit learns from, so that cross-validation can leave some out.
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
from dcl_jax.runtime.numbers import ROUNDING, TINY

# This is the Gaussian kernel's squared width, in units of a family's total variance. A narrower
# kernel fits the recorded values of the parameter, but interpolates poorly between them.
_SQUARED_WIDTH = 8.0
# This share of each statistic's variance is added to the part that the parameter does not explain,
# so that no single statistic can take all the weight.
_LEFT = 0.05
# _USUAL_NOISE is the noise that the prior expects, and _LEAST_NOISE is always added to the noise.
# Both are shares of the parameter's variance.
_USUAL_NOISE, _LEAST_NOISE = 0.05, 1e-3
# The logarithms of the amplitudes and of the noise have a Gaussian prior with the precision
# _PRECISION, and are kept between the _LIMITS.
_PRECISION, _LIMITS = 0.1, (-14, 6)
# The search for those logarithms stops after about this many evaluations of the cost.
_MOST_EVALUATIONS = 30


class Process(NamedTuple):
    """A fitted process estimates one parameter, as offset + Σ_runs weight · k(asked run, run).

    The kernel's constant 1 is counted in the offset. The processes of p parameters may be stacked
    along a first axis.

    Attributes:
        gains: the factor on each statistic's departure from the known runs' mean.
        amplitudes: the factors α and β on each family's linear and Gaussian kernel.
        weights: the weight of each known run.
        noise: the mean squared error of leaving out one run at a time.
    """

    gains: Statistics
    amplitudes: Float[AnyArray, "*p kernels"]
    weights: Float[AnyArray, "*p runs"]
    offset: Float[AnyArray, "*p"]
    noise: Float[AnyArray, "*p"]

    def __call__(self, known: Statistics, asked: Statistics) -> Float[Any, " asked"]:
        """Return the estimate for each asked run."""
        centres = Statistics(*(family.mean(0) for family in known))
        kernels = _kernels(self.gains, centres, known, asked)
        return self.offset + self.amplitudes @ (kernels @ self.weights)

    def take(self, parameter: int) -> "Process":
        """Return one parameter's process, from a stack with one for each."""
        return jax.tree.map(lambda field: field[parameter], self)

    @light_jit
    def slopes(self, known: Statistics) -> Statistics:
        """Return the estimate's derivative by each statistic, at each known run."""
        return jax.grad(lambda asked: self(known, asked).sum())(known)


def _kernels(gains: Statistics, centres: Statistics, known: Statistics, asked: Statistics) -> Any:
    """Return each family's linear and Gaussian kernel, in the shape (kernels, asked, known)."""
    xp, kernels = namespace(gains, known, asked), []
    for gain, centre, known_family, asked_family in zip(gains, centres, known, asked, strict=True):
        a, b = (
            ((family - centre[None]) * gain[None]).reshape(len(family), -1)
            for family in (asked_family, known_family)
        )
        products = a @ b.T
        squares = xp.sum(a**2, axis=1)[:, None] + xp.sum(b**2, axis=1)[None, :] - 2 * products
        kernels += [products, _SQUARED_WIDTH * xp.exp(-squares / (2 * _SQUARED_WIDTH))]
    return xp.stack(kernels)


@light_jit
def gains_and_kernels(
    known: Statistics, targets: Float[AnyArray, " runs"], is_kept: Bool[AnyArray, " runs"]
) -> tuple[Statistics, Float[Array, "kernels runs runs"]]:
    """Return the gains that the kept runs give, and the kernels between all runs.

    `targets` are the parameter's standardised values. A gain standardises its statistic, and then
    weights it. With r the statistic's correlation with the parameter, the squared weight is
    proportional to the signal-to-noise ratio √(r² / (1 - r² + _LEFT)). The squared weights of a
    family sum to 1.
    """
    shares, gains, centres = is_kept / is_kept.sum(), [], []
    for family in known:
        centres.append(jnp.tensordot(shares, family, 1))
        centred = family - centres[-1][None]
        spread = jnp.sqrt(jnp.tensordot(shares, centred**2, 1))
        # A statistic that is constant but for rounding is ignored.
        inverse = 1 / jnp.where(spread > ROUNDING, spread, jnp.inf)
        explained = (jnp.tensordot(shares * targets, centred, 1) * inverse) ** 2
        ratios = jnp.sqrt(explained / (1 - explained + _LEFT))
        gains.append(jnp.sqrt(ratios / (ratios.sum() + TINY)) * inverse)
    return Statistics(*gains), _kernels(Statistics(*gains), Statistics(*centres), known, known)


def _usual_logs(kernels: int) -> np.ndarray:
    """Return the prior's mean: the logarithms of equal amplitudes, and then of the usual noise."""
    return np.log([*[1 / kernels] * kernels, _USUAL_NOISE])


@light_jit
@partial(jax.value_and_grad, has_aux=True)
def cost_and_gradient(
    logs: Float[AnyArray, " amplitudes"],
    kernels: Float[AnyArray, "kernels runs runs"],
    targets: Float[AnyArray, " runs"],
    is_kept: Bool[AnyArray, " runs"],
) -> tuple[Float[Array, ""], Float[Array, "runs runs"]]:
    """Return the negative log posterior of the amplitudes and the noise, on the kept runs.

    `logs` holds the logarithms of the amplitudes, and last that of the noise's variance. The
    decorator makes the result ((cost, inverse), gradient), with the inverse of the runs'
    covariance. The runs that are not kept have the identity's rows in that matrix, and no effect.
    """
    variances = jnp.exp(logs)
    identity = jnp.eye(len(targets))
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
    """Return the process that the kept runs give, and its estimate for every run.

    `values` are the parameter's known values, on the scale on which it is to be estimated.
    """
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
    offset = mean + weights.sum()
    # A run's weight over its diagonal entry of the inverse is its leave-one-out error.
    noise = np.mean((weights / np.diag(inverse))[is_kept] ** 2)
    process = Process(gains, amplitudes, weights, np.asarray(offset), np.asarray(noise))
    return jax.device_get(process), offset + amplitudes @ (np.asarray(kernels) @ weights)
