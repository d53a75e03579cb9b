"""The prediction-error method with a complexity penalty, on one set of states.

    cost = deviance of the Kalman filter's innovations + penalties of states, terms and coefficients

The deviance is minus twice the log likelihood. A structure is the model that is being learned, and
its terms are the library functions whose weighted sum gives dx/dt. A simple term is a constant, a
state, or an input without delay. A sample is one output in one row.

Each round takes a Newton step on the noise levels. Then it proposes terms, chooses among them, and
takes a Levenberg-Marquardt step on the weights. Both steps rest on a local model, so each is
shortened until a pass of the filter confirms that the cost has fallen.
"""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from dcl_jax.models.state_space import noise, selection
from dcl_jax.models.state_space.batch import MOST_TERMS, Batch, Pass
from dcl_jax.models.state_space.passes import Smoothed
from dcl_jax.models.state_space.proposals import Proposer
from dcl_jax.models.state_space.selection import Evidence
from dcl_jax.models.state_space.structure import Structure
from dcl_jax.models.state_space.terms import Term
from dcl_jax.runtime.placement import one_blas_thread

_log = logging.getLogger(__name__)

# A state must take this much off the deviance, which is as much as about two simple terms. That
# pays for the noise levels and the first value that it brings.
_STATE_PENALTY = 20.0
# A gain in deviance does not matter if it is under _SLIGHT plus _SLIGHT_SHARE for each sample.
_SLIGHT, _SLIGHT_SHARE = 5.0, 1e-3
# Once the innovations are as small as the Runge-Kutta step's error, training goes on only while a
# round takes about this share off their variance.
_BRISK = 0.1
# Progress is measured over this many rounds. Proposals are random, so one may well bring nothing.
_PATIENCE = 3
# A model with more than this many terms for each output is crowded, and must gain more to go on.
_ROOMY = 12
# One round may add this many terms, and two more for each output. The rest wait for later rounds,
# whose better filter ranks them more reliably.
_NEW_TERMS = 8
# While rounds gain more deviance than this, the penalties of new terms that are not simple rise in
# proportion.
_NEAR = 200.0
# A step is tried at most _TRIES times in one round. Each failure divides its length by _BACK_OFF,
# down to the share _SHORTEST of a full step.
_TRIES, _BACK_OFF, _SHORTEST = 3, 3.0, 0.01
# A step that raises the cost by less than this was no overshoot, and a shorter one would gain
# nothing.
_LEVEL = 2.0
# The filter is still guessing in the first share _GUESSED of a run. When a state's spread is
# measured anew, it keeps at least the share _KEPT_SPREAD of its old value.
_GUESSED, _KEPT_SPREAD = 0.1, 0.1
# A filter is on track if its mean misfit, which is about the squared innovation in variances, is
# under _ON_TRACK. Until then its process noise grows by the factor _LOOSER, up to _MOST_LOOSENINGS
# times.
_ON_TRACK, _LOOSER, _MOST_LOOSENINGS = 1.2, 10, 6


def _with_seen_spread(structure: Structure, smoothed: Smoothed, batch: Batch) -> Structure:
    """Update the states' means, and the hidden states' spreads, from the rows of a pass."""
    settled = batch.ages > _GUESSED * np.repeat(batch.lengths - 1, batch.lengths)
    states, n = np.asarray(smoothed.states[settled]), len(structure.sense)
    spread = np.maximum(states.std(0), _KEPT_SPREAD * structure.spread)
    spread[:n] = structure.spread[:n]
    return structure._replace(mean=states.mean(0), spread=spread)


def _on_track(batch: Batch, structure: Structure) -> Pass:
    """Return a pass of the structure, with its process noise raised until the filter keeps track.

    A filter that keeps losing its track is no guide to better weights.
    """
    for _ in range(1 + _MOST_LOOSENINGS):
        if (current := batch.filter(structure)).correction.misfit.mean() < _ON_TRACK:
            break
        # `variances` holds the variance of each state's own process noise.
        looser = structure.noise._replace(variances=_LOOSER * structure.noise.variances)
        structure = structure._replace(noise=looser)
    return current


