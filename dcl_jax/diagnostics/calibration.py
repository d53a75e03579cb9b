"""Self-calibration: the gains and offsets that the user names are estimated jointly with θ.

    reading = gain · truth + offset

They are nuisance parameters, which are fitted on one member's residuals. The ensemble then
identifies the corrected recording, and their uncertainty is added to θ's covariance.

Maximum likelihood for θ together with the sizes of some faults, by Gauss-Newton steps.

The faults are undone in the recording, and one member predicts the result. With N residuals e of
each output j, and each output's noise level left free, the descent minimises

    deviance = N Σ_j ln mean(e_j²).

The member gives the derivatives by θ. Those by the sizes are difference quotients.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import Columns, numbered_names
from dcl_jax.data.recordings import Rows
from dcl_jax.diagnostics.faults import GAIN, OFFSET, Fault, channel_spans, output_gains, undo
from dcl_jax.diagnostics.identifiability import vague_parameters
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.diagnostics.residual_tests import gauss_newton, tamed
from dcl_jax.models.interface import Residuals
from dcl_jax.models.model import Model
from dcl_jax.runtime.numbers import TINY
from dcl_jax.search.levenberg import Descent, LevenbergMarquardt
from dcl_jax.search.loss import Quadratic
from dcl_jax.validation.intervals import scaled

# A difference quotient takes this step in a fault's size, well above the rounding of a model.
_NUDGE = 1e-4
# The descent ends when a step promises to lower the deviance by no more than this.
_ENOUGH = 1.0
# The cache holds this many sets of residuals, each of which is as large as the recording.
_REMEMBERED = 8
# A suspect that needs more than _MOST_STEPS steps is not the cause. A step that fails is shortened
# by the factor _BACK_OFF.
_MOST_STEPS, _BACK_OFF = 8, 3

# The faults are fitted this many times. The first round starts from the θ of the faulty recording,
# and the second from a better one.
_ROUNDS = 2
# The descent takes at most this many steps. The user has asked for these sizes, so it gets more
# steps than that of a suspected fault.
_CALIBRATION_STEPS = 20


class Adjusted(NamedTuple):
    """A point of the descent, with the Gauss-Newton model there.

    Attributes:
        unit: θ in the unit cube of Π.
        deviance: the deviance at this point, or infinity if the member diverges.
        curvature: the Gauss-Newton matrix of θ and then the free sizes.
        step, promise: the next step in θ and the sizes, and the deviance that it should reach.
    """

    faults: tuple[Fault, ...]
    unit: Float[np.ndarray, " p"]
    deviance: float
    curvature: Float[np.ndarray, "k k"]
    step: Float[np.ndarray, " k"]
    promise: float

    @property
    def added_variance(self) -> tuple[Float[np.ndarray, "p p"], Float[np.ndarray, " p"]]:
        """Return what the unknown sizes add to θ's covariance, and θ's variances without them."""
        p = len(self.unit)
        alone = np.linalg.inv(self.curvature[:p, :p])
        return np.linalg.inv(self.curvature)[:p, :p] - alone, np.diag(alone)


def deviance_of(values: Float[np.ndarray, "count n"]) -> float:
    """Return the deviance of these residuals, after their spikes have been clipped."""
    return float(len(values) * np.log(np.mean(tamed(values) ** 2, axis=0) + TINY).sum())


class Adjuster:
    """An adjuster fits θ and faults to the rows `plain`, without delays, by one member."""

    def __init__(self, identifier: Identifier, member: int, plain: Rows) -> None:
        self._identifier = identifier
        self._predictor = identifier.members[member]
        self._plain = plain
        # All suspects start from the same point.
        self._residuals = lru_cache(_REMEMBERED)(self._find_residuals)

    def residuals(self, faults: Sequence[Fault], unit: Float[np.ndarray, " p"]) -> Residuals:
        """Return the residuals at θ = `unit` with the faults undone. Recent ones are cached."""
        return self._residuals(tuple(fault for fault in faults if fault.size), tuple(unit.tolist()))

    def _find_residuals(self, faults: tuple[Fault, ...], unit: tuple[float, ...]) -> Residuals:
        """Compute the residuals, and scale them back to the units that were logged.

        Otherwise shrinking an output would pass for a cure.
        """
        query = self._identifier.query(undo(self._plain, faults))
        residuals = self._predictor.residuals(
            query, self._identifier.settings.box, np.array(unit)
        ).on_host()
        gains = output_gains(faults, residuals.values.shape[1])
        return residuals._replace(
            values=residuals.values * gains, sensitivities=residuals.sensitivities * gains[:, None]
        )

    def at(self, faults: Sequence[Fault], unit: np.ndarray, free: bool = True) -> Adjusted:
        """Return the deviance and the next Gauss-Newton step, at these faults and θ = `unit`.

        Unless they are `free`, the sizes are held, and only θ steps.
        """
        here, columns = self.residuals(faults, unit), []
        for fault in faults if free else ():
            nudged = [
                other_fault._replace(size=other_fault.size + _NUDGE * (other_fault == fault))
                for other_fault in faults
            ]
            columns.append((here.values - self.residuals(nudged, unit).values)[..., None] / _NUDGE)
        jacobian = np.concatenate([here.sensitivities, *columns], axis=2)
        values = tamed(here.values)
        size = jacobian.shape[2]
        if not np.isfinite(np.sum(jacobian**2) + np.sum(values**2)):
            return Adjusted(tuple(faults), unit, np.inf, np.eye(size), np.zeros(size), np.inf)
        gains = 1 / np.sqrt(np.mean(values**2, axis=0) + TINY)
        untamed = jacobian * (gains * (values == here.values))[:, :, None]
        step, curvature = gauss_newton(values * gains, untamed)
        promise = deviance_of(here.values - jacobian @ step)
        return Adjusted(tuple(faults), unit, deviance_of(values), curvature, step, promise)

    def descend(self, start: Adjusted, steps: int = _MOST_STEPS) -> Adjusted:
        """Return the point that at most `steps` damped Gauss-Newton steps reach from `start`."""
        p = len(start.unit)
        free = len(start.step) > p

        def propose(now: Descent) -> tuple[Any, bool]:
            here = now.local.details
            step = np.pad(here.step, (0, 0 if free else len(here.faults))) / max(now.damping, 1)
            sizes = zip(here.faults, step[p:].tolist(), strict=True)
            faults = [fault._replace(size=fault.size + more) for fault, more in sizes]
            point = faults, np.clip(here.unit + step[:p], 0, 1)
            return point, not here.deviance - here.promise > _ENOUGH

        def linearise(point: Any) -> Quadratic:
            return Quadratic((tried := self.at(point[0], point[1], free)).deviance, details=tried)

        solver = LevenbergMarquardt(linearise, propose, steps, _BACK_OFF, _BACK_OFF)
        return solver.run_on_host(None, Quadratic(start.deviance, details=start)).local.details


def checked_names(columns: Columns, asked: Any, kind: str) -> list[str]:
    """Return the `asked` channels' names without repeats, or raise an error for an unknown one."""
    names, aliases = [*columns.states, *columns.controls], numbered_names(columns)
    listed = asked if isinstance(asked, Sequence) and not isinstance(asked, str) else [asked]
    listed = [name if name in names else aliases.get(name, name) for name in listed]
    for name in listed:
        if name not in names:
            raise ValueError(f"{kind}s names {name!r}, but the channels are {names}.")
    return list(dict.fromkeys(listed))


