"""Self-calibration: the gains and offsets that the user names are estimated jointly with θ.

    reading = gain · truth + offset

They are nuisance parameters, which are fitted on one member's residuals. The ensemble then
identifies the corrected recording, and their uncertainty is added to θ's covariance.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcl_jax.data.columns import Columns, numbered_names
from dcl_jax.data.recordings import Rows
from dcl_jax.diagnostics.fault_fit import Adjuster
from dcl_jax.diagnostics.faults import GAIN, OFFSET, Fault, channel_spans, undo
from dcl_jax.diagnostics.identifiability import vague_parameters
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.models.model import Model
from dcl_jax.validation.intervals import scaled

# The faults are fitted this many times. The first round starts from the θ of the faulty recording,
# and the second from a better one.
_ROUNDS = 2
# The descent takes at most this many steps. The user has asked for these sizes, so it gets more
# steps than that of a suspected fault.
_MOST_STEPS = 20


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
        adjusted = adjuster.descend(adjuster.at(faults, reading.mean.unit), _MOST_STEPS)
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
