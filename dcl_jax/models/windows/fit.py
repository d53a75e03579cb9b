"""This module fits and cross-validates a NARX window for every layout that the runs allow."""

from collections.abc import Iterator

from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.windows.layout import BLOCKS, Layout, ladder
from dcl_jax.models.windows.layout_fit import LayoutFit, window_counts
from dcl_jax.models.windows.plan import Plan, make_plan
from dcl_jax.models.windows.recursion_fit import fit_recursion
from dcl_jax.runtime.progress import progress_bar


def fit_layouts(task: Task, plan: Plan, layouts: list[Layout]) -> Iterator[LayoutFit]:
    """Yield the fit of each layout for which every fold leaves a run long enough to learn from.

    To save memory, a fit forgets its Gram matrices when the next fit is asked for.
    """
    known = task.known
    for layout in progress_bar(layouts, "Cross-validating windows", task.effort.progress):
        is_used = window_counts(known.runs, known.firsts, layout) >= BLOCKS
        if not known.held_out[:, is_used].all(1).any():
            yield (fitted := LayoutFit(task, plan, layout))
            fitted.forget_grams()


def window_candidates(task: Task) -> list[Candidate]:
    """Return two candidates for each layout, with fixed weights and with random coefficients.

    The first layout that predicts the next row also gives the windows' forecaster.
    """
    known, candidates, recursion = task.known, list[Candidate](), None
    if not (layouts := ladder(known.shortest_test, *known.sizes[:2])):
        return []
    for fitted in fit_layouts(task, make_plan(known, layouts, task.effort.most_floats), layouts):
        candidates += fitted.candidates()
        if recursion is None and fitted.layout.scale == (1, 1):
            recursion = fit_recursion(fitted)
    return [candidate._replace(recursion=recursion) for candidate in candidates]