def asked_faults(model: Model, gains: Sequence[str], offsets: Sequence[str]) -> list[Fault]:
    """Return a fault of size 0 for each gain and offset that the user asked for.

    Offsets come first, since reading = gain · truth + offset. A channel that the model does not
    read has neither.
    """
    names, spans = [*model.columns.states, *model.columns.controls], channel_spans(model)
    return [
        Fault(kind, (at,), scale=spans[at] if kind == OFFSET else 1.0)
        for kind, asked in ((OFFSET, offsets), (GAIN, gains))
        for at in (names.index(name) for name in asked if name in names)
    ]


def calibrate(
    identifier: Identifier, plain: Rows, reading: Reading, faults: Sequence[Fault]
) -> tuple[Reading, Sequence[Fault]]:
    """Return the reading of the corrected recording, and the faults with their fitted sizes.

    `plain` is the recording without stacked delays. The interval includes the variance that the
    corrections add.
    """
    if not identifier.members[reading.tested].predicts:
        raise ValueError(
            "Gains and offsets are estimated from prediction errors, and the summaries have none. "
            'Fit again with "windows" among the predictors.'
        )
    for _ in range(_ROUNDS):
        adjuster = Adjuster(identifier, reading.tested, plain)
        adjusted = adjuster.descend(adjuster.at(faults, reading.mean.unit), _CALIBRATION_STEPS)
        (corrected,) = identifier.read([identifier.query(undo(plain, adjusted.faults))])
        if corrected is None or not np.isfinite(adjusted.deviance):
            raise ValueError(
                "The gains and offsets could not be estimated, since the model diverges on this "
                "recording. Check its units and its columns."
            )
        reading, faults = corrected, adjusted.faults
    # The residuals alone understate θ's variance, and are taken to understate this part alike.
    interval, (added, alone) = reading.interval, adjusted.added_variance
    from_cube = (identifier.settings.box.span / interval.sizes) ** 2
    added = scaled(added, np.maximum(np.diag(interval.covariance) / alone, from_cube))
    is_confounded = not vague_parameters(identifier, reading).any()
    interval = interval._replace(covariance=interval.covariance + added)
    return reading._replace(interval=interval, is_confounded=is_confounded), faults