class Training:
    """The training of one structure. It can be paused, and taken up again.

    Attributes:
        strictness: the factor on the penalties of states, and of all but the simple terms.
        current: the filter's pass with the best structure so far.
        costs: the cost at the start, and after each round.
    """

    def __init__(
        self, batch: Batch, structure: Structure, rng: np.random.Generator, strictness: float = 1.0
    ) -> None:
        self._batch, self._rng, self.strictness = batch, rng, strictness
        self._lengths = {"noise": 1.0, "equations": 1.0}
        with np.errstate(all="ignore"):  # A structure that overflows costs infinitely much.
            self.current = _on_track(batch, structure)
            self.costs = [self._cost(self.current)]

    def _factors(self, terms: Sequence[Term]) -> np.ndarray:
        """Return the factor on each term's penalties."""
        return np.array([1.0 if term.is_simple else self.strictness for term in terms])

    def _cost(self, passed: Pass) -> float:
        equations, size = passed.structure.equations, passed.structure.size
        of_terms = selection.penalty(equations, self._factors(equations.terms))
        return passed.deviance + of_terms + self.strictness * _STATE_PENALTY * size

    @property
    def slight(self) -> float:
        """The gain in cost that is too small to matter.

        It is larger for a model of many terms, which is fitting what it cannot capture and would
        creep on for ever.
        """
        structure = self.current.structure
        gain = _SLIGHT + _SLIGHT_SHARE * self._batch.samples
        crowding = max(len(structure.equations.terms) / (_ROOMY * len(structure.sense)), 1) ** 2
        return gain * max(self.strictness**0.5, crowding)

    @property
    def cost(self) -> float:
        return self.costs[-1]

    @property
    def progress(self) -> float:
        """The cost that the last few rounds gained, or +inf before there have been so many."""
        return self.costs[-1 - _PATIENCE] - self.cost if len(self.costs) > _PATIENCE else np.inf

    @property
    def is_over(self) -> bool:
        """Whether training should end.

        It ends when the work is spent, the filter has diverged, the rounds gain little, or only the
        time step limits the model.
        """
        if (
            self._batch.effort.is_spent
            or not np.isfinite(self.cost)
            or self.progress <= self.slight
        ):
            return True
        last_gain = self.costs[-2] - self.cost if len(self.costs) > 1 else np.inf
        return last_gain < _BRISK * self._batch.samples and self.current.is_at_step_accuracy

    @one_blas_thread()
    def advance(self) -> None:
        """Take one round: a step on the noise levels, and then one on the terms and weights."""
        batch = self._batch
        with np.errstate(all="ignore"):
            with suppress(np.linalg.LinAlgError):
                smoothed = batch.smooth(self.current)
                proposer = Proposer(batch, self.current.structure, smoothed, self._rng)
                self._step_noise(smoothed)
                candidates = proposer.propose(batch.room(self.current))
                self._step_equations(batch.evidence(self.current, candidates))
            self.costs.append(self._cost(self.current))
        batch.spend_round(self.current)
        _log.debug("  %.0f, %d terms", self.cost, len(self.current.structure.equations.terms))

    def _step(self, kind: str, attempt: Callable[[float, int], Structure]) -> None:
        """Try a step of one kind at ever shorter lengths, and keep it if it lowers the cost.

        `attempt` gives the new structure from a length and the number of earlier tries. The first
        length is a little above the last that succeeded.
        """
        cost = self._cost(self.current)
        damping = 1 / self._lengths[kind]
        growth = 1 / _BACK_OFF
        for tries in range(_TRIES):
            length = max(1 / damping, _SHORTEST)
            passed = self._batch.filter(attempt(length, tries))
            if (new_cost := self._cost(passed)) < cost + _LEVEL:
                self.current = passed if new_cost < cost else self.current
                # After a failure the length recovers half as fast.
                growth = _BACK_OFF / 2 if tries else _BACK_OFF
                break
            damping *= _BACK_OFF
        self._lengths[kind] = float(np.clip(length * growth, _SHORTEST, 1))

    def _step_noise(self, smoothed: Smoothed) -> None:
        structure, least = self.current.structure, self._batch.signals.least_noise

        def attempt(length: float, tries: int) -> Structure:
            start = structure if tries else _with_seen_spread(structure, smoothed, self._batch)
            return start._replace(noise=noise.improved(structure.noise, smoothed, least, length))

        self._step("noise", attempt)

    def _step_equations(self, evidence: Evidence) -> None:
        """Choose terms and step their weights. The last try only refits the terms in use."""
        structure, old = self.current.structure, self.current.structure.equations
        most = min(len(old.terms) + _NEW_TERMS + 2 * len(structure.sense), MOST_TERMS)
        # Far from the optimum, any term would earn its penalty by standing in for what is missing.
        # The last round's gain measures that distance, or at first the gain that all terms offer.
        recent = self.costs[-2:][0] - self._cost(self.current)
        recent = recent if old.terms else selection.attainable(evidence, old.dependence)
        is_new = np.array([term not in old.terms and not term.is_simple for term in evidence.terms])

        def attempt(length: float, tries: int) -> Structure:
            target = evidence.after_step(old, length)
            if tries == _TRIES - 1:
                in_use = target.of_terms(np.arange(len(old.terms)))
                new = selection.refit(in_use, old.weights != 0, old.dependence)
            else:
                # A shortened step gains less, so the penalties shrink with it.
                factors = length * self._factors(evidence.terms)
                factors = np.maximum(factors, is_new * max(recent / _NEAR, 1))
                new = selection.select(target, old, factors, most, self._rng)
            return structure._replace(equations=new)

        if evidence.is_finite:
            self._step("equations", attempt)
