"""What limits the one-step model's accuracy?

Each part changes one thing about the Duffing benchmark, and scores `identify` on its queries. A
query's error is the largest over its parameters.

training_size: The transitions are fewer, with and without an approximate model as `physics`.
other_plants: The plant is another one. Errors are then shares of each parameter's range.
noise: The sensors are noisy in the query, in the training data, or in both.
integration_error: A coarse integrator makes the training data, and an accurate one the queries.
"""

import dataclasses
from itertools import product
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import duffing, harness, kept_fits, scoring
from common.config import Section
from matplotlib.figure import Figure
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt
from scipy.optimize import least_squares
from tqdm import tqdm

import dcl_jax as dcl
from dcl_jax.plots import plot_estimate, plot_sensitivity

SOLVERS = {
    "euler": diffrax.Euler(),
    "heun": diffrax.Heun(),
    "bosh3": diffrax.Bosh3(),
    "accurate": None,
}


def coupled_masses(z: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    spring_1, damper_1, cubic, coupling, spring_2, damper_2 = params
    pull = coupling * (z[1] - z[0])
    first = u[0] + pull - spring_1 * z[0] - damper_1 * z[2] - cubic * z[0] ** 3
    return jnp.stack([z[2], z[3], first, u[1] - pull - spring_2 * z[1] - damper_2 * z[3]])


COUPLED_MASSES = dcl.systems.Plant(
    coupled_masses,
    states=[(-2, 2)] * 2 + [(-3, 3)] * 2,
    controls=[(-2, 2)] * 2,
    params=[(1, 3), (0.2, 1), (0, 1), (0.5, 2), (1, 3), (0.2, 1)],
    dt=0.1,
)
# Each plant comes with the ranges that its runs start in.
PLANTS = {
    "pendulum": (dcl.systems.pendulum(), [(-2, 2), (-3, 3)]),
    "quadrotor": (dcl.systems.quadrotor(), [(-1, 1)] * 2 + [(-0.3, 0.3)] + [(-1, 1)] * 3),
    "coupled_masses": (COUPLED_MASSES, [(-1, 1)] * 4),
}


class TrainingSize(Section):
    sizes: list[PositiveInt] = Field(min_length=1)
    queries: PositiveInt


class OtherPlants(Section):
    plants: list[str] = Field(min_length=1)
    delays: dict[str, NonNegativeInt]
    transitions: PositiveInt
    queries: PositiveInt
    steps: PositiveInt


class Noise(Section):
    samples: PositiveInt
    queries: PositiveInt
    levels: list[PositiveFloat] = Field(min_length=1)
    long_steps: list[PositiveInt] = Field(min_length=1)


class IntegrationError(Section):
    samples: PositiveInt
    queries: PositiveInt
    steps: list[PositiveFloat] = Field(min_length=1)
    solvers: list[str] = Field(min_length=1)


class Config(harness.InParts, kept_fits.Keeping):
    training_size: TrainingSize
    other_plants: OtherPlants
    noise: Noise
    integration_error: IntegrationError


def training_size(config: Config) -> harness.Outcome:
    sizes = config.training_size.sizes
    queries = duffing.benchmark_queries(config.training_size.queries, config.seed)
    rows = []
    for size in tqdm(sizes, desc="Sizes", leave=False):
        data = duffing.PLANT.transitions(size, config.seed)
        models = {
            "data alone": kept_fits.model(config, data),
            "with approximate physics": dcl.fit(data, physics=duffing.midpoint_physics),
        }
        errors = {
            name: scoring.score(model, queries, loss="one_step")["median_error"]
            for name, model in models.items()
        }
        rows.append({"transitions": size} | errors)
    harness.print_table(rows)
    drawing, axes = harness.figure()
    for name in models:
        axes.loglog(sizes, [row[name] for row in rows], "o-", label=name)
    axes.set(xlabel="Training transitions", ylabel="Median error")
    axes.legend()
    return {"sizes": rows}, {"training_size": drawing}


def other_plants(config: Config) -> harness.Outcome:
    """A plant that is only partly measured, or that has delays, is recorded as whole runs."""
    part = config.other_plants
    harness.require_among([*part.plants, *part.delays], PLANTS, "plants")
    rows, figures = [], {}
    for name in part.plants:
        plant, starts = PLANTS[name]
        delays = part.delays.get(name, 0)
        if len(plant.measured) < len(plant.states) or delays:
            count = part.transitions // part.steps
            data = plant.runs(count, part.steps, config.seed, starts=starts)
        else:
            data = plant.transitions(part.transitions, config.seed)
        model, seconds = harness.timed(dcl.fit, data, delays)
        print(model.report)
        queries = plant.runs(part.queries, part.steps, config.seed + 1000, starts=starts)
        scores = scoring.score(model, queries, np.ptp(plant.params, axis=1))
        rows.append({"plant": name} | scores | {"fit_seconds": seconds})
        estimate = dcl.identify(model, queries[0])
        figures[f"{name}_estimate"] = plot_estimate(model, queries[0], estimate)
        figures[f"{name}_sensitivity"] = plot_sensitivity(model, queries[0], estimate.params)
    harness.print_table(rows)
    return {"plants": rows}, figures


@jax.jit
def true_residuals(unknowns: jax.Array, query: dcl.Trajectory) -> jax.Array:
    """Return the errors of simulating the true plant. The unknowns are θ and the first state."""
    params, start = unknowns[:3], unknowns[3:]
    _, path = jax.lax.scan(
        lambda z, u: (duffing.PLANT.step(z, u, params),) * 2, start, query.controls
    )
    return (jnp.vstack([start, path]) - query.states).ravel()


true_jacobian = jax.jit(jax.jacfwd(true_residuals))


def with_true_equations(query: dcl.Trajectory) -> np.ndarray:
    """Return θ from a simulation fit that has the equations, and starts from the truth."""
    start = np.r_[query.params, query.states[0]]
    return least_squares(true_residuals, start, true_jacobian, args=(query,)).x[:3]


def long_recordings(model: dcl.Model, part: Noise, seed: int) -> list[dict[str, Any]]:
    """Identify ever longer parts of one noisy run of the undamped plant.

    Its input is weak enough to keep it inside the training box.
    """
    controls = np.random.default_rng(seed).uniform(-0.1, 0.1, max(part.long_steps))
    run = duffing.PLANT.run([1.5, 0], controls, [1, -1, 0])
    (run,) = scoring.add_noise([run], part.levels[-1], seed)
    rows = []
    for steps in part.long_steps:
        query = dcl.Trajectory(run.states[: steps + 1], run.controls[:steps])
        dcl.identify(model, query)  # Compilation is not timed.
        estimate, seconds = harness.timed(dcl.identify, model, query)
        rows.append(
            {
                "steps": steps,
                "error": duffing.error(estimate.params, run),
                "half_width": (estimate.upper - estimate.lower).max() / 2,
                "segment": estimate.segment,
                "ms_per_step": 1e3 * seconds / steps,
            }
        )
    return rows


def noise(config: Config) -> harness.Outcome:
    """Noise on the query alone is also met with the true equations, and with the one-step loss."""
    part = config.noise
    data = duffing.PLANT.transitions(part.samples, config.seed)
    model = kept_fits.model(config, data)
    clean = duffing.benchmark_queries(part.queries, config.seed)
    rng = np.random.default_rng(config.seed + 1)
    rows = [{"noise_on": "neither", "level": 0.0} | scoring.score(model, clean)]
    references = []
    for level in tqdm(part.levels, desc="Noise levels", leave=False):
        noisy = scoring.add_noise(clean, level, config.seed)
        states, next_states = rng.normal([data.states, data.next_states], level)
        noisy_data = dcl.Transitions(states, data.controls, next_states, data.params)
        noisy_model = kept_fits.model(config, noisy_data)
        scores = {
            "query": scoring.score(model, noisy),
            "training": scoring.score(noisy_model, clean),
            "both": scoring.score(noisy_model, noisy),
        }
        rows += [{"noise_on": name, "level": level} | scores[name] for name in scores]
        best = scoring.error_summary(list(map(with_true_equations, noisy)), noisy)["median_error"]
        references.append(
            {
                "level": level,
                "true_equations": best,
                "identify_over_true": scores["query"]["median_error"] / best,
                "one_step_loss": scoring.score(model, noisy, loss="one_step")["median_error"],
            }
        )
    lengths = long_recordings(model, part, config.seed)
    for table in (rows, references, lengths):
        harness.print_table(table)
    example = noisy[1 % len(noisy)]
    return {"cases": rows, "references": references, "lengths": lengths}, {
        "noise": draw_noise(part.levels, rows, references),
        "estimate": plot_estimate(model, example, dcl.identify(model, example)),
    }


def draw_noise(levels: list[float], rows: list[dict], references: list[dict]) -> Figure:
    drawing, axes = harness.figure()
    for name in ("query", "training", "both"):
        errors = [row["median_error"] for row in rows if row["noise_on"] == name]
        axes.loglog(levels, errors, "o-", label=f"noise on {name}")
    for key, style, label in (
        ("true_equations", "k:", "query, true equations"),
        ("one_step_loss", "k--", "query, one-step loss"),
    ):
        axes.loglog(levels, [row[key] for row in references], style, label=label)
    axes.set(xlabel="Noise (standard deviation)", ylabel="Median error")
    axes.legend(fontsize="small")
    return drawing


def integration_error(config: Config) -> harness.Outcome:
    part = config.integration_error
    harness.require_among(part.solvers, SOLVERS, "solvers")
    rows = []
    for step, solver in tqdm(list(product(part.steps, part.solvers)), desc="Fits", leave=False):
        plant = dataclasses.replace(duffing.PLANT, dt=step)
        queries = duffing.benchmark_queries(part.queries, config.seed, plant=plant)
        simulator = dataclasses.replace(plant, solver=SOLVERS[solver])
        model = kept_fits.model(config, simulator.transitions(part.samples, config.seed))
        scores = scoring.score(model, queries, loss="one_step")
        rows.append({"step": step, "solver": solver} | scores)
    harness.print_table(rows)
    drawing, axes = harness.figure()
    for solver in part.solvers:
        errors = [row["median_error"] for row in rows if row["solver"] == solver]
        axes.loglog(part.steps, errors, "o-", label=solver)
    axes.set(xlabel="Time step [s]", ylabel="Median error")
    drawing.legend(title="Training data by", loc="outside right upper", fontsize="small")
    return {"cases": rows}, {"integration_error": drawing}


PARTS = {
    "training_size": training_size,
    "other_plants": other_plants,
    "noise": noise,
    "integration_error": integration_error,
}

if __name__ == "__main__":
    harness.main(PARTS, Config)
