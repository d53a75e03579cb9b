"""Rounds of training on one set of states: choose atoms, step the weights, step the noise."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from dcl_jax.models.state_space import noise, selection
from dcl_jax.models.state_space.batch import MOST_ATOMS, Bench, Pass, Reading
from dcl_jax.models.state_space.proposals import Proposer
from dcl_jax.models.state_space.selection import Evidence
from dcl_jax.models.state_space.structure import Draft, Law
from dcl_jax.models.state_space.terms import Atom

_log = logging.getLogger(__name__)

# In deviance: about two simple atoms, for the noise levels and the first value that it brings.
_STATE_PRICE = 20.0
# Gains in deviance under this constant plus this share of the samples do not matter.
_SLIGHT, _SLIGHT_SHARE = 5.0, 1e-3
# Rounds over which progress is judged. Proposals are random, so one round may well bring nothing.
_PATIENCE = 3
# Atoms for each output.
_ROOMY = 12
# New atoms in one round, besides those for each output. Later rounds see more clearly.
_NEW_ATOMS = 8
# While a round could gain more deviance than this, prices rise in proportion.
_NEAR = 200.0
# Of a step in one round, and the damping of one of half the length.
_TRIES, _DAMPING = 3, 1e-4
# A step that loses less than this was no overshoot, and a shorter one would gain nothing.
_LEVEL = 2.0
# A step is shortened by the first factor after a failure, down to the last. It grows by the first
# after a success at once, and by the second after a later one.
_BACK_OFF, _RECOVERY, _SHORTEST = 3, 1.5, 0.01
# The share of a run in which the filter still guesses, and the least that a state's spread keeps.
_GUESSED, _KEPT_SPREAD = 0.1, 0.1
# A filter is on track under this mean misfit. Until then its disturbances grow by this factor, up
# to so many times.
_ON_TRACK, _LOOSER, _MOST_LOOSENINGS = 1.2, 10, 6


def aimed(evidence: Evidence, law: Law, length: float = 1.0) -> Evidence:
    """From pulls on a change of the weights to pulls on the weights.

    A step shorter than 1 is also damped, so that a direction that the runs barely show cannot
    spoil the rest.
    """
    grams = evidence.grams * (1 + _DAMPING * (1 / length - 1) ** 2 * np.eye(len(evidence.atoms)))
    present = np.einsum("rab,rb->ra", grams[:, :, : len(law.atoms)], law.at(evidence.values))
    return evidence._replace(grams=grams, pulls=present + length**0.5 * evidence.pulls)


def _with_seen_spread(draft: Draft, reading: Reading, bench: Bench) -> Draft:
    ages = np.concatenate([np.linspace(0, 1, rows) for rows in bench.lengths])
    states, n = reading.states[ages > _GUESSED], len(draft.sense)
    spread = np.maximum(states.std(0), _KEPT_SPREAD * draft.spread)
    spread[:n] = draft.spread[:n]
    return draft._replace(mean=states.mean(0), spread=spread)


def _on_track(bench: Bench, draft: Draft) -> Pass:
    """A filter that keeps losing its track is no guide to better weights."""
    current = bench.filter(draft)
    for _ in range(_MOST_LOOSENINGS):
        if current.correction.misfit.mean() < _ON_TRACK:
            break
        draft = draft._replace(noise=draft.noise._replace(own=_LOOSER * draft.noise.own))
        current = bench.filter(draft)
    return current


class Training:
    """One draft on its way down. It can be paused, and taken up again.

    Attributes:
        thrift: multiplies the prices of states, and of all but the simple atoms.
    """

    def __init__(
        self, bench: Bench, draft: Draft, rng: np.random.Generator, thrift: float = 1.0
    ) -> None:
        self._bench, self._rng, self.thrift = bench, rng, thrift
        with np.errstate(all="ignore"):  # A draft that overflows costs infinitely much.
            self.current = _on_track(bench, draft)
        self.costs = [self._cost(self.current)]
        self._lengths = {"noise": 1.0, "law": 1.0}

    def _rates(self, atoms: Sequence[Atom]) -> np.ndarray:
        return np.array([1.0 if atom.is_simple else self.thrift for atom in atoms])

    def _cost(self, passed: Pass) -> float:
        law, states = passed.draft.law, self.thrift * _STATE_PRICE * passed.draft.size
        return passed.deviance + selection.price(law, self._rates(law.atoms)) + states

    @property
    def slight(self) -> float:
        """A model of many atoms is fitting what it cannot capture, and would creep on for ever."""
        draft = self.current.draft
        crowding = max(len(draft.law.atoms) / (_ROOMY * len(draft.sense)), 1) ** 2
        return (_SLIGHT + _SLIGHT_SHARE * self._bench.samples) * max(self.thrift**0.5, crowding)

    @property
    def cost(self) -> float:
        return self.costs[-1]

    @property
    def progress(self) -> float:
        """What the last few rounds gained."""
        return self.costs[-1 - _PATIENCE] - self.cost if len(self.costs) > _PATIENCE else np.inf

    @property
    def is_over(self) -> bool:
        return not (np.isfinite(self.cost) and self.progress > self.slight)

    def advance(self) -> None:
        bench = self._bench
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            reading = bench.smooth(self.current)
            proposer = Proposer(bench, self.current.draft, reading, self._rng)
            self._step_noise(reading)
            self._step_law(bench.evidence(self.current, proposer.propose(bench.room(self.current))))
        self.costs.append(self._cost(self.current))
        _log.debug(
            "  %.0f %s %d atoms", self.cost, self._lengths, len(self.current.draft.law.atoms)
        )

    def _search(self, kind: str, attempt: Callable[[float, int], Draft]) -> None:
        """Ever shorter steps, from one a little longer than the last that succeeded."""
        for tries in range(_TRIES):
            tried = self._bench.filter(attempt(self._lengths[kind], tries))
            gain = self._cost(self.current) - self._cost(tried)
            if gain > 0:
                self.current = tried
            if gain > -_LEVEL:
                self._lengths[kind] = min(
                    self._lengths[kind] * (_RECOVERY if tries else _BACK_OFF), 1.0
                )
                return
            self._lengths[kind] = max(self._lengths[kind] / _BACK_OFF, _SHORTEST)

    def _step_noise(self, reading: Reading) -> None:
        draft, least = self.current.draft, self._bench.signals.least_noise
        slopes = self._bench.noise_slopes(self.current, reading)

        def attempt(length: float, tries: int) -> Draft:
            start = draft if tries else _with_seen_spread(draft, reading, self._bench)
            return start._replace(noise=noise.improved(draft.noise, slopes, least, length))

        self._search("noise", attempt)

    def _step_law(self, evidence: Evidence) -> None:
        draft, law = self.current.draft, self.current.draft.law
        most = min(len(law.atoms) + _NEW_ATOMS + 2 * len(draft.sense), MOST_ATOMS)
        # Far from the optimum, any atom would pay its price by standing in for what is missing.
        recent = (
            self.costs[-2:][0] - self._cost(self.current)
            if law.atoms
            else selection.attainable(evidence, law.dependence)
        )
        dear = np.array([atom not in law.atoms and not atom.is_simple for atom in evidence.atoms])

        def attempt(length: float, tries: int) -> Draft:
            target = aimed(evidence, law, length)
            if tries == _TRIES - 1:
                own = target.of_atoms(np.arange(len(law.atoms)))
                return draft._replace(law=selection.refit(own, law.weights != 0, law.dependence))
            rates = length * np.maximum(
                self._rates(evidence.atoms), dear * max(recent / _NEAR, 1) / length
            )
            return draft._replace(law=selection.select(target, law, rates, most, self._rng))

        if np.isfinite(evidence.grams.sum() + evidence.pulls.sum()):
            self._search("law", attempt)
