"""Model validation, which tells whether the learned equations can be believed.

`model.equations()` and the linearised model take their warnings from here. There are two tests. The
prediction errors on the known runs should be white, so an autoregression should predict little of
them. And in cross-validation, the model should identify θ nearly as well as the ensemble's best
member.
"""

import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import Columns
from dcl_jax.models.ensemble import Ensemble
from dcl_jax.models.whiteness import pattern_in_own_past

# At most _RUNS known runs are tested. Each error is predicted from up to _LAGS earlier ones.
_RUNS, _LAGS = 8, 24
# A warning is given if more than this share of the prediction errors' variance is predictable. A
# model that is as good as the true equations stays below it.
_PREDICTABLE = 0.05
# A warning is given if the cross-validated error in θ is over this many times the best member's.
_BEHIND = 3.0


def _predictable_share(errors: Float[np.ndarray, " rows"], step: float) -> float:
    """Return the share of the errors' variance that their own past predicts.

    `step` is the output's usual change in one row, beside which tiny errors count as white. A few
    large errors must not decide the test, so the largest 1% are clipped.
    """
    limit = np.quantile(np.abs(errors), 0.99)
    return pattern_in_own_past(errors.clip(-limit, limit), _LAGS, step).share


def _left_unexplained(ensemble: Ensemble, member: int) -> float:
    """Return the largest predictable share of a member's errors, over the outputs.

    It is 0 if the ensemble has kept no known runs, and 1 if the predictions are not finite.
    """
    if ensemble.known is None:
        return 0.0
    known = jax.device_get(ensemble.known)
    errors, changes = [], []
    # The ensemble keeps pieces of the known runs. An even sample of the longer ones is tested.
    for index in known.long_enough[:: math.ceil(len(known.long_enough) / _RUNS)]:
        run = known.piece(index)
        prediction = ensemble.members[member].predict(run, known.values[index])
        measured, predicted, used = jax.device_get(prediction)
        run_errors = (measured - predicted)[used[:, 0]]
        # The first tenth is dropped, since the Kalman filter is still finding the state there.
        errors.append(run_errors[len(run_errors) // 10 :])
        changes.append(run.outputs - run.previous)
    joined = np.vstack(errors)
    steps = np.vstack(changes).std(0)
    return max(map(_predictable_share, joined.T, steps)) if np.isfinite(joined).all() else 1.0


def doubts(ensemble: Ensemble, member: int, columns: Columns, subject: str) -> Iterator[str]:
    """Yield a warning for each test that the member of this index fails.

    The member reads these `columns`, and `subject` is what the warnings call it.
    """
    if (share := _left_unexplained(ensemble, member)) > _PREDICTABLE:
        yield (
            f"These {subject} do not explain the known runs: {share:.0%} of the variance of their "
            "prediction errors could have been predicted. A state, an input or a term is missing."
        )
    validation = jax.device_get(ensemble.validation)
    # This is each member's root mean square error on the runs left out. The variance that it
    # expected from noise is added, so that errors that are small by luck do not set the standard.
    errors = np.sqrt(validation.left_out.mean(validation.errors**2) + validation.variances)
    for name, passed, error, best in zip(
        columns.params, validation.passed, errors[member], errors.min(0), strict=True
    ):
        if not passed:
            yield (
                f"The fit could not identify {name} on runs left out, so these {subject} do not "
                "explain its effect."
            )
        elif error > _BEHIND * best:
            yield (
                f"These {subject} do not explain the effect of {name} well: on runs left out, "
                f"their error in it is {error / best:.0f} times that of the best model."
            )
