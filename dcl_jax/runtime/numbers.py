"""Numbers that nothing was tuned on. Importing scipy.stats would double the start-up time."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

# Keeps a division or a logarithm finite where the data is all zeros.
TINY = 1e-300
# The share of a quantity that is taken for rounding, with room to spare.
SLACK = 1e-9
# Of a value that is uniform over a range of 1.
UNIFORM_VARIANCE = 1 / 12
# The share of intervals that should hold the truth, unless the user asks for another.
USUAL_LEVEL = 0.95


def student_quantile(freedom: Any, level: float = USUAL_LEVEL) -> Any:
    """The half-width of Student's interval at this level, in standard deviations."""
    return stdtrit(freedom, (1 + level) / 2)


def as_normal(student: Any, freedom: Any) -> Any:
    """The standard normal deviate that is exceeded as rarely, by Wallace's approximation."""
    return np.sign(student) * np.sqrt((freedom - 0.5) * np.log1p(np.square(student) / freedom))
