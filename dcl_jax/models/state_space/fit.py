"""Learning the state-space model: a structure search, a polish on more rows, and cross-validation.

A structure is a choice of states, with its terms and noise levels. The polish trains the best
structure further. The search is costly, so it begins with a few rounds of training. It goes on only
if the model can still earn weight in the ensemble beside its rivals, which are the kinds of model
that were fitted before it.
"""

import math
from collections.abc import Callable

import numpy as np

from dcl_jax.models import polynomials
from dcl_jax.models.candidates import Candidate, Task, score
from dcl_jax.models.state_space.batch import MOST_STATES
from dcl_jax.models.state_space.cross_validation import Folded
from dcl_jax.models.state_space.form import Dependence
from dcl_jax.models.state_space.model import NAME
from dcl_jax.models.state_space.sampling import Sample, Sampler, usable_pieces
from dcl_jax.models.state_space.structure import Structure
from dcl_jax.models.state_space.structure_search import StructureSearch
from dcl_jax.models.state_space.training import Training
from dcl_jax.runtime.display import progress_bar
from dcl_jax.runtime.placement import on_host
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.selection import has_a_chance

# Polishing takes at most _POLISH_ROUNDS rounds, and seldom all, since it starts near the optimum.
# After a search that was stopped early it takes _SHORT_POLISH_ROUNDS.
_POLISH_ROUNDS, _SHORT_POLISH_ROUNDS = 15, 1
# These limit the degree and the number of coefficients of a weight's polynomial in θ. Each
# coefficient multiplies the size of the regression that selects the terms.
_MOST_DEGREE, _MOST_COEFFICIENTS = 3, 10


@on_host()
def state_space_candidates(task: Task) -> list[Candidate] | str:
    """Learn the model, and return it as the one candidate of its kind.

    The list is empty if no run is long enough, or if a fold of cross-validation would leave out all
    such runs. If there are too many outputs, or if training diverges, return a note for the report
    instead.
    """
    known, usable = task.known, usable_pieces(task.known)
    if not len(usable) or known.held_out[:, usable].all(1).any():
        return []
    # Each of the `sizes[0]` outputs needs a state of its own.
    if known.sizes[0] > MOST_STATES:
        return f"The {NAME} takes at most {MOST_STATES} outputs, and was left out."
    bar = progress_bar(None, "Searching structures", task.effort.progress)
    with bar, np.errstate(all="ignore"):
        learner = _Learner(task, bar.update)
        if not (folded := learner.learn()):
            return f"The {NAME} diverged while it was being learned, and was left out."
        scores = folded.quick_scores()
        # Identifying the left-out runs takes much compiling and computing. So a stopped model
        # without a chance of weight keeps its quick scores, which only approximate those errors.
        if not learner.is_stopped or has_a_chance(known, task.rivals, scores):
            scores = folded.allowing_for_gaps(score(task, NAME, folded.without))
    # The first argument would choose among a candidate's variants, and this model has only one.
    fit = on_host()(lambda _, fold: folded.without(fold))
    return [
        Candidate(NAME, folded.whole.least_rows, scores, fit, simulates=True, stopped=learner.note)
    ]


class _Learner:
    """Runs the structure search and the polish. It calls `tick` after each round of training.

    Attributes:
        is_stopped: whether the search was stopped because the model had no chance of weight.
        note: the text that tells the user why the search was stopped, if it was.
    """

    def __init__(self, task: Task, tick: Callable) -> None:
        self._task, self._tick = task, tick
        self._sampler = Sampler(task.known, task.effort)
        self.is_stopped = False
        self.note = ""

    def _rng(self) -> np.random.Generator:
        """Return a generator that starts afresh from the fit's seed.

        Each part of the learning takes its own generator. So the trials for stopping early use up
        none of the search's draws, and a search that goes on draws as it would without them.
        """
        return np.random.default_rng(self._task.effort.seed)

    def learn(self) -> Folded | None:
        """Return the trained model with its folds, or None if the filter diverges."""
        sample = self._sampler.for_search()
        search = StructureSearch(
            sample.batch, _dependence(self._task.known), self._rng(), self._tick
        )
        if not (first := search.begin()):
            return None
        if short := self._if_hopeless(search, first):
            self.is_stopped = True
            self.note = f"The {NAME}'s search was stopped early, because others were more accurate."
            return short
        structure = search.finish().current.structure
        if sample.batch.effort.is_spent:
            self.note = f"The {NAME}'s search was stopped when it had used its budget of work."
        # The polish sees more of the runs than the search did.
        polished = self._trained(
            self._sampler.for_polish(structure.size), structure, _POLISH_ROUNDS
        )
        # If the polish diverges, the search's own result is used.
        return polished or self._trained(sample, structure, 0)

    def _if_hopeless(self, search: StructureSearch, first: Training) -> Folded | None:
        """Return the model so far if the search should end with it, and otherwise None.

        The search goes on if the model's innovations are white, since it is then cheap to finish. A
        model that is behind its rivals may only lack a state, so the search also goes on where
        noise limits those rivals. Otherwise, if the sensors are noisy, a few rounds on larger
        structures decide.
        """
        known, rivals = self._task.known, self._task.rivals

        def if_behind(training: Training) -> Folded | None:
            if not rivals or search.is_white(training):
                return None
            start = training.current.structure
            short = self._trained(self._sampler.for_scores(start.size), start, _SHORT_POLISH_ROUNDS)
            # The infinite gain sets the model's errors to 0 where noise limits the rivals.
            is_behind = short and not has_a_chance(known, rivals, short.quick_scores(), np.inf)
            return short if is_behind else None

        short = if_behind(first)
        if short and search.has_noisy_sensors:
            return if_behind(search.preview(self._rng()))
        return short

    def _trained(self, sample: Sample, start: Structure, rounds: int) -> Folded | None:
        """Train a structure on a sample for at most `rounds` rounds. Return None if it diverges."""
        training = Training(sample.batch, start, self._rng())
        while len(training.costs) <= rounds and not training.is_over:
            training.advance()
            self._tick()
            # Stop when the last two rounds together gained too little to matter.
            if training.costs[-3:][0] - training.cost < training.slight:
                break
        if not np.isfinite(training.cost):
            return None
        return Folded(self._task.known, sample, training.current, self._task.effort.seed)


def _dependence(known: KnownRuns) -> Dependence:
    """Return the weights' polynomial basis in θ, of the highest degree allowed and with no warp."""
    varies = np.asarray(known.box.span > 0)
    degrees = range(1, _MOST_DEGREE + 1)
    fitting = [d for d in degrees if math.comb(varies.sum() + d, d) <= _MOST_COEFFICIENTS]
    exponents = polynomials.exponents_up_to(max(fitting, default=1), varies)
    zeros = np.zeros(len(varies))
    return Dependence(polynomials.choose_axes(known.values), zeros, exponents, zeros)
