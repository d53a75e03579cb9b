"""Reasons not to trust an estimate, in plain words, each with a code that never changes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.columns import describe_params
from dcl_jax.data.input_errors import TRANSPOSED, looks_transposed
from dcl_jax.diagnostics import faults, motion
from dcl_jax.diagnostics.causes import Cause, Changed, NoisyInput
from dcl_jax.diagnostics.check import Finding
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.models.one_step.form import Form
from dcl_jax.runtime.numbers import SLACK
from dcl_jax.search.box import Box
from dcl_jax.validation.record import VAGUE
from dcl_jax.validation.region import MARGIN, excursions

# How far a recording may leave the training region while its residuals stay ordinary.
_CHECKED_MARGIN = 0.25
# A recording with under this share of the usual rows or motion owes its vagueness to that.
_SCANT = 0.5
# One-step errors above this share of a step's change point to something that is not measured.
_POOR = 0.1
_MEANINGS = {
    "size": "its residuals are larger than those of the known runs, and not as white noise is",
    "input": "its residuals follow the input",
    "past": "its residuals follow the motion",
    "change": "its parts give different answers",
    "discord": "the ensemble's members disagree on it",
}
_CURES = {
    faults.GAIN: "Check the calibration and units, or have the gain estimated (gains=, --gain).",
    faults.OFFSET: "Zero the channel, or have the offset estimated (offsets=, --offset).",
    faults.SHIFT: "Line the columns up as in the known runs.",
}
_ONE_GROUP = (
    "The known runs are all of one group, so the interval leaves out how a new one differs. Record "
    "a second group. If you ask only about this one, fit without groups."
)
# A combination is identifiable within this deviation, and names parameters with this much of it.
_CLEAR, _PART = VAGUE / 4, 0.05
# Deviations of noise by which a reading may leave the training region.
_NOISE_MARGIN = 3


class Doubt(NamedTuple):
    code: str
    text: str


def all_doubts(
    identifier: Identifier, reading: Reading, cause: Cause | None, noise: Float[np.ndarray, " n"]
) -> list[Doubt]:
    model = identifier.on_host
    box = identifier.settings.box
    interval = reading.interval
    finding = reading.finding
    params, own = box.at(interval.unit), dict(reading.doubts)
    unexplained = own.pop("unexplained", None)
    doubts = [Doubt("transposed", TRANSPOSED)] if _is_transposed(reading) else []
    if cause:
        doubts.append(_named(model, box, cause))
    doubts += never_varied(model, box)
    if vague := not_identifiable(model, box, interval.vagueness):
        cure = "" if cause else _cure_for_vagueness(identifier, reading)
        doubts.append(Doubt("not_identifiable", f"{vague} {cure}".rstrip()))
    if reading.is_strange and not cause:
        doubts.append(Doubt("unexplained", unexplained or _unlike(finding)))
    if cause:  # The rest would describe the fault's effects, and prescribe for those.
        return doubts
    if finding and finding.novel is not None and not vague:
        doubts.append(Doubt("unusual_motion", _unusual_motion(model, finding, finding.novel)))
    doubts += on_bounds(model, box, reading.median, interval.vagueness)
    doubts += between_two_values(model, params)
    if identifier.validation is not None and identifier.validation.has_one_group:
        doubts.append(Doubt("one_group", _ONE_GROUP))
    doubts += _outside_training(model, reading, params, noise, identifier.model._unbounded_outputs)
    doubts += [Doubt(*each) for each in own.items()]
    if not reading.converged:
        names = ", ".join(model.columns.params)
        text = (
            f"The search for {names} did not converge, so a better value may exist. Narrow the "
            "bounds, and look at the fit (plot_estimate, --plot)."
        )
        doubts.append(Doubt("not_converged", text))
    return doubts


def _is_transposed(reading: Reading) -> bool:
    rows = reading.query.rows
    if rows.size >= rows.sizes[0] * rows.starts.sum() or not (~rows.starts | (rows.size < 2)).any():
        return False
    return looks_transposed(reading.query.samples)


def _named(model: Form, box: Box, cause: Cause) -> Doubt:
    columns = model.columns
    values = [describe_params(model.columns, box.at(unit)) for unit in cause.units]
    unlike = "The recording is unlike the known runs"
    if isinstance(cause, NoisyInput):
        return Doubt(
            "noisy_input",
            f"{unlike}: {columns.controls[cause.control]} is logged with noise, of about "
            f"{cause.rms:.2g} rms. Log the input as in the known runs, or log its command. "
            "Smoothing cannot help.",
        )
    if isinstance(cause, Changed):
        moves = np.abs(cause.units[1] - cause.units[0])
        names = np.array(columns.params)[moves >= moves.max() / 2]
        when = f"t = {cause.row * columns.step:.3g} s" if columns.step else f"row {cause.row}"
        return Doubt(
            "parameter_changes",
            f"{', '.join(names)} change{'s' * (len(names) == 1)} near {when}: {values[0]} before, "
            f"and {values[1]} after. Use track, or identify each part alone.",
        )
    stories = [
        f"{faults.describe(columns, fault)}, and then {value}"
        for fault, value in zip(cause.faults, values, strict=True)
    ]
    kind = cause.faults[0].kind
    return Doubt(kind, f"{unlike}: {'; or '.join(stories)}. {_CURES[kind]}")


def _unlike(finding: Finding | None) -> str:
    meaning = _MEANINGS[finding.worst if finding else "size"]
    return (
        f"No parameter value explains the recording: {meaning}. Nor does one gain, offset, shift "
        "in time or change of a parameter. Is this the same machine, at the same sampling rate, "
        "with the same columns? If so, add runs like this one to the known runs."
    )


def _motion_of(model: Form, finding: Finding, feature: int) -> str:
    return motion.describe(model.columns, feature, finding.motion[feature])


def _unusual_motion(model: Form, finding: Finding, feature: int) -> str:
    return (
        f"{_motion_of(model, finding, feature)}, so the interval was widened. If its sensor and "
        "units are right, drive the machine as in the known runs, or add runs like this to them."
    )


def _cure_for_vagueness(identifier: Identifier, reading: Reading) -> str:
    model, finding, rows = identifier.on_host, reading.finding, reading.query.rows
    if reading.is_confounded:
        return (
            "The gains and offsets that were asked for hide it. Calibrate those channels instead."
        )
    hidden = "If a state is not measured or the input acts late, fit on whole runs, with delays."
    if identifier.validation is None or identifier.baseline is None or finding is None:
        poor = (model.errors.one_step > _POOR * model.region.change).any()
        if poor:
            return f"The model explains little even of its own data. {hidden}"
        return "Record for longer, or with a richer input."
    vague = np.diag(reading.interval.vagueness) > VAGUE**2
    if identifier.validation.groups and not identifier.validation.passed[vague].all():
        return "The known groups are too few or too unlike to vouch for a new one. Record more."
    if not identifier.validation.passed[vague].all():
        return (
            "The known runs hardly show it either, so the cure lies with them: add a sensor that "
            "it affects, drive the machine harder, or record more."
        ) + f" {hidden}" * (len(identifier.names) == 1)
    if identifier.settings.loss != "auto":
        return f"The one-step model was asked alone: leave loss at its default. {hidden}"
    moving = finding.motion[: sum(rows.sizes[:2])]
    if moving.min() < _SCANT:
        return f"{_motion_of(model, finding, int(moving.argmin()))}. Drive the machine as in those."
    if rows.size < _SCANT * identifier.baseline.rows:
        return (
            f"It has {rows.size:,} transitions, and a known run about "
            f"{identifier.baseline.rows:,.0f}. "
            "Record for longer."
        )
    if reading.is_strange:
        return ""
    return "Record for longer, with a richer input, or with less noise."


def never_varied(model: Form, box: Box) -> Iterator[Doubt]:
    for name in np.array(model.columns.params)[(box.span == 0) & (model.errors.levels == 1)]:
        yield Doubt(
            "never_varied", f"{name} is not identifiable: it never varied in the training data."
        )


def not_identifiable(model: Form, box: Box, covariance: Float[np.ndarray, "p p"]) -> str:
    names, spans = np.array(model.columns.params), np.asarray(box.span)
    vague = (np.diag(covariance) > VAGUE**2) & (spans > 0)
    if not vague.any():
        return ""
    subject = f"{', '.join(names[vague])} {'is' if vague.sum() == 1 else 'are'}"
    text = f"{subject} not identifiable from this recording."
    variances, directions = np.linalg.eigh(covariance[np.ix_(vague, vague)])
    for direction in directions.T[variances < _CLEAR**2]:
        used = np.abs(direction) > _PART
        factors = (direction / spans[vague])[used]
        terms = " ".join(
            f"{'+' if factor > 0 else '-'} {abs(factor):.3g}·{name}"
            for factor, name in zip(factors / factors[0], names[vague][used], strict=True)
        )
        text += f" The combination {terms.removeprefix('+ 1·')} is identifiable."
    return text


def on_bounds(
    model: Form, box: Box, unit: Float[np.ndarray, " p"], covariance: Float[np.ndarray, "p p"]
) -> Iterator[Doubt]:
    on_edge = (box.span > 0) & (np.minimum(unit, 1 - unit) < SLACK) & (np.diag(covariance) < 0.5)
    for at in np.flatnonzero(on_edge).tolist():
        side, (low, high) = round(unit[at]), np.array(model.bounds)[:, at]
        cure = "widen the bounds" if low < box[side][at] < high else "train over a wider range"
        yield Doubt(
            "on_bound",
            f"{model.columns.params[at]} sits on its {Box._fields[side]} bound, "
            f"{box[side][at]:.6g}. The true value may lie beyond it: {cure}.",
        )


def between_two_values(model: Form, params: Float[np.ndarray, " p"]) -> list[Doubt]:
    return [
        Doubt(
            "two_values",
            f"{name} was recorded at only two values, so its interval leaves out any curvature "
            "between them. Record a third.",
        )
        for name, levels, at, low, high in zip(
            model.columns.params, model.errors.levels, params, *model.bounds, strict=True
        )
        if levels == 2 and min(at - low, high - at) > MARGIN * (high - low)
    ]


def _outside_training(
    model: Form,
    reading: Reading,
    params: Float[np.ndarray, " p"],
    noise: Float[np.ndarray, " n"],
    unbounded: Bool[np.ndarray, " n"],
) -> Iterator[Doubt]:
    """`unbounded` states may lie anywhere."""
    rows, finding = reading.query.rows, reading.finding
    slack = _NOISE_MARGIN * np.minimum(noise, MARGIN * model.region.states.span[: len(noise)])
    is_ordinary = finding is not None and finding.is_tested and not reading.is_strange
    signals = np.asarray(rows.next_states), np.asarray(rows.controls), params
    margin = _CHECKED_MARGIN if is_ordinary else MARGIN
    cure = "Keep within that range, or add known runs that go as far."
    for text in excursions(model, *signals, np.where(unbounded, np.inf, slack), margin):
        yield Doubt("outside_training", f"The recording leaves the training region: {text}. {cure}")
