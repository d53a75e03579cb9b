"""The structures that a search tries: chains of derivatives, and linear states added to them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.noise import Noise
from dcl_jax.models.state_space.signals import Signals
from dcl_jax.models.state_space.structure import Equations, Structure, padded
from dcl_jax.models.state_space.terms import STATE, Coordinate, Term

# A disturbance that has yet to prove itself starts at this share of the one that it joins.
FAINT = 1e-4
# A new mode is broad at first, since its frequency moves with θ. This is a share of that frequency.
_MODE_DECAY = 0.2
# A new offset starts at this share of its output's spread, and a new memory leaves this share of
# the disturbance that it stands for.
_OFFSET_SPREAD, _LEFT_DISTURBANCE = 0.2, 0.1


def chains(signals: Signals, dependence: Dependence, orders: Sequence[int]) -> Structure:
    """Each output and its derivatives. With no terms yet, the filter is a smoother."""
    n = len(orders)
    owners = np.array([*range(n), *np.repeat(np.arange(n), np.array(orders) - 1)], int)
    size, tops = len(owners), []
    links, depths = np.zeros((size, size)), np.zeros(size)
    for output in range(n):
        chain = np.flatnonzero(owners == output)
        links[chain[:-1], chain[1:]], depths[chain] = 1, np.arange(len(chain))
        tops.append(int(chain[-1]))
    driven = np.isin(np.arange(size), tops) & signals.moves[owners]
    speeds = signals.bandwidths[owners]
    own = signals.noise[owners] * speeds ** (2 * depths + 2) * np.where(driven, 1, FAINT)
    return Structure(
        Equations((), np.zeros((0, len(dependence.exponents))), dependence),
        Noise(signals.noise, own, np.zeros(size), np.array(tops)[owners]),
        links,
        np.eye(n, size),
        driven,
        owners,
        np.zeros(size, int),
        tuple(tops),
        np.zeros(size),
        signals.spread[owners] * speeds**depths,
    )


def with_state(
    structure: Structure, output: int, spread: float, disturbance: float, driven: bool
) -> Structure:
    size, noise = structure.size + 1, structure.noise
    return structure._replace(
        noise=Noise(
            noise.sensors,
            np.append(noise.own, disturbance),
            np.append(noise.shares, 0),
            np.append(noise.partners, size - 1),
        ),
        links=padded(structure.links, size, size),
        sense=padded(structure.sense, len(structure.sense), size),
        driven=np.append(structure.driven, driven),
        owners=np.append(structure.owners, output),
        modes=np.append(structure.modes, 0),
        mean=np.append(structure.mean, 0),
        spread=np.append(structure.spread, spread),
    )


def with_terms(structure: Structure, added: Mapping[Term, Any]) -> Structure:
    """Each weight is a number, or a polynomial in θ. It adds to any that its term has."""
    terms, weights, dependence = structure.equations
    found, constant = dict(zip(terms, weights, strict=True)), np.eye(weights.shape[1])[0]
    for term, weight in added.items():
        found[term] = found.get(term, 0) + (weight if np.ndim(weight) else weight * constant)
    kept = {term: weight for term, weight in found.items() if weight.any()}
    return structure._replace(
        equations=Equations(tuple(kept), np.array(list(kept.values())), dependence)
    )


def with_offset(structure: Structure, output: int) -> Structure:
    """A shift of one sensor that differs by run, and may wander."""
    drift = FAINT * structure.noise.sensors[output]
    grown = with_state(
        structure, output, _OFFSET_SPREAD * structure.spread[output], drift, driven=False
    )
    grown.sense[output, -1] = 1
    return grown


def with_memory(structure: Structure, output: int, rate: float) -> Structure:
    """A state that pushes an output's chain, and fades. At first it stands for the disturbance."""
    top, new = structure.tops[output], structure.size
    push = structure.noise.own[top]
    grown = with_state(structure, output, np.sqrt(push), push * rate, driven=True)
    grown.links[top, new] = 1
    grown.noise.own[top] *= _LEFT_DISTURBANCE
    return with_terms(grown, {Term(new, (Coordinate(STATE, new),)): -rate})


def with_mode(structure: Structure, output: int, frequency: float, variance: float) -> Structure:
    """An oscillator whose position adds to an output."""
    place = structure.size
    speed = structure.size + 1
    decay = _MODE_DECAY * frequency
    push, spread = 2 * decay * frequency**2 * variance, np.sqrt(variance)
    grown = with_state(structure, output, spread, FAINT * push / frequency**2, driven=False)
    grown = with_state(grown, output, spread * frequency, push, driven=True)
    grown.sense[output, place] = grown.links[place, speed] = 1
    grown.noise.partners[place], grown.modes[place:] = speed, place
    stiffness, damping = (Term(speed, (Coordinate(STATE, at),)) for at in (place, speed))
    return with_terms(grown, {stiffness: -(frequency**2), damping: -decay})
