"""The records that a model keeps of its cross-validation.

`CrossValidation` holds the members' weights and errors, from which the intervals follow. `Baseline`
describes an ordinary recording, and `identify` checks each query against it. `fit` makes both.

Each fold of the cross-validation leaves some known runs out, and models that were fitted on the
rest identify them. A level belongs to one parameter, while a value is a whole vector θ whose
entries are rounded to their levels. In shapes, p counts the parameters, n the outputs, m the
inputs, and k the statistics of a `Scatter`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.runtime.checks import AnyArray, namespace
from dcl_jax.runtime.numbers import TINY
from dcl_jax.search.box import Box

# A member with less than this share of the leader's weight is not run on a query. `standings` says
# which member leads.
NEGLIGIBLE = 0.05
# Weights go as 1 / (mean squared error) ** SHARPNESS. A power of 1 would suit independent errors.
# But members share most of their error, so the better one deserves more.
SHARPNESS = 2
# Where errors are measured in ln θ, θ counts as at least this share of the least left-out label.
# That keeps ln θ finite where the user's bounds reach down to zero.
_LOWEST = 0.01
# The logarithm of a feature of motion (see `Motion`) is allowed this standard deviation where the
# known runs are a poor guide, as for a query of quite another length.
ROUGH_SPREAD = 0.25
# The check of a recording measures these in a member's residuals: their size, how well the inputs
# predict them, how well the inputs and past outputs do, and a score test's χ² for θ jumping to
# another value partway through the recording.
STATISTICS = "size", "input", "past", "change"


def bias_variance(squares: Any, noise: Any, runs: int) -> Any:
    """Return the part of the mean squared errors `squares` that exceeds the variance `noise`.

    That part is the model's own error. `squares` and `noise` have an entry for each parameter, and
    are means over `runs` left-out runs. A model that was fitted on noisy runs keeps some of their
    noise. So the result is at least min(squares, noise) / runs.
    """
    return np.maximum(squares - noise, np.minimum(squares, noise) / runs)


def standings(
    weights: Float[AnyArray, "members p"], predicts: Sequence[bool]
) -> Float[np.ndarray, " members"]:
    """Return each member's weight over the leader's, for the parameter where it does best.

    The leader is the weightiest member that `predicts` the outputs, if any does. A regression
    straight to θ, such as the summaries, is passed over, since it could make all of the others
    NEGLIGIBLE. The members that predict are needed however good it is: their residuals check a
    query, and they take over on a query that is unlike the regression's known runs.
    """
    may_lead = weights[np.array(predicts)] if any(predicts) else weights
    return np.asarray((weights / may_lead.max(0)).max(1))


class Bias(NamedTuple):
    """A model's cross-validated error beyond noise, as a standard deviation of θ or of ln θ.

    `size` is that deviation, and `in_ratios` marks the parameters for which it is of ln θ.
    """

    size: Float[AnyArray, " p"]
    in_ratios: Bool[AnyArray, " p"]

    def at(self, params: Float[AnyArray, " p"]) -> Float[Any, " p"]:
        """Return the standard deviation in the user's units, near these parameters."""
        return self.size * namespace(self, params).where(self.in_ratios, abs(params), 1.0)


