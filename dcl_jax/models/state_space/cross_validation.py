"""Cross-validation of the state-space model, by a Gauss-Newton step without each fold.

A fold is a set of known runs that are left out together, and training anew without each would be
slow. But near the trained weights, each run's deviance (minus twice its log likelihood) is a
quadratic in them, given by its Gram matrix. So a fold's model is a regression on the Gram matrices
of the runs that remain. The states, the terms to choose from and the noise levels still come from
all runs, which flatters the model a little.

A piece is a part of a known run that folds leave out as a whole, and a test is a left-out piece
whose θ is identified. Errors in θ are shares of each parameter's range. A warp is the learned
monotone map of θ in which the weights are polynomials.
"""

import dataclasses
from contextlib import suppress
from functools import cache

import jax
import numpy as np

from dcl_jax.linalg import covariance_in_cube
from dcl_jax.models.state_space import selection
from dcl_jax.models.state_space.batch import Pass
from dcl_jax.models.state_space.form import StateSpace
from dcl_jax.models.state_space.innovations import leftover
from dcl_jax.models.state_space.model import NAME, StateSpaceModel, typical_squares
from dcl_jax.models.state_space.sampling import Sample
from dcl_jax.models.state_space.structure import Structure, state_space
from dcl_jax.runtime.placement import one_blas_thread
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.scores import QUICK_PRIOR, Scores

# The number of terms is padded to a multiple of this, so that like models share compiled code.
_TERM_STEP = 8
# A fold's step is tried at these _LENGTHS in turn, until the deviance of the remaining runs exceeds
# the whole model's by less than _WORSE per output and row.
_WORSE, _LENGTHS = 0.005, (1.0, 0.5, 0.2, 0.05)
# This is the step of the central difference in θ, as a share of Π.
_NUDGE = 1e-4
# At the middle of three levels, the warp errs by this times b²: see `allowing_for_gaps`.
_THIRD_ORDER = 0.5


