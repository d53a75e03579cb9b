"""The structure search: start from chains of derivatives, and add states while the fit gains."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import attrgetter

import numpy as np

from dcl_jax.models.state_space.batch import MOST_STATES, Batch, Pass
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.noise import Noise
from dcl_jax.models.state_space.signals import Signals
from dcl_jax.models.state_space.structure import Equations, Structure, padded
from dcl_jax.models.state_space.terms import STATE, Coordinate, Term
from dcl_jax.models.state_space.training import Training
from dcl_jax.models.state_space.whiteness import WHITE, leftover
from dcl_jax.runtime.threads import in_threads

_log = logging.getLogger(__name__)

# These bound the time of a fit where more states keep paying a little.
_ROUNDS_PER_STRUCTURE, _ROUNDS = 25, 70
# Of the first structure, before it is asked whether to go on.
_FIRST_ROUNDS = 8
# Of a preview of further states: rounds for all structures, then for so many of the best.
_PREVIEW_ROUNDS, _FINAL_ROUNDS, _FINALISTS = 3, 4, 2
# Where sensor noise is this share of the innovations' variance, a filter has much to remove.
_NOISY = 0.25
# Higher derivatives of a noisy output show nothing.
_LONGEST_CHAIN = 4
# A structure is given up when it is behind the best by this many times its recent progress.
_HOPELESS = 3.0
# A disturbance that has yet to prove itself starts at this share of the one that it joins.
_FAINT = 1e-4
# While the states are sought, penalties rise by one for each this many samples.
_SAMPLES_PER_PENALTY = 2000
# Only a model of so few terms may lack a state whose effect is slight.
_SPARSE = 16
# A new mode is broad at first, since its frequency moves with θ. Both decays are shares: of that
# frequency, and of the output's bandwidth.
_MODE_DECAY, _MEMORY_DECAY = 0.2, 0.1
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
    driven, speeds = np.isin(np.arange(size), tops), signals.bandwidths[owners]
    own = signals.noise[owners] * speeds ** (2 * depths + 2) * np.where(driven, 1, _FAINT)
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


def _with_state(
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


def with_offset(structure: Structure, output: int) -> Structure:
    """A shift of one sensor that differs by run, and may wander."""
    drift = _FAINT * structure.noise.sensors[output]
    grown = _with_state(
        structure, output, _OFFSET_SPREAD * structure.spread[output], drift, driven=False
    )
    grown.sense[output, -1] = 1
    return grown


def with_memory(structure: Structure, output: int, rate: float) -> Structure:
    """A state that pushes an output's chain, and fades. At first it stands for the disturbance."""
    top, equations, new = structure.tops[output], structure.equations, structure.size
    push = structure.noise.own[top]
    grown = _with_state(structure, output, np.sqrt(push), push * rate, driven=True)
    grown.links[top, new] = 1
    grown.noise.own[top] *= _LEFT_DISTURBANCE
    fading = np.eye(1, equations.weights.shape[1]) * -rate
    terms = *equations.terms, Term(new, (Coordinate(STATE, new),))
    return grown._replace(
        equations=Equations(terms, np.vstack([equations.weights, fading]), equations.dependence)
    )


def with_mode(structure: Structure, output: int, frequency: float, variance: float) -> Structure:
    """An oscillator whose position adds to an output."""
    equations = structure.equations
    place = structure.size
    speed = structure.size + 1
    decay = _MODE_DECAY * frequency
    push, spread = 2 * decay * frequency**2 * variance, np.sqrt(variance)
    grown = _with_state(structure, output, spread, _FAINT * push / frequency**2, driven=False)
    grown = _with_state(grown, output, spread * frequency, push, driven=True)
    grown.sense[output, place] = grown.links[place, speed] = 1
    grown.noise.partners[place], grown.modes[place:] = speed, place
    terms = *equations.terms, *(Term(speed, (Coordinate(STATE, at),)) for at in (place, speed))
    weights = np.eye(1, equations.weights.shape[1]) * [[-(frequency**2)], [-decay]]
    return grown._replace(
        equations=Equations(terms, np.vstack([equations.weights, weights]), equations.dependence)
    )


def _orders(structure: Structure) -> np.ndarray:
    return np.bincount(structure.noise.partners, minlength=structure.size)[list(structure.tops)]


