"""Finding the hidden states: start from chains of derivatives, and add states while they pay."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dcl_jax.predictors.filtered.atoms import STATE, Atom, Coordinate
from dcl_jax.predictors.filtered.bench import MOST_STATES, Bench, Pass
from dcl_jax.predictors.filtered.draft import Draft, Law, padded
from dcl_jax.predictors.filtered.form import Dependence
from dcl_jax.predictors.filtered.noise import Noise
from dcl_jax.predictors.filtered.signals import Signals
from dcl_jax.predictors.filtered.training import Training, slight

_log = logging.getLogger(__name__)

_ROUNDS_PER_DRAFT, _ROUNDS = 30, 150
_LONGEST_CHAIN = 4
# A draft is given up when it is behind the best by this many times its recent progress.
_HOPELESS = 3.0
# A disturbance that has yet to prove itself starts at this share of the one that it joins.
_FAINT = 1e-4
# Innovations are white if their correlations exceed chance by less than this many deviations.
_WHITE = 4.0
# Disturbances that add less than this share to the innovations' variance leave nothing to explain.
_CALM = 0.05
# A new mode is broad at first, since its frequency moves with θ.
_MODE_DECAY = 0.2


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
        mean=np.append(draft.mean, 0),
        spread=np.append(draft.spread, spread),
    )


def with_offset(draft: Draft, output: int) -> Draft:
    """A shift of one sensor that differs by run, and may wander."""
    drift = _FAINT * draft.noise.sensors[output]
    grown = _with_state(draft, output, 0.2 * draft.spread[output], drift, driven=False)
    grown.sense[output, -1] = 1
    return grown


def with_memory(draft: Draft, output: int, rate: float) -> Draft:
    """A state that pushes an output's chain, and fades. At first it stands for the disturbance."""
    top, law, new = draft.tops[output], draft.law, draft.size
    push = draft.noise.own[top]
    grown = _with_state(draft, output, np.sqrt(push), push * rate, driven=True)
    grown.links[top, new] = 1
    grown.noise.own[top] *= 0.1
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
    grown.noise.partners[place] = speed
    atoms = *law.atoms, *(Atom(speed, (Coordinate(STATE, at),)) for at in (place, speed))
    weights = np.eye(1, law.weights.shape[1]) * [[-(frequency**2)], [-decay]]
    return grown._replace(law=Law(atoms, np.vstack([law.weights, weights]), law.dependence))


class Leftover(NamedTuple):
    """For each output, how far its innovations are from white, and from sensor noise alone."""

    colour: Float[np.ndarray, " n"]
    unrest: Float[np.ndarray, " n"]
    # The frequency at which their spectrum stands out most, in radians per row.
    peaks: Float[np.ndarray, " n"]

    @property
    def is_nothing(self) -> bool:
        return bool(self.colour.max() < _WHITE and self.unrest.max() < _CALM)


def leftover(bench: Bench, passed: Pass) -> Leftover:
    found = passed.correction
    whitened = np.asarray(found.innovation * np.sqrt(found.trust / found.variance))
    spectrum = np.fft.rfft(whitened, 2 * len(whitened), axis=0)
    sums = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[: min(257, len(whitened))]
    excess = np.cumsum(len(whitened) * (sums[1:] / (sums[0] + 1e-300)) ** 2 - 1, axis=0)
    colour = (excess / np.sqrt(2 * np.arange(1, len(sums)))[:, None]).max(0)
    unrest = np.median(found.variance, axis=0) / passed.draft.noise.sensors - 1
    edges = np.geomspace(min(20 / np.median(bench.lengths), 0.5), 2.0, 40)
    bins = np.searchsorted(np.linspace(0, np.pi, len(spectrum)), edges)
    sums = np.cumsum(np.abs(spectrum) ** 2 / (sums[0] + 1e-300) - 1, axis=0)[bins]
    heights = (sums[2:] - sums[:-2]) / np.sqrt(bins[2:] - bins[:-2] + 1)[:, None]
    return Leftover(colour, unrest, edges[1:-1][heights.argmax(0)])


def _orders(draft: Draft) -> np.ndarray:
    return np.bincount(draft.noise.partners, minlength=draft.size)[list(draft.tops)]


def _ideas(bench: Bench, best: Pass, tried: set) -> Iterator[tuple[str, Draft]]:
    draft, signals, left = best.draft, bench.signals, leftover(bench, best)
    worst = int(np.lexsort((left.unrest, np.maximum(left.colour, _WHITE)))[-1])
    wanting = left.colour >= min(_WHITE, left.colour[worst])
    orders = _orders(draft)
    if draft.size + 2 <= MOST_STATES:
        if left.colour[worst] > _WHITE:
            variance = float(np.median(best.correction.variance[:, worst]))
            yield "mode", with_mode(draft, worst, left.peaks[worst], variance)
        yield "memory", with_memory(draft, worst, 0.1 * signals.bandwidths[worst])
        if not (draft.offsets & (draft.owners == worst)).any():
            yield "offset", with_offset(draft, worst)
    for step in 1, -1:
        wanted = tuple(np.clip(orders + step * wanting, 1, _LONGEST_CHAIN).tolist())
        if wanted not in tried and sum(wanted) <= MOST_STATES:
            tried.add(wanted)
            yield f"chains {wanted}", chains(signals, draft.law.dependence, wanted)


def _race(
    bench: Bench, drafts: dict[str, Draft], bar: float, rng: np.random.Generator, tick: Callable
) -> tuple[Training | None, int]:
    """The best draft if it gets under the bar, and the rounds spent. All advance in turn."""
    field = {name: Training(bench, draft, rng) for name, draft in drafts.items()}
    for _ in range(_ROUNDS_PER_DRAFT):
        leader = min(field.values(), key=lambda each: each.cost)
        running = [
            each
            for each in field.values()
            if not each.is_over and each.cost - _HOPELESS * each.progress < min(leader.cost, bar)
        ]
        if leader.is_over and leftover(bench, leader.current).is_nothing:
            break
        for each in running:
            each.advance()
            tick()
    for name, each in field.items():
        _log.info(
            "%s: %.0f after %d, %d atoms %s",
            name,
            each.cost,
            len(each.costs) - 1,
            len(each.current.draft.law.atoms),
            leftover(bench, each.current),
        )
    leader = min(field.values(), key=lambda each: each.cost)
    return leader if leader.cost < bar else None, sum(
        len(each.costs) - 1 for each in field.values()
    )


def grow(
    bench: Bench, dependence: Dependence, rng: np.random.Generator, tick: Callable
) -> Training | None:
    """None if the filter diverges."""
    n = len(bench.signals.noise)
    # One sensor rarely shows the whole state, and several often do.
    first = (2,) if n == 1 else (1,) * n
    tried = {first}
    best, spent = _race(
        bench, {"first": chains(bench.signals, dependence, first)}, np.inf, rng, tick
    )
    while best and spent < _ROUNDS and not leftover(bench, best.current).is_nothing:
        drafts = dict(_ideas(bench, best.current, tried))
        better, rounds = (
            _race(bench, drafts, best.cost - 2 * slight(bench), rng, tick) if drafts else (None, 0)
        )
        spent += rounds
        if better is None:
            break
        best = better
    _log.info("spent %d", spent)
    return best
