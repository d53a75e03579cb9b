"""The fit of the NARX windows: a candidate for every layout that the runs allow, and a forecaster.

A layout is a lag structure: which past rows a window reads, and how far ahead it predicts. A
candidate is a cross-validated model that may join the ensemble, and a fold is a set of known runs
that cross-validation leaves out together.

The forecaster is a window that is fed its own predictions. It is chosen among several variants by
its simulation error on runs that were left out. The variant that predicts the next row best may
drift or go unstable when it is fed its own errors. So the variants are judged many steps ahead, and
they include larger ridges, weights that ignore θ, and linear models without the Gaussian radial
basis functions (bumps).
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from dcl_jax.data.wraps import unwrap
from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.windows.layout import BLOCKS, Layout, ladder
from dcl_jax.models.windows.layout_fit import LayoutFit, Plan, make_plan, window_counts
from dcl_jax.models.windows.recursion import Recursion
from dcl_jax.runtime.display import progress_bar
from dcl_jax.runtime.numbers import TINY
from dcl_jax.runtime.placement import one_blas_thread

# The forecaster tries these ridges, on standardised data.
_RIDGES = 1e-7, 1e-4, 1e-2
# Each fold is tested by _CASES forecasts. They go at most _STEPS rows ahead, and at most a quarter
# of the shortest run that is left out.
_CASES, _STEPS = 24, 64
# Multiples of the golden ratio, modulo 1, spread the forecasts' origins evenly over a run.
_GOLDEN = (5**0.5 - 1) / 2


def window_candidates(task: Task) -> list[Candidate]:
    """Return two candidates for each layout, with fixed weights and with random coefficients.

    Random coefficients let the weights differ from run to run at one θ.

    The first layout that predicts the next row also gives the windows' forecaster.
    """
    known = task.known
    if not (layouts := ladder(known.shortest_test, *known.sizes[:2])):
        return []
    candidates, recursion = list[Candidate](), None
    for fitted in fit_layouts(task, make_plan(known, layouts, task.effort.most_floats), layouts):
        candidates += fitted.candidates()
        if recursion is None and fitted.layout.stride == fitted.layout.ahead == 1:
            recursion = _fit_recursion(fitted)
    return [candidate._replace(recursion=recursion) for candidate in candidates]


def fit_layouts(task: Task, plan: Plan, layouts: list[Layout]) -> Iterator[LayoutFit]:
    """Yield the fit of each layout for which every fold leaves a run long enough to learn from.

    `plan` holds the array sizes and the polynomial terms in θ that all layouts share.

    To save memory, a fit forgets its Gram matrices when the next fit is asked for.
    """
    known = task.known
    for layout in progress_bar(layouts, "Cross-validating windows", task.effort.progress):
        # A run is used if it has a window for each of the blocks in which it is scored.
        is_used = window_counts(known.runs, known.firsts, layout) >= BLOCKS
        if not known.held_out[:, is_used].all(1).any():
            yield (fitted := LayoutFit(task, plan, layout))
            del fitted.grams


def _variants(fit: LayoutFit, fold: int | None) -> Float[np.ndarray, "variants regressors terms n"]:
    """Return every variant's weights, fitted without the runs of `fold`, or on all for None.

    There is a weight for each regressor, each polynomial term in θ, and each of the n outputs. The
    linear variants come first, and then those with bumps. Within each half they are in order of
    ridge, and for each ridge of degree 0, 1 and 2 in θ.
    """
    # `turns` has an entry for each output: its full turn if it is an angle, and otherwise 0.
    plan, n = fit.plan, len(fit.plan.turns)
    bumps = np.s_[-n - plan.centres : -n]
    linear = np.array(fit.grams)
    linear[:, bumps], linear[:, :, bumps] = 0, 0
    # These are the numbers of polynomial terms up to the degrees 0, 1 and 2.
    counts = np.append(1, plan.counts[:2])
    solved = [fit.solve(grams, fold, _RIDGES, counts) for grams in (linear, fit.grams)]
    weights = np.concatenate(np.concatenate(solved))
    weights[:, bumps] = np.einsum("ab,vbtn->vatn", fit.whitening, weights[:, bumps], optimize=True)
    # These weights map the regressors, and the targets in the last n rows, to whitened residuals.
    # Solving for the targets at a residual of 0 gives the prediction.
    return -weights[:, :-n] @ np.linalg.inv(weights[:, None, -n:, 0])


@one_blas_thread()
def _fit_recursion(fit: LayoutFit) -> Recursion:
    """Return the forecaster, from the fit of a layout that predicts the next row.

    It keeps up to three variants: the best one, the best linear one, and the best plain ARX model,
    whose weights ignore θ so that no wrong θ can mislead it.
    """
    known, plan, layout = fit.task.known, fit.plan, fit.layout
    pooled = known.runs.outputs
    ranges = np.stack([pooled.min(0), pooled.max(0)])
    steps = min(known.shortest_test // 4, _STEPS)
    weights = _variants(fit, None)
    no_errors = np.zeros((len(weights), steps, len(plan.turns)))
    whole = Recursion(
        layout, plan.turns, fit.features, plan.axes, plan.exponents, weights, ranges, no_errors
    )
    squares = []
    # Each test is a piece of a known run, paired with a fold that leaves it out.
    for fold in np.unique(known.tests[:, 1]).tolist():
        pieces = known.tests[known.tests[:, 1] == fold, 0]
        cases = []
        for case in range(_CASES):
            at = int(pieces[case * len(pieces) // _CASES])
            run = known.longest_run(at)
            now = layout.span + int(case * _GOLDEN % 1 * (run.longest - layout.span - steps))
            signals = whole.signals(run.previous[: now + 1], run.rows.controls[: now + steps])
            truth = unwrap(run.previous[now : now + steps + 1], plan.turns)[1:]
            cases.append((*signals, known.values[at], truth))
        *asked, truths = map(np.stack, zip(*cases, strict=True))
        forecasts = dataclasses.replace(whole, weights=_variants(fit, fold)).simulate(*asked)
        squares.append(np.nan_to_num((forecasts - truths) ** 2))
    squared = np.concatenate(squares, axis=1)
    costs = np.sqrt(np.mean(squared / (pooled.var(0) + TINY), axis=(2, 3))).mean(1)
    linear = costs[: len(costs) // 2].reshape(len(_RIDGES), -1)
    best = np.unique([linear[:, 0].argmin() * linear.shape[1], linear.argmin(), costs.argmin()])
    return dataclasses.replace(whole, weights=weights[best], errors=np.sqrt(squared[best].mean(1)))
