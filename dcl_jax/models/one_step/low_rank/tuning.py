"""The features of the default fit: widths by likelihood, corrected on held-out data."""

from typing import Any, NamedTuple

import jax
import numpy as np

from dcl_jax.data.levels import at_levels
from dcl_jax.data.recordings import Rows
from dcl_jax.kernels import Gaussian
from dcl_jax.models.one_step.form import Basis, Scaling
from dcl_jax.models.one_step.low_rank.accumulate import Features
from dcl_jax.models.one_step.low_rank.centres import choose_centres
from dcl_jax.models.one_step.low_rank.choices import POOL_ROWS, Choices
from dcl_jax.models.one_step.low_rank.held_out import identification_errors, predict_held_out
from dcl_jax.models.one_step.low_rank.likelihood import (
    LEAST_GAIN,
    LIKELIHOOD_ROWS,
    MOST_GAIN,
    Hyperparameters,
    maximise_likelihood,
)
from dcl_jax.models.one_step.low_rank.ridge_search import WORTHWHILE, cross_validate
from dcl_jax.models.one_step.low_rank.standardise import ROUNDING, Standardised
from dcl_jax.runtime.numbers import TINY
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.validation.folds import FEW_GROUPS, Folds, distinct_rows

# Of the polynomial in the controls. The likelihood turns down the powers that do not help.
_AUTO_DEGREE = 3
# Widths are compared at a rank that is quick. The final one is a multiple, to share compiled code.
_QUICK_RANK, _RANK_STEP = 640, 64
# Enough to tell whether the model has a chance against the other kinds.
_FIRST_RANK = 320
# A relative ridge below this means that the likelihood found no noise.
_NOISE_FREE = 1e-10
# Exact data pushes the widths up until rounding stops them. More rows than the likelihood saw can
# pin down more detail: the widths shrink by this power of their ratio, and at most by this factor.
_DETAIL_POWER, _MOST_NARROWING = 0.25, 1.5
# The widest gap between recorded values, in kernel widths: a narrower kernel would leave holes. Two
# values support a straight line and nothing more, which takes a wider one still.
_GAP, _GAP_OF_TWO = 0.5, 0.05
# A change of width must bring the score under this share. With a value left out the gaps are twice
# as wide, which flatters a wide kernel. It is repeated at most so often.
_CLEARLY, _MOST_CHANGES = 0.8, 3
# Of a state's size: what is left of a trend by rounding, and of a prediction.
_ROUNDED_TREND, _ROUNDED_ERROR = 10 * ROUNDING, 100 * ROUNDING
# The first ridges to try: on exact data, and otherwise as multiples of the likelihood's.
_EXACT_RIDGES, _RIDGE_FACTORS = (1e-14, 1e-12, 1e-10), (0.1, 1.0, 10.0, 100.0)
# Centres stop once what they leave is this share of the noise.
_BELOW_NOISE = 1e-3


class Tuned(NamedTuple):
    features: Features
    ridges: list[float]
    noise_free: bool


class Guess(NamedTuple):
    """What the likelihood suggests."""

    hyper: Hyperparameters
    noise_free: bool


