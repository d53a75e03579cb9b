"""`identify`: global search, the choice of loss, intervals and warnings."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from dcl_jax.data.recordings import Rows
from dcl_jax.estimation import diagnostics
from dcl_jax.estimation.estimate import Estimate
from dcl_jax.model.form import Model
from dcl_jax.predictors.stepwise.search import Search, evolve, quasi_random, search_one_step
from dcl_jax.predictors.stepwise.simulation_fit import SimulationFit, fit_simulation
from dcl_jax.predictors.stepwise.uncertainty import (
    autocorrelation,
    quantile,
    unit_covariance,
    whitened,
)
from dcl_jax.predictors.stepwise.weighting import SPIKE_THRESHOLD, Problem, Query, Solution
from dcl_jax.runtime.checks import as_positive, require_choice, require_count
from dcl_jax.runtime.devices import map_items, pad_rows
from dcl_jax.search.mesh import all_failed
from dcl_jax.search.query import query_rows, search_box

# Differences of the weighted loss, which is a χ²: one within which two minima are a tie, and
# one within which the simulation loss might still reverse their order.
_TIE, _WORTH_SIMULATING = 9.0, 40.0
# A threshold that nothing reaches, and whose square is still finite.
_NO_THRESHOLD = 1e100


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
        loss: "one_step", "simulation", or "auto" to simulate when the sensors are noisy.
        noise: each state's sensor noise, as a standard deviation. By default it is estimated.
        bounds: Π as (lower, upper). By default the box of the training parameters. Equal bounds
            hold a parameter fixed.
        search: "multistart", or "evolution" to find the starts without gradients.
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
    all_rows = [query_rows(model, query) for query in queries]
    problem = make_problem(model, bounds, noise, robust)
    by_length = defaultdict(list)
    for index, rows in enumerate(all_rows):
        by_length[_padded_length(rows.size)].append(index)
    estimates: dict[int, Estimate] = {}
    for indices in by_length.values():
        found = _identify_alike(problem, [all_rows[index] for index in indices], loss, search, seed)
        estimates.update(zip(indices, found, strict=True))
    return [estimates[index] for index in range(len(all_rows))]


def make_problem(model: Model, bounds: Any, noise: Any, robust: bool) -> Problem:
    box, n = search_box(model, bounds), len(model.columns.states)
    given = np.zeros(n) if noise is None else as_positive(noise, n, "noise")
    return Problem(model, box, given, np.array(SPIKE_THRESHOLD if robust else _NO_THRESHOLD))


def _padded_length(size: int) -> int:
    """Four lengths to an octave."""
    return size + -size % max(8, 2 ** (size.bit_length() - 3))


def pad_query(rows: Rows) -> Query:
    length = _padded_length(rows.size)
    present = np.arange(length) < rows.size
    padded = Rows(*(pad_rows(np.asarray(field), length) for field in rows))
    return Query(padded._replace(starts=padded.starts | ~present), present.astype(float))


def _longest_run(rows: Rows) -> np.ndarray:
    return np.array(np.diff(np.flatnonzero(np.append(rows.starts, True))).max())


def _can_simulate(model: Model, rows: Rows) -> bool:
    return bool(rows.size >= (model.delays + 4) * rows.starts.sum())


def _may_be_noisy(model: Model, search: Search) -> bool:
    excess = search.best.scale / diagnostics.expected_error(model, search)
    return bool(((excess > 3) | ((excess > 0.5) & (autocorrelation(search.best) < -0.3))).any())


def _identify_alike(
    problem: Problem, all_rows: list[Rows], loss: str, search: str, seed: int
) -> list[Estimate]:
    model = jax.tree.map(np.asarray, problem.model)
    if loss == "simulation" and not all(_can_simulate(model, rows) for rows in all_rows):
        raise ValueError(
            f"The simulation loss needs runs of at least {model.delays + 4} consecutive "
            'transitions. Pass a Trajectory, or use loss="one_step".'
        )
    queries = [pad_query(rows) for rows in all_rows]
    points = quasi_random(len(problem.box.lower))
    starts = [
        evolve(problem, query, seed) if search == "evolution" else (points, 0) for query in queries
    ]
    searches = map_items(
        search_one_step,
        problem,
        [(query, start[0]) for query, start in zip(queries, starts, strict=True)],
    )
    if not all(
        np.isfinite(found.best.loss) and np.isfinite(found.best.curvature).all()
        for found in searches
    ):
        raise all_failed()

    owners, items = [], []
    for index, (rows, query, found) in enumerate(zip(all_rows, queries, searches, strict=True)):
        noisy = _can_simulate(model, rows) and _may_be_noisy(model, found)
        if loss == "simulation" or (loss == "auto" and noisy):
            for unit in (found.best.unit, *_rivals(found, _WORTH_SIMULATING)[:1]):
                owners.append(index)
                items.append((query, found.best._replace(unit=unit), _longest_run(rows)))
    simulations = defaultdict(list)
    for index, simulated in zip(owners, map_items(fit_simulation, problem, items), strict=True):
        simulations[index].append(simulated)
    on_host = problem._replace(model=model)
    return [
        _conclude(on_host, rows, found, simulations[index], loss, start[1])
        for index, (rows, found, start) in enumerate(zip(all_rows, searches, starts, strict=True))
    ]


def _rivals(search: Search, within: float) -> list[np.ndarray]:
    """Other minima whose one-step loss is within this of the best, the closest first."""
    close = search.separate & (search.losses <= search.best.loss + within)
    return [np.asarray(search.minima[index]) for index in np.argsort(search.losses) if close[index]]


def _choose(
    search: Search, simulations: list[SimulationFit], loss: str
) -> tuple[Solution, int, list[np.ndarray]]:
    """The solution to report, its segment length, and the minima that tie with it."""
    usable = [
        each
        for each in simulations
        if np.isfinite(each.best.loss) and np.isfinite(each.best.curvature).all()
    ]
    if loss == "simulation" and not usable:
        raise ValueError(
            "Every simulation diverged, even over a few steps. Check that the query lies inside "
            'the training region, or use loss="one_step".'
        )
    # Sensor noise enters a one-step residual twice, and a simulated one once. Disturbances and
    # model error do the opposite, since a simulation piles them up.
    one_step_noise = (
        np.sqrt(np.sum(whitened(search.best) ** 2, 0) / search.best.weights.any(1).sum())
        * search.best.scale
    )
    if loss == "auto":
        usable = [
            each
            for each in usable
            if (each.first_noise < one_step_noise).any()
            and np.log(each.first_noise / search.best.scale).mean() < 1
        ]
    if not usable:
        return search.best, 1, _rivals(search, _TIE)

    def deviance(fit: SimulationFit) -> float:
        squares = np.sum((whitened(fit.best) * fit.best.scale) ** 2, axis=0) + 1e-300
        return float(fit.best.weights.any(1).sum() * np.log(squares).sum())

    best, *others = sorted(usable, key=lambda fit: (-fit.segment, deviance(fit)))
    ties = [
        np.asarray(fit.best.unit)
        for fit in others
        if fit.segment == best.segment and deviance(fit) < deviance(best) + _TIE
    ]
    return best.best, int(best.segment), ties


def _conclude(
    problem: Problem,
    rows: Rows,
    search: Search,
    simulations: list[SimulationFit],
    loss: str,
    spent: int,
) -> Estimate:
    model, box = problem.model, problem.box
    solution, segment, ties = _choose(search, simulations, loss)
    unit, spans = np.asarray(solution.unit), np.asarray(box.span)
    held_out = model.errors.param_variance / np.where(spans > 0, spans, np.inf) ** 2
    of_recording = unit_covariance(solution, search) + np.diag(~model.errors.has_effect)
    covariance = of_recording + np.diag(held_out)
    reach = quantile(solution) * np.sqrt(np.diag(covariance))
    params = box.at(unit)

    strays = any(each.strays for each in simulations if each.best is solution)
    warnings = [
        *diagnostics.not_identifiable(model, box, of_recording),
        *diagnostics.unexplained(model, rows, search, solution, strays),
        *diagnostics.on_bounds(model, box, unit, of_recording),
        *diagnostics.between_two_values(model, params),
        *diagnostics.outside_training(model, rows, params, np.asarray(solution.scale)),
        *[
            diagnostics.second_minimum(model, box.at(tie))
            for tie in ties
            if (np.abs(tie - unit) > reach).any()
        ][:1],
    ]
    if not solution.converged:
        warnings.append(diagnostics.not_converged(model))
    if (
        loss == "one_step"
        and _may_be_noisy(model, search)
        and autocorrelation(solution).max() < -0.2
    ):
        warnings.append(diagnostics.BIASED)
    residuals = np.asarray(solution.residuals[: rows.size])
    return Estimate(
        tuple(model.columns.params),
        params,
        box.at(np.maximum(unit - reach, 0)),
        box.at(np.minimum(unit + reach, 1)),
        covariance * np.outer(spans, spans),
        warnings,
        float(np.sum(residuals**2) / rows.size),
        bool(solution.converged),
        "one_step" if solution is search.best else "simulation",
        segment,
        np.asarray(solution.scale),
        np.asarray(rows.next_states - residuals),
        residuals,
        int((np.abs(residuals) > 2 * problem.threshold * solution.scale).sum()),
        spent + int(search.best.evaluations + sum(each.best.evaluations for each in simulations)),
        (np.asarray(box.lower), np.asarray(box.upper)),
    )
