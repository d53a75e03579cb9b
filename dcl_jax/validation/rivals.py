"""The rule that stops a kind of model early: can it still earn a share of the ensemble?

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

# Errors within this many times their own noise are the work of that noise.
_NOISE_LIMITED = 1.8


def has_a_chance(known: Known, rivals: Sequence[Scores], own: Scores, gain: float = 1.0) -> bool:
    """The scores are in the unit cube of Π. A kind without rivals always has a chance."""
    if not rivals:
        return True
    rivals = [on_own_scale(each, known) for each in rivals]
    hoped = own._replace(errors=own.errors / (gain if _are_noise_limited(known, rivals) else 1))
    *others, weights = candidate_weights([*rivals, on_own_scale(hoped, known)], known)
    standings = weights.sum(0) / np.concatenate(others).sum(0)
    return bool(standings[known.box.span > 0].max() >= NEGLIGIBLE)


def _are_noise_limited(known: Known, scores: Sequence[Scores]) -> bool:
    weights = np.concatenate(candidate_weights(scores, known))
    errors = known.left_out.mean(np.concatenate([each.errors for each in scores]) ** 2)
    noise = np.concatenate([each.variances.mean(1) for each in scores])
    ratios = np.sum(weights * errors, axis=0) / (np.sum(weights * noise, axis=0) + TINY)
    return bool((ratios[known.box.span > 0] < _NOISE_LIMITED**2).any())
