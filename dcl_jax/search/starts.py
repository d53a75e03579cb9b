"""Points from which a global search starts."""

import numpy as np
from jaxtyping import Float

_POINTS_PER_PARAM = 48


def quasi_random(dimension: int, count: int | None = None) -> Float[np.ndarray, "count p"]:
    """The Kronecker sequence of the generalised golden ratio. By default, count is linear in p.

    It fills a cube as evenly as Sobol's, and importing scipy.stats would double start-up time.
    """
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return (0.5 + np.arange(count or _POINTS_PER_PARAM * max(dimension, 2))[:, None] * steps) % 1
