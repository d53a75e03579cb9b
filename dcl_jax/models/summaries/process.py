"""A Gaussian process for each parameter, with a linear and a Gaussian kernel on each family.

Within a family, each statistic is scaled by how well it follows the parameter alone. The kernels'
amplitudes and the noise maximise the marginal likelihood, which so chooses among the families.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.models.summaries.statistics import Statistics
from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.numbers import SLACK, TINY

# In units of a family's total variance. A narrower kernel learns the levels, and not the gaps.
_SQUARED_WIDTH = 8.0
# Of a statistic's variance, that is taken for unexplained: no single one may take all the weight.
_LEFT = 0.05
# Shares of the parameter's variance: the noise that is expected, and the least.
_USUAL_NOISE, _LEAST_NOISE = 0.05, 1e-3
# The prior on the amplitudes' logarithms: its precision, and its limits.
_PRECISION, _LIMITS = 0.1, (-14, 6)
_MOST_STEPS = 25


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
        return self.offset + self.amplitudes @ (_kernels(self.gains, known, asked) @ self.weights)


def _kernels(gains: Statistics, known: Statistics, asked: Statistics) -> Any:
    xp, found = namespace(gains, known, asked), []
    for gain, old, new in zip(gains, known, asked, strict=True):
        centre = old.mean(0, keepdims=True)
        a, b = (((each - centre) * gain[None]).reshape(len(each), -1) for each in (new, old))
        products = a @ b.T
        squares = xp.sum(a**2, axis=1)[:, None] + xp.sum(b**2, axis=1)[None, :] - 2 * products
        found += [products, _SQUARED_WIDTH * xp.exp(-squares / (2 * _SQUARED_WIDTH))]
    return xp.stack(found)


def _gain(family: Float[np.ndarray, "runs k channels"], targets: np.ndarray) -> np.ndarray:
    """The squared gains go with each statistic's signal-to-noise ratio, and sum to 1."""
    spread = family.std(0)
    inverse = 1 / np.where(spread > SLACK, spread, np.inf)
    explained = (np.tensordot(targets, family - family.mean(0), 1) * inverse / len(targets)) ** 2
    ratios = np.sqrt(explained / (1 - explained + _LEFT))
    return np.sqrt(ratios / (ratios.sum() + TINY)) * inverse


def fit_process(known: Statistics, values: Float[np.ndarray, " runs"]) -> Process:
    from scipy.optimize import minimize  # Slow to import, and only a fit needs it.

    size, identity = values.std(), np.eye(len(values))
    targets = (values - values.mean()) / (size + TINY)
    gains = Statistics(*(_gain(np.asarray(family), targets) for family in known))
    kernels = np.concatenate([_kernels(gains, known, known), identity[None]])
    usual = np.log([*[1 / (len(kernels) - 1)] * (len(kernels) - 1), _USUAL_NOISE])

    def covariance(logs: np.ndarray) -> np.ndarray:
        # The constant kernel lets the offset be learned.
        return np.tensordot(np.exp(logs), kernels, 1) + 1 + _LEAST_NOISE * identity

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        inverse = np.linalg.inv(matrix := covariance(logs))
        weights, prior = inverse @ targets, _PRECISION * (logs - usual)
        deviance = targets @ weights + np.linalg.slogdet(matrix)[1] + prior @ (logs - usual)
        by_logs = np.exp(logs) * np.tensordot(kernels, inverse - np.outer(weights, weights), 2)
        return deviance / 2, by_logs / 2 + prior

    limits, options = [_LIMITS] * len(usual), {"maxiter": _MOST_STEPS}
    logs = minimize(cost, usual, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
    inverse = np.linalg.inv(covariance(logs))
    weights = size * inverse @ targets
    offset, noise = values.mean() + weights.sum(), np.mean((weights / np.diag(inverse)) ** 2)
    return Process(gains, np.exp(logs[:-1]), weights, np.asarray(offset), np.asarray(noise))
