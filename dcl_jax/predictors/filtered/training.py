"""Rounds of training on one set of states: choose atoms, step the weights, step the noise."""

import logging
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dcl_jax.predictors.filtered import noise, selection
from dcl_jax.predictors.filtered.bench import MOST_ATOMS, Bench, Pass, Reading
from dcl_jax.predictors.filtered.draft import Draft, Law
from dcl_jax.predictors.filtered.proposals import Proposer
from dcl_jax.predictors.filtered.selection import Evidence

_log = logging.getLogger(__name__)

_STATE_PRICE = 20.0
# Gains in deviance under this constant plus this share of the samples do not matter.
_SLIGHT, _SLIGHT_SHARE = 5.0, 1e-3
# Rounds over which progress is judged. Proposals are random, so one round may well bring nothing.
_PATIENCE = 3
# New atoms in one round, besides those for each output. Later rounds see more clearly.
_NEW_ATOMS = 8
# While a round could gain more deviance than this, prices rise in proportion.
_NEAR = 200.0
_TRIES = 3
# A step that loses less than this was no overshoot, and a shorter one would gain nothing.
_LEVEL = 2.0


def cost(passed: Pass) -> float:
    draft = passed.draft
    return passed.deviance + selection.price(draft.law) + _STATE_PRICE * draft.size


def slight(bench: Bench) -> float:
    return _SLIGHT + _SLIGHT_SHARE * bench.samples


def aimed(evidence: Evidence, law: Law, length: float = 1.0) -> Evidence:
    """From pulls on a change of the weights to pulls on the weights, for a step of this length."""
    present = np.einsum(
        "rab,rb->ra", evidence.grams[:, :, : len(law.atoms)], law.at(evidence.values)
    )
    return evidence._replace(pulls=present + length * evidence.pulls)


def _with_seen_spread(draft: Draft, reading: Reading, bench: Bench) -> Draft:
    """The filter's first rows of a run are guesses, and are left out."""
    ages = np.concatenate([np.linspace(0, 1, rows) for rows in bench.lengths])
    states, n = reading.states[ages > 0.1], len(draft.sense)
    spread = np.maximum(states.std(0), 0.1 * draft.spread)
    spread[:n] = draft.spread[:n]
    return draft._replace(mean=states.mean(0), spread=spread)


def _on_track(bench: Bench, draft: Draft) -> Pass:
    """A filter that keeps losing its track is no guide to better weights."""
    current = bench.filter(draft)
    for _ in range(6):
        if current.correction.misfit.mean() < 1.2:
            break
        draft = draft._replace(noise=draft.noise._replace(own=10 * draft.noise.own))
        current = bench.filter(draft)
    return current


class Training:
    """One draft on its way down. It can be paused, and taken up again."""

    def __init__(self, bench: Bench, draft: Draft, rng: np.random.Generator) -> None:
        self._bench, self._rng = bench, rng
        with np.errstate(all="ignore"):  # A draft that overflows costs infinitely much.
            self.current = _on_track(bench, draft)
        self.costs = [cost(self.current)]
        self._lengths = {"noise": 1.0, "law": 1.0}

    @property
    def cost(self) -> float:
        return self.costs[-1]

    @property
    def progress(self) -> float:
        """What the last few rounds gained."""
        return self.costs[-1 - _PATIENCE] - self.cost if len(self.costs) > _PATIENCE else np.inf

    @property
    def is_over(self) -> bool:
        return not (np.isfinite(self.cost) and self.progress > slight(self._bench))

    def advance(self) -> None:
        bench = self._bench
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            reading = bench.smooth(self.current)
            proposer = Proposer(bench, self.current.draft, reading, self._rng)
            self._step_noise(reading)
            self._step_law(bench.evidence(self.current, proposer.propose(bench.room(self.current))))
        self.costs.append(cost(self.current))
        _log.debug(
            "  %.0f %s %d atoms", self.cost, self._lengths, len(self.current.draft.law.atoms)
        )

    def _search(self, kind: str, attempt: Callable[[float, int], Draft]) -> None:
        """Ever shorter steps, from one a little longer than the last that succeeded."""
        for tries in range(_TRIES):
            tried = self._bench.filter(attempt(self._lengths[kind], tries))
            gain = cost(self.current) - cost(tried)
            if gain > 0:
                self.current = tried
            if gain > -_LEVEL:
                self._lengths[kind] = min(self._lengths[kind] * (1.5 if tries else 3), 1.0)
                return
            self._lengths[kind] = max(self._lengths[kind] / 3, 0.01)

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
            self.costs[-2:][0] - cost(self.current)
            if law.atoms
            else selection.attainable(evidence, law.dependence)
        )
        dear = np.array([atom not in law.atoms and not atom.is_simple for atom in evidence.atoms])

        def attempt(length: float, tries: int) -> Draft:
            target = aimed(evidence, law, length)
            if tries == _TRIES - 1:
                own = target.of_atoms(np.arange(len(law.atoms)))
                return draft._replace(law=selection.refit(own, law.weights != 0, law.dependence))
            rates = length**2 * np.where(dear, max(recent / _NEAR, 1) / length, 1)
            return draft._replace(law=selection.select(target, law, rates, most, self._rng))

        if np.isfinite(evidence.grams.sum() + evidence.pulls.sum()):
            self._search("law", attempt)
