"""A readable report of a fit: how well it identifies, and what its one-step model is like."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcl_jax.models.one_step.errors import Errors
from dcl_jax.validation.record import NEGLIGIBLE, CrossValidation, Panel

_LISTED_PREDICTORS = 5
# The one-step model's error, in half-widths of the vote's interval, that deserves a note.
_FAR_BEHIND = 5.0
_MEASURED_ON = {
    "values": "on parameter values left out",
    "runs": "on runs left out",
    "rows": "on rows left out",
    "none": "on the training rows",
}


def format_table(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


@dataclass(frozen=True, repr=False)
class FitReport:
    """Print it, or read its fields. All figures are in the user's units.

    Attributes:
        accuracy: the usual half-width of a 95% interval, for each parameter that passed its trial.
        judged_runs, judged_values: how many the trial identified. 0 where there was no trial.
        predictors: each one's share of the vote on a recording like the known ones.
        errors: root mean square one-step error of each state.
        widths: the distance along each coordinate at which the kernel falls to 1/e.
        hold_out: what was left out to measure `errors`: "values", "runs", "rows" or "none".
        notes: parameters that cannot be identified, and other cautions.
    """

    rows: int
    rank: int
    control_degree: int
    hold_out: str
    errors: dict[str, float]
    typical_change: dict[str, float]
    ridge: dict[str, float]
    widths: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    notes: list[str]
    accuracy: dict[str, float] = field(default_factory=dict)
    judged_runs: int = 0
    judged_values: int = 0
    predictors: dict[str, float] = field(default_factory=dict)

    def _opening(self) -> list[str]:
        if not self.judged_runs:
            return []
        runs, values = _counted(self.judged_runs, "run"), _counted(self.judged_values, "value")
        judged = f"{runs} at {values} left out" if self.hold_out == "values" else f"{runs} left out"
        lines = [
            f"{name} is identified to about ±{_rounded(reach)}{_unit(name)}, judged on {judged}."
            for name, reach in self.accuracy.items()
        ]
        shares = [["share", "predictor"]] + [
            [f"{share:.0%}", name] for name, share in self.predictors.items() if round(share, 2)
        ]
        if rest := shares[1 + _LISTED_PREDICTORS :]:
            total = sum(list(self.predictors.values())[_LISTED_PREDICTORS:])
            shares[-len(rest) :] = [[f"{total:.0%}", f"{len(rest)} more"]]
        if not lines:
            return [f"No parameter could be identified, judged on {judged}."]
        return ["\n".join(lines), format_table(shares)]

    def __repr__(self) -> str:
        states = [["state", "error", "typical change", "ridge"]] + [
            [name, f"{error:.2g}", f"{self.typical_change[name]:.2g}", f"{self.ridge[name]:.0e}"]
            for name, error in self.errors.items()
        ]
        widths = [["coordinate", "width", "trained range"]] + [
            [
                name,
                f"{width:.3g}" if np.isfinite(width) else "unused",
                "{:.4g} to {:.4g}".format(*self.bounds[name]) if name in self.bounds else "",
            ]
            for name, width in self.widths.items()
        ]
        heading = (
            f"{self.rows:,} transitions, rank {self.rank:,}, degree {self.control_degree} in the "
            f"controls.\nOne-step errors {_MEASURED_ON[self.hold_out]}:"
        )
        tables = [format_table(table) for table in (states, widths) if len(table) > 1]
        return "\n\n".join(
            [*self._opening(), heading, *tables, *(f"Note: {note}" for note in self.notes)]
        )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _unit(name: str) -> str:
    """From a name such as "mass [kg]"."""
    found = re.search(r"[\[(]([^\[\]()]*[^\d\s\[\]()][^\[\]()]*)[\])]\s*$", name)
    return f" {found[1].strip()}" if found else ""


def trial_fields(names: tuple[str, ...], panel: Panel) -> dict[str, Any]:
    trial = panel.trial
    reaches = zip(names, trial.reach.tolist(), trial.passed, strict=True)
    shares = trial.weights[:, trial.passed | ~trial.passed.any()].mean(1)
    return {
        "accuracy": {name: reach for name, reach, passed in reaches if passed},
        "judged_runs": trial.runs,
        "judged_values": trial.values,
        "predictors": {panel.names[at]: float(shares[at]) for at in np.argsort(-shares)},
    }


def simulator_notes(panel: Panel) -> list[str]:
    """Which model forecasts and tracks, and whether it is any good."""
    trial, seat = panel.trial, panel.simulator
    notes, shares = list(panel.notes), trial.weights[:, trial.passed].sum(1)

    def is_far_behind(at: int) -> bool:
        return bool(
            (np.abs(trial.errors[at]).mean(0) > _FAR_BEHIND * trial.reach)[trial.passed].any()
        )

    users = "forecast, predict, track and design_input"
    for at in panel.simulators:
        if shares[at] < NEGLIGIBLE * shares.max():
            still = f" {users} still rest on it, so their bands may be wide." if at == seat else ""
            notes.append(f"The {panel.names[at]} lost its trial, and has next to no vote.{still}")
    if is_far_behind(0):
        resting = "rollout, profile" + (" and sensitivity" if seat else f", sensitivity, {users}")
        cure = (
            "Use forecast."
            if seat
            else "If some states are not measured, or an input acts late, fit with delays."
        )
        notes.append(f"The one-step model is far behind, and only {resting} rest on it. {cure}")
    return notes


def parameter_notes(
    names: tuple[str, ...], errors: Errors, trial: CrossValidation | None
) -> list[str]:
    notes, passed = [], errors.has_effect if trial is None else trial.passed
    for name, levels, has_effect, is_told in zip(
        names, errors.levels, errors.has_effect, passed, strict=True
    ):
        if levels == 1:
            notes.append(f"{name} never varies, so it cannot be identified. Record other values.")
        elif not is_told and has_effect:
            notes.append(
                f"{name} changes the recordings, but no predictor could tell it from runs that "
                "were left out. Record more runs, at more values, or with a stronger input."
            )
        elif not is_told:
            notes.append(f"{name} has no effect on the recorded states that the fit can detect.")
        elif levels == 2:
            notes.append(
                f"{name} takes only two values, so nothing checks the model between them. "
                "Record a third."
            )
    if trial is not None and errors.hold_out == "runs":
        notes.append(
            "The trial left out runs, not values. It shows how runs at the recorded values "
            "scatter, and cannot show the error between those values."
        )
    return notes
