"""Hidden states that are nonlinear by nature: Bouc-Wen hysteresis, backlash and saturation.

The state-space model's structure search cannot grow these from a linear state. Until such a state
follows its own law, the filter knows nothing of it, and so no term that reads it gains anything.
Each element therefore joins the model in one move, with its states, its terms and rough weights.
Training then keeps, changes or drops its terms like any others.

Training only steps downhill, and from rough weights it does not find a backlash's gap. So that
element starts from a model of two masses, where the twist is the motor's position less the load's:

    torque = ω² deadzone(twist) + c · d(twist)/dt
    d(load speed)/dt  =     μ torque - d₁ load speed - k₁ load position
    d(motor speed)/dt = u - (1 - μ) torque - d₂ motor speed - k₂ motor position

Here u is the input, and `_Masses` names the other letters. The model has just eight numbers, so
differential evolution can minimise its simulation error globally. Each output is taken to be a
multiple of one body's position or speed.

A spread is a standard deviation. An output's chain is the output and its derivatives, and `tops`
holds the last state of each chain, which the learned terms drive.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.models.state_space import selection
from dcl_jax.models.state_space.batch import Batch, Pass
from dcl_jax.models.state_space.field import CLIP, DEAD_ZONE, HINGE
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.growth import FAINT, chains, with_state, with_terms
from dcl_jax.models.state_space.structure import Equations, Structure
from dcl_jax.models.state_space.terms import INPUT, STATE, Coordinate, Shaped, Term
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.numbers import TINY

# At this gain, in 1 / the spread of its coordinate, a hinge is in effect an absolute value.
_SHARP = 30.0
# A new hysteresis state is disturbed by this share of its variance, over one time constant.
_HYSTERESIS_NOISE = 0.01
# Actuators are compared on a grid of _RATES, in 1 / rows, and of _LIMITS, in spreads of the lagged
# input.
_RATES, _LIMITS = np.geomspace(0.01, 1, 16), np.geomspace(0.3, 2.5, 8)
# The two masses are simulated over at most _ROWS rows of one run. The first share _SETTLING of them
# is not compared, since the run's unknown first state still shows there.
_ROWS, _SETTLING = 600, 0.15
# Differential evolution has _MEMBERS members for each unknown and at most _GENERATIONS generations.
# It starts afresh _STARTS times for positions, and as often for speeds. The true minimum is narrow,
# and several small populations find it more often than one large one.
_MEMBERS, _GENERATIONS, _STARTS = 10, 120, 6
# The two masses explain an output if they leave less than this share of its variance.
_UNEXPLAINED = 0.03
# Each acceleration starts with process noise of this share of the input's variance.
_ACCELERATION_NOISE = 1e-3


def _state(at: int) -> Coordinate:
    return Coordinate(STATE, at)


def _weight(structure: Structure, row: int, coordinate: Coordinate) -> Float[np.ndarray, " basis"]:
    """Return the weight of the linear term from a coordinate to state `row`, or zeros."""
    terms, weights, _ = structure.equations
    return np.array([term == Term(row, (coordinate,)) for term in terms]) @ weights


def _linear_part(batch: Batch, passed: Pass) -> Structure:
    """Return the nearest model of simple terms, with weights that are linear in the warped θ.

    A simple term is a constant, a state, or an input without delay. The other terms are dropped,
    since they may be standing in for the nonlinear element.
    """
    structure, old = passed.structure, passed.structure.equations
    read = ((t.row, c._replace(lag=0)) for t in old.terms for c in t.coordinates if c.kind == INPUT)
    more = [term for row, c in dict.fromkeys(read) if (term := Term(row, (c,))) not in old.terms]
    evidence = batch.evidence(passed, more[: batch.room(passed)]).after_step(old, 1.0)
    simple = np.array([term.is_simple and structure.driven[term.row] for term in evidence.terms])
    active = simple[:, None] & old.dependence.is_linear
    return structure._replace(equations=selection.refit(evidence, active, old.dependence))


def _with_hysteresis(structure: Structure, output: int, rate: float) -> Structure:
    """Add Bouc and Wen's element, dz/dt = a v - b |v| z - c v |z|, with v the chain's last state.

    The force z adds to dv/dt. It starts as a spring that yields within the usual stroke, and takes
    half of the damping. `rate` is how fast it yields at the usual speed, per row.
    """
    top, new = structure.tops[output], structure.size
    v, z, speed = _state(top), _state(new), structure.spread[top]
    damping = _weight(structure, top, v) / 2
    force = abs(damping[0]) * speed + np.sqrt(structure.noise.variances[top])
    grown = with_state(structure, output, force, _HYSTERESIS_NOISE * force**2 * rate, driven=True)
    grown.links[top, new] = 1
    stiffness = rate * force / speed
    added = {
        Term(top, (v,)): -damping,
        Term(new, (v,)): -stiffness,
        Term(new, (z,), Shaped(v, HINGE, _SHARP / speed, 0.0)): -3 / 4 * rate / _SHARP,
        Term(new, (v,), Shaped(z, HINGE, _SHARP / force, 0.0)): stiffness / 4 / _SHARP,
    }
    return with_terms(grown, added)


def _with_actuator(batch: Batch, passed: Pass, output: int, control: int) -> Structure:
    """Replace the terms by which an input drives an output with a first-order lag and a clip.

    The lag's rate and the clip's limit are those on a grid that best reproduce these terms.
    """
    from scipy.signal import lfilter  # Slow to import, and only a fit needs it.

    structure = passed.structure
    terms, weights, dependence = structure.equations
    top, new = structure.tops[output], structure.size
    rows = np.array([term.row for term in terms])
    reads = np.array([(INPUT, control) in (c[:2] for c in t.coordinates) for t in terms])
    basis = np.repeat(dependence.basis(batch.values), batch.lengths, axis=0)
    # This is what the input's terms add to the top state's derivative, in each row.
    push = (batch.smooth(passed).values * (basis @ weights.T)) @ (reads & (rows == top))
    basis[:, ~dependence.is_linear] = 0
    runs = np.split(batch.inputs[:, control], np.cumsum(batch.lengths)[:-1])
    fits = []
    for rate in _RATES:
        lagged = np.concatenate([lfilter([-np.expm1(-rate)], [1, -np.exp(-rate)], u) for u in runs])
        for limit in _LIMITS * (spread := lagged.std() + TINY):
            design = basis * np.clip(lagged / limit, -1, 1)[:, None]
            gains = np.linalg.pinv(design.T @ design, hermitian=True) @ (push @ design)
            fits.append((push @ design @ gains, rate, limit, spread, gains * basis.any(0)))
    _, rate, limit, spread, gains = max(fits, key=itemgetter(0))
    # The input's terms are dropped from every state of this chain, whose `partners` are its top.
    kept = ~reads | (structure.noise.partners[rows] != top)
    rest = Equations(tuple(compress(terms, kept)), weights[kept], dependence)
    grown = with_state(structure, output, spread, FAINT * spread**2 * rate, driven=True)
    added = {
        Term(top, (), Shaped(_state(new), CLIP, 1 / limit, 0.0)): gains,
        Term(new, (Coordinate(INPUT, control),)): rate,
        Term(new, (_state(new),)): -rate,
    }
    return with_terms(grown._replace(equations=rest), added)


class _Masses(NamedTuple):
    """The eight numbers of the model. Time is in rows, and the input has a spread of 1.

    Attributes:
        frequency: ω, in radians per row.
        share: μ, the share of the torque that accelerates the load.
        damping, load_damping, motor_damping: c, d₁ and d₂.
        load_spring, motor_spring: k₁ and k₂.
        gap: the dead zone's half width, in units of the static twist 1 / ω².
    """

    frequency: Any
    share: Any
    damping: Any
    load_damping: Any
    motor_damping: Any
    load_spring: Any
    motor_spring: Any
    gap: Any


# The search stays between these bounds, and works on the logarithms.
_LOWEST = _Masses(0.03, 0.02, 1e-3, 1e-3, 1e-3, 1e-5, 1e-5, 0.03)
_HIGHEST = _Masses(1.2, 0.95, 0.3, 0.5, 0.5, 0.1, 0.1, 30.0)


def _simulate(masses: _Masses, inputs: Float[AnyArray, " rows"]) -> Float[Array, "rows 4 some"]:
    """Simulate a population of models from rest, by the leapfrog rule.

    The four motions are the load's and the motor's position, and then their speeds. The axis `some`
    runs over the population.
    """
    stiffness = masses.frequency**2
    gap = masses.gap / stiffness

    def advance(state: Array, push: Any) -> tuple[Array, Array]:
        load, motor = state[:2] + state[2:] / 2
        v, w = state[2:]
        twist = motor - load
        torque = stiffness * (twist - twist.clip(-gap, gap)) + masses.damping * (w - v)
        v += masses.share * torque - masses.load_damping * v - masses.load_spring * load
        on_motor = push - (1 - masses.share) * torque
        w += on_motor - masses.motor_damping * w - masses.motor_spring * motor
        following = jnp.stack([load + v / 2, motor + w / 2, v, w])
        return following, following

    return jax.lax.scan(advance, jnp.zeros((4, len(stiffness))), inputs)[1]


@jit
def _regress(
    inputs: Float[AnyArray, " rows"], outputs: Float[AnyArray, "rows n"], logs: AnyArray
) -> tuple[Float[Array, "n 4 some"], Float[Array, "n 4 some"]]:
    """Regress each output on each simulated motion, for a population of models.

    `logs` holds the logarithms of their eight numbers. Return the share of the output's variance
    that is left, and the slope.
    """
    first = int(_SETTLING * len(inputs))
    motions = _simulate(_Masses(*jnp.exp(logs).reshape(len(logs), -1)), inputs)[first:]
    motions -= motions.mean(0, keepdims=True)
    outputs = outputs[first:] - outputs[first:].mean(0, keepdims=True)
    products = jnp.tensordot(outputs, motions, (0, 0))
    slopes = products / (jnp.sum(motions**2, axis=0, keepdims=True) + TINY)
    left = 1 - slopes * products / (jnp.sum(outputs**2, axis=0) + TINY)[:, None, None]
    return jnp.nan_to_num(left, nan=1.0), slopes


def _search(
    regress: Callable[[np.ndarray], Any], rng: np.random.Generator
) -> Float[np.ndarray, " 8"]:
    """Return the logarithms of the eight numbers that explain the outputs best.

    The outputs are taken for positions and for speeds in separate searches, since either has minima
    that would trap the other.
    """
    from scipy.optimize import differential_evolution  # Slow to import, and only a fit needs it.

    def cost(logs: np.ndarray, motions: slice) -> np.ndarray:
        return np.log(np.asarray(regress(logs)[0])[:, motions].min(1).clip(TINY)).mean(0)

    # The numbers depend on each other, so most of them change together.
    options = {"strategy": "randtobest1bin", "recombination": 0.9, "mutation": (0.4, 0.8)}
    options |= {"popsize": _MEMBERS, "maxiter": _GENERATIONS, "polish": False, "rng": rng}
    evolve = partial(differential_evolution, updating="deferred", vectorized=True, **options)
    limits = np.log([_LOWEST, _HIGHEST]).T
    kinds = [slice(0, 2), slice(2, 4)] * _STARTS
    return min((evolve(cost, limits, (motions,)) for motions in kinds), key=attrgetter("fun")).x


def _accelerations(masses: _Masses, motion: int, scale: float) -> Float[np.ndarray, "2 6"]:
    """Return the load's and the motor's acceleration, as weights on six signals.

    The signals are the input, the twist beyond the gap (in gaps), the twist, its rate, and the
    position and the speed that a sensor shows. That sensor reads `scale` times the motion of index
    `motion`, in the order of `_simulate`. So `motion % 2` is 0 for the load and 1 for the motor.
    """
    push, beyond, twist, rate, position, speed = np.eye(6)
    torque = masses.gap * beyond + masses.damping * rate
    v = speed / scale - motion % 2 * rate
    load, motor = (motion < 2) * (position / scale + np.outer(np.arange(2) - motion % 2, twist))
    on_load = masses.share * torque - masses.load_damping * v - masses.load_spring * load
    on_motor = push - (1 - masses.share) * torque - masses.motor_damping * (v + rate)
    return np.array([on_load, on_motor - masses.motor_spring * motor])


def _with_backlash(
    batch: Batch, dependence: Dependence, control: int, rng: np.random.Generator
) -> Structure | None:
    """Return a structure with the twist and its rate as hidden states, driven by input `control`.

    The two masses are fitted to the run nearest to the centre of Π, so the weights do not yet
    depend on θ. Return None if they explain no output.
    """
    run = np.linalg.norm(dependence.axes.position(batch.values), axis=1).argmin()
    rows = batch.lengths[:run].sum() + np.arange(min(batch.lengths[run], _ROWS))
    size = batch.signals.input_spread[control]
    regress = partial(_regress, batch.inputs[rows, control] / size, batch.outputs[rows])
    best = _search(regress, rng)
    left, slopes = (np.asarray(result)[..., 0] for result in regress(best))
    motions, masses = left.argmin(1).tolist(), _Masses(*np.exp(best))
    if not (explained := np.flatnonzero(left.min(1) < _UNEXPLAINED).tolist()):
        return None

    orders = [1 + (at in explained and motion < 2) for at, motion in enumerate(motions)]
    grown = chains(batch.signals, dependence, orders)
    # The state z is the twist, and w is its rate.
    z, w = grown.size, grown.size + 1
    stiffness = masses.frequency**2
    twist = (masses.gap + 1) / stiffness
    twist_rate = twist * masses.frequency / 2
    owner = explained[0]
    grown = with_state(grown, owner, twist, FAINT * _ACCELERATION_NOISE / stiffness, driven=False)
    grown = with_state(grown, owner, twist_rate, _ACCELERATION_NOISE, driven=True)
    grown.links[z, w] = 1
    grown.noise.partners[z] = w

    def driving(structure: Structure, row: int, output: int, mix: Any) -> Structure:
        """Add the load's and the motor's acceleration, weighted by `mix`, to dx/dt of state `row`.

        They are written in terms of the twist, and of the position and speed that `output` shows.
        """
        scale, states = slopes[output, motions[output]], (z, w, output, structure.tops[output])
        terms = [
            Term(row, (Coordinate(INPUT, control),)),
            Term(row, (), Shaped(_state(z), DEAD_ZONE, stiffness / masses.gap, 0.0)),
            *(Term(row, (_state(at),)) for at in states),
        ]
        weights = mix @ _accelerations(masses, motions[output], scale) / [size, 1, 1, 1, 1, 1]
        # Where the output is a speed, the last two terms are the same. The first of them has a
        # weight of 0, and the dictionary keeps the second.
        return with_terms(structure, dict(zip(terms, weights, strict=True)))

    grown = driving(grown, w, owner, np.array([-1, 1]))
    for output in explained:
        scale, top = slopes[output, motions[output]], grown.tops[output]
        grown = driving(grown, top, output, scale * np.eye(2)[motions[output] % 2])
        variances = grown.noise.variances
        variances[top] = _ACCELERATION_NOISE * scale**2
        variances[output] = min(variances[output], variances[top])
    return grown


def mechanisms(
    batch: Batch, passed: Pass, output: int, rng: np.random.Generator
) -> Iterator[tuple[str, Structure]]:
    """Yield the name and the starting structure of each nonlinear element, for one output.

    `passed` is the filter's pass over the batch with the structure so far. The actuator and the
    backlash are tried on the input that moves this output most, if any does.
    """
    linear, signals = _linear_part(batch, passed), batch.signals
    yield "hysteresis", _with_hysteresis(linear, output, signals.bandwidths[output] / 2)
    inputs = [Coordinate(INPUT, at) for at in range(len(signals.input_spread))]
    weights = np.array([_weight(linear, linear.tops[output], source)[0] for source in inputs])
    if weights.any():
        control = int(np.argmax(np.abs(weights) * signals.input_spread))
        yield "actuator", _with_actuator(batch, passed, output, control)
        if loose := _with_backlash(batch, linear.equations.dependence, control, rng):
            yield "backlash", loose
