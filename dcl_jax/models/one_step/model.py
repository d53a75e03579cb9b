"""A one-step model as a predictor, whether low-rank or from Algorithm 1."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.recordings import Rows
from dcl_jax.models.interface import Fit, Predictor, Recorded, Residuals, Settings
from dcl_jax.models.kalman import OPEN
from dcl_jax.models.one_step import doubts
from dcl_jax.models.one_step.form import Box, Model
from dcl_jax.models.one_step.loss import FoldedQuery, rows_loss
from dcl_jax.models.one_step.search import Search, evolve, search_one_step
from dcl_jax.models.one_step.simulation_fit import SimulationFit, fit_simulation
from dcl_jax.models.one_step.uncertainty import (
    autocorrelation,
    blur,
    model_covariance,
    noise_covariance,
    quantile,
    whitened,
)
from dcl_jax.models.one_step.weighting import (
    SPIKE_THRESHOLD,
    Problem,
    Query,
    Solution,
    least_scale,
)
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.devices import map_items, pad_rows
from dcl_jax.runtime.numbers import TINY
from dcl_jax.search.starts import quasi_random

NAME = "one-step model"
# Differences of the weighted loss, which is a χ²: one within which two minima are a tie, and
# one within which the simulation loss might still reverse their order.
_TIE, _WORTH_SIMULATING = 9.0, 40.0
# Beyond its delays, a run needs this many rows for a simulation to say more than its first state.
_LEAST_SIMULATED = 4
# Residuals may be sensor noise if they are this many times the model's error, or this many and
# alternate. White noise alone would give them a correlation of -0.5.
_LARGE, _NOTICEABLE, _ALTERNATING = 3, 0.5, -0.3
# The one-step loss is called biased where every channel alternates at least so much.
_BIASING = -0.2
# Lengths to an octave, and the least padding: each length compiles once, and wastes under a fifth.
_LENGTHS_PER_OCTAVE, _LEAST_LENGTH = 4, 8


@dataclass(frozen=True, kw_only=True)
class StepwiseFit(Fit):
    """With the fit behind it, and the interval that the model gives when it votes alone."""

    solution: Solution
    loss_used: str
    segment: int
    # The part of the covariance that the sensors cause.
    noise_variance: Float[np.ndarray, " p"]
    # With what the model's own trial added.
    whole_covariance: Float[np.ndarray, "p p"]
    reach: Float[np.ndarray, " p"]

    @property
    def excused(self) -> Float[np.ndarray, " p"]:
        """A fold's model doubts the gap that it was left with, and the whole model does not.

        Counting that doubt would excuse the error between values, so only noise counts.
        """
        return self.noise_variance


class Stepwise(Predictor):
    """Global search on the one-step loss, then the simulation loss if the sensors are noisy."""

    model: Model
    least_length: int = eqx.field(static=True, default=0)

    def ballots(self, queries: Sequence[Recorded], settings: Settings) -> list[StepwiseFit | None]:
        problem, by_length = make_problem(self.model, settings), defaultdict(list)
        for index, query in enumerate(queries):
            by_length[_padded_length(max(query.rows.size, self.least_length))].append(index)
        cast: dict[int, StepwiseFit | None] = {}
        for length, indices in by_length.items():
            found = _solve(problem, [queries[index].rows for index in indices], length, settings)
            cast.update(zip(indices, found, strict=True))
        return [cast[index] for index in range(len(queries))]

    def loss(self, query: Recorded) -> Callable[..., Float[Array, ""]]:
        return lambda params: rows_loss(self.model, query.rows, params)

    def misfit(self, query: Recorded, box: Box, unit: Float[np.ndarray, " p"]) -> Residuals:
        size, padded = query.rows.size, pad_query(query.rows, self.least_length).rows
        values, slopes = jax.device_get(_linearised(self.model, padded, box.at(unit)))
        return Residuals(values[:size], slopes[:size] * box.span, np.arange(size))


@jax.jit
def _linearised(
    model: Model, rows: Rows, params: Float[AnyArray, " p"]
) -> tuple[Float[Array, "rows n"], Float[Array, "rows n p"]]:
    values, slopes = FoldedQuery(model, rows).linearise(params)
    scale = model.errors.one_step + least_scale(model)
    return values / scale[None, :], slopes / scale[None, :, None]


def make_problem(model: Model, settings: Settings) -> Problem:
    noise = np.zeros(len(model.columns.states)) if settings.noise is None else settings.noise
    threshold = np.array(SPIKE_THRESHOLD if settings.robust else OPEN)
    return Problem(model.without_panel, settings.box, noise, threshold)


def _padded_length(size: int) -> int:
    return size + -size % max(_LEAST_LENGTH, 2 ** (size.bit_length() - 1) // _LENGTHS_PER_OCTAVE)


def pad_query(rows: Rows, least_length: int = 0) -> Query:
    length = _padded_length(max(rows.size, least_length))
    present = np.arange(length) < rows.size
    padded = Rows(*(pad_rows(np.asarray(field), length) for field in rows))
    return Query(padded._replace(starts=padded.starts | ~present), present.astype(float))


def _longest_run(rows: Rows) -> np.ndarray:
    return np.array(np.diff(np.flatnonzero(np.append(rows.starts, True))).max())


def _can_simulate(model: Model, rows: Rows) -> bool:
    return bool(rows.size >= (model.delays + _LEAST_SIMULATED) * rows.starts.sum())


def _may_be_noisy(model: Model, search: Search) -> bool:
    excess = search.best.scale / doubts.expected_error(model, search)
    alternates = autocorrelation(search.best) < _ALTERNATING
    return bool(((excess > _LARGE) | ((excess > _NOTICEABLE) & alternates)).any())


def _is_finite(solution: Solution) -> bool:
    return bool(np.isfinite(solution.loss) and np.isfinite(solution.curvature).all())


def _solve(
    problem: Problem, all_rows: list[Rows], length: int, settings: Settings
) -> list[StepwiseFit | None]:
    model, loss = jax.tree.map(np.asarray, problem.model), settings.loss
    if loss == "simulation" and not all(_can_simulate(model, rows) for rows in all_rows):
        raise ValueError(
            f"The simulation loss needs runs of at least {model.delays + _LEAST_SIMULATED} "
            'consecutive transitions. Pass a Trajectory, or use loss="one_step".'
        )
    queries, points = (
        [pad_query(rows, length) for rows in all_rows],
        quasi_random(len(settings.box.lower)),
    )
    starts = [
        evolve(problem, query, settings.seed) if settings.search == "evolution" else (points, 0)
        for query in queries
    ]
    floats = length * model.weights.size
    items: list = [(query, start[0]) for query, start in zip(queries, starts, strict=True)]
    searches = map_items(search_one_step, problem, items, floats)

    owners, items = [], []
    for index, (rows, query, found) in enumerate(zip(all_rows, queries, searches, strict=True)):
        if not _is_finite(found.best):
            continue
        noisy = _can_simulate(model, rows) and _may_be_noisy(model, found)
        if loss == "simulation" or (loss == "auto" and noisy):
            for unit in (found.best.unit, *_rivals(found, _WORTH_SIMULATING)[:1]):
                owners.append(index)
                items.append((query, found.best._replace(unit=unit), _longest_run(rows)))
    simulations = defaultdict(list)
    for index, simulated in zip(
        owners, map_items(fit_simulation, problem, items, floats), strict=True
    ):
        simulations[index].append(simulated)
    on_host = problem._replace(model=model)
    return [
        _ballot(on_host, rows, found, simulations[index], loss, start[1])
        if _is_finite(found.best)
        else None
        for index, (rows, found, start) in enumerate(zip(all_rows, searches, starts, strict=True))
    ]


def _rivals(search: Search, within: float) -> list[np.ndarray]:
    """Other minima whose one-step loss is within this of the best, the closest first."""
    close = search.separate & (search.losses <= search.best.loss + within)
    return [np.asarray(search.minima[index]) for index in np.argsort(search.losses) if close[index]]


class _Chosen(NamedTuple):
    """The solution to report, and the minima that tie with it."""

    solution: Solution
    ties: list[np.ndarray]
    loss_used: str = "one_step"
    segment: int = 1
    strays: bool = False


def _choose(search: Search, simulations: list[SimulationFit], loss: str) -> _Chosen:
    usable = [each for each in simulations if _is_finite(each.best)]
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
        return _Chosen(search.best, _rivals(search, _TIE))

    def deviance(fit: SimulationFit) -> float:
        squares = np.sum((whitened(fit.best) * fit.best.scale) ** 2, axis=0) + TINY
        return float(fit.best.weights.any(1).sum() * np.log(squares).sum())

    best, *others = sorted(usable, key=lambda fit: (-fit.segment, deviance(fit)))
    ties = [
        np.asarray(fit.best.unit)
        for fit in others
        if fit.segment == best.segment and deviance(fit) < deviance(best) + _TIE
    ]
    return _Chosen(best.best, ties, "simulation", int(best.segment), bool(best.strays))


def _ballot(
    problem: Problem,
    rows: Rows,
    search: Search,
    simulations: list[SimulationFit],
    loss: str,
    spent: int,
) -> StepwiseFit:
    model, box = problem.model, problem.box
    solution, ties, loss_used, segment, strays = _choose(search, simulations, loss)
    unit, spans = np.asarray(solution.unit), np.asarray(box.span)
    held_out = model.errors.param_variance / np.where(spans > 0, spans, np.inf) ** 2
    noise = noise_covariance(solution)
    covariance = noise + model_covariance(solution, search.best) + np.diag(~model.errors.has_effect)
    whole = covariance + np.diag(held_out)
    reach = quantile(solution) * np.sqrt(np.diag(whole))

    raised = {}
    if text := doubts.unexplained(model, rows, search, solution, loss_used == "simulation", strays):
        raised["unexplained"] = text
    for tie in ties:
        if (np.abs(tie - unit) > reach).any():
            raised.setdefault("second_minimum", doubts.second_minimum(model, box.at(tie)))
    if (
        loss == "one_step"
        and _may_be_noisy(model, search)
        and autocorrelation(solution).max() < _BIASING
    ):
        raised["biased"] = doubts.BIASED
    return StepwiseFit(
        unit,
        covariance,
        blur(solution),
        bool(solution.converged),
        spent + int(search.best.evaluations + sum(each.best.evaluations for each in simulations)),
        raised,
        np.diag(covariance) >= 1,
        solution=solution,
        loss_used=loss_used,
        segment=segment,
        noise_variance=np.diag(noise),
        whole_covariance=whole,
        reach=reach,
    )
