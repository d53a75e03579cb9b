"""The predictors that vote in `identify`, and how they did on trial."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.numbers import TINY

# A predictor with less than this share of the leader's weight has lost, and is not asked.
NEGLIGIBLE = 0.1


def bias_variance(squares: Any, noise: Any, runs: int) -> Any:
    """What mean squared errors hold beyond noise: at least the noise that the runs left behind."""
    return np.maximum(squares - noise, np.minimum(squares, noise) / runs)


class CrossValidation(eqx.Module):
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


# What the check of a recording measures in a predictor's residuals.
STATISTICS = "size", "input", "past", "change"


class Scatter(NamedTuple):
    """Of some logarithms over the known runs."""

    mean: Float[AnyArray, " k"]
    variance: Float[AnyArray, " k"]
    runs: Float[AnyArray, ""]


class ResidualTest(eqx.Module):
    """A seat whose residuals are checked, and what they were like on the known runs.

    Attributes:
        roughness: the most that they changed from row to row, for each output.
        swings: the root mean square of each swing in θ, in the user's units.
    """

    seat: int = eqx.field(static=True)
    symptoms: Scatter
    roughness: Float[AnyArray, " n"]
    swings: Float[AnyArray, "2 p"]


class Baseline(eqx.Module):
    """What an ordinary recording is like. The first examiner that can read one checks it.

    Attributes:
        input_noise: the most that each input showed.
    """

    examiners: tuple[ResidualTest, ...]
    motion: Scatter
    input_noise: Float[AnyArray, " m"]
    rows: Float[AnyArray, ""]


class Panel(eqx.Module):
    """The first seat belongs to the model that holds the panel, and the rest to `others`.

    Attributes:
        notes: on known runs that disagree, and on predictors that could not stand trial.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    others: tuple[eqx.Module, ...]
    trial: CrossValidation
    baseline: Baseline
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def simulators(self) -> list[int]:
        """The seats of predictors that have `dynamics`, with which they can track and forecast."""
        return [at for at, each in enumerate(self.others, 1) if hasattr(each, "dynamics")]

    @property
    def simulator(self) -> int | None:
        """The one to use, unless the one-step model identifies better."""
        squares = np.mean(np.square(self.trial.errors), axis=1) + np.asarray(self.trial.variances)
        logs = np.log(squares + TINY)[:, np.ptp(self.trial.truths, axis=0) > 0].sum(1)
        return next((at for at in self.simulators if logs[at] < logs[0]), None)
