"""The Duffing benchmark with sensor noise on the query, on the training data, and on both."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from common import duffing, harness, scoring
from pydantic import Field, PositiveFloat, PositiveInt
from scipy.optimize import least_squares
from tqdm import tqdm

import dcl_jax as dcl
from dcl_jax.plots import plot_estimate


class Config(harness.Study):
    samples: PositiveInt = 20_000
    queries: PositiveInt = 200
    levels: list[PositiveFloat] = Field([0.01, 0.05], min_length=1)
    long_steps: list[PositiveInt] = Field([50, 500, 5000], min_length=1)


@jax.jit
def true_residuals(unknowns: jax.Array, query: dcl.Trajectory) -> jax.Array:
    params, start = unknowns[:3], unknowns[3:]
    _, path = jax.lax.scan(
        lambda z, u: (duffing.PLANT.step(z, u, params),) * 2, start, query.controls
    )
    return (jnp.vstack([start, path]) - query.states).ravel()


def with_true_equations(query: dcl.Trajectory, jacobian: Callable) -> np.ndarray:
    """The same simulation fit, given the equations and started from the true parameters."""
    return least_squares(
        true_residuals, np.r_[query.params, query.states[0]], jacobian, args=(query,)
    ).x[:3]


def long_recordings(model: dcl.Model, config: Config) -> list[dict]:
    """The undamped plant, under an input weak enough to keep it inside the training box."""
    controls = np.random.default_rng(config.seed).uniform(-0.1, 0.1, max(config.long_steps))
    run = duffing.PLANT.run([1.5, 0], controls, [1, -1, 0])
    (run,) = scoring.add_noise([run], config.levels[-1], config.seed)
    rows = []
    for steps in config.long_steps:
        query = dcl.Trajectory(run.states[: steps + 1], run.controls[:steps])
        dcl.identify(model, query)  # Compilation is not timed.
        found, seconds = harness.timed(dcl.identify, model, query)
        rows.append(
            {
                "steps": steps,
                "error": duffing.error(found.params, run),
                "half_width": (found.upper - found.lower).max() / 2,
                "segment": found.segment,
                "ms_per_step": 1e3 * seconds / steps,
            }
        )
    return rows


def study(config: Config) -> harness.Outcome:
    data = duffing.PLANT.transitions(config.samples, config.seed)
    clean, model = duffing.benchmark_queries(config.queries, config.seed), dcl.fit(data)
    rows, comparisons = [{"noise_on": "neither", "level": 0.0} | scoring.score(model, clean)], []
    jacobian, rng = jax.jit(jax.jacfwd(true_residuals)), np.random.default_rng(config.seed + 1)
    for level in tqdm(config.levels, desc="Noise levels", leave=False):
        noisy = scoring.add_noise(clean, level, config.seed)
        before, after = rng.normal([data.states, data.next_states], level)
        blurred = dcl.fit(dcl.Transitions(before, data.controls, after, data.params))
        for name, used, queries in (
            ("query", model, noisy),
            ("training", blurred, clean),
            ("both", blurred, noisy),
        ):
            rows.append({"noise_on": name, "level": level} | scoring.score(used, queries))
        ours = rows[-3]["median_error"]
        best = scoring.error_summary(
            [with_true_equations(query, jacobian) for query in noisy], noisy
        )["median_error"]
        one_step = scoring.score(model, noisy, loss="one_step")["median_error"]
        comparisons.append(
            {
                "level": level,
                "true_equations": best,
                "identify_over_true": ours / best,
                "one_step_loss": one_step,
            }
        )
    lengths = long_recordings(model, config)
    for table in (rows, comparisons, lengths):
        harness.print_table(table)

    drawing, axes = harness.figure()
    for name in ("query", "training", "both"):
        axes.loglog(
            config.levels,
            [row["median_error"] for row in rows if row["noise_on"] == name],
            "o-",
            label=f"noise on {name}",
        )
    for key, style, label in (
        ("true_equations", "k:", "query, true equations"),
        ("one_step_loss", "k--", "query, one-step loss"),
    ):
        axes.loglog(config.levels, [row[key] for row in comparisons], style, label=label)
    axes.set(xlabel="Noise (standard deviation)", ylabel="Median error")
    axes.legend(fontsize="small")
    example = plot_estimate(
        model, noisy[1 % len(noisy)], dcl.identify(model, noisy[1 % len(noisy)])
    )
    return {"cases": rows, "references": comparisons, "lengths": lengths}, {
        "noise": drawing,
        "estimate": example,
    }


if __name__ == "__main__":
    harness.main(study, Config, "noise.toml")
