"""Fault isolation: each usual cause of a strange recording is tried as one more unknown.

`identify` calls `find_cause` for a strange recording, which is one whose residuals are unlike those
of the known runs. A `Reading` is the ensemble's estimate for a recording, with the result of that
check. `unit` is θ in the unit cube of Π, where each parameter runs from 0 to 1.

The suspects are an offset, a gain or a time shift of some channels, and a change of θ within the
recording. They are compared by their deviance, which is minus twice the log likelihood of one
member's residuals. A suspect's `promise` is the deviance that its next Gauss-Newton step should
reach. A noisy input cannot be tried in this way, and is considered last.

A suspect is named only if the evidence singles it out. It must explain the residuals clearly better
than any other kind of suspect, and undoing it must leave an ordinary recording.
"""

from operator import attrgetter

import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import describe_params
from dcl_jax.data.recordings import Rows
from dcl_jax.diagnostics.calibration import Adjusted, Adjuster, deviance_of
from dcl_jax.diagnostics.check import ALARMING
from dcl_jax.diagnostics.doubts import Cause, Doubt
from dcl_jax.diagnostics.faults import GAIN, OFFSET, SHIFT, Fault, describe, suspects, undo
from dcl_jax.diagnostics.reading import Identifier, Reading, stretch_of
from dcl_jax.diagnostics.residual_tests import change_evidence, gauss_newton, input_noise, tamed
from dcl_jax.runtime.numbers import TINY
from dcl_jax.validation.region import excursions

# At most _FINALISTS suspects are followed to their minimum. The first step of each must promise the
# share _PROMISING of the fall in deviance that the best one promises.
_FINALISTS, _PROMISING = 4, 0.4
# θ alone takes _FAULTLESS_STEPS steps, since it starts from its estimate. A suspect that needs more
# than _SUSPECT_STEPS steps is not the cause.
_FAULTLESS_STEPS, _SUSPECT_STEPS = 2, 8
# The best suspect must lower the deviance by _SIGNIFICANT. Another is its rival if it trails by
# less than _SIGNIFICANT plus the share _RIVAL_SHARE of that fall, and by less than half the fall.
_SIGNIFICANT, _RIVAL_SHARE = 10.0, 0.03
# A shift is sought up to this share of the rows.
_LONGEST_SHIFT = 0.1
# The two θ of a change, and the row between them, are found by turns in this many rounds.
_CHANGE_ROUNDS = 3
# The first θ of a change stops fitting where its squared residuals reach this many times those of
# the fit with both θ.
_FAILING = 3.0
# A channel whose standard deviation is off the known runs' by this factor may be in another unit.
_OTHER_UNIT = 2.0
# An input's extra noise counts once its standard deviation exceeds this share of the input's.
_FAINT = 0.02
# A change lies at least 1 / _END_PARTS of the recording from either end, and its place is known to
# within 1 / _SLACK_PARTS of the recording.
_END_PARTS, _SLACK_PARTS = 20, 12
# The part before or after a change is identified only if it has this many times delays + 2 rows for
# each run. Delays are the past samples that the model stacks onto its state.
_READABLE = 4
_UNLIKE = "The recording is unlike the known runs"
_CURES = {
    GAIN: "Check the calibration and units, or have the gain estimated (gains=, --gain).",
    OFFSET: "Zero the channel, or have the offset estimated (offsets=, --offset).",
    SHIFT: "Line the columns up as in the known runs.",
}


def find_cause(identifier: Identifier, plain: Rows, reading: Reading) -> Cause | None:
    """Return the cause of a strange `reading`, or None if the evidence singles out none.

    `plain` holds the recording's transitions, with no past samples stacked onto the state.
    """
    return _best_suspect(identifier, plain, reading) or _noisy_input(identifier, reading)


