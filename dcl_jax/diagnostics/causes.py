"""The cause of a strange recording: each usual suspect is tried as one more unknown.

A suspect is named only if the evidence singles it out. It must explain the residuals clearly better
than any other kind of suspect, and undoing it must leave an ordinary recording.
"""

from operator import attrgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.data.recordings import Rows
from dcl_jax.diagnostics.check import ALARMING
from dcl_jax.diagnostics.fault_fit import Adjusted, Adjuster, deviance_of
from dcl_jax.diagnostics.faults import GAIN, SHIFT, Fault, suspects, undo
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.diagnostics.residual_tests import change_evidence, gauss_newton, input_noise, tamed
from dcl_jax.runtime.numbers import TINY
from dcl_jax.validation.region import excursions

# Suspects are followed to their minimum if one step promises this share of the best one's gain.
_FINALISTS, _PROMISING = 4, 0.4
# A suspect must gain this much deviance, and one within this and a share of the gain is a rival.
_SIGNIFICANT, _RIVAL_SHARE = 10.0, 0.03
# A shift is sought up to this share of the rows.
_LONGEST_SHIFT = 0.1
# Of finding the two θ and the row between them by turns.
_CHANGE_ROUNDS = 3
# A θ fails from where its squared residuals are this many times the usual ones.
_FAILING = 3.0
# Spreads that differ by this factor from the known runs' suggest another unit.
_OTHER_UNIT = 2.0
# An input's noise counts from this share of its spread.
_FAINT = 0.02
# A change lies at least one part in this many from either end, and is known to one in this many.
_END_PARTS, _SLACK_PARTS = 20, 12
# A part is identified only if its runs are this many times the shortest that can be read at all.
_READABLE = 4


class Miscalibrated(NamedTuple):
    """Faults that explain the recording about equally well, and θ with each undone."""

    faults: tuple[Fault, ...]
    units: list[Float[np.ndarray, " p"]]


class Changed(NamedTuple):
    """θ before and after a row."""

    row: int
    units: list[Float[np.ndarray, " p"]]


class NoisyInput(NamedTuple):
    """`units` is empty, since the noise cannot be undone."""

    control: int
    rms: float
    units: tuple[()] = ()


Cause = Miscalibrated | Changed | NoisyInput


def _best_shift(adjuster: Adjuster, fault: Fault, none: Adjusted, rows: int) -> Adjusted:
    """Whole rows only: interpolating would smooth the noise, and pass for a cure."""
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
            starts += [f for f in far if adjuster.at([f], none.unit, False).promise < none.promise]
        tried.append(min((adjuster.at([f], none.unit) for f in starts), key=attrgetter("promise")))
    return tried


