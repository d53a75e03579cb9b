"""The records that a model keeps of its cross-validation.

`CrossValidation` holds the members' weights and errors, from which the intervals follow. `Baseline`
describes an ordinary recording, for the check of a query.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.numbers import TINY
from dcl_jax.search.box import Box

# A member with less than this share of the leader's weight is not run.
NEGLIGIBLE = 0.05
# Weights go with the variance to this negative power. At 1 they would suit independent errors;
# members share most of theirs, and then the better one deserves more.
SHARPNESS = 2
# Where errors are ratios, θ counts as at least this share of the least left-out value. That keeps
# ln θ finite where the user's bounds reach down to zero.
_LOWEST = 0.01
# The logarithm of a feature of motion is allowed this standard deviation where nothing closer is
# known.
ROUGH_SPREAD = 0.25
# The check of a recording measures these in a member's residuals: their size, how well the inputs
# predict them, how well the inputs and past outputs do, and the evidence that θ changes.
STATISTICS = "size", "input", "past", "change"


def bias_variance(squares: Any, noise: Any, runs: int) -> Any:
    """Return the part of the mean squared errors `squares` that exceeds the variance `noise`.

    A model that was fitted on noisy runs keeps some of their noise. So the result is at least
    min(squares, noise) / runs.
    """
    return np.maximum(squares - noise, np.minimum(squares, noise) / runs)


def standings(
    weights: Float[AnyArray, "members p"], predicts: Sequence[bool]
) -> Float[np.ndarray, " members"]:
    """Return each member's weight over the leader's, for the parameter where it does best.

    The leader is one that `predicts` the outputs, if any does. Those must all run even beside a far
    better direct regression: they check the recording, and take over where it is new.
    """
    may_lead = weights[np.array(predicts)] if any(predicts) else weights
    return np.asarray((weights / may_lead.max(0)).max(1))


class Bias(NamedTuple):
    """A model's cross-validated error beyond noise, as a standard deviation of θ or of ln θ."""

    size: Float[AnyArray, " p"]
    in_ratios: Bool[AnyArray, " p"]

    def at(self, params: Float[AnyArray, " p"]) -> Float[Any, " p"]:
        """Return the standard deviation in the user's units, near these parameters."""
        return self.size * namespace(self, params).where(self.in_ratios, abs(params), 1.0)


class LeftOut(NamedTuple):
    """How each recording was left out.

    Attributes:
        between: whether it was left out with all of its level, and so stood for a query between the
            levels. The others were left out with their group, or alone.
    """

    between: Bool[AnyArray, " recordings"]

    def take(self, kept: Bool[AnyArray, " recordings"] | slice) -> "LeftOut":
        return LeftOut(self.between[kept])

    def mean(self, squares: Float[AnyArray, "models recordings p"]) -> Float[Any, "models p"]:
        """Return each model's mean of `squares`, over the way of leaving out that is harder."""
        xp = namespace(self, squares)
        ways = xp.asarray(self.between), ~xp.asarray(self.between)
        means = [xp.einsum("r,srp->sp", way / xp.maximum(way.sum(), 1), squares) for way in ways]
        return xp.maximum(*means)


class CrossValidation(eqx.Module):
    """How each member identified the runs that it was fitted without.

    A run counts as a recording here once for each fold that left it out and identified it.

    Errors, variances, distances and half-widths are in the user's units, or of ln θ where
    `in_ratios`.

    Attributes:
        weights: each member's share of the estimate on a recording like these.
        errors: each member's estimate less the truth, on each recording.
        variances: the error variance that each member expected from noise, as a mean over them.
        estimates: the ensemble's estimates, with weights that the recording's fold did not choose.
        labels: the distinct levels of all known runs.
        tested_distances: the farthest that a left-out run lay from the levels of its fold.
        look_alikes: the ends of a span of values that behave alike. They are equal if none do.
        runs, values, groups: how many distinct ones were left out.
        has_one_group: whether only one group was named, so that nothing shows how groups differ.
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

    @property
    def usual_squares(self) -> Float[Any, "members p"]:
        """This is each member's mean squared error, plus the noise variance that it expected."""
        errors, variances = map(namespace(self).asarray, (self.errors, self.variances))
        return self.left_out.mean(errors**2) + variances + TINY

    def sizes(self, params: Float[AnyArray, "*batch p"]) -> Float[Any, "*batch p"]:
        """Return the factors from the errors' units to the user's, near these parameters."""
        xp = namespace(self, params)
        least = xp.broadcast_to(self.truths.min(0), params.shape)
        in_ratios = xp.broadcast_to(self.in_ratios, params.shape)
        return xp.where(in_ratios, xp.maximum(params, _LOWEST * least), 1.0)

    def own_scale(self, params: Float[AnyArray, "*batch p"]) -> Float[np.ndarray, "*batch p"]:
        """Return θ on the scale of its errors: ln θ where they are ratios, and otherwise θ."""
        return np.where(self.in_ratios, np.log(self.sizes(params)), params)

    def own_spans(self, box: Box) -> Float[np.ndarray, " p"]:
        """Return the box's width in each parameter, on the scale of that parameter's errors."""
        return self.own_scale(box.upper) - self.own_scale(box.lower)


class Scatter(NamedTuple):
    """The mean and the variance of some statistics' logarithms over the known runs.

    Attributes:
        runs: the number of runs that they rest on, which sets the degrees of freedom.
    """

    mean: Float[AnyArray, " k"]
    variance: Float[AnyArray, " k"]
    runs: Float[AnyArray, ""]


class ResidualTest(eqx.Module):
    """A member whose residuals are tested, and what they were like on the known runs.

    Attributes:
        member: its index in the ensemble.
        statistics: the scatter of the logarithms of STATISTICS.
        roughness: for each output, half the mean square of the residuals' steps from row to row.
            It is that of the roughest known run, with a margin.
    """

    member: int = eqx.field(static=True)
    statistics: Scatter
    roughness: Float[AnyArray, " n"]


class Motion(NamedTuple):
    """How the known runs moved: a line in θ for each feature, and the scatter about it.

    Attributes:
        slopes: the features' derivatives by θ, or by ln θ where errors are ratios, about `centre`.
        least: the standard deviation that a feature is allowed, however alike the known runs were.
    """

    scatter: Scatter
    centre: Float[AnyArray, " p"]
    slopes: Float[AnyArray, "p k"]
    least: Float[AnyArray, " k"]


class Baseline(eqx.Module):
    """What an ordinary recording is like. The first test whose member can read one is used.

    Attributes:
        input_noise: the most white noise that each input showed, with a margin, as a deviation.
        rows: the median number of rows in a left-out recording.
    """

    tests: tuple[ResidualTest, ...]
    motion: Motion
    input_noise: Float[AnyArray, " m"]
    rows: Float[AnyArray, ""]
