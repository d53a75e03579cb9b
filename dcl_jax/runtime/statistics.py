"""Quantiles in closed form, since importing scipy.stats would double the start-up time."""

from typing import Any

import numpy as np


def student_quantile(freedom: Any) -> Any:
    """Student's 97.5% point, by Fisher's expansion."""
    return 1.96 + 2.372 / freedom + 2.823 / freedom**2 + 5.55 / freedom**3


def as_normal(student: Any, freedom: Any) -> Any:
    """The standard normal deviate that is exceeded as rarely, by Wallace's approximation."""
    return np.sign(student) * np.sqrt((freedom - 0.5) * np.log1p(np.square(student) / freedom))
