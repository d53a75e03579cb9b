"""The whiteness test: how much of a model's residuals could have been predicted from the past.

The residuals of a right model are white. So they are regressed on the first 1, 2, ... of some past
signals. By chance, k regressors explain k ± √(2k) of N residuals' normalised sum of squares, and
what they explain beyond that is a pattern.

No model is exactly right, and enough rows would show its smallest flaw. The test allows for that in
two ways. A recording can be judged as if it had fewer rows, and residuals that are negligible
beside the signal's change from one row to the next count as white.

The search for the state-space model's structure uses the test, and so do the warnings on a query
and on the learned equations.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import solve_triangular, toeplitz

from dcl_jax.runtime.numbers import TINY

# Residuals count as white if their pattern exceeds chance by fewer standard deviations than this.
WHITE = 4.0
# Residuals are negligible below this share of the signal's change in one step.
_NEGLIGIBLE = 1e-4
# A regressor adds no degree of freedom if the earlier ones give it to within the share _DEPENDENT
# of its norm. _JITTER is added to the unit diagonal of their Gram matrix, to keep it positive
# definite.
_DEPENDENT, _JITTER = 1e-4, 1e-10


class Pattern(NamedTuple):
    """A pattern holds the test's result for each number k of regressors.

    Attributes:
        excess: the sum of squares that the first k regressors explain, in units of the residuals'
            mean square, less what chance would explain.
        freedom: how many of those regressors are linearly independent.
        rows: N, the number of residuals that the result is stated for.
    """

    excess: Float[np.ndarray, " k"]
    freedom: Int[np.ndarray, " k"]
    rows: float

    @property
    def ratios(self) -> Float[np.ndarray, " k"]:
        """These are Fisher's F ratios, which are about 1 by chance."""
        return 1 + self.excess / self.freedom

    @property
    def deviations(self) -> float:
        """The pattern exceeds chance by this many standard deviations, at the worst k."""
        return float(np.max(self.excess / np.sqrt(2 * self.freedom)))

    @property
    def share(self) -> float:
        """This fraction of the residuals' variance is predictable, even allowing for chance."""
        beyond_chance = self.excess - WHITE * np.sqrt(2 * self.freedom)
        return float(np.clip(beyond_chance.max() / self.rows, 0, 1))

    def as_if(self, rows: float) -> "Pattern":
        """Return what no more than this many rows would have shown of the same pattern."""
        fewer = min(rows / self.rows, 1)
        return Pattern(fewer * self.excess, self.freedom, fewer * self.rows)


def find_pattern(
    gram: Float[np.ndarray, "k k"], products: Float[np.ndarray, "k n"], rows: int
) -> Pattern:
    """Return the mean pattern of n series of residuals, each of which has a mean square of 1.

    With X the regressors and E the residuals, each of `rows` rows, `gram` is XᵀX and `products` is
    XᵀE.
    """
    gains = 1 / np.sqrt(np.diag(gram) + TINY)
    factor = np.linalg.cholesky(gram * np.outer(gains, gains) + _JITTER * np.eye(len(gram)))
    # Row k of `parts` is what regressor k explains beyond the earlier ones.
    parts = solve_triangular(factor, gains[:, None] * products, lower=True)
    freedom = np.maximum(np.cumsum(np.diag(factor) > _DEPENDENT), 1)
    return Pattern(np.cumsum(np.mean(parts**2, axis=1)) - freedom, freedom, rows)


def pattern_in_own_past(residuals: Float[np.ndarray, " rows"], lags: int, step: float) -> Pattern:
    """Run the test with the residuals' own past as regressors, which is an autoregression.

    Up to `lags` earlier residuals are used. `step` is the signal's usual change from one row to the
    next, in the residuals' unit.
    """
    rows, lags = len(residuals), max(min(lags, len(residuals) - 1), 1)
    # These are the autocorrelation's sums. White noise of the negligible size is added at lag 0,
    # where it drowns any pattern in smaller residuals.
    sums = np.fft.irfft(np.abs(np.fft.rfft(residuals, 2 * rows)) ** 2)[: lags + 1]
    sums[0] += rows * (_NEGLIGIBLE * step) ** 2 + TINY
    sums = np.nan_to_num(rows * (sums / sums[0]))
    return find_pattern(toeplitz(sums[:-1]), sums[1:, None], rows)