def _best_change(adjuster: Adjuster, unit: np.ndarray) -> tuple[float, int]:
    """By turns: a step in each part's θ, and the row at which the second takes over."""
    units, parts = [unit, unit], [adjuster.residuals([], unit)] * 2
    values, rows = parts[0].values, parts[0].rows
    gains = 1 / np.sqrt(np.mean(values**2, axis=0) + TINY)
    evidence = change_evidence(values * gains, parts[0].sensitivities * gains[:, None])
    split, least = 1 + int(evidence.max(1).argmax()), max(len(rows) // _END_PARTS, 1)
    for _ in range(_CHANGE_ROUNDS):
        for at, own in enumerate((np.s_[:split], np.s_[split:])):
            jacobian = parts[at].sensitivities[own] * gains[:, None]
            step, _ = gauss_newton(tamed(parts[at].values[own]) * gains, jacobian)
            units[at] = np.clip(units[at] + np.nan_to_num(step), 0, 1)
        parts = [adjuster.residuals([], each) for each in units]
        first, second = (np.sum((each.values * gains) ** 2, axis=1) for each in parts)
        split = int(np.clip(1 + np.cumsum(first - second).argmin(), least, len(rows) - least))
        values = np.vstack([parts[0].values[:split], parts[1].values[split:]])
        gains = 1 / np.sqrt(np.mean(tamed(values) ** 2, axis=0) + TINY)
    # A filter on the second θ needs time to forget the first part, so the first fails earlier.
    fails = np.cumsum(np.mean((parts[0].values * gains) ** 2, axis=1) - _FAILING).argmin()
    row = int(rows[np.clip(fails, least, split)])
    # The row is a further unknown, and one of many.
    return deviance_of(values) + np.log(len(rows)), row


def _noisy_input(identifier: Identifier, reading: Reading) -> NoisyInput | None:
    """The machine answers the slow part of the noise, which no smoothing can take off. So this
    suspect cannot be tried, and is named where the noise shows and nothing else is to blame."""
    rows = reading.query.rows
    if identifier.baseline is None or not rows.sizes[1]:
        return None
    noise, usual = input_noise(rows), identifier.baseline.input_noise
    shares = (noise - usual) / (rows.controls.std(0) + TINY)
    at = int(shares.argmax())
    return NoisyInput(at, float(noise[at])) if shares[at] > _FAINT else None


def _is_ordinary(identifier: Identifier, reading: Reading | None) -> bool:
    """Whether both the residuals and the motion are like those of the known runs."""
    if reading is None or reading.is_strange:
        return False
    if reading.finding is not None:
        return bool(reading.finding.novelties.max() <= ALARMING)
    # Outside its training region a one-step model expects any error, so nothing looks strange.
    rows = reading.query.rows
    signals = np.asarray(rows.next_states), np.asarray(rows.controls), reading.interval.params
    return not any(excursions(identifier.training, *signals))


def _parts(plain: Rows, row: int, delays: int) -> list[Rows]:
    """Before and after a row. A few on either side are left out, since it is only near."""
    slack = plain.size // _SLACK_PARTS
    parts = [plain.take(np.s_[: max(row - slack, 1)]), plain.take(np.s_[row + slack :])]
    parts = [each._replace(starts=each.starts | (np.arange(each.size) == 0)) for each in parts]
    return (
        parts
        if min(each.size for each in parts) > _READABLE * (delays + 2) * plain.starts.sum()
        else []
    )


def find_cause(identifier: Identifier, plain: Rows, reading: Reading) -> Cause | None:
    return _best_suspect(identifier, plain, reading) or _noisy_input(identifier, reading)


def _best_suspect(identifier: Identifier, plain: Rows, reading: Reading) -> Cause | None:
    adjuster = Adjuster(identifier, reading.tested, plain)
    none = adjuster.descend(adjuster.at([], reading.mean.unit), 2)
    if not np.isfinite(none.deviance):
        return None
    tried = sorted(_first_steps(adjuster, identifier, reading, none), key=attrgetter("promise"))
    bar = none.promise - _PROMISING * (none.promise - tried[0].promise)
    tried = [adjuster.descend(each) for each in tried[:_FINALISTS] if each.promise <= bar]
    tried.sort(key=attrgetter("deviance"))
    changed, row = _best_change(adjuster, none.unit)
    best = min([changed, *(each.deviance for each in tried)])
    if not (gain := none.promise - best) > _SIGNIFICANT:
        return None
    limit = best + min(_SIGNIFICANT + _RIVAL_SHARE * gain, gain / 2)
    rivals = [each for each in tried if each.deviance < limit]
    if not rivals:
        row += identifier.model.delays
        parts = identifier.read(
            list(map(identifier.query, _parts(plain, row, identifier.model.delays)))
        )
        if not (parts and all(_is_ordinary(identifier, each) for each in parts)):
            return None
        return Changed(row, [each.mean.unit for each in parts if each])
    if changed < limit or len({each.faults[0].kind for each in rivals}) > 1:
        return None
    (after,) = identifier.read([identifier.query(undo(plain, rivals[0].faults))])
    if not (after and _is_ordinary(identifier, after)):
        return None
    units = [after.mean.unit, *(each.unit for each in rivals[1:])]
    return Miscalibrated(tuple(each.faults[0] for each in rivals), units)
