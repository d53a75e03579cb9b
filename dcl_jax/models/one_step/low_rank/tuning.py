"""The choice of the kernel's widths and centres, by marginal likelihood and then cross-validation.

This is a step of the one-step model's low-rank fit, a ridge regression on kernel functions at some
centres, whose number is its rank. A row is one transition.

A Gaussian process's likelihood on a few hundred rows gives one width for each coordinate. But it
takes rows for independent, and it cannot tell the width along a parameter that has few levels. So
the widths are then halved or doubled for as long as held-out data improves. On exact data, which
has no noise, they are first narrowed to suit the number of rows in the sample. Last, the centres
are chosen.

A width here is a length ℓ in exp(-(x - c)² / ℓ²), and a gain is one over a standardised width. The
kernel is multiplied by a polynomial in the controls, and the ratios are those between the weights
of its successive powers.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dcl_jax.data.columns import coordinate_names
from dcl_jax.data.levels import at_levels
from dcl_jax.data.recordings import Rows
from dcl_jax.kernels import Gaussian, Kernel
from dcl_jax.models.one_step.form import Basis, Scaling
from dcl_jax.models.one_step.low_rank.accumulate import Features
from dcl_jax.models.one_step.low_rank.centres import choose_centres
from dcl_jax.models.one_step.low_rank.choices import POOL_ROWS, Choices, limits
from dcl_jax.models.one_step.low_rank.cross_validation import (
    WORTHWHILE,
    cross_validate,
    identification_errors,
    predict_held_out,
)
from dcl_jax.models.one_step.low_rank.likelihood import (
    LEAST_GAIN,
    MOST_GAIN,
    Hyperparameters,
    maximise_likelihood,
)
from dcl_jax.models.one_step.low_rank.standardise import LEAST_VARIATION, standardise
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.display import progress_bar
from dcl_jax.runtime.effort import Effort
from dcl_jax.runtime.numbers import TINY
from dcl_jax.user_kernels import as_kernel
from dcl_jax.validation.folds import FEW_GROUPS, Folds, distinct_rows
from dcl_jax.validation.survey import Survey

# The numbers of rows that the likelihood sees, since an evaluation costs their cube. QUICK_ROWS,
# with as many centres, is enough to tell whether the model has a chance against the other kinds.
# The full fit uses _FULL_ROWS.
QUICK_ROWS, _FULL_ROWS = 256, 800
# The default degree of the polynomial in the controls. The likelihood turns down the powers that do
# not help.
_AUTO_DEGREE = 3
# Widths are compared with at most this many centres, which is quick.
_COMPARED_RANK = 640
# The final rank is a multiple of this, so that nearby ranks share compiled code.
_RANK_STEP = 64
# A relative ridge below this means that the likelihood found no noise.
_NOISE_FREE = 1e-10
# Exact data pushes the widths up until rounding stops them, and more rows than the likelihood saw
# can pin down more detail. So the widths shrink by the ratio of the two numbers of rows to the
# power _DETAIL_POWER, and at most by the factor _MOST_NARROWING.
_DETAIL_POWER, _MOST_NARROWING = 0.25, 1.5
# The likelihood keeps the widest gap between a parameter's levels within _GAP kernel widths, since
# a narrower kernel would leave holes. Two levels support a straight line and nothing more, which
# takes a wider kernel still, so their gap is at most _GAP_OF_TWO widths.
_GAP, _GAP_OF_TWO = 0.5, 0.05
# Where a parameter has few levels, a change of width must bring the score under the share _CLEARLY
# of the best. With a level left out the gaps are twice as wide, which flatters a wide kernel. A
# change is made at most _MOST_CHANGES times in a row.
_CLEARLY, _MOST_CHANGES = 0.8, 3
# Both are shares of a state's largest magnitude. _ROUNDED_TREND is what rounding leaves of an exact
# trend, and _ROUNDED_ERROR is what it leaves of an exact prediction.
_ROUNDED_TREND, _ROUNDED_ERROR = 10 * LEAST_VARIATION, 100 * LEAST_VARIATION
# The first ridges to try are _EXACT_RIDGES on exact data, and otherwise the likelihood's ridge
# times each of _RIDGE_FACTORS.
_EXACT_RIDGES, _RIDGE_FACTORS = (1e-14, 1e-12, 1e-10), (0.1, 1.0, 10.0, 100.0)
# No more centres are added once the variance that they leave is below this share of the noise's.
_BELOW_NOISE = 1e-3


class Tuned(NamedTuple):
    """The features, the first ridges to try on them, and whether the data seems exact."""

    features: Features
    ridges: list[float]
    is_exact: bool


class Tuner:
    """The chooser of the settings that the user left open. It works on a sample of the rows.

    The survey is the fit's first pass over the data. The sample consists of the short pieces of
    runs that it drew from all over that data. `folds` marks the rows that are held out together,
    and `effort` bounds the memory and the work.
    """

    def __init__(self, survey: Survey, folds: Folds, choices: Choices, effort: Effort) -> None:
        sample, columns, delays = survey.sample, survey.columns, survey.delays
        self.rows, self.folds = sample.take(sample.is_scattered), folds.take(sample.is_scattered)
        self.choices, self.effort = choices, effort.share()
        self._most_rank, self.block_rows = limits(effort.most_floats, choices.rank)
        self._data = standardise(self.rows, delays, choices.physics)
        self._order = np.random.default_rng(effort.seed).permutation(distinct_rows(self.rows))
        self._candidates = self.rows.take(self._order[:POOL_ROWS])
        if choices.centres is not None:
            self._candidates = choices.given_centres(columns, delays, effort)

        # The coordinates are the state with its delayed samples, the control and θ, which have s, m
        # and p entries. A width of NaN is left open.
        _, m, p = self.rows.sizes
        s = self.rows.states.shape[1]
        roles = np.repeat(["state", "control", "param"], [s, m, p])
        is_control, self._is_param = roles == "control", roles == "param"
        given = choices.widths_by_name(columns, delays)
        self._widths = np.full(len(roles), np.nan)
        names = coordinate_names(columns, delays)
        self._widths[~is_control] = [given.get(name, np.nan) for name in names]
        # The mixing is the matrix that turns a state's delayed samples into differences.
        self._scaling, self._mixing = self._data.scaling, self._data.base.mixing
        self._kernel: Kernel = Gaussian(1.0)
        degree = (choices.control_degree or _AUTO_DEGREE) if m else 1
        self._powers = np.ones(degree + 1)
        if choices.kernel is not None:
            # A user's kernel reads the states and θ unscaled, and is scaled so that k(x, x) is 1 on
            # average.
            points = np.hstack([self.rows.states, self.rows.params])
            self._kernel, self._mixing = as_kernel(choices.kernel, points, s), None
            self._powers /= _mean_diagonal(self._kernel, points[self._order[:QUICK_ROWS]])
            shift, gain = self._scaling
            self._scaling = Scaling(shift * is_control, np.where(is_control, gain, 1.0))
            self._widths[~is_control] = 1.0

        shift, gain = (field[self._is_param] for field in self._scaling)
        self._levels = list(map(np.unique, ((at_levels(self.rows.params) - shift) * gain).T))
        # A likelihood cannot tell the width along a parameter that takes few values.
        self._is_sparse = self._is_param.copy()
        self._is_sparse[self._is_param] = [1 < len(levels) <= FEW_GROUPS for levels in self._levels]

    def _unit_basis(self, rows: Rows) -> Basis:
        """Return the basis with these rows as its centres, and all gains and ratios at 1."""
        edges = np.cumsum([rows.states.shape[1], rows.controls.shape[1]])
        state, control, param = map(Scaling, *(np.split(field, edges) for field in self._scaling))
        mixed = rows.states if self._mixing is None else rows.states @ self._mixing
        centres = state(mixed), control(rows.controls), param(rows.params)
        return Basis(self._kernel, state, control, param, *centres, self._powers, self._mixing)

    def by_likelihood(self, count: int) -> Hyperparameters:
        """Return the hyperparameters that are most likely on `count` random rows."""
        data, chosen = self._data, self._order[:count]
        gaps = np.array([np.diff(levels).max(initial=_GAP / MOST_GAIN) for levels in self._levels])
        widest = np.array([_GAP_OF_TWO if len(levels) == 2 else _GAP for levels in self._levels])
        bounds = np.tile([LEAST_GAIN, MOST_GAIN], (len(self._widths), 1))
        bounds[self._is_param, 1] = np.minimum(MOST_GAIN, widest / gaps)
        fixed = np.isfinite(self._widths) & (self._scaling.gain > 0)
        bounds[fixed] = 1 / (self._widths * self._scaling.gain)[fixed, None]
        # A state that the trend explains to rounding has nothing to say about widths.
        rounding = _ROUNDED_TREND * np.abs(self.rows.next_states).max(0)
        targets = data.targets[chosen][:, np.abs(data.targets[chosen]).max(0) > rounding]
        unit = self._unit_basis(self.rows.take(chosen))
        return maximise_likelihood(unit, data.terms[chosen], targets, bounds)

    def tuned(self) -> Tuned:
        """Correct the likelihood's widths, and return the features of the full fit."""
        hyper = self.by_likelihood(_FULL_ROWS)
        if is_exact(hyper):
            narrower = np.clip((len(self._order) / _FULL_ROWS) ** _DETAIL_POWER, 1, _MOST_NARROWING)
            hyper = self._scaled(hyper, ~self._is_sparse, narrower)
        if self._is_sparse.any() or not is_exact(hyper):
            hyper = self._search(hyper)
        return self.features(hyper, self._most_rank, _RANK_STEP)

    def _scaled(self, hyper: Hyperparameters, which: np.ndarray, factor: float) -> Hyperparameters:
        """Multiply the gains of the coordinates `which` by `factor`, unless the user fixed them."""
        factors = np.where(which & np.isnan(self._widths), factor, 1.0)
        return hyper._replace(gains=hyper.gains * factors)

    def _search(self, hyper: Hyperparameters) -> Hyperparameters:
        """Double or halve the parameters' widths, and then the others, while the score improves.

        The likelihood takes rows for independent, and so overfits correlated ones. On exact data,
        only the parameters' widths are searched.
        """
        worthwhile = _CLEARLY if self._is_sparse.any() else WORTHWHILE
        groups = [self._is_param] if is_exact(hyper) else [self._is_param, ~self._is_param]
        groups = [group for group in groups if (group & np.isnan(self._widths)).any()]
        best = self._score(hyper) if groups else np.inf
        for group in progress_bar(groups, "Validating widths", self.effort.progress):
            for factor in 0.5, 2.0:
                before = best
                for _ in range(_MOST_CHANGES):
                    trial = self._scaled(hyper, group, factor)
                    if self.effort.is_spent or (value := self._score(trial)) >= worthwhile * best:
                        break
                    hyper, best = trial, value
                if best < before:
                    break
        return hyper

    def _score(self, hyper: Hyperparameters) -> float:
        """Return the geometric mean of the held-out errors of prediction and of identification.

        Prediction alone favours a model that smooths away the parameters' effect. Identification is
        left out only if the folds hold out single rows, or if no parameter varies.
        """
        rows, folds = self.rows, self.folds
        features, ridges, _ = self.features(hyper, _COMPARED_RANK, _COMPARED_RANK // 2)
        # This is a rough count of the operations in the normal equations.
        self.effort.spend(rows.size * features.size**2 / 4)
        no_draws = np.zeros((features.size, rows.sizes[0], 0))
        validation = cross_validate(features, rows, folds, ridges, no_draws, self.block_rows)
        rounding = _ROUNDED_ERROR * np.abs(rows.next_states).max(0) + TINY
        logs = [np.log(validation.error + rounding).mean()]
        spans = np.ptp(rows.params, axis=0)
        if folds.kind != "rows" and spans.any():
            held = predict_held_out(features, rows, folds, validation.fold_coefficients, spans)
            errors, expected = identification_errors(held)
            # A recording that shows nothing of θ leaves the estimate at the truth, where it starts.
            # So its expected variance counts as error too.
            errors = np.sqrt(errors**2 + expected + TINY)
            logs.append(np.log(errors.mean(0))[spans > 0].mean())
        return float(np.exp(np.mean(logs)))

    def features(self, hyper: Hyperparameters, most: int, multiple: int) -> Tuned:
        """Choose at most `most` centres, and pad their number to a multiple of `multiple`."""
        tolerance = _BELOW_NOISE * float(hyper.ridge)
        ridges = [float(hyper.ridge) * factor for factor in _RIDGE_FACTORS]
        if is_exact(hyper):
            tolerance, ridges = 0.0, list(_EXACT_RIDGES)
        if self.choices.ridge is not None:
            ridges = list(map(float, np.ravel(self.choices.ridge)))
        pool = hyper.applied_to(self._unit_basis(self._candidates))
        most = min(most, self._most_rank)
        basis, whitening = choose_centres(pool, tolerance, most, self.effort.seed, multiple)
        features = jax.device_put(Features(basis, whitening, self._data.base))
        return Tuned(features, ridges, is_exact(hyper))


def _mean_diagonal(kernel: Kernel, points: Float[AnyArray, "count d"]) -> float:
    """Return the kernel's mean value k(x, x) at these points, which must be positive."""
    size = float(np.diag(kernel.gram(points, points)).mean())
    if not 0 < size < np.inf:
        raise ValueError(
            f"The kernel of a sample with itself is {size:g} on average, and must be positive and "
            "finite. Check its widths against the data's units."
        )
    return size


def is_exact(hyper: Hyperparameters) -> bool:
    """Return whether the likelihood found the data to be free of noise."""
    return bool(hyper.ridge < _NOISE_FREE)
