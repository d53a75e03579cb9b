"""Widths, control terms and noise level, from the marginal likelihood of a few rows."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import triangular_solve
from jaxtyping import Array, Float

from dcl_jax.kernels import Gaussian, control_gram
from dcl_jax.linalg import shifted_cholesky
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.progress import progress_bar

# An evaluation costs their cube.
LIKELIHOOD_ROWS = 800
# Limits on one over a width, in standard deviations.
LEAST_GAIN, MOST_GAIN = 1e-5, 5.0
# Below this the likelihood's own rounding error misleads the optimiser.
_LEAST_RIDGE = 1e-12
# The widths need be right only roughly, and these evaluations are much of a small fit's time.
_MOST_EVALUATIONS = 36
_OPTIONS = {"maxfun": _MOST_EVALUATIONS, "maxls": 6, "ftol": 1e-5, "gtol": 3e-4, "maxcor": 30}
# The search begins with a nearly affine control and little noise. Its limits only keep it finite.
_FIRST_RATIO, _FIRST_RIDGE, _RATIO_LIMITS, _MOST_RIDGE = 0.1, 1e-4, (1e-8, 10.0), 1e2


class Hyperparameters(NamedTuple):
    # One over the width of each standardised coordinate: state, control, parameters.
    gains: Float[AnyArray, " d"]
    # Ratios of successive weights in Σ_j a_j (u·v)^j, from a_2 / a_1 on.
    ratios: Float[AnyArray, " ratios"]
    ridge: Float[AnyArray, ""]

    @property
    def powers(self) -> Float[Array, " powers"]:
        return jnp.concatenate([jnp.ones(2), jnp.cumprod(self.ratios)])


def _unpack(logs: Float[AnyArray, " all"], dimension: int) -> Hyperparameters:
    values = jnp.exp(logs)
    return Hyperparameters(values[:dimension], values[dimension:-1], values[-1])


@partial(jax.jit, static_argnames="controls")
def negative_log_likelihood(
    logs: Float[AnyArray, " all"],
    points: Float[AnyArray, "rows d"],
    terms: Float[AnyArray, "rows terms"],
    targets: Float[AnyArray, "rows n"],
    controls: tuple[int, int],
) -> tuple[Float[Array, ""], Float[Array, " all"]]:
    """Σ_o (N log y_oᵀK⁻¹y_o + log det K) / 2Nn and its gradient; amplitudes are profiled out."""
    (size, dimension), n = points.shape, targets.shape[1]
    hyper = _unpack(logs, dimension)
    scaled = points * hyper.gains[None, :]
    others = np.delete(np.arange(dimension), np.s_[controls[0] : controls[1]])
    inputs = scaled[:, controls[0] : controls[1]]
    smooth = Gaussian(1.0).gram(scaled[:, others], scaled[:, others])
    kernel = smooth * control_gram(inputs, inputs, hyper.powers)
    factor = shifted_cholesky(kernel + terms @ terms.T / terms.shape[1], hyper.ridge)
    root = triangular_solve(factor, jnp.eye(size), left_side=True, lower=True)
    white = root @ targets
    fits = jnp.sum(white**2, axis=0)
    value = jnp.log(fits).mean() / 2 + jnp.log(jnp.diag(factor)).mean()

    # The gradient is Σ_ij by_entry_ij ∂K_ij. By hand it reduces to thin matrix products, where
    # reverse mode would keep an N × N array for each coordinate.
    alphas = root.T @ (white / jnp.sqrt(fits)[None, :])
    by_entry = (root.T @ root / size - alphas @ alphas.T / n) / 2
    weighted = by_entry * kernel
    by_gain = -4 * (weighted.sum(1) @ scaled**2 - jnp.sum(scaled * (weighted @ scaled), axis=0))
    orders = jnp.arange(len(hyper.powers))
    through_dot = by_entry * smooth * control_gram(inputs, inputs, (orders * hyper.powers)[1:])
    by_gain = by_gain.at[controls[0] : controls[1]].set(
        2 * jnp.sum(inputs * (through_dot @ inputs), axis=0)
    )
    by_ratio = [
        jnp.sum(by_entry * smooth * control_gram(inputs, inputs, hyper.powers * (orders >= order)))
        for order in range(2, len(orders))
    ]
    # Where these rows see no effect, a weak prior holds a gain at the limit of detection. At zero,
    # the full data could not find the effect either.
    prior = 0.5 / (size * n)
    value, by_gain = value - prior * logs[:dimension].sum(), by_gain - prior
    return value, jnp.concatenate(
        [by_gain, jnp.array([*by_ratio, hyper.ridge * jnp.trace(by_entry)])]
    )


def maximise_likelihood(
    points: Float[np.ndarray, "rows d"],
    terms: Float[np.ndarray, "rows terms"],
    targets: Float[np.ndarray, "rows n"],
    controls: tuple[int, int],
    degree: int,
    gain_limits: Float[np.ndarray, "d 2"],
    progress: bool | None,
) -> Hyperparameters:
    """`controls` is the range of columns of `points` that are controls."""
    from scipy.optimize import minimize  # Slow to import, and identification does without it.

    dimension, ratios = points.shape[1], degree - 1
    limits = np.log([*gain_limits, *[_RATIO_LIMITS] * ratios, (_LEAST_RIDGE, _MOST_RIDGE)])
    logs = np.log([*[0.5 / np.sqrt(dimension)] * dimension, *[_FIRST_RATIO] * ratios, _FIRST_RIDGE])
    logs = np.clip(logs, *limits.T)
    if targets.shape[1]:
        data = jax.device_put((points, terms, targets / np.sqrt(np.mean(targets**2, axis=0))))
        with progress_bar(None, "Learning widths", progress, total=_MOST_EVALUATIONS) as bar:
            worst = -np.inf

            def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
                nonlocal worst
                bar.update(bar.n < _MOST_EVALUATIONS)
                value, gradient = jax.device_get(negative_log_likelihood(logs, *data, controls))
                if not np.isfinite([value, *gradient]).all():
                    return worst + 1, np.zeros_like(logs)  # The line search then backs off.
                worst = max(worst, float(value))
                return float(value), gradient

            logs = minimize(
                objective, logs, jac=True, method="L-BFGS-B", bounds=limits, options=_OPTIONS
            ).x
    return jax.device_get(_unpack(logs, dimension))
