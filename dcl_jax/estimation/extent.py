"""This module turns a reading into the interval that the user gets.

A reading holds the members' estimates for one recording, and the interval of
`validation.intervals`. `identify` widens that interval if the residuals are unlike the known runs'.
It is then extended to hold what its formula cannot know of: values that cross-validation did not
test, the θ that would follow from a diagnosed cause (such as a sensor's gain) or from Hausman's
test, and the whole range of a parameter that is not identifiable. Only the user's bounds cut it.

Hausman's test compares the summaries, a regression straight to θ, with the members that predict the
outputs. The regression may be the more precise, but it can read θ from what merely went along with
θ in the known runs, such as an amplitude. A sensor's gain then misleads it, and it has no residuals
to show that. Where it departs from the others by more than it did in cross-validation, they may be
right.

For each of the p parameters, let d be the estimate of the members that predict, less that of the
whole ensemble, and let s be the root mean square of d in cross-validation. The part of d that is
beyond chance is

    d · √max(1 - (2 s / d)², 0).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.diagnostics.doubts import Cause
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.runtime.numbers import TINY, UNIFORM_VARIANCE
from dcl_jax.validation.intervals import scaled
from dcl_jax.validation.untested import untested_truths

# A departure of up to this many times its root mean square in cross-validation is chance.
_CHANCE = 2.0
# An interval that was extended over untested values needs no warning, unless it then covers more
# than this share of Π, and so tells little.
_MOST_OF_RANGE = 0.5


class Extent(NamedTuple):
    """The interval's ends and the covariance, in the user's units.

    Attributes:
        is_untested: for each parameter, whether untested values have widened its interval to over
            half of Π.
    """

    ends: Float[np.ndarray, "2 p"]
    covariance: Float[np.ndarray, "p p"]
    is_untested: Bool[np.ndarray, " p"]


def _without_regression(identifier: Identifier, reading: Reading) -> Float[np.ndarray, " p"]:
    """Return the estimate, moved toward the members that predict as far as Hausman's test asks."""
    validation = identifier.validation
    members = list(reading.estimates)
    predicts = np.array([identifier.members[member].predicts for member in members])
    if predicts.all() or not predicts.any():
        return reading.interval.params
    estimates = identifier.settings.box.at(reading.units)
    predictor_weights = reading.weights * predicts[:, None]
    contrast = predictor_weights / predictor_weights.sum(0) - reading.weights
    # This is d, in ln θ where labels span decades. `by_chance` below is (2 s)².
    departure = np.sum(contrast * validation.error_scale(estimates), axis=0)
    in_folds = np.einsum("sp,srp->rp", contrast, validation.errors[members])
    by_chance = _CHANCE**2 * validation.left_out.mean(in_folds[None] ** 2)[0]
    real_share = np.maximum(1 - by_chance / (departure**2 + TINY), 0)
    return reading.interval.params + np.sum(contrast * estimates, axis=0) * np.sqrt(real_share)


def extent_of(
    identifier: Identifier,
    reading: Reading,
    cause: Cause | None,
    is_vague: Bool[np.ndarray, " p"],
    level: float,
    is_bounded: Bool[np.ndarray, " p"] | bool,
) -> Extent:
    """Return the final interval at the confidence `level`, and its covariance.

    `is_vague` marks the parameters that are not identifiable, whose variance is at least that of a
    uniform distribution over Π. `is_bounded` marks those whose searched range is the user's.
    """
    box, interval, validation = identifier.settings.box, reading.interval, identifier.validation
    if reading.finding is not None:
        interval = interval._replace(covariance=reading.finding.widening * interval.covariance)
    by_cause = cause.answers if cause else []
    answers = np.vstack([interval.params, _without_regression(identifier, reading), *by_cause])
    # The interval's lower half is laid below the least answer, and its upper above the greatest.
    ends = interval.ends(level) - interval.params + [answers.min(0), answers.max(0)]
    is_untested = np.zeros(len(is_vague), bool)
    if validation is not None:
        ends = untested_truths(validation, ends)
        usual = interval.ends()
        extended = np.ptp(untested_truths(validation, usual), axis=0)
        is_untested = extended > np.maximum(np.ptp(usual, axis=0), _MOST_OF_RANGE * box.span)
    whole = np.minimum(ends[0], box.lower), np.maximum(ends[1], box.upper)
    ends = np.where(is_vague, whole, ends)
    # Where the interval is in ln θ, this converts its covariance to the user's units.
    covariance = scaled(interval.covariance, interval.sizes**2)
    lacking = np.maximum(UNIFORM_VARIANCE * box.span**2 - np.diag(covariance), 0)
    covariance += np.diag(is_vague * lacking + np.ptp(answers, axis=0) ** 2 / 2)
    return Extent(np.where(is_bounded, np.clip(ends, *box), ends), covariance, is_untested)
