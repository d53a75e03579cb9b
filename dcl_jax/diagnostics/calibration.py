"""Self-calibration: maximum likelihood for θ together with the sizes of some faults.

The faults are nuisance parameters. They are the gains and offsets that the user names,

    reading = gain · truth + offset,

or a suspected cause of a strange recording. They are undone in the recording, and one member
predicts the result. With N residuals e of each output j, and each output's noise level left free,
Gauss-Newton steps minimise

    deviance = N Σ_j ln mean(e_j²).

The member gives the derivatives by θ, and those by the sizes are difference quotients. The ensemble
then identifies the corrected recording, and the sizes' uncertainty is added to θ's covariance.

`identify` calls `calibrate`, and the search for a cause uses `Adjuster`. A `Reading` is the
ensemble's estimate and interval for one recording. `unit` is θ in the unit cube of Π, where each of
the p parameters runs from 0 to 1. In shapes, n counts the outputs and k the unknowns.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import Columns, numbered_names
from dcl_jax.data.recordings import Rows
from dcl_jax.diagnostics.faults import GAIN, OFFSET, Fault, channel_spans, undo
from dcl_jax.diagnostics.identifiability import vague_parameters
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.diagnostics.residual_tests import gauss_newton, tamed
from dcl_jax.models.interface import Residuals
from dcl_jax.models.model import Model
from dcl_jax.runtime.numbers import TINY
from dcl_jax.validation.intervals import scaled

# A difference quotient takes this step in a fault's size, well above the rounding of a model.
_NUDGE = 1e-4
# The descent ends when a step promises to lower the deviance by no more than this.
_ENOUGH = 1.0
# The cache holds this many sets of residuals, each of which is as large as the recording.
_REMEMBERED = 8
# A step that fails is shortened by this factor, and one that succeeds grows back by it.
_BACK_OFF = 3
# The user's gains and offsets are fitted in _ROUNDS rounds, each of at most _MOST_STEPS steps. The
# first round starts from the θ of the faulty recording, and the second from a better one.
_ROUNDS, _MOST_STEPS = 2, 20


class Adjusted(NamedTuple):
    """A point of the descent, with the Gauss-Newton model there.

    Attributes:
        unit: θ in the unit cube of Π.
        deviance: the deviance at this point, or infinity if the member diverges.
        curvature: the Gauss-Newton matrix of θ, and then of the faults' sizes if they are free.
        step, promise: the next step in θ and the sizes, and the deviance that it should reach.
    """

    faults: tuple[Fault, ...]
    unit: Float[np.ndarray, " p"]
    deviance: float
    curvature: Float[np.ndarray, "k k"]
    step: Float[np.ndarray, " k"]
    promise: float


def deviance_of(values: Float[np.ndarray, "count n"]) -> float:
    """Return the deviance of these residuals, after their spikes have been clipped."""
    return float(len(values) * np.log(np.mean(tamed(values) ** 2, axis=0) + TINY).sum())


class Adjuster:
    """An adjuster fits θ and faults to a recording, by the residuals of one member.

    `member` is that member's index. `plain` holds the transitions as they were logged, with no past
    samples (delays) stacked onto the state.
    """

    def __init__(self, identifier: Identifier, member: int, plain: Rows) -> None:
        self._identifier = identifier
        self._predictor = identifier.members[member]
        self._plain = plain
        # All suspected faults start from the same residuals, so those are cached.
        self._residuals = lru_cache(_REMEMBERED)(self._find_residuals)

    def residuals(self, faults: Sequence[Fault], unit: Float[np.ndarray, " p"]) -> Residuals:
        """Return the residuals at θ = `unit` with the faults undone. Recent ones are cached."""
        return self._residuals(tuple(fault for fault in faults if fault.size), tuple(unit.tolist()))

    def _find_residuals(self, faults: tuple[Fault, ...], unit: tuple[float, ...]) -> Residuals:
        """Compute the residuals, and scale them back to the units that were logged.

        Otherwise a gain that shrinks an output would shrink its residuals, and pass for a cure.
        """
        query = self._identifier.query(undo(self._plain, faults))
        box = self._identifier.settings.box
        residuals = self._predictor.residuals(query, box, np.array(unit)).on_host()
        gains = np.ones(sum(self._plain.sizes[:2]))
        for fault in faults:
            if fault.kind == GAIN:
                gains[list(fault.channels)] *= abs(fault.value)
        gains = gains[: residuals.values.shape[1]]
        return residuals._replace(
            values=residuals.values * gains, sensitivities=residuals.sensitivities * gains[:, None]
        )

    def at(self, faults: Sequence[Fault], unit: np.ndarray, free: bool = True) -> Adjusted:
        """Return the deviance and the next Gauss-Newton step, at these faults and θ = `unit`.

        Unless they are `free`, the sizes are held, and only θ steps.
        """
        here = self.residuals(faults, unit)
        columns = [here.sensitivities]
        if free:
            for nudges in _NUDGE * np.eye(len(faults)):
                nudged = self.residuals(_grown(faults, nudges), unit)
                columns.append((here.values - nudged.values) / _NUDGE)
        jacobian = np.dstack(columns)
        values = tamed(here.values)
        size = jacobian.shape[2]
        if not np.isfinite(np.sum(jacobian**2) + np.sum(values**2)):
            return Adjusted(tuple(faults), unit, np.inf, np.eye(size), np.zeros(size), np.inf)
        gains = 1 / np.sqrt(np.mean(values**2, axis=0) + TINY)
        # Here `gains` scale the outputs to unit variance. Clipped spikes get no say in the step.
        untamed = jacobian * (gains * (values == here.values))[:, :, None]
        step, curvature = gauss_newton(values * gains, untamed)
        promise = deviance_of(here.values - jacobian @ step)
        return Adjusted(tuple(faults), unit, deviance_of(values), curvature, step, promise)

    def descend(self, point: Adjusted, steps: int) -> Adjusted:
        """Return the point that at most `steps` backtracking Gauss-Newton steps reach."""
        p = len(point.unit)
        free = len(point.step) > p
        shortening = 1.0
        for _ in range(steps):
            if not point.deviance - point.promise > _ENOUGH:
                break
            step = point.step / shortening
            faults = _grown(point.faults, step[p:]) if free else point.faults
            tried = self.at(faults, np.clip(point.unit + step[:p], 0, 1), free)
            if tried.deviance < point.deviance:
                point = tried
                shortening = max(shortening / _BACK_OFF, 1)
            else:
                shortening *= _BACK_OFF
        return point


def _grown(faults: Sequence[Fault], changes: np.ndarray) -> tuple[Fault, ...]:
    pairs = zip(faults, changes.tolist(), strict=True)
    return tuple(fault._replace(size=fault.size + change) for fault, change in pairs)


def checked_names(columns: Columns, asked: Any, kind: str) -> list[str]:
    """Return the `asked` channels' names without repeats, or raise an error for an unknown one.

    `asked` is one name or several, and `kind` is "gain" or "offset", for the error's text.
    """
    names = [*columns.states, *columns.controls]
    listed = asked if isinstance(asked, Sequence) and not isinstance(asked, str) else [asked]
    listed = [name if name in names else numbered_names(columns).get(name, name) for name in listed]
    if unknown := [name for name in listed if name not in names]:
        raise ValueError(f"{kind}s names {unknown[0]!r}, but the channels are {names}.")
    return list(dict.fromkeys(listed))


def asked_faults(model: Model, gains: Sequence[str], offsets: Sequence[str]) -> list[Fault]:
    """Return a fault of size 0 for each gain and offset that the user asked for.

    Offsets come first, since reading = gain · truth + offset. A channel that the fit left out has
    neither.
    """
    names = [*model.columns.states, *model.columns.controls]
    spans = channel_spans(model)
    shifted = [names.index(name) for name in offsets if name in names]
    faults = [Fault(OFFSET, (channel,), scale=spans[channel]) for channel in shifted]
    return faults + [Fault(GAIN, (names.index(name),)) for name in gains if name in names]


def calibrate(
    identifier: Identifier, plain: Rows, reading: Reading, faults: Sequence[Fault]
) -> tuple[Reading, Sequence[Fault]]:
    """Return the reading of the corrected recording, and the faults with their fitted sizes.

    `reading` is that of the uncorrected recording `plain`. The member `reading.tested` gives the
    residuals. The interval includes the variance that the corrections add.
    """
    if not identifier.members[reading.tested].predicts:
        raise ValueError(
            "Gains and offsets are estimated from prediction errors, and the summaries have none. "
            'Fit again with "windows" among the predictors.'
        )
    for _ in range(_ROUNDS):
        adjuster = Adjuster(identifier, reading.tested, plain)
        adjusted = adjuster.descend(adjuster.at(faults, reading.mean.unit), _MOST_STEPS)
        corrected = identifier.read_rows(undo(plain, adjusted.faults))
        if corrected is None or not np.isfinite(adjusted.deviance):
            raise ValueError(
                "The gains and offsets could not be estimated, since the model diverges on this "
                "recording. Check its units and its columns."
            )
        reading, faults = corrected, adjusted.faults
    p = len(adjusted.unit)
    # This is θ's covariance were the sizes known, and `added` is what their uncertainty adds.
    if_calibrated = np.linalg.inv(adjusted.curvature[:p, :p])
    added = np.linalg.inv(adjusted.curvature)[:p, :p] - if_calibrated
    # The residuals alone understate θ's variance, so `added` is scaled up by the same factor. That
    # factor is at least the plain conversion from the unit cube to the interval's units.
    interval = reading.interval
    understated = np.diag(interval.covariance) / np.diag(if_calibrated)
    from_cube = (identifier.settings.box.span / interval.sizes) ** 2
    added = scaled(added, np.maximum(understated, from_cube))
    # If every parameter is identifiable so far, any that ceases to be so owes it to the faults.
    is_confounded = not vague_parameters(identifier, reading).any()
    interval = interval._replace(covariance=interval.covariance + added)
    return reading._replace(interval=interval, is_confounded=is_confounded), faults
