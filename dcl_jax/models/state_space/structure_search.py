"""Greedy forward selection of the model's states, by penalised likelihood.

A structure is a choice of states, with its terms and noise levels. The search starts from chains,
each of which is an output and its first few derivatives. While the innovations are not white, it
trains several structures side by side. Each has chains of other lengths, or adds a mode (an
oscillator), a memory (a decaying state) or a sensor's offset. The one of least cost goes on, if it
beats the last. The cost is the deviance, which is minus twice the log likelihood, plus a complexity
penalty. Nonlinear elements, such as hysteresis, are tried once, on the first structure.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter

import numpy as np

from dcl_jax.models.state_space.batch import MOST_STATES, Batch, Pass
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.growth import chains, with_memory, with_mode, with_offset
from dcl_jax.models.state_space.innovations import leftover
from dcl_jax.models.state_space.mechanisms import mechanisms
from dcl_jax.models.state_space.structure import Structure
from dcl_jax.models.state_space.training import Training
from dcl_jax.models.whiteness import WHITE

_log = logging.getLogger(__name__)

# A structure is trained for at most _ROUNDS_PER_STRUCTURE rounds at a time, and no states are added
# after _ROUNDS rounds in all. These bound the time where more states keep paying a little.
_ROUNDS_PER_STRUCTURE, _ROUNDS = 25, 70
# The first structure is trained for this many rounds before the fit decides whether to go on.
_FIRST_ROUNDS = 8
# A preview of further states trains all structures for _PREVIEW_ROUNDS rounds, and then the best
# _FINALISTS of them for _FINAL_ROUNDS more.
_PREVIEW_ROUNDS, _FINAL_ROUNDS, _FINALISTS = 3, 4, 2
# Where sensor noise is this share of the innovations' variance, a filter has much to remove.
_NOISY = 0.25
# A chain has at most this many states, since higher derivatives of a noisy output show nothing.
_LONGEST_CHAIN = 4
# A structure is given up when its cost exceeds the best by this many times what its last few rounds
# gained.
_HOPELESS = 3.0
# While the states are sought, the factor on the penalties, their `strictness`, is the batch's rows
# times outputs over this, and at least 1.
_SAMPLES_PER_PENALTY = 2000
# Only a model of at most this many terms may lack a state whose effect is slight. Its states are
# sought once more under the usual penalties.
_SPARSE = 16
# A model may have this many nonlinear or delayed terms per output. More may be standing in for a
# nonlinear element.
_FEW_INTRICATE = 2
# A new memory fades at this share of its output's bandwidth.
_MEMORY_DECAY = 0.1


def _orders(structure: Structure) -> np.ndarray:
    """Return the number of states in each output's chain.

    The states of a chain all name its last state, its top, as their partner in the process noise.
    """
    return np.bincount(structure.noise.partners, minlength=structure.size)[list(structure.tops)]


class StructureSearch:
    """The search over the states, on one batch. It calls `tick` after each round of training.

    Enough small terms can stand in for a missing state, and then hide it. So the states are first
    sought under a higher complexity penalty.
    """

    def __init__(
        self, batch: Batch, dependence: Dependence, rng: np.random.Generator, tick: Callable
    ) -> None:
        self._batch, self._rng, self._tick = batch, rng, tick
        # These rounds of training count against the search's limit.
        self._rounds = 0
        n = len(batch.signals.noise)
        # One sensor rarely shows the whole state, and several often do.
        orders = (2,) if n == 1 else (1,) * n
        # These lengths of the outputs' chains have been tried.
        self._tried: set[tuple[int, ...]] = {orders}
        strictness = max(batch.samples / _SAMPLES_PER_PENALTY, 1)
        first = chains(batch.signals, dependence, orders)
        self._first = Training(batch, first, rng.spawn(1)[0], strictness)

    def _start(
        self, structures: list[Structure], rng: np.random.Generator, strictness: float
    ) -> list[Training]:
        """Return a new training for each structure, with a random generator of its own."""
        pairs = zip(structures, rng.spawn(len(structures)), strict=True)
        return [Training(self._batch, *pair, strictness) for pair in pairs]

    def begin(self) -> Training | None:
        """Train the first structure for a few rounds. Return None if the filter diverges."""
        return self._train([self._first], _FIRST_ROUNDS)

    @property
    def has_noisy_sensors(self) -> bool:
        """Whether sensor noise is a large share of every output's innovation variance."""
        passed = self._first.current
        variances = np.median(passed.correction.variance, axis=0)
        return bool((passed.structure.noise.sensors > _NOISY * variances).all())

    def preview(self, rng: np.random.Generator) -> Training:
        """Briefly train the first structure and those that grow from it, and return the best.

        The state of the search is left as it is, apart from the work that is spent.
        """
        first, rounds = self._first, self._rounds
        larger = self._successors(first.current, self._tried.copy())
        trainings = self._start([first.current.structure, *larger.values()], rng, first.strictness)
        self._train(trainings, _PREVIEW_ROUNDS)
        best = self._train(sorted(trainings, key=attrgetter("cost"))[:_FINALISTS], _FINAL_ROUNDS)
        self._rounds = rounds
        return best or first

    def finish(self) -> Training:
        """Carry out the rest of the search after `begin`, and return the best training."""
        first = self._first
        self._train([first], _ROUNDS_PER_STRUCTURE - _FIRST_ROUNDS)
        if self._has_ended(first):
            return first
        if best := self._with_mechanism():
            successors = (
                {} if self.is_white(first) else self._successors(first.current, self._tried)
            )
            # Linear states may explain as much as the element. `slight` is a gain too small to
            # matter.
            best = self.compare(successors, best.strictness, best.cost - best.slight) or best
        best = self._add_states(best or first)
        if self._has_ended(best):
            return best
        # A strictness of 1 restores the usual penalties.
        best = self.compare({"refined": best.current.structure}, 1.0) or best
        is_sparse = len(best.current.structure.equations.terms) <= _SPARSE
        return self._add_states(best) if is_sparse else best

    def _has_ended(self, best: Training) -> bool:
        """Return whether no work is left, or the model's only error is that of its time step."""
        return self._batch.effort.is_spent or best.current.is_at_step_accuracy

    def _with_mechanism(self) -> Training | None:
        """Return the best training with a nonlinear element, or None if none beats the first.

        Its rounds do not count against the search's limit on rounds.
        """
        first, rounds = self._first, self._rounds
        # `colour` is each output's whiteness statistic, in standard deviations above chance.
        structure, colour = first.current.structure, leftover(self._batch, first.current).colour
        intricate = sum(not term.is_simple for term in structure.equations.terms)
        if colour.max() < WHITE and intricate <= _FEW_INTRICATE * len(colour):
            return None
        structures = {}
        if structure.equations.terms and structure.size + len(colour) + 2 <= MOST_STATES:
            with suppress(np.linalg.LinAlgError):
                elements = mechanisms(self._batch, first.current, int(colour.argmax()), self._rng)
                structures = dict(elements)
        best = self.compare(structures, first.strictness, first.cost - first.slight)
        self._rounds = rounds
        return best

    def is_white(self, training: Training) -> bool:
        return bool(leftover(self._batch, training.current).colour.max() < WHITE)

    def _successors(self, best: Pass, tried: set[tuple[int, ...]]) -> dict[str, Structure]:
        """Return the structures to try after the best one, by their names in the log.

        The output whose innovations are least white gets a mode, a memory or an offset. The chains
        of all outputs that are not white get a state more or less, and those orders are added to
        `tried`.
        """
        structure, signals = best.structure, self._batch.signals
        colour, peaks, _ = leftover(self._batch, best)
        worst = int(colour.argmax())
        grown = {}
        if structure.size + 2 <= MOST_STATES:
            variance = float(np.median(best.correction.variance[:, worst]))
            grown["mode"] = with_mode(structure, worst, peaks[worst], variance)
            rate = _MEMORY_DECAY * signals.bandwidths[worst]
            grown["memory"] = with_memory(structure, worst, rate)
            if not (structure.offsets & (structure.owners == worst)).any():
                grown["offset"] = with_offset(structure, worst)
        for step in 1, -1:
            changed = _orders(structure) + step * (colour > WHITE)
            orders = tuple(changed.clip(1, _LONGEST_CHAIN).tolist())
            if orders not in tried and sum(orders) <= MOST_STATES:
                tried.add(orders)
                grown[f"chains {orders}"] = chains(signals, structure.equations.dependence, orders)
        return grown

    def compare(
        self, structures: dict[str, Structure], strictness: float, bar: float = np.inf
    ) -> Training | None:
        """Train the structures side by side, and return the best whose cost is under `bar`.

        Return None if there is no such structure, or if no work is left.
        """
        if self._batch.effort.is_spent:
            return None
        trainings = self._start(list(structures.values()), self._rng, strictness)
        best = self._train(trainings, _ROUNDS_PER_STRUCTURE, bar)
        for name, training in zip(structures, trainings, strict=True):
            _log.info("%s: cost %.0f after %d rounds", name, training.cost, len(training.costs) - 1)
        return best

    def _train(
        self, trainings: list[Training], rounds: int, bar: float = np.inf
    ) -> Training | None:
        """Advance the trainings, and return the best whose cost is under `bar`, or None.

        Those that are far behind stop early.
        """
        if not trainings:
            return None
        for _ in range(rounds):
            leader = min(trainings, key=attrgetter("cost"))
            if leader.is_over and leader.cost < bar and self.is_white(leader):
                break
            goal = min(leader.cost, bar)
            hopeful = [
                t for t in trainings if not t.is_over and t.cost - _HOPELESS * t.progress < goal
            ]
            for training in hopeful:
                training.advance()
                self._rounds += 1
                self._tick()
        return min((t for t in trainings if t.cost < bar), key=attrgetter("cost"), default=None)

    def _add_states(self, best: Training) -> Training:
        """Move on to better structures until the innovations are white, or a limit is reached.

        The search also ends when no structure gains enough.
        """
        while self._rounds < _ROUNDS and not (self.is_white(best) or self._has_ended(best)):
            successors = self._successors(best.current, self._tried)
            better = self.compare(successors, best.strictness, best.cost - best.slight)
            if better is None:
                break
            best = better
        return best
