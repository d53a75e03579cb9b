"""Optimal input design: the test input that best reveals the parameters.

The criterion is A-optimality, averaged over sampled values of θ in Π:

    minimise over u    mean over θ of log trace P(u, θ)  +  a penalty for leaving the training box.

P is the covariance of θ, in the unit cube of Π, that the Kalman filter would be left with after the
test. The training box is the range that the outputs covered in the known runs, and outside it the
model cannot be trusted. Adam descends from the best of many square waves, and the input is clipped
to its limits after each step. A Monte Carlo check then compares the design with the best stretch of
the known runs' inputs, which is returned instead unless the design is clearly better.

A Monte Carlo check of a test input: simulate the test, and identify it as the user will.

The design knows only the model with dynamics. Other members may carry the weight, and they are
right only for motions like those that they learned. No input reduces the models' own error.
"""

import itertools
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.control.information import (
    MARGIN,
    Experiment,
    Outcome,
    cost,
    cost_and_gradient,
    vagueness,
)
from dcl_jax.data.recordings import Trajectory
from dcl_jax.data.runs import as_runs
from dcl_jax.diagnostics.reading import Identifier
from dcl_jax.models.checks import as_box, query_rows, search_box
from dcl_jax.models.interface import Settings
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import as_positive, as_vector, require_count
from dcl_jax.runtime.display import progress_bar
from dcl_jax.search.box import Box, quasi_random

# This many noisy tests are simulated. They take the sampled values of θ in turn.
_TESTS = 32

# The weight of the penalty for leaving the training box grows from the first value to the second
# during the descent, so that the design ends inside.
_PENALTIES = 1.0, 2.0
# A gentle input swings over this share of the limits, about their middle. A plant that such inputs
# throw out of the box cannot be kept in it.
_GENTLE = 0.04
# These count the gentle inputs that test this, and the square waves that compete to start the
# descent.
_GENTLE_GUESSES, _FIRST_GUESSES = 6, 96
# This is a square wave's shortest period in rows, just clear of the sampling limit.
_SHORTEST_PERIOD = 3
# At most this many corners of Π are sampled, since each costs a simulation in every iteration.
_MOST_CORNERS = 8
# This is the standard deviation of a fair sensor's noise, as a share of its trained range.
_USUAL_NOISE = 0.01
# These are Adam's first learning rate, in widths of the limits, the share of that rate at which it
# ends, and its momentum β₁. It crosses the limits in a few steps, and turns quickly.
_RATE, _LAST_RATE, _MOMENTUM = 0.12, 0.05, 0.8
# The last iterate is also tried with its swings scaled by these factors. If it still leaves the
# box, a weaker copy of it is the nearest input that does not.
_WEAKER = np.linspace(1, 0.3, 15)
# At most this many stretches of input are taken from each known run, to compete with the design.
_STRETCHES = 6
# A design's simulated error must be under this share of the best known input's, since the design
# asks more of the model.
_GAIN = 0.85
_NO_GAIN = (
    "No designed input promises a better estimate than inputs like the known runs', so this is the "
    "best of those. To gain more, record for longer, or add known runs that are driven harder."
)

# An attempt is an input, in the unit cube of the limits, and its predicted outcome.
_Attempt = tuple[np.ndarray, Outcome]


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


