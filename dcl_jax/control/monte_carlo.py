"""A Monte Carlo check of a test input: simulate the test, and identify it as the user will.

The design knows only the model with dynamics. Other members may carry the weight, and they are
right only for motions like those that they learned. No input reduces the models' own error.
"""

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.control.information import Experiment, Outcome
from dcl_jax.data.recordings import Trajectory
from dcl_jax.data.runs import as_runs
from dcl_jax.diagnostics.reading import Identifier
from dcl_jax.models.checks import query_rows, search_box
from dcl_jax.models.interface import Settings
from dcl_jax.models.model import Model

# This many noisy tests are simulated. They take the sampled values of θ in turn.
_TESTS = 32


def simulated_error(
    model: Model,
    experiment: Experiment,
    units: Float[np.ndarray, "steps m"],
    outcome: Outcome,
    seed: int,
) -> float:
    """Return the root mean square error of θ over the simulated tests, in shares of Π.

    `units` is the input in the unit cube of its limits, and `outcome` holds the outputs predicted
    for it. The error includes the ensemble's cross-validated bias. It is infinite if the test is
    too short to read, or if its outputs are not finite.
    """
    outputs, controls = jax.device_get((outcome.outputs, jax.vmap(experiment.limits.at)(units)))
    if len(controls) < model.delays + 2 or not np.isfinite(outputs).all():
        return np.inf
    rng, box = np.random.default_rng(seed), search_box(model, None)
    points = np.arange(_TESTS) % len(outputs)
    noisy = outputs[points] + rng.normal(size=outputs[points].shape) * np.sqrt(experiment.noise)
    queries = [as_runs(query_rows(model, Trajectory(measured, controls[1:]))) for measured in noisy]
    readings, squares = Identifier(model, Settings(box)).read(queries), []
    ensemble, spans = model.ensemble, np.where(box.span > 0, box.span, np.inf)
    assert ensemble is not None
    bias = ensemble.bias(range(len(ensemble.members)))
    for reading, unit in zip(readings, np.asarray(experiment.samples)[points], strict=True):
        truth = experiment.box.at(unit)
        error = box.span if reading is None else reading.interval.params - truth
        squares.append(np.sum((error**2 + bias.at(truth) ** 2) / spans**2))
    return float(np.sqrt(np.mean(squares)))
