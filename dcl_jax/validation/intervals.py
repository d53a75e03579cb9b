"""The interval of an estimate is a prediction interval, whose variance has three terms:

    variance = the recording's own noise
             + the cross-validated mean square error, less the noise that those runs had
             + the members' disagreement on this recording.

A few errors give a variance only roughly, so the interval is θ ± t √variance, with Student's t.
Where labels span decades (`in_ratios`), `interval_of` takes logarithms on the way in, and
`Interval.ends` undoes them on the way out.

`identify` gets its interval here, and `fit` its verdict on each of the p parameters. An argument
`level` is a confidence level, and not a parameter's level.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.levels import count_levels
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.numbers import ROUNDING, TINY, UNIFORM_VARIANCE, USUAL_LEVEL, student_quantile
from dcl_jax.search.box import Box
from dcl_jax.validation.record import CrossValidation, LeftOut, bias_variance
from dcl_jax.validation.untested import moved_together

# The runs at one left-out θ share much of their error, so each distinct θ gives one degree of
# freedom. This many further degrees stand for what the separate runs tell.
_EXTRA_FREEDOM = 6
# A half-width in ln θ is cut here, which keeps its exponential finite.
_MOST_LOG = 85.0


def scaled(covariance: Float[np.ndarray, "p p"], factors: Any) -> Float[np.ndarray, "p p"]:
    """Return the covariance with each variance times its factor, and the same correlations."""
    return covariance * np.sqrt(np.outer(factors, factors))


def _model_covariance(
    errors: Float[AnyArray, "members recordings p"],
    noise: Float[AnyArray, "members p"],
    left_out: LeftOut,
    weights: Float[AnyArray, "members p"],
    deviations: Float[AnyArray, "members p"],
) -> Float[np.ndarray, "p p"]:
    """Return the last two terms of the module's formula, for the members' mean by `weights`.

    `errors` and `noise` are the members' errors and noise variances in cross-validation.
    `deviations` are their estimates less the weighted mean, on the recording in hand.
    """
    mean_errors = np.einsum("sp,srp->rp", weights, errors)
    # Where runs were left out both by level and otherwise, this is the larger of the two means.
    squares = left_out.mean(mean_errors[None] ** 2)[0]
    beyond_noise = bias_variance(squares, np.sum(weights * noise, axis=0), len(mean_errors))
    # The products of these columns give the correlations between the parameters' errors.
    unit_errors = mean_errors / (np.linalg.norm(mean_errors, axis=0) + TINY)
    spread = np.sqrt(weights) * deviations
    return scaled(unit_errors.T @ unit_errors, beyond_noise) + spread.T @ spread


def freedom_of(record: CrossValidation) -> int:
    """Return the degrees of freedom of the cross-validated error.

    G groups give G - 1, as in a textbook prediction interval. Without groups, the distinct left-out
    θ are counted, which `record.values` holds.
    """
    return max(record.groups - 1, 1) if record.groups else record.values + _EXTRA_FREEDOM


class Interval(NamedTuple):
    """An estimate in the user's units, and its uncertainty.

    Attributes:
        covariance: the covariance of θ, or of ln θ where `in_ratios`.
        freedom: the degrees of freedom of Student's t.
    """

    params: Float[np.ndarray, " p"]
    covariance: Float[np.ndarray, "p p"]
    freedom: Any
    in_ratios: Bool[AnyArray, " p"]

    def half_width(self, level: float = USUAL_LEVEL) -> Float[np.ndarray, " p"]:
        """Return the interval's half-width in θ, or in ln θ where `in_ratios`."""
        return student_quantile(self.freedom, level) * np.sqrt(np.diag(self.covariance))

    def ends(self, level: float = USUAL_LEVEL) -> Float[np.ndarray, "2 p"]:
        """Return the interval's lower and upper ends, in the user's units."""
        steps = np.outer([-1, 1], self.half_width(level))
        ratios = np.exp(np.clip(steps, -_MOST_LOG, _MOST_LOG))
        return np.where(self.in_ratios, self.params * ratios, self.params + steps)

    @property
    def sizes(self) -> Float[np.ndarray, " p"]:
        """Return the factors that turn a small error into the user's units."""
        return np.where(self.in_ratios, self.params, 1.0)


