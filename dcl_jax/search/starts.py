"""Quasi-random starts for a global search: the Kronecker sequence of the generalised golden ratio.

In d dimensions, with φ the positive root of φ^(d + 1) = φ + 1, point k is

    x_k = (1/2 + k (φ^-1, ..., φ^-d)) mod 1.

It fills a cube as evenly as Sobol's sequence, for which importing scipy.stats would double the
start-up time.
"""

import numpy as np
from jaxtyping import Float

# This many points for each parameter land in each basin of a smooth loss, and cost about as much as
# one descent.
_POINTS_PER_PARAM = 48
# After this many fixed-point iterations, φ is exact to within rounding.
_ITERATIONS = 40


def quasi_random(dimension: int, count: int | None = None) -> Float[np.ndarray, "count p"]:
    """Return `count` points in the unit cube. By default their number is linear in `dimension`."""
    ratio = 2.0
    for _ in range(_ITERATIONS):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return (0.5 + np.arange(count or _POINTS_PER_PARAM * max(dimension, 2))[:, None] * steps) % 1
