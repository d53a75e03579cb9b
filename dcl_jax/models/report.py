"""The report of a fit says in words how well it identifies, and what its estimates rest on.

`Model.report` builds it by `make_report`. A `record` is the ensemble's record of cross-validation,
in which `passed` marks the parameters that could be identified. A `form` holds the arrays of the
one-step model. A block is one paragraph or one table of the printed report.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Float

from dcl_jax.data.channels import Channels
from dcl_jax.data.columns import ByName, Columns, coordinate_names, numbered_names
from dcl_jax.data.redundancy import relations
from dcl_jax.kernels import Gaussian
from dcl_jax.models.ensemble import Ensemble
from dcl_jax.models.one_step.form import Form
from dcl_jax.models.one_step.model import ONE_STEP_NAME, OneStep
from dcl_jax.models.state_space.model import StateSpaceModel
from dcl_jax.models.summaries.model import Summaries, leanings
from dcl_jax.models.windows.model import Window
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.display import Shown, Table, counted, rounded
from dcl_jax.validation.intervals import usual_half_width
from dcl_jax.validation.record import NEGLIGIBLE, CrossValidation
from dcl_jax.validation.region import Training
from dcl_jax.validation.untested import TOGETHER, moved_together, untested_gaps

# These are the kinds' names in `fit(predictors=...)`. Any other member goes by its own name.
_KIND_OF = {
    StateSpaceModel: "state_space",
    Window: "windows",
    Summaries: "summaries",
    OneStep: "one_step",
}
# The report describes each kind of model in these plain words.
_KINDS = {
    "state_space": "the state-space model: differential equations, learned from the runs",
    "windows": "the windows: regressions that predict the outputs from their recent past",
    "summaries": "the summaries: a regression from a run's statistics, such as its spectrum",
    "one_step": "the one-step model: a kernel model of the next state",
}
# A kind with less than this share of the weight is shown as having none.
_LEAST_WEIGHT = 0.005
# The summaries are explained for a parameter if they have the share _LEADING of its weight. The
# report then lists up to _LISTED_LEANINGS statistics, each of which accounts for at least the share
# _LEAST_LEANING of their estimate.
_LEADING, _LISTED_LEANINGS, _LEAST_LEANING = 0.25, 3, 0.05
# If a parameter has more labels than this, only their number and their range are printed.
_LISTED_LABELS = 40
# The one-step model gets a note if its mean error exceeds this many half-widths of the ensemble's
# interval.
_FAR_BEHIND = 5.0
_MEASURED_ON = {
    "values": "on parameter values left out",
    "groups": "on groups and values left out",
    "runs": "on runs left out",
    "rows": "on rows left out",
    "none": "on the training rows",
}
_SAME_SET_UP = (
    "That holds for the same specimen and set-up as in the known runs. For a new specimen or\n"
    "another day, record several, and give each run its group (group=, --group)."
)


@dataclass(frozen=True, repr=False)
class FitReport(Shown):
    """The report says how well a fit identifies, and what its estimates rest on.

    Print it, print `verbose()` for more, or read its fields. All figures are in the user's units.

    Attributes:
        accuracy: the usual half-width of a 95% interval, for each parameter that cross-validation
            could identify. With groups, it is for a new group.
        known_group_accuracy: the same for a group that was among the known runs.
        relative_accuracy: the half-width as a share of the value, for parameters whose labels span
            decades. Their `accuracy` is that at the top of the range. If a parameter can be
            identified only in a known group, the share is for such a group.
        judged_runs, judged_values, judged_groups: how many cross-validation left out, or 0.
        predictors: each member's weight in the ensemble, on a recording like the known ones.
        kinds: the same weights summed by kind, under the names that `predictors=` takes.
        leanings: for each parameter on which the summaries have much weight, the shares of their
            estimate that come from statistics such as "the mean of x".
        rows: the number of transitions that the fit read.
        bounds: the range of each state and each parameter in the known runs.
        typical_change: the root mean square change of each state in one step.
        errors: the root mean square one-step error of each state. Like `ridge` and `widths`, it is
            empty if the one-step model was left out.
        rank, control_degree, ridge: the one-step model's number of kernel centres, its polynomial
            degree in the controls, and its ridge for each state.
        widths: the distance along each coordinate at which that model's kernel falls to 1/e.
        hold_out: what was left out to measure `errors`: "groups", "values", "runs", "rows" or
            "none".
        labels: for each parameter, the values that the fit read and the number of runs at each. It
            is empty for single rows at scattered values, and for `fit_dcldmd`.
        notes: remarks on parameters that cannot be identified, and other cautions.
    """

    rows: int
    hold_out: str
    typical_change: dict[str, float]
    bounds: dict[str, tuple[float, float]]
    notes: list[str]
    rank: int = 0
    control_degree: int = 0
    errors: dict[str, float] = field(default_factory=dict)
    ridge: dict[str, float] = field(default_factory=dict)
    widths: dict[str, float] = field(default_factory=dict)
    accuracy: dict[str, float] = field(default_factory=dict)
    judged_runs: int = 0
    judged_values: int = 0
    predictors: dict[str, float] = field(default_factory=dict)
    judged_groups: int = 0
    known_group_accuracy: dict[str, float] = field(default_factory=dict)
    relative_accuracy: dict[str, float] = field(default_factory=dict)
    labels: dict[str, dict[float, int]] = field(default_factory=dict)
    kinds: dict[str, float] = field(default_factory=dict)
    leanings: dict[str, dict[str, float]] = field(default_factory=dict)

    def _about(self, name: str, half_width: float) -> str:
        """Return a half-width as text, in the parameter's unit or in percent of its value."""
        if name not in self.relative_accuracy:
            return f"±{rounded(half_width)}{_unit(name)}"
        return f"±{rounded(100 * half_width / self.bounds[name][1])}%"

    def _promise(self, name: str, basis: str) -> str:
        """Return the sentence on one parameter's accuracy. `basis` says how that was tested."""
        if name not in self.accuracy:
            about = self._about(name, self.known_group_accuracy[name])
            return f"{name} is identified only in a known group, to about {about}, {basis}"
        text = f"{name} is identified to about {self._about(name, self.accuracy[name])}"
        if self.judged_groups:
            text += " in a new group"
        if name in self.known_group_accuracy:
            text += f" and {self._about(name, self.known_group_accuracy[name])} in a known one"
        return f"{text}, {basis}"

    def accuracy_blocks(self) -> list[str | Table]:
        """Return the paragraph on how well each parameter is identified, if that was tested."""
        if not self.judged_runs:
            return []
        runs, values = counted(self.judged_runs, "run"), counted(self.judged_values, "value")
        where = {"values": f" at {values}", "groups": f" of {counted(self.judged_groups, 'group')}"}
        basis = f"cross-validated on {runs}{where.get(self.hold_out, '')} left out."
        lines = [self._promise(name, basis) for name in self.accuracy | self.known_group_accuracy]
        if not lines:
            return [f"No parameter could be identified, {basis}"]
        return ["\n".join(lines if self.judged_groups else [*lines, _SAME_SET_UP])]

    def basis_blocks(self) -> list[str | Table]:
        """Return the table of the kinds' weights, and sentences on what the summaries lean on."""
        weights = [
            [f"{share:.0%}", _KINDS.get(kind, kind)]
            for kind, share in self.kinds.items()
            if share >= _LEAST_WEIGHT
        ]
        blocks: list[str | Table] = [[["weight", "kind of model"], *weights]] if weights else []
        for name, shares in self.leanings.items():
            leading = [key for key in shares if shares[key] >= _LEAST_LEANING][:_LISTED_LEANINGS]
            listed = ", ".join(f"{phrase} ({shares[phrase]:.0%})" for phrase in leading)
            listed = listed or "no statistic in particular"
            is_by_mean = any(phrase.startswith("the mean") for phrase in leading)
            caution = " A zero that drifts would pass for a change in it." if is_by_mean else ""
            blocks.append(f"For {name}, the summaries lean most on {listed}.{caution}")
        return blocks

    def label_blocks(self) -> list[str | Table]:
        """Return a sentence for each parameter, which lists the labels that the fit read."""
        return [_describe_labels(name, runs) for name, runs in self.labels.items()]

    def _one_step_blocks(self, is_verbose: bool) -> list[str | Table]:
        """Return the one-step model's errors, and if verbose its rank, ridges and widths."""
        if not self.errors:
            return ["The one-step model was left out."] if is_verbose else []
        title = f"Errors in predicting one step, {_MEASURED_ON[self.hold_out]}:"
        states = [["state", "error", "typical change", "ridge"]]
        for name, error in self.errors.items():
            figures = error, self.typical_change[name], self.ridge[name]
            states.append([name, *map(rounded, figures)])
        if not is_verbose:
            return [title, [row[:-1] for row in states]]
        widths = [["coordinate", "width", "trained range"]]
        for name, width in self.widths.items():
            trained = "{:.4g} to {:.4g}".format(*self.bounds[name]) if name in self.bounds else ""
            widths.append([name, rounded(width) if np.isfinite(width) else "unused", trained])
        shape = (
            f"The one-step model has rank {self.rank:,}, and degree {self.control_degree} in the "
            "controls."
        )
        return [shape, title, states, widths] if self.widths else [shape, title, states]

    def _blocks(self, is_verbose: bool = False) -> list[str | Table]:
        """Return all paragraphs and tables of the report, in the order of printing."""
        blocks = [*self.accuracy_blocks(), *self.basis_blocks()]
        if is_verbose and self.predictors:
            members = [[f"{share:.0%}", name] for name, share in self.predictors.items()]
            blocks.append([["weight", "member of the ensemble"], *members])
        blocks += [*self.label_blocks(), f"The fit read {self.rows:,} transitions."]
        if is_verbose or not self.kinds or self.kinds.get("one_step", 0) >= _LEAST_WEIGHT:
            blocks += self._one_step_blocks(is_verbose)
        return [*blocks, *(f"Note: {note}" for note in self.notes)]

    def verbose(self) -> str:
        """Return the report's text with each member's weight and the one-step model's settings."""
        return self._as_text(self._blocks(is_verbose=True))


