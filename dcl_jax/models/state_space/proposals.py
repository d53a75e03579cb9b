"""Candidate terms for one round of sparse regression.

The library is too large to linearise whole, so each round tries a few dozen terms from four sources
in turn: linear terms, variations on the terms in use, a random pool of products, and delayed
inputs. A missing term shows in the smoothed process noise of the state that it should drive. So the
last two sources are screened by their correlation with that noise, as in matching pursuit.

A term adds to the derivative of one state, its `row`. It is a product of up to three coordinates,
which are states, their sines and cosines, or inputs at some lag. One factor may be shaped, as in
tanh(gain · (coordinate - centre)), and the others are plain. A spread is a standard deviation, and
a disturbance is a state's process noise.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, combinations_with_replacement, islice, zip_longest
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dcl_jax.models.state_space.batch import Batch
from dcl_jax.models.state_space.field import BUMP, CLIP, DEAD_ZONE, HINGE, MEMORY, STEP
from dcl_jax.models.state_space.passes import Smoothed
from dcl_jax.models.state_space.signals import Signals
from dcl_jax.models.state_space.structure import Structure, padded
from dcl_jax.models.state_space.terms import COSINE, INPUT, SINE, STATE, Coordinate, Shaped, Term
from dcl_jax.runtime.compiling import light_jit
from dcl_jax.runtime.numbers import ROUNDING, TINY

# Each round's pool draws _SHAPES shapes, and multiplies them by at most _MULTIPLIERS plain parts. A
# plain part is a product of up to two coordinates.
_SHAPES, _MULTIPLIERS = 40, 32
# The pool is compared with the terms in use on at most this many rows.
_COMPARED_ROWS = 1200
# The pool is padded to multiples of this, so that rounds share compiled code.
_PADDING = 16
# Dead time is sought up to this share of the median run, and at most MEMORY rows.
_LONGEST_LAG = 0.25
# A shape's gain is drawn from this range, in 1 / the spread of its coordinate. A bump is never as
# sharp as the others may be.
_GAINS = {
    STEP: (0.5, 60.0),
    HINGE: (1.0, 60.0),
    BUMP: (0.4, 3.0),
    CLIP: (0.4, 10.0),
    DEAD_ZONE: (0.5, 10.0),
}
# A shape in use is varied by these _STEPS in the log of its gain, and by step / gain in its centre.
# Each step is stretched by a random factor within _STRETCH. The gain may grow to _SHARPER times the
# most that a new shape has.
_STEPS, _STRETCH, _SHARPER = (0.7, 0.25, 0.07), (0.5, 1.5), 3
# A lag in use is moved by one row, and by a stride in each of the _DIRECTIONS. The strides are
# drawn from _STRIDES lengths, which are spaced in ratios.
_STRIDES, _DIRECTIONS = 50, (1, -1, 1, -1)
# A round looks at the best _DELAYED delayed inputs, and at the best _SCREENED products of the pool.
_DELAYED, _SCREENED = 4, 400
# The pool is screened in float32. There _FLATTEST is a bump's largest exponent, and _ROUNDING is
# the share of a term's square that may be rounding error.
_FLATTEST, _ROUNDING = 50, 1e-3
_VALUES: dict[int, Callable[[np.ndarray], np.ndarray]] = {
    STEP: np.tanh,
    HINGE: lambda t: t * np.tanh(t),
    BUMP: lambda t: np.exp(-np.minimum(t * t, _FLATTEST)),
    CLIP: lambda t: t.clip(-1, 1),
    DEAD_ZONE: lambda t: t - t.clip(-1, 1),
}


def _states(structure: Structure, signals: Signals) -> list[Coordinate]:
    """Return the states that a term may read directly.

    States that only shift a sensor's reading, the offsets, are left out. So is an angle that wraps,
    which enters through its sine and cosine alone.
    """
    usable = ~structure.offsets
    usable[: len(structure.sense)] &= np.array(signals.wraps.turns) == 0
    return [Coordinate(STATE, at) for at in np.flatnonzero(usable).tolist()]


def _is_redundant(structure: Structure, row: int, state: int) -> bool:
    """Return whether a linear term from `state` to `row` would add nothing.

    Either the fixed part of dx/dt links the two already, or they lie in different modes of one
    output. A change of coordinates would undo any linear coupling between such modes.
    """
    modes, owners = structure.modes, structure.owners
    apart = modes[row] != modes[state] and owners[row] == owners[state]
    return bool(apart or structure.links[row, state])


def _in_turn(sources: Iterable[Iterable[Term]]) -> Iterator[Term]:
    """Return the first term of each source, then the second of each, and so on."""
    return filter(None, chain.from_iterable(zip_longest(*sources)))


def _linear_terms(structure: Structure, signals: Signals, more: Sequence[Coordinate]) -> list[Term]:
    """Return the constant terms and those of one plain factor, which may also be one of `more`.

    A state whose derivative is not learned (not `driven`) gets only inputs, and an offset gets
    nothing.
    """
    inputs = [Coordinate(INPUT, at) for at in range(len(signals.input_origin))]
    wrapped = np.flatnonzero(signals.wraps.turns).tolist()
    turning = [Coordinate(kind, at) for at in wrapped for kind in (SINE, COSINE)]
    factors = dict.fromkeys([*_states(structure, signals), *inputs, *turning, *more])
    return [Term(row) for row in np.flatnonzero(structure.driven).tolist()] + [
        Term(row, (factor,))
        for row in np.flatnonzero(~structure.offsets).tolist()
        for factor in factors
        if structure.driven[row] or factor.kind == INPUT
        if not (factor.kind == STATE and _is_redundant(structure, row, factor.channel))
    ]


class Proposer:
    """Proposes one round's candidate terms for a structure, from its smoothed pass."""

    def __init__(
        self, batch: Batch, structure: Structure, smoothed: Smoothed, rng: np.random.Generator
    ) -> None:
        self._batch, self._structure, self._smoothed, self._rng = batch, structure, smoothed, rng
        self._in_use = structure.equations.terms
        self._longest_lag = min(MEMORY, int(_LONGEST_LAG * np.median(batch.lengths)))
        signals = batch.signals
        used = {c for term in self._in_use for c in term.coordinates}
        # An input enters products at the lags where it already acts.
        acting = sorted(coordinate for coordinate in used if coordinate.kind == INPUT)
        idle = set(range(batch.inputs.shape[1])) - {coordinate.channel for coordinate in acting}
        # The lines are the states and inputs that terms may read, and the waves are the sines and
        # cosines.
        self._lines = _states(structure, signals) + acting + [Coordinate(INPUT, at) for at in idle]
        self._waves = [Coordinate(kind, at) for at in signals.angles for kind in (SINE, COSINE)]
        self._columns = {c: self._read(c) for c in {*self._lines, *self._waves, *used}}

    def _read(self, coordinate: Coordinate) -> Float[np.ndarray, " rows"]:
        """Return a coordinate's value in every row of the batch."""
        kind, channel, lag = coordinate
        if kind == INPUT:
            rows = np.arange(len(self._batch.inputs)) - np.minimum(lag, self._batch.ages)
            return self._batch.inputs[rows, channel]
        state, signals = self._smoothed.states[:, channel], self._batch.signals
        if kind == STATE:
            return np.ascontiguousarray(state)
        phase = state * signals.rates[signals.angles.index(channel)]
        return np.sin(phase) if kind == SINE else np.cos(phase)

    def _shuffled(self, items: list) -> list:
        return [items[at] for at in self._rng.permutation(len(items))]

    def propose(self, count: int) -> list[Term]:
        """Return at most `count` terms that are not in use, taken from the four sources in turn."""
        # The linear terms are too like each other for screening to tell which would help.
        linear = self._shuffled(_linear_terms(self._structure, self._batch.signals, self._lines))
        by_term = [self._shuffled(list(self._vary(term))) for term in self._in_use]
        sources = linear, _in_turn(self._shuffled(by_term)), self._screened(), self._delayed()
        taken = dict.fromkeys(_in_turn(islice(source, count) for source in sources))
        return [term for term in taken if term not in self._in_use and self._is_natural(term)][
            :count
        ]

    def _is_natural(self, term: Term) -> bool:
        """Return False if a term reads a state's sine or cosine, and that state once more.

        x·cos x would pass for a cubic, and then keep the cubic out. An angle that wraps is exempt.
        """
        turns = self._batch.signals.wraps.turns
        of_states = [c for c in term.coordinates if c.kind != INPUT]
        return all(
            turns[wave.channel] or sum(factor.channel == wave.channel for factor in of_states) == 1
            for wave in of_states
            if wave.kind != STATE
        )

    def _vary(self, term: Term) -> Iterator[Term]:
        """Yield a term's neighbours, which differ in a gain, a centre, a factor or a lag."""
        rng, shaped = self._rng, term.shaped
        if shaped:
            spread = self._columns[shaped.coordinate].std()
            least, most = _GAINS[shaped.shape]
            for size in _STEPS:
                for step in size * rng.uniform(*_STRETCH) * np.array([-1, 1]):
                    gain = shaped.gain * np.exp(step)
                    if least < gain * spread < _SHARPER * most:
                        yield term._replace(shaped=shaped._replace(gain=gain))
                    centre = shaped.centre + step / shaped.gain
                    yield term._replace(shaped=shaped._replace(centre=centre))
            yield term._replace(shaped=shaped._replace(centre=0.0))
            if term.plain:
                yield term._replace(plain=term.plain[1:])
        elif len(term.plain) == 1 and term.plain[0].kind == STATE:
            yield from (term.times(*term.plain * more) for more in (1, 2))
        for old in sorted({factor for factor in term.coordinates if factor.kind == INPUT}):
            far = np.geomspace(2, max(self._longest_lag, 2), _STRIDES)
            strides = rng.choice(far, len(_DIRECTIONS)).astype(int) * _DIRECTIONS
            for step in [1, -1, *strides.tolist()]:
                if 0 <= old.lag + step <= self._longest_lag:
                    yield _replaced(term, old, old._replace(lag=old.lag + step))

    def _unexplained(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the part of state `row`'s smoothed disturbance that its terms cannot give.

        The second result holds the values of those terms, each with a mean square of 1.
        """
        values = self._smoothed.values[:, [term.row == row for term in self._in_use]]
        values = values / (np.sqrt(np.mean(values**2, axis=0)) + TINY)
        push = self._smoothed.process[:, row]
        # A tiny ridge keeps the solve finite if two terms are alike.
        gram = values.T @ values + ROUNDING * len(values) * np.eye(values.shape[1])
        push = push - values @ np.linalg.solve(gram, push @ values)
        return push / np.sqrt(self._smoothed.process_information[row, row] + TINY), values

    def _delayed(self) -> Iterator[Term]:
        """Yield the best few inputs, each at the lag where it is most like a disturbance."""
        if not self._batch.inputs.shape[1]:
            return
        size = 2 ** int(np.log2(len(self._batch.inputs) + MEMORY) + 1)
        inputs = (
            self._batch.inputs - self._batch.inputs.mean(0)
        ) / self._batch.signals.input_spread
        spectra = np.fft.rfft(inputs, size, axis=0).conj()
        ranked = []
        for row in np.flatnonzero(self._structure.driven).tolist():
            product = np.fft.rfft(self._unexplained(row)[0], size)[:, None] * spectra
            alike = np.abs(np.fft.irfft(product, size, axis=0)[: self._longest_lag + 1])
            ranked += [
                (-column.max(), Term(row, (Coordinate(INPUT, at, int(column.argmax())),)))
                for at, column in enumerate(alike.T)
            ]
        yield from (term for _, term in sorted(ranked)[:_DELAYED])

    def _draw_shape(self) -> tuple[Shaped, np.ndarray]:
        """Draw a shaped factor at random, and return it with its value in every row."""
        rng = self._rng
        coordinate = self._lines[rng.integers(len(self._lines))]
        shape = int(rng.choice(list(_GAINS)))
        column = self._columns[coordinate]
        gain = np.exp(rng.uniform(*np.log(_GAINS[shape]))) / (column.std() + TINY)
        # Friction and hysteresis have their kinks at zero.
        centre = 0.0 if shape != BUMP and rng.random() < 0.5 else rng.choice(column)
        t = (gain * (column - centre)).astype(np.float32)
        return Shaped(coordinate, shape, gain, centre), _VALUES[shape](t)

    def _screened(self) -> Iterator[Term]:
        """Yield products of a plain part and one more factor, best first.

        They are ranked by how much they explain of the disturbance that is left. That takes two
        matrix products for thousands of terms, where a pass of the filter can try only dozens.
        """
        plain = self._lines + self._waves
        if not plain:
            return
        units = {c: v / (np.sqrt(np.mean(v**2)) + TINY) for c, v in self._columns.items()}
        grown = [term.plain for term in self._in_use if len(term.plain) == 2]
        pairs = [tuple(sorted(pair)) for pair in combinations_with_replacement(self._lines, 2)]
        singles = self._shuffled([(coordinate,) for coordinate in plain])
        lefts = list(dict.fromkeys([(), *singles, *grown, *self._shuffled(pairs)]))[:_MULTIPLIERS]
        ones = np.ones(len(self._batch.inputs))
        parts = [np.prod([ones, *(units[c] for c in part)], axis=0) for part in lefts]
        left = np.array(parts, np.float32)
        shapes = [self._draw_shape() for _ in range(_SHAPES)] if self._lines else []
        right = np.array([*map(units.get, plain), *(values for _, values in shapes)], np.float32)
        rows = np.flatnonzero(self._structure.driven).tolist()
        scores = np.array([self._scores(row, left, right) for row in rows])
        # A more complex term must promise more. Of shaped terms that differ only in their gain and
        # centre, only the best is yielded.
        scores[:, :, len(plain) :] /= 2
        scores /= np.array([1 + len(part) / 2 for part in lefts])[None, :, None]
        seen = set()
        for flat in np.argsort(-scores, axis=None)[:_SCREENED]:
            row, first, last = np.unravel_index(flat, scores.shape)
            term = Term(rows[row], lefts[first])
            if last < len(plain):
                if term.plain or plain[last].kind != STATE:
                    yield term.times(plain[last])
            elif (kind := (term, shapes[last - len(plain)][0][:2])) not in seen:
                seen.add(kind)
                yield term._replace(shaped=shapes[last - len(plain)][0])

    def _scores(self, row: int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return what each product of `left` and `right` explains of state `row`'s disturbance.

        `left` holds the values of the plain parts, and `right` those of the last factors.
        """
        push, in_use = self._unexplained(row)
        compared_rows = self._rng.permutation(len(push))[:_COMPARED_ROWS]
        basis = np.linalg.qr(in_use[compared_rows])[0].T
        arrays = (
            _pad_rows(left, _MULTIPLIERS),
            _pad_rows(right, _PADDING),
            _pad_rows(basis, _PADDING),
        )
        return np.array(_explained(*arrays, push, compared_rows))[: len(left), : len(right)]


def _pad_rows(
    array: Float[np.ndarray, "some columns"], step: int
) -> Float[np.ndarray, "_ columns"]:
    """Append rows of zeros, up to a multiple of `step`."""
    return padded(array, len(array) + -len(array) % step, array.shape[1])


@light_jit
def _explained(left: Any, right: Any, basis: Any, push: Any, some: Any) -> Float[Any, "left right"]:
    """Return the sum of squares of `push` that each product explains beyond an orthonormal `basis`.

    Each product is a signal from `left` times one from `right`. `push` is a disturbance over the
    batch's rows, and `basis` spans the terms in use. The basis is given only at the row indices
    `some`, and the products' norms are taken on those. So the result is right only up to a common
    factor, which is enough to rank the products.
    """
    products = (left * push.astype(left.dtype)[None, :]) @ right.T
    left, right = left[:, some], right[:, some]
    squares = left**2 @ (right**2).T
    shared = (basis.astype(left.dtype)[:, None, :] * left[None]) @ right.T
    rest = jnp.maximum(squares - jnp.sum(shared**2, axis=0), 0) + _ROUNDING * (squares + 1)
    return jnp.nan_to_num(products**2 / rest)


def _replaced(term: Term, old: Coordinate, new: Coordinate) -> Term:
    """Return the term with the coordinate `new` wherever it had `old`."""
    plain = tuple(sorted(new if factor == old else factor for factor in term.plain))
    if term.shaped and term.shaped.coordinate == old:
        return Term(term.row, plain, term.shaped._replace(coordinate=new))
    return term._replace(plain=plain)
