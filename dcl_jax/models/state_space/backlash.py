"""A start for training a machine with play: two masses, fitted by their simulation error.

    torque = ω² deadzone(twist) + c · d(twist)/dt
    d(load speed)/dt  =     μ torque - d₁ load speed - k₁ load position
    d(motor speed)/dt = u - (1 - μ) torque - d₂ motor speed - k₂ motor position

Training steps downhill, and from rough weights it does not find the gap. These eight numbers can be
searched globally. Each output is taken for a multiple of one body's position or speed.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.models.state_space.batch import Batch
from dcl_jax.models.state_space.field import DEAD_ZONE
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.growth import FAINT, chains, with_state, with_terms
from dcl_jax.models.state_space.structure import Structure
from dcl_jax.models.state_space.terms import INPUT, STATE, Coordinate, Shaped, Term
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.numbers import TINY

# Of the one run that is simulated, and the share of them in which its first state still shows.
_ROWS, _SETTLING = 600, 0.15
# Differential evolution: members for each number that is sought, generations, and fresh starts. The
# true minimum is narrow, and several small populations find it more often than one large one.
_MEMBERS, _GENERATIONS, _STARTS = 10, 120, 6
# Two masses that leave more of an output's variance than this are no model of it.
_UNEXPLAINED = 0.03
# Each state starts with a disturbance of this share of the input's variance.
_UNSURE = 1e-3


class _Masses(NamedTuple):
    """Time is in rows, and the input has a spread of 1. `gap` is in static twists."""

    frequency: Any
    share: Any
    damping: Any
    load_damping: Any
    motor_damping: Any
    load_spring: Any
    motor_spring: Any
    gap: Any


_LOWEST = _Masses(0.03, 0.02, 1e-3, 1e-3, 1e-3, 1e-5, 1e-5, 0.03)
_HIGHEST = _Masses(1.2, 0.95, 0.3, 0.5, 0.5, 0.1, 0.1, 30.0)


def _simulate(own: _Masses, inputs: Float[AnyArray, " rows"]) -> Float[Array, "rows 4 some"]:
    """The load's and the motor's position, and then their speeds, by the leapfrog rule."""
    stiffness = own.frequency**2

    def advance(state: Array, push: Any) -> tuple[Array, Array]:
        (load, motor), (v, w), gap = state[:2] + state[2:] / 2, state[2:], own.gap / stiffness
        twist = motor - load
        torque = stiffness * (twist - twist.clip(-gap, gap)) + own.damping * (w - v)
        v += own.share * torque - own.load_damping * v - own.load_spring * load
        w += push - (1 - own.share) * torque - own.motor_damping * w - own.motor_spring * motor
        return (state := jnp.stack([load + v / 2, motor + w / 2, v, w])), state

    return jax.lax.scan(advance, jnp.zeros((4, len(stiffness))), inputs)[1]


@jit
def _regress(
    inputs: Float[AnyArray, " rows"], outputs: Float[AnyArray, "rows n"], logs: AnyArray
) -> tuple[Float[Array, "n 4 some"], Float[Array, "n 4 some"]]:
    """Each output on each motion: the share of its variance that is left, and the slope."""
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
    """Positions and speeds are tried apart, since either has minima that would trap the other."""
    from scipy.optimize import differential_evolution  # Slow to import, and only a fit needs it.

    def cost(logs: np.ndarray, motions: slice) -> np.ndarray:
        return np.log(np.asarray(regress(logs)[0])[:, motions].min(1).clip(TINY)).mean(0)

    # The numbers depend on each other, so most of them change together.
    options = {"strategy": "randtobest1bin", "recombination": 0.9, "mutation": (0.4, 0.8)}
    options |= {"popsize": _MEMBERS, "maxiter": _GENERATIONS, "polish": False, "rng": rng}
    evolve = partial(differential_evolution, updating="deferred", vectorized=True, **options)
    limits, kinds = np.log([_LOWEST, _HIGHEST]).T, np.s_[:2, 2:] * _STARTS
    return min((evolve(cost, limits, (motions,)) for motions in kinds), key=attrgetter("fun")).x


def _accelerations(own: _Masses, motion: int, scale: float) -> Float[np.ndarray, "2 6"]:
    """Of the load and the motor, by the input, the twist beyond the gap in gaps, the twist, its
    rate, and the position and speed that a sensor of this `motion` and `scale` shows."""
    push, beyond, twist, rate, position, speed = np.eye(6)
    torque, v = own.gap * beyond + own.damping * rate, speed / scale - motion % 2 * rate
    load, motor = (motion < 2) * (position / scale + np.outer(np.arange(2) - motion % 2, twist))
    on_load = own.share * torque - own.load_damping * v - own.load_spring * load
    on_motor = push - (1 - own.share) * torque - own.motor_damping * (v + rate)
    return np.array([on_load, on_motor - own.motor_spring * motor])


def with_backlash(
    batch: Batch, dependence: Dependence, control: int, rng: np.random.Generator
) -> Structure | None:
    """None if the two masses explain no output. The weights do not yet depend on θ."""
    run = np.linalg.norm(dependence.axes.position(batch.values), axis=1).argmin()
    rows = batch.lengths[:run].sum() + np.arange(min(batch.lengths[run], _ROWS))
    size = batch.signals.input_spread[control]
    regress = partial(_regress, batch.inputs[rows, control] / size, batch.outputs[rows])
    best = _search(regress, rng)
    left, slopes = (np.asarray(each)[..., 0] for each in regress(best))
    motions, own = left.argmin(1).tolist(), _Masses(*np.exp(best))
    if not (explained := np.flatnonzero(left.min(1) < _UNEXPLAINED).tolist()):
        return None

    orders = [1 + (at in explained and motion < 2) for at, motion in enumerate(motions)]
    grown = chains(batch.signals, dependence, orders)
    z, w, stiffness = grown.size, grown.size + 1, own.frequency**2
    twist = (own.gap + 1) / stiffness
    grown = with_state(grown, explained[0], twist, FAINT * _UNSURE / stiffness, driven=False)
    grown = with_state(grown, explained[0], twist * own.frequency / 2, _UNSURE, driven=True)
    grown.links[z, w], grown.noise.partners[z] = 1, w

    def driving(structure: Structure, row: int, output: int, mix: Any) -> Structure:
        """A row gets a mix of the two bodies' accelerations, in terms of one output's states."""
        scale, states = slopes[output, motions[output]], (z, w, output, structure.tops[output])
        terms = [
            Term(row, (Coordinate(INPUT, control),)),
            Term(row, (), Shaped(Coordinate(STATE, z), DEAD_ZONE, stiffness / own.gap, 0.0)),
            *(Term(row, (Coordinate(STATE, at),)) for at in states),
        ]
        weights = mix @ _accelerations(own, motions[output], scale) / [size, 1, 1, 1, 1, 1]
        # Where the output is a speed, its last two terms are the same, and the first is 0.
        return with_terms(structure, dict(zip(terms, weights, strict=True)))

    grown = driving(grown, w, explained[0], np.array([-1, 1]))
    for output in explained:
        scale, top = slopes[output, motions[output]], grown.tops[output]
        grown = driving(grown, top, output, scale * np.eye(2)[motions[output] % 2])
        grown.noise.own[top] = _UNSURE * scale**2
        grown.noise.own[output] = min(grown.noise.own[output], grown.noise.own[top])
    return grown
