"""Which parameters a recording does not identify, which of their combinations it does, and why."""

import numpy as np
from jaxtyping import Bool

from dcl_jax.diagnostics import motion
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.validation.intervals import scaled
from dcl_jax.validation.untested import TOGETHER, moved_together

# A recording with under this share of the usual rows or motion owes its vagueness to that.
_SCANT = 0.5
# One-step errors above this share of a step's change point to something that is not measured.
_POOR = 0.1
# A combination is identifiable if its deviation is under the first share of Π. It names the
# parameters that have the second share of it.
_CLEAR, _PART = 1 / 16, 0.05
# A faint sensitivity counts only where the interval is also this many times its usual width.
_WIDER = 2.0
_HIDDEN = "If a state is not measured or the input acts late, fit on whole runs, with delays."


def vague_parameters(identifier: Identifier, reading: Reading) -> Bool[np.ndarray, " p"]:
    """Those whose interval is as wide as Π, that most members find too faint, or that failed in
    cross-validation. Only a member that knows its own error can overrule such a failure."""
    box, known, found = identifier.settings.box, identifier.validation, reading.estimates.values()
    interval = reading.interval
    spans = known.own_spans(box) if interval.in_ratios.any() else box.span
    is_vague = 2 * interval.half_width() > spans
    if known is not None and identifier.settings.loss == "auto":
        # The worst members are the last to notice, so the weights are those of cross-validation.
        usual = known.weights[list(reading.estimates)]
        is_faint = np.sum(usual * [each.blind for each in found], axis=0) > usual.sum(0) / 2
        is_vague |= is_faint & (interval.half_width() > _WIDER * known.half_width)
        credulous = reading.weights[[not each.knows_own_error for each in found]].sum(0)
        is_vague |= (~known.passed & (credulous > 0.5)) | moved_together(known.labels)
    return is_vague & (box.span > 0)


def describe_vague(identifier: Identifier, reading: Reading, vague: Bool[np.ndarray, " p"]) -> str:
    """The parameters' names, and any linear combination of them that is identifiable."""
    names, interval = np.array(identifier.model.columns.params)[vague], reading.interval
    spans, known = np.asarray(identifier.settings.box.span)[vague], identifier.validation
    text = f"{', '.join(names)} {'are' if len(names) > 1 else 'is'} not identifiable"
    text += " from this recording."
    in_cube = scaled(
        interval.covariance[np.ix_(vague, vague)], (interval.sizes[vague] / spans) ** 2
    )
    variances, directions = np.linalg.eigh(in_cube)
    is_shown = variances.max() > _CLEAR**2 and (known is None or known.passed[vague].all())
    for direction in directions.T[(variances < _CLEAR**2) & is_shown]:
        used = np.abs(direction) > _PART
        factors = (direction / spans)[used]
        terms = " ".join(
            f"{'+' if factor > 0 else '-'} {abs(factor):.3g}·{name}"
            for factor, name in zip(factors / factors[0], names[used], strict=True)
        )
        text += f" The combination {terms.removeprefix('+ 1·')} is identifiable."
    return text


def cure_for_vague(identifier: Identifier, reading: Reading, vague: Bool[np.ndarray, " p"]) -> str:
    training, known, rows = identifier.training, identifier.validation, reading.query.rows
    if reading.is_confounded:
        return "The gains and offsets that were asked for hide it. Calibrate those channels."
    if known is None or reading.finding is None:
        errors = np.asarray(identifier.model._one_step("identify").errors.one_step)
        if (errors > _POOR * training.region.change).any():
            return f"The model explains little even of its own data. {_HIDDEN}"
        return "Record for longer, or with a richer input."
    if moved_together(known.labels)[vague].any():
        return TOGETHER
    if not known.passed[vague].all():
        if known.groups:
            return "The known groups are too few or too unlike to vouch for a new one. Record more."
        text = (
            "The known runs hardly show it either, so the cure lies with them: add a sensor that "
            "it affects, drive the machine harder, or record more."
        )
        return text if len(identifier.names) > 1 else f"{text} {_HIDDEN}"
    if identifier.settings.loss != "auto":
        return f"The one-step model was asked alone: leave loss at its default. {_HIDDEN}"
    spreads, usual_rows = reading.finding.motion[: sum(rows.sizes[:2])], identifier.baseline.rows
    if spreads.min() < _SCANT:
        text = motion.describe(training.columns, int(spreads.argmin()), spreads.min())
        return f"{text}. Drive the machine as in those."
    if rows.size < _SCANT * usual_rows:
        lengths = f"It has {rows.size:,} transitions, and a known run about {usual_rows:,.0f}."
        return f"{lengths} Record for longer."
    return "" if reading.is_strange else "Record for longer, with a richer input, or less noise."
