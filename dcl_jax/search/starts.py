"""Points from which a global search starts."""

import numpy as np
from jaxtyping import Float

# Enough to land in each basin of a smooth loss, for the cost of about one descent.
_POINTS_PER_PARAM = 48
# The iteration for the ratio has met rounding by then.
_ITERATIONS = 40


def quasi_random(dimension: int, count: int | None = None) -> Float[np.ndarray, "count p"]:
    """The Kronecker sequence of the generalised golden ratio. By default, count is linear in p.

    It fills a cube as evenly as Sobol's, and importing scipy.stats would double start-up time.
    """
    ratio = 2.0
    for _ in range(_ITERATIONS):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return (0.5 + np.arange(count or _POINTS_PER_PARAM * max(dimension, 2))[:, None] * steps) % 1
