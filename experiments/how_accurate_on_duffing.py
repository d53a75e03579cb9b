"""How accurate and how fast is the default fit on the Duffing benchmark, beside other methods?

`fit`, Algorithm 1 and three peers learn the step from the same random transitions, and identify the
same queries. Each starts cold in a process of its own. PySINDy is shown at the best of its
settings, and the MLP may train for a multiple of the time that `fit` took.
"""

import importlib.util
from functools import partial
from typing import Any

import numpy as np
from common import duffing, harness, problems, scoring, step_peers
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from tqdm import tqdm

import dcl_jax as dcl


class Config(harness.Study):
    samples: PositiveInt
    queries: PositiveInt
    sindy_degrees: list[list[PositiveInt]] = Field(min_length=1)
    sindy_threshold: NonNegativeFloat
    kernel_ridge_rows: PositiveInt
    mlp_time_factor: PositiveFloat


def measure(config: Config, method: str, *settings: Any) -> dict[str, Any]:
    """Fit one method, and return its errors, its times and this process's peak memory."""
    harness.start_jax(config.device)
    data = duffing.PLANT.transitions(config.samples, config.seed)
    queries = duffing.benchmark_queries(config.queries, config.seed)
    if method == "fit":
        model, seconds = harness.timed(dcl.fit, data, seed=config.seed)

        def estimate(query: dcl.Trajectory) -> np.ndarray:
            return dcl.identify(model, query).params
    elif method == "algorithm_1":
        model, seconds = harness.timed(problems.Algorithm1(kernel=settings[0]).fit, data)
        nodes = dcl.mesh([-3] * 3, [3] * 3, 0.5)

        def estimate(query: dcl.Trajectory) -> np.ndarray:
            best = dcl.grid_search(model, query, nodes).params
            return dcl.refine(model, query, best).params if settings[1] == "refined" else best
    else:
        predictor, seconds = harness.timed(getattr(step_peers, method), data, *settings)
        estimate = partial(step_peers.estimate, predictor)
    params, times = zip(*(harness.timed(estimate, query) for query in queries), strict=True)
    costs = {
        "fit_seconds": seconds,
        "query_ms": 1e3 * np.median(times),
        "peak_gb": harness.peak_gb(),
    }
    return (
        {"method": method, "settings": " ".join(map(str, settings))}
        | scoring.error_summary(params, queries)
        | costs
    )


def study(config: Config) -> harness.Outcome:
    if not all(map(importlib.util.find_spec, ("pysindy", "sklearn"))):
        raise ValueError('The peers are not installed. Run: pip install ".[peers]"')
    rate = harness.matmul_rate()
    bar = tqdm(desc="Methods", total=len(config.sindy_degrees) + 6, leave=False)

    def run(*method: Any) -> dict[str, Any]:
        row = harness.in_fresh_process(measure, config, *method)
        bar.update()
        return row

    ours = run("fit")
    sweep = [run("sindy", *degrees, 0.0) for degrees in config.sindy_degrees]
    best_degrees = config.sindy_degrees[np.argmin([row["median_error"] for row in sweep])]
    sweep.append(run("sindy", *best_degrees, config.sindy_threshold))
    rows = [
        ours,
        run("algorithm_1", "gaussian", "mesh"),
        run("algorithm_1", "exponential", "refined"),
        min(sweep, key=lambda row: row["median_error"]),
        run("kernel_ridge", config.kernel_ridge_rows),
        run("mlp", round(config.mlp_time_factor * ours["fit_seconds"], 1), config.seed),
    ]
    floor = {
        "matmul_gflops": rate / 1e9,
        "fit_over_exact_flop_floor": ours["fit_seconds"] / (2 * config.samples**3 / 3 / rate),
    }
    for table in (sweep, rows, [floor]):
        harness.print_table(table)

    drawing, axes = harness.figure()
    for row in rows:
        axes.loglog(
            row["fit_seconds"], row["median_error"], "o", label=f"{row['method']} {row['settings']}"
        )
    axes.set(xlabel="Fit time [s]", ylabel="Median error")
    axes.legend(fontsize="small")
    return {"methods": rows, "sindy_sweep": sweep} | floor, {"error_against_fit_time": drawing}


if __name__ == "__main__":
    harness.main(study, Config)