def interval_of(
    record: CrossValidation,
    members: list[int],
    weights: Float[np.ndarray, "members p"],
    estimates: Float[np.ndarray, "members p"],
    mean: Float[np.ndarray, " p"],
    noise: Float[np.ndarray, "p p"],
    regression_share: Any = 1.0,
) -> Interval:
    """Return the interval around `mean`, the weighted mean of some members' `estimates`.

    `members` are their indices in `record`. `noise` is the covariance that the recording's own
    noise gives the mean. It, `estimates` and `mean` are in the user's units. A parameter without
    noise is one that the user holds fixed by equal bounds, so nothing is added to its variance.

    A model of the dynamics knows its noise well, which raises the degrees of freedom by
    Satterthwaite's rule. A regression takes its misfit for noise, and so does not raise them.
    `regression_share` is the weight of the regressions (the windows and the summaries) for each
    parameter.
    """
    deviations = record.error_scale(estimates) - record.error_scale(mean)
    # Like `error_scale`, this converts to ln θ where the labels span decades.
    noise = scaled(noise, record.sizes(mean) ** -2)
    of_members = record.errors[members], record.variances[members], record.left_out
    added = scaled(_model_covariance(*of_members, weights, deviations), np.diag(noise) > 0)
    share = np.diag(added) / (np.diag(noise + added) + TINY)
    freedom = freedom_of(record) / np.maximum(share, regression_share).clip(ROUNDING) ** 2
    return Interval(mean, noise + added, freedom, record.in_ratios)


def interval_alone(estimate: Any, bias: Float[AnyArray, " p"], box: Box) -> Interval:
    """Return the interval of the one-step model's PointEstimate, where that model answers alone.

    `estimate` is in the unit cube of `box`, where each parameter runs from 0 to 1. `bias` is the
    variance that the model's cross-validation adds, in the user's units.
    """
    covariance = scaled(estimate.covariance, box.span**2) + np.diag(bias * (box.span > 0))
    return Interval(box.at(estimate.unit), covariance, estimate.freedom, np.zeros(len(bias), bool))


def usual_half_width(record: CrossValidation, in_known_group: bool = False) -> np.ndarray:
    """Return the 95% half-width on a recording like the known ones, if the members agree.

    With `in_known_group`, it is that for a recording from one of the known groups (specimens or
    days). It then rests only on the runs that were left out by level, and not with their whole
    group.
    """
    kept = record.left_out.between if in_known_group else np.s_[:]
    errors, left_out = record.errors[:, kept], record.left_out.take(kept)
    added = _model_covariance(
        errors, record.variances, left_out, record.weights, 0 * record.weights
    )
    freedom = freedom_of(dataclasses.replace(record, groups=0) if in_known_group else record)
    noise = np.sum(record.weights * record.variances, axis=0)
    return student_quantile(freedom) * np.sqrt(noise + np.diag(added))


def with_verdict(record: CrossValidation, box: Box) -> CrossValidation:
    """Return the record with the usual half-width, and which parameters could be identified.

    A parameter passes if its interval is narrower than its range, it was not only changed together
    with others, and the left-out runs' estimates err less than the constant guess that suits them
    best. Where one level alone was left out, that guess would be exact, so its error is then taken
    over a uniform spread of truths across the range `box`.
    """
    half_width, spans = usual_half_width(record), record.error_scale_spans(box)
    truths, estimates = map(record.error_scale, (record.truths, record.estimates))
    guessed = np.where(count_levels(record.truths) > 1, truths.var(0), UNIFORM_VARIANCE * spans**2)
    beats_guessing = np.mean((estimates - truths) ** 2, axis=0) < guessed
    passed = beats_guessing & (2 * half_width < spans) & ~moved_together(record.labels)
    return dataclasses.replace(record, half_width=half_width, passed=passed)
