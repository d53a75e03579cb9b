"""A candidate structure: a state-space model while it is being learned.

A structure is held in NumPy arrays without padding, so that the search can easily add states and
terms. `state_space` turns it into the padded form that the filter runs.

In shapes, d counts the states, n the outputs, p the parameters, and `basis` the polynomials in θ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dcl_jax.models.kalman import Belief
from dcl_jax.models.state_space.field import MEMORY, Field
from dcl_jax.models.state_space.form import Dependence, StateSpace
from dcl_jax.models.state_space.noise import Noise
from dcl_jax.models.state_space.signals import Signals
from dcl_jax.models.state_space.terms import Term, pack

# The prior on a run's initial state has this many times the standard deviations of the known runs'
# states.
_BROADER = 2.0


class Equations(NamedTuple):
    """The terms, and their weights' polynomials in θ. A coefficient that is not in use is 0."""

    terms: tuple[Term, ...]
    weights: Float[np.ndarray, "terms basis"]
    dependence: Dependence

    def at(self, values: Float[np.ndarray, "runs p"]) -> Float[np.ndarray, "runs terms"]:
        """Return each term's weight at each value of θ."""
        return self.dependence.basis(values) @ self.weights.T


class Structure(NamedTuple):
    """The states, equations and noise of a model. The first n states are the outputs' own.

    Attributes:
        equations: the learned part of dx/dt, which is a weighted sum of library terms.
        links: the fixed linear part of dx/dt, which makes one state the derivative of another.
        sense: the matrix from the states to the outputs.
        driven: the states whose derivative is learned. The others follow their link, and may gain
            only terms that are linear in an input.
        owners: the output that each state was added for.
        modes: for both states of an added oscillator, the index of its position; otherwise 0.
        tops: for each output, the state that is its highest derivative. The output and its
            derivatives are its chain, and the learned terms drive the top of that chain.
        mean, spread: each state's mean and standard deviation over the known runs.
    """

    equations: Equations
    noise: Noise
    links: Float[np.ndarray, "d d"]
    sense: Float[np.ndarray, "n d"]
    driven: Bool[np.ndarray, " d"]
    owners: Int[np.ndarray, " d"]
    modes: Int[np.ndarray, " d"]
    tops: tuple[int, ...]
    mean: Float[np.ndarray, " d"]
    spread: Float[np.ndarray, " d"]

    @property
    def size(self) -> int:
        return len(self.mean)

    @property
    def offsets(self) -> Bool[np.ndarray, " d"]:
        """Which states only shift a sensor's reading."""
        return self.sense.any(0) & ~self.links.any(1) & (np.arange(self.size) >= len(self.sense))


def padded(array: np.ndarray, *shape: int) -> np.ndarray:
    """Return the array with zeros appended along each axis, up to `shape`."""
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def field_of(
    structure: Structure, signals: Signals, terms: Sequence[Term], slots: int, size: int
) -> Field:
    """Return the field of the structure's links and these terms, padded as in `state_space`."""
    packed = pack(terms, slots, size, signals.angles)
    return Field(packed, padded(structure.links, size, size), signals.rates, signals.angles)


def state_space(structure: Structure, signals: Signals, slots: int, size: int) -> StateSpace:
    """Return the structure as a model that the filter can run.

    It is padded to `slots` terms and `size` states, so that structures share compiled code.
    `signals` holds the known runs' statistics, such as each channel's origin.
    """
    equations = structure.equations
    variances = padded(_BROADER * structure.spread, size) ** 2
    return StateSpace(
        sense=padded(structure.sense, len(structure.sense), size),
        noise=structure.noise.sensors,
        memory=MEMORY,
        field=field_of(structure, signals, equations.terms, slots, size),
        dependence=equations.dependence,
        weights=padded(equations.weights, slots, equations.weights.shape[1]),
        disturbance=padded(structure.noise.disturbance, size, size),
        prior=Belief(padded(structure.mean, size), np.diag(variances)),
        origin=signals.origin,
        input_origin=signals.input_origin,
        input_spread=signals.input_spread,
        wraps=signals.wraps,
    )
