"""Every window on the ladder stands trial, and the seated ones are fitted on all the data."""

from collections.abc import Sequence
from functools import partial
from itertools import islice

import jax
import numpy as np

from dcl_jax.models import polynomials
from dcl_jax.models.interface import MOST_VARIANTS, Candidates, Choice, Recorded
from dcl_jax.models.windows import regression
from dcl_jax.models.windows.cross_validation import Tried, try_layout
from dcl_jax.models.windows.features import block_grams
from dcl_jax.models.windows.layout import BLOCKS, ladder
from dcl_jax.models.windows.model import Usual, Window
from dcl_jax.models.windows.plan import Plan, make_plan
from dcl_jax.models.windows.regressors import Regressors
from dcl_jax.runtime import processes
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.runtime.threads import side_by_side
from dcl_jax.validation.known import Known

# Runs whose Gram matrices join the normal equations in one product.
_RUNS_PER_SUM = 16


def window_candidates(known: Known) -> Candidates | None:
    n, m, _ = known.columns.sizes
    judged = [known.pieces[index] for index in known.tests[:, 0]]
    layouts = ladder(min(max(len(run.inputs) for run in each.runs) for each in judged), n, m)
    if not layouts:
        return None
    plan = make_plan(known, layouts)
    with side_by_side(plan.workers) as pool:
        found = pool.map(partial(try_layout, known, plan), layouts)
        steps = progress_bar(found, "Trying windows", known.progress, len(layouts))
        tried = [each for each in steps if each]
    if not tried:
        return None
    return Candidates(
        [str(each.layout) for each in tried],
        np.array([each.layout.least_rows for each in tried]),
        np.repeat(np.arange(len(tried)), plan.variants),
        jax.tree.map(lambda *parts: np.concatenate(parts), *(each.scores for each in tried)),
        partial(_build, known, plan, tried),
        partial(_without_fold, known, plan, tried),
    )


def _build(known: Known, plan: Plan, tried: list[Tried], seats: Sequence[Choice]) -> list[Window]:
    """One more pass over all the data, on all processes."""
    if not seats:
        return []
    seated = [tried[seat.candidate] for seat in seats]
    seated = [each._replace(basis=processes.from_first(each.basis)) for each in seated]
    size, count = len(seated[0].basis.pilot.weights), len(plan.exponents)
    sums = [np.zeros((count, count, size, size)) for _ in seats]
    stretches = iter(progress_bar(known.all_stretches(), "Fitting windows", known.progress))
    with side_by_side(plan.workers) as pool:
        while some := list(islice(stretches, _RUNS_PER_SUM)):
            list(pool.map(partial(_add_runs, plan, some), seated, sums))
        for each in sums:
            each[:] = processes.total(each)
        usable = polynomials.determined(plan.design(known.values))
        return list(pool.map(partial(_window, plan, usable), seated, seats, sums))


def _without_fold(known: Known, plan: Plan, tried: list[Tried], seat: Choice, fold: int) -> Window:
    own, kept = tried[seat.candidate], np.flatnonzero(~known.held_out[fold])
    size, count = len(own.basis.pilot.weights), len(plan.exponents)
    sums = np.zeros((count, count, size, size))
    for some in np.split(kept, np.arange(_RUNS_PER_SUM, len(kept), _RUNS_PER_SUM)):
        _add_runs(plan, [known.pieces[at] for at in some], own, sums)
    return _window(plan, polynomials.determined(plan.design(known.values[kept])), own, seat, sums)


def _add_runs(plan: Plan, stretches: list[Recorded], tried: Tried, sums: np.ndarray) -> None:
    features, whitening, pilot = tried.basis
    design = plan.design(np.array([each.rows.params[0] for each in stretches]))
    grams = np.zeros((len(stretches), *sums.shape[2:]))
    for stretch, terms, gram in zip(stretches, design, grams, strict=True):
        tape = Regressors(stretch.runs, tried.layout, plan.turns)
        if len(tape.targets) >= BLOCKS:
            blocks = block_grams(tape, features, whitening)
            gram[:] = pilot.steady_gram(blocks, terms) * len(tape.targets)
    sums += regression.moments(design, grams)


def _window(plan: Plan, usable: np.ndarray, tried: Tried, seat: Choice, sums: np.ndarray) -> Window:
    n, (features, whitening, _) = len(plan.turns), tried.basis
    # Spare places repeat a variant, with no share, so that all windows share compiled code.
    kept = np.resize(seat.variants, MOST_VARIANTS)
    shares = np.pad(seat.shares, ((0, MOST_VARIANTS - len(seat.shares)), (0, 0)))
    solved, choices = np.divmod(kept, len(plan.listening))
    weights = regression.solve(sums, usable, n, regression.RIDGES, plan.counts)[solved]
    weights = weights.swapaxes(0, 1) * np.sqrt(plan.listening[choices])[:, None, :]
    # With the whitening folded in, a query needs no product of that size.
    bumps = weights[1 + plan.columns : -n]
    bumps[:] = np.tensordot(whitening, bumps, 1)
    usual = Usual(*(field[kept] for field in tried.usual))
    return Window(
        tried.layout, plan.turns, features, plan.axes, plan.exponents, weights, shares, usual
    )
