"""Finding the hidden states: start from chains of derivatives, and add states while they pay."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.models.state_space.batch import MOST_STATES, Bench, Pass
from dcl_jax.models.state_space.field import MEMORY
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.noise import Noise
from dcl_jax.models.state_space.signals import Signals
from dcl_jax.models.state_space.structure import Draft, Law, padded
from dcl_jax.models.state_space.terms import STATE, Atom, Coordinate
from dcl_jax.models.state_space.training import Training
from dcl_jax.runtime.numbers import TINY

_log = logging.getLogger(__name__)

# These bound the time of a fit where more states keep paying a little.
_ROUNDS_PER_DRAFT, _ROUNDS = 25, 70
# Higher derivatives of a noisy output show nothing.
_LONGEST_CHAIN = 4
# A draft is given up when it is behind the best by this many times its recent progress.
_HOPELESS = 3.0
# A disturbance that has yet to prove itself starts at this share of the one that it joins.
_FAINT = 1e-4
# Innovations are white if their correlations exceed chance by less than this many deviations.
_WHITE = 4.0
# As far back as the model remembers its inputs.
_LAGS = MEMORY + 1
# While the states are sought, prices rise by one for each this many samples.
_THRIFTY_SAMPLES = 2000
# Only a model of so few atoms may lack a state whose effect is slight.
_SPARSE = 16
# A new mode is broad at first, since its frequency moves with θ. Both decays are shares: of that
# frequency, and of the output's bandwidth.
_MODE_DECAY, _MEMORY_DECAY = 0.2, 0.1
# A new offset starts at this share of its output's spread, and a new memory leaves this share of
# the disturbance that it stands for.
_OFFSET_SPREAD, _LEFT_DISTURBANCE = 0.2, 0.1
# A mode is sought in overlapping bands, from three periods a run to three rows a period: in
# radians, this many over the run and this many in a row.
_SLOWEST, _FASTEST, _BANDS = 20, 2.0, 40


def chains(signals: Signals, dependence: Dependence, orders: Sequence[int]) -> Draft:
    """Each output and its derivatives. With no atoms yet, the filter is a smoother."""
    n = len(orders)
    owners = np.array([*range(n), *np.repeat(np.arange(n), np.array(orders) - 1)], int)
    size, tops = len(owners), []
    links, depths = np.zeros((size, size)), np.zeros(size)
    for output in range(n):
        chain = np.flatnonzero(owners == output)
        links[chain[:-1], chain[1:]], depths[chain] = 1, np.arange(len(chain))
        tops.append(int(chain[-1]))
    driven, speeds = np.isin(np.arange(size), tops), signals.bandwidths[owners]
    own = signals.noise[owners] * speeds ** (2 * depths + 2) * np.where(driven, 1, _FAINT)
    return Draft(
        Law((), np.zeros((0, len(dependence.exponents))), dependence),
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


def _with_state(
    draft: Draft, output: int, spread: float, disturbance: float, driven: bool
) -> Draft:
    size, noise = draft.size + 1, draft.noise
    return draft._replace(
        noise=Noise(
            noise.sensors,
            np.append(noise.own, disturbance),
            np.append(noise.shares, 0),
            np.append(noise.partners, size - 1),
        ),
        links=padded(draft.links, size, size),
        sense=padded(draft.sense, len(draft.sense), size),
        driven=np.append(draft.driven, driven),
        owners=np.append(draft.owners, output),
        modes=np.append(draft.modes, 0),
        mean=np.append(draft.mean, 0),
        spread=np.append(draft.spread, spread),
    )


def with_offset(draft: Draft, output: int) -> Draft:
    """A shift of one sensor that differs by run, and may wander."""
    drift = _FAINT * draft.noise.sensors[output]
    grown = _with_state(draft, output, _OFFSET_SPREAD * draft.spread[output], drift, driven=False)
    grown.sense[output, -1] = 1
    return grown


def with_memory(draft: Draft, output: int, rate: float) -> Draft:
    """A state that pushes an output's chain, and fades. At first it stands for the disturbance."""
    top, law, new = draft.tops[output], draft.law, draft.size
    push = draft.noise.own[top]
    grown = _with_state(draft, output, np.sqrt(push), push * rate, driven=True)
    grown.links[top, new] = 1
    grown.noise.own[top] *= _LEFT_DISTURBANCE
    fading = np.eye(1, law.weights.shape[1]) * -rate
    atoms = *law.atoms, Atom(new, (Coordinate(STATE, new),))
    return grown._replace(law=Law(atoms, np.vstack([law.weights, fading]), law.dependence))


def with_mode(draft: Draft, output: int, frequency: float, variance: float) -> Draft:
    """An oscillator whose position adds to an output."""
    law, place, speed, decay = draft.law, draft.size, draft.size + 1, _MODE_DECAY * frequency
    push, spread = 2 * decay * frequency**2 * variance, np.sqrt(variance)
    grown = _with_state(draft, output, spread, _FAINT * push / frequency**2, driven=False)
    grown = _with_state(grown, output, spread * frequency, push, driven=True)
    grown.sense[output, place] = grown.links[place, speed] = 1
    grown.noise.partners[place], grown.modes[place:] = speed, place
    atoms = *law.atoms, *(Atom(speed, (Coordinate(STATE, at),)) for at in (place, speed))
    weights = np.eye(1, law.weights.shape[1]) * [[-(frequency**2)], [-decay]]
    return grown._replace(law=Law(atoms, np.vstack([law.weights, weights]), law.dependence))


