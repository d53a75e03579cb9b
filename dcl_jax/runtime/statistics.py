"""Quantiles in closed form, since importing scipy.stats would double the start-up time."""

from typing import Any


def student_quantile(freedom: Any) -> Any:
    """Student's 97.5% point, by Fisher's expansion."""
    return 1.96 + 2.372 / freedom + 2.823 / freedom**2 + 5.55 / freedom**3
