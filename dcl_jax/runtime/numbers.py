"""Shared constants that are conventions and not tuned, and two conversions for Student's t.

`freedom` is the number of degrees of freedom. The conversions do without scipy.stats, because
importing it would double the start-up time.
"""

from typing import Any

import numpy as np
from scipy.special import stdtrit

# This keeps a division or a logarithm finite where the data is all zeros.
TINY = 1e-300
# This share of a quantity is taken for rounding error, with room to spare.
ROUNDING = 1e-9
# This is the variance of a value that is uniform over a range of 1.
UNIFORM_VARIANCE = 1 / 12
# This share of the intervals should hold the truth, unless the user asks for another.
USUAL_LEVEL = 0.95


def student_quantile(freedom: Any, level: float = USUAL_LEVEL) -> Any:
    """Return the half-width of Student's interval at this confidence level, in standard errors."""
    return stdtrit(freedom, (1 + level) / 2)


def as_normal(student: Any, freedom: Any) -> Any:
    """Return the normal deviate that is exceeded as rarely as this t (Wallace's approximation)."""
    return np.sign(student) * np.sqrt((freedom - 0.5) * np.log1p(np.square(student) / freedom))
