"""One layout is fitted without each fold, and then identifies that fold's runs."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dcl_jax.data.query import Query
from dcl_jax.models import polynomials
from dcl_jax.models.candidates import Candidate
from dcl_jax.models.windows import regression
from dcl_jax.models.windows.features import block_grams
from dcl_jax.models.windows.grams import Grams, WhitenedFeatures, digest
from dcl_jax.models.windows.layout import BLOCKS, Layout
from dcl_jax.models.windows.loss import Minimum, minimise
from dcl_jax.models.windows.model import Regression, Usual, Window
from dcl_jax.models.windows.plan import Plan
from dcl_jax.models.windows.random_coefficients import principal_departures, without_departures
from dcl_jax.models.windows.regression import PILOT_RIDGE, RIDGES
from dcl_jax.models.windows.regressors import is_target, regressors_of
from dcl_jax.runtime import processes
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.compiling import jit
from dcl_jax.validation.known import Known
from dcl_jax.validation.scores import Scores
from dcl_jax.validation.selection import MOST_VARIANTS, Choice

# Their Gram matrices enter the normal equations in one matrix product.
_RUNS_AT_ONCE = 16
# The windows compete as two families, with fixed and with varying weights, which share one prior.
_PRIOR = 0.5


@jit
def identify_from_grams(
    grams: Float[AnyArray, "blocks expanded expanded"],
    weights: Float[AnyArray, "solved expanded terms n"],
    departures: Float[AnyArray, "expanded components n"],
    channels: Float[AnyArray, "choices n"],
    *shared: Any,
) -> Minimum:
    """Every variant's minimum for one run, as a Window would find it from the rows: first with
    fixed weights, and then with random coefficients."""
    terms = weights.shape[2]

    def with_departures(own: Any, common: Any) -> Array:
        return jnp.concatenate([own, jnp.broadcast_to(common, (len(own), *common.shape))], axis=-2)

    moved = with_departures(
        jnp.einsum("kef,sfbn->skebn", grams, weights),
        jnp.einsum("kef,fbn->kebn", grams, departures),
    )
    by_output = jnp.einsum("sean,skebn->snkab", with_departures(weights, departures), moved)
    products = jnp.concatenate(jnp.einsum("cn,snkab->sckab", channels, by_output))
    varying = jax.vmap(partial(without_departures, terms=terms))(products)
    both = jnp.concatenate([products[..., :terms, :terms], varying])
    return jax.vmap(lambda each: minimise(each, *shared))(both)


class LayoutFit:
    """One layout's features, and its variants' scores on the left-out runs."""

    def __init__(self, known: Known, plan: Plan, grams: Grams, layout: Layout) -> None:
        self.known, self.plan, self.layout = known, plan, layout
        self.basis = grams.basis(known, plan, layout)
        self._blocks = partial(grams.blocks, plan, layout)
        rows = np.array([is_target(each, layout).sum() for each in known.pieces])
        self._used = used = np.flatnonzero(rows >= BLOCKS)
        design = plan.design(known.values)

        @lru_cache(None if plan.holds_blocks else 0)
        def blocks(piece: int) -> np.ndarray:
            return self._blocks(known.pieces[piece])

        # The pilot is a plain fit, of at most the second degree.
        sums = np.empty((len(used), *(self.basis[0].size + len(plan.turns),) * 2))
        for own, at in zip(sums, used.tolist(), strict=True):
            own[:] = np.tensordot(np.full(BLOCKS, rows[at] / BLOCKS), blocks(at), 1)
        (weights,) = self.solve(sums, None, [PILOT_RIDGE], plan.counts[:2][-1:])
        losses = [regression.block_losses(blocks(at), design[at], weights) for at in used.tolist()]
        self._pilot = regression.Pilot(weights, np.asarray(np.median(losses)))
        for own, at, loss in zip(sums, used.tolist(), losses, strict=True):
            own[:] = self._pilot.steady_gram(blocks(at), loss) * rows[at]
        self._sums: Float[np.ndarray, "used expanded expanded"] | None = sums
        (pieces, folds), found = known.tests.T, []
        shared = jax.device_put((plan.channels, plan.exponents, plan.axes, known.box))
        solved = {
            fold: self.solve(sums, fold, RIDGES, plan.counts) for fold in np.unique(folds).tolist()
        }
        departures = self._departures(sums, {fold: each[-1] for fold, each in solved.items()})
        for (fold, weights), own in zip(solved.items(), departures, strict=True):
            fitted, tests = jax.device_put((weights, own)), pieces[folds == fold].tolist()
            found += [identify_from_grams(blocks(at), *fitted, *shared) for at in tests]
        minima = jax.tree.map(lambda *each: np.stack(each, axis=1), *found)
        scores, self._usual = _score(minima, rows[pieces], known)
        half = len(minima.loss) // 2
        self.losses, self.scores = minima.loss[:half], scores.take(np.s_[:half])
        self._varying_scores = scores.take(np.s_[half:])._replace(family="varying windows")
        self._sums, self._sampled = sums if plan.holds_sums else None, dict[bytes, np.ndarray]()
        # A pass over all the data need not repeat these, if their features are this process's.
        if plan.holds_sums and not known.is_whole and jax.process_count() == 1:
            self._sampled = dict(zip((digest(known.pieces[at]) for at in used), sums, strict=True))

    def _sum(self, run: Query, blocks: np.ndarray, pilot: regression.Pilot) -> np.ndarray:
        (terms,) = self.plan.design(run.rows.params[:1])
        losses = regression.block_losses(blocks, terms, pilot.weights)
        return pilot.steady_gram(blocks, losses) * is_target(run, self.layout).sum()

    def _kept(self, fold: int | None) -> Bool[np.ndarray, " used"]:
        used = self._used
        return np.ones(len(used), bool) if fold is None else ~self.known.held_out[fold, used]

    def solve(
        self, sums: np.ndarray, fold: int | None, ridges: Sequence[float], counts: Sequence[int]
    ) -> np.ndarray:
        """Without a fold's runs, or for None with all."""
        known, plan, used = self.known, self.plan, self._used
        kept = self._kept(fold)
        design, levels = plan.design(known.values[used]), plan.design(known.levels[used])
        usable = polynomials.determined(levels[kept]) & (np.arange(design.shape[1]) < counts[-1])
        moments = regression.moments(design * kept[:, None], sums)
        return regression.solve(moments, usable, len(plan.turns), ridges, counts)

    def _departures(self, sums: np.ndarray, weights: dict[Any, np.ndarray]) -> Sequence[np.ndarray]:
        """By fold. All variants share those from the firmest ridge and the highest degree."""
        design = self.plan.design(self.known.values[self._used])
        at_runs = np.stack([np.tensordot(design, each, (1, 1)) for each in weights.values()], 1)
        return principal_departures(sums, at_runs, np.array(list(map(self._kept, weights))))

    def sampled_sums(self) -> Float[np.ndarray, "used expanded expanded"]:
        if self._sums is not None:
            return self._sums
        runs = [self.known.pieces[at] for at in self._used]
        return np.stack([self._sum(run, self._blocks(run), self._pilot) for run in runs])

    def _on_all(
        self, basis: WhitenedFeatures, pilot: regression.Pilot, ridges: Sequence[float]
    ) -> np.ndarray:
        """From one more pass over all the data, on all processes."""
        known, plan, layout = self.known, self.plan, self.layout

        def of_run(run: Query) -> np.ndarray:
            if (found := self._sampled.get(digest(run))) is not None:
                return found
            windows = regressors_of(run, layout, plan.turns, plan.columns)
            return self._sum(run, np.asarray(block_grams(windows, *basis)), pilot)

        sums = np.zeros((math.comb(len(plan.exponents) + 1, 2), *(len(pilot.weights),) * 2))
        runs = (e for e in known.all_stretches() if is_target(e, layout).sum() >= BLOCKS)
        while some := list(islice(runs, _RUNS_AT_ONCE)):
            design = plan.design(np.array([each.rows.params[0] for each in some]))
            sums += regression.moments(design, np.stack(list(map(of_run, some))))
        usable = polynomials.determined(plan.design(known.levels))
        return regression.solve(processes.total(sums), usable, len(plan.turns), ridges, plan.counts)

    def window(self, choice: Choice, fold: int | None, varying: bool = False) -> Window:
        """Without a fold, or else on all the data."""
        plan, n = self.plan, len(self.plan.turns)
        # Spare places repeat a variant, with no share, so that all windows share compiled code.
        variants = np.resize(choice.variants, MOST_VARIANTS)
        shares = np.pad(choice.shares, ((0, MOST_VARIANTS - len(choice.shares)), (0, 0)))
        shape = len(RIDGES), len(plan.counts), len(plan.channels)
        by_ridge, degrees, outputs = np.unravel_index(variants, shape)
        ridges, by_ridge = np.unique(np.take(RIDGES, by_ridge), return_inverse=True)
        if fold is None and not (self.known.is_whole and jax.process_count() == 1):
            (features, whitening), pilot = processes.from_first((self.basis, self._pilot))
            weights = self._on_all((features, whitening), pilot, ridges.tolist())
        else:
            (features, whitening), sums = self.basis, self.sampled_sums()
            weights = self.solve(sums, fold, ridges.tolist(), plan.counts)
        weights = weights[by_ridge * len(plan.counts) + degrees]
        if varying:
            sums = self.sampled_sums()
            (firmest,) = self.solve(sums, fold, RIDGES[-1:], plan.counts[-1:])
            departures = self._departures(sums, {fold: firmest})[0]
            weights = np.concatenate([weights, np.stack([departures] * len(weights))], axis=2)
        weights = weights.swapaxes(0, 1) * np.sqrt(plan.channels[outputs])[:, None, :]
        # With the whitening folded in, a query needs no product of that size.
        bumps = weights[1 + plan.columns : -n]
        bumps[:] = np.tensordot(whitening, bumps, 1)
        usual = Usual(*(field[variants + varying * math.prod(shape)] for field in self._usual))
        weights, departures = np.split(weights, [len(plan.exponents)], axis=2)
        own = Regression(features, plan.axes, plan.exponents, weights, shares, usual)
        return Window(self.layout, plan.turns, own, departures)

    def candidates(self) -> list[Candidate]:
        name, rows, varying = str(self.layout), self.layout.least_rows, self._varying_scores
        return [
            Candidate(name, rows, self.scores, self.window),
            Candidate(f"{name}, varying", rows, varying, partial(self.window, varying=True)),
        ]


def _score(found: Minimum, rows: np.ndarray, known: Known) -> tuple[Scores, Usual]:
    ratios, losses = np.einsum("vrpp->vrp", found.residual_ratio), np.asarray(found.loss)
    naive, varies = ratios / rows[None, :, None], np.asarray(known.box.span > 0)
    # Neighbouring windows share their errors, and the blocks' disagreement shows how much.
    overlaps = np.maximum(np.mean(found.scatter[..., varies] / naive[..., varies], axis=(1, 2)), 1)
    errors = (found.unit - known.units[known.tests[:, 0]]) * varies
    sensitivities = np.sqrt(losses[:, :, None] / np.where(varies, ratios, np.inf)) / known.spans
    usual = Usual(overlaps, losses.max(1), sensitivities.min(1))
    return Scores(errors, naive * overlaps[:, None, None], ratios, "windows", _PRIOR), usual
