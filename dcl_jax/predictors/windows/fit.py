"""Every window on the ladder, fitted without each fold and tried on that fold's runs."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcl_jax.data.wraps import find_turns
from dcl_jax.predictors.interface import MOST_VARIANTS, Entrants, Recorded, Scores, Seat
from dcl_jax.predictors.known import Known
from dcl_jax.predictors.windows import polynomials, regression
from dcl_jax.predictors.windows.features import CENTRES, Features, add_grams, choose_features
from dcl_jax.predictors.windows.layout import BLOCKS, Layout, ladder
from dcl_jax.predictors.windows.loss import Minimum, minimise_each
from dcl_jax.predictors.windows.polynomials import Axes
from dcl_jax.predictors.windows.predictor import Window, in_unit_cube, on_axes
from dcl_jax.predictors.windows.regression import RIDGES
from dcl_jax.predictors.windows.tape import Tape, window_columns
from dcl_jax.runtime import processes
from dcl_jax.runtime.devices import in_blocks
from dcl_jax.runtime.progress import progress_bar

# Windows from which the scales and the centres are chosen.
_SAMPLE_WINDOWS = 1500
# Each layout takes a dozen factorisations of this size at most.
_MOST_UNKNOWNS = 1400
# Up to this many outputs also stand trial alone, since one may show θ and another only disturb.
_MOST_ALONE = 8
# Of the normal equations, alive at once in a solve.
_COPIES = 5
_MOST_WORKERS = 4


class Plan(NamedTuple):
    """What all layouts share, so that they share compiled code too."""

    turns: tuple[float, ...]
    columns: int
    axes: Axes
    exponents: Int[np.ndarray, "terms p"]
    degrees: list[int]
    # Rows: the whitened outputs that each variant listens to.
    listening: Float[np.ndarray, "choices n"]

    @property
    def counts(self) -> list[int]:
        """Of the terms, up to each degree."""
        return [int(np.sum(self.exponents.sum(1) <= degree)) for degree in self.degrees]

    @property
    def variants(self) -> int:
        """Of each layout: every ridge with every degree and every choice of outputs."""
        return len(RIDGES) * len(self.degrees) * len(self.listening)

    def design(self, values: Any) -> np.ndarray:
        return polynomials.terms(self.axes.position(values), self.exponents)


class Basis(NamedTuple):
    """A layout's features, and the fit by which its blocks are weighted."""

    features: Features
    whitening: Float[np.ndarray, "centres centres"]
    pilot: Float[np.ndarray, "expanded terms n"]
    usual_loss: Any


class Tried(NamedTuple):
    """One layout's variants on trial."""

    layout: Layout
    basis: Basis
    scores: Scores
    overlaps: Float[np.ndarray, " variants"]
    worst_losses: Float[np.ndarray, " variants"]
    least_slopes: Float[np.ndarray, "variants p"]


def enter_windows(known: Known) -> Entrants | None:
    n, m, _ = known.columns.sizes
    judged = [known.pieces[index] for index in known.trials[:, 0]]
    layouts = ladder(min(max(len(run.inputs) for run in each.runs) for each in judged), n, m)
    if not layouts:
        return None
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded for its threads to be limited.
    from threadpoolctl import threadpool_limits

    plan = _plan(known, layouts)
    # Small factorisations gain little from threads of their own, so each layout gets one.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(_workers(known, plan)) as pool:
        found = pool.map(partial(_try, known, plan), layouts)
        try:
            steps = progress_bar(found, "Trying windows", known.progress, len(layouts))
            tried = [each for each in steps if each]
        finally:
            pool.shutdown(cancel_futures=True)  # Ctrl-C need not wait for the rest.
    if not tried:
        return None
    return Entrants(
        [str(each.layout) for each in tried],
        np.array([each.layout.least_rows for each in tried]),
        np.repeat(np.arange(len(tried)), plan.variants),
        jax.tree.map(lambda *parts: np.concatenate(parts), *(each.scores for each in tried)),
        partial(_build, known, plan, tried),
    )


