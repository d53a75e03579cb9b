"""This module words the warnings of an estimate, each of which has a code that never changes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.columns import describe_params
from dcl_jax.data.recordings import TRANSPOSED, looks_transposed
from dcl_jax.diagnostics import faults, motion
from dcl_jax.diagnostics.causes import Cause, Changed, NoisyInput
from dcl_jax.diagnostics.check import ALARMING, Finding
from dcl_jax.diagnostics.identifiability import cure_for_vague, describe_vague
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.runtime.numbers import SLACK
from dcl_jax.search.box import Box
from dcl_jax.validation.region import MARGIN, Training, excursions

# While its residuals stay ordinary, a recording may leave a trained range by this share of it.
_CHECKED_MARGIN = 0.25
# These say what it means when each statistic of the residuals is the most surprising one.
_MEANINGS = {
    "size": "its residuals are larger than those of the known runs, and not as white noise is",
    "input": "its residuals follow the input",
    "past": "its residuals follow the motion",
    "change": "its parts give different answers",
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
# A reading may also leave the training region by this many standard deviations of its noise.
_NOISE_MARGIN = 3


class Doubt(NamedTuple):
    """A reason not to trust an estimate: a code for programs, and a text for people."""

    code: str
    text: str


def all_doubts(
    identifier: Identifier,
    reading: Reading,
    cause: Cause | None,
    is_vague: Bool[np.ndarray, " p"],
    is_untested: Bool[np.ndarray, " p"],
    noise: Float[np.ndarray, " n"],
) -> list[Doubt]:
    """Return the warnings for a reading, in the order in which the user sees them.

    `is_vague` marks the parameters that are not identifiable, and `is_untested` those that may lie
    where no fold tested. `noise` is the standard deviation of each output's noise.
    """
    training, box, finding = identifier.training, identifier.settings.box, reading.finding
    params, member_doubts = reading.interval.params, dict(reading.doubts)
    member_doubts.pop("unexplained", None)
    doubts = [Doubt("transposed", TRANSPOSED)] if _is_transposed(reading) else []
    if cause:
        doubts.append(_named(training, box, cause))
    doubts += _never_varied(training, box)
    if is_vague.any():
        cure = "" if cause else cure_for_vague(identifier, reading, is_vague)
        text = describe_vague(identifier, reading, is_vague)
        doubts.append(Doubt("not_identifiable", f"{text} {cure}".rstrip()))
    if cause:  # The rest would describe the fault's effects, and prescribe for those.
        return doubts
    if reading.is_strange:
        doubts.append(unexplained(reading))
    # Where the residuals are strange too, a lesser change of the motion is worth naming.
    is_novel = finding and reading.is_strange and finding.novelties.max() > ALARMING
    if finding and (finding.moves_unusually or is_novel) and not is_vague.any():
        doubts.append(_unusual_motion(training, finding))
    units = [estimate.unit for estimate in reading.estimates.values()]
    median = np.quantile(units, 0.5, axis=0, weights=reading.weights, method="inverted_cdf")
    doubts += on_bounds(training, box, np.where(is_vague, 0.5, median))
    is_in_gap = is_untested & ~is_vague
    if identifier.validation is not None:
        first, last = identifier.validation.look_alikes
        lower, upper = reading.interval.ends()
        is_alike = (first < last) & (first <= upper) & (lower <= last) & is_untested
        doubts += [
            _alike(training, at, first[at], last[at]) for at in np.flatnonzero(is_alike).tolist()
        ]
        is_in_gap &= ~is_alike
    doubts += untested(training, params, is_in_gap)
    if identifier.validation is not None and identifier.validation.has_one_group:
        doubts.append(Doubt("one_group", _ONE_GROUP))
    doubts += _outside_training(
        training, reading, params, noise, identifier.model._unbounded_outputs
    )
    doubts += [Doubt(*doubt) for doubt in member_doubts.items()]
    if not reading.mean.converged:
        names = ", ".join(training.columns.params)
        text = (
            f"The search for {names} did not converge, so a better value may exist. Narrow the "
            "bounds, and look at the fit (plot_estimate, --plot)."
        )
        doubts.append(Doubt("not_converged", text))
    return doubts


def _is_transposed(reading: Reading) -> bool:
    """Return whether the query seems to have been given with time running across its columns."""
    rows = reading.query.rows
    if rows.size >= rows.sizes[0] * rows.starts.sum() or not (~rows.starts | (rows.size < 2)).any():
        return False
    return looks_transposed(reading.query.samples)


def _named(training: Training, box: Box, cause: Cause) -> Doubt:
    """Return the warning that names a cause, with the θ that follows from it and the cure."""
    columns = training.columns
    values = [describe_params(training.columns, box.at(unit)) for unit in cause.units]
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


def unexplained(reading: Reading) -> Doubt:
    """Return the warning for a strange recording whose cause the evidence does not single out."""
    if "unexplained" in reading.doubts or reading.finding is None:
        return Doubt("unexplained", reading.doubts["unexplained"])
    surprises = reading.finding.surprises
    return Doubt(
        "unexplained",
        "No parameter value explains the recording: "
        f"{_MEANINGS[max(surprises, key=surprises.__getitem__)]}. Is this the same machine, at the "
        "same sampling rate, with the same columns, units and calibration? If so, add runs like "
        "this one to the known runs.",
    )


def _unusual_motion(training: Training, finding: Finding) -> Doubt:
    """Return the warning that names the most unusual feature of the motion.

    A changed input would explain a changed output, so an unusual input is named first.
    """
    novelties, n = finding.novelties, len(training.columns.states)
    first = n if novelties[n:].max(initial=0) > ALARMING else 0
    feature = first + int(novelties[first:].argmax())
    return Doubt(
        "unusual_motion",
        f"{motion.describe(training.columns, feature, finding.motion[feature])}, so their accuracy "
        "may not hold. If its sensor and units are right, drive the machine as in the known runs, "
        "or add runs like this to them.",
    )


def _alike(training: Training, at: int, first: float, last: float) -> Doubt:
    """Return the warning that parameter `at` acts alike at the values `first` and `last`."""
    return Doubt(
        "second_minimum",
        f"The machine behaves alike at {training.columns.params[at]} = {first:.3g} and {last:.3g}, "
        "so another value between those may fit as well. Add a sensor that tells them apart, or "
        "fit on a range in which the effect is monotonic.",
    )


def _never_varied(training: Training, box: Box) -> Iterator[Doubt]:
    """Yield a warning for each parameter that had one level in training, and is not searched."""
    for name in np.array(training.columns.params)[(box.span == 0) & (training.levels == 1)]:
        yield Doubt(
            "never_varied", f"{name} is not identifiable: it never varied in the training data."
        )


def on_bounds(training: Training, box: Box, unit: Float[np.ndarray, " p"]) -> Iterator[Doubt]:
    """Yield a warning for each free parameter that `unit` puts on a face of the unit cube."""
    for at in np.flatnonzero((box.span > 0) & (np.minimum(unit, 1 - unit) < SLACK)).tolist():
        side, (low, high) = round(unit[at]), np.array(training.bounds)[:, at]
        cure = "widen the bounds" if low < box[side][at] < high else "train over a wider range"
        yield Doubt(
            "on_bound",
            f"{training.columns.params[at]} sits on its {Box._fields[side]} bound, "
            f"{box[side][at]:.6g}. The true value may lie beyond it: {cure}.",
        )


def untested(
    training: Training, params: Float[np.ndarray, " p"], in_gap: Bool[np.ndarray, " p"]
) -> Iterator[Doubt]:
    """Yield a warning for each parameter that may lie between levels where no fold tested.

    With only two levels, nothing tests the space between them, whatever the model.
    """
    for name, value, levels, (low, high), is_in_gap in zip(
        training.columns.params,
        params,
        training.levels,
        np.transpose(training.bounds),
        in_gap,
        strict=True,
    ):
        if levels == 2 and (is_in_gap or min(value - low, high - value) > MARGIN * (high - low)):
            text = f"{name} was recorded at only two values, so nothing shows what lies between."
            yield Doubt("two_values", f"{text} Record a third.")
        elif is_in_gap:
            yield Doubt(
                "untested_gap",
                f"{name} may lie in a gap between the known values that is wider than any that "
                "cross-validation could test. Record a value there.",
            )


def _outside_training(
    training: Training,
    reading: Reading,
    params: Float[np.ndarray, " p"],
    noise: Float[np.ndarray, " n"],
    unbounded: Bool[np.ndarray, " n"],
) -> Iterator[Doubt]:
    """Yield a warning for each channel or parameter that leaves the training region.

    The outputs that `unbounded` marks may lie anywhere.
    """
    rows, finding = reading.query.rows, reading.finding
    slack = _NOISE_MARGIN * np.minimum(noise, MARGIN * training.region.states.span[: len(noise)])
    is_ordinary = finding is not None and bool(finding.surprises) and not reading.is_strange
    signals = np.asarray(rows.next_states), np.asarray(rows.controls), params
    margin = _CHECKED_MARGIN if is_ordinary else MARGIN
    cure = "Keep within that range, or add known runs that go as far."
    for text in excursions(training, *signals, np.where(unbounded, np.inf, slack), margin):
        yield Doubt("outside_training", f"The recording leaves the training region: {text}. {cure}")