class StructureSearch:
    """`tick` is told of each round.

    Enough small terms can stand in for a missing state, and then hide it. So the states are first
    sought under a higher complexity penalty.
    """

    def __init__(
        self,
        batch: Batch,
        dependence: Dependence,
        rng: np.random.Generator,
        tick: Callable,
    ) -> None:
        self._batch, self._rng, self._tick, self.rounds = batch, rng, tick, 0
        n = len(batch.signals.noise)
        # One sensor rarely shows the whole state, and several often do.
        orders = (2,) if n == 1 else (1,) * n
        self.tried: set[tuple[int, ...]] = {orders}
        strictness = max(batch.samples / _SAMPLES_PER_PENALTY, 1)
        first = chains(batch.signals, dependence, orders)
        self._first = Training(batch, first, rng.spawn(1)[0], strictness)

    def begin(self) -> Training | None:
        """A few rounds on the first structure. None if the filter diverges."""
        return self._train([self._first], _FIRST_ROUNDS)

    @property
    def has_noisy_sensors(self) -> bool:
        structure, *_, found = self._first.current
        return bool((structure.noise.sensors > _NOISY * np.median(found.variance, axis=0)).all())

    def preview(self, rng: np.random.Generator) -> Training:
        """A few rounds on each structure that `finish` would try next, which it leaves as it is."""
        first = self._first
        ideas = dict(self.ideas(first.current, self.tried.copy()))
        structures = [first.current.structure, *ideas.values()]
        start = partial(Training, self._batch, strictness=first.strictness)
        trainings, rounds = in_threads(start, structures, rng.spawn(len(structures))), self.rounds
        self._train(trainings, _PREVIEW_ROUNDS)
        best = self._train(sorted(trainings, key=attrgetter("cost"))[:_FINALISTS], _FINAL_ROUNDS)
        self.rounds = rounds
        return best or first

    def finish(self) -> Training:
        self._train([self._first], _ROUNDS_PER_STRUCTURE - _FIRST_ROUNDS)
        best = self.add_states(self._first)
        best = self.compare({"refined": best.current.structure}, 1.0) or best
        is_sparse = len(best.current.structure.equations.terms) <= _SPARSE
        return self.add_states(best) if is_sparse else best

    def is_white(self, training: Training) -> bool:
        return bool(leftover(self._batch, training.current).colour.max() < WHITE)

    def ideas(self, best: Pass, tried: set[tuple[int, ...]]) -> Iterator[tuple[str, Structure]]:
        """The chains' orders are added to those `tried`."""
        structure, signals, left = best.structure, self._batch.signals, leftover(self._batch, best)
        worst, wanting = int(left.colour.argmax()), left.colour > WHITE
        if structure.size + 2 <= MOST_STATES:
            variance = float(np.median(best.correction.variance[:, worst]))
            yield "mode", with_mode(structure, worst, left.peaks[worst], variance)
            yield "memory", with_memory(structure, worst, _MEMORY_DECAY * signals.bandwidths[worst])
            if not (structure.offsets & (structure.owners == worst)).any():
                yield "offset", with_offset(structure, worst)
        for step in 1, -1:
            wanted = tuple(np.clip(_orders(structure) + step * wanting, 1, _LONGEST_CHAIN).tolist())
            if wanted not in tried and sum(wanted) <= MOST_STATES:
                tried.add(wanted)
                yield f"chains {wanted}", chains(signals, structure.equations.dependence, wanted)

    def compare(
        self, structures: dict[str, Structure], strictness: float, bar: float = np.inf
    ) -> Training | None:
        start = partial(Training, self._batch, strictness=strictness)
        trainings = in_threads(start, structures.values(), self._rng.spawn(len(structures)))
        best = self._train(trainings, _ROUNDS_PER_STRUCTURE, bar)
        for name, each in zip(structures, trainings, strict=True):
            _log.info("%s: cost %.0f after %d rounds", name, each.cost, len(each.costs) - 1)
        return best

    def _train(
        self, trainings: list[Training], rounds: int, bar: float = np.inf
    ) -> Training | None:
        """The best structure, if it gets under the bar. Those far behind stop early."""
        for _ in range(rounds if trainings else 0):
            leader = min(trainings, key=attrgetter("cost"))
            if leader.is_over and leader.cost < bar and self.is_white(leader):
                break
            goal = min(leader.cost, bar)
            hopeful = [
                t for t in trainings if not t.is_over and t.cost - _HOPELESS * t.progress < goal
            ]
            for _ in in_threads(Training.advance, hopeful):
                self.rounds += 1
                self._tick()
        return min((t for t in trainings if t.cost < bar), key=attrgetter("cost"), default=None)

    def add_states(self, best: Training) -> Training:
        while self.rounds < _ROUNDS and not self.is_white(best):
            ideas = dict(self.ideas(best.current, self.tried))
            better = self.compare(ideas, best.strictness, best.cost - best.slight)
            if better is None:
                break
            best = better
        return best
