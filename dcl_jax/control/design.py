"""The test input that best reveals the parameters."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dcl_jax.models.checks import as_box, search_box
from dcl_jax.models.dynamics import Dynamics, correct_joint, joined, predict_joint
from dcl_jax.models.kalman import Belief
from dcl_jax.models.model import Model
from dcl_jax.runtime.checks import AnyArray, as_positive, as_real, require_count
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.numbers import UNIFORM_VARIANCE
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.search.box import Box
from dcl_jax.search.starts import quasi_random

# States are steered away from this share of each side of the training box.
_MARGIN = 0.04
# The penalty on that grows between these, so that the design ends inside.
_PENALTIES = 1.0, 2.0
# A plant that inputs of this share of the limits throw out of the box cannot be kept in it.
_GENTLE = 0.04
# Square waves: the gentle ones that test that, and all that compete to start the descent.
_GENTLE_GUESSES, _FIRST_GUESSES = 6, 96
# A wave's shortest period in rows, just clear of the sampling limit.
_SHORTEST_PERIOD = 3
# In box widths outside it: where the readings count for nothing, and where the states are held.
_DISTRUSTED, _HELD = 0.05, 0.2
# Each costs a simulation in every iteration.
_MOST_CORNERS = 8
# A fair sensor's noise, as a share of its range.
_USUAL_NOISE = 0.01
# Adam crosses the limits in a few steps, ends at this share of that pace, and turns quickly.
_RATE, _LAST_RATE, _MOMENTUM = 0.12, 0.05, 0.8
# Should the last iterate still stray, a weaker copy of it is the nearest thing that does not.
_WEAKER = np.linspace(1, 0.3, 15)


@dataclass(frozen=True)
class InputDesign:
    """A control sequence, and what to expect of it.

    Attributes:
        deviations: the standard deviation of each estimate at the given noise, as a median over Π.
        inside: the share of the sampled Π for which the predicted states stay in the training box.
    """

    controls: Float[np.ndarray, "steps m"]
    deviations: Float[np.ndarray, " p"]
    inside: float


class Experiment(NamedTuple):
    """All that a design holds fixed.

    Attributes:
        past, age: the inputs before the test, and how many of them are known.
        region: what the outputs covered in training.
        samples: points in the unit cube of `box`.
    """

    dynamics: Dynamics
    state: Belief
    past: Float[AnyArray, "memory m"]
    age: Int[AnyArray, ""]
    region: Box
    limits: Box
    box: Box
    samples: Float[AnyArray, "count p"]
    noise: Float[AnyArray, " n"]


class Outcome(NamedTuple):
    variances: Float[AnyArray, "*count p"]
    # The furthest that a state strays, and the sum of squares past the margin, in box widths.
    furthest: Float[AnyArray, "*count"]
    excess: Float[AnyArray, "*count"]


class _Expected(NamedTuple):
    """`trusted` falls from 1 to 0 as the states leave the box, and the readings stop counting."""

    belief: Belief
    trusted: Float[Array, ""]


def _outcome(
    experiment: Experiment, controls: Float[Array, "steps m"], unit: Float[AnyArray, " p"]
) -> Outcome:
    """What the filter would know of θ, had the machine done just as predicted."""
    dynamics, region, size = experiment.dynamics, experiment.region, experiment.dynamics.size
    bounded = (region.span > 0) & ~dynamics.unbounded
    spans = jnp.where(bounded, region.span, 1.0)

    def advance(now: _Expected, drive: Any) -> tuple[_Expected, Array]:
        belief = now.belief
        mean, covariance = predict_joint(dynamics, experiment.box, belief, drive, cautious=False)
        outputs = dynamics.outputs(mean[:size])
        beyond = jnp.maximum(region.lower - outputs, outputs - region.upper) / spans
        beyond = jnp.where(bounded, beyond, -1.0).max()
        # Far outside its box the model means nothing, and its gradients would swamp the rest.
        held = jnp.clip(outputs, region.lower - _HELD * spans, region.upper + _HELD * spans)
        mean += jnp.pad(bounded * (held - outputs), (0, len(mean) - len(held)))
        trusted = now.trusted * jnp.clip(1 - beyond / _DISTRUSTED, 0, 1)
        ahead = Belief(mean, covariance)
        known, _ = correct_joint(dynamics, ahead, dynamics.outputs(mean[:size]), experiment.noise)
        covariance = belief.covariance + trusted * (known.covariance - belief.covariance)
        return _Expected(Belief(mean, covariance), trusted), beyond

    # θ is known only to lie in Π.
    first = joined(experiment.state, Belief(unit, jnp.eye(len(unit)) * UNIFORM_VARIANCE))
    inputs, steps = jnp.vstack([experiment.past, controls]), jnp.arange(len(controls))
    drives = dynamics.drive(inputs, dynamics.memory + steps, experiment.age + steps)
    last, beyond = jax.lax.scan(advance, _Expected(first, jnp.ones(())), drives)
    variances = jnp.diag(last.belief.covariance)[size:]
    return Outcome(variances, beyond.max(), jnp.sum(jnp.maximum(beyond + _MARGIN, 0) ** 2))


@jit
def _cost(
    units: Float[AnyArray, "steps m"], experiment: Experiment, penalties: Float[AnyArray, " count"]
) -> tuple[Float[Array, ""], Outcome]:
    """The mean over Π of the log of the summed variances, plus a penalty for leaving the box."""
    controls = jax.vmap(experiment.limits.at)(units)
    outcome = jax.vmap(_outcome, (None, None, 0))(experiment, controls, experiment.samples)
    straying = penalties * jnp.log1p(outcome.excess / (2 * _MARGIN**2))
    return _vagueness(outcome, experiment.box.span) + straying.mean(), outcome


def _vagueness(outcome: Outcome, spans: AnyArray) -> Float[Array, ""]:
    return jnp.log(jnp.sum(outcome.variances * (spans > 0)[None, :], axis=1)).mean()


_cost_and_gradient = jit(jax.value_and_grad(_cost, has_aux=True))


def _first_guesses(steps: int, m: int, seed: int) -> list[np.ndarray]:
    """The middle of the limits, then square waves of random period, between random levels."""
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
    """Controls that minimise the variance of the estimate, averaged over Π, by Adam.

    Predicted states are kept inside the training box at every sampled θ, except where the plant
    nears its edge even under gentle inputs around the middle of the limits.

    Args:
        state: what the sensors read as the test starts, or `model.history` if it has delays.
        limits: of the controls, as (lower, upper). By default the range seen in training.
        bounds: the part of Π to design for, as (lower, upper).
        noise: each state's sensor noise. By default 1% of its trained range.
        samples: parameter values inside Π to average over, besides its corners.
    """
    import optax  # Slow to import, and identification does without it.

    n, m, p = model.columns.sizes
    box = search_box(model, bounds)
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
    region = Box(*(np.asarray(side)[:n] for side in model.region.states))
    usual = np.where(region.span > 0, _USUAL_NOISE * region.span, 1.0)
    noise = (usual if noise is None else as_positive(noise, n, "noise")) ** 2
    limits = model.region.controls if limits is None else as_box(limits, m, "limits")
    if not model.delays or np.size(state) != n:
        state = model._checked(state, np.zeros(m), model.bounds.lower)[0]
    belief, past, age = dynamics.test_start(as_real(state, "state").ravel(), noise)
    past = np.broadcast_to(past, (dynamics.memory, m))
    experiment = Experiment(
        dynamics, belief, past, np.array(age), region, limits, box, points, noise
    )
    guesses = _first_guesses(steps, m, seed)
    gentle = [0.5 + _GENTLE * np.sign(units - 0.5) / 2 for units in guesses[:_GENTLE_GUESSES]]
    tried = [(units, _cost(units, experiment, np.zeros(len(points)))[1]) for units in gentle]
    furthest = np.max([outcome.furthest for _, outcome in tried], axis=0)
    # A plant that already grazes the edge is only discouraged from leaving: holding it in would
    # take all the input away. Where every plant leaves by itself, holding it in is the task.
    tame = furthest <= -2 * _MARGIN
    tame = (tame | ~tame.any()).astype(float)
    discouraged = _PENALTIES[0] * (furthest <= 0)

    def rank(attempt: tuple[np.ndarray, Outcome]) -> tuple[float, float]:
        vagueness = float(_vagueness(attempt[1], box.span))
        escapes = float(np.sum(tame * ~(np.asarray(attempt[1].furthest) <= 0)))
        return (escapes, vagueness) if np.isfinite(vagueness) else (np.inf, np.inf)

    costs = [_cost(units, experiment, _PENALTIES[0] * tame)[0] for units in guesses]
    units = guesses[np.argmin(np.nan_to_num(costs, nan=np.inf))]
    optimizer = optax.chain(
        optax.zero_nans(),
        optax.clip_by_global_norm(1.0),
        optax.adam(optax.cosine_decay_schedule(_RATE, iterations, _LAST_RATE), b1=_MOMENTUM),
    )
    moments, update = optimizer.init(units), jax.jit(optimizer.update)
    for penalty in progress_bar(np.geomspace(*_PENALTIES, iterations), "Designing", progress):
        (_, outcome), gradient = _cost_and_gradient(
            units, experiment, np.maximum(penalty * tame, discouraged)
        )
        tried.append((units, outcome))
        change, moments = update(gradient, moments)
        units = np.clip(units + np.asarray(change), 0, 1)
    weaker = [0.5 + share * (units - 0.5) for share in _WEAKER]
    tried += [(each, _cost(each, experiment, tame)[1]) for each in weaker]
    units, outcome = min(tried, key=rank)
    if not np.isfinite(outcome.variances).all():
        raise ValueError(
            "The model is not finite from this state. Start inside the training region."
        )
    return InputDesign(
        np.asarray(jax.vmap(experiment.limits.at)(units)),
        np.sqrt(np.median(outcome.variances, axis=0)) * np.asarray(box.span),
        float(np.mean(np.asarray(outcome.furthest) <= 0)),
    )
