"""The fit of the NARX windows: a candidate for every layout that the runs allow, and a forecaster.

The forecaster is chosen by its simulation error on runs that were left out. The variant that
predicts the next row best may drift or go unstable when it is fed its own errors. So the variants
are judged many steps ahead, and they include firmer ridges, weights that ignore θ, and linear
models without the Gaussian bumps.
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
# of a run.
_CASES, _STEPS = 24, 64
# Multiples of the golden ratio, modulo 1, spread the forecasts' origins evenly over a run.
_GOLDEN = (5**0.5 - 1) / 2


def window_candidates(task: Task) -> list[Candidate]:
    """Return two candidates for each layout, with fixed weights and with random coefficients.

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

    To save memory, a fit forgets its Gram matrices when the next fit is asked for.
    """
    known = task.known
    for layout in progress_bar(layouts, "Cross-validating windows", task.effort.progress):
        is_used = window_counts(known.runs, known.firsts, layout) >= BLOCKS
        if not known.held_out[:, is_used].all(1).any():
            yield (fitted := LayoutFit(task, plan, layout))
            del fitted.grams


def _variants(fit: LayoutFit, fold: int | None) -> Float[np.ndarray, "variants regressors terms n"]:
    """Return every variant's weights, fitted without a fold or for None on the whole sample.

    The linear variants come first, and then those with bumps. Within each half they are in order of
    ridge, and for each ridge of degree 0, 1 and 2 in θ.
    """
    plan, n = fit.plan, len(fit.plan.turns)
    bumps = np.s_[-n - plan.centres : -n]
    linear = np.array(fit.grams)
    linear[:, bumps], linear[:, :, bumps] = 0, 0
    counts = np.append(1, plan.counts[:2])
    solved = [fit.solve(grams, fold, _RIDGES, counts) for grams in (linear, fit.grams)]
    weights = np.concatenate(np.concatenate(solved))
    weights[:, bumps] = np.einsum("ab,vbtn->vatn", fit.whitening, weights[:, bumps], optimize=True)
    # These weights give whitened residuals. Solving for a residual of 0 gives the prediction.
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
