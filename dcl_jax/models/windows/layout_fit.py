"""The fit and the cross-validation of the NARX models of one layout.

A layout is a lag structure: which past rows a window reads, and how far ahead it predicts. The
window's features are linear terms and Gaussian radial basis functions (bumps).

The fit is a weighted ridge regression. Each run is cut in time into blocks. A first, pilot fit
gives each block a weight that falls with its loss, so that a knock or a noisy spell counts for
less. The model's weights are then solved for without each fold, which is a set of known runs, and
they identify that fold's runs. Each run that is so identified is a test.

A variant is one choice of the ridge, the degree in θ, and the outputs whose residuals count. It is
tried with fixed weights, and with random coefficients: weights that may also vary from run to run,
along a few directions called `departures`.

The work is done by a few jitted programs on Gram matrices. A layout is an array and a fold is a
mask, and all layouts follow one plan of sizes, so each program compiles once for a whole fit.

In shapes, there are n outputs and p parameters. `expanded` counts the features and the n targets,
`terms` the polynomial terms in θ, and `solved` the pairs of a ridge and a degree. The runs are
those of `task.known`, which is a bounded sample of the data and calls them pieces.
"""

from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dcl_jax.data.recordings import concatenate_rows
from dcl_jax.data.runs import Runs, as_runs
from dcl_jax.data.wraps import find_turns
from dcl_jax.linalg import zeros_like_output
from dcl_jax.models import polynomials
from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.polynomials import Axes
from dcl_jax.models.windows import regression
from dcl_jax.models.windows.features import CENTRES, COMPONENTS, block_grams, choose_features
from dcl_jax.models.windows.layout import BLOCKS, Layout
from dcl_jax.models.windows.loss import Minimum, minimise
from dcl_jax.models.windows.model import Regression, Usual, Window
from dcl_jax.models.windows.random_coefficients import (
    corrections_of,
    principal_departures,
    without_departures,
)
from dcl_jax.models.windows.regressors import is_target, regressors_of, window_columns
from dcl_jax.runtime import processes
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.runtime.placement import one_blas_thread
from dcl_jax.search.box import Box
from dcl_jax.validation.known import KnownRuns
from dcl_jax.validation.scores import Scores
from dcl_jax.validation.selection import MOST_VARIANTS, Choice

# _DEGREE is the highest degree in θ. It is lowered, though not below 1, until the normal equations
# have at most _MOST_UNKNOWNS unknowns.
_DEGREE, _MOST_UNKNOWNS = 3, 1400
# With at most this many outputs, each one's residual is also tried alone, since one may show θ and
# another only disturb.
_MOST_ALONE = 8
# At one time, memory holds _NORMAL_COPIES copies of the normal equations, and _GRAM_COPIES of each
# run's Gram matrix.
_NORMAL_COPIES, _GRAM_COPIES = 8, 2 * BLOCKS + 4
# Cross-validation chooses among _RIDGES, and the pilot fit uses _PILOT_RIDGE. All act on
# standardised data.
_RIDGES, _PILOT_RIDGE = (1e-7, 1e-4), 1e-5
# A block's weight goes with one over the sum of its pilot's loss and this share of the usual loss.
_EVEN = 0.3
# The scales and the centres are chosen on about this many windows.
_SAMPLE_WINDOWS = 1500
# Runs beyond the sample are read this many at a time.
_RUNS_AT_ONCE = 16
# The windows compete for weight in the ensemble as two families, with fixed and with varying
# weights. Each has this prior weight, so that together they have the usual 1 of a kind of model.
_PRIOR = 0.5


