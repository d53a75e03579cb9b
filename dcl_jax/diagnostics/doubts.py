"""This module words the warnings of an estimate, each of which has a code that never changes.

`identify` calls `all_doubts` with a `Reading`, which holds the members' estimates for one
recording, and the `finding` of its check against the known runs. The recording is strange if its
residuals are unlike theirs. The finding's `novelties` say, as normal deviates, how unusual each
feature of its motion is, such as a channel's standard deviation. In shapes, p counts the parameters
and n the outputs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.data.recordings import TRANSPOSED, looks_transposed
from dcl_jax.diagnostics import motion
from dcl_jax.diagnostics.check import ALARMING, Finding
from dcl_jax.diagnostics.identifiability import cure_for_vague, describe_vague
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.runtime.numbers import ROUNDING
from dcl_jax.search.box import Box
from dcl_jax.validation.region import MARGIN, Training, excursions

# While its residuals stay ordinary, a recording may leave a trained range by this share of it.
_CHECKED_MARGIN = 0.25
# A measured output may also leave the training region by this many standard deviations of its
# noise.
_NOISE_MARGIN = 3
# These say what it means when each statistic of the residuals is the most surprising one.
_MEANINGS = {
    "size": "its residuals are larger than those of the known runs, and not as white noise is",
    "input": "its residuals follow the input",
    "past": "its residuals follow the motion",
    "change": "its parts give different answers",
}
_ONE_GROUP = (
    "The known runs are all of one group, so the interval leaves out how a new one differs. Record "
    "a second group. If you ask only about this one, fit without groups."
)


class Doubt(NamedTuple):
    """A reason not to trust an estimate: a code for programs, and a text for people."""

    code: str
    text: str


class Cause(NamedTuple):
    """What made a recording strange: the warning that names it, and each θ that would follow."""

    doubt: Doubt
    answers: list[Float[np.ndarray, " p"]]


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
    where cross-validation tested nothing. `noise` is the standard deviation of each output's noise.
    """
    training, box, finding = identifier.training, identifier.settings.box, reading.finding
    doubts = [Doubt("transposed", TRANSPOSED)] if _is_transposed(reading) else []
    if cause:
        doubts.append(cause.doubt)
    for name in np.array(training.columns.params)[(box.span == 0) & (training.levels == 1)]:
        text = f"{name} is not identifiable: it never varied in the training data."
        doubts.append(Doubt("never_varied", text))
    if is_vague.any():
        cure = "" if cause else cure_for_vague(identifier, reading, is_vague)
        text = describe_vague(identifier, reading, is_vague)
        doubts.append(Doubt("not_identifiable", f"{text} {cure}".rstrip()))
    if cause:  # The rest would describe the fault's effects, and prescribe for those.
        return doubts
    if reading.is_strange:
        doubts.append(_unexplained(reading))
    # Where the residuals are strange too, a lesser change of the motion is worth naming.
    is_novel = finding and reading.is_strange and finding.novelties.max() > ALARMING
    if finding and (finding.moves_unusually or is_novel) and not is_vague.any():
        doubts.append(_unusual_motion(training, finding))
    # A parameter is on a bound if the members' weighted median is. `units` run from 0 to 1 across
    # Π, so 0.5 spares this warning for a parameter that is not identifiable.
    median = np.quantile(reading.units, 0.5, axis=0, weights=reading.weights, method="inverted_cdf")
    doubts += on_bounds(training, box, np.where(is_vague, 0.5, median))
    is_in_gap = is_untested & ~is_vague
    if identifier.validation is not None:
        # The machine behaves alike at these two values of each parameter. They are equal if no such
        # pair was found.
        first, last = identifier.validation.look_alikes
        lower, upper = reading.interval.ends()
        is_alike = (first < last) & (first <= upper) & (lower <= last) & is_untested
        for param in np.flatnonzero(is_alike):
            doubts.append(_alike(training.columns.params[param], first[param], last[param]))
        is_in_gap &= ~is_alike
    doubts += _untested(training, reading.interval.params, is_in_gap)
    if identifier.validation is not None and identifier.validation.has_one_group:
        doubts.append(Doubt("one_group", _ONE_GROUP))
    doubts += _outside_training(identifier, reading, noise)
    # These are the members' own warnings, of which "unexplained" was dealt with above.
    doubts += [Doubt(code, text) for code, text in reading.doubts.items() if code != "unexplained"]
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


