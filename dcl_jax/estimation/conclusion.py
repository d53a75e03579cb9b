"""From the identifier's reading of a recording to the estimate that the user gets."""

from collections.abc import Sequence

import numpy as np

from dcl_jax.diagnostics.causes import Cause
from dcl_jax.diagnostics.doubts import all_doubts
from dcl_jax.diagnostics.faults import GAIN, OFFSET, Fault, names_of
from dcl_jax.diagnostics.reading import Identifier, Reading
from dcl_jax.estimation.estimate import Estimate, Vote
from dcl_jax.models.ensemble import Combined
from dcl_jax.models.one_step.model import make_problem
from dcl_jax.models.one_step.residuals import residuals_at
from dcl_jax.search.mesh import all_failed


def _widened(reading: Reading, cause: Cause | None) -> Combined:
    """By how strange the recording is, and to hold the answers that its cause would give."""
    combined, factors = (
        reading.combined,
        1.0 if reading.finding is None else reading.finding.factors,
    )
    shifts = np.reshape(cause.units if cause else [], (-1, len(combined.unit))) - combined.unit
    # About two deviations make an interval.
    return combined.widened(factors, shifts.T @ shifts / 2)


def conclude(
    identifier: Identifier, reading: Reading, cause: Cause | None, known: Sequence[Fault]
) -> Estimate:
    model, box, rows, ballots = (
        identifier.model,
        identifier.settings.box,
        reading.query.rows,
        reading.ballots,
    )
    problem, combined = (
        make_problem(identifier.one_step, identifier.settings),
        _widened(reading, cause),
    )
    unit, spans = combined.unit, np.asarray(box.span)
    fit = residuals_at(problem, rows, unit, ballots.get(0))
    if not np.isfinite(np.sum(fit.values**2)):
        raise all_failed()
    doubts = all_doubts(identifier, reading, cause, fit.noise)
    leaders = sorted(ballots, key=lambda seat: -combined.weights[seat].sum())
    gains, offsets = (
        {names_of(model.columns, each)[0]: each.value for each in known if each.kind == kind}
        for kind in (GAIN, OFFSET)
    )
    return Estimate(
        tuple(model.columns.params),
        box.at(unit),
        box.at(np.maximum(unit - combined.reach, 0)),
        box.at(np.minimum(unit + combined.reach, 1)),
        combined.covariance * np.outer(spans, spans),
        [doubt.text for doubt in doubts],
        float(np.sum(fit.values**2) / rows.size),
        reading.majority.converged,
        fit.loss_used,
        fit.segment,
        fit.noise,
        np.asarray(rows.next_states - fit.values),
        fit.values,
        int((np.abs(fit.values) > 2 * problem.threshold * fit.noise).sum()),
        sum(ballot.evaluations for ballot in ballots.values()),
        (np.asarray(box.lower), np.asarray(box.upper)),
        {
            identifier.names[at]: Vote(box.at(ballots[at].unit), combined.weights[at])
            for at in leaders
        },
        [doubt.code for doubt in doubts],
        gains,
        offsets,
    )