class Plan(NamedTuple):
    """A plan holds the sizes and the polynomial terms that the windows of all layouts share.

    Attributes:
        turns: each output's full turn if it is an angle that wraps, and otherwise 0.
        columns, centres: the sizes that every layout's window and bumps are padded to.
        axes, exponents: the scaling of θ, and each polynomial term's degree in each parameter.
        counts: the number of polynomial terms up to the first, second and third degree.
        channels: the weight of each output's whitened residual in the loss, with a row for each
            choice that a variant can make. The first row counts all, and any other one alone.
    """

    turns: tuple[float, ...]
    columns: int
    centres: int
    axes: Axes
    exponents: Int[np.ndarray, "terms p"]
    counts: Int[np.ndarray, " degrees"]
    channels: Float[np.ndarray, "choices n"]

    def design(self, values: Any) -> np.ndarray:
        """Return the polynomial terms at these values of θ, which form the design matrix."""
        return polynomials.terms(self.axes.position(values), self.exponents)


def make_plan(known: KnownRuns, layouts: list[Layout], most_floats: float) -> Plan:
    """Return the plan for these layouts, within a memory of `most_floats` numbers.

    A small memory lowers the number of bumps and the degree.
    """
    n, m, _ = known.sizes
    turns = find_turns(known.runs.samples)
    columns = max(COMPONENTS, *(window_columns(layout, turns, m) for layout in layouts))
    affordable = int(np.sqrt(most_floats / (_GRAM_COPIES * len(known.lengths))))
    centres = int(np.clip(affordable - 1 - columns - n, COMPONENTS, CENTRES))
    unknowns = min(_MOST_UNKNOWNS, int(np.sqrt(most_floats / _NORMAL_COPIES)))
    degree = polynomials.choose_degree(known.values, _DEGREE, unknowns // (1 + columns + centres))
    exponents = polynomials.exponents_up_to(degree, np.asarray(known.box.span > 0))
    counts = np.sum(exponents.sum(1) <= np.arange(1, _DEGREE + 1)[:, None], axis=1)
    alone = np.eye(n) if 1 < n <= _MOST_ALONE else np.zeros((0, n))
    channels = np.vstack([np.full(n, 1 / n), *alone])
    axes = polynomials.choose_axes(known.values)
    return Plan(turns, columns, centres, axes, exponents, counts, channels)


@jit
def identify_from_grams(
    blocks: Float[AnyArray, "runs blocks expanded expanded"],
    is_tested: Bool[AnyArray, " runs"],
    weights: Float[AnyArray, "solved expanded terms n"],
    departures: Float[AnyArray, "expanded components n"],
    channels: Float[AnyArray, "choices n"],
    exponents: Int[AnyArray, "terms p"],
    axes: Axes,
    box: Box,
) -> Minimum:
    """Return every variant's minimum for each tested run, as a Window would find it from the rows.

    `blocks` holds the Gram matrix of each block of each run. The variants with fixed weights come
    first, and then those with random coefficients. Runs that are not tested get zeros.
    """
    terms = weights.shape[2]

    def with_departures(by_variant: Any, common: Any) -> Array:
        repeated = jnp.broadcast_to(common, (len(by_variant), *common.shape))
        return jnp.concatenate([by_variant, repeated], axis=-2)

    @jax.jit
    def of_run(grams: Array) -> Minimum:
        moved = with_departures(
            jnp.einsum("kef,sfbn->skebn", grams, weights),
            jnp.einsum("kef,fbn->kebn", grams, departures),
        )
        by_output = jnp.einsum("sean,skebn->snkab", with_departures(weights, departures), moved)
        products = jnp.concatenate(jnp.einsum("cn,snkab->sckab", channels, by_output))
        varying = jax.vmap(partial(without_departures, terms=terms))(products)
        both = jnp.concatenate([products[..., :terms, :terms], varying])
        return jax.vmap(lambda variant: minimise(variant, exponents, axes, box))(both)

    def if_tested(at: Array) -> Minimum:
        return jax.lax.cond(is_tested[at], lambda: of_run(blocks[at]), lambda: blank)

    blank = zeros_like_output(of_run, blocks[0])
    return jax.lax.map(if_tested, jnp.arange(len(blocks)))


def window_counts(runs: Runs, firsts: Any, layout: Layout) -> Int[np.ndarray, " pieces"]:
    """Return the number of windows in each piece of the runs. Pieces begin at the rows `firsts`."""
    return np.add.reduceat(is_target(runs, layout), firsts)


class LayoutFit:
    """This holds one layout's features, its weights in each fold, and its cross-validated scores.

    Attributes:
        features, whitening: the map from a window to its features, and the matrix that decorrelates
            the bumps.
        grams: each run's Gram matrix. Only `solve` needs them once the fit is made.
        scores: the scores of the variants with fixed weights, and of those with random
            coefficients.
        losses: the least loss of each variant with fixed weights, on each left-out run.
    """

    @one_blas_thread()
    def __init__(self, task: Task, plan: Plan, layout: Layout) -> None:
        self.task, self.plan, self.layout = task, plan, layout
        known = task.known
        # `_levels` is the design at θ rounded to its levels, which tells the terms that can be fit.
        self._design, self._levels = plan.design(known.values), plan.design(known.levels)
        windows = regressors_of(known.runs, layout, plan.turns, plan.columns)
        counts = window_counts(known.runs, known.firsts, layout)
        self.features, self.whitening = self._choose_features(windows, counts)
        blocks = block_grams(windows, counts, self.features, self.whitening)

        # The pilot weighs all windows alike, and has at most the second degree.
        self._weigh(blocks, np.tile(_counted(counts), BLOCKS))
        pilot = self.solve(self.grams, None, [_PILOT_RIDGE], plan.counts)[0, 1]
        losses = np.asarray(regression.block_losses(blocks, self._design, pilot))
        usual_loss = np.median(losses[counts >= BLOCKS]) + regression.LEAST_RESIDUAL
        self._pilot = pilot, usual_loss
        self._weigh(blocks, _block_weights(losses / usual_loss, counts))

        corrections = corrections_of(self.grams, len(plan.turns))
        self._fits = {}
        # A row of `known.tests` holds a run's index, and the fold that leaves the run out.
        for fold in None, *np.unique(known.tests[:, 1]).tolist():
            weights = self._variants(self.solve(self.grams, fold, _RIDGES, plan.counts))
            # All variants share the departures from the largest ridge and the highest degree.
            is_kept = self._is_kept(fold)
            departures = principal_departures(corrections, self._design, is_kept, weights[-1])
            self._fits[fold] = weights, departures

        minima = self._identify_tests(blocks)
        scores, self._usual = _score(minima, counts[known.tests[:, 0]], known)
        half = len(minima.loss) // 2
        varying = scores.take(np.s_[half:])._replace(family="varying windows")
        self.scores = scores.take(np.s_[:half]), varying
        self.losses = minima.loss[:half]

    def _identify_tests(self, blocks: Array) -> Minimum:
        """Return every variant's minimum on each test, by the weights of that test's fold."""
        known, plan = self.task.known, self.plan
        pieces, folds = known.tests.T
        shared = plan.channels, plan.exponents, plan.axes, known.box
        by_fold = []
        distinct_folds, places = np.unique(folds, return_inverse=True)
        for fold in distinct_folds.tolist():
            is_tested = np.isin(np.arange(len(blocks)), pieces[folds == fold])
            by_fold.append(identify_from_grams(blocks, is_tested, *self._fits[fold], *shared))
        return jax.tree.map(lambda *field: np.stack(field)[places, pieces].swapaxes(0, 1), *by_fold)

    def _choose_features(self, windows: Any, counts: Int[np.ndarray, " runs"]) -> Any:
        """Return the features and their whitening, from a sample with equal parts of each run."""
        rng = np.random.default_rng([self.task.effort.seed, self.layout.span, self.layout.ahead])
        runs = np.resize(np.flatnonzero(counts >= BLOCKS), _SAMPLE_WINDOWS)
        chosen = (np.cumsum(counts) - counts)[runs] + rng.integers(counts[runs])
        # With these multipliers, a centre is drawn in proportion to its unexplained variance.
        odds = 1 / rng.standard_exponential((self.plan.centres, _SAMPLE_WINDOWS))
        sample = windows.read(windows.targets[chosen])
        return choose_features(sample, windows.spans, odds, len(self.plan.turns))

    def _weigh(self, blocks: Array, block_weights: np.ndarray) -> None:
        """Set each run's Gram matrix and weight from those of its blocks."""
        self.grams = regression.run_grams(blocks, block_weights.astype(float))
        self._run_weights = block_weights.sum(1, dtype=float)

    def _is_kept(self, fold: int | None) -> Bool[np.ndarray, " runs"]:
        """Return a mask of the runs that the fit without this fold learns from."""
        is_used = self._run_weights > 0
        return is_used if fold is None else is_used & ~self.task.known.held_out[fold]

    def _variants(self, weights: np.ndarray) -> Float[np.ndarray, "solved expanded terms n"]:
        """Return the weights with one axis for all ridges and all degrees that differ."""
        return np.concatenate(weights[:, np.unique(self.plan.counts, return_index=True)[1]])

    def _solve(self, sums: Any, ridges: Any, counts: np.ndarray) -> np.ndarray:
        """Return the weights for each ridge and degree, from the sums of the normal equations."""
        solved = [regression.solve(sums, ridge, counts, len(self.plan.turns)) for ridge in ridges]
        if not np.isfinite(weights := np.stack(solved)).all():
            raise np.linalg.LinAlgError("A window's normal equations are not positive definite.")
        return weights

    def solve(
        self, grams: AnyArray, fold: int | None, ridges: Any, counts: Int[np.ndarray, " degrees"]
    ) -> Float[np.ndarray, "ridges degrees expanded terms n"]:
        """Return the weights without a fold's runs, or for None with all of the sample.

        `grams` holds each run's Gram matrix, and `counts` the number of polynomial terms for each
        degree. Terms that the remaining runs cannot tell from earlier terms are left out.
        """
        is_kept = self._is_kept(fold)
        design = self._design * polynomials.determined(self._levels[is_kept])
        sums = regression.moments(design, self._run_weights * is_kept, grams)
        return self._solve(sums, ridges, counts)

    @cached_property
    def _on_all_data(self) -> tuple[Any, Any, np.ndarray]:
        """These are the features, their whitening and the weights, fitted on all of the data.

        This pass is needed where the sample holds only some of the data. It reads the data again in
        stretches, which are unbroken parts of runs of a bounded length.

        All processes take part. Hosts may round differently, so all take the features and the pilot
        of the first.
        """
        plan, layout, survey = self.plan, self.layout, self.task.survey
        assert survey is not None
        on_this_host = self.features, self.whitening, *self._pilot
        features, whitening, pilot, usual_loss = processes.from_first(on_this_host)
        sums = np.zeros((len(plan.exponents),) * 2 + (len(pilot),) * 2)
        is_usable = polynomials.determined(self._levels)
        stretches = survey.all_stretches()
        while batch := list(islice(stretches, _RUNS_AT_ONCE)):
            runs = as_runs(concatenate_rows(batch))
            spare = (0, _RUNS_AT_ONCE - len(batch))
            firsts = np.flatnonzero(runs.ages == 0)
            counts = np.pad(window_counts(runs, firsts, layout), spare)
            design = np.pad(plan.design(runs.rows.params[firsts]), (spare, (0, 0)))
            windows = regressors_of(runs, layout, plan.turns, plan.columns)
            blocks = block_grams(windows, counts, features, whitening)
            losses = np.asarray(regression.block_losses(blocks, design, pilot))
            weights = _block_weights(losses / usual_loss, counts)
            grams = regression.run_grams(blocks, weights)
            sums += np.asarray(regression.moments(design * is_usable, weights.sum(1), grams))
        solved = self._solve(processes.total(sums), _RIDGES, plan.counts)
        return features, whitening, self._variants(solved)

    def window(self, choice: Choice, fold: int | None, varying: bool = False) -> Window:
        """Return the Window with the chosen variants, without a fold or for None on all the data.

        If `varying`, it has random coefficients.
        """
        plan, survey, n = self.plan, self.task.survey, len(self.plan.turns)
        features, whitening = self.features, self.whitening
        weights, departures = self._fits[fold]
        if fold is None and survey is not None and not survey.holds_all_stretches:
            features, whitening, weights = self._on_all_data
        # `shares` are the variants' weights in the window's estimate. Spare places repeat a variant
        # with a weight of 0, so that all windows have one shape and need no new compiling.
        variants = np.resize(choice.variants, MOST_VARIANTS)
        shares = np.pad(choice.shares, ((0, MOST_VARIANTS - len(choice.shares)), (0, 0)))
        solved, outputs = np.divmod(variants, len(plan.channels))
        departures = np.stack([np.asarray(departures)[:, : None if varying else 0]] * MOST_VARIANTS)
        both = np.concatenate([weights[solved], departures], axis=2).swapaxes(0, 1)
        both *= np.sqrt(plan.channels[outputs])[:, None, :]
        # The weights absorb the bumps' whitening, which saves a query that matrix product.
        bumps = both[1 + plan.columns : -n]
        bumps[:] = np.tensordot(np.asarray(whitening), bumps, 1)
        first = len(self.losses) if varying else 0
        usual = Usual(*(field[first + variants] for field in self._usual))
        weights, departures = np.split(both, [len(plan.exponents)], axis=2)
        fitted = Regression(features, plan.axes, plan.exponents, weights, shares, usual)
        return Window(self.layout, plan.turns, fitted, departures)

    def candidates(self) -> list[Candidate]:
        """Return the candidate with fixed weights, and the one with random coefficients."""
        name, rows = str(self.layout), self.layout.least_rows
        fixed, varying = self.scores
        return [
            Candidate(name, rows, fixed, self.window),
            Candidate(f"{name}, varying", rows, varying, partial(self.window, varying=True)),
        ]


def _counted(counts: Int[np.ndarray, " runs"]) -> Int[np.ndarray, "runs 1"]:
    """Return each run's number of windows, or 0 if it has fewer windows than blocks."""
    return np.where(counts >= BLOCKS, counts, 0)[:, None]


def _block_weights(
    relative_losses: Float[np.ndarray, "runs blocks"], counts: Int[np.ndarray, " runs"]
) -> Float[np.ndarray, "runs blocks"]:
    """Return each block's weight in the regression, from its pilot's loss over the usual loss."""
    return _counted(counts) / (relative_losses + _EVEN)


def _score(minima: Minimum, counts: np.ndarray, known: KnownRuns) -> tuple[Scores, Usual]:
    """Return the variants' scores on the left-out runs, and what is usual for each variant.

    `counts` are the numbers of windows in those runs.
    """
    ratios, losses = np.einsum("vrpp->vrp", minima.residual_ratio), np.asarray(minima.loss)
    # The residual ratio is the loss over its curvature. Divided by the number of windows, it would
    # be the estimate's variance if the windows' errors were independent.
    naive = ratios / counts[None, :, None]
    varies = np.asarray(known.box.span > 0)
    # Neighbouring windows share their errors, so the variance is `overlaps` times larger. `scatter`
    # is the variance as the blocks' disagreement shows it.
    overlaps = np.maximum(np.mean(minima.scatter[..., varies] / naive[..., varies], axis=(1, 2)), 1)
    errors = (np.asarray(minima.unit) - known.units[known.tests[:, 0]]) * varies
    sensitivities = np.sqrt(losses[:, :, None] / np.where(varies, ratios, np.inf)) / known.spans
    usual = Usual(overlaps, losses.max(1), sensitivities.min(1))
    return Scores(errors, naive * overlaps[:, None, None], ratios, "windows", _PRIOR), usual