def _first_guesses(steps: int, m: int, seed: int) -> list[np.ndarray]:
    """Return the unit cube's middle, and then square waves of random period and levels."""
    rng, clock = np.random.default_rng(seed), np.arange(steps)[:, None]
    guesses = [np.full((steps, m), 0.5)]
    for _ in range(_FIRST_GUESSES):
        periods = np.exp(
            rng.uniform(np.log(_SHORTEST_PERIOD), np.log(max(steps, _SHORTEST_PERIOD + 1)), (1, m))
        )
        wave = np.sign(np.sin(2 * np.pi * (clock / periods + rng.random((1, m)))))
        low, high = rng.random((2, 1, m))
        guesses.append(np.where(wave > 0, high, low))
    return guesses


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
        noise: each state's sensor noise. By default that of the known runs, or without a
            state-space model 1% of its trained range.
        samples: the number of parameter values inside Π to average over, besides its corners.
    """
    whole, columns, (outputs, inputs) = model, model.columns, model.channels
    model, box = whole.core, search_box(whole, bounds)
    n, m, p = model.columns.sizes
    for name, count in (("steps", steps), ("samples", samples), ("iterations", iterations)):
        require_count(count, name)
    if not m or not box.span.any():
        raise ValueError(
            "Designing an input needs a model with controls, and a parameter that varies."
        )
    # States stray furthest at the corners of Π, which a sample of its inside would miss.
    corners = (
        list(itertools.product([0.0, 1.0], repeat=p))
        if 2**p <= _MOST_CORNERS
        else np.round(quasi_random(p, _MOST_CORNERS))
    )
    points = np.vstack([quasi_random(p, samples), corners])
    dynamics = model._dynamics("design_input")
    region = Box(*(np.asarray(side)[:n] for side in model.training.region.states))
    default_noise = np.where(region.span > 0, _USUAL_NOISE * region.span, 1.0) ** 2
    default_noise = default_noise if model._simulator is None else np.asarray(dynamics.noise)
    noise = (
        default_noise
        if noise is None
        else outputs.take(as_positive(noise, columns.states, "noise")) ** 2
    )
    if limits is not None:
        limits = Box(*map(inputs.take, as_box(limits, columns.controls, "limits")))
    limits = model.training.region.controls if limits is None else limits
    if model.delays and np.size(state) == len(columns.states):
        state = outputs.take(as_vector(state, columns.states, "state"))
    else:
        state = whole._checked(state, np.zeros(len(columns.controls)), box.lower)[0]
        state = whole._kept_state(state)
    belief, past, age = dynamics.test_start(state, noise)
    past = np.broadcast_to(past, (dynamics.memory, m))
    experiment = Experiment(
        dynamics, belief, past, np.array(age), region, limits, box, points, noise
    )
    tried, tame = _descend(experiment, _first_guesses(steps, m, seed), iterations, progress)
    rank = partial(_rank, box, tame)
    best, doubts = min(tried, key=rank), []
    if like_known := _like_known(model, limits, steps):
        best_known = min(
            ((candidate, cost(candidate, experiment, tame)[1]) for candidate in like_known),
            key=rank,
        )
        errors = [
            simulated_error(model, experiment, candidate, predicted, seed)
            for candidate, predicted in (best, best_known)
        ]
        if not errors[0] < _GAIN * errors[1] and np.isfinite(rank(best_known)[1]):
            best, doubts = best_known, [_NO_GAIN]
    units, outcome = best
    if not np.isfinite(outcome.variances).all():
        raise ValueError(
            "The model is not finite from this state. Start inside the training region."
        )
    return InputDesign(
        inputs.expand(np.asarray(jax.vmap(experiment.limits.at)(units))),
        np.sqrt(np.median(outcome.variances, axis=0)) * np.asarray(box.span),
        float(np.mean(np.asarray(outcome.furthest) <= 0)),
        doubts,
        ["no_gain"] * len(doubts),
    )


def _like_known(model: Model, limits: Box, steps: int) -> list[np.ndarray]:
    """Return stretches of the known runs' inputs, in the unit cube of the limits."""
    if model._known is None:
        return []
    inputs, (lower, upper) = model._known.examples().inputs, jax.device_get(limits)
    units = np.clip((inputs - lower) / np.where(upper > lower, upper - lower, np.inf), 0, 1)
    rows = np.arange(steps)
    firsts = np.unique(np.linspace(0, max(inputs.shape[1] - steps, 0), _STRETCHES).astype(int))
    return [run.take(first + rows, 0, mode="wrap") for run in units for first in firsts]


def _rank(box: Box, tame: np.ndarray, attempt: _Attempt) -> tuple[float, float]:
    """Return the key by which attempts are compared. The lowest is the best.

    The key is first the number of sampled θ that leave the training box although `tame` marks them
    to be held in, and then the design criterion.
    """
    spread = float(vagueness(attempt[1], box.span))
    escapes = float(np.sum(tame * ~(np.asarray(attempt[1].furthest) <= 0)))
    return (escapes, spread) if np.isfinite(spread) else (np.inf, np.inf)


def _descend(
    experiment: Experiment, guesses: list[np.ndarray], iterations: int, progress: bool | None
) -> tuple[list[_Attempt], Float[np.ndarray, " count"]]:
    """Run Adam from the best of the guesses, and return the attempts and the mask `tame`.

    The attempts are the gentle inputs, the iterates, and weaker copies of the last iterate. The
    mask is 1 for each sampled θ whose states are to be held inside the training box.
    """
    import optax  # It is slow to import, and identification does without it.

    gentle = [0.5 + _GENTLE * np.sign(units - 0.5) / 2 for units in guesses[:_GENTLE_GUESSES]]
    tried = [
        (units, cost(units, experiment, np.zeros(len(experiment.samples)))[1]) for units in gentle
    ]
    furthest = np.max([outcome.furthest for _, outcome in tried], axis=0)
    # A plant that already grazes the edge is only discouraged from leaving: holding it in would
    # take all the input away. Where every plant leaves by itself, holding it in is the task.
    tame = furthest <= -2 * MARGIN
    tame = (tame | ~tame.any()).astype(float)
    discouraged = _PENALTIES[0] * (furthest <= 0)

    costs = [cost(units, experiment, _PENALTIES[0] * tame)[0] for units in guesses]
    units = guesses[np.argmin(np.nan_to_num(costs, nan=np.inf))]
    optimizer = optax.chain(
        optax.zero_nans(),
        optax.clip_by_global_norm(1.0),
        optax.adam(optax.cosine_decay_schedule(_RATE, iterations, _LAST_RATE), b1=_MOMENTUM),
    )
    moments, update = optimizer.init(units), jax.jit(optimizer.update)
    for penalty in progress_bar(np.geomspace(*_PENALTIES, iterations), "Designing", progress):
        (_, outcome), gradient = cost_and_gradient(
            units, experiment, np.maximum(penalty * tame, discouraged)
        )
        tried.append((units, outcome))
        change, moments = update(gradient, moments)
        units = np.clip(units + np.asarray(change), 0, 1)
    weaker = [0.5 + share * (units - 0.5) for share in _WEAKER]
    return tried + [(weakened, cost(weakened, experiment, tame)[1]) for weakened in weaker], tame
