"""The predictors that vote in `identify`, and how they did on trial."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.runtime.checks import AnyArray

# A predictor with less than this share of the leader's weight has lost, and is not asked.
NEGLIGIBLE = 0.1


def bias_variance(squares: Any, noise: Any, runs: int) -> Any:
    """What mean squared errors hold beyond noise: at least the noise that the runs left behind."""
    return np.maximum(squares - noise, np.minimum(squares, noise) / runs)


class Trial(eqx.Module):
    """How each seated predictor identified the runs that it was fitted without, in the user's
    units. A run is a recording here once for each fold that left it out.

    Attributes:
        weights: each predictor's share of the vote on a recording like these.
        variances: what those recordings themselves showed of each predictor's error, on average.
        estimates: the vote on each recording, with weights that its own fold did not choose.
        reach: the usual half-width of an interval.
        passed: whether any predictor told more of a parameter than its range does.
        runs, values: how many distinct ones were judged.
    """

    weights: Float[AnyArray, "seats p"]
    errors: Float[AnyArray, "seats recordings p"]
    variances: Float[AnyArray, "seats p"]
    truths: Float[AnyArray, "recordings p"]
    estimates: Float[AnyArray, "recordings p"]
    reach: Float[AnyArray, " p"]
    passed: Bool[AnyArray, " p"]
    runs: int = eqx.field(static=True)
    values: int = eqx.field(static=True)


class Panel(eqx.Module):
    """The first seat belongs to the model that holds the panel, and the rest to `others`.

    Attributes:
        notes: on the kinds of predictor that could not stand trial.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    others: tuple[eqx.Module, ...]
    trial: Trial
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def simulators(self) -> list[int]:
        """The seats of predictors that have `dynamics`, with which they can track and forecast."""
        return [at for at, each in enumerate(self.others, 1) if hasattr(each, "dynamics")]

    @property
    def simulator(self) -> int | None:
        """The one to use, unless the one-step model identifies better."""
        squares = np.mean(np.square(self.trial.errors), axis=1) + np.asarray(self.trial.variances)
        logs = np.log(squares + 1e-300)[:, np.ptp(self.trial.truths, axis=0) > 0].sum(1)
        return next((at for at in self.simulators if logs[at] < logs[0]), None)