def _describe_labels(name: str, runs: dict[float, int]) -> str:
    if len(runs) > _LISTED_LABELS:
        return f"Labels read for {name}: {len(runs)} values from {min(runs):g} to {max(runs):g}."
    listed = ", ".join(f"{value:.8g} ({counted(count, 'run')})" for value, count in runs.items())
    return f"Labels read for {name}: {listed}."


def _runs_by_label(
    names: Sequence[str], label_counts: Float[AnyArray, "labels columns"]
) -> dict[str, dict[float, int]]:
    """Return for each parameter the number of runs at each of its values.

    A row of `label_counts` holds one label, followed by the number of runs that have it.
    """
    counts = label_counts[:, -1]
    return {
        name: {value: int(counts[column == value].sum()) for value in np.unique(column).tolist()}
        for name, column in zip(names, label_counts[:, :-1].T, strict=True)
    }


def _unit(name: str) -> str:
    """Return the unit in a name such as "mass [kg]" after a space, or "" if the name has none."""
    match = re.search(r"[\[(]([^\[\]()]*[^\d\s\[\]()][^\[\]()]*)[\])]\s*$", name)
    return f" {match[1].strip()}" if match else ""


def _named(names: Sequence[str], values: Any) -> dict[str, Any]:
    return dict(zip(names, values.tolist(), strict=True))


