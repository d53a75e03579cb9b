"""What a model keeps of its cross-validation, for its intervals and for the check of a query."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.runtime.checks import AnyArray

# A member with less than this share of the leader's weight is not run.
NEGLIGIBLE = 0.1
# Weights go with the variance to this negative power. At 1 they would suit independent errors;
# members share most of theirs, and then the better one deserves more.
SHARPNESS = 2
# A standard deviation of this share of Π gives an interval as wide as Π itself.
VAGUE = 0.25
# What the check of a recording measures in a member's residuals.
STATISTICS = "size", "input", "past", "change"


def bias_variance(squares: Any, noise: Any, runs: int) -> Any:
    """What mean squared errors hold beyond noise: at least the noise that the runs left behind."""
    return np.maximum(squares - noise, np.minimum(squares, noise) / runs)


class CrossValidation(eqx.Module):
    """How each member identified the runs that it was fitted without, in the user's units. A run
    is a recording here once for each fold that left it out.

    Attributes:
        weights: each member's share of the estimate on a recording like these.
        variances: what those recordings themselves showed of each member's error, on average.
        estimates: the ensemble's, with weights that the recording's own fold did not choose.
        half_width: of the usual interval.
        passed: whether any member told more of a parameter than its range does.
        runs, values: how many distinct ones were left out.
    """

    weights: Float[AnyArray, "members p"]
    errors: Float[AnyArray, "members recordings p"]
    variances: Float[AnyArray, "members p"]
    truths: Float[AnyArray, "recordings p"]
    estimates: Float[AnyArray, "recordings p"]
    half_width: Float[AnyArray, " p"]
    passed: Bool[AnyArray, " p"]
    runs: int = eqx.field(static=True)
    values: int = eqx.field(static=True)

    def standings(self, free: Bool[np.ndarray, " p"]) -> Float[np.ndarray, " members"]:
        """Each member's weight over the leader's, for the free parameter where it does best."""
        return np.asarray((self.weights / self.weights.max(0))[:, free].max(1))


class Scatter(NamedTuple):
    """Of some logarithms over the known runs."""

    mean: Float[AnyArray, " k"]
    variance: Float[AnyArray, " k"]
    runs: Float[AnyArray, ""]


class ResidualTest(eqx.Module):
    """A member whose residuals are tested, and what they were like on the known runs.

    Attributes:
        roughness: the most that they changed from row to row, for each output.
        swings: the root mean square of each swing in θ, in the user's units.
    """

    member: int = eqx.field(static=True)
    statistics: Scatter
    roughness: Float[AnyArray, " n"]
    swings: Float[AnyArray, "2 p"]


class Baseline(eqx.Module):
    """What an ordinary recording is like. The first test whose member can read one is used.

    Attributes:
        input_noise: the most that each input showed.
    """

    tests: tuple[ResidualTest, ...]
    motion: Scatter
    input_noise: Float[AnyArray, " m"]
    rows: Float[AnyArray, ""]
