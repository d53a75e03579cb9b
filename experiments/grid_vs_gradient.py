"""Error against loss evaluations and against time: meshes, gradient optimisers, and both.

By default on Algorithm 1's model of the Duffing oscillator. For a default `fit`, pass
--set rig=fast_spring, or --set measured=dropbear --set folder=PATH with your clone of the set.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from common import duffing, harness, measured_sets, scoring
from common.simulated_rigs import RIGS
from matplotlib.figure import Figure
from pydantic import Field, PositiveFloat, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl

OPTIMIZERS = {"lm": "Levenberg-Marquardt", "lbfgs": "L-BFGS", "adam": "Adam"}
MARKERS = {"grid": "s", "gradients": "o", "both": "^", "identify": "D"}
# Along each axis of the landscape.
_DRAWN = 61


class Config(harness.Study):
    model: duffing.Algorithm1 = duffing.Algorithm1()
    queries: PositiveInt = 30
    spacings: list[PositiveFloat] = Field([1.0, 0.5, 0.25], min_length=1)
    start_spacing: PositiveFloat = 1.0
    rig: str = ""
    measured: str = ""
    folder: str = ""
    # For a rig or a measured set, in place of the spacings: the mesh's steps across each range.
    divisions: list[PositiveInt] = Field([5, 20, 100], min_length=1)
    start_divisions: PositiveInt = 20


class Problem(NamedTuple):
    """`meshes` and `coarse`, where refinement starts, are named. Errors are in `unit`s."""

    model: dcl.Model
    queries: list[dcl.Trajectory]
    bounds: np.ndarray
    meshes: dict[str, np.ndarray]
    coarse: tuple[str, np.ndarray]
    unit: Any
    searches: dict[str, dict[str, str]]


def paper_problem(config: Config) -> Problem:
    def mesh(spacing: float) -> tuple[str, np.ndarray]:
        return f"mesh {spacing:g}", dcl.mesh(*bounds, spacing)

    bounds = np.array([[-3.0] * 3, [3.0] * 3])
    return Problem(
        config.model.fit(duffing.PLANT.transitions(config.model.samples, config.seed)),
        duffing.benchmark_queries(config.queries, config.seed),
        bounds,
        dict(map(mesh, config.spacings)),
        mesh(config.start_spacing),
        1.0,
        {
            "identify, multi-start": {"loss": "one_step", "search": "multistart"},
            "identify, differential evolution": {"loss": "one_step", "search": "evolution"},
        },
    )


def runs_problem(config: Config) -> Problem:
    """Errors are in % of the range. A measured set has every other inner value left out."""
    if config.rig and config.measured:
        raise ValueError("Both rig and measured are set. Set only one of them.")
    if config.rig:
        harness.require_among([config.rig], RIGS, "rig")
        rig = RIGS[config.rig]
        known, queries = rig.known(config.seed), rig.queries(config.queries, config.seed)
    else:
        harness.require_among([config.measured], measured_sets.SETS, "measured")
        runs = measured_sets.read_set(config.measured, Path(config.folder))
        known, left_out = measured_sets.folds(runs)[0]
        queries = left_out[:: -(-len(left_out) // config.queries)]
    model = dcl.fit(known, seed=config.seed)
    bounds = np.array(model.bounds)
    spans = bounds[1] - bounds[0]

    def mesh(divisions: int) -> tuple[str, np.ndarray]:
        return f"mesh of {divisions + 1}", dcl.mesh(*bounds, spans / divisions)

    meshes, coarse = dict(map(mesh, config.divisions)), mesh(config.start_divisions)
    return Problem(model, queries, bounds, meshes, coarse, spans / 100, {"identify": {}})


class CountedLbfgs:
    """L-BFGS that counts the points which its line search tries between iterates."""

    def __init__(self) -> None:
        self.tried: list[int] = []
        self.inner = optax.lbfgs()
        self.optimizer = optax.GradientTransformationExtraArgs(self.inner.init, self._update)

    def _update(self, *args: Any, **kwargs: Any) -> Any:
        change, state = self.inner.update(*args, **kwargs)
        steps = optax.tree_utils.tree_get(state, "num_linesearch_steps")
        jax.debug.callback(self.tried.append, steps)
        return change, state

    def points(self, model: dcl.Model, query: dcl.Trajectory, start: np.ndarray) -> int:
        self.tried.clear()
        dcl.refine(model, query, start, optimizer=self.optimizer, max_steps=200)
        return int(sum(self.tried))


class Method(NamedTuple):
    """`evaluations(query, result)` counts each derivative by a parameter as one more."""

    family: str
    run: Callable[[dcl.Trajectory], Any]
    evaluations: Callable[[dcl.Trajectory, Any], int]


def methods(problem: Problem) -> dict[str, Method]:
    model, (coarse_name, coarse), centre = problem.model, problem.coarse, problem.bounds.mean(0)
    line_search = CountedLbfgs()

    def grid(nodes: np.ndarray) -> Method:
        return Method(
            "grid", partial(dcl.grid_search, model, candidates=nodes), lambda *_: len(nodes)
        )

    def descent(optimizer: str, nodes: np.ndarray | None) -> Method:
        def run(query: dcl.Trajectory) -> Any:
            start = centre if nodes is None else dcl.grid_search(model, query, nodes).params
            return dcl.refine(model, query, start, optimizer=optimizer)

        def evaluations(query: dcl.Trajectory, found: Any) -> int:
            points = len(found.path)
            if optimizer == "lbfgs":
                points += line_search.points(model, query, found.path[0])
            return points * (1 + len(centre)) + (0 if nodes is None else len(nodes))

        return Method("gradients" if nodes is None else "both", run, evaluations)

    def identify(options: dict[str, str]) -> Method:
        run = partial(dcl.identify, model, **options)
        return Method("identify", run, lambda _, found: found.evaluations)

    return (
        {name: grid(nodes) for name, nodes in problem.meshes.items()}
        | {name: descent(key, None) for key, name in OPTIMIZERS.items()}
        | {f"{coarse_name}, then {name}": descent(key, coarse) for key, name in OPTIMIZERS.items()}
        | {name: identify(options) for name, options in problem.searches.items()}
    )


def score(method: Method, problem: Problem) -> dict[str, Any]:
    queries = problem.queries
    # Compilation is not timed.
    for query in {len(query.states): query for query in queries}.values():
        method.run(query)
    found, seconds = zip(*(harness.timed(method.run, query) for query in queries), strict=True)
    return scoring.error_summary([each.params for each in found], queries, problem.unit) | {
        "median_evaluations": np.median(list(map(method.evaluations, queries, found))),
        "median_ms": 1e3 * np.median(seconds),
        "family": method.family,
    }


def study(config: Config) -> harness.Outcome:
    on_runs = bool(config.rig or config.measured)
    problem = runs_problem(config) if on_runs else paper_problem(config)
    rows = [
        {"method": name} | score(method, problem)
        for name, method in tqdm(methods(problem).items(), desc="Methods", leave=False)
    ]
    harness.print_table(rows)
    draw = partial(error_against, rows, "Median error" + on_runs * " [% of the range]")
    return {"methods": rows}, {
        "error_against_time": draw("median_ms", "Time per query [ms]"),
        "error_against_evaluations": draw("median_evaluations", "Loss evaluations per query"),
        "landscape": landscape(problem),
    }


def error_against(rows: list[dict], error_label: str, key: str, label: str) -> Figure:
    drawing, axes = harness.figure(1)
    drawing.set_figwidth(8.5)
    for row in rows:
        marker = MARKERS[row["family"]]
        axes.loglog(row[key], row["median_error"], marker, fillstyle="none", label=row["method"])
    axes.set(xlabel=label, ylabel=error_label)
    drawing.legend(loc="outside right upper", fontsize="small")
    return drawing


def landscape(problem: Problem) -> Figure:
    """The loss over the first two parameters, the rest being true, and each optimiser's path."""
    drawing, axes = harness.figure()
    model, query, (lower, upper) = problem.model, problem.queries[0], problem.bounds
    is_drawn, spans = np.arange(len(lower)) < 2, upper - lower
    corners = np.where(is_drawn, problem.bounds, query.params)
    nodes = dcl.mesh(*corners, spans / (_DRAWN - 1))
    losses, names = dcl.grid_search(model, query, nodes).losses, model.columns.params
    start = np.where(is_drawn, lower + spans / 12, lower + spans / 2)
    descents = {
        name: dcl.refine(model, query, start, optimizer=key) for key, name in OPTIMIZERS.items()
    }
    if len(lower) == 1:
        axes.semilogy(nodes, losses, color="0.6")
        axes.axvline(query.params[0], color="r", linestyle=":", label="truth")
        paths = {name: (each.path[:, 0], each.losses) for name, each in descents.items()}
    else:
        surface = np.column_stack([nodes[:, :2], np.log10(losses)]).T.reshape(3, _DRAWN, _DRAWN)
        filled = axes.contourf(*surface, levels=20, cmap="Greys_r")
        drawing.colorbar(filled, label="log10 of the loss")
        axes.plot(*query.params[:2], "r*", markersize=11, label="truth", zorder=3)
        paths = {name: each.path[:, :2].T for name, each in descents.items()}
    for name, path in paths.items():
        axes.plot(*path, ".-", markersize=4, linewidth=1, label=name)
    axes.set(xlabel=names[0], ylabel="Loss" if len(lower) == 1 else names[1])
    axes.legend(fontsize="small")
    return drawing


if __name__ == "__main__":
    harness.main(study, Config, "grid_vs_gradient.toml")
