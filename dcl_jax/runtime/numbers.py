"""Numbers that nothing was tuned on. Importing scipy.stats would double the start-up time."""

from typing import Any

import numpy as np

# Keeps a division or a logarithm finite where the data is all zeros.
TINY = 1e-300
# The share of a quantity that is taken for rounding, with room to spare.
SLACK = 1e-9
# Of a value that is uniform over a range of 1.
UNIFORM_VARIANCE = 1 / 12
# Of an interval, and the standard deviations in a normal one.
USUAL_LEVEL, NORMAL_QUANTILE = 0.95, 1.96
# Of Fisher's expansion in 1 / the degrees of freedom. The last is fitted to the remainder.
_FISHER = NORMAL_QUANTILE, 2.372, 2.823, 5.55


def student_quantile(freedom: Any) -> Any:
    """Student's 97.5% point."""
    return sum(term / freedom**power for power, term in enumerate(_FISHER))


def quantile_ratio(level: float, freedom: Any = np.inf) -> Any:
    """The half-width of Student's interval at this level, over that at the usual one."""
    if level == USUAL_LEVEL:
        return 1.0
    from scipy.special import stdtrit

    return stdtrit(freedom, (1 + level) / 2) / stdtrit(freedom, (1 + USUAL_LEVEL) / 2)


def as_normal(student: Any, freedom: Any) -> Any:
    """The standard normal deviate that is exceeded as rarely, by Wallace's approximation."""
    return np.sign(student) * np.sqrt((freedom - 0.5) * np.log1p(np.square(student) / freedom))
