"""Each layout is fitted without each fold, and then identifies that fold's runs."""

from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dcl_jax.data.query import Query
from dcl_jax.models import polynomials
from dcl_jax.models.candidates import Candidate
from dcl_jax.models.windows import regression
from dcl_jax.models.windows.features import block_grams, choose_features
from dcl_jax.models.windows.layout import BLOCKS, Layout, ladder
from dcl_jax.models.windows.loss import Minimum, minimise
from dcl_jax.models.windows.model import Regression, Usual, Window
from dcl_jax.models.windows.plan import Plan, make_plan
from dcl_jax.models.windows.regression import RIDGES
from dcl_jax.models.windows.regressors import Regressors, is_target, regressors_of
from dcl_jax.runtime import processes
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.runtime.threads import side_by_side
from dcl_jax.validation.known import Known
from dcl_jax.validation.weights import MOST_VARIANTS, Choice, Scores

# Windows from which the scales and the centres are chosen.
_SAMPLE_WINDOWS = 1500

_read = jax.jit(lambda windows, rows: windows.reader()(rows))


@jax.jit
def identify_from_grams(
    grams: Float[AnyArray, "blocks expanded expanded"],
    weights: Float[AnyArray, "solved expanded terms n"],
    channels: Float[AnyArray, "choices n"],
    *shared: Any,
) -> Minimum:
    """Every variant's minimum for one run, as a Window would find it from the rows."""
    by_output: Array = jnp.einsum("sean,kef,sfbn->snkab", weights, grams, weights)
    products = jnp.einsum("cn,snkab->sckab", channels, by_output)
    return jax.vmap(lambda each: minimise(each, *shared))(jnp.concatenate(products))


