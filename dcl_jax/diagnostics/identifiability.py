"""Practical identifiability: which parameters a recording does not identify, and why.

Such parameters are called vague here. A linear combination of them may still be identifiable: it is
an eigenvector of their covariance with a small eigenvalue.

`identify` warns of vague parameters in the words given here, and widens their intervals to all of
Π. A `Reading` holds the members' estimates and the interval for one recording. Masks run over the p
parameters.
"""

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
# A combination is identifiable if its standard deviation is under _CLEAR, where each parameter's
# range counts as 1. Its text names the parameters whose entries in its unit vector exceed _PART in
# size.
_CLEAR, _PART = 1 / 16, 0.05
# A faint sensitivity to a parameter makes it vague only where the interval is also this many times
# its usual width.
_WIDER = 2.0
_HIDDEN = "If a state is not measured or the input acts late, fit on whole runs, with delays."


def vague_parameters(identifier: Identifier, reading: Reading) -> Bool[np.ndarray, " p"]:
    """Mark the parameters that the recording does not identify.

    A parameter is vague if its interval is wider than Π, if members with most of the weight find
    its effect too faint (`blind`) and its interval is unusually wide, if it failed in
    cross-validation, or if the known runs changed it only together with others.

    A failure in cross-validation is overruled where half of the weight is with a member that can
    tell a real sensitivity from its own error, as the one-step model can. Such a member may
    identify a long recording although the short known runs failed.
    """
    box, validation, interval = identifier.settings.box, identifier.validation, reading.interval
    # Where labels span decades, the interval is in ln θ, and so the width of Π must be too.
    spans = validation.error_scale_spans(box) if interval.in_ratios.any() else box.span
    is_vague = 2 * interval.half_width() > spans
    if validation is not None and identifier.settings.loss == "auto":
        # The worst members are the last to notice, so the weights are those of cross-validation.
        usual_weights = validation.weights[list(reading.estimates)]
        estimates = reading.estimates.values()
        blind_weight = np.sum(usual_weights * [estimate.blind for estimate in estimates], axis=0)
        is_faint = blind_weight > usual_weights.sum(0) / 2
        is_vague |= is_faint & (interval.half_width() > _WIDER * validation.half_width)
        credulous = reading.weights[[not estimate.knows_own_error for estimate in estimates]].sum(0)
        is_vague |= (~validation.passed & (credulous > 0.5)) | moved_together(validation.labels)
    return is_vague & (box.span > 0)


def describe_vague(identifier: Identifier, reading: Reading, vague: Bool[np.ndarray, " p"]) -> str:
    """Return sentences that name the vague parameters, and any identifiable combination of them."""
    interval, validation = reading.interval, identifier.validation
    names = np.array(identifier.model.columns.params)[vague]
    verb = "are" if len(names) > 1 else "is"
    text = f"{', '.join(names)} {verb} not identifiable from this recording."
    spans = np.asarray(identifier.settings.box.span)[vague]
    covariance = interval.covariance[np.ix_(vague, vague)]
    variances, directions = np.linalg.eigh(scaled(covariance, (interval.sizes[vague] / spans) ** 2))
    has_passed = validation is None or validation.passed[vague].all()
    if not (has_passed and variances.max() > _CLEAR**2):
        return text
    for direction in directions.T[variances < _CLEAR**2]:
        used = np.abs(direction) > _PART
        factors = (direction / spans)[used]
        terms = " ".join(
            f"{'+' if factor > 0 else '-'} {abs(factor):.3g}·{name}"
            for factor, name in zip(factors / factors[0], names[used], strict=True)
        )
        text += f" The combination {terms.removeprefix('+ 1·')} is identifiable."
    return text


def cure_for_vague(identifier: Identifier, reading: Reading, vague: Bool[np.ndarray, " p"]) -> str:
    """Return advice for the likeliest reason why these parameters are vague.

    The advice is empty if the residuals are unlike the known runs' and no other reason shows.
    """
    training, validation, rows = identifier.training, identifier.validation, reading.query.rows
    if reading.is_confounded:
        return "The gains and offsets that were asked for hide it. Calibrate those channels."
    if validation is None or reading.finding is None:
        # The one-step model answered alone, so its own prediction errors are the only guide.
        errors = np.asarray(identifier.model._one_step("identify").errors.one_step)
        if (errors > _POOR * training.region.change).any():
            return f"The model explains little even of its own data. {_HIDDEN}"
        return "Record for longer, or with a richer input."
    if moved_together(validation.labels)[vague].any():
        return TOGETHER
    if not validation.passed[vague].all():
        if validation.groups:
            return "The known groups are too few or too unlike to vouch for a new one. Record more."
        text = (
            "The known runs hardly show it either, so the cure lies with them: add a sensor that "
            "it affects, drive the machine harder, or record more."
        )
        return text if len(identifier.names) > 1 else f"{text} {_HIDDEN}"
    if identifier.settings.loss != "auto":
        return f"The one-step model was asked alone: leave loss at its default. {_HIDDEN}"
    # These are each output's and input's standard deviation, over that of the known runs.
    spreads = reading.finding.motion[: sum(rows.sizes[:2])]
    if spreads.min() < _SCANT:
        text = motion.describe(training.columns, int(spreads.argmin()), spreads.min())
        return f"{text}. Drive the machine as in those."
    if rows.size < _SCANT * (usual_rows := identifier.baseline.rows):
        lengths = f"It has {rows.size:,} transitions, and a known run about {usual_rows:,.0f}."
        return f"{lengths} Record for longer."
    return "" if reading.is_strange else "Record for longer, with a richer input, or less noise."