class Tuner:
    """Makes the choices that the user left open, on one sample."""

    def __init__(self, rows: Rows, data: Standardised, folds: Folds, choices: Choices) -> None:
        self.rows, self.data, self.folds, self.choices = rows, data, folds, choices
        first = rows.states.shape[1]
        self.controls = first, first + rows.sizes[1]
        self.order = np.random.default_rng(choices.seed).permutation(distinct_rows(rows))
        self.is_param = np.arange(data.points.shape[1]) >= self.controls[1]
        self.learned = np.isnan(choices.widths)
        firsts = [np.unique(each, return_index=True)[1] for each in at_levels(rows.params).T]
        self.levels = [c[at] for c, at in zip(data.points.T[self.is_param], firsts, strict=True)]
        # A likelihood cannot tell the width along a parameter that takes few values.
        self.sparse = self.is_param.copy()
        self.sparse[self.is_param] = [1 < len(values) <= FEW_GROUPS for values in self.levels]

    def first_guess(self) -> Guess:
        hyper = self._likelihood()
        noise_free = bool(hyper.ridge < _NOISE_FREE)
        if noise_free:
            narrower = np.clip(
                (len(self.order) / LIKELIHOOD_ROWS) ** _DETAIL_POWER, 1, _MOST_NARROWING
            )
            hyper = self._scaled(hyper, ~self.sparse, narrower)
        return Guess(hyper, noise_free)

    def untuned(self, guess: Guess) -> Tuned:
        """With few centres, and the guess's widths."""
        features = self._features(*guess, min(_FIRST_RANK, self.choices.most_rank), _FIRST_RANK)
        return Tuned(features, self._ridges(*guess), guess.noise_free)

    def tuned(self, guess: Guess) -> Tuned:
        hyper, noise_free = guess
        if self.sparse.any() or not noise_free:
            hyper = self._search(hyper, noise_free, self._score(*guess))
        features = self._features(hyper, noise_free, self.choices.most_rank, _RANK_STEP)
        return Tuned(features, self._ridges(hyper, noise_free), noise_free)

    def _likelihood(self) -> Hyperparameters:
        data, choices = self.data, self.choices
        limits = np.tile([LEAST_GAIN, MOST_GAIN], (len(self.learned), 1))
        gaps = np.array([np.diff(values).max(initial=_GAP / MOST_GAIN) for values in self.levels])
        widest = np.array([_GAP_OF_TWO if len(values) == 2 else _GAP for values in self.levels])
        limits[self.is_param, 1] = np.minimum(MOST_GAIN, widest / gaps)
        fixed = ~self.learned & (data.scaling.gain > 0)
        limits[fixed] = 1 / (choices.widths[fixed] * data.scaling.gain[fixed])[:, None]
        # A state that the trend explains to rounding has nothing to say about widths.
        some = self.order[:LIKELIHOOD_ROWS]
        rounding = _ROUNDED_TREND * np.abs(self.rows.next_states).max(0)
        targets = data.targets[some][:, np.abs(data.targets[some]).max(0) > rounding]
        degree = (choices.control_degree or _AUTO_DEGREE) if self.rows.sizes[1] else 1
        hyper = maximise_likelihood(
            data.points[some],
            data.terms[some],
            targets,
            self.controls,
            degree,
            limits,
            choices.progress,
        )
        return hyper if targets.size else hyper._replace(ridge=np.array(0.0))

    def _scaled(self, hyper: Hyperparameters, which: np.ndarray, factor: float) -> Hyperparameters:
        return hyper._replace(gains=hyper.gains * np.where(which & self.learned, factor, 1.0))

    def _search(self, hyper: Hyperparameters, noise_free: bool, best: float) -> Hyperparameters:
        """Halve or double the parameters' widths, then the others, while held-out rows gain.

        The likelihood takes rows for independent, and so overfits correlated ones.
        """

        def score(other: Hyperparameters) -> float:
            bar.update()
            return self._score(other, noise_free)

        worthwhile = _CLEARLY if self.sparse.any() else WORTHWHILE
        groups = [self.is_param] if noise_free else [self.is_param, ~self.is_param]
        groups = [group for group in groups if (group & self.learned).any()]
        with progress_bar(None, "Validating widths", self.choices.progress) as bar:
            for group in groups:
                for factor in (0.5, 2.0):
                    before = best
                    for _ in range(_MOST_CHANGES):
                        other = self._scaled(hyper, group, factor)
                        if (value := score(other)) >= worthwhile * best:
                            break
                        hyper, best = other, value
                    if best < before:
                        break
        return hyper

    def _score(self, hyper: Hyperparameters, noise_free: bool) -> float:
        """Held-out errors of prediction and of identification, as a geometric mean.

        Prediction alone favours a model that smooths away the parameters' effect.
        """
        rows, folds = self.rows, self.folds
        features = self._features(
            hyper, noise_free, min(_QUICK_RANK, self.choices.most_rank), _QUICK_RANK // 2
        )
        no_draws = np.zeros((features.size, rows.sizes[0], 0))
        found = cross_validate(
            features,
            rows,
            folds,
            self._ridges(hyper, noise_free),
            no_draws,
            self.choices.block_rows,
        )
        rounding = _ROUNDED_ERROR * np.abs(rows.next_states).max(0) + TINY
        logs = [np.log(found.error + rounding).mean()]
        spans = np.ptp(rows.params, axis=0)
        if folds.kind != "rows" and spans.any():
            held = predict_held_out(features, rows, folds, found.fold_coefficients, spans)
            errors, expected = identification_errors(held)
            errors = np.sqrt(errors**2 + expected + TINY)
            logs.append(np.log(errors.mean(0))[spans > 0].mean())
        return float(np.exp(np.mean(logs)))

    def _ridges(self, hyper: Hyperparameters, noise_free: bool) -> list[float]:
        if self.choices.ridge is not None:
            return [self.choices.ridge]
        return (
            list(_EXACT_RIDGES)
            if noise_free
            else [float(hyper.ridge) * factor for factor in _RIDGE_FACTORS]
        )

    def _features(
        self, hyper: Hyperparameters, noise_free: bool, most: int, multiple: int
    ) -> Features:
        data, given = self.data, self.choices.centres
        points = data.points[self.order[:POOL_ROWS]]
        if given is not None:
            states = given.states if data.base.mixing is None else given.states @ data.base.mixing
            points = np.asarray(data.scaling(np.hstack([states, given.controls, given.params])))

        def parts(array: Any) -> list[np.ndarray]:
            return np.split(array, self.controls, axis=-1)

        state, control, param = map(
            Scaling, parts(data.scaling.shift), parts(data.scaling.gain * hyper.gains)
        )
        state_centres, control_centres, param_centres = parts(points * hyper.gains)
        pool = Basis(
            Gaussian(1.0),
            state,
            control,
            param,
            state_centres,
            control_centres,
            param_centres,
            hyper.powers,
            data.base.mixing,
        )
        tolerance = 0.0 if noise_free else _BELOW_NOISE * float(hyper.ridge)
        chosen = choose_centres(pool, tolerance, most, self.choices.seed, multiple)
        return jax.device_put(Features(*chosen, data.base))
