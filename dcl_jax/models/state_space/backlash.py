"""A start for training a machine with play: two masses, fitted by their simulation error.

    torque = ω² deadzone(twist) + c · d(twist)/dt
    d(load speed)/dt  =     μ torque - d₁ load speed - k load position
    d(motor speed)/dt = u - (1 - μ) torque - d₂ motor speed

Training steps downhill, and from rough weights it does not find the gap. These seven numbers can be
searched globally. Each output is taken for a multiple of one body's position or speed.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.models.state_space.batch import Batch
from dcl_jax.models.state_space.field import DEAD_ZONE
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.growth import FAINT, chains, with_state, with_terms
from dcl_jax.models.state_space.structure import Structure
from dcl_jax.models.state_space.terms import INPUT, STATE, Coordinate, Shaped, Term
from dcl_jax.runtime.numbers import TINY

# Of the one run that is simulated, and the share of them in which its first state still shows.
_ROWS, _SETTLING = 600, 0.15
# Differential evolution: members for each number that is sought, generations, and the share of the
# numbers that change together, which is high since they depend on each other.
_MEMBERS, _GENERATIONS, _RECOMBINATION = 24, 50, 0.9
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
    spring: Any
    gap: Any


_LOWEST = _Masses(0.03, 0.02, 1e-3, 1e-3, 1e-3, 1e-5, 0.03)
_HIGHEST = _Masses(1.2, 0.95, 0.3, 0.5, 0.5, 0.1, 30.0)


def _simulate(own: _Masses, inputs: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows 4 some"]:
    """The load's and the motor's position, and then their speeds, by the leapfrog rule."""
    found, stiffness = np.zeros((len(inputs), 4, len(own.gap))), own.frequency**2
    gap, (load, motor, v, w) = own.gap / stiffness, found[0]
    for row, push in zip(found, inputs, strict=True):
        load, motor = load + v / 2, motor + w / 2
        twist = motor - load
        torque = stiffness * (twist - np.minimum(np.maximum(twist, -gap), gap))
        torque += own.damping * (w - v)
        v = v + own.share * torque - own.load_damping * v - own.spring * load
        w = w + push - (1 - own.share) * torque - own.motor_damping * w
        row[:] = load, motor, *_ = load + v / 2, motor + w / 2, v, w
    return found


def _regress(
    inputs: Float[np.ndarray, " rows"], outputs: Float[np.ndarray, "rows n"], logs: np.ndarray
) -> tuple[Float[np.ndarray, "n 4 some"], Float[np.ndarray, "n 4 some"]]:
    """Each output on each motion: the share of its variance that is left, and the slope."""
    first = int(_SETTLING * len(inputs))
    motions = _simulate(_Masses(*np.exp(logs).reshape(len(logs), -1)), inputs)[first:]
    motions, outputs = motions - motions.mean(0), outputs[first:] - outputs[first:].mean(0)
    products = np.tensordot(outputs, motions, (0, 0))
    slopes = products / (np.einsum("rks,rks->ks", motions, motions) + TINY)
    left = 1 - slopes * products / (np.sum(outputs**2, axis=0) + TINY)[:, None, None]
    return np.nan_to_num(left, nan=1.0), slopes


def _search(
    regress: Callable[[np.ndarray], Any], rng: np.random.Generator
) -> Float[np.ndarray, " 7"]:
    """Positions and speeds are tried apart, since either has minima that would trap the other."""
    from scipy.optimize import differential_evolution  # Slow to import, and only a fit needs it.

    def cost(logs: np.ndarray, motions: slice) -> np.ndarray:
        return np.log(regress(logs)[0][:, motions].min(1).clip(TINY)).mean(0)

    evolve = partial(
        differential_evolution,
        cost,
        np.log([_LOWEST, _HIGHEST]).T,
        strategy="randtobest1bin",
        maxiter=_GENERATIONS,
        popsize=_MEMBERS,
        recombination=_RECOMBINATION,
        rng=rng,
        polish=False,
        updating="deferred",
        vectorized=True,
    )
    return min(evolve(args=(np.s_[:2],)), evolve(args=(np.s_[2:],)), key=attrgetter("fun")).x


def _accelerations(own: _Masses, motion: int, scale: float) -> Float[np.ndarray, "2 5"]:
    """Of the load and the motor, by the input, the twist beyond the gap in gaps, the twist's rate,
    and the position and speed that a sensor of this `motion` and `scale` shows."""
    push, beyond, rate, position, speed = np.eye(5)
    torque, v = own.gap * beyond + own.damping * rate, speed / scale - motion % 2 * rate
    spring = own.spring * position / scale * (motion < 2)
    on_motor = push - (1 - own.share) * torque - own.motor_damping * (v + rate)
    return np.array([own.share * torque - own.load_damping * v - spring, on_motor])


def with_backlash(
    batch: Batch, dependence: Dependence, control: int, rng: np.random.Generator
) -> Structure | None:
    """None if the two masses explain no output. The weights do not yet depend on θ."""
    run = np.linalg.norm(dependence.axes.position(batch.values), axis=1).argmin()
    rows = batch.lengths[:run].sum() + np.arange(min(batch.lengths[run], _ROWS))
    size = batch.signals.input_spread[control]
    regress = partial(_regress, batch.inputs[rows, control] / size, batch.outputs[rows])
    best = _search(regress, rng)
    left, slopes = (each[..., 0] for each in regress(best))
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
        scale, states = slopes[output, motions[output]], (w, output, structure.tops[output])
        terms = [
            Term(row, (Coordinate(INPUT, control),)),
            Term(row, (), Shaped(Coordinate(STATE, z), DEAD_ZONE, stiffness / own.gap, 0.0)),
            *(Term(row, (Coordinate(STATE, at),)) for at in states),
        ]
        weights = mix @ _accelerations(own, motions[output], scale) / [size, 1, 1, 1, 1]
        # Where the output is a speed, its last two terms are the same, and the first is 0.
        return with_terms(structure, dict(zip(terms, weights, strict=True)))

    grown = driving(grown, w, explained[0], np.array([-1, 1]))
    for output in explained:
        scale, top = slopes[output, motions[output]], grown.tops[output]
        grown = driving(grown, top, output, scale * np.eye(2)[motions[output] % 2])
        grown.noise.own[top] = _UNSURE * scale**2
        grown.noise.own[output] = min(grown.noise.own[output], grown.noise.own[top])
    return grown
