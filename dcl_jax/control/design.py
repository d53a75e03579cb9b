"""Optimal input design: the test input that best reveals the parameters.

The criterion is A-optimality, averaged over sampled values of θ in Π:

    minimise over u    mean over θ of log trace P(u, θ)  +  a penalty for leaving the training box.

P is the covariance of θ that the Kalman filter would be left with after a test with the input u. It
is taken in the unit cube of Π, where each parameter runs from 0 to 1. The training box is the range
that the outputs covered in the known runs, and outside it the model cannot be trusted. Adam
descends from the best of many square waves, and the input is clipped to its limits after each step.

The filter runs on one member of the ensemble, the state-space or the one-step model. But the
estimate may rest on other members, which are right only for motions like those that they learned.
So a Monte Carlo check simulates the test, and identifies it as the user will. It does the same for
the best excerpt of the known runs' inputs, which is returned instead unless the design is clearly
better.

There are n outputs, m inputs and p parameters. `units` is an input that is scaled so that its
limits are 0 and 1. Only `design_input`'s arguments and result have the channels that the fit left
out as constant or redundant. All else has just the kept ones.
"""

import itertools
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from dcl_jax.control.information import (
    MARGIN,
    Experiment,
    Outcome,
    cost,
    cost_and_gradient,
    design_criterion,
)
from dcl_jax.data.recordings import Trajectory, to_rows
from dcl_jax.diagnostics.reading import Identifier
from dcl_jax.models.checks import as_box, search_box
from dcl_jax.models.interface import Settings
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import as_positive, as_vector, require_count
from dcl_jax.runtime.display import progress_bar
from dcl_jax.search.box import Box, quasi_random

# The weight of the penalty for leaving the training box grows from the first value to the second
# during the descent, so that the design ends inside.
_PENALTIES = 1.0, 2.0
# A gentle input swings over this share of the limits, about their middle. A plant that such inputs
# throw out of the box cannot be kept in it.
_GENTLE = 0.04
# _GENTLE_GUESSES gentle inputs are tried, and _FIRST_GUESSES square waves compete to start the
# descent.
_GENTLE_GUESSES, _FIRST_GUESSES = 6, 96
# This is a square wave's shortest period in rows, just clear of the sampling limit.
_SHORTEST_PERIOD = 3
# At most this many corners of Π are sampled, since each costs a simulation in every iteration.
_MOST_CORNERS = 8
# This is the standard deviation of a typical sensor's noise, as a share of its trained range.
_USUAL_NOISE = 0.01
# These are Adam's first learning rate, in widths of the limits, the share of that rate at which it
# ends, and its momentum β₁. It crosses the limits in a few steps, and turns quickly.
_RATE, _LAST_RATE, _MOMENTUM = 0.12, 0.05, 0.8
# The last iterate is also tried with its swings scaled by these factors. If it still leaves the
# box, a weaker copy of it is the nearest input that does not.
_WEAKER = np.linspace(1, 0.3, 15)
# At most this many excerpts of input are taken from each known run, to compete with the design.
_STRETCHES = 6
# The Monte Carlo check simulates this many noisy tests. They take the sampled values of θ in turn.
_TESTS = 32
# A design's simulated error must be under this share of the best known input's, since the design
# asks more of the model.
_GAIN = 0.85
_NO_GAIN = (
    "No designed input promises a better estimate than inputs like the known runs', so this is the "
    "best of those. To gain more, record for longer, or add known runs that are driven harder."
)


@dataclass(frozen=True)
class InputDesign:
    """A control sequence, and what to expect of it.

    Attributes:
        deviations: the standard deviation of each estimate at the given noise, as a median over Π.
        inside: the share of the sampled Π for which the predicted states stay in the training box.
        warnings, codes: "no_gain" if the controls are just the best of the known runs' inputs.
    """

    controls: Float[np.ndarray, "steps m"]
    deviations: Float[np.ndarray, " p"]
    inside: float
    warnings: list[str] = field(default_factory=list)
    codes: list[str] = field(default_factory=list)


class _Test(NamedTuple):
    """A test input in the unit cube of its limits, and its predicted outcome."""

    units: Float[np.ndarray, "steps m"]
    outcome: Outcome