def _best_suspect(identifier: Identifier, plain: Rows, reading: Reading) -> Cause | None:
    """Return the fault or the change of θ that clearly explains the recording best, if any does."""
    adjuster = Adjuster(identifier, reading.tested, plain)
    faultless = adjuster.descend(adjuster.at([], reading.mean.unit), _FAULTLESS_STEPS)
    if not np.isfinite(faultless.deviance):
        return None
    starts = [_start(adjuster, fault, faultless, reading) for fault in suspects(identifier.model)]
    starts.sort(key=attrgetter("promise"))
    bar = faultless.promise - _PROMISING * (faultless.promise - starts[0].promise)
    finalists = [start for start in starts[:_FINALISTS] if start.promise <= bar]
    finalists = [adjuster.descend(start, _SUSPECT_STEPS) for start in finalists]
    finalists.sort(key=attrgetter("deviance"))
    change_deviance, row = _best_change(adjuster, faultless.unit)
    best = min([change_deviance, *(suspect.deviance for suspect in finalists)])
    if not (fall := faultless.promise - best) > _SIGNIFICANT:
        return None
    limit = best + min(_SIGNIFICANT + _RIVAL_SHARE * fall, fall / 2)
    rivals = [suspect for suspect in finalists if suspect.deviance < limit]
    if not rivals:
        # Stacking the delays used up the first rows, which `plain` still has.
        return _confirmed_change(identifier, plain, row + identifier.model.delays)
    if change_deviance < limit or len({suspect.faults[0].kind for suspect in rivals}) > 1:
        return None
    return _confirmed_fault(identifier, plain, rivals)


def _start(adjuster: Adjuster, fault: Fault, faultless: Adjusted, reading: Reading) -> Adjusted:
    """Return the suspect at its best start, with the deviance that its next step promises."""
    if fault.kind == SHIFT:
        return _best_shift(adjuster, fault, faultless, reading.query.rows.size)
    starts = [fault]
    if fault.kind == GAIN:  # No descent crosses a wrong sign, or comes back from another unit.
        # This is the channel's standard deviation over its usual one. A gain of size s multiplies
        # the readings by 1 + s.
        spread = float(reading.finding.motion[fault.channels[0]]) if reading.finding else 1.0
        factors = [-1.0, 1 / spread] if max(spread, 1 / spread) > _OTHER_UNIT else [-1.0]
        for factor in factors:
            start = fault._replace(size=factor - 1)
            if adjuster.at([start], faultless.unit, free=False).promise < faultless.promise:
                starts.append(start)
    points = [adjuster.at([start], faultless.unit) for start in starts]
    return min(points, key=attrgetter("promise"))


def _best_shift(adjuster: Adjuster, fault: Fault, faultless: Adjusted, rows: int) -> Adjusted:
    """Return the most promising time shift of the fault's channels, by a pattern search.

    `rows` is the recording's length. Only whole rows are tried, since interpolating would smooth
    the noise, and so pass for a cure.
    """
    tried = {0: faultless._replace(faults=(fault,))}
    best, stride = 0, 1
    while stride:
        for shift in {best - stride, best + stride} - set(tried):
            if abs(shift) <= max(_LONGEST_SHIFT * rows, 1):
                shifted = fault._replace(size=float(shift))
                tried[shift] = adjuster.at([shifted], faultless.unit, free=False)
        leader = min(tried, key=lambda shift: tried[shift].promise)
        stride = 2 * stride if leader != best else stride // 2
        best = leader
    return tried[best]


