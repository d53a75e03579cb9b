"""Scores are a candidate model's errors on the runs that cross-validation left out."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.validation.known import Known

# These prior weights discount scores that flatter a model. TUNED_PRIOR is for the state-space and
# one-step models, whose terms and widths are chosen with all runs in view. QUICK_PRIOR is for quick
# scores, by one Gauss-Newton step from the truth, which flatter more.
TUNED_PRIOR, QUICK_PRIOR = 1 / 4, 1 / 16


class Scores(NamedTuple):
    """How a candidate's variants identified the left-out runs.

    Kinds of model give them in the unit cube of Π, and `on_own_scale` converts them.

    Attributes:
        errors: each estimate less the truth.
        variances: the error variances that each variant expected from noise alone.
        residual_ratios: the squared residuals over the squared sensitivities to θ.
        family: the family's name. Variants compete within a family, and then the families compete.
        prior: the family's weight before any errors are seen, beside the usual 1.
        predicts: whether the model predicts the outputs, which a regression straight to θ does not.
    """

    errors: Float[np.ndarray, "variants recordings p"]
    variances: Float[np.ndarray, "variants recordings p"]
    residual_ratios: Float[np.ndarray, "variants recordings p"]
    family: str
    prior: float = 1.0
    predicts: bool = True

    def take(self, index: Any) -> "Scores":
        errors, variances, ratios = (field[index] for field in self[:3])
        return self._replace(errors=errors, variances=variances, residual_ratios=ratios)


def on_own_scale(scores: Scores, known: Known) -> Scores:
    """Return the scores in the user's units, or in ln θ for labels that span decades."""
    logged, truths = known.in_ratios, known.truths
    errors = scores.errors * known.spans
    estimates = np.clip(truths + errors, *known.box)
    errors[..., logged] = np.log(estimates[..., logged] / truths[:, logged])
    gains = (known.spans / np.where(logged, truths, 1)) ** 2
    variances, ratios = gains * scores.variances, gains * scores.residual_ratios
    return scores._replace(errors=errors, variances=variances, residual_ratios=ratios)
