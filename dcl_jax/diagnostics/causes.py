"""Fault isolation: each usual cause of a strange recording is tried as one more unknown.

The suspects are an offset, a gain or a time shift of some channels, and a change of θ within the
recording. They are compared by their deviance, which is minus twice the log likelihood of one
member's residuals. A noisy input cannot be tried in this way, and is considered last.

A suspect is named only if the evidence singles it out. It must explain the residuals clearly better
than any other kind of suspect, and undoing it must leave an ordinary recording.
"""

from operator import attrgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Rows
from dcl_jax.diagnostics.calibration import Adjusted, Adjuster, deviance_of
from dcl_jax.diagnostics.check import ALARMING
from dcl_jax.diagnostics.faults import GAIN, SHIFT, Fault, suspects, undo
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.diagnostics.residual_tests import change_evidence, gauss_newton, input_noise, tamed
from dcl_jax.runtime.numbers import TINY
from dcl_jax.validation.region import excursions

# At most _FINALISTS suspects are followed to their minimum. The first step of each must promise the
# share _PROMISING of the fall in deviance that the best one promises.
_FINALISTS, _PROMISING = 4, 0.4
# The best suspect must lower the deviance by _SIGNIFICANT. Another is its rival if it trails by
# less than _SIGNIFICANT plus the share _RIVAL_SHARE of that fall, and by less than half the fall.
_SIGNIFICANT, _RIVAL_SHARE = 10.0, 0.03
# A shift is sought up to this share of the rows.
_LONGEST_SHIFT = 0.1
# The two θ of a change, and the row between them, are found by turns in this many rounds.
_CHANGE_ROUNDS = 3
# A θ fails from where its squared residuals are this many times the usual ones.
_FAILING = 3.0
# Spreads that differ by this factor from the known runs' suggest another unit.
_OTHER_UNIT = 2.0
# An input's extra noise counts once its standard deviation exceeds this share of the input's.
_FAINT = 0.02
# A change lies at least 1 / _END_PARTS of the recording from either end, and its place is known to
# within 1 / _SLACK_PARTS of the recording.
_END_PARTS, _SLACK_PARTS = 20, 12
# A part is identified only if its runs are this many times the shortest that can be read at all.
_READABLE = 4


class Miscalibrated(NamedTuple):
    """Faults that explain the recording about equally well, and θ with each one undone.

    Here and in the other causes, `units` holds values of θ in the unit cube of Π.
    """

    faults: tuple[Fault, ...]
    units: list[Float[np.ndarray, " p"]]


class Changed(NamedTuple):
    """A change of θ at `row`. `units` holds θ before and after it."""

    row: int
    units: list[Float[np.ndarray, " p"]]


class NoisyInput(NamedTuple):
    """White noise of size `rms` on the input with the index `control`.

    `units` is empty, since the noise cannot be undone.
    """

    control: int
    rms: float
    units: tuple[()] = ()


Cause = Miscalibrated | Changed | NoisyInput


def _best_shift(adjuster: Adjuster, fault: Fault, none: Adjusted, rows: int) -> Adjusted:
    """Return the most promising time shift of the fault's channels, by a pattern search.

    `none` is the fit without any fault. Only whole rows are tried, since interpolating would smooth
    the noise, and so pass for a cure.
    """
    tried = {0: none._replace(faults=(fault,))}
    best, stride = 0, 1
    while stride:
        for by in {best - stride, best + stride} - set(tried):
            if abs(by) <= max(_LONGEST_SHIFT * rows, 1):
                tried[by] = adjuster.at([fault._replace(size=float(by))], none.unit, free=False)
        leader = min(tried, key=lambda by: tried[by].promise)
        best, stride = leader, 2 * stride if leader != best else stride // 2
    return tried[best]


def _first_steps(
    adjuster: Adjuster, identifier: Identifier, reading: Reading, none: Adjusted
) -> list[Adjusted]:
    """Return each suspect at its best start, with the deviance that its next step promises."""
    rows, tried = reading.query.rows, []
    spreads = np.ones(sum(rows.sizes)) if reading.finding is None else reading.finding.motion
    for fault in suspects(identifier.model):
        if fault.kind == SHIFT:
            tried.append(_best_shift(adjuster, fault, none, rows.size))
            continue
        starts, spread = [fault], float(spreads[fault.channels[0]])
        if fault.kind == GAIN:  # No descent crosses a wrong sign, or comes back from another unit.
            factors = [-1.0, 1 / spread][: 1 + (max(spread, 1 / spread) > _OTHER_UNIT)]
            far = [fault._replace(size=factor - 1) for factor in factors]
            starts += [
                start
                for start in far
                if adjuster.at([start], none.unit, False).promise < none.promise
            ]
        tried.append(
            min((adjuster.at([start], none.unit) for start in starts), key=attrgetter("promise"))
        )
    return tried


