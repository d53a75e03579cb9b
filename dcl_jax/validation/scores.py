"""A candidate's errors on left-out runs, and what they say of the model fitted on all of them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.validation.known import Known

# A model that is right at the levels errs by less than a gap: in a root mean square, by this share.
_OF_A_GAP = 0.15
# Below any squared error, and far enough from zero that its powers stay finite.
EXACT = 1e-30
# Families of candidates: dynamics that θ alone sets, dynamics that also vary from run to run, and
# regressions straight to θ.
FIXED, VARYING, DIRECT = range(3)


class Scores(NamedTuple):
    """Of a candidate's variants on the left-out recordings, in the unit cube of Π."""

    errors: Float[np.ndarray, "variants recordings p"]
    variances: Float[np.ndarray, "variants recordings p"]
    residual_ratios: Float[np.ndarray, "variants recordings p"]
    family: int = FIXED

    def take(self, index: Any, family: int) -> "Scores":
        return Scores(
            self.errors[index], self.variances[index], self.residual_ratios[index], family
        )


def on_own_scale(scores: Scores, known: Known) -> Scores:
    """Where labels span decades, in the unit cube of ln θ."""
    own, (lower, upper), errors = known.in_ratios, known.box, scores.errors.copy()
    truths, spans, gains = known.truths[:, own], known.spans[own], np.ones(known.truths.shape)
    decades = own_spans(known)[own]
    estimates = np.clip(truths + spans * errors[..., own], lower[own], upper[own])
    errors[..., own], gains[:, own] = np.log(estimates / truths) / decades, spans / truths / decades
    variances, ratios = scores.variances * gains**2, scores.residual_ratios * gains**2
    return Scores(errors, variances, ratios, scores.family)


def across_smaller_gaps(
    errors: Float[np.ndarray, "variants recordings p"], variances: Any, known: Known
) -> Float[np.ndarray, "variants recordings p"]:
    """What the runs at a left-out level share beyond noise is an error of interpolation. It shrinks
    with the gaps once that level is back."""
    inside = known.left_out.clusters[:, None] == known.left_out.clusters
    shares = inside / inside.sum(1, keepdims=True)
    means, noise = shares @ errors, shares**2 @ (variances * np.ones_like(errors))
    beyond = np.maximum(1 - noise / (means**2 + EXACT), 0)
    return errors - means * (1 - np.sqrt(1 - beyond * (1 - known.gap_ratios**2)))


def with_all_levels(scores: Scores, known: Known) -> Scores:
    """What the scores say of a model that has all of the levels."""
    scaled = on_own_scale(scores, known)
    return scaled._replace(errors=across_smaller_gaps(scaled.errors, scaled.variances, known))


def own_spans(known: Known) -> Float[np.ndarray, " p"]:
    """Of θ, or of ln θ where errors are ratios."""
    (lower, upper), own, spans = known.box, known.in_ratios, np.array(known.box.span)
    spans[own] = np.log(upper[own] / lower[own])
    return spans


def within_gaps(
    errors: Float[np.ndarray, "members recordings p"], known: Known
) -> Float[np.ndarray, "members recordings p"]:
    """Caps a straight line's errors, where other tests show the model that has all levels."""
    between, levels = known.left_out.between, np.sort(known.levels, axis=0)
    levels[:, known.in_ratios] = np.log(levels[:, known.in_ratios])
    is_line = known.is_sparse & between[:, None] & ~between.all()
    most = np.where(is_line, _OF_A_GAP * np.diff(levels, axis=0).max(0), np.inf)
    return np.clip(errors, -most, most)
