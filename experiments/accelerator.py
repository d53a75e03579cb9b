"""Does dcl-jax give the CPU's answers on this machine's accelerator, and how much faster?

Each task runs on JAX's default device and then on the CPU. It is timed twice on each: cold, which
includes compilation, and warm. Without an accelerator both devices are the CPU, and the size is
small, which checks this script alone. It exits with 1 if any answer differs.
"""

import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from common import duffing, harness
from common.simulated_rigs import RIGS

import dcl_jax as dcl


class Sizes(NamedTuple):
    """These are Algorithm 1's M, the large mesh's side, and the sizes of the other tasks' data."""

    samples: int
    nodes_per_axis: int
    tuning_samples: int
    rows: int
    rig_steps: int
    batch: int


SIZES = {
    "full": Sizes(20_000, 100, 1000, 20_000, 1000, 1024),
    "small": Sizes(300, 10, 100, 300, 100, 8),
}
# Algorithm 1 solves two systems whose condition number is M / ε, up to 2e10. Rounding of 1e-16 in
# them moves a loss by up to this share of the losses' median.
_LOSS_ROUNDING = 1e-4
# Adam carries such rounding from step to step, so a tuned kernel's error may differ by this share.
_TUNING_SCATTER = 0.25
# With one and the same model, estimates differ by less than this share of the interval's width.
_ESTIMATE_ROUNDING = 0.01


class Config(harness.Study):
    size: Literal["auto", "full", "small"] = "auto"


class Task(NamedTuple):
    """`work` is timed. From its result, `answer` gives numbers and how far they may differ."""

    name: str
    work: Callable[[], Any]
    answer: Callable[[Any], tuple[Any, Any]]


def tasks(sizes: Sizes, seed: int, models: dict[str, dcl.Model]) -> Iterator[Task]:
    """Later tasks use the `models` that earlier ones have fitted, by those tasks' names."""
    query, bounds = duffing.paper_query(), np.array(duffing.PLANT.params).T
    data, fresh = duffing.PLANT.transitions(sizes.samples, seed), duffing.PLANT.transitions(500, 99)

    def one_step_error(model: dcl.Model) -> float:
        predicted = jax.vmap(model)(fresh.states, fresh.controls, fresh.params)
        return float(np.sqrt(np.mean((predicted - fresh.next_states) ** 2)))

    def search(spacing: float) -> Callable[[], Any]:
        return lambda: dcl.grid_search(models["Algorithm 1"], query, dcl.mesh(*bounds, spacing))

    def losses(grid: Any) -> tuple[Any, Any]:
        return grid.losses, _LOSS_ROUNDING * np.median(grid.losses)

    def estimate_of(run: dcl.Trajectory) -> Callable[[dcl.Model], tuple[Any, Any]]:
        """Two fits may choose other centres or terms, as with another seed."""

        def answer(model: dcl.Model) -> tuple[Any, Any]:
            estimate = dcl.identify(model, run)
            return estimate.params, estimate.upper - estimate.lower

        return answer

    def error_within(share: float) -> Callable[[dcl.Model], tuple[Any, Any]]:
        return lambda model: (error := one_step_error(model), share * error)

    def tuned_fit() -> dcl.Model:
        rows = duffing.PLANT.transitions(2 * sizes.tuning_samples, seed)
        return dcl.fit_dcldmd(rows, dcl.tune_kernel(rows, samples=sizes.tuning_samples))

    yield Task(
        "Algorithm 1", lambda: dcl.fit_dcldmd(data, dcl.ExponentialDot(20.0)), error_within(0.01)
    )
    yield Task("the paper's mesh", search(0.5), losses)
    yield Task(f"{sizes.nodes_per_axis**3:,} nodes", search(6 / (sizes.nodes_per_axis - 1)), losses)
    yield Task("tune_kernel", tuned_fit, error_within(_TUNING_SCATTER))
    rows = duffing.PLANT.transitions(sizes.rows, seed)
    yield Task("fit on rows", lambda: dcl.fit(rows, seed=seed), estimate_of(query))

    rig = dataclasses.replace(RIGS["fast_spring"], steps=sizes.rig_steps)
    known_runs, queries = rig.known(seed), rig.queries(sizes.batch, seed)
    yield Task(
        "fit on a rig",
        lambda: dcl.fit(known_runs, seed=seed),
        estimate_of(queries[0]),
    )
    # Both devices get the first one's model, so that their estimates differ by rounding alone.
    model = jax.device_put(jax.device_get(models.setdefault("shared", models["fit on a rig"])))
    batch = [np.stack([getattr(run, name) for run in queries]) for name in ("states", "controls")]
    allowed = _ESTIMATE_ROUNDING * estimate_of(queries[0])(model)[1]
    estimate_all = jax.jit(jax.vmap(dcl.estimator(model)))
    yield Task(f"{sizes.batch:,} estimates", lambda: estimate_all(*batch), lambda x: (x, allowed))


def run_on(device: Any, sizes: Sizes, seed: int, models: dict[str, Any]) -> tuple[float, dict]:
    """Return the device's matrix-product rate, and each task's times, answer and tolerance."""
    outcomes = {}
    with jax.default_device(device):
        rate = harness.matmul_rate(2000 if device.platform == "cpu" else 8000)
        for name, work, answer in tasks(sizes, seed, models):
            models[name], cold = harness.timed(work)
            _, warm = harness.timed(work)
            outcomes[name] = cold, warm, *map(np.asarray, answer(models[name]))
            print(f"{device.device_kind}: {name}, {cold:.3g} s", file=sys.stderr)
    return rate, outcomes


def study(config: Config) -> harness.Outcome:
    device, cpu, models = jax.devices()[0], jax.devices("cpu")[0], {}
    size = config.size if config.size != "auto" else "small" if device == cpu else "full"
    rate, on_device = run_on(device, SIZES[size], config.seed, models)
    if device != cpu:  # Both devices then pay for tracing, as well as for compiling.
        jax.clear_caches()
    cpu_rate, on_cpu = run_on(cpu, SIZES[size], config.seed, models)
    rows = []
    for name, (cold, warm, answer, _) in on_device.items():
        cpu_cold, cpu_warm, expected, allowed = on_cpu[name]
        difference = float(np.max(np.abs(answer - expected) / allowed))
        rows.append(
            {
                "task": name,
                "cold_seconds": cold,
                "cpu_cold_seconds": cpu_cold,
                "warm_seconds": warm,
                "cpu_warm_seconds": cpu_warm,
                "warm_speedup": cpu_warm / warm,
                "difference_over_allowed": difference,
                "agrees": difference <= 1,
            }
        )
    harness.print_table(rows)
    print(f"\nAt {size} size on {device.device_kind}.")
    print(f"Matrix products: {rate / 1e9:.0f} GFLOP/s, and {cpu_rate / 1e9:.0f} on the CPU.")
    if device == cpu:
        print("There is no accelerator. The second run reused the first one's compiled code.")
    failure = ", ".join(row["task"] for row in rows if not row["agrees"])
    numbers = {"device": device.device_kind, "size": size, "tasks": rows}
    numbers |= {"matmul_gflops": rate / 1e9, "cpu_matmul_gflops": cpu_rate / 1e9}
    return numbers | ({"failure": f"The answers differ: {failure}."} if failure else {}), {}


if __name__ == "__main__":
    harness.main(study, Config)
