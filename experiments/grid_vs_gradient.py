"""Is a mesh or a gradient the better way to search for the parameters?

Meshes, three gradient optimisers, both in turn, and `identify` answer the same queries with one
model. Each method's median error is set against its loss evaluations and its warm time.

By default it runs on Algorithm 1's model of the Duffing oscillator. experiments/README.md says how
a config names your own plant, logs, kernel or loss, or one of the project's rigs and measured sets.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import optax
from common import harness, measured_sets, problems, scoring
from common.simulated_rigs import RIGS
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from pydantic import Field, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl

OPTIMIZERS = {"lm": "Levenberg-Marquardt", "lbfgs": "L-BFGS", "adam": "Adam"}
MARKERS = {"grid": "s", "gradients": "o", "both": "^", "identify": "D"}
# By default a plant's meshes have these divisions of each range. Refinement starts on the first.
_PLANT_DIVISIONS = 6, 12, 24
# The landscape has this many points along each axis.
_DRAWN = 61


class Config(problems.Setup):
    """A plant's meshes go by `spacings`, and those of runs by `divisions` of each range."""

    queries: PositiveInt = 20
    method: Literal["auto", "dcldmd", "fit"] = "auto"
    spacings: list[problems.Spacing] | None = Field(None, min_length=1)
    start_spacing: problems.Spacing | None = None
    rig: str = ""
    measured: str = ""
    folder: str = ""
    divisions: list[PositiveInt] = Field([5, 20, 100], min_length=1)
    start_divisions: PositiveInt = 20

    @property
    def has_runs(self) -> bool:
        return bool(self.rig or self.measured or self.logs.folder)


class Problem(NamedTuple):
    """`meshes` and `coarse`, where refinement starts, are named. Errors are in `unit`s."""

    model: dcl.Model
    queries: list[dcl.Trajectory]
    bounds: np.ndarray
    loss: Any
    meshes: dict[str, np.ndarray]
    coarse: tuple[str, np.ndarray]
    unit: Any
    searches: dict[str, dict[str, str]]


def load_data(config: Config) -> problems.Data:
    if sum(map(bool, (config.rig, config.measured, config.logs.folder))) > 1:
        raise ValueError("Set only one of rig, measured and logs.folder.")
    if config.logs.folder:
        return problems.logged_data(config.logs.read(), config.queries)
    if config.measured:
        harness.require_among([config.measured], measured_sets.SETS, "measured")
        runs = measured_sets.read_set(config.measured, Path(config.folder))
        return problems.logged_data(measured_sets.without_groups(runs), config.queries)
    if config.rig:
        harness.require_among([config.rig], RIGS, "rig")
        rig = RIGS[config.rig]
        queries = rig.queries(config.queries, config.seed)
        return problems.Data(rig.known(config.seed), queries, np.array(rig.spans).T)
    return problems.plant_data(config, config.queries)


def make_problem(config: Config) -> Problem:
    """A plant gets Algorithm 1 by default. Runs get `fit`, and errors in % of the range."""
    loss = config.make_loss()
    training, queries, bounds = load_data(config)
    if config.method == "fit" or (config.method == "auto" and config.has_runs):
        if config.model.model_fields_set - {"samples"}:
            raise ValueError('[model] holds the settings of Algorithm 1. Add method = "dcldmd".')
        model, searches = dcl.fit(training, seed=config.seed), {"identify": {}}
    else:
        if config.has_runs:
            training = problems.sampled_steps(training, config.model.samples, config.seed)
        model = config.model.fit(training)
        searches = {
            "identify, multi-start": {"loss": "one_step", "search": "multistart"},
            "identify, differential evolution": {"loss": "one_step", "search": "evolution"},
        }

    def mesh(spacing: Any) -> tuple[str, np.ndarray]:
        nodes, distinct = dcl.mesh(*bounds, spacing), np.unique(spacing)
        is_by_count = config.has_runs or len(distinct) > 1
        return f"mesh of {len(nodes):,}" if is_by_count else f"mesh {distinct[0]:g}", nodes

    divisions = config.divisions if config.has_runs else _PLANT_DIVISIONS
    spacings = config.spacings or [problems.spacing_for(bounds, count) for count in divisions]
    start = config.start_divisions if config.has_runs else _PLANT_DIVISIONS[0]
    coarse = mesh(config.start_spacing or problems.spacing_for(bounds, start))
    unit = problems.spacing_for(bounds, 1) / 100 if config.has_runs else 1.0
    return Problem(model, queries, bounds, loss, dict(map(mesh, spacings)), coarse, unit, searches)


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

    def points(self, problem: Problem, query: dcl.Trajectory, start: np.ndarray) -> int:
        self.tried.clear()
        options = {"optimizer": self.optimizer, "max_steps": 200, "loss": problem.loss}
        dcl.refine(problem.model, query, start, **options)
        return int(sum(self.tried))


class Method(NamedTuple):
    """`evaluations(query, result)` counts each derivative by a parameter as one more."""

    family: str
    run: Callable[[dcl.Trajectory], Any]
    evaluations: Callable[[dcl.Trajectory, Any], int]


