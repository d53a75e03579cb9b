"""How do time and peak memory grow with rows, centres, candidates and a query's length?

Every measurement is of the one-step model on the Duffing benchmark, in a process of its own. Fits
include compilation, and searches are warm. Two more tables give the rate at which the normal
equations are summed, and what float32 would do to a mesh search.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import duffing, harness, scoring
from pydantic import Field, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl
from dcl_jax.data.recordings import to_rows
from dcl_jax.models.one_step.low_rank.accumulate import Features, accumulate
from dcl_jax.models.one_step.low_rank.choices import limits
from dcl_jax.runtime.effort import Effort

FIELDS = "states", "controls", "next_states", "params"
# The summing of the normal equations is timed on this many rows.
_ACCUMULATED_ROWS = 100_000
# float32 is tried on this many queries, after training on data with each of these noises.
_FLOAT32_QUERIES, _FLOAT32_NOISES = 20, (0.0, 0.05)


class Config(harness.Study):
    rows: list[PositiveInt] = Field(min_length=1)
    centres: list[PositiveInt] = Field(min_length=1)
    candidates: list[PositiveInt] = Field(min_length=1)
    query_steps: list[PositiveInt] = Field(min_length=1)
    queries: PositiveInt


def write_data(config: Config, folder: Path, rows: int) -> dict[str, Any]:
    data = duffing.PLANT.transitions(rows, config.seed)
    for name in FIELDS:
        np.save(folder / f"{name}.npy", getattr(data, name))
    return {}


def mapped(folder: Path, rows: int) -> dcl.Transitions:
    return dcl.Transitions(
        *(np.load(folder / f"{name}.npy", mmap_mode="r")[:rows] for name in FIELDS)
    )


def fit_row(config: Config, folder: Path, rows: int, rank: int | None = None) -> dict[str, Any]:
    """Time one fit. The default fit on the fewest rows is saved for the later tasks."""
    model, seconds = harness.timed(dcl.fit, mapped(folder, rows), rank=rank)
    if rank is None and rows == min(config.rows):
        dcl.save(model, folder / "model.npz")
    row = {"seconds": seconds, "rank": model.report.rank} | memory()
    queries = duffing.benchmark_queries(config.queries, config.seed)
    return row | {"median_error": scoring.score(model, queries)["median_error"]}


def centres_row(config: Config, folder: Path, rank: int) -> dict[str, Any]:
    return fit_row(config, folder, min(config.rows), rank)


def candidates_row(config: Config, folder: Path, count: int) -> dict[str, Any]:
    model, query = dcl.load(folder / "model.npz"), duffing.paper_query()
    mesh = dcl.mesh([-3] * 3, [3] * 3, 6 / max(round(count ** (1 / 3)) - 1, 1))
    scattered = np.random.default_rng(config.seed).uniform(-3, 3, mesh.shape)
    return {
        "seconds": harness.warm_seconds(dcl.grid_search, model, query, mesh),
        "scattered_seconds": harness.warm_seconds(dcl.grid_search, model, query, scattered),
    } | memory()


def query_row(config: Config, folder: Path, steps: int) -> dict[str, Any]:
    model = dcl.load(folder / "model.npz")
    controls = np.random.default_rng(config.seed).uniform(-1, 1, steps)
    clean = duffing.PLANT.run([1, 0], controls, [1, -1, 0.5])
    (noisy,) = scoring.add_noise([clean], 0.01, 0)
    return {
        "seconds": harness.warm_seconds(dcl.identify, model, clean),
        "noisy_seconds": harness.warm_seconds(dcl.identify, model, noisy),
    } | memory()


def accumulation_rate(config: Config, folder: Path, rows: int) -> dict[str, Any]:
    """Return the flops per second of summing the normal equations, beside a matrix product's.

    Whitening and the Gram matrix are both triangular, so each needs rank² flops for a row.
    """
    form = dcl.load(folder / "model.npz").one_step
    data = to_rows(mapped(folder, rows))
    features = Features(form.basis, jnp.eye(form.basis.rank), form.base)
    _, block_rows = limits(Effort().most_floats, None)
    accumulate(features, [data.take(np.s_[:10])], block_rows)  # Compilation is not timed.
    _, seconds = harness.timed(accumulate, features, [data], block_rows)
    achieved = 2 * data.size * form.basis.rank**2 / seconds
    rate = harness.matmul_rate()
    return {
        "accumulation_gflops": achieved / 1e9,
        "matmul_gflops": rate / 1e9,
        "share": achieved / rate,
    }


def float32_mesh(config: Config, folder: Path, noise: float) -> dict[str, Any]:
    """Return how often a mesh picks the same node when the kernel sum alone is in float32."""
    model = dcl.load(folder / "model.npz")
    if noise:  # Noise brings a large ridge, and with it the smallest weights that fits give.
        data = mapped(folder, min(config.rows))
        next_states = np.random.default_rng(config.seed).normal(data.next_states, noise)
        model = dcl.fit(dcl.Transitions(data.states, data.controls, next_states, data.params))
    form = model.one_step
    nodes = dcl.mesh([-3] * 3, [3] * 3, 0.5)
    param_part = np.asarray(form.basis.param_part(nodes), np.float32)
    weights = np.asarray(form.weights, np.float32)
    is_same, changes = [], []
    for query in duffing.benchmark_queries(_FLOAT32_QUERIES, config.seed):
        states, controls = query.states[:-1], query.controls
        query_part = np.asarray(form.basis.query_part(states, controls), np.float32)
        sums = np.tensordot(param_part, query_part.T[:, :, None] * weights[:, None, :], 1)
        base = form.base(states, controls, np.zeros((len(states), 3)))
        losses = ((np.asarray(query.states[1:] - base) - sums) ** 2).sum(axis=(1, 2))
        in_float32 = nodes[losses.argmin()]
        in_float64 = dcl.grid_search(model, query, nodes).params
        is_same.append((in_float32 == in_float64).all())
        refined = [dcl.refine(model, query, start).params for start in (in_float32, in_float64)]
        changes.append(np.abs(refined[0] - refined[1]).max())
    return {
        "training_noise": noise,
        "largest_weight": float(np.abs(form.weights).max()),
        "same_node": np.mean(is_same),
        "largest_change_after_refining": max(changes),
    }


def memory() -> dict[str, float]:
    device = jax.local_devices()[0].memory_stats()
    return {"peak_gb": harness.peak_gb()} | (
        {"device_peak_gb": device["peak_bytes_in_use"] / 1e9}
        if device and jax.default_backend() != "cpu"
        else {}
    )


def _start_and_run(
    task: Callable[..., dict], config: Config, folder: Path, size: float
) -> dict[str, Any]:
    harness.start_jax(config.device)
    return task(config, folder, size)


def study(config: Config) -> harness.Outcome:
    with tempfile.TemporaryDirectory() as folder:

        def run(task: Callable[..., dict], size: float) -> dict[str, Any]:
            return harness.in_fresh_process(_start_and_run, task, config, Path(folder), size)

        run(write_data, max(config.rows))
        tasks = {
            "rows": fit_row,
            "centres": centres_row,
            "candidates": candidates_row,
            "query_steps": query_row,
        }
        tables = {
            name: [
                {name: size} | run(task, size)
                for size in tqdm(getattr(config, name), desc=name, leave=False)
            ]
            for name, task in tasks.items()
        }
        extras = {
            "accumulation": [run(accumulation_rate, _ACCUMULATED_ROWS)],
            "float32": [run(float32_mesh, noise) for noise in _FLOAT32_NOISES],
        }
    drawing, panels = harness.figure(2, 2)
    for axes, (name, table) in zip(panels.flat, tables.items(), strict=True):
        axes.loglog(*np.array([[row[name], row["seconds"]] for row in table]).T, "o-")
        axes.set(xlabel=name.replace("_", " "), ylabel="Seconds")
    for table in (tables | extras).values():
        harness.print_table(table)
    return tables | extras, {"scaling": drawing}


if __name__ == "__main__":
    harness.main(study, Config)