class LayoutFit:
    """One layout's features, and its variants' scores on the left-out runs."""

    def __init__(self, known: Known, plan: Plan, layout: Layout) -> None:
        self._known, self._plan, self.layout = known, plan, layout
        windows, n = list(map(self._windows, known.pieces)), len(plan.turns)
        rows, design = np.array([each.count for each in windows]), plan.design(known.values)
        used = np.flatnonzero(rows >= BLOCKS)
        rng = np.random.default_rng([known.seed, layout.span, layout.ahead, round(layout.width)])
        each = -(-_SAMPLE_WINDOWS // len(used))
        sample = [
            _read(windows[at], rng.choice(windows[at].targets[: rows[at]], each)) for at in used
        ]
        m = len(known.columns.controls)
        self._basis = jax.device_put(choose_features(np.vstack(sample), layout, plan.turns, m, rng))

        def formed(piece: Any) -> np.ndarray:
            return np.asarray(block_grams(windows[piece], *self._basis))

        blocks = cache(formed) if plan.keeps_blocks else formed
        # The pilot is a plain fit, with the middle ridge and at most the second degree.
        grams = np.stack([blocks(at).mean(0) * rows[at] for at in used])
        (weights,) = regression.fit(design[used], grams, n, RIDGES[1:2], plan.counts[:2][-1:])
        losses = [regression.block_losses(blocks(at), design[at], weights) for at in used]
        self._pilot = regression.Pilot(weights, np.asarray(np.median(losses)))
        grams = np.stack(
            [self._pilot.steady_gram(blocks(at), design[at]) * rows[at] for at in used]
        )
        (pieces, folds), found = known.tests.T, []
        shared = jax.device_put((plan.channels, plan.exponents, plan.axes, known.box))
        for fold in np.unique(folds):
            kept = ~known.held_out[fold, used]
            weights = regression.fit(design[used[kept]], grams[kept], n, RIDGES, plan.counts)
            found += [
                identify_from_grams(blocks(at), weights, *shared) for at in pieces[folds == fold]
            ]
        minima = jax.tree.map(lambda *each: np.stack(each, axis=1), *found)
        self.losses, (self.scores, self._usual) = minima.loss, _score(minima, rows[pieces], known)

    def _windows(self, query: Query) -> Regressors:
        return regressors_of(query, self.layout, self._plan.turns, self._plan.columns)

    def window(self, choice: Choice, fold: int | None) -> Window:
        """Without a fold, or else from one more pass over all the data, on all processes."""
        known, plan, n = self._known, self._plan, len(self._plan.turns)
        basis: Any = *self._basis, self._pilot
        kept = np.arange(len(known.pieces))
        pieces: Iterable[Query] = known.all_stretches()
        if fold is None:
            basis = processes.from_first(basis)
        else:
            kept = kept[~known.held_out[fold]]
            pieces = [known.pieces[at] for at in kept]
        features, whitening, pilot = basis
        sums = np.zeros((len(plan.exponents),) * 2 + (len(pilot.weights),) * 2)
        for piece in pieces:
            if (windows := self._windows(piece)).count >= BLOCKS:
                design = plan.design(piece.rows.params[:1])
                blocks = np.asarray(block_grams(windows, features, whitening))
                gram = pilot.steady_gram(blocks, design[0]) * windows.count
                sums += regression.moments(design, gram[None])
        sums = processes.total(sums) if fold is None else sums
        # Spare places repeat a variant, with no share, so that all windows share compiled code.
        variants = np.resize(choice.variants, MOST_VARIANTS)
        shares = np.pad(choice.shares, ((0, MOST_VARIANTS - len(choice.shares)), (0, 0)))
        solved, outputs = np.divmod(variants, len(plan.channels))
        usable = polynomials.determined(plan.design(known.values[kept]))
        weights = regression.solve(sums, usable, n, RIDGES, plan.counts)[solved]
        weights = weights.swapaxes(0, 1) * np.sqrt(plan.channels[outputs])[:, None, :]
        # With the whitening folded in, a query needs no product of that size.
        bumps = weights[1 + plan.columns : -n]
        bumps[:] = np.tensordot(whitening, bumps, 1)
        usual = Usual(*(field[variants] for field in self._usual))
        own = Regression(features, plan.axes, plan.exponents, weights, shares, usual)
        return Window(self.layout, plan.turns, own)


def _score(found: Minimum, rows: np.ndarray, known: Known) -> tuple[Scores, Usual]:
    ratios, losses = np.einsum("vrpp->vrp", found.residual_ratio), np.asarray(found.loss)
    naive, varies = ratios / rows[None, :, None], np.asarray(known.box.span > 0)
    # Neighbouring windows share their errors, and the blocks' disagreement shows how much.
    overlaps = np.maximum(np.mean(found.scatter[..., varies] / naive[..., varies], axis=(1, 2)), 1)
    errors = (found.unit - known.units[known.tests[:, 0]]) * varies
    sensitivities = np.sqrt(losses[:, :, None] / np.where(varies, ratios, np.inf)) / known.spans
    usual = Usual(overlaps, losses.max(1), sensitivities.min(1))
    return Scores(errors, naive * overlaps[:, None, None], ratios), usual


def fit_layouts(known: Known, plan: Plan, layouts: list[Layout]) -> list[LayoutFit]:
    """Those for which every fold leaves some run that is long enough to learn from."""

    def can_learn(layout: Layout) -> bool:
        used = [is_target(each, layout).sum() >= BLOCKS for each in known.pieces]
        return not known.held_out[:, used].all(1).any()

    layouts = list(filter(can_learn, layouts))
    with side_by_side(plan.workers) as pool:
        fits = pool.map(partial(LayoutFit, known, plan), layouts)
        return list(progress_bar(fits, "Cross-validating windows", known.progress, len(layouts)))


def window_candidates(known: Known) -> list[Candidate]:
    layouts = ladder(known.shortest_test, *known.columns.sizes[:2])
    fits = fit_layouts(known, make_plan(known, layouts), layouts) if layouts else []
    return [Candidate(str(e.layout), e.layout.least_rows, e.scores, e.window) for e in fits]
