"""The library's terms one by one, as training proposes them, and their complexity penalties.

`pack` turns them into the arrays that the vector field reads.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcl_jax.models.state_space.field import LINE, Library

# These are the kinds of coordinate.
STATE, SINE, COSINE, INPUT = range(4)
# A term's complexity penalty is what it must take off the deviance (minus twice the log likelihood)
# to be kept. Its weight's dependence on θ is charged separately. The penalty is _BASE_PENALTY, plus
# _FACTOR_PENALTY for each factor, plus _SHAPE_PENALTY for a shape. That is about twice the log of
# the number of rival terms that are as simple.
_BASE_PENALTY, _FACTOR_PENALTY, _SHAPE_PENALTY = 6.0, 5.0, 12.0


class Coordinate(NamedTuple):
    """A signal that a term reads: a state, its sine or cosine, or an input of `lag` rows ago.

    `channel` is the index of the state or the input.
    """

    kind: int
    channel: int
    lag: int = 0


class Shaped(NamedTuple):
    """The nonlinear factor shape(gain · (coordinate - centre)).

    `shape` is one of `field.SHAPES`, such as a tanh step or a dead zone.
    """

    coordinate: Coordinate
    shape: int
    gain: float
    centre: float


class Term(NamedTuple):
    """A product of at most three factors, which adds to the derivative of the state `row`.

    The factors are the `plain` coordinates, and at most one `shaped` one.
    """

    row: int
    plain: tuple[Coordinate, ...] = ()
    shaped: Shaped | None = None

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        return self.plain + ((self.shaped.coordinate,) if self.shaped else ())

    @property
    def is_simple(self) -> bool:
        """Whether the term is a constant, a state, or an input that acts at once."""
        return self.penalty <= _BASE_PENALTY + _FACTOR_PENALTY

    @property
    def penalty(self) -> float:
        """The deviance that the term must gain to be kept.

        A lag counts as one more factor, and a sine or cosine as two more.
        """
        factors = self.coordinates
        unusual = sum((factor.lag > 0) + 2 * (factor.kind in (SINE, COSINE)) for factor in factors)
        shaped = self.shaped is not None
        return _BASE_PENALTY + _FACTOR_PENALTY * (len(factors) + unusual) + _SHAPE_PENALTY * shaped

    def times(self, *more: Coordinate) -> "Term":
        return self._replace(plain=tuple(sorted(self.plain + more)))


def pack(terms: Sequence[Term], slots: int, states: int, angles: Sequence[int]) -> Library:
    """Return the terms as arrays of `slots` entries. Spare slots hold the constant 1.

    `states` is the number of states, with any padding. `angles` lists the states whose sine and
    cosine are coordinates. `Library` explains the indices.
    """
    factors, channels, lags = np.zeros((3, 3, slots), int)
    rows, shapes = np.zeros(slots, int), np.full(slots, LINE)
    gains, centres = np.ones(slots), np.zeros(slots)
    for slot, term in enumerate(terms):
        rows[slot] = term.row
        if term.shaped:
            shapes[slot], gains[slot], centres[slot] = term.shaped[1:]
        # The factors fill the three places from the end, since only the last can have a shape.
        for place, (kind, channel, lag) in zip((2, 1, 0), term.coordinates[::-1], strict=False):
            if kind == INPUT:
                channels[place, slot], lags[place, slot] = 1 + channel, lag
            elif kind == STATE:
                factors[place, slot] = 1 + channel
            else:
                first = 1 + states + len(angles) * (kind == COSINE)
                factors[place, slot] = first + angles.index(channel)
    return Library(rows, factors, channels, lags, shapes, gains, centres)
