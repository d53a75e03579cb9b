"""Whether the state-space model explains the known runs, so that its equations can be believed."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import Columns
from dcl_jax.models.ensemble import Ensemble
from dcl_jax.models.whiteness import pattern_in_own_past

# So many known runs are looked at, and their errors are predicted from up to so many earlier ones.
_RUNS, _LAGS = 8, 24
# Of the innovations' variance. A model that is as good as the true equations stays below it.
_PREDICTABLE = 0.05
# The model's cross-validated error in θ, over that of the best member.
_BEHIND = 3.0


def _predictable_share(errors: Float[np.ndarray, " rows"], step: float) -> float:
    """A few large errors must not decide the test, so they are cut."""
    limit = np.quantile(np.abs(errors), 0.99)
    return pattern_in_own_past(errors.clip(-limit, limit), _LAGS, step).share


def _left_unexplained(ensemble: Ensemble, at: int) -> float:
    if ensemble.known is None:
        return 0.0
    known, errors = jax.device_get(ensemble.known), []
    runs = known.long_enough[:: -(-len(known.long_enough) // _RUNS)]
    for run in runs:
        measured, predicted, used = jax.device_get(
            ensemble.members[at].predict(known.piece(run), known.values[run])
        )
        own = (measured - predicted)[used[:, 0]]
        # The first rows only find the state.
        errors.append(own[len(own) // 10 :])
    joined = np.vstack(errors)
    changes = [known.piece(run).outputs - known.piece(run).previous for run in runs]
    steps = np.vstack(changes).std(0)
    return max(map(_predictable_share, joined.T, steps)) if np.isfinite(joined).all() else 1.0


def doubts(ensemble: Ensemble, at: int, columns: Columns, subject: str) -> Iterator[str]:
    """Of member `at`, which reads these `columns`. `subject` is what the warnings call it."""
    if (share := _left_unexplained(ensemble, at)) > _PREDICTABLE:
        yield (
            f"These {subject} do not explain the known runs: {share:.0%} of the variance of their "
            "prediction errors could have been predicted. A state, an input or a term is missing."
        )
    known = jax.device_get(ensemble.validation)
    errors = np.sqrt(known.left_out.mean(known.errors**2) + known.variances)
    for name, passed, own, best in zip(
        columns.params, known.passed, errors[at], errors.min(0), strict=True
    ):
        if not passed:
            yield (
                f"The fit could not identify {name} on runs left out, so these {subject} do not "
                "explain its effect."
            )
        elif own > _BEHIND * best:
            yield (
                f"These {subject} do not explain the effect of {name} well: on runs left out, "
                f"their error in it is {own / best:.0f} times that of the best model."
            )