def _best_change(adjuster: Adjuster, unit: np.ndarray) -> tuple[float, int]:
    """Return the deviance with one change of θ, and the row at which that change happens.

    The search takes by turns a Gauss-Newton step in each part's θ, and the best row for the second
    θ to take over.
    """
    units, parts = [unit, unit], [adjuster.residuals([], unit)] * 2
    values, rows = parts[0].values, parts[0].rows
    gains = 1 / np.sqrt(np.mean(values**2, axis=0) + TINY)
    evidence = change_evidence(values * gains, parts[0].sensitivities * gains[:, None])
    split, least = 1 + int(evidence.max(1).argmax()), max(len(rows) // _END_PARTS, 1)
    for _ in range(_CHANGE_ROUNDS):
        for at, span in enumerate((np.s_[:split], np.s_[split:])):
            jacobian = parts[at].sensitivities[span] * gains[:, None]
            step, _ = gauss_newton(tamed(parts[at].values[span]) * gains, jacobian)
            units[at] = np.clip(units[at] + np.nan_to_num(step), 0, 1)
        parts = [adjuster.residuals([], part_unit) for part_unit in units]
        first, second = (np.sum((part.values * gains) ** 2, axis=1) for part in parts)
        split = int(np.clip(1 + np.cumsum(first - second).argmin(), least, len(rows) - least))
        values = np.vstack([parts[0].values[:split], parts[1].values[split:]])
        gains = 1 / np.sqrt(np.mean(tamed(values) ** 2, axis=0) + TINY)
    # A filter on the second θ needs time to forget the first part, so the first fails earlier.
    fails = np.cumsum(np.mean((parts[0].values * gains) ** 2, axis=1) - _FAILING).argmin()
    row = int(rows[np.clip(fails, least, split)])
    # The row is a further unknown, chosen among many, so the logarithm of their number is added.
    return deviance_of(values) + np.log(len(rows)), row


def _noisy_input(identifier: Identifier, reading: Reading) -> NoisyInput | None:
    """Return the input that is logged with most noise beyond the known runs', if that is clear.

    The machine answers the slow part of the noise, which no smoothing can take off. So this suspect
    cannot be tried, and is named where the noise shows and nothing else is to blame.
    """
    rows = reading.query.rows
    if identifier.baseline is None or not rows.sizes[1]:
        return None
    noise, usual = input_noise(rows), identifier.baseline.input_noise
    shares = (noise - usual) / (rows.controls.std(0) + TINY)
    at = int(shares.argmax())
    return NoisyInput(at, float(noise[at])) if shares[at] > _FAINT else None


def _is_ordinary(identifier: Identifier, reading: Reading | None) -> bool:
    """Return whether both the residuals and the motion are like those of the known runs."""
    if reading is None or reading.is_strange:
        return False
    if reading.finding is not None:
        return bool(reading.finding.novelties.max() <= ALARMING)
    # Outside its training region a one-step model expects any error, so nothing looks strange.
    rows = reading.query.rows
    signals = np.asarray(rows.next_states), np.asarray(rows.controls), reading.interval.params
    return not any(excursions(identifier.training, *signals))


def _parts(plain: Rows, row: int, delays: int) -> list[Rows]:
    """Return the parts of the recording before and after `row`, or none if one is too short.

    Some rows on either side are left out, since the place of a change is known only roughly.
    """
    slack = plain.size // _SLACK_PARTS
    parts = [plain.take(np.s_[: max(row - slack, 1)]), plain.take(np.s_[row + slack :])]
    parts = [part._replace(starts=part.starts | (np.arange(part.size) == 0)) for part in parts]
    return (
        parts
        if min(part.size for part in parts) > _READABLE * (delays + 2) * plain.starts.sum()
        else []
    )


def find_cause(identifier: Identifier, plain: Rows, reading: Reading) -> Cause | None:
    """Return the cause of a strange `reading`, or None if the evidence singles out none.

    `plain` is the recording without stacked delays.
    """
    return _best_suspect(identifier, plain, reading) or _noisy_input(identifier, reading)


def _best_suspect(identifier: Identifier, plain: Rows, reading: Reading) -> Cause | None:
    """Return the fault or the change of θ that clearly explains the recording best, if any does."""
    adjuster = Adjuster(identifier, reading.tested, plain)
    faultless = adjuster.descend(adjuster.at([], reading.mean.unit), 2)
    if not np.isfinite(faultless.deviance):
        return None
    tried = sorted(
        _first_steps(adjuster, identifier, reading, faultless), key=attrgetter("promise")
    )
    bar = faultless.promise - _PROMISING * (faultless.promise - tried[0].promise)
    tried = [adjuster.descend(suspect) for suspect in tried[:_FINALISTS] if suspect.promise <= bar]
    tried.sort(key=attrgetter("deviance"))
    change_deviance, row = _best_change(adjuster, faultless.unit)
    best = min([change_deviance, *(suspect.deviance for suspect in tried)])
    if not (gain := faultless.promise - best) > _SIGNIFICANT:
        return None
    limit = best + min(_SIGNIFICANT + _RIVAL_SHARE * gain, gain / 2)
    rivals = [suspect for suspect in tried if suspect.deviance < limit]
    if not rivals:
        row += identifier.model.delays
        parts = identifier.read(
            list(map(identifier.query, _parts(plain, row, identifier.model.delays)))
        )
        if not (parts and all(_is_ordinary(identifier, part) for part in parts)):
            return None
        return Changed(row, [part.mean.unit for part in parts if part])
    if change_deviance < limit or len({suspect.faults[0].kind for suspect in rivals}) > 1:
        return None
    (corrected,) = identifier.read([identifier.query(undo(plain, rivals[0].faults))])
    if not (corrected and _is_ordinary(identifier, corrected)):
        return None
    units = [corrected.mean.unit, *(suspect.unit for suspect in rivals[1:])]
    return Miscalibrated(tuple(suspect.faults[0] for suspect in rivals), units)
