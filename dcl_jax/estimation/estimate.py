"""This module defines the result of `identify`, and how it is printed.

In shapes, p counts the parameters, n the outputs, and "rows" the query's transitions.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import ByName
from dcl_jax.models.one_step.model import ONE_STEP_NAME
from dcl_jax.runtime.display import Shown, Table, with_interval
from dcl_jax.runtime.numbers import USUAL_LEVEL


class Vote(NamedTuple):
    """One member's estimate, and its share of the result for each parameter."""

    params: Float[np.ndarray, " p"]
    weight: Float[np.ndarray, " p"]


@dataclass(frozen=True, repr=False)
class Estimate(Shown):
    """The estimated parameters, and how far to trust them. Printing gives a table.

    Attributes:
        names, params: the parameters' names, and their estimates.
        lower, upper: the ends of the intervals at the confidence `level`, cut only at bounds that
            you gave.
        covariance: the covariance that measurement noise and the model's own error give together.
        warnings: reasons for doubt, in plain words. The list is empty when all is well.
        loss: the mean over rows of the squared residuals, summed over states, in your units.
        converged: whether the searches of members with at least half of the weight converged.
        loss_used: "one_step" if outputs were predicted from the measured past, or "simulation".
        segment: the most steps simulated from one fitted state, or 1 for the one-step loss.
        noise: the standard deviation by which each state's residuals were weighted.
        predicted, residuals: the fit to the state after each transition, and its errors.
        spikes: the number of residuals that were far enough out to be ignored.
        evaluations: the number of evaluations of the loss. Each column of a Jacobian counts as one.
        bounds: the Π that was searched.
        votes: the estimate and the weight of each member that was asked, by its name, the
            weightiest first.
        codes: a code for each warning, for programs to act on. The words may change, and the codes
            do not.
        gains, offsets: the calibration of the channels that you named, where
            reading = gain · truth + offset.

    `loss`, and the fields from `loss_used` to `spikes`, describe the member that led, at `params`.
    That is the weightiest one that predicts the outputs. Where it predicts nothing, as in a
    window's first rows, the residuals are 0.
    """

    names: tuple[str, ...]
    params: Float[np.ndarray, " p"]
    lower: Float[np.ndarray, " p"]
    upper: Float[np.ndarray, " p"]
    covariance: Float[np.ndarray, "p p"]
    warnings: list[str]
    loss: float
    converged: bool
    loss_used: str
    segment: int
    noise: Float[np.ndarray, " n"]
    predicted: Float[np.ndarray, "rows n"]
    residuals: Float[np.ndarray, "rows n"]
    spikes: int
    evaluations: int
    bounds: tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]
    votes: dict[str, Vote] = field(default_factory=dict)
    codes: list[str] = field(default_factory=list)
    gains: dict[str, float] = field(default_factory=dict)
    offsets: dict[str, float] = field(default_factory=dict)
    level: float = USUAL_LEVEL
    _between = "\n"

    @property
    def _is_one_step_alone(self) -> bool:
        # ONE_STEP_NAME is the one-step model's name.
        return set(self.votes) <= {ONE_STEP_NAME}

    def as_dict(self) -> dict[str, Any]:
        """Return the estimate as plain values for JSON, with the parameters by name."""

        def by_name(values: np.ndarray) -> dict[str, float]:
            aliases = {f"param[{index}]": name for index, name in enumerate(self.names)}
            return ByName.of(dict(zip(self.names, values.tolist(), strict=True)), aliases)

        votes = {
            name: {"params": by_name(vote.params), "weight": by_name(vote.weight)}
            for name, vote in self.votes.items()
        }
        named: dict = {key: by_name(getattr(self, key)) for key in ("params", "lower", "upper")}
        plain = ["warnings", "codes", "loss", "converged", "loss_used", "segment", "spikes"]
        plain += ["gains", "offsets", "level"]
        arrays = {"covariance": self.covariance.tolist(), "noise": self.noise.tolist()}
        return named | {key: getattr(self, key) for key in plain} | arrays | {"votes": votes}

    def _blocks(self) -> list[str | Table]:
        lines = [["parameter", "estimate", f"{100 * self.level:g}% interval"]]
        for name, *values in zip(self.names, self.params, self.lower, self.upper, strict=True):
            lines.append([name, *with_interval(*values)])
        transitions = f"{len(self.residuals):,} transitions"
        if self._is_one_step_alone:
            simulation = f"Simulation loss, up to {self.segment} steps at a time"
            summary = f"{'One-step loss' if self.segment == 1 else simulation}, over {transitions}."
            if self.spikes:
                summary += f" {self.spikes} outlying residual(s) were ignored."
        else:
            leader, vote = next(iter(self.votes.items()))
            summary = f"It read {transitions}. The member with the most weight is the {leader}"
            summary += f" ({vote.weight.mean():.0%})."
        calibrations = [f"Gain of {name}: {value:.4g}." for name, value in self.gains.items()]
        calibrations += [f"Offset of {name}: {value:.3g}." for name, value in self.offsets.items()]
        return [lines, *calibrations, summary, *(f"Warning: {text}" for text in self.warnings)]
