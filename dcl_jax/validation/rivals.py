"""Early stopping, as in successive halving: can a model still earn a share of the ensemble?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcl_jax.runtime.numbers import TINY
from dcl_jax.validation.known import Known
from dcl_jax.validation.scores import Scores, on_own_scale
from dcl_jax.validation.selection import candidate_weights

# Errors within this many times their own noise are the work of that noise.
_NOISE_LIMITED = 1.8


class Rivals(NamedTuple):
    """The cheaper candidates' scores, on their own scale. Without any, no search is stopped."""

    known: Known
    scores: Sequence[Scores] = ()

    def standing(self, own: Scores, gain: float = 1.0) -> float:
        """A model's weight over that of all its rivals, for the parameter where it does best, if
        further work divided its errors by `gain`."""
        if not self.scores:
            return np.inf
        hoped = own._replace(errors=own.errors / gain)
        scores = [*self.scores, on_own_scale(hoped, self.known)]
        *others, weights = candidate_weights(scores, self.known)
        ratios = weights.sum(0) / np.concatenate(others).sum(0)
        return float(ratios[self.known.box.span > 0].max())

    @property
    def are_noise_limited(self) -> bool:
        """Only then can a model that filters the noise better come from far behind. Otherwise the
        runs differ in ways that no model of their dynamics knows of."""
        if not self.scores:
            return True
        weights = np.concatenate(candidate_weights(self.scores, self.known))
        errors = np.concatenate([self.known.left_out.mean(each.errors**2) for each in self.scores])
        noise = np.concatenate([each.variances.mean(1) for each in self.scores])
        ratios = np.sum(weights * errors, axis=0) / (np.sum(weights * noise, axis=0) + TINY)
        return bool((ratios[self.known.box.span > 0] < _NOISE_LIMITED**2).any())