def _one_step_fields(form: Form, channels: Channels, columns: Columns) -> dict[str, Any]:
    """Return the report's fields on the one-step model. An unused coordinate has infinite width."""
    basis = form.basis
    widths = {}
    if isinstance(basis.kernel, Gaussian):
        # The kernel is exp(-distance² / width), on coordinates that were multiplied by these gains.
        gains = np.concatenate([basis.state_scaling.gain, basis.param_scaling.gain])
        used = coordinate_names(form.columns, form.delays)
        widths = dict.fromkeys(coordinate_names(columns, form.delays), np.inf)
        with np.errstate(divide="ignore"):
            widths |= _named(used, basis.kernel.width**0.5 / gains)
    ridges = _named(form.columns.states, form.errors.ridge)
    return {
        "rank": int(form.weights.any(axis=1).sum()),
        "control_degree": len(basis.control_powers) - 1 if form.columns.controls else 0,
        "errors": _named(columns.states, channels.outputs.deviations(form.errors.one_step)),
        "ridge": dict.fromkeys(columns.states, 0.0) | ridges,
        "widths": widths,
    }


def make_report(
    training: Training,
    form: Form | None,
    ensemble: Ensemble | None,
    channels: Channels,
    columns: Columns,
) -> FitReport:
    """Return the report of a fit.

    `columns` names all outputs and inputs. The fit may have left out redundant ones, so `training`,
    `form` and `ensemble` know only the rest, and `channels` maps those back to all.
    """
    region, outputs, label_counts = training.region, channels.outputs, training.label_counts
    ends = outputs.expand(np.array(region.states)[:, : len(region.change)])
    bounds = _named(columns.states, np.sort(ends, axis=0).T)
    bounds |= _named(columns.params, np.column_stack(region.params))
    notes = [
        f"{name} is {relation} in the known runs, and was left out."
        for name, relation in relations(channels, columns)
    ]
    notes += _parameter_notes(training, form, ensemble.validation if ensemble else None)
    fields: dict[str, Any] = {
        "typical_change": _named(columns.states, outputs.deviations(region.change)),
        "labels": {} if label_counts is None else _runs_by_label(columns.params, label_counts),
        "bounds": {name: tuple(ends) for name, ends in bounds.items()},
    }
    if form is not None:
        fields |= _one_step_fields(form, channels, columns)
    if ensemble is not None:
        fields |= _validation_fields(tuple(columns.params), ensemble)
        fields |= _basis_fields(training.columns, ensemble, fields["predictors"])
        notes += [*ensemble.notes, *_simulator_notes(ensemble)]
    # The fields also answer to numbered names, such as "state[0]".
    aliases = numbered_names(columns)
    for key, value in fields.items():
        if isinstance(value, dict):
            fields[key] = ByName.of(value, aliases)
    return FitReport(rows=int(training.rows), hold_out=training.hold_out, notes=notes, **fields)


