"""`identify`: ask the predictors, count their votes, and say what gives cause for doubt."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.data.recordings import Rows
from dcl_jax.estimation import diagnostics, vote
from dcl_jax.estimation.estimate import Estimate, Vote
from dcl_jax.estimation.vote import Verdict
from dcl_jax.model.form import Model
from dcl_jax.predictors.interface import Recorded, Settings
from dcl_jax.predictors.stepwise.dynamics import unbounded_outputs
from dcl_jax.predictors.stepwise.predictor import NAME, Stepwise, make_problem
from dcl_jax.predictors.stepwise.residuals import residuals_at
from dcl_jax.predictors.stepwise.weighting import Problem
from dcl_jax.runtime.checks import as_positive, as_vector, require_choice, require_count
from dcl_jax.search.mesh import all_failed
from dcl_jax.search.query import query_rows, require_params, search_box


def identify(
    model: Model,
    query: Any,
    *,
    loss: str = "auto",
    noise: Any = None,
    bounds: Any = None,
    search: str = "multistart",
    robust: bool = True,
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
        seed: for "evolution".
    """
    options: dict[str, Any] = {"loss": loss, "noise": noise, "bounds": bounds, "search": search}
    return identify_batch(model, [query], **options, robust=robust, seed=seed)[0]


def identify_batch(
    model: Model,
    queries: Sequence[Any],
    *,
    loss: str = "auto",
    noise: Any = None,
    bounds: Any = None,
    search: str = "multistart",
    robust: bool = True,
    seed: int = 0,
) -> list[Estimate]:
    """`identify` for each of many independent queries, shared out among the devices."""
    require_choice(loss, ("auto", "one_step", "simulation"), "loss")
    require_choice(search, ("multistart", "evolution"), "search")
    require_count(seed, "seed", 0)
    recorded = [Recorded(query_rows(model, query), bool(robust)) for query in queries]
    box, n = search_box(model, bounds), len(model.columns.states)
    noise = None if noise is None else as_positive(noise, n, "noise")
    settings = Settings(box, loss, noise, search, bool(robust), seed)
    names, predictors = _seats(model)

    if model.panel is None or loss != "auto":
        trial, alone = None, predictors[0].ballots(recorded, settings)
        cast = [{} if ballot is None else {0: ballot} for ballot in alone]
    else:
        trial = jax.tree.map(np.asarray, model.panel.trial)
        cast = vote.collect_ballots(predictors, trial, recorded, settings)
    if not all(cast):
        raise all_failed()
    verdicts = [
        _alone(ballots[0]) if trial is None else vote.count(trial, ballots, np.asarray(box.span))
        for ballots in cast
    ]
    problem, unbounded = make_problem(model, settings), unbounded_outputs(model)
    return [
        _conclude(problem, unbounded, query.rows, names, ballots, verdict)
        for query, ballots, verdict in zip(recorded, cast, verdicts, strict=True)
    ]


def predictor_losses(model: Model, query: Any) -> dict[str, Callable[[Any], Float[Array, ""]]]:
    """Each predictor's loss on `query`, as a function of θ that works under jit, vmap and grad.

    The keys are those of an estimate's `votes`, and of the reserves that were not asked. Those
    for which the query is too short are left out. The one-step model's is `one_step_loss`. Any
    other's is a mean squared residual, scaled to be about 1 on the known runs.
    """
    recorded, size = Recorded(query_rows(model, query)), require_params(model)

    def checked(loss: Callable[..., Array]) -> Callable[[Any], Array]:
        return lambda params: loss(as_vector(params, size, "params"))

    losses = {name: each.loss(recorded) for name, each in zip(*_seats(model), strict=True)}
    return {name: checked(loss) for name, loss in losses.items() if loss is not None}


def _seats(model: Model) -> tuple[tuple[str, ...], list[Any]]:
    own = Stepwise(model.without_panel)
    return (
        ((NAME,), [own]) if model.panel is None else (model.panel.names, [own, *model.panel.others])
    )


def _alone(own: Any) -> Verdict:
    return Verdict(
        own.unit, own.whole_covariance, own.reach, own.covariance, {0: np.ones(len(own.unit))}
    )


def _conclude(
    problem: Problem,
    unbounded: Bool[np.ndarray, " n"],
    rows: Rows,
    names: Sequence[str],
    ballots: dict[int, Any],
    verdict: Verdict,
) -> Estimate:
    model, box = problem.model, problem.box
    unit, spans = verdict.unit, np.asarray(box.span)
    fit = residuals_at(problem, rows, unit, ballots.get(0))
    if not np.isfinite(np.sum(fit.values**2)):
        raise all_failed()
    majority = vote.majority(ballots, verdict)
    on_host = jax.tree.map(np.asarray, model)
    leaders = sorted(ballots, key=lambda seat: -verdict.weights[seat].sum())
    return Estimate(
        tuple(model.columns.params),
        box.at(unit),
        box.at(np.maximum(unit - verdict.reach, 0)),
        box.at(np.minimum(unit + verdict.reach, 1)),
        verdict.covariance * np.outer(spans, spans),
        diagnostics.all_warnings(on_host, rows, box, verdict, majority, fit.noise, unbounded),
        float(np.sum(fit.values**2) / rows.size),
        majority.converged,
        fit.loss_used,
        fit.segment,
        fit.noise,
        np.asarray(rows.next_states - fit.values),
        fit.values,
        int((np.abs(fit.values) > 2 * problem.threshold * fit.noise).sum()),
        sum(ballot.evaluations for ballot in ballots.values()),
        (np.asarray(box.lower), np.asarray(box.upper)),
        {names[seat]: Vote(box.at(ballots[seat].unit), verdict.weights[seat]) for seat in leaders},
    )