def methods(problem: Problem) -> dict[str, Method]:
    model, (coarse_name, coarse), centre = problem.model, problem.coarse, problem.bounds.mean(0)
    line_search, search = CountedLbfgs(), partial(dcl.grid_search, model, loss=problem.loss)

    def grid(nodes: np.ndarray) -> Method:
        return Method("grid", partial(search, candidates=nodes), lambda *_: len(nodes))

    def descent(optimizer: str, nodes: np.ndarray | None) -> Method:
        def run(query: dcl.Trajectory) -> Any:
            start = centre if nodes is None else search(query, nodes).params
            return dcl.refine(model, query, start, optimizer=optimizer, loss=problem.loss)

        def evaluations(query: dcl.Trajectory, result: Any) -> int:
            points = len(result.path)
            if optimizer == "lbfgs":
                points += line_search.points(problem, query, result.path[0])
            return points * (1 + len(centre)) + (0 if nodes is None else len(nodes))

        return Method("gradients" if nodes is None else "both", run, evaluations)

    def identify(options: dict[str, str]) -> Method:
        run = partial(dcl.identify, model, **options)
        return Method("identify", run, lambda _, result: result.evaluations)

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
    results, seconds = zip(*(harness.timed(method.run, query) for query in queries), strict=True)
    return scoring.error_summary([result.params for result in results], queries, problem.unit) | {
        "median_evaluations": np.median(list(map(method.evaluations, queries, results))),
        "median_ms": 1e3 * np.median(seconds),
        "family": method.family,
    }


def study(config: Config) -> harness.Outcome:
    problem = make_problem(config)
    rows = [
        {"method": name} | score(method, problem)
        for name, method in tqdm(methods(problem).items(), desc="Methods", leave=False)
    ]
    harness.print_table(rows)
    error_label = "Median error [% of the range]" if config.has_runs else "Median error"
    draw = partial(error_against, rows, error_label)
    return {"methods": rows}, {
        "error_against_time": draw("median_ms", "Time per query [ms]"),
        "error_against_evaluations": draw("median_evaluations", "Loss evaluations per query"),
        "landscape": landscape(problem),
    }


def whole_decades(limits: tuple[float, float]) -> tuple[float, float]:
    return 10 ** np.floor(np.log10(limits[0])), 10 ** np.ceil(np.log10(limits[1]))


def error_against(rows: list[dict], error_label: str, key: str, label: str) -> Figure:
    drawing, axes = harness.figure(1)
    drawing.set_figwidth(8.5)
    for row in rows:
        marker = MARKERS[row["family"]]
        axes.loglog(row[key], row["median_error"], marker, fillstyle="none", label=row["method"])
    axes.set(xlabel=label, ylabel=error_label)
    # The labels of minor ticks would run into each other, so each axis spans whole decades.
    axes.set(xlim=whole_decades(axes.get_xlim()), ylim=whole_decades(axes.get_ylim()))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_minor_formatter(NullFormatter())
    drawing.legend(loc="outside right upper", fontsize="small")
    return drawing


def landscape(problem: Problem) -> Figure:
    """Draw the optimisers' paths over the loss in the first two parameters, the rest being true."""
    drawing, axes = harness.figure()
    model, query, (lower, upper) = problem.model, problem.queries[0], problem.bounds
    is_drawn, spans = np.arange(len(lower)) < 2, upper - lower
    corners = np.where(is_drawn, problem.bounds, query.params)
    nodes = dcl.mesh(*corners, np.where(spans > 0, spans, 1.0) / (_DRAWN - 1))
    losses = dcl.grid_search(model, query, nodes, loss=problem.loss).losses
    names = model.columns.params
    start = np.where(is_drawn, lower + spans / 12, lower + spans / 2)
    descents = {
        name: dcl.refine(model, query, start, optimizer=key, loss=problem.loss)
        for key, name in OPTIMIZERS.items()
    }
    is_positive = (losses > 0).all()  # A user's loss need not be.
    if len(lower) == 1:
        axes.plot(nodes, losses, color="0.6")
        axes.set_yscale("log" if is_positive else "linear")
        axes.axvline(query.params[0], color="r", linestyle=":", label="truth")
        paths = {name: (descent.path[:, 0], descent.losses) for name, descent in descents.items()}
    else:
        heights = np.log10(losses) if is_positive else losses
        surface = np.column_stack([nodes[:, :2], heights]).T.reshape(3, _DRAWN, _DRAWN)
        filled = axes.contourf(*surface, levels=20, cmap="Greys_r")
        drawing.colorbar(filled, label="log10 of the loss" if is_positive else "Loss")
        axes.plot(*query.params[:2], "r*", markersize=11, label="truth", zorder=3)
        paths = {name: descent.path[:, :2].T for name, descent in descents.items()}
    for name, path in paths.items():
        axes.plot(*path, ".-", markersize=4, linewidth=1, label=name)
    axes.set(xlabel=names[0], ylabel="Loss" if len(lower) == 1 else names[1])
    drawing.legend(loc="outside upper center", ncols=4, fontsize="small")
    return drawing


if __name__ == "__main__":
    harness.main(study, Config)
