"""What a model keeps of its cross-validation, for its intervals and for the check of a query."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.search.box import Box

# A member with less than this share of the leader's weight is not run.
NEGLIGIBLE = 0.05
# Weights go with the variance to this negative power. At 1 they would suit independent errors;
# members share most of theirs, and then the better one deserves more.
SHARPNESS = 2
# Of the least left-out value: where the user's bounds reach down to zero, ratios end here.
_LOWEST = 0.01
# The least deviation of a feature of motion, as a logarithm, where nothing closer is known.
ROUGH_SPREAD = 0.25
# What the check of a recording measures in a member's residuals.
STATISTICS = "size", "input", "past", "change"


def bias_variance(squares: Any, noise: Any, runs: int) -> Any:
    """What mean squared errors hold beyond noise: at least the noise that the runs left behind."""
    return np.maximum(squares - noise, np.minimum(squares, noise) / runs)


def standings(
    weights: Float[AnyArray, "members p"], predicts: Sequence[bool]
) -> Float[np.ndarray, " members"]:
    """Each member's weight over the leader's, for the parameter where it does best.

    The leader is one that `predicts` the outputs, if any does. Those must all run even beside a far
    better direct regression: they check the recording, and take over where it is new.
    """
    return np.asarray((weights / weights[np.array(predicts) | (not any(predicts))].max(0)).max(1))


class Bias(NamedTuple):
    """A model's cross-validated error in θ beyond noise, as a standard deviation."""

    size: Float[AnyArray, " p"]
    in_ratios: Bool[AnyArray, " p"]

    def at(self, params: Float[AnyArray, " p"]) -> Float[Any, " p"]:
        return self.size * namespace(self, params).where(self.in_ratios, abs(params), 1.0)


class LeftOut(NamedTuple):
    """How each recording was left out.

    Attributes:
        between: with all of its level, and so as a query between the levels. The others were left
            out with their group, or alone.
    """

    between: Bool[AnyArray, " recordings"]

    def take(self, kept: Bool[AnyArray, " recordings"] | slice) -> "LeftOut":
        return LeftOut(self.between[kept])

    def mean(self, squares: Float[AnyArray, "models recordings p"]) -> Float[Any, "models p"]:
        """Over the way of leaving out that is harder for each model."""
        xp, ways = namespace(self, squares), (self.between, ~self.between)
        far, near = (
            xp.einsum("r,srp->sp", own / xp.maximum(own.sum(), 1), squares) for own in ways
        )
        return xp.maximum(far, near)


class CrossValidation(eqx.Module):
    """How each member identified the runs that it was fitted without. A run is a recording here
    once for each fold that left it out.

    Errors, variances, distances and half-widths are in the user's units, or of ln θ where
    `in_ratios`.

    Attributes:
        weights: each member's share of the estimate on a recording like these.
        variances: what those recordings themselves showed of each member's error, on average.
        estimates: the ensemble's, with weights that the recording's own fold did not choose.
        labels: the distinct levels of all known runs.
        tested_distances: the farthest that a left-out run lay from the levels of its fold.
        look_alikes: the ends of a span of values that behave alike. They are equal if none do.
        runs, values, groups: how many distinct ones were left out.
        has_one_group: the user says that groups matter, and yet no second one shows how much.
        half_width, passed: the usual interval, and whether each parameter could be identified.
            They follow from the rest, and `intervals.with_verdict` fills them in.
    """

    weights: Float[AnyArray, "members p"]
    errors: Float[AnyArray, "members recordings p"]
    variances: Float[AnyArray, "members p"]
    truths: Float[AnyArray, "recordings p"]
    estimates: Float[AnyArray, "recordings p"]
    labels: Float[AnyArray, "levels p"]
    tested_distances: Float[AnyArray, " p"]
    look_alikes: Float[AnyArray, "2 p"]
    in_ratios: Bool[AnyArray, " p"]
    left_out: LeftOut
    runs: int = eqx.field(static=True)
    values: int = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    has_one_group: bool = eqx.field(static=True)
    half_width: Any = None
    passed: Any = None

    def sizes(self, params: Float[AnyArray, "*batch p"]) -> Float[Any, "*batch p"]:
        """From the units of the errors to the user's, near these parameters."""
        xp = namespace(self, params)
        least, in_ratios = (
            xp.broadcast_to(e, params.shape) for e in (self.truths.min(0), self.in_ratios)
        )
        return xp.where(in_ratios, xp.maximum(params, _LOWEST * least), 1.0)

    def own_scale(self, params: Float[AnyArray, "*batch p"]) -> Float[np.ndarray, "*batch p"]:
        """θ, or ln θ where its errors are ratios."""
        return np.where(self.in_ratios, np.log(self.sizes(params)), params)

    def own_spans(self, box: Box) -> Float[np.ndarray, " p"]:
        return self.own_scale(box.upper) - self.own_scale(box.lower)


class Scatter(NamedTuple):
    """Of some logarithms over the known runs."""

    mean: Float[AnyArray, " k"]
    variance: Float[AnyArray, " k"]
    runs: Float[AnyArray, ""]


class ResidualTest(eqx.Module):
    """A member whose residuals are tested, and what they were like on the known runs.

    Attributes:
        roughness: the most that they changed from row to row, for each output.
    """

    member: int = eqx.field(static=True)
    statistics: Scatter
    roughness: Float[AnyArray, " n"]


class Motion(NamedTuple):
    """How the known runs moved: a line in θ for each feature, and the scatter about it.

    Attributes:
        slopes: by θ, or by ln θ where errors are ratios, about `centre`.
        least: the deviation that a feature is allowed, however alike the known runs were.
    """

    scatter: Scatter
    centre: Float[AnyArray, " p"]
    slopes: Float[AnyArray, "p k"]
    least: Float[AnyArray, " k"]


class Baseline(eqx.Module):
    """What an ordinary recording is like. The first test whose member can read one is used.

    Attributes:
        input_noise: the most that each input showed.
    """

    tests: tuple[ResidualTest, ...]
    motion: Motion
    input_noise: Float[AnyArray, " m"]
    rows: Float[AnyArray, ""]