def _validation_fields(names: tuple[str, ...], ensemble: Ensemble) -> dict[str, Any]:
    """Return the report's fields on accuracy and weights, which come from cross-validation."""
    record = ensemble.validation
    # Where labels span decades, a half-width is relative, and `sizes` gives it in the user's units
    # at the top of the range. Elsewhere the size is 1.
    sizes = record.sizes(ensemble.box.upper)
    in_known = np.full(len(names), np.inf)
    # `between` marks the runs that were left out with their whole level, and not with their group.
    # Those show the accuracy in a known group.
    if record.groups and record.left_out.between.any():
        in_known = usual_half_width(record, in_known_group=True)
    is_narrow = 2 * in_known < record.error_scale_spans(ensemble.box)
    passed_in_known = is_narrow & ~moved_together(record.labels)
    promised = np.where(record.passed, record.half_width, in_known)

    def named(values: Any, kept: Any) -> dict[str, float]:
        return {names[at]: float(values[at]) for at in np.flatnonzero(kept)}

    shares = record.weights[:, record.passed | ~record.passed.any()].mean(1)
    at_levels = int(record.left_out.between.sum())
    return {
        "accuracy": named(record.half_width * sizes, record.passed),
        "known_group_accuracy": named(in_known * sizes, passed_in_known),
        "relative_accuracy": named(promised, (record.passed | passed_in_known) & record.in_ratios),
        "judged_groups": record.groups,
        "judged_runs": record.runs if record.groups else min(record.runs, at_levels or record.runs),
        "judged_values": record.values,
        "predictors": {ensemble.names[at]: float(shares[at]) for at in np.argsort(-shares)},
    }