class Leftover(NamedTuple):
    """For each output's innovations: by how many deviations their correlations exceed chance, and
    the frequency at which their spectrum stands out most, in radians per row."""

    colour: Float[np.ndarray, " n"]
    peaks: Float[np.ndarray, " n"]


def leftover(bench: Bench, passed: Pass) -> Leftover:
    found = passed.correction
    whitened = np.asarray(found.innovation * np.sqrt(found.trust / found.variance))
    power = np.abs(np.fft.rfft(whitened, 2 * len(whitened), axis=0)) ** 2
    power /= np.sum(whitened**2, axis=0) + TINY
    correlations = np.fft.irfft(power, axis=0)[1 : min(_LAGS, len(whitened))]
    excess = np.cumsum(len(whitened) * correlations**2 - 1, axis=0)
    colour = (excess / np.sqrt(2 + 2 * np.arange(len(excess)))[:, None]).max(0)
    edges = np.geomspace(min(_SLOWEST / np.median(bench.lengths), 0.5), _FASTEST, _BANDS)
    bins = np.searchsorted(np.linspace(0, np.pi, len(power)), edges)
    sums = np.cumsum(power - 1, axis=0)[bins]
    heights = (sums[2:] - sums[:-2]) / np.sqrt(bins[2:] - bins[:-2] + 1)[:, None]
    return Leftover(colour, edges[1:-1][heights.argmax(0)])


def _orders(draft: Draft) -> np.ndarray:
    return np.bincount(draft.noise.partners, minlength=draft.size)[list(draft.tops)]


class _Growth:
    def __init__(
        self, bench: Bench, rng: np.random.Generator, each: Callable, tick: Callable
    ) -> None:
        self._bench, self._rng, self._each, self._tick, self.rounds = bench, rng, each, tick, 0
        self.tried: set[tuple[int, ...]] = set()

    def is_white(self, training: Training) -> bool:
        return bool(leftover(self._bench, training.current).colour.max() < _WHITE)

    def ideas(self, best: Pass) -> Iterator[tuple[str, Draft]]:
        draft, signals, left = best.draft, self._bench.signals, leftover(self._bench, best)
        worst, wanting = int(left.colour.argmax()), left.colour > _WHITE
        if draft.size + 2 <= MOST_STATES:
            variance = float(np.median(best.correction.variance[:, worst]))
            yield "mode", with_mode(draft, worst, left.peaks[worst], variance)
            yield "memory", with_memory(draft, worst, _MEMORY_DECAY * signals.bandwidths[worst])
            if not (draft.offsets & (draft.owners == worst)).any():
                yield "offset", with_offset(draft, worst)
        for step in 1, -1:
            wanted = tuple(np.clip(_orders(draft) + step * wanting, 1, _LONGEST_CHAIN).tolist())
            if wanted not in self.tried and sum(wanted) <= MOST_STATES:
                self.tried.add(wanted)
                yield f"chains {wanted}", chains(signals, draft.law.dependence, wanted)

    def race(self, drafts: dict[str, Draft], thrift: float, bar: float = np.inf) -> Training | None:
        """The best draft, if it gets under the bar. All advance together, while they have hope."""
        start = partial(Training, self._bench, thrift=thrift)
        field = list(self._each(start, drafts.values(), self._rng.spawn(len(drafts))))
        for _ in range(_ROUNDS_PER_DRAFT if field else 0):
            leader = min(field, key=attrgetter("cost"))
            if leader.is_over and leader.cost < bar and self.is_white(leader):
                break
            goal = min(leader.cost, bar)
            hopeful = [t for t in field if not t.is_over and t.cost - _HOPELESS * t.progress < goal]
            for _ in self._each(Training.advance, hopeful):
                self.rounds += 1
                self._tick()
        for name, each in zip(drafts, field, strict=True):
            _log.info("%s: cost %.0f after %d rounds", name, each.cost, len(each.costs) - 1)
        return min((t for t in field if t.cost < bar), key=attrgetter("cost"), default=None)

    def add_states(self, best: Training) -> Training:
        while self.rounds < _ROUNDS and not self.is_white(best):
            better = self.race(dict(self.ideas(best.current)), best.thrift, best.cost - best.slight)
            if better is None:
                break
            best = better
        return best


def grow(
    bench: Bench, dependence: Dependence, rng: np.random.Generator, each: Callable, tick: Callable
) -> Training | None:
    """None if the filter diverges. `each` maps over drafts, and `tick` is told of each round.

    Enough small atoms can stand in for a missing state, and then hide it. So the states are first
    sought while atoms are dear.
    """
    growth, n = _Growth(bench, rng, each, tick), len(bench.signals.noise)
    # One sensor rarely shows the whole state, and several often do.
    first = (2,) if n == 1 else (1,) * n
    growth.tried.add(first)
    thrift = max(bench.samples / _THRIFTY_SAMPLES, 1)
    if not (best := growth.race({"first": chains(bench.signals, dependence, first)}, thrift)):
        return None
    best = growth.add_states(best)
    best = growth.race({"refined": best.current.draft}, 1.0) or best
    return growth.add_states(best) if len(best.current.draft.law.atoms) <= _SPARSE else best
