"""The kernel's hyperparameters, by the marginal likelihood of a Gaussian process on a few rows.

The one-step model's low-rank fit starts from them. Its kernel is one on the state and θ, times a
polynomial in the product u·v of two controls. The hyperparameters are the kernel's widths, the
weights of that polynomial's powers, and the noise level.

Let y_o be the targets of output o, out of n, on N rows, or transitions. They are what an affine
trend leaves of the next states. Let K be their covariance: the sum of the kernel, a linear kernel
for the trend, and the ridge. With each output's amplitude profiled out, the cost is

    Σ_o (N log(y_oᵀ K⁻¹ y_o) + log det K) / 2Nn.

It is smooth in the hyperparameters' logarithms, so a gradient search tunes all of them at once.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.models.hyperparameters import most_likely
from dcl_jax.models.one_step.form import Basis, Scaling
from dcl_jax.models.ridge import ridge_regression
from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.compiling import light_jit

# The least and the largest gain. A gain is one over a width that is measured in its coordinate's
# standard deviations.
LEAST_GAIN, MOST_GAIN = 1e-5, 5.0
# The least and the largest ratio between successive weights of the controls' polynomial. These
# limits only keep it finite.
_RATIO_LIMITS = 1e-8, 10.0
# The least and the largest ridge. Below the least, the likelihood's own rounding error misleads the
# optimiser.
_RIDGE_LIMITS = 1e-12, 1e2
# The most evaluations of the likelihood. The widths need be right only roughly, and these
# evaluations are much of a small fit's time.
_MOST_EVALUATIONS = 36
# The search begins with these hyperparameters, which mean a wide kernel, a nearly affine control
# and little noise. _FIRST_GAIN is the length of the vector of all gains.
_FIRST_GAIN, _FIRST_RATIO, _FIRST_RIDGE = 0.5, 0.1, 1e-4


class Hyperparameters(NamedTuple):
    """The settings of the kernel that the likelihood chooses.

    Attributes:
        gains: one over the width of each of the d standardised coordinates: states, controls,
            parameters.
        ratios: the ratios of successive weights in the controls' polynomial Σ_j a_j (u·v)^j, from
            a_2 / a_1 on.
        ridge: the noise variance, relative to the kernel's.
    """

    gains: Float[AnyArray, " d"]
    ratios: Float[AnyArray, " ratios"]
    ridge: Any

    def applied_to(self, unit: Basis) -> Basis:
        """Return `unit`, a basis whose gains and ratios are all 1, with these in their place."""
        xp = namespace(self)
        edges = np.cumsum([len(unit.state_scaling.gain), len(unit.control_scaling.gain)])
        changes: dict[str, Any] = {}
        roles = "state", "control", "param"
        for role, gains in zip(roles, xp.split(self.gains, edges), strict=True):
            shift, gain = getattr(unit, f"{role}_scaling")
            changes[f"{role}_scaling"] = Scaling(shift, gain * gains)
            changes[f"{role}_centres"] = getattr(unit, f"{role}_centres") * gains[None, :]
        powers = unit.control_powers * xp.concatenate([xp.ones(2), xp.cumprod(self.ratios)])
        return dataclasses.replace(unit, control_powers=powers, **changes)


def _unpack(logs: Float[AnyArray, " all"], unit: Basis) -> Hyperparameters:
    """Return the hyperparameters from the logarithms of the gains, the ratios and the ridge."""
    values = namespace(logs).exp(logs)
    dimension = len(logs) + 1 - len(unit.control_powers)
    return Hyperparameters(values[:dimension], values[dimension:-1], values[-1])


@light_jit
@jax.value_and_grad
def cost_and_gradient(
    logs: Float[AnyArray, " all"],
    unit: Basis,
    terms: Float[AnyArray, "rows terms"],
    targets: Float[AnyArray, "rows n"],
) -> Float[Array, ""]:
    """Return the cost at the hyperparameters' logarithms `logs`. The decorator adds its gradient.

    The rows are the centres of the basis `unit`, and `terms` are the trend's regressors at them.
    """
    hyper = _unpack(logs, unit)
    kernel = hyper.applied_to(unit).between_centres(np.s_[:], np.s_[:])
    covariance = kernel + terms @ terms.T / terms.shape[1]
    # `factor` is the Cholesky factor L of K, and `white` is L⁻¹ y.
    factor, white = ridge_regression(covariance, targets, hyper.ridge)
    cost = jnp.log(jnp.sum(white**2, axis=0)).mean() / 2 + jnp.log(jnp.diag(factor)).mean()
    # The last term is a weak prior for larger gains. Where these few rows show no effect of a
    # coordinate, it holds the gain at their limit of detection. A gain of zero would hide the
    # effect from the full data too.
    return cost - jnp.log(hyper.gains).sum() / (2 * targets.size)


def maximise_likelihood(
    unit: Basis,
    terms: Float[np.ndarray, "rows terms"],
    targets: Float[np.ndarray, "rows n"],
    gain_limits: Float[np.ndarray, "d 2"],
) -> Hyperparameters:
    """Return the most likely hyperparameters, with each gain between its two `gain_limits`.

    `unit` is a basis with the rows as its centres, and with all gains and ratios at 1. `targets`
    has no columns if the trend explains every output exactly. The first guess is then returned,
    with a ridge of 0.
    """
    dimension, ratios = len(gain_limits), len(unit.control_powers) - 2
    limits = np.log([*gain_limits, *[_RATIO_LIMITS] * ratios, _RIDGE_LIMITS])
    first = [_FIRST_GAIN / np.sqrt(dimension), _FIRST_RATIO, _FIRST_RIDGE]
    logs = np.log(np.repeat(first, [dimension, ratios, 1]))
    if not targets.size:
        return _unpack(np.clip(logs, *limits.T), unit)._replace(ridge=0.0)
    data = jax.device_put((unit, terms, targets / np.sqrt(np.mean(targets**2, axis=0))))
    logs = most_likely(lambda x: cost_and_gradient(x, *data), logs, limits, _MOST_EVALUATIONS)
    return _unpack(logs, unit)