class Folded:
    """A trained structure, and the models that it gives without each fold.

    `sample` is the batch of runs that the structure was trained on, and `result` is the filter's
    last pass over it.

    Attributes:
        whole: the model from all of the runs.
        without: a cached function from a fold to the model without it.
    """

    def __init__(self, known: KnownRuns, sample: Sample, result: Pass, seed: int) -> None:
        self._known = known
        self._pieces, self._batch = sample
        self._result = result
        self._equations = result.structure.equations
        self._seed = seed
        self._evidence: selection.Evidence | None = None
        with suppress(np.linalg.LinAlgError):
            evidence = self._batch.evidence(result, [])
            if evidence.terms and evidence.is_finite:
                self._evidence = evidence
        correction = result.correction
        rows = np.unique(self._pieces)[:, None] == np.repeat(self._pieces, self._batch.lengths)
        deviances = [correction.deviance[piece_rows].mean() for piece_rows in rows]
        squares = [typical_squares(correction.innovation, piece_rows) for piece_rows in rows]
        self.whole = StateSpaceModel.of(self._system(result.structure), deviances, squares)
        self.without = cache(self._without)

    def _system(self, structure: Structure) -> StateSpace:
        terms = len(self._equations.terms)
        slots = max(terms + -terms % _TERM_STEP, _TERM_STEP)
        return jax.device_put(state_space(structure, self._batch.signals, slots, structure.size))

    @one_blas_thread()
    def _without(self, fold: int | None) -> StateSpaceModel | None:
        """Return the model without a fold, or None if it cannot be fitted.

        The warps, the coefficients in θ and the weights are fitted anew. For a `fold` of None, the
        result is the whole model.

        Shifting or scaling a hidden state changes the weights but not the deviance. Such equivalent
        weights lie on curves, which a long straight step leaves. So the step is shortened and
        damped until a pass of the filter confirms it. Failing that, the best attempt is used.
        """
        if fold is None:
            return self.whole
        kept = ~self._known.held_out[fold, self._pieces]
        if self._evidence is None or not kept.any():
            return None
        evidence, rows = self._evidence.of_runs(kept), np.repeat(kept, self._batch.lengths)
        allowed = np.sum(self._result.correction.deviance[rows] + _WORSE)
        old, most = self._equations, len(self._equations.terms)
        best, least = None, np.inf
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for length in _LENGTHS:
                rng = np.random.default_rng(self._seed)
                target = evidence.after_step(old, length)
                new = selection.select(target, old, np.ones(most), most, rng)
                tried = self._batch.filter(self._result.structure._replace(equations=new))
                if (deviance := float(tried.correction.deviance[rows].sum())) < least:
                    best, least = tried.structure, deviance
                if least < allowed:
                    break
        return dataclasses.replace(self.whole, system=self._system(best)) if best else None

    def allowing_for_gaps(self, scores: Scores) -> Scores:
        """Widen the errors at the middle one of three levels by what the warp may be wrong by.

        Without the middle level, a model keeps the warp that was fitted to all three. So its error
        at the middle level does not include the warp's own error.

        Suppose that the warp moves the middle by a share b of the range. It then matches a true
        exponential or logarithm to within b² / 4, and a power to within three times that, so b² / 2
        is added. A poor model may also bend to a quirk of that level's runs. So b √q is added too,
        where q is the share of the innovations' variance that was predictable.
        """
        known, dependence = self._known, self._equations.dependence
        positions = dependence.axes.position(known.truths)
        bends = np.abs(dependence.warped(known.truths) - positions) / 2
        unexplained = np.sqrt(leftover(self._batch, self._result).share)
        to_cube = 2 * dependence.axes.params(positions)[1] / known.spans
        # `is_sparse` marks the tests whose fold lacks one of only three levels.
        added = bends * (_THIRD_ORDER * bends + unexplained) * to_cube * known.is_sparse
        # The addition takes the error's own sign, so that it makes the error larger.
        signs = np.where(np.sum(scores.errors * added, axis=1, keepdims=True) < 0, -1, 1)
        return scores._replace(errors=np.clip(scores.errors + signs * added, -1, 1))

    @one_blas_thread()
    def quick_scores(self) -> Scores:
        """Approximate each left-out run's error in θ by one Gauss-Newton step from the truth.

        That needs no further pass of the filter. A run that tells nothing of θ gives no step, and
        so seems to have no error. But its variance is large, and the ensemble's weights count the
        variance as error too.
        """
        known, old = self._known, self._equations
        errors, variances, ratios = np.ones((3, *known.truths.shape))
        # The scores are views of these arrays, which the loop below fills in.
        # QUICK_PRIOR lowers their weight, since a step from the truth flatters the model.
        scores = Scores(errors[None], variances[None], ratios[None], NAME, QUICK_PRIOR)
        if self._evidence is None:
            return scores
        evidence = self._evidence.after_step(old, 1.0)
        nudges = _NUDGE * np.diag(known.box.span)
        # Each row of `tests` holds a piece and the fold that leaves it out.
        for fold in np.unique(known.tests[:, 1]):
            if not (kept := ~known.held_out[fold, self._pieces]).any():
                continue
            active = old.weights != 0
            active &= evidence.of_runs(kept).determined(old.dependence)
            weights = np.zeros_like(old.weights)
            refitted = selection.refit(evidence.of_runs(kept), active, old.dependence)
            weights[active.any(1)] = refitted.weights
            weights_at = old._replace(weights=weights).at
            for test in np.flatnonzero(known.tests[:, 1] == fold):
                if (is_tested := self._pieces == known.tests[test, 0]).any():
                    gram, truth = evidence.grams[is_tested].sum(0), known.truths[test]
                    change = weights_at(truth + nudges) - weights_at(truth - nudges)
                    jacobian = change / (2 * _NUDGE)
                    covariance = covariance_in_cube(jacobian @ gram @ jacobian.T)
                    downhill = evidence.rhs[is_tested].sum(0) - gram @ weights_at(truth[None])[0]
                    errors[test] = np.clip(covariance @ jacobian @ downhill, -1, 1)
                    variances[test] = np.diag(covariance)
                    ratios[test] = variances[test] * self._batch.lengths[is_tested].sum()
        return self.allowing_for_gaps(scores)