class LeftOut(NamedTuple):
    """How each recording of a cross-validation was left out.

    Attributes:
        between: whether its fold left out every run at its value, so that it stood for a query
            between the known values. Where several parameters form a grid, such a fold leaves out
            every run at that level of one parameter. The other recordings were left out with their
            group, or as single runs.
    """

    between: Bool[AnyArray, " recordings"]

    def take(self, kept: Bool[AnyArray, " recordings"] | slice) -> "LeftOut":
        return LeftOut(self.between[kept])

    def mean(self, squares: Float[AnyArray, "models recordings p"]) -> Float[Any, "models p"]:
        """Return each model's mean of `squares`, over the way of leaving out that is harder.

        That is the larger of two means: over the recordings that are `between`, and over the rest.
        """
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
        weights: each member's weight in the estimate, on a recording like these.
        errors: each member's estimate less the truth, on each recording.
        variances: the error variance that each member expected from noise, as a mean over the
            recordings.
        truths: each recording's label.
        estimates: the ensemble's estimates, each with weights that were chosen without its
            recording.
        labels: the distinct values of all known runs, whether they were left out or not.
        tested_distances: the farthest that a left-out run lay from the nearest level that its fold
            learned from.
        look_alikes: for each parameter, two settings at which the machine behaves alike, because
            the parameter's effect is not monotonic. An estimate between them is ambiguous. The two
            are equal if no such pair was found.
        in_ratios: the parameters whose labels span decades, so that their errors are relative.
        runs: the number of distinct runs among the recordings.
        values: the number of distinct values among the recordings that are `left_out.between`, or
            among all of them if none is.
        groups: the number of groups that were left out as a whole, which may be 0.
        has_one_group: whether only one group was named, so that nothing shows how groups differ.
        half_width, passed: the half-width of the 95% interval on a recording like these, and
            whether each parameter could be identified. They follow from the rest, and
            `intervals.with_verdict` fills them in.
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
        """This is each member's mean squared error, plus the noise variance that it expected.

        The errors already hold that noise, but a few of them may be small by luck. With the
        variance added, no member counts as more accurate than its noise allows. The result ranks
        the members, and sets how far a noisier query lowers each one's weight.
        """
        errors, variances = map(namespace(self).asarray, (self.errors, self.variances))
        return self.left_out.mean(errors**2) + variances + TINY

    def sizes(self, params: Float[AnyArray, "*batch p"]) -> Float[Any, "*batch p"]:
        """Return the factors from the errors' units to the user's, near these parameters.

        They are θ where `in_ratios`, since dθ = θ d(ln θ), and otherwise 1.
        """
        xp = namespace(self, params)
        least = xp.broadcast_to(self.truths.min(0), params.shape)
        in_ratios = xp.broadcast_to(self.in_ratios, params.shape)
        return xp.where(in_ratios, xp.maximum(params, _LOWEST * least), 1.0)

    def error_scale(self, params: Float[AnyArray, "*batch p"]) -> Float[np.ndarray, "*batch p"]:
        """Return θ on the scale of its errors: ln θ where they are ratios, and otherwise θ."""
        return np.where(self.in_ratios, np.log(self.sizes(params)), params)

    def error_scale_spans(self, box: Box) -> Float[np.ndarray, " p"]:
        """Return the box's width in each parameter, on the scale of that parameter's errors."""
        return self.error_scale(box.upper) - self.error_scale(box.lower)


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
        roughness: for each output, half the mean square of the residuals' steps from row to row, in
            the roughest known run and with a margin. It measures their white noise, since a smooth
            error hardly adds to it. A query's roughness beyond this is put down to a noisier
            sensor, and is not counted as a fault.
    """

    member: int = eqx.field(static=True)
    statistics: Scatter
    roughness: Float[AnyArray, " n"]


class Motion(NamedTuple):
    """How the known runs moved: a line in θ for each feature, and the scatter about it.

    The features of motion are each output's and input's standard deviation, and each input's
    abruptness (the size of its steps over that deviation) and inverse kurtosis. The lines are
    fitted to their logarithms.

    Attributes:
        centre: the runs' mean θ, at which the lines pass through `scatter.mean`.
        slopes: the lines' slopes. They and `centre` are in ln θ for a parameter whose labels span
            decades.
        least: the standard deviation that a feature is allowed, however alike the known runs were.
    """

    scatter: Scatter
    centre: Float[AnyArray, " p"]
    slopes: Float[AnyArray, "p k"]
    least: Float[AnyArray, " k"]


class Baseline(eqx.Module):
    """What an ordinary recording is like.

    Attributes:
        tests: the tests in order of preference. A query gets the first test whose member answered
            it. The later tests mainly serve queries that are too short for the earlier members.
        input_noise: the standard deviation of each input's white noise, in its noisiest known run
            and with a margin.
        rows: the median number of rows in a left-out recording.
    """

    tests: tuple[ResidualTest, ...]
    motion: Motion
    input_noise: Float[AnyArray, " m"]
    rows: Float[AnyArray, ""]
