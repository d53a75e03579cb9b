"""Rounds of training on one set of states: choose terms, step the weights, step the noise."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from dcl_jax.models.state_space import noise, selection
from dcl_jax.models.state_space.batch import MOST_TERMS, Batch, Pass, Reading
from dcl_jax.models.state_space.proposals import Proposer
from dcl_jax.models.state_space.selection import Evidence
from dcl_jax.models.state_space.structure import Equations, Structure
from dcl_jax.models.state_space.terms import Term

_log = logging.getLogger(__name__)

# In deviance: about two simple terms, for the noise levels and the first value that it brings.
_STATE_PENALTY = 20.0
# Gains in deviance under this constant plus this share of the samples do not matter.
_SLIGHT, _SLIGHT_SHARE = 5.0, 1e-3
# Rounds over which progress is judged. Proposals are random, so one round may well bring nothing.
_PATIENCE = 3
# Terms for each output.
_ROOMY = 12
# New terms in one round, besides those for each output. Later rounds see more clearly.
_NEW_TERMS = 8
# While a round could gain more deviance than this, penalties rise in proportion.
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


def aimed(evidence: Evidence, equations: Equations, length: float = 1.0) -> Evidence:
    """From pulls on a change of the weights to pulls on the weights.

    A step shorter than 1 is also damped, so that a direction that the runs barely show cannot
    spoil the rest.
    """
    grams = evidence.grams * (1 + _DAMPING * (1 / length - 1) ** 2 * np.eye(len(evidence.terms)))
    present = np.einsum(
        "rab,rb->ra", grams[:, :, : len(equations.terms)], equations.at(evidence.values)
    )
    return evidence._replace(grams=grams, pulls=present + length**0.5 * evidence.pulls)


def _with_seen_spread(structure: Structure, reading: Reading, batch: Batch) -> Structure:
    ages = np.concatenate([np.linspace(0, 1, rows) for rows in batch.lengths])
    states, n = reading.states[ages > _GUESSED], len(structure.sense)
    spread = np.maximum(states.std(0), _KEPT_SPREAD * structure.spread)
    spread[:n] = structure.spread[:n]
    return structure._replace(mean=states.mean(0), spread=spread)


def _on_track(batch: Batch, structure: Structure) -> Pass:
    """A filter that keeps losing its track is no guide to better weights."""
    current = batch.filter(structure)
    for _ in range(_MOST_LOOSENINGS):
        if current.correction.misfit.mean() < _ON_TRACK:
            break
        structure = structure._replace(
            noise=structure.noise._replace(own=_LOOSER * structure.noise.own)
        )
        current = batch.filter(structure)
    return current


class Training:
    """One structure on its way down. It can be paused, and taken up again.

    Attributes:
        penalty_factor: multiplies the penalties of states, and of all but the simple terms.
    """

    def __init__(
        self,
        batch: Batch,
        structure: Structure,
        rng: np.random.Generator,
        penalty_factor: float = 1.0,
    ) -> None:
        self._batch, self._rng, self.penalty_factor = batch, rng, penalty_factor
        with np.errstate(all="ignore"):  # A structure that overflows costs infinitely much.
            self.current = _on_track(batch, structure)
        self.costs = [self._cost(self.current)]
        self._lengths = {"noise": 1.0, "equations": 1.0}

    def _rates(self, terms: Sequence[Term]) -> np.ndarray:
        return np.array([1.0 if term.is_simple else self.penalty_factor for term in terms])

    def _cost(self, passed: Pass) -> float:
        equations, states = (
            passed.structure.equations,
            self.penalty_factor * _STATE_PENALTY * passed.structure.size,
        )
        return passed.deviance + selection.penalty(equations, self._rates(equations.terms)) + states

    @property
    def slight(self) -> float:
        """A model of many terms is fitting what it cannot capture, and would creep on for ever."""
        structure = self.current.structure
        crowding = max(len(structure.equations.terms) / (_ROOMY * len(structure.sense)), 1) ** 2
        return (_SLIGHT + _SLIGHT_SHARE * self._batch.samples) * max(
            self.penalty_factor**0.5, crowding
        )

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
        batch = self._batch
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            reading = batch.smooth(self.current)
            proposer = Proposer(batch, self.current.structure, reading, self._rng)
            self._step_noise(reading)
            self._step_equations(
                batch.evidence(self.current, proposer.propose(batch.room(self.current)))
            )
        self.costs.append(self._cost(self.current))
        _log.debug(
            "  %.0f %s %d terms",
            self.cost,
            self._lengths,
            len(self.current.structure.equations.terms),
        )

    def _search(self, kind: str, attempt: Callable[[float, int], Structure]) -> None:
        """Ever shorter steps, from one a little longer than the last that succeeded."""
        for tries in range(_TRIES):
            tried = self._batch.filter(attempt(self._lengths[kind], tries))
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
        structure, least = self.current.structure, self._batch.signals.least_noise
        slopes = self._batch.noise_slopes(self.current, reading)

        def attempt(length: float, tries: int) -> Structure:
            start = structure if tries else _with_seen_spread(structure, reading, self._batch)
            return start._replace(noise=noise.improved(structure.noise, slopes, least, length))

        self._search("noise", attempt)

    def _step_equations(self, evidence: Evidence) -> None:
        structure, equations = self.current.structure, self.current.structure.equations
        most = min(len(equations.terms) + _NEW_TERMS + 2 * len(structure.sense), MOST_TERMS)
        # Far from the optimum, any term would pay its penalty by standing in for what is missing.
        recent = (
            self.costs[-2:][0] - self._cost(self.current)
            if equations.terms
            else selection.attainable(evidence, equations.dependence)
        )
        is_penalised = np.array(
            [term not in equations.terms and not term.is_simple for term in evidence.terms]
        )

        def attempt(length: float, tries: int) -> Structure:
            target = aimed(evidence, equations, length)
            if tries == _TRIES - 1:
                own = target.of_terms(np.arange(len(equations.terms)))
                return structure._replace(
                    equations=selection.refit(own, equations.weights != 0, equations.dependence)
                )
            rates = length * np.maximum(
                self._rates(evidence.terms), is_penalised * max(recent / _NEAR, 1) / length
            )
            return structure._replace(
                equations=selection.select(target, equations, rates, most, self._rng)
            )

        if np.isfinite(evidence.grams.sum() + evidence.pulls.sum()):
            self._search("equations", attempt)