def _basis_fields(
    columns: Columns, ensemble: Ensemble, weights: dict[str, float]
) -> dict[str, Any]:
    """Return the report's `kinds` and `leanings`.

    `columns` are those that the ensemble reads, and `weights` are its members' weights by name.
    """
    record = ensemble.validation
    channels = [*columns.states, *columns.controls]
    kinds: dict[str, float] = defaultdict(float)
    leaning = {}
    for name, member, shares in zip(ensemble.names, ensemble.members, record.weights, strict=True):
        kinds[_KIND_OF.get(type(member), name)] += weights[name]
        if isinstance(member, Summaries):
            for at in np.flatnonzero((shares >= _LEADING) & record.passed).tolist():
                leaning[columns.params[at]] = leanings(member, channels, at)
    return {"kinds": dict(sorted(kinds.items(), key=lambda pair: -pair[1])), "leanings": leaning}


def _simulator_notes(ensemble: Ensemble) -> list[str]:
    """Return notes on any member that can forecast and track, but identifies poorly.

    The simulator is the member that does so. The windows forecast too if the ensemble has a
    `recursion`, and track in the simulator's place if it has `trackers`.
    """
    record, simulator = ensemble.validation, ensemble.simulator
    users = "predict, forecast" if ensemble.recursion is None else "predict"
    if not ensemble.trackers:
        users += ", track"
    listed = f"{users} and design_input"
    notes = []
    if simulator is not None and (name := ensemble.names[simulator]) != ONE_STEP_NAME:
        shares = record.weights[:, record.passed].sum(1)
        if shares[simulator] < NEGLIGIBLE * shares.max():
            notes.append(f"The {name} identifies poorly. {listed} rest on it, and may be rough.")
    if ONE_STEP_NAME not in ensemble.names:
        return notes
    one_step = ensemble.names.index(ONE_STEP_NAME)
    is_far_behind = np.abs(record.errors[one_step]).mean(0) > _FAR_BEHIND * record.half_width
    if (is_far_behind & record.passed).any():
        resting = "rollout rests on it. Use forecast."
        if simulator == one_step:
            resting = f"rollout, {listed} rest on it. If some states are not measured, or an input "
            resting += "acts late, fit with delays."
        notes.append(f"The one-step model is far behind, and only {resting}")
    return notes


def _parameter_notes(
    training: Training, form: Form | None, record: CrossValidation | None
) -> list[str]:
    """Return notes on parameters that cannot be identified, or whose range is not all tested."""
    names = training.columns.params
    effects = np.ones(len(names), bool) if form is None else form.errors.has_effect
    passed = effects if record is None else record.passed
    more = "groups" if record is not None and record.groups else "runs"
    together = [] if record is None else list(compress(names, moved_together(record.labels)))
    gaps = [[] for _ in names] if record is None else untested_gaps(record)
    notes = [f"{' and '.join(together)} cannot be told apart. {TOGETHER}"] if together else []
    for name, levels, has_effect, is_told, parameter_gaps in zip(
        names, training.levels, effects, passed, gaps, strict=True
    ):
        if name in together:
            continue
        if levels == 1:
            notes.append(f"{name} never varies, so it cannot be identified. Record other values.")
        elif not is_told and has_effect:
            notes.append(
                f"{name} changes the recordings, but no model could tell it from runs that "
                f"were left out. Record more {more}, at more values, or with a stronger input."
            )
        elif not is_told:
            notes.append(f"{name} has no effect on the recorded states that the fit can detect.")
        elif levels == 2:
            notes.append(
                f"{name} takes only two values, so nothing checks the model between them. "
                "Record a third."
            )
        elif parameter_gaps and training.hold_out != "runs":
            low, high = max(parameter_gaps, key=np.ptp)
            notes.append(
                f"Nothing checks the model for {name} between {low:.4g} and {high:.4g}, so "
                "intervals there are wider. Record a value in that gap."
            )
    if record is not None and training.hold_out == "runs":
        notes.append(
            "Cross-validation left out runs, not values. It shows how runs at the recorded values "
            "scatter, and cannot show the error between those values."
        )
    return notes
