"""The structures that the search tries: chains of integrators, and linear states added to them.

A chain is an output and its first few derivatives, and the learned terms drive its last state. An
added state is a sensor's offset, a fading memory, or one of the two states of an oscillator.

The model is dx/dt = links · x + learned terms + disturbance, with outputs = sense · x + sensor
noise, and time is counted in rows. A spread is a standard deviation. `Structure` explains the other
fields.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.noise import Noise
from dcl_jax.models.state_space.signals import Signals
from dcl_jax.models.state_space.structure import Equations, Structure, padded
from dcl_jax.models.state_space.terms import STATE, Coordinate, Term

# A disturbance that has yet to prove itself starts at this share of the variance that it joins.
FAINT = 1e-4
# A new mode's damping coefficient is this share of its frequency. The mode is broad at first, since
# its frequency moves with θ.
_MODE_DECAY = 0.2
# A new offset starts with the share _OFFSET_SPREAD of its output's spread. A new memory takes over
# from its chain's disturbance, which keeps the share _LEFT_DISTURBANCE of its variance.
_OFFSET_SPREAD, _LEFT_DISTURBANCE = 0.2, 0.1


def chains(signals: Signals, dependence: Dependence, orders: Sequence[int]) -> Structure:
    """Return a structure in which output i and its derivatives make a chain of `orders[i]` states.

    It has no terms yet, so its filter only smooths the outputs.
    """
    n = len(orders)
    owners = np.array([*range(n), *np.repeat(np.arange(n), np.array(orders) - 1)], int)
    size = len(owners)
    tops = []
    links, depths = np.zeros((size, size)), np.zeros(size)
    for output in range(n):
        chain = np.flatnonzero(owners == output)
        links[chain[:-1], chain[1:]], depths[chain] = 1, np.arange(len(chain))
        tops.append(int(chain[-1]))
    driven = np.isin(np.arange(size), tops) & signals.moves[owners]
    # Each derivative is about one bandwidth times the one before. The disturbances are sized so
    # that the filter follows each output up to about its bandwidth.
    speeds = signals.bandwidths[owners]
    disturbances = signals.noise[owners] * speeds ** (2 * depths + 2) * np.where(driven, 1, FAINT)
    return Structure(
        equations=Equations((), np.zeros((0, len(dependence.exponents))), dependence),
        noise=Noise(signals.noise, disturbances, np.zeros(size), np.array(tops)[owners]),
        links=links,
        sense=np.eye(n, size),
        driven=driven,
        owners=owners,
        modes=np.zeros(size, int),
        tops=tuple(tops),
        mean=np.zeros(size),
        spread=signals.spread[owners] * speeds**depths,
    )


def with_state(
    structure: Structure, output: int, spread: float, disturbance: float, driven: bool
) -> Structure:
    """Append a state for an output, with no links or terms yet.

    `disturbance` is the variance of its process noise, and `driven` says whether training is to
    learn its derivative.
    """
    size, noise = structure.size + 1, structure.noise
    return structure._replace(
        noise=Noise(
            noise.sensors,
            np.append(noise.variances, disturbance),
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
    """Add terms to a structure, and drop any term whose weight is then zero.

    Each weight is a number, or the coefficients of a polynomial in θ. It adds to any weight that
    its term already has.
    """
    terms, weights, dependence = structure.equations
    totals = dict(zip(terms, weights, strict=True))
    constant = np.eye(weights.shape[1])[0]
    for term, weight in added.items():
        totals[term] = totals.get(term, 0) + (weight if np.ndim(weight) else weight * constant)
    kept = {term: weight for term, weight in totals.items() if weight.any()}
    equations = Equations(tuple(kept), np.array(list(kept.values())), dependence)
    return structure._replace(equations=equations)


def with_offset(structure: Structure, output: int) -> Structure:
    """Add a state that shifts one sensor's reading. It differs by run, and may wander."""
    drift = FAINT * structure.noise.sensors[output]
    spread = _OFFSET_SPREAD * structure.spread[output]
    grown = with_state(structure, output, spread, drift, driven=False)
    grown.sense[output, -1] = 1
    return grown


def with_memory(structure: Structure, output: int, rate: float) -> Structure:
    """Add a state that pushes an output's chain, and fades at `rate` per row.

    At first it stands for most of the chain's disturbance.
    """
    top, new = structure.tops[output], structure.size
    push = structure.noise.variances[top]
    grown = with_state(structure, output, np.sqrt(push), push * rate, driven=True)
    grown.links[top, new] = 1
    grown.noise.variances[top] *= _LEFT_DISTURBANCE
    return with_terms(grown, {Term(new, (Coordinate(STATE, new),)): -rate})


def with_mode(structure: Structure, output: int, frequency: float, variance: float) -> Structure:
    """Add a damped oscillator whose position adds to an output.

    `frequency` is in radians per row, and `variance` is that of the position.
    """
    place, speed = structure.size, structure.size + 1
    decay = _MODE_DECAY * frequency
    # A disturbance of variance `push` on the speed gives the position that steady variance.
    push, spread = 2 * decay * frequency**2 * variance, np.sqrt(variance)
    grown = with_state(structure, output, spread, FAINT * push / frequency**2, driven=False)
    grown = with_state(grown, output, spread * frequency, push, driven=True)
    grown.sense[output, place] = grown.links[place, speed] = 1
    grown.noise.partners[place] = speed
    grown.modes[place:] = place
    stiffness, damping = (Term(speed, (Coordinate(STATE, at),)) for at in (place, speed))
    return with_terms(grown, {stiffness: -(frequency**2), damping: -decay})
