"""`identify`: ask the predictors, count their votes, and say what gives cause for doubt."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.recordings import as_recordings
from dcl_jax.estimation.calibration import asked_faults, calibrate
from dcl_jax.estimation.causes import Cause, find_cause
from dcl_jax.estimation.diagnostics import all_doubts
from dcl_jax.estimation.estimate import Estimate, Vote
from dcl_jax.estimation.faults import GAIN, OFFSET, Fault, names_of, undo
from dcl_jax.estimation.jury import Jury, Reading, seats_of
from dcl_jax.estimation.vote import Verdict
from dcl_jax.model.form import Model
from dcl_jax.predictors.interface import Recorded, Settings
from dcl_jax.predictors.stepwise.predictor import make_problem
from dcl_jax.predictors.stepwise.residuals import residuals_at
from dcl_jax.runtime.checks import as_positive, as_vector, require_choice, require_count
from dcl_jax.search.mesh import all_failed
from dcl_jax.search.query import query_rows, require_model, require_params, search_box


def identify(
    model: Model,
    query: Any,
    *,
    loss: str = "auto",
    noise: Any = None,
    bounds: Any = None,
    search: str = "multistart",
    robust: bool = True,
    gains: str | Sequence[str] = (),
    offsets: str | Sequence[str] = (),
    seed: int = 0,
) -> Estimate:
    """The parameters of the machine that made `query`, with 95% intervals and warnings.

    Args:
        query: a Trajectory or Transitions. A list of them gives one joint estimate.
        loss: "auto" lets all the model's predictors vote. "one_step" and "simulation" ask the
            one-step model alone, with that loss.
        noise: each state's sensor noise, as a standard deviation, for the one-step model. By
            default it is estimated.
        bounds: Π as (lower, upper). By default the box of the training parameters. Equal bounds
            hold a parameter fixed.
        search: "multistart", or "evolution" to find the one-step model's starts without gradients.
        robust: ignore isolated spikes.
        gains, offsets: names of outputs or inputs whose calibration may have drifted since the
            known runs. Their gain or offset is estimated with θ, which widens its interval.
        seed: for "evolution".
    """
    options: dict[str, Any] = {"loss": loss, "noise": noise, "bounds": bounds, "search": search}
    options |= {"robust": robust, "gains": gains, "offsets": offsets, "seed": seed}
    return identify_batch(model, [query], **options)[0]


def identify_batch(
    model: Model,
    queries: Sequence[Any],
    *,
    loss: str = "auto",
    noise: Any = None,
    bounds: Any = None,
    search: str = "multistart",
    robust: bool = True,
    gains: str | Sequence[str] = (),
    offsets: str | Sequence[str] = (),
    seed: int = 0,
) -> list[Estimate]:
    """`identify` for each of many independent queries, shared out among the devices."""
    require_choice(loss, ("auto", "one_step", "simulation"), "loss")
    require_choice(search, ("multistart", "evolution"), "search")
    require_count(seed, "seed", 0)
    require_model(model)
    queries = [as_recordings(query) for query in queries]
    recorded = [Recorded(query_rows(model, query), bool(robust)) for query in queries]
    box, n = search_box(model, bounds), len(model.columns.states)
    noise = None if noise is None else as_positive(noise, n, "noise")
    asked = asked_faults(model, gains, offsets)
    jury = Jury(model, Settings(box, loss, noise, search, bool(robust), seed))

    estimates = []
    for query, reading in zip(queries, jury.read(recorded), strict=True):
        if reading is None:
            raise all_failed()
        known: Sequence[Fault] = ()
        cause = None
        if asked or reading.is_strange:
            plain = query_rows(model, query, stacked=False)
            if asked:
                reading, known = calibrate(jury, plain, reading, asked)
            cause = find_cause(jury, undo(plain, known), reading) if reading.is_strange else None
        estimates.append(_conclude(jury, reading, cause, known))
    return estimates


def predictor_losses(model: Model, query: Any) -> dict[str, Callable[[Any], Float[Array, ""]]]:
    """Each predictor's loss on `query`, as a function of θ that works under jit, vmap and grad.

    The keys are those of an estimate's `votes`, and of the reserves that were not asked. Those
    for which the query is too short are left out. The one-step model's is `one_step_loss`. Any
    other's is a mean squared residual, scaled to be about 1 on the known runs.
    """
    recorded, size = Recorded(query_rows(model, query)), require_params(model)

    def checked(loss: Callable[..., Array]) -> Callable[[Any], Array]:
        return lambda params: loss(as_vector(params, size, "params"))

    losses = {name: each.loss(recorded) for name, each in zip(*seats_of(model), strict=True)}
    return {name: checked(loss) for name, loss in losses.items() if loss is not None}


def _widened(reading: Reading, cause: Cause | None) -> Verdict:
    """By how strange the recording is, and to hold the answers that its cause would give."""
    verdict, factors = reading.verdict, 1.0 if reading.finding is None else reading.finding.factors
    shifts = np.reshape(cause.units if cause else [], (-1, len(verdict.unit))) - verdict.unit
    # About two deviations make an interval.
    return verdict.widened(factors, shifts.T @ shifts / 2)


def _conclude(
    jury: Jury, reading: Reading, cause: Cause | None, known: Sequence[Fault]
) -> Estimate:
    model, box, rows, ballots = jury.model, jury.settings.box, reading.query.rows, reading.ballots
    problem, verdict = make_problem(jury.one_step, jury.settings), _widened(reading, cause)
    unit, spans = verdict.unit, np.asarray(box.span)
    fit = residuals_at(problem, rows, unit, ballots.get(0))
    if not np.isfinite(np.sum(fit.values**2)):
        raise all_failed()
    doubts = all_doubts(jury, reading, cause, fit.noise)
    leaders = sorted(ballots, key=lambda seat: -verdict.weights[seat].sum())
    gains, offsets = (
        {names_of(model.columns, each)[0]: each.value for each in known if each.kind == kind}
        for kind in (GAIN, OFFSET)
    )
    return Estimate(
        tuple(model.columns.params),
        box.at(unit),
        box.at(np.maximum(unit - verdict.reach, 0)),
        box.at(np.minimum(unit + verdict.reach, 1)),
        verdict.covariance * np.outer(spans, spans),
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
        {jury.names[at]: Vote(box.at(ballots[at].unit), verdict.weights[at]) for at in leaders},
        [doubt.code for doubt in doubts],
        gains,
        offsets,
    )
