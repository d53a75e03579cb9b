"""One layout, fitted without each fold and tried on that fold's runs."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from dcl_jax.models.interface import Scores
from dcl_jax.models.one_step.form import Box
from dcl_jax.models.windows import regression
from dcl_jax.models.windows.features import Features, block_grams, choose_features
from dcl_jax.models.windows.layout import BLOCKS, Layout
from dcl_jax.models.windows.loss import Minimum, minimise_each
from dcl_jax.models.windows.model import Usual, in_unit_cube, on_axes
from dcl_jax.models.windows.plan import Plan
from dcl_jax.models.windows.regression import RIDGES, Pilot
from dcl_jax.models.windows.regressors import Regressors
from dcl_jax.runtime.checks import AnyArray
from dcl_jax.runtime.devices import map_on_devices, rows_per_call
from dcl_jax.validation.known import Known

# Windows from which the scales and the centres are chosen.
_SAMPLE_WINDOWS = 1500
# Charged against a block's memory for each search, which makes batches of 64 on a CPU. All of a
# batch descend until the slowest ends.
_SEARCH_FLOATS = 2**15


class Basis(NamedTuple):
    features: Features
    whitening: Float[np.ndarray, "centres centres"]
    pilot: Pilot


class Tried(NamedTuple):
    layout: Layout
    basis: Basis
    scores: Scores
    usual: Usual
    losses: Float[np.ndarray, "variants recordings"]


def try_layout(known: Known, plan: Plan, layout: Layout) -> Tried | None:
    """None if some fold would leave no run that is long enough to learn from."""
    n, m, _ = known.columns.sizes
    tapes = [Regressors(piece.runs, layout, plan.turns) for piece in known.pieces]
    rows = np.array([len(tape.targets) for tape in tapes], float)
    used = np.flatnonzero(rows >= BLOCKS)
    if known.held_out[:, used].all(1).any():
        return None
    rng = np.random.default_rng([known.seed, layout.reach, layout.ahead, round(layout.width)])
    each = -(-_SAMPLE_WINDOWS // len(used))
    sample = [tapes[at].read(rng.choice(tapes[at].targets, each), plan.columns) for at in used]
    features, whitening = choose_features(np.vstack(sample), layout, plan.turns, m, rng)
    placed = jax.device_put((features, whitening))

    def formed(piece: Any) -> np.ndarray:
        return block_grams(tapes[piece], *placed)

    blocks, design = cache(formed) if plan.keeps_blocks else formed, plan.design(known.values)
    pilot = _fit_pilot(blocks, used, design, rows, plan)
    grams = np.stack([pilot.steady_gram(blocks(at), design[at]) * rows[at] for at in used])
    (pieces, folds), products = known.tests.T, []
    for fold in np.unique(folds):
        kept = ~known.held_out[fold, used]
        weights = regression.fit(design[used[kept]], grams[kept], n, RIDGES, plan.counts)
        products += [_products(blocks(at), weights, plan) for at in pieces[folds == fold]]
    found = _minimise_all(np.stack(products, axis=1), plan, known)
    basis = Basis(features, whitening, pilot)
    return Tried(layout, basis, *_score(found, rows[pieces], known), np.asarray(found.loss))


def _fit_pilot(
    blocks: Callable[[Any], np.ndarray],
    used: Int[np.ndarray, " used"],
    design: Float[np.ndarray, "pieces terms"],
    rows: Float[np.ndarray, " pieces"],
    plan: Plan,
) -> Pilot:
    """A plain fit, with the middle ridge and at most the second degree."""
    grams = np.stack([blocks(at).mean(0) * rows[at] for at in used])
    (weights,) = regression.fit(
        design[used], grams, len(plan.turns), RIDGES[1:2], plan.counts[:2][-1:]
    )
    losses = [regression.block_losses(blocks(at), design[at], weights) for at in used]
    return Pilot(weights, np.asarray(np.median(losses)))


def _products(
    grams: Float[np.ndarray, "blocks expanded expanded"],
    weights: Float[np.ndarray, "solved expanded terms n"],
    plan: Plan,
) -> Float[np.ndarray, "variants blocks terms terms"]:
    """Each block's Q, as a Window with these weights would find it from the rows."""
    solved, size, count, n = weights.shape
    columns = weights.transpose(0, 3, 2, 1)
    moved = (columns.reshape(-1, size) @ grams.reshape(-1, size).T).reshape(solved, n, -1, size)
    by_output = (moved @ columns.swapaxes(2, 3)).reshape(solved, n, -1)
    return (plan.listening @ by_output).reshape(-1, count, BLOCKS, count).swapaxes(1, 2)


def _minimise(shared: tuple[Int[AnyArray, "terms p"], Box], products: AnyArray) -> Minimum:
    return minimise_each(products, *shared)


def _minimise_all(products: np.ndarray, plan: Plan, known: Known) -> Minimum:
    box, flat = on_axes(known.box, plan.axes), products.reshape(-1, *products.shape[2:])
    found = map_on_devices(_minimise, (plan.exponents, box), flat, rows_per_call(_SEARCH_FLOATS))
    found = Minimum(*(field.reshape(*products.shape[:2], *field.shape[1:]) for field in found))
    return in_unit_cube(found, plan.axes, known.box)


def _score(
    found: Minimum, rows: Float[np.ndarray, " recordings"], known: Known
) -> tuple[Scores, Usual]:
    blurs, losses = np.einsum("vrpp->vrp", found.blur), np.asarray(found.loss)
    naive, varies = blurs / rows[None, :, None], np.asarray(known.box.span > 0)
    # Neighbouring windows share their errors, and the blocks' disagreement shows how much.
    overlaps = np.maximum(np.mean(found.scatter[..., varies] / naive[..., varies], axis=(1, 2)), 1)
    errors = found.position - known.units[known.tests[:, 0]]
    slopes = np.sqrt(losses[:, :, None] / np.where(varies, blurs, np.inf)) / known.spans
    usual = Usual(overlaps, losses.max(1), slopes.min(1))
    return Scores(errors, naive * overlaps[:, None, None], blurs), usual
