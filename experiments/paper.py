"""This is the paper's experiment, with its four figures.

It fits Algorithm 1, and finds one query's parameters on a mesh that holds the truth, on a shifted
mesh, and then by gradient. It also rolls the model out, and compares that with the query.

By default it runs on the paper's Duffing oscillator. experiments/README.md says how a config names
your own plant, logs, kernel or loss.
"""

import jax
import numpy as np
from common import duffing, harness, problems
from matplotlib.figure import Figure
from pydantic import NonNegativeInt

import dcl_jax as dcl

# The paper's mesh has this many divisions of each range, and is shifted by this share of one.
_DIVISIONS, _SHIFT = 12, -0.6
# The plain search evaluates this many nodes at once. The paper's 2,197 would take 18 GB.
_PLAIN_BATCH = 13


class Config(problems.Setup):
    """`spacing` and `shift` are in the parameters' units, and by default follow their ranges."""

    spacing: problems.Spacing | None = None
    shift: float | list[float] | None = None
    modes: NonNegativeInt = 0
    time_plain_search: bool = False


def data_and_spacing(config: Config) -> tuple[problems.Data, np.ndarray]:
    """Return the transitions, one query and the mesh's spacing. A plant's query lies on a node."""
    if config.logs.folder:
        runs, queries, bounds = problems.logged_data(config.logs.read(), 1)
        transitions = problems.sampled_steps(runs, config.model.samples, config.seed)
    else:
        bounds = np.array(config.make_plant().params).T
    spacing = np.array(config.spacing or problems.spacing_for(bounds, _DIVISIONS))
    if config.logs.folder:
        return problems.Data(transitions, queries, bounds), spacing
    if config.plant == problems.DUFFING:
        transitions = duffing.PLANT.transitions(config.model.samples, config.seed)
        return problems.Data(
            transitions, [duffing.paper_query(config.query_steps)], bounds
        ), spacing
    nodes, target = dcl.mesh(*bounds, spacing), [1 / 3, 2 / 3] @ bounds
    truth = nodes[np.abs((nodes - target) / spacing).sum(1).argmin()]
    return problems.plant_data(config, 1, np.column_stack([truth, truth])), spacing


def study(config: Config) -> harness.Outcome:
    loss = config.make_loss()
    (data, (query,), bounds), spacing = data_and_spacing(config)
    rate = harness.matmul_rate()
    model, fit_seconds = harness.timed(config.model.fit, data)
    costs = {
        "fit_seconds": fit_seconds,
        "matmul_gflops": rate / 1e9,
        "fit_over_flop_floor": fit_seconds / (2 * len(data.states) ** 3 / 3 / rate),
        "peak_gb": harness.peak_gb(),
    }

    nodes = dcl.mesh(*bounds, spacing)
    shifted_nodes = nodes + (_SHIFT * spacing if config.shift is None else config.shift)
    on_mesh = dcl.grid_search(model, query, nodes, loss=loss)
    shifted = dcl.grid_search(model, query, shifted_nodes, loss=loss)
    refined = dcl.refine(model, query, shifted.params, loss=loss)
    results = {"mesh": on_mesh, "shifted mesh": shifted, "shifted mesh, then gradient": refined}
    estimates = [
        {
            "method": name,
            "estimate": result.params,
            "truth": query.params,
            "error": duffing.error(result.params, query),
            "loss": result.loss,
        }
        for name, result in results.items()
    ]

    n = query.states.shape[1]
    start = query.states[0], query.controls, on_mesh.params
    true = np.hstack([query.states, np.tile(query.params, (len(query.states), 1))])
    predicted = np.asarray(dcl.rollout(model, *start, augmented=True))
    errors = {
        "rollout_error": float(np.abs(dcl.rollout(model, *start) - query.states).max()),
        "augmented_rollout_error": float(np.abs(predicted - true)[:, :n].max()),
        "parameter_drift": float(np.abs(predicted - true)[:, n:].max()),
    }
    extras = [time_searches(model, query, nodes)] if config.time_plain_search else []
    if config.model.tune:
        leaves = jax.tree.leaves(model.one_step.basis.kernel)
        extras.append({"tuned_parameters": np.concatenate([np.ravel(leaf) for leaf in leaves])})
    if config.modes:
        modes, seconds = harness.timed(dcl.modes, model, config.modes, progress=True)
        extras.append(
            {
                "modes_seconds": seconds,
                "singular_values": np.asarray(modes.singular_values),
                "peak_gb_with_modes": harness.peak_gb(),
            }
        )

    numbers = {"estimates": estimates}
    harness.print_table(estimates)
    for row in (errors, costs, *extras):
        harness.print_table([row])
        numbers |= row
    step = model.columns.step if config.logs.folder else config.make_plant().dt
    names = [*model.columns.states, *model.columns.params]
    return numbers, {
        "trajectories": over_time(names, step, "True and identified state", true, predicted),
        "trajectory_errors": over_time(names, step, "True minus identified", true - predicted),
        "loss_on_mesh": loss_against_distance(nodes - query.params, on_mesh.losses),
        "loss_shifted_mesh": loss_against_distance(shifted_nodes - query.params, shifted.losses),
    }


def time_searches(model: dcl.Model, query: dcl.Trajectory, nodes: np.ndarray) -> dict[str, float]:
    """Time the folded search beside a plain vmap of the model, each at its warm best."""

    @jax.jit
    def plain(model: dcl.Model, nodes: jax.Array) -> jax.Array:
        def loss(params: jax.Array) -> jax.Array:
            predicted = jax.vmap(model, (0, 0, None))(query.states[:-1], query.controls, params)
            return ((predicted - query.states[1:]) ** 2).sum(axis=1).mean()

        return jax.lax.map(loss, nodes, batch_size=_PLAIN_BATCH)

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


def over_time(
    names: list[str],
    step: float | None,
    label: str,
    values: np.ndarray,
    predicted: np.ndarray | None = None,
) -> Figure:
    """Draw each coordinate of the augmented state, with the model's prediction if there is one."""
    drawing, axes = harness.figure()
    times = (step or 1) * np.arange(len(values))
    axes.plot(times, values, ".-" if predicted is None else "o", markersize=5, label=names)
    if predicted is not None:
        axes.plot(times, predicted, "kx", markersize=3)[0].set_label("model")
    axes.set(xlabel="Time [s]" if step else "Step", ylabel=label)
    drawing.legend(loc="outside right upper", ncols=1 + len(names) // 14)
    return drawing


def loss_against_distance(offsets: np.ndarray, losses: np.ndarray) -> Figure:
    """Draw the nodes that lie nearest to the truth, up to the best one or to half of the mesh."""
    drawing, axes = harness.figure()
    distances, best = np.linalg.norm(offsets, axis=1), losses.argmin()
    near = distances <= max(np.median(distances), distances[best])
    axes.plot(distances[near], losses[near], ".", label="mesh node")
    axes.plot(distances[best], losses[best], "ro", label="smallest loss")
    axes.set(xlabel="Distance from the true parameters", ylabel="Loss")
    drawing.legend(loc="outside upper center", ncols=2)
    return drawing


if __name__ == "__main__":
    harness.main(study, Config, "paper_exponential.toml")
