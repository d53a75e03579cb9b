"""Early stopping, as in successive halving: can a model still earn a share of the ensemble?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcl_jax.validation.known import Known
from dcl_jax.validation.scores import Scores, with_all_levels
from dcl_jax.validation.weights import candidate_weights

# Errors within this many times their own noise are the work of that noise.
_NOISE_LIMITED = 1.8


class Rivals(NamedTuple):
    """The scores of the cheaper candidates in its family. Without any, no search is stopped."""

    known: Known
    scores: Sequence[Scores] = ()

    def standing(self, own: Scores, gain: float = 1.0) -> float:
        """A model's weight over the best rival's, for the parameter where it does best, if
        further work divided its errors by `gain`."""
        if not self.scores:
            return np.inf
        hoped = Scores(own.errors / gain, own.variances / gain**2, own.residual_ratios / gain**2)
        *others, weight = (
            each.sum(0) for each in candidate_weights([*self.scores, hoped], self.known)
        )
        return float((weight / np.max(others, axis=0))[self.known.box.span > 0].max())

    @property
    def are_noise_limited(self) -> bool:
        """Only then can a model that filters the noise better come from far behind. Otherwise the
        runs differ in ways that no model of their dynamics knows of."""
        if not self.scores:
            return True
        weights = np.concatenate(candidate_weights(self.scores, self.known))
        scores = [with_all_levels(each, self.known) for each in self.scores]
        errors = np.concatenate([self.known.left_out.mean(each.errors**2) for each in scores])
        noise = np.concatenate([each.variances.mean(1) for each in scores])
        ratios = np.sum(weights * errors, axis=0) / (np.sum(weights * noise, axis=0) + 1e-300)
        return bool((ratios[self.known.box.span > 0] < _NOISE_LIMITED**2).any())
