"""The layouts that are cross-validated, in two rounds."""

from functools import partial
from typing import Any

import jax
import numpy as np

from dcl_jax.models.candidates import Candidate, Task
from dcl_jax.models.windows.grams import Grams
from dcl_jax.models.windows.layout import BLOCKS, Layout, first_round, ladder, second_round
from dcl_jax.models.windows.layout_fit import LayoutFit
from dcl_jax.models.windows.plan import Plan, make_plan
from dcl_jax.models.windows.recursion_fit import fit_recursion
from dcl_jax.models.windows.regressors import is_target
from dcl_jax.runtime.progress import progress_bar
from dcl_jax.runtime.threads import side_by_side
from dcl_jax.validation.known import Known
from dcl_jax.validation.scores import on_own_scale
from dcl_jax.validation.selection import candidate_weights


def fit_layouts(
    known: Known, memory: dict[str, Any], plan: Plan, layouts: list[Layout]
) -> list[LayoutFit]:
    """Those for which every fold leaves some run that is long enough to learn from."""

    def can_learn(layout: Layout) -> bool:
        used = [is_target(each, layout).sum() >= BLOCKS for each in known.pieces]
        return not known.held_out[:, used].all(1).any()

    layouts = list(filter(can_learn, layouts))
    with side_by_side(plan.workers) as pool:
        fits = pool.map(
            partial(LayoutFit, known, plan, memory.setdefault("windows", Grams())), layouts
        )
        return list(progress_bar(fits, "Cross-validating windows", known.progress, len(layouts)))


def window_candidates(task: Task) -> list[Candidate]:
    known = task.known
    if not (layouts := ladder(known.shortest_test, *known.columns.sizes[:2])):
        return []
    fit = partial(fit_layouts, known, task.memory, make_plan(known, layouts))
    # Several processes must fit the same layouts, and their scores may be rounded differently.
    if task.exhaustive or jax.process_count() > 1:
        fits = fit(layouts)
    elif fits := fit(first_round(layouts, bool(known.columns.controls))):
        weights = candidate_weights([on_own_scale(each.scores, known) for each in fits], known)
        merits = np.array([each.sum(0) for each in weights])[:, known.box.span > 0]
        fits += fit(second_round(layouts, [each.layout for each in fits], merits))
    found = [candidate for each in fits for candidate in each.candidates()]
    # Under feedback the same row's input gives the output away, which no forecast can count on.
    stepwise = [each for each in fits if each.layout.scale == (1, 1)]
    if chosen := min(stepwise, key=lambda each: each.layout.same_row, default=None):
        found[0] = found[0]._replace(recursion=partial(fit_recursion, chosen))
    return found