def _unexplained(reading: Reading) -> Doubt:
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
    n = len(training.columns.states)
    # The first n features are of the outputs, and the rest of the inputs.
    first = n if finding.novelties[n:].max(initial=0) > ALARMING else 0
    feature = first + int(finding.novelties[first:].argmax())
    return Doubt(
        "unusual_motion",
        f"{motion.describe(training.columns, feature, finding.motion[feature])}, so their accuracy "
        "may not hold. If its sensor and units are right, drive the machine as in the known runs, "
        "or add runs like this to them.",
    )


def _alike(name: str, first: float, last: float) -> Doubt:
    """Return the warning that a parameter acts alike at the values `first` and `last`."""
    return Doubt(
        "second_minimum",
        f"The machine behaves alike at {name} = {first:.3g} and {last:.3g}, so another value "
        "between those may fit as well. Add a sensor that tells them apart, or fit on a range in "
        "which the effect is monotonic.",
    )


def on_bounds(training: Training, box: Box, unit: Float[np.ndarray, " p"]) -> Iterator[Doubt]:
    """Yield a warning for each free parameter that `unit` puts on a bound of `box`.

    `unit` is θ scaled so that 0 is the lower bound and 1 the upper.
    """
    for param in np.flatnonzero((box.span > 0) & (np.minimum(unit, 1 - unit) < ROUNDING)).tolist():
        side, bound = ("lower", box.lower) if unit[param] < 0.5 else ("upper", box.upper)
        low, high = np.array(training.bounds)[:, param]
        cure = "widen the bounds" if low < bound[param] < high else "train over a wider range"
        yield Doubt(
            "on_bound",
            f"{training.columns.params[param]} sits on its {side} bound, {bound[param]:.6g}. The "
            f"true value may lie beyond it: {cure}.",
        )


def _untested(
    training: Training, params: Float[np.ndarray, " p"], is_in_gap: Bool[np.ndarray, " p"]
) -> Iterator[Doubt]:
    """Yield a warning for each parameter that may lie in an untested gap between levels.

    With only two levels, nothing tests the space between them, whatever the model.
    """
    box = training.bounds
    is_between = np.minimum(params - box.lower, box.upper - params) > MARGIN * box.span
    for param, name in enumerate(training.columns.params):
        if training.levels[param] == 2 and (is_in_gap[param] or is_between[param]):
            text = f"{name} was recorded at only two values, so nothing shows what lies between."
            yield Doubt("two_values", f"{text} Record a third.")
        elif is_in_gap[param]:
            yield Doubt(
                "untested_gap",
                f"{name} may lie in a gap between the known values that is wider than any that "
                "cross-validation could test. Record a value there.",
            )


def _outside_training(
    identifier: Identifier, reading: Reading, noise: Float[np.ndarray, " n"]
) -> Iterator[Doubt]:
    """Yield a warning for each channel or parameter that leaves the training region."""
    training, rows, finding = identifier.training, reading.query.rows, reading.finding
    slack = _NOISE_MARGIN * np.minimum(noise, MARGIN * training.region.states.span[: len(noise)])
    # Some outputs may take any value without leaving what the model has learned.
    slack = np.where(identifier.model._unbounded_outputs, np.inf, slack)
    is_ordinary = finding is not None and bool(finding.surprises) and not reading.is_strange
    signals = np.asarray(rows.next_states), np.asarray(rows.controls), reading.interval.params
    cure = "Keep within that range, or add known runs that go as far."
    for text in excursions(training, *signals, slack, _CHECKED_MARGIN if is_ordinary else MARGIN):
        yield Doubt("outside_training", f"The recording leaves the training region: {text}. {cure}")