def design_input(
    model: Model,
    state: Any,
    steps: int,
    *,
    limits: Any = None,
    bounds: Any = None,
    noise: Any = None,
    samples: int = 16,
    iterations: int = 80,
    seed: int = 0,
    progress: bool | None = None,
) -> InputDesign:
    """Find the controls that minimise the variance of the estimate, averaged over Π, by Adam.

    Predicted states are kept inside the training box at every sampled θ, except where the plant
    nears its edge even under gentle inputs around the middle of the limits. The design is then
    identified in simulation, by the whole ensemble, beside the best input of the known runs.

    Args:
        state: what the sensors read as the test starts, or `model.history` if it has delays.
        limits: the limits of the controls, as (lower, upper). The default is the trained range.
        bounds: the part of Π to design for, as (lower, upper).
        noise: each state's sensor noise. By default that of the known runs, or 1% of its trained
            range if the filter runs on the one-step model.
        samples: the number of parameter values inside Π to average over, besides its corners.
        iterations: the number of Adam's steps.
    """
    box = search_box(model, bounds)
    for name, count in (("steps", steps), ("samples", samples), ("iterations", iterations)):
        require_count(count, name)
    if not model.training.columns.controls or not box.span.any():
        raise ValueError(
            "Designing an input needs a model with controls, and a parameter that varies."
        )
    experiment = _experiment(model, state, limits, box, noise, samples)
    guesses = _first_guesses(steps, len(model.training.columns.controls), seed)
    tests, is_held = _descend(experiment, guesses, iterations, progress)
    rank = partial(_rank, box, is_held)
    best = min(tests, key=rank)
    warnings, codes = [], []
    if stretches := _known_stretches(model, experiment.limits, steps):
        best_known = min((_predicted(experiment, units) for units in stretches), key=rank)
        # `model.core` is the same model on the kept channels alone.
        error = partial(_simulated_error, model.core, experiment, seed)
        if np.isfinite(rank(best_known)[1]) and not error(best) < _GAIN * error(best_known):
            best = best_known
            warnings, codes = [_NO_GAIN], ["no_gain"]
    if not np.isfinite(best.outcome.variances).all():
        raise ValueError(
            "The model is not finite from this state. Start inside the training region."
        )
    controls = np.asarray(jax.vmap(experiment.limits.at)(best.units))
    deviations = np.sqrt(np.median(best.outcome.variances, axis=0)) * np.asarray(box.span)
    inside = float(np.mean(np.asarray(best.outcome.furthest) <= 0))
    return InputDesign(model.channels.inputs.expand(controls), deviations, inside, warnings, codes)


def _experiment(
    model: Model, state: Any, limits: Any, box: Box, noise: Any, samples: int
) -> Experiment:
    """Check the arguments of `design_input`, and state them on the kept channels."""
    columns = model.columns
    outputs, inputs = model.channels
    n, m, p = model.training.columns.sizes
    dynamics = model._dynamics("design_input")
    region = Box(*np.asarray(model.training.region.states)[:, :n])
    if noise is not None:
        noise = outputs.take(as_positive(noise, columns.states, "noise")) ** 2
    elif model._simulator is None:  # The one-step model cannot tell noise from its own error.
        noise = np.where(region.span > 0, _USUAL_NOISE * region.span, 1.0) ** 2
    else:
        noise = np.asarray(dynamics.noise)
    if limits is None:
        limits = model.training.region.controls
    else:
        limits = Box(*map(inputs.take, as_box(limits, columns.controls, "limits")))
    # A model with delays stacks past samples into its state, but `state` may be one reading only.
    if model.delays and np.size(state) == len(columns.states):
        state = outputs.take(as_vector(state, columns.states, "state"))
    else:
        state, _, _ = model._checked(state, np.zeros(len(columns.controls)), box.lower)
        state = model._kept_state(state)
    # These are the belief about the first state, the inputs before it, and how many of them are
    # known.
    belief, past, age = dynamics.experiment_start(state, noise)
    past = np.broadcast_to(past, (dynamics.memory, m))
    points = np.vstack([quasi_random(p, samples), _corners(p)])
    return Experiment(dynamics, belief, past, np.array(age), region, limits, box, points, noise)


def _corners(p: int) -> Float[np.ndarray, "corners p"]:
    """Return corners of Π's unit cube, where the states stray furthest and no sample lies."""
    if 2**p > _MOST_CORNERS:
        return np.round(quasi_random(p, _MOST_CORNERS))
    return np.array(list(itertools.product([0.0, 1.0], repeat=p)))


def _first_guesses(steps: int, m: int, seed: int) -> list[np.ndarray]:
    """Return an input that rests mid-range, and then square waves of random period and levels."""
    rng = np.random.default_rng(seed)
    log_periods = np.log([_SHORTEST_PERIOD, max(steps, _SHORTEST_PERIOD + 1)])
    guesses = [np.full((steps, m), 0.5)]
    for _ in range(_FIRST_GUESSES):
        periods = np.exp(rng.uniform(log_periods[0], log_periods[1], m))
        wave = np.sin(2 * np.pi * (np.arange(steps)[:, None] / periods + rng.random(m)))
        low, high = rng.random((2, m))
        guesses.append(np.where(wave > 0, high, low))
    return guesses


