"""Library terms one by one, as training proposes and compares them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcl_jax.models.state_space.field import LINE, Library

STATE, SINE, COSINE, INPUT = range(4)
# The complexity penalty: what a term must take off the deviance, besides its coefficients in θ.
# It is about twice the log of the number of rivals as simple as it is.
_BASE_PENALTY, _FACTOR_PENALTY, _SHAPE_PENALTY = 6.0, 5.0, 12.0


class Coordinate(NamedTuple):
    kind: int
    channel: int
    lag: int = 0


class Shaped(NamedTuple):
    """shape(gain · (coordinate - centre))."""

    coordinate: Coordinate
    shape: int
    gain: float
    centre: float


class Term(NamedTuple):
    """A product of at most three factors, which drives the state `row`."""

    row: int
    plain: tuple[Coordinate, ...] = ()
    shaped: Shaped | None = None

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        return self.plain + ((self.shaped.coordinate,) if self.shaped else ())

    @property
    def is_simple(self) -> bool:
        """A constant, a state, or an input that acts at once."""
        return self.penalty <= _BASE_PENALTY + _FACTOR_PENALTY

    @property
    def penalty(self) -> float:
        factors = self.coordinates
        unusual = sum((each.lag > 0) + 2 * (each.kind in (SINE, COSINE)) for each in factors)
        shaped = self.shaped is not None
        return _BASE_PENALTY + _FACTOR_PENALTY * (len(factors) + unusual) + _SHAPE_PENALTY * shaped

    def times(self, *more: Coordinate) -> "Term":
        return self._replace(plain=tuple(sorted(self.plain + more)))


def pack(terms: Sequence[Term], slots: int, states: int, angles: Sequence[int]) -> Library:
    """Spare slots hold the constant 1."""
    factors, channels, lags = np.zeros((3, 3, slots), int)
    rows, shapes = np.zeros(slots, int), np.full(slots, LINE)
    gains, centres = np.ones(slots), np.zeros(slots)
    for slot, term in enumerate(terms):
        rows[slot] = term.row
        if term.shaped:
            shapes[slot], gains[slot], centres[slot] = term.shaped[1:]
        for place, (kind, channel, lag) in zip((2, 1, 0), term.coordinates[::-1], strict=False):
            if kind == INPUT:
                channels[place, slot], lags[place, slot] = 1 + channel, lag
            elif kind == STATE:
                factors[place, slot] = 1 + channel
            else:
                first = 1 + states + len(angles) * (kind == COSINE)
                factors[place, slot] = first + angles.index(channel)
    return Library(rows, factors, channels, lags, shapes, gains, centres)
