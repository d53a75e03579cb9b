"""Type-II maximum likelihood: a Gaussian process's hyperparameters maximise its evidence.

The evidence, or marginal likelihood, is a jitted function, and its gradient comes from autodiff.
The hyperparameters are few, so SciPy's L-BFGS-B searches them outside JAX. The summaries and the
one-step model are tuned in this way.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.runtime.placement import one_blas_thread

# These options of SciPy's L-BFGS-B are loose, since the hyperparameters need be right only roughly.
# In order, they are the most steps of a line search, the relative gain and the gradient at which it
# stops, and the number of past steps from which it estimates the curvature.
_OPTIONS = {"maxls": 6, "ftol": 1e-5, "gtol": 3e-4, "maxcor": 30}


@one_blas_thread()
def most_likely(
    cost_and_gradient: Callable[[np.ndarray], Any],
    start: Float[np.ndarray, " k"],
    limits: Float[np.ndarray, "k 2"],
    most_evaluations: int,
) -> Float[np.ndarray, " k"]:
    """Return the point within `limits` where a negative log likelihood is least.

    A point holds k hyperparameters, and `limits` has a row (lower, upper) for each. The cost may be
    NaN where a covariance matrix cannot be factorised. It then counts as worse than any so far.
    """
    from scipy.optimize import minimize  # It is slow to import, and only a fit needs it.

    worst = 0.0

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal worst
        value, gradient = jax.device_get(cost_and_gradient(logs))
        if not np.isfinite([value, *gradient]).all():
            return worst + 1, np.zeros_like(logs)  # The line search then backs off.
        worst = max(worst, float(value))
        return float(value), gradient

    first = np.clip(start, *limits.T)
    options = _OPTIONS | {"maxfun": most_evaluations}
    return minimize(objective, first, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