def _workers(known: Known, plan: Plan) -> int:
    size = 1 + plan.columns + CENTRES + len(plan.turns)
    floats = size**2 * (len(known.pieces) * (BLOCKS + 2) + _COPIES * len(plan.exponents) ** 2)
    return int(np.clip(known.most_floats // floats, 1, min(os.cpu_count() or 1, _MOST_WORKERS)))


def _plan(known: Known, layouts: list[Layout]) -> Plan:
    n, m, _ = known.columns.sizes
    turns = find_turns([run.outputs for piece in known.pieces for run in piece.runs])
    columns = max(window_columns(layout, turns, m) for layout in layouts)
    unknowns = min(_MOST_UNKNOWNS, int(np.sqrt(known.most_floats / (2 * _COPIES))))
    degrees = polynomials.choose_degrees(known.values, unknowns // (1 + columns + CENTRES))
    exponents = polynomials.exponents_up_to(degrees[-1], np.asarray(known.box.span > 0))
    listening = np.vstack([np.full(n, 1 / n), np.eye(n)[: n * (1 < n <= _MOST_ALONE)]])
    return Plan(
        turns, columns, polynomials.choose_axes(known.values), exponents, degrees, listening
    )


def _block_grams(tape: Tape, features: Features, whitening: Any) -> Any:
    size = features.size + len(tape.turns)
    grams: Any = np.zeros((BLOCKS, size, size))
    for tile, shares in tape.tiles(features.columns):
        grams = add_grams(grams, features, whitening, tile, shares)
    return grams


def _try(known: Known, plan: Plan, layout: Layout) -> Tried | None:
    n, m, _ = known.columns.sizes
    rng = np.random.default_rng([known.seed, layout.reach, layout.ahead, round(layout.width)])
    tapes = [Tape(piece.runs, layout, plan.turns) for piece in known.pieces]
    used = np.array([index for index, tape in enumerate(tapes) if len(tape.targets) >= BLOCKS])
    if known.held_out[:, used].all(1).any():
        return None
    each = -(-_SAMPLE_WINDOWS // len(used))
    sample = [tapes[at].read(rng.choice(tapes[at].targets, each), plan.columns) for at in used]
    features, whitening = choose_features(np.vstack(sample), layout, plan.turns, m, rng)
    placed = jax.device_put((features, whitening))
    blocks = np.stack([_block_grams(tapes[index], *placed) for index in used])

    design, rows = (
        plan.design(known.values[used]),
        np.array([len(tapes[at].targets) for at in used], float),
    )
    plain = regression.steady_grams(blocks, np.ones(blocks.shape[:2]), 1.0, rows)
    (pilot,) = regression.fit_variants(design, plain, n, RIDGES[1:2], plan.counts[:2][-1:])
    losses = regression.block_losses(blocks, design, pilot)
    basis = Basis(features, whitening, pilot, np.median(losses))
    grams = regression.steady_grams(blocks, losses, basis.usual_loss, rows)

    def fit_on(kept: Any) -> np.ndarray:
        return regression.fit_variants(design[kept], grams[kept], n, RIDGES, plan.counts)

    pieces, folds = np.searchsorted(used, known.trials[:, 0]), known.trials[:, 1]
    products = []
    for fold in np.unique(folds):
        weights = fit_on(~known.held_out[fold, used])
        products += [_products(blocks[at], weights, plan) for at in pieces[folds == fold]]
    found = _minimise_all(np.stack(products, axis=1), plan, known)
    blurs = np.einsum("erpp->erp", found.blur)
    # Neighbouring windows share their errors, and the blocks' disagreement shows how much.
    naive = blurs / rows[pieces][None, :, None]
    varies = known.box.span > 0
    overlap = np.maximum(np.mean(found.scatter[..., varies] / naive[..., varies], axis=(1, 2)), 1)
    truths = (known.truths - known.box.lower) / known.spans
    scores = Scores(found.position - truths, naive * overlap[:, None, None], blurs)
    losses = np.asarray(found.loss)
    slopes = np.sqrt(losses[:, :, None] / np.where(varies, blurs, np.inf)) / known.spans
    return Tried(layout, basis, scores, overlap, losses.max(1), slopes.min(1))


def _products(
    grams: Float[np.ndarray, "blocks expanded expanded"],
    weights: Float[np.ndarray, "variants expanded terms n"],
    plan: Plan,
) -> Float[np.ndarray, "entrants blocks terms terms"]:
    """Each block's Q, as a Window with these weights would find it from the rows."""
    variants, size, count, n = weights.shape
    columns = weights.transpose(0, 3, 2, 1)
    moved = (columns.reshape(-1, size) @ grams.reshape(-1, size).T).reshape(variants, n, -1, size)
    by_output = (moved @ columns.swapaxes(2, 3)).reshape(variants, n, -1)
    return (plan.listening @ by_output).reshape(-1, count, BLOCKS, count).swapaxes(1, 2)


def _minimise_all(products: np.ndarray, plan: Plan, known: Known) -> Minimum:
    box, flat = on_axes(known.box, plan.axes), products.reshape(-1, *products.shape[2:])
    found = in_blocks(lambda some: minimise_each(some, plan.exponents, box), flat, 2**15)
    found = Minimum(*(field.reshape(*products.shape[:2], *field.shape[1:]) for field in found))
    return in_unit_cube(found, plan.axes, known.box)


def _build(known: Known, plan: Plan, tried: list[Tried], seats: Sequence[Seat]) -> list[Window]:
    """The seated windows, from one more pass over all the data on all processes."""
    bases = {seat.candidate: processes.from_first(tried[seat.candidate].basis) for seat in seats}
    sums: dict[int, Any] = {
        group: np.zeros((len(plan.exponents),) * 2 + (len(basis.pilot),) * 2)
        for group, basis in bases.items()
    }
    for stretch in progress_bar(known.all_stretches() if bases else [], "Windows", known.progress):
        for group, basis in bases.items():
            sums[group] += _moments(stretch, plan, tried[group].layout, basis)
    sums = {group: processes.total(total) for group, total in sums.items()}
    n, usable = len(plan.turns), polynomials.determined(plan.design(known.values))

    def window(seat: Seat) -> Window:
        found, basis = tried[seat.candidate], bases[seat.candidate]
        # Spare places repeat a variant, with no share, so that all windows share compiled code.
        kept, spare = np.resize(seat.variants, MOST_VARIANTS), MOST_VARIANTS - len(seat.variants)
        solved, choices = np.divmod(kept, len(plan.listening))
        weights = regression.solve(sums[seat.candidate], usable, n, RIDGES, plan.counts)[solved]
        weights = weights.swapaxes(0, 1) * np.sqrt(plan.listening[choices])[:, None, :]
        # With the whitening folded in, a query needs no product of that size.
        bumps = weights[1 + plan.columns : -n]
        bumps[:] = np.tensordot(basis.whitening, bumps, 1)
        shared = found.layout, plan.turns, basis.features, plan.axes, plan.exponents
        shares = np.pad(seat.shares, ((0, spare), (0, 0)))
        usual = found.overlaps[kept], found.worst_losses[kept], found.least_slopes[kept]
        return Window(*shared, weights, shares, *usual)

    return list(map(window, seats))


def _moments(stretch: Recorded, plan: Plan, layout: Layout, basis: Basis) -> np.ndarray | float:
    tape = Tape(stretch.runs, layout, plan.turns)
    if len(tape.targets) < BLOCKS:
        return 0.0
    blocks = np.asarray(_block_grams(tape, basis.features, basis.whitening))[None]
    design, rows = plan.design(stretch.rows.params[:1]), np.full(1, float(len(tape.targets)))
    losses = regression.block_losses(blocks, design, basis.pilot)
    return regression.moments(
        design, regression.steady_grams(blocks, losses, float(basis.usual_loss), rows)
    )
