"""The structure search: start from chains of derivatives, and add states while the fit gains."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from operator import attrgetter

import numpy as np

from dcl_jax.models.state_space.batch import MOST_STATES, Batch, Pass
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.growth import chains, with_memory, with_mode, with_offset
from dcl_jax.models.state_space.leftover import leftover
from dcl_jax.models.state_space.mechanisms import mechanisms
from dcl_jax.models.state_space.structure import Structure
from dcl_jax.models.state_space.training import Training
from dcl_jax.models.whiteness import WHITE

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
# While the states are sought, penalties rise by one for each this many samples.
_SAMPLES_PER_PENALTY = 2000
# Only a model of so few terms may lack a state whose effect is slight.
_SPARSE = 16
# For each output. More terms that are not simple may be standing in for a nonlinear state.
_FEW_INTRICATE = 2
# Of a new memory, as a share of its output's bandwidth.
_MEMORY_DECAY = 0.1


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
        trainings, rounds = list(map(start, structures, rng.spawn(len(structures)))), self.rounds
        self._train(trainings, _PREVIEW_ROUNDS)
        best = self._train(sorted(trainings, key=attrgetter("cost"))[:_FINALISTS], _FINAL_ROUNDS)
        self.rounds = rounds
        return best or first

    def finish(self) -> Training:
        first = self._first
        self._train([first], _ROUNDS_PER_STRUCTURE - _FIRST_ROUNDS)
        if self._has_ended(first):
            return first
        if best := self._with_mechanism():
            ideas = {} if self.is_white(first) else dict(self.ideas(first.current, self.tried))
            best = self.compare(ideas, best.strictness, best.cost - best.slight) or best
        best = self.add_states(best or first)
        if self._has_ended(best):
            return best
        best = self.compare({"refined": best.current.structure}, 1.0) or best
        is_sparse = len(best.current.structure.equations.terms) <= _SPARSE
        return self.add_states(best) if is_sparse else best

    def _has_ended(self, best: Training) -> bool:
        """No work is left, or what the model lacks is only the error of its time step."""
        return self._batch.effort.is_spent or best.current.is_at_step_accuracy

    def _with_mechanism(self) -> Training | None:
        """The best that beats the first structure. Its rounds leave the others' budget whole."""
        first, rounds, structures = self._first, self.rounds, {}
        structure, colour = first.current.structure, leftover(self._batch, first.current).colour
        intricate = sum(not term.is_simple for term in structure.equations.terms)
        if colour.max() < WHITE and intricate <= _FEW_INTRICATE * len(colour):
            return None
        if structure.equations.terms and structure.size + len(colour) + 2 <= MOST_STATES:
            with suppress(np.linalg.LinAlgError):
                found = mechanisms(self._batch, first.current, int(colour.argmax()), self._rng)
                structures = dict(found)
        best = self.compare(structures, first.strictness, first.cost - first.slight)
        self.rounds = rounds
        return best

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
        if self._batch.effort.is_spent:
            return None
        start = partial(Training, self._batch, strictness=strictness)
        trainings = list(map(start, structures.values(), self._rng.spawn(len(structures))))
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
            for training in hopeful:
                training.advance()
                self.rounds += 1
                self._tick()
        return min((t for t in trainings if t.cost < bar), key=attrgetter("cost"), default=None)

    def add_states(self, best: Training) -> Training:
        while self.rounds < _ROUNDS and not (self.is_white(best) or self._has_ended(best)):
            ideas = dict(self.ideas(best.current, self.tried))
            better = self.compare(ideas, best.strictness, best.cost - best.slight)
            if better is None:
                break
            best = better
        return best