def _best_change(adjuster: Adjuster, unit: np.ndarray) -> tuple[float, int]:
    """Return the deviance with one change of θ, and the row at which that change happens.

    The search takes by turns a Gauss-Newton step in each part's θ, and the best row for the second
    θ to take over.
    """
    units = [unit, unit]
    parts = [adjuster.residuals([], unit)] * 2
    values, rows = parts[0].values, parts[0].rows
    # Here `gains` are no faults. They scale each output's residuals to unit variance.
    gains = 1 / np.sqrt(np.mean(values**2, axis=0) + TINY)
    evidence = change_evidence(values * gains, parts[0].sensitivities * gains[:, None])
    split = 1 + int(evidence.max(1).argmax())
    least = max(len(rows) // _END_PARTS, 1)
    for _ in range(_CHANGE_ROUNDS):
        for side, span in enumerate((np.s_[:split], np.s_[split:])):
            jacobian = parts[side].sensitivities[span] * gains[:, None]
            step, _ = gauss_newton(tamed(parts[side].values[span]) * gains, jacobian)
            units[side] = np.clip(units[side] + np.nan_to_num(step), 0, 1)
        parts = [adjuster.residuals([], part_unit) for part_unit in units]
        first, second = (np.sum((part.values * gains) ** 2, axis=1) for part in parts)
        split = int(np.clip(1 + np.cumsum(first - second).argmin(), least, len(rows) - least))
        values = np.vstack([parts[0].values[:split], parts[1].values[split:]])
        gains = 1 / np.sqrt(np.mean(tamed(values) ** 2, axis=0) + TINY)
    # A filter on the second θ needs time to forget the first part, which makes `split` late. So the
    # change is put where the first θ stops fitting.
    fails = np.cumsum(np.mean((parts[0].values * gains) ** 2, axis=1) - _FAILING).argmin()
    row = int(rows[np.clip(fails, least, split)])
    # The row is a further unknown, chosen among many, so the logarithm of their number is added.
    return deviance_of(values) + np.log(len(rows)), row


def _confirmed_change(identifier: Identifier, plain: Rows, row: int) -> Cause | None:
    """Return a change of θ at `row` as the cause, if the parts before and after it are ordinary.

    Some rows on either side are left out, since the place of a change is known only roughly.
    """
    slack = plain.size // _SLACK_PARTS
    parts = stretch_of(plain, np.s_[: max(row - slack, 1)]), stretch_of(plain, np.s_[row + slack :])
    least_rows = _READABLE * (identifier.model.delays + 2) * plain.starts.sum()
    if min(part.size for part in parts) <= least_rows:
        return None
    first, second = (_ordinary_unit(identifier, part) for part in parts)
    if first is None or second is None:
        return None
    columns = identifier.training.columns
    moves = np.abs(second - first)
    names = np.array(columns.params)[moves >= moves.max() / 2]
    when = f"t = {row * columns.step:.3g} s" if columns.step else f"row {row}"
    before, after = map(identifier.settings.box.at, (first, second))
    text = (
        f"{', '.join(names)} {'changes' if len(names) == 1 else 'change'} near {when}: "
        f"{describe_params(columns, before)} before, and {describe_params(columns, after)} after. "
        "Use track, or identify each part alone."
    )
    return Cause(Doubt("parameter_changes", text), [before, after])


def _confirmed_fault(identifier: Identifier, plain: Rows, rivals: list[Adjusted]) -> Cause | None:
    """Return these faults of one kind as the cause, if undoing the first leaves an ordinary run."""
    if (unit := _ordinary_unit(identifier, undo(plain, rivals[0].faults))) is None:
        return None
    columns = identifier.training.columns
    answers = list(map(identifier.settings.box.at, [unit, *(rival.unit for rival in rivals[1:])]))
    stories = [
        f"{describe(columns, rival.faults[0])}, and then {describe_params(columns, params)}"
        for rival, params in zip(rivals, answers, strict=True)
    ]
    kind = rivals[0].faults[0].kind
    return Cause(Doubt(kind, f"{_UNLIKE}: {'; or '.join(stories)}. {_CURES[kind]}"), answers)


def _ordinary_unit(identifier: Identifier, plain: Rows) -> Float[np.ndarray, " p"] | None:
    """Return θ in the unit cube, or None if the residuals or motion are unlike the known runs'."""
    reading = identifier.read_rows(plain)
    if reading is None or reading.is_strange:
        return None
    if reading.finding is not None:
        # The novelties say how unusual each feature of the motion is, as normal deviates.
        return reading.mean.unit if reading.finding.novelties.max() <= ALARMING else None
    # Without a finding, the one-step model answered alone. Outside its training region it expects
    # any error, so nothing looks strange, and the region must be checked as well.
    rows = reading.query.rows
    signals = np.asarray(rows.next_states), np.asarray(rows.controls), reading.interval.params
    return None if any(excursions(identifier.training, *signals)) else reading.mean.unit


def _noisy_input(identifier: Identifier, reading: Reading) -> Cause | None:
    """Return the input that is logged with most noise beyond the known runs', if that is clear.

    Noise cannot be undone, since no smoothing takes off its slow part, to which the prediction
    responds. So this suspect cannot be tried, and is named where the noise shows and nothing else
    is to blame.
    """
    rows = reading.query.rows
    if identifier.baseline is None or not rows.sizes[1]:
        return None
    noise = input_noise(rows)
    shares = (noise - identifier.baseline.input_noise) / (rows.controls.std(0) + TINY)
    worst = int(shares.argmax())
    text = (
        f"{_UNLIKE}: {identifier.training.columns.controls[worst]} is logged with noise, of about "
        f"{noise[worst]:.2g} rms. Log the input as in the known runs, or log its command. "
        "Smoothing cannot help."
    )
    return Cause(Doubt("noisy_input", text), []) if shares[worst] > _FAINT else None
