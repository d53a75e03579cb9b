"""Scores are a candidate model's errors on the runs that cross-validation left out.

Each kind of model returns them, and the ensemble's members and weights are chosen from them. A
variant is a candidate with one choice of settings, such as its ridge. In shapes, "recordings"
counts the left-out runs, and p the parameters.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.validation.known import KnownRuns

# These prior weights discount scores that flatter a model. TUNED_PRIOR is for the state-space and
# one-step models, whose terms and widths are chosen with all runs in view. QUICK_PRIOR is for the
# quick scores that decide whether a costly fit goes on. They take one Gauss-Newton step from the
# true θ in place of a search, and so flatter more.
TUNED_PRIOR, QUICK_PRIOR = 1 / 4, 1 / 16


class Scores(NamedTuple):
    """How a candidate's variants identified the left-out runs.

    Kinds of model give them in the unit cube of Π, where each parameter runs from 0 to 1.
    `on_error_scale` converts them.

    Attributes:
        errors: each estimate less the truth.
        variances: the error variances that each variant expected from noise alone.
        residual_ratios: the squared residuals over the squared sensitivities to θ. That would be
            the squared error if all of the residual mimicked a change of θ.
        family: the name of its type of model, such as the windows with fixed weights. Variants
            compete within a family, and then the families compete.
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


def on_error_scale(scores: Scores, known: KnownRuns) -> Scores:
    """Return the scores in the user's units, or in ln θ for labels that span decades."""
    logged, truths = known.in_ratios, known.truths
    errors = scores.errors * known.spans
    estimates = np.clip(truths + errors, *known.box)
    errors[..., logged] = np.log(estimates[..., logged] / truths[:, logged])
    gains = (known.spans / np.where(logged, truths, 1)) ** 2
    variances, ratios = gains * scores.variances, gains * scores.residual_ratios
    return scores._replace(errors=errors, variances=variances, residual_ratios=ratios)
