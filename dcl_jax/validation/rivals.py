"""Early stopping: a kind of model is stopped if it can no longer earn a share of the ensemble.

Each costly kind first takes a quick look at the runs. It goes on only if its scores would then get
more than a negligible weight beside those of the cheaper kinds, its rivals. Where the rivals'
errors are the work of noise, a model that filters that noise better may come from far behind, so
its errors are first divided by what it can hope to gain. Otherwise the runs differ in ways that no
model of their dynamics knows of, and further work would gain little.
"""

from collections.abc import Sequence

import numpy as np

from dcl_jax.runtime.numbers import TINY
from dcl_jax.validation.known import Known
from dcl_jax.validation.record import NEGLIGIBLE
from dcl_jax.validation.scores import Scores, on_own_scale
from dcl_jax.validation.selection import candidate_weights

# Errors are the work of noise if their root mean square is under this many times the standard
# deviation that the noise explains.
_NOISE_LIMITED = 1.8


def has_a_chance(known: Known, rivals: Sequence[Scores], scores: Scores, gain: float = 1.0) -> bool:
    """Return whether a kind with these `scores` could earn more than a negligible weight.

    All scores are in the unit cube of Π. `gain` is the factor by which the kind can hope to shrink
    its errors, if its rivals are limited by noise. A kind without rivals always has a chance.
    """
    if not rivals:
        return True
    rivals = [on_own_scale(rival, known) for rival in rivals]
    hoped = scores._replace(
        errors=scores.errors / (gain if _are_noise_limited(known, rivals) else 1)
    )
    *rival_weights, weights = candidate_weights([*rivals, on_own_scale(hoped, known)], known)
    standings = weights.sum(0) / np.concatenate(rival_weights).sum(0)
    return bool(standings[known.box.span > 0].max() >= NEGLIGIBLE)


def _are_noise_limited(known: Known, scores: Sequence[Scores]) -> bool:
    """Return whether noise explains these candidates' weighted errors in some parameter.

    Only a model that predicts the outputs can measure their noise. Where a regression straight to θ
    holds most of the weight, the runs differ by more than their dynamics, and the answer is no.
    """
    weights = np.concatenate(candidate_weights(scores, known))
    predicts = np.concatenate([np.full(len(rival.errors), rival.predicts) for rival in scores])
    errors = known.left_out.mean(np.concatenate([rival.errors for rival in scores]) ** 2)
    noise = np.concatenate([rival.variances.mean(1) for rival in scores])
    ratios = (weights * errors)[predicts].sum(0) / ((weights * noise)[predicts].sum(0) + TINY)
    predictors_lead = weights[predicts].sum(0) > weights.sum(0) / 2
    return bool((predictors_lead & (ratios < _NOISE_LIMITED**2))[known.box.span > 0].any())
