"""The paper's experiment: the Duffing parameters by mesh, then by gradient."""

import jax
import numpy as np
from common import duffing, harness
from matplotlib.figure import Figure
from pydantic import NonNegativeInt, PositiveFloat

import dcl_jax as dcl

LABELS = ["$x_1$", "$x_2$", r"$\alpha$", r"$\beta$", r"$\delta$"]


class Config(harness.Study):
    model: duffing.Algorithm1 = duffing.Algorithm1()
    spacing: PositiveFloat = 0.5
    shift: float = -0.3
    modes: NonNegativeInt = 0
    time_plain_search: bool = False


def study(config: Config) -> harness.Outcome:
    query, data = (
        duffing.paper_query(),
        duffing.PLANT.transitions(config.model.samples, config.seed),
    )
    rate = harness.matmul_rate()
    model, fit_seconds = harness.timed(config.model.fit, data)
    costs = {
        "fit_seconds": fit_seconds,
        "matmul_gflops": rate / 1e9,
        "fit_over_flop_floor": fit_seconds / (2 * config.model.samples**3 / 3 / rate),
        "peak_gb": harness.peak_gb(),
    }

    nodes = dcl.mesh([-3] * 3, [3] * 3, config.spacing)
    on_mesh = dcl.grid_search(model, query, nodes)
    shifted = dcl.grid_search(model, query, nodes + config.shift)
    refined = dcl.refine(model, query, shifted.params)
    results = {"mesh": on_mesh, "shifted mesh": shifted, "shifted mesh, then gradient": refined}
    estimates = [
        {
            "method": name,
            "estimate": found.params,
            "truth": query.params,
            "error": duffing.error(found.params, query),
            "loss": found.loss,
        }
        for name, found in results.items()
    ]

    true = np.hstack([query.states, np.tile(query.params, (len(query.states), 1))])
    predicted = np.asarray(
        dcl.rollout(model, query.states[0], query.controls, on_mesh.params, augmented=True)
    )
    held = dcl.rollout(model, query.states[0], query.controls, on_mesh.params)
    errors = {
        "rollout_error": float(np.abs(held - query.states).max()),
        "augmented_rollout_error": float(np.abs(predicted - true)[:, :2].max()),
        "parameter_drift": float(np.abs(predicted - true)[:, 2:].max()),
    }
    extras = [time_searches(model, query, nodes)] if config.time_plain_search else []
    if config.modes:
        found, seconds = harness.timed(dcl.modes, model, config.modes, progress=True)
        extras.append(
            {
                "modes_seconds": seconds,
                "singular_values": np.asarray(found.singular_values),
                "peak_gb_with_modes": harness.peak_gb(),
            }
        )

    numbers = {"estimates": estimates}
    harness.print_table(estimates)
    for row in (errors, costs, *extras):
        harness.print_table([row])
        numbers |= row
    return numbers, {
        "trajectories": trajectories(true, predicted),
        "trajectory_errors": trajectory_errors(true - predicted),
        "loss_on_mesh": loss_against_distance(nodes - query.params, on_mesh.losses),
        "loss_shifted_mesh": loss_against_distance(
            nodes + config.shift - query.params, shifted.losses
        ),
    }


def time_searches(model: dcl.Model, query: dcl.Trajectory, nodes: np.ndarray) -> dict[str, float]:
    """The folded search beside a plain vmap of the model, each at its warm best."""

    @jax.jit
    def plain(model: dcl.Model, nodes: jax.Array) -> jax.Array:
        def loss(params: jax.Array) -> jax.Array:
            predicted = jax.vmap(model, (0, 0, None))(query.states[:-1], query.controls, params)
            return ((predicted - query.states[1:]) ** 2).sum(axis=1).mean()

        return jax.lax.map(loss, nodes, batch_size=13)  # All at once would take 18 GB.

    plain_runs = [harness.timed(plain, model, nodes) for _ in range(3)]
    folded_runs = [harness.timed(dcl.grid_search, model, query, nodes) for _ in range(5)]
    slow, fast = (min(seconds for _, seconds in runs) for runs in (plain_runs, folded_runs))
    difference = np.abs(folded_runs[0][0].losses / plain_runs[0][0] - 1).max()
    return {
        "plain_seconds": slow,
        "folded_seconds": fast,
        "speedup": slow / fast,
        "largest_relative_loss_difference": float(difference),
    }


def trajectories(true: np.ndarray, predicted: np.ndarray) -> Figure:
    drawing, axes = harness.figure()
    times = 0.1 * np.arange(len(true))
    axes.plot(times, true, "o", markersize=5, label=LABELS)
    axes.plot(times, predicted, "kx", markersize=3, label=["model"] + ["_"] * 4)
    axes.set(xlabel="Time [s]", title="True and identified augmented state")
    drawing.legend(loc="outside right upper")
    return drawing


def trajectory_errors(errors: np.ndarray) -> Figure:
    drawing, axes = harness.figure()
    axes.plot(0.1 * np.arange(len(errors)), errors, ".-", label=LABELS)
    axes.set(xlabel="Time [s]", ylabel="True minus identified")
    drawing.legend(loc="outside right upper")
    return drawing


def loss_against_distance(offsets: np.ndarray, losses: np.ndarray) -> Figure:
    drawing, axes = harness.figure()
    distances, best = np.linalg.norm(offsets, axis=1), losses.argmin()
    near = distances <= max(3, distances[best])
    axes.plot(distances[near], losses[near], ".", label="mesh node")
    axes.plot(distances[best], losses[best], "ro", label="smallest loss")
    axes.set(xlabel="Distance from the true parameters", ylabel="Mean squared error")
    axes.legend()
    return drawing


if __name__ == "__main__":
    harness.main(study, Config, "paper_exponential.toml")
