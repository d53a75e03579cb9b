"""Error against time: meshes, gradient optimisers, both, and global searches."""

from collections.abc import Callable
from functools import partial

import numpy as np
from common import duffing, harness
from matplotlib.figure import Figure
from pydantic import Field, PositiveFloat, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl

OPTIMIZERS = {"lm": "Levenberg-Marquardt", "lbfgs": "L-BFGS", "adam": "Adam"}


class Config(harness.Study):
    model: duffing.Algorithm1 = duffing.Algorithm1()
    queries: PositiveInt = 30
    spacings: list[PositiveFloat] = Field([1.0, 0.5, 0.25], min_length=1)
    start_spacing: PositiveFloat = 1.0


def methods(model: dcl.Model, config: Config) -> dict[str, Callable]:
    def on_mesh(spacing: float) -> Callable:
        return partial(dcl.grid_search, model, candidates=dcl.mesh([-3] * 3, [3] * 3, spacing))

    coarse = on_mesh(config.start_spacing)
    found = {f"mesh {spacing:g}": on_mesh(spacing) for spacing in config.spacings}
    for key, name in OPTIMIZERS.items():
        found[name] = partial(dcl.refine, model, start=np.zeros(3), optimizer=key)
    for key, name in OPTIMIZERS.items():
        found[f"mesh {config.start_spacing:g}, then {name}"] = lambda query, key=key: dcl.refine(
            model, query, coarse(query).params, optimizer=key
        )
    for key, name in (("multistart", "multi-start"), ("evolution", "differential evolution")):
        found[f"identify, {name}"] = partial(dcl.identify, model, loss="one_step", search=key)
    return found


def study(config: Config) -> harness.Outcome:
    model = config.model.fit(duffing.PLANT.transitions(config.model.samples, config.seed))
    queries = duffing.benchmark_queries(config.queries, config.seed)
    rows = []
    for name, method in tqdm(methods(model, config).items(), desc="Methods", leave=False):
        method(queries[0])  # Compilation is not timed.
        runs = [harness.timed(method, query) for query in queries]
        errors = [
            duffing.error(run[0].params, query) for run, query in zip(runs, queries, strict=True)
        ]
        rows.append(
            {
                "method": name,
                "median_error": np.median(errors),
                "p90_error": np.quantile(errors, 0.9),
                "median_ms": 1e3 * np.median([seconds for _, seconds in runs]),
            }
        )
    harness.print_table(rows)
    return {"methods": rows}, {
        "error_against_time": error_against_time(rows),
        "landscape": landscape(model, queries[0]),
    }


def error_against_time(rows: list[dict]) -> Figure:
    drawing, axes = harness.figure(1)
    drawing.set_figwidth(8.5)
    for row, marker in zip(rows, "sssooo^^^DDD" * len(rows), strict=False):
        axes.loglog(row["median_ms"], row["median_error"], marker, label=row["method"])
    axes.set(xlabel="Time per query [ms]", ylabel="Median error")
    drawing.legend(loc="outside right upper", fontsize="small")
    return drawing


def landscape(model: dcl.Model, query: dcl.Trajectory) -> Figure:
    """The loss over (α, β) at the true δ, with each optimiser's path projected on it."""
    drawing, axes = harness.figure()
    alpha, beta, delta = query.params
    nodes = dcl.mesh([-3, -3, delta], [3, 3, delta], 0.1)
    surface = np.column_stack([nodes[:, :2], np.log10(dcl.grid_search(model, query, nodes).losses)])
    filled = axes.contourf(*surface.T.reshape(3, 61, 61), levels=20, cmap="Greys_r")
    drawing.colorbar(filled, label="log10 of the loss")
    for key, name in OPTIMIZERS.items():
        path = dcl.refine(model, query, [-2.5, -2.5, 0], optimizer=key).path
        axes.plot(*path[:, :2].T, ".-", markersize=4, linewidth=1, label=name)
    axes.plot(alpha, beta, "r*", markersize=11, label="truth")
    axes.set(xlabel=r"$\alpha$", ylabel=r"$\beta$")
    axes.legend(fontsize="small")
    return drawing


if __name__ == "__main__":
    harness.main(study, Config, "grid_vs_gradient.toml")