def _known_stretches(model: Model, limits: Box, steps: int) -> list[np.ndarray]:
    """Return excerpts of the known runs' inputs, as `units`. A run that is too short repeats."""
    if model._known is None:
        return []
    inputs = model._known.examples().inputs
    lower, upper = jax.device_get(limits)
    units = np.clip((inputs - lower) / np.where(upper > lower, upper - lower, np.inf), 0, 1)
    rows = np.arange(steps)
    firsts = np.unique(np.linspace(0, max(inputs.shape[1] - steps, 0), _STRETCHES).astype(int))
    return [run.take(first + rows, 0, mode="wrap") for run in units for first in firsts]


def _predicted(experiment: Experiment, units: np.ndarray) -> _Test:
    """Return this input with its predicted outcome, which does not depend on the penalties."""
    return _Test(units, cost(units, experiment, np.zeros(len(experiment.samples)))[1])


def _rank(box: Box, is_held: np.ndarray, test: _Test) -> tuple[float, float]:
    """Return the key by which tests are compared. The lowest is the best.

    `is_held` marks the sampled θ whose states must stay in the training box. The key is first the
    number of those whose states leave it, and then the design criterion without its penalty.
    """
    criterion = float(design_criterion(test.outcome, box.span))
    escapes = float(np.sum(is_held & ~(np.asarray(test.outcome.furthest) <= 0)))
    return (escapes, criterion) if np.isfinite(criterion) else (np.inf, np.inf)


def _descend(
    experiment: Experiment, guesses: list[np.ndarray], iterations: int, progress: bool | None
) -> tuple[list[_Test], Bool[np.ndarray, " count"]]:
    """Run Adam from the best of the guesses, and return the tests that were tried, with a mask.

    The tests are the gentle inputs, the iterates, and weaker copies of the last iterate. The mask
    marks each sampled θ whose states are to be held inside the training box.
    """
    import optax  # It is slow to import, and identification does without it.

    gentle = [0.5 + _GENTLE * np.sign(units - 0.5) / 2 for units in guesses[:_GENTLE_GUESSES]]
    tests = [_predicted(experiment, units) for units in gentle]
    furthest = np.max([test.outcome.furthest for test in tests], axis=0)
    # `furthest` is each θ's greatest distance outside the box, in its widths, and is negative
    # inside. The penalty begins MARGIN inside the edge. A θ at which even gentle inputs graze the
    # edge is only discouraged from leaving, since holding it in would take all the input away. If
    # that goes for every θ, then holding them in is the task.
    is_held = furthest <= -2 * MARGIN
    is_held |= ~is_held.any()
    discouraged = _PENALTIES[0] * (furthest <= 0)

    costs = [cost(units, experiment, _PENALTIES[0] * is_held)[0] for units in guesses]
    units = guesses[np.argmin(np.nan_to_num(costs, nan=np.inf))]
    adam = optax.adam(optax.cosine_decay_schedule(_RATE, iterations, _LAST_RATE), b1=_MOMENTUM)
    optimizer = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), adam)
    moments = optimizer.init(units)
    update = jax.jit(optimizer.update)
    for penalty in progress_bar(np.geomspace(*_PENALTIES, iterations), "Designing", progress):
        penalties = np.maximum(penalty * is_held, discouraged)
        (_, outcome), gradient = cost_and_gradient(units, experiment, penalties)
        tests.append(_Test(units, outcome))
        change, moments = update(gradient, moments)
        units = np.clip(units + np.asarray(change), 0, 1)
    tests += [_predicted(experiment, 0.5 + share * (units - 0.5)) for share in _WEAKER]
    return tests, is_held


def _simulated_error(model: Model, experiment: Experiment, seed: int, test: _Test) -> float:
    """Return the root mean square error of θ over noisy simulations of the test, in shares of Π.

    The error includes the ensemble's cross-validated bias. It is infinite if the test is too short
    to identify from, or if its outputs are not finite.
    """
    outputs = np.asarray(test.outcome.outputs)
    controls = np.asarray(jax.vmap(experiment.limits.at)(test.units))
    if len(controls) < model.delays + 2 or not np.isfinite(outputs).all():
        return np.inf
    points = np.arange(_TESTS) % len(outputs)
    noisy = np.random.default_rng(seed).normal(outputs[points], np.sqrt(experiment.noise))
    box = search_box(model, None)
    identifier = Identifier(model, Settings(box))
    # Output k follows control k, so the recording begins after the first control.
    queries = [identifier.query(to_rows(Trajectory(measured, controls[1:]))) for measured in noisy]
    assert model.ensemble is not None
    bias = model.ensemble.bias(range(len(model.members)))
    spans = np.where(box.span > 0, box.span, np.inf)
    squares = []
    for reading, point in zip(identifier.read(queries), points, strict=True):
        truth = experiment.box.at(experiment.samples[point])
        error = box.span if reading is None else reading.interval.params - truth
        squares.append(np.sum((error**2 + bias.at(truth) ** 2) / spans**2))
    return float(np.sqrt(np.mean(squares)))
