"""Time and peak memory against rows, centres, candidates and query length, on any device."""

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


class Config(harness.Study):
    rows: list[PositiveInt] = Field([20_000, 200_000], min_length=1)
    centres: list[PositiveInt] = Field([256, 1024], min_length=1)
    candidates: list[PositiveInt] = Field([1000, 1_000_000], min_length=1)
    query_steps: list[PositiveInt] = Field([100, 10_000], min_length=1)
    queries: PositiveInt = 100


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
    model, seconds = harness.timed(dcl.fit, mapped(folder, rows), rank=rank)
    if rank is None and rows == min(config.rows):
        dcl.save(model, folder / "model.npz")
    row = {"seconds": seconds, "rank": model.report.rank} | memory()
    return row | {
        "median_error": scoring.score(
            model, duffing.benchmark_queries(config.queries, config.seed)
        )["median_error"]
    }


def centres_row(config: Config, folder: Path, rank: int) -> dict[str, Any]:
    return fit_row(config, folder, min(config.rows), rank)


def candidates_row(config: Config, folder: Path, count: int) -> dict[str, Any]:
    model, query = dcl.load(folder / "model.npz"), duffing.paper_query()
    mesh = dcl.mesh([-3] * 3, [3] * 3, 6 / max(round(count ** (1 / 3)) - 1, 1))
    scattered = np.random.default_rng(config.seed).uniform(-3, 3, mesh.shape)
    on_mesh, off_mesh = (
        [harness.timed(dcl.grid_search, model, query, nodes)[1] for _ in range(2)][1]
        for nodes in (mesh, scattered)
    )
    return {"seconds": on_mesh, "scattered_seconds": off_mesh} | memory()


def query_row(config: Config, folder: Path, steps: int) -> dict[str, Any]:
    model = dcl.load(folder / "model.npz")
    run = duffing.PLANT.run(
        [1, 0], np.random.default_rng(config.seed).uniform(-1, 1, steps), [1, -1, 0.5]
    )
    clean, noisy = (
        [harness.timed(dcl.identify, model, query)[1] for _ in range(2)][1]
        for query in (run, *scoring.add_noise([run], 0.01, 0))
    )
    return {"seconds": clean, "noisy_seconds": noisy} | memory()


def accumulation_rate(config: Config, folder: Path, rows: int) -> dict[str, Any]:
    """Whitening and the Gram matrix are triangular, so each needs rank² flops a row."""
    model, data = dcl.load(folder / "model.npz"), to_rows(mapped(folder, rows))
    basis = model.one_step.basis
    features = Features(basis, jnp.eye(basis.rank), model.one_step.base)
    seconds = [
        harness.timed(accumulate, features, [part], limits(Effort().most_floats, None)[1])[1]
        for part in (data.take(np.s_[:10]), data)
    ][1]
    achieved, rate = 2 * data.size * basis.rank**2 / seconds, harness.matmul_rate()
    return {
        "accumulation_gflops": achieved / 1e9,
        "matmul_gflops": rate / 1e9,
        "share": achieved / rate,
    }


def float32_mesh(config: Config, folder: Path, noisy: int) -> dict[str, Any]:
    """How often a coarse mesh picks the same node when the kernel sum alone is in float32."""
    model = dcl.load(folder / "model.npz")
    if noisy:  # Noise brings a large ridge, and with it the smallest weights that fits give.
        data = mapped(folder, min(config.rows))
        after = np.random.default_rng(config.seed).normal(data.next_states, 0.05)
        model = dcl.fit(dcl.Transitions(data.states, data.controls, after, data.params))
    nodes, same, moved = dcl.mesh([-3] * 3, [3] * 3, 0.5), [], []
    single = jax.tree.map(
        lambda leaf: np.asarray(leaf, np.float32),
        (model.one_step.basis.param_part(nodes), model.one_step.weights),
    )
    for query in duffing.benchmark_queries(20, config.seed):
        point = query.states[:-1], query.controls
        shared = np.asarray(model.one_step.basis.query_part(*point), np.float32)
        sums = np.tensordot(single[0], shared.T[:, :, None] * single[1][:, None, :], 1)
        rest = np.asarray(query.states[1:] - model.one_step.base(*point, np.zeros((50, 3))))
        best, exact = (
            nodes[((rest - sums) ** 2).sum(axis=(1, 2)).argmin()],
            dcl.grid_search(model, query, nodes).params,
        )
        same.append((best == exact).all())
        moved.append(
            np.abs(
                dcl.refine(model, query, best).params - dcl.refine(model, query, exact).params
            ).max()
        )
    return {
        "training_noise": 0.05 * noisy,
        "largest_weight": float(np.abs(model.one_step.weights).max()),
        "same_node": np.mean(same),
        "largest_change_after_refining": max(moved),
    }


def memory() -> dict[str, float]:
    device = jax.local_devices()[0].memory_stats()
    return {"peak_gb": harness.peak_gb()} | (
        {"device_peak_gb": device["peak_bytes_in_use"] / 1e9}
        if device and jax.default_backend() != "cpu"
        else {}
    )


def _start_and_run(
    task: Callable[..., dict], config: Config, folder: Path, size: int
) -> dict[str, Any]:
    harness.start_jax(config.device)
    return task(config, folder, size)


def study(config: Config) -> harness.Outcome:
    with tempfile.TemporaryDirectory() as folder:

        def run(task: Callable[..., dict], size: int) -> dict[str, Any]:
            """Each in a process of its own, so that its peak memory is its own."""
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
            "accumulation": [run(accumulation_rate, 100_000)],
            "float32": [run(float32_mesh, noisy) for noisy in (0, 1)],
        }
    drawing, panels = harness.figure(2, 2)
    for axes, (name, table) in zip(panels.flat, tables.items(), strict=True):
        axes.loglog(*np.array([[row[name], row["seconds"]] for row in table]).T, "o-")
        axes.set(xlabel=name.replace("_", " "), ylabel="Seconds")
    for table in (tables | extras).values():
        harness.print_table(table)
    return tables | extras, {"scaling": drawing}


if __name__ == "__main__":
    harness.main(study, Config, "scaling.toml")
