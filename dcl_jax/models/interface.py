"""What every predictor offers, and what a kind of predictor brings to its trial."""

import abc
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.data.recordings import Rows, Run, runs_of
from dcl_jax.data.spikes import mend_spikes
from dcl_jax.data.wraps import find_quaternions, unflip
from dcl_jax.models.one_step.form import Box

# The most variants that one predictor averages.
MOST_VARIANTS = 8
# A standard deviation of this share of Π gives an interval as wide as Π itself.
VAGUE = 0.25
# Residuals this many times those of the worst known run belong to no known machine.
_STRANGE = 3.0


@dataclass(frozen=True)
class Settings:
    """The arguments of `identify`. A predictor takes those that apply to it."""

    box: Box
    loss: str = "auto"
    noise: Float[np.ndarray, " n"] | None = None
    search: str = "multistart"
    robust: bool = True
    seed: int = 0


@dataclass(frozen=True)
class Recorded:
    """A recording to identify, in the forms that predictors read."""

    rows: Rows
    robust: bool = True

    @cached_property
    def runs(self) -> list[Run]:
        runs = runs_of(self.rows)
        if quaternions := find_quaternions([run.outputs for run in runs]):
            runs = [run._replace(outputs=unflip(run.outputs, quaternions)) for run in runs]
        return list(map(mend_spikes, runs)) if self.robust else runs

    def rows_in_runs_of(self, least: int) -> Int[np.ndarray, " kept"]:
        lengths = np.array([len(run.inputs) for run in self.runs])
        return np.flatnonzero(np.repeat(lengths >= least, lengths))


class Residuals(NamedTuple):
    """A predictor's residuals in order of time, scaled to about 1 on the known runs.

    Attributes:
        values: column j is in proportion to output j's unit. It is 0 if that output is ignored.
        slopes: of the prediction, in the unit cube of the searched Π.
        rows: the transition whose end each residual is about.
        lead: rows from the newest output that was read to that end.
    """

    values: Float[np.ndarray, "count n"]
    slopes: Float[np.ndarray, "count n p"]
    rows: Int[np.ndarray, " count"]
    lead: int = 1


@dataclass(frozen=True)
class Fit:
    """One predictor's answer for one recording, in the unit cube of the searched Π.

    Attributes:
        covariance: as far as the recording itself shows. The trial adds what it cannot.
        blur: the squared error if all of the residual were to mimic a change in a parameter.
        doubts: warnings by their code, raised if predictors with half the weight agree.
        blind: parameters that show too faintly for the covariance to be trusted.
    """

    unit: Float[np.ndarray, " p"]
    covariance: Float[np.ndarray, "p p"]
    blur: Float[np.ndarray, " p"]
    converged: bool
    evaluations: int
    doubts: dict[str, str]
    blind: Bool[np.ndarray, " p"]

    @property
    def excused(self) -> Float[np.ndarray, " p"]:
        """The part of a squared error on trial that the recording itself is to blame for."""
        return np.diag(self.covariance)


def unexplained(excess: float) -> dict[str, str]:
    """A ballot's doubts, given its residuals' size over that of the worst known run."""
    text = (
        f"No parameter value explains the recording: its residuals are {excess:.3g} times "
        "those of any known run. Is this the same machine, in the same units?"
    )
    return {"unexplained": text} if excess > _STRANGE else {}


class Predictor(eqx.Module):
    """Predicts a recording under each θ, and votes for the θ that predicts it best."""

    @abc.abstractmethod
    def ballots(self, queries: Sequence[Recorded], settings: Settings) -> Iterable[Fit | None]:
        """None for a query that is too short. The device may work on until they are read."""

    @abc.abstractmethod
    def loss(self, query: Recorded) -> Callable[..., Float[Array, ""]] | None:
        """A JAX function of θ, or None for a query that is too short."""

    @abc.abstractmethod
    def misfit(self, query: Recorded, box: Box, unit: Float[np.ndarray, " p"]) -> Residuals | None:
        """At one θ, or None for a query that is too short."""

    def misfit_behind(self, ballot: Fit, query: Recorded, box: Box) -> Residuals | None:
        """At its own estimate. A predictor may have that at hand."""
        return self.misfit(query, box, ballot.unit)


class Scores(NamedTuple):
    """The ballots of some variants on the trial's recordings, in the unit cube of Π."""

    errors: Float[np.ndarray, "variants recordings p"]
    variances: Float[np.ndarray, "variants recordings p"]
    blurs: Float[np.ndarray, "variants recordings p"]


class Choice(NamedTuple):
    """A candidate, which of its variants vote, and their shares of its ballot."""

    candidate: int
    variants: Int[np.ndarray, " kept"]
    shares: Float[np.ndarray, "kept p"]


@dataclass(frozen=True)
class Candidates:
    """The candidates of one kind for a seat, as they did on trial. Only the seated are built.

    A candidate may enter several variants, such as ridges. Its ballot is their weighted mean.

    Attributes:
        scores: of each variant, and `owners` says whose it is.
        least_rows: the shortest run that each candidate can read.
        build: makes the predictors for some seats, fitted on all the data.
        without_fold: makes one seat's predictor as it stood trial in one fold.
        kept: candidates that are seated even if they lose, since they do more than vote.
    """

    names: list[str]
    least_rows: Int[np.ndarray, " candidates"]
    owners: Int[np.ndarray, " variants"]
    scores: Scores
    build: Callable[[Sequence[Choice]], Sequence[Predictor]]
    without_fold: Callable[[Choice, int], Predictor | None]
    kept: tuple[int, ...] = ()


def least_errors(entered: Sequence[Candidates]) -> Float[np.ndarray, " _"]:
    """The root mean square error of the best variant on each parameter; +inf if there is none."""
    squares = [np.mean(each.scores.errors**2 + each.scores.variances, axis=1) for each in entered]
    return np.sqrt(np.vstack(squares).min(0)) if squares else np.full(1, np.inf)
